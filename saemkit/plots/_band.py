"""The spread of simulated subjects' predictions."""

from typing import Any, Unpack

import numpy as np
from bokeh.models import ColumnDataSource, LayoutDOM

from saemkit._arguments import require_share
from saemkit._errors import DataError
from saemkit.data._dataset import Dataset, table_of
from saemkit.plots._marks import TREND
from saemkit.plots._parts import labelled, parts_of, stacked
from saemkit.plots._style import BLUE, View, arrange, check_view, hover, panel

_BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.22}


def band(simulated: Dataset, level: float = 0.9, **view: Unpack[View]) -> LayoutDOM:
    """The median and central range of `true(y)` at each time. It leaves out the residual error.

    Args:
        simulated: The result of `sk.simulate`.
        level: The share of the subjects within the band.
        **view: The options of `View`.

    Examples:
        >>> design = sk.regimen([], range(25), subjects=200, covariates={"Dose": 500, "Weight": 70})
        >>> figure = sk.plots.band(sk.simulate(fit, design))
    """
    check_view(view)
    require_share("level", level)
    if not isinstance(simulated, Dataset) or "true(y)" not in table_of(simulated).columns:
        raise DataError("Pass the result of sk.simulate.")
    table, figures = labelled(simulated).assign(dv=table_of(simulated).frame["true(y)"]), []
    for part in parts_of(table, simulated, view):
        shares = {"lower": (1 - level) / 2, "median": 0.5, "upper": (1 + level) / 2}
        by_time = part.table.groupby("time")["dv"]
        lines = {name: by_time.quantile(share) for name, share in shares.items()}
        shown = lines["lower"] > (0 if view.get("log_y") else -np.inf)
        columns = {name: line[shown].to_numpy() for name, line in lines.items()}
        source = ColumnDataSource(columns | {"time": shown.index[shown].to_numpy()})
        plot = panel(part.labels["time"], part.output or "Prediction", part.view)
        plot.varea("time", "lower", "upper", source=source, **_BAND)
        tips = {"time": "Time", "median": "Median", "lower": "From", "upper": "To"}
        hover(plot, plot.line("time", "median", source=source, **TREND), tips, mode="vline")
        key = {"Median": ("line", TREND), f"{100 * level:g} % of subjects": ("varea", _BAND)}
        figures.append(arrange([plot], 1, 320, part.view, key))
    return stacked(figures)
