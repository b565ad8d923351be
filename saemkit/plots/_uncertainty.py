"""Plots of a bootstrap, and of intervals from several methods."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
from bokeh.models import BoxAnnotation, ColumnDataSource, LayoutDOM, Span

from saemkit._arguments import require_share
from saemkit._errors import SaemkitError
from saemkit.estimation._intervals import Spread, asymptotic, empirical
from saemkit.estimation._quantities import Quantities, Quantity, read_quantities
from saemkit.estimation._results import Fit
from saemkit.inference._bootstrap import Bootstrap
from saemkit.plots._marks import BAND, GUIDE, TREND, histogram, is_wide, name_ticks
from saemkit.plots._style import BLUE, OF_OBSERVATIONS, View, arrange, check_view, hover, panel

_LEVEL = 0.95


def bootstrap(result: Bootstrap, quantities: Quantities = None, **view: Unpack[View]) -> LayoutDOM:
    """The replicates of each quantity, with their interval beside the asymptotic one.

    >>> figure = sk.plots.bootstrap(sk.bootstrap(fit, n=39, workers=1), ["ka", "V / CL"])
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_y")
    if not isinstance(result, Bootstrap) or result._failed.all():
        raise SaemkitError("Pass the result of sk.bootstrap, with a refit that did not fail.")
    panels = []
    for quantity in read_quantities(quantities, result.fit._estimated):
        draws, wald = result._draws(quantity), asymptotic(result.fit, quantity, [_LEVEL])
        ((low, high),), draws = empirical(draws, [_LEVEL]).limits, draws[np.isfinite(draws)]
        log = is_wide(draws, view.get("log_x"))
        plot = panel("", "", view | {"log_x": log}, quantity.label)
        if np.isfinite(low):
            plot.add_layout(BoxAnnotation(left=low, right=high, line_color=None, **BAND))
        histogram(plot, draws)
        plot.add_layout(Span(location=wald.centre, dimension="height", **GUIDE))
        plot.line(wald.limits[0], [0, 0], level="overlay", **TREND | {"width": 5})
        plot.yaxis.visible = plot.ygrid.visible = False
        panels.append(plot)
    key = {"Replicates": ("varea", {"color": BLUE, "alpha": 0.4}), "Estimate": ("line", GUIDE)}
    key["95 % percentile interval"] = ("varea", BAND)
    key["Asymptotic interval"] = ("line", TREND | {"width": 5})
    return arrange(panels, 3, 180, view, key)


def intervals(
    results: Mapping[str, Fit | Bootstrap],
    quantities: Quantities = None,
    *,
    level: float = _LEVEL,
    **view: Unpack[View],
) -> LayoutDOM:
    """Estimates or bootstrap medians with their intervals, one line for each named result.

    >>> linear = fit.with_information("linearisation")
    >>> figure = sk.plots.intervals({"observed": fit, "linearised": linear}, ["ka", "CL"])
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_y")
    require_share("level", level)
    given = list(results.values()) if isinstance(results, Mapping) else []
    if not given or not all(isinstance(result, Fit | Bootstrap) for result in given):
        raise SaemkitError('Pass fits or bootstraps by name, as in {"case": result}.')
    fits = [result.fit if isinstance(result, Bootstrap) else result for result in given]
    shared = [name for name in fits[0]._estimated if all(name in x._values for x in fits)]
    panels = []
    for quantity in read_quantities(quantities, shared):
        spreads = [_spread(result, quantity, level) for result in given]
        rows = pd.DataFrame(
            [(x.centre, *x.limits[0]) for x in spreads], columns=["x", "low", "high"]
        )
        rows = rows.assign(name=list(map(str, results)), y=range(len(rows)))
        source = ColumnDataSource({name: rows[name].to_numpy() for name in rows})
        plot = panel("", "", view, quantity.label)
        reference = asymptotic(fits[0], quantity, [level]).centre
        plot.add_layout(Span(location=reference, dimension="height", **GUIDE))
        plot.segment("low", "y", "high", "y", source=source, color=BLUE, line_width=2)
        dots = plot.scatter("x", "y", source=source, color=BLUE, size=8)
        hover(plot, dots, {"name": "Method", "x": "Value", "low": "From", "high": "To"})
        name_ticks(plot, "y", list(map(str, results)))
        plot.xaxis.ticker.desired_num_ticks = 3
        panels.append(plot)
    line: dict[str, Any] = {"color": BLUE, "width": 2}
    key = {f"{100 * level:g} % interval": ("line", line), "Estimate": ("line", GUIDE)}
    return arrange(panels, 3, 70 + 20 * len(given), view, key)


def _spread(result: Fit | Bootstrap, quantity: Quantity, level: float) -> Spread:
    if isinstance(result, Bootstrap):
        return empirical(result._draws(quantity), [level])
    return asymptotic(result, quantity, [level])
