"""Categories, counts and events: what was observed, and their predictive checks."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
from bokeh.models import ColumnDataSource, LayoutDOM

from saemkit._errors import DataError
from saemkit.data._dataset import Dataset, table_of
from saemkit.diagnostics._event_curves import MEAN_EVENTS, SURVIVAL
from saemkit.diagnostics._observed import observed_outcomes
from saemkit.diagnostics._shares import MEAN
from saemkit.plots._marks import palette
from saemkit.plots._parts import labelled, parts_of, stacked
from saemkit.plots._style import View, arrange, check_view, hover, panel
from saemkit.results._evaluation import Evaluation, split_by
from saemkit.results._result import Result, problem_of

CURVES = SURVIVAL, MEAN_EVENTS


def outcomes(source: Dataset | Result, by: str | None = None, **view: Unpack[View]) -> LayoutDOM:
    """The share of each category over time, or a Kaplan-Meier curve, or the mean number of events.

    Args:
        source: A fit, whose model says what each output is, or a dataset, in which that is guessed.
        by: A column, for each of whose values there is a line.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.outcomes(sk.datasets.seizures(), by="DOSE")
    """
    check_view(view, "time_after_dose", "log_y")
    source = split_by(source, by) if isinstance(source, Evaluation) else source
    problem = problem_of(source) if isinstance(source, Result) else None
    data = source.data if isinstance(source, Result) else source
    if not isinstance(data, Dataset):
        raise DataError("Pass the result of sk.read_data, or a fit.")
    figures = []
    for part in parts_of(problem.observation_table() if problem else labelled(data), data, view):
        table = observed_outcomes(table_of(data), part.table.index.to_numpy(), by, problem)
        if len(table):
            figures.append(_observed(table, part.labels, part.view))
    if not figures:
        raise DataError("These are measurements, and not categories or events. Use plots.data.")
    return stacked(figures)


def statistic_panel(
    statistic: str, labels: dict[str, str], view: View, title: str, others: list[Any]
) -> Any:
    """Shares have the same axes as the `others` that were drawn before."""
    label = f"Mean {labels['dv']}" if statistic == MEAN else statistic.capitalize()
    ranges = {"x_range": others[0].x_range} if others else {}
    if alike := [x for x in others if x.tags == [statistic]]:
        ranges["y_range"] = alike[0].y_range
    elif statistic not in (MEAN, MEAN_EVENTS):
        ranges["y_range"] = (-0.04, 1.04)
    return panel(labels["time"], label, view | {"log_y": False}, title, tags=[statistic], **ranges)


def columns_for(statistics: int, strata: int) -> int:
    """A stratum has a row to itself, where its statistics fit in one."""
    count = strata if statistics == 1 else statistics
    return count if count <= 3 or (count <= 5 and statistics > 1 < strata) else 2 + (count > 4)


def _observed(table: pd.DataFrame, labels: dict[str, str], view: View) -> LayoutDOM:
    strata = list(dict.fromkeys(table["stratum"]))
    colours, panels = dict(zip(strata, palette(len(strata)), strict=True)), list[Any]()
    for statistic, rows in table.groupby("statistic", sort=False):
        panels.append(plot := statistic_panel(str(statistic), labels, view, "", panels))
        for stratum, own in rows.groupby("stratum", sort=False):
            source = ColumnDataSource({k: own[k].to_numpy() for k in ("time", "observed", "n")})
            style = {"source": source, "color": colours[stratum]}
            if is_curve := statistic in CURVES:
                plot.step("time", "observed", mode="after", line_width=2, **style)
            else:
                plot.line("time", "observed", line_width=2, **style)
            dots = plot.scatter("time", "observed", size=6, alpha=float(not is_curve), **style)
            count = "At risk" if is_curve else "Observations"
            hover(plot, dots, {"time": labels["time"], "observed": "Observed", "n": count}, limit=1)
    key = {x: ("line", {"color": colour, "width": 3}) for x, colour in colours.items() if x}
    height = 400 if len(panels) == 1 else int(np.where(len(panels) > 3, 220, 300))
    return arrange(panels, columns_for(len(panels), 1), height, view, key)
