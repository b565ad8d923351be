"""Plots of intervals: a bootstrap's, several methods', covariates' and those of bioequivalence."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
from bokeh.models import BoxAnnotation, ColumnDataSource, LayoutDOM, Span

from saemkit._arguments import is_finite_number, require_share
from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit.inference.bootstrap._bootstrap import Bootstrap, replicates_of
from saemkit.inference.building._effects import effect_ratios
from saemkit.inference.hypotheses._bioequivalence import Bioequivalence
from saemkit.inference.hypotheses._compare import check_comparable
from saemkit.plots._marks import BAND, GUIDE, TREND, histogram, is_wide, name_ticks
from saemkit.plots._style import BLUE, OF_OBSERVATIONS, View, arrange, check_view, hover, panel
from saemkit.results._fit import Fit, asymptotic
from saemkit.results._intervals import Spread, empirical
from saemkit.results._quantities import Quantities, Quantity, read_quantities
from saemkit.results._result import estimated_names, values_of

_LEVEL = 0.95
WHISKER: dict[str, Any] = {"color": BLUE, "line_width": 2}


def bootstrap(result: Bootstrap, quantities: Quantities = None, **view: Unpack[View]) -> LayoutDOM:
    """The replicates of each quantity, with their interval beside the asymptotic one.

    Args:
        result: The result of `sk.bootstrap`.
        quantities: Names of estimates or expressions in them, in a list or labelled in a
            dictionary.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.bootstrap(sk.bootstrap(fit, n=39, workers=1), ["ka", "V / CL"])
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_y")
    if not isinstance(result, Bootstrap) or len(result.failures) == len(result.samples):
        raise SaemkitError("Pass the result of sk.bootstrap, with a refit that did not fail.")
    panels = []
    for quantity in read_quantities(quantities, estimated_names(result.fit)):
        draws = replicates_of(result, quantity)
        wald = asymptotic(result.fit, quantity, [_LEVEL])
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

    Args:
        results: Fits and bootstraps, by name.
        quantities: Names of estimates or expressions in them, in a list or labelled in a
            dictionary.
        level: The coverage of the intervals.
        **view: The options of `View`.

    Examples:
        >>> linear = fit.with_information("linearisation")
        >>> figure = sk.plots.intervals({"observed": fit, "linearised": linear}, ["ka", "CL"])
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_y")
    require_share("level", level)
    given = list(results.values()) if isinstance(results, Mapping) else []
    if not given or not all(isinstance(result, Fit | Bootstrap) for result in given):
        raise SaemkitError('Pass fits or bootstraps by name, as in {"case": result}.')
    fits = [result.fit if isinstance(result, Bootstrap) else result for result in given]
    shared = [name for name in estimated_names(fits[0]) if all(name in values_of(x) for x in fits)]
    panels = []
    for quantity in read_quantities(quantities, shared):
        spreads = [_spread(result, quantity, level) for result in given]
        plot = panel("", "", view, quantity.label)
        ends = np.array([(x.centre, *x.limits[0]) for x in spreads])
        whiskers(plot, list(map(str, results)), ends, asymptotic(fits[0], quantity, [level]).centre)
        plot.xaxis.ticker.desired_num_ticks = 3
        panels.append(plot)
    key = {f"{100 * level:g} % interval": ("line", WHISKER), "Estimate": ("line", GUIDE)}
    return arrange(panels, 3, 70 + 20 * len(given), view, key)


def covariate_effects(
    fit: Fit,
    *,
    level: float = _LEVEL,
    band: tuple[float, float] = (0.8, 1.25),
    **view: Unpack[View],
) -> LayoutDOM:
    """A forest plot: each parameter's typical value as one covariate changes, as a ratio.

    A number goes from its median to its 5th and 95th percentiles, and a label from its first level.

    Args:
        fit: The result of `sk.fit`.
        level: The coverage of the intervals.
        band: The ratios within which an effect is of no concern.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.covariate_effects(fit)
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_y")
    check_comparable([fit])
    require_share("level", level)
    if (ratios := effect_ratios(fit, level)).empty:
        raise SaemkitError("The model has no covariate. Add one, or search for them.")
    return ratio_forest(ratios, "Typical values", level, band, view)


def ratio_forest(
    ratios: pd.DataFrame, title: str, level: float | None, band: tuple[float, float], view: View
) -> LayoutDOM:
    """From each ratio and its limits, labelled by what changes and by the covariate."""
    if not (np.shape(band) == (2,) and all(map(is_finite_number, band)) and 0 < band[0] < band[1]):
        raise SaemkitError(f"band takes two ratios in order, as (0.8, 1.25), not {band!r}.")
    plot = panel("Ratio to the reference", "", view, title)
    plot.add_layout(BoxAnnotation(left=band[0], right=band[1], line_color=None, **BAND))
    plot.scatter([0.95 * band[0], 1.05 * band[1]], [0, 0], alpha=0)  # So that the band is in view.
    whiskers(plot, [": ".join(x) for x in ratios.index], ratios.to_numpy(), 1)
    key = {f"{100 * level:g} % interval" if level else "Interval": ("line", WHISKER)}
    key[f"{band[0]:g} to {band[1]:g}"] = ("varea", BAND)
    return arrange([plot], 1, 80 + 26 * len(ratios), view, key)


def forest(result: Bioequivalence, **view: Unpack[View]) -> LayoutDOM:
    """Each geometric mean ratio with its interval, against the limits of equivalence.

    Args:
        result: The result of `sk.bioequivalence`.
        **view: The options of `View`.

    Examples:
        >>> frame = data.table.assign(formulation=data.table["Id"] % 2)
        >>> parallel = sk.fit(model.with_covariate("ka", "formulation"), sk.read_data(frame))
        >>> figure = sk.plots.forest(sk.bioequivalence(parallel, "formulation"))
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_y")
    if not isinstance(result, Bioequivalence):
        raise SaemkitError("Pass the result of sk.bioequivalence.")
    table, (low, high) = result.table(), result.limits
    label = f"Ratio of {result.treatment} {result.test} to {result.reference}"
    plot = panel(label, "", View(log_x=True) | view)
    plot.add_layout(BoxAnnotation(left=low, right=high, line_color=None, **BAND))
    ends = table[["ratio", "lower", "upper"]].to_numpy()
    whiskers(plot, list(table.index), ends, 1)
    plot.x_range.update(
        start=min(np.nanmin(ends), low) / 1.05, end=max(np.nanmax(ends), high) * 1.05
    )
    key = {f"{100 * result.level:g} % interval": ("line", WHISKER)}
    key[f"Equivalence, {low:g} to {high:g}"] = ("varea", BAND)
    return arrange([plot], 1, 90 + 32 * len(table), view, key)


def whiskers(plot: Any, names: list[str], ends: Array, reference: float) -> None:
    """From ends[name]: the centre, then the limits."""
    columns = dict(zip(("x", "low", "high"), ends.T, strict=True))
    source = ColumnDataSource(columns | {"name": names, "y": np.arange(len(names))})
    plot.add_layout(Span(location=reference, dimension="height", **GUIDE))
    plot.segment("low", "y", "high", "y", source=source, **WHISKER)
    dots = plot.scatter("x", "y", source=source, color=BLUE, size=8)
    hover(plot, dots, {"name": "Name", "x": "Value", "low": "From", "high": "To"})
    name_ticks(plot, "y", names)


def _spread(result: Fit | Bootstrap, quantity: Quantity, level: float) -> Spread:
    if isinstance(result, Bootstrap):
        return empirical(replicates_of(result, quantity), [level])
    return asymptotic(result, quantity, [level])
