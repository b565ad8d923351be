"""Plots of the observations, alone and beside predictions."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from bokeh.models import ColumnDataSource, HoverTool, LayoutDOM
from bokeh.palettes import Viridis256

from saemkit._arguments import require_choices
from saemkit._errors import DataError
from saemkit.data._dataset import Dataset
from saemkit.data._strata import strata_of
from saemkit.diagnostics._curves import curve
from saemkit.diagnostics._draws import require_evaluation
from saemkit.estimation._results import Evaluation, Result
from saemkit.plots._marks import DOT, GUIDE, TREND, points, trend
from saemkit.plots._residuals import PREDICTIONS, residual_table
from saemkit.plots._style import (
    GREEN,
    INK,
    PALETTE,
    View,
    arrange,
    check_view,
    chosen,
    panel,
    role_label,
)

_FIRST_SUBJECTS = 12


def data(source: Dataset | Result, by: str | None = None, **view: Unpack[View]) -> LayoutDOM:
    """A line for each subject, coloured `by` a column.

    >>> figure = sk.plots.data(data, by="Weight", log_y=True)
    """
    check_view(view)
    dataset = source.data if isinstance(source, Result) else source
    if not isinstance(dataset, Dataset):
        raise DataError("Pass the result of sk.read_data, or a fit.")
    table = chosen(dataset.observations, dataset, view)
    tips = {"time": role_label(dataset, "time"), "dv": role_label(dataset, "dv")}
    plot, key = panel(tips["time"], tips["dv"], view), {}
    groups = strata_of(dataset, by, table.index.to_numpy())
    colours = PALETTE if len(groups) <= len(PALETTE) else Viridis256[:: 256 // len(groups)]
    occasion = [dataset._table[name] for role, name in dataset._roles.items() if role == "occasion"]
    for (label, places), colour in zip(groups.items(), colours, strict=False):
        part = table.iloc[places].sort_values("time", kind="stable")
        alpha = float(np.clip(2 / np.sqrt(part["id"].nunique()), 0.12, 0.6))
        # Time restarts on a new occasion, which then needs a line of its own.
        restarts = part.duplicated(["id", "time"]).any()
        drawn = part[part["dv"] > 0] if view.get("log_y") else part
        lines = [
            rows for _, rows in drawn.groupby(["id", *occasion * int(restarts)], observed=True)
        ]
        paths = {name: [rows[name].to_numpy() for rows in lines] for name in ("time", "dv")}
        renderer = plot.multi_line(
            "time", "dv", source=ColumnDataSource(paths), color=colour, alpha=alpha,
            hover_line_color=INK, hover_line_alpha=1, hover_line_width=2,
        )  # fmt: skip
        plot.add_tools(HoverTool(renderers=[renderer], tooltips=None))
        points(plot, part, "time", "dv", tips, color=colour)
        key[label] = ("line", {"color": colour, "width": 3})
    return arrange([plot], 1, 400, view, key if by else None)


def individual_fits(
    fit: Evaluation, predictions: Sequence[str] = ("ipred", "pred"), **view: Unpack[View]
) -> LayoutDOM:
    """A panel for each subject, the first 12 unless `subjects` chooses, with smooth predictions.

    >>> figure = sk.plots.individual_fits(fit, subjects=[1, 2, 3, 4], log_y=True)
    """
    check_view(view)
    require_evaluation(fit)
    predictions = require_choices("predictions", predictions, ("pred", "ipred", "icpred"))
    styles = {"ipred": TREND, "icpred": TREND | {"color": GREEN}, "pred": GUIDE}
    subjects = fit.data._choose_subjects(view.get("subjects"))
    too_many = view.get("subjects") is None and len(subjects) > _FIRST_SUBJECTS
    shown = subjects[:_FIRST_SUBJECTS] if too_many else subjects
    tips = {"time": role_label(fit.data, "time"), "dv": role_label(fit.data, "dv")}
    table, columns = fit.predictions, 4 if len(shown) > 6 else 3 if len(shown) > 4 else 2
    panels: list[Any] = []
    subjects_in_order = fit.data.subjects.tolist()
    for k, label in enumerate(shown):
        title = f"Subject {label}" if shown is subjects else f"{label} ({k + 1} of {len(subjects)})"
        shared = {"x_range": panels[0].x_range, "y_range": panels[0].y_range} if panels else {}
        plot = panel(tips["time"], tips["dv"], view, title, **shared)
        lines = curve(fit, subjects_in_order.index(label), predictions)
        if view.get("log_y"):  # A curve that starts at 0 would stretch the axis without end.
            lines[predictions] = lines[predictions].where(
                lambda y: y > table["dv"][table["dv"] > 0].min() / 3
            )
        if view.get("log_x"):
            lines = lines[lines["time"] >= table["time"][table["time"] > 0].min()]
        for name in predictions:
            plot.line(lines["time"].to_numpy(), lines[name].to_numpy(), **styles[name])
        fields = tips | {name: PREDICTIONS[name] for name in ("ipred", "pred")}
        points(plot, table[table["id"] == label], "time", "dv", fields, alpha=0.9)
        if k % columns:
            plot.yaxis.axis_label = None
        if k < len(shown) - columns:
            plot.xaxis.axis_label = None
        panels.append(plot)
    key = {"Observed": ("scatter", DOT)} | {
        PREDICTIONS[n]: ("line", styles[n]) for n in predictions
    }
    return arrange(panels, columns, 210 if columns > 2 else 280, view, key)


def observed_vs_predicted(
    fit: Evaluation, predictions: Sequence[str] = ("pred", "ipred"), **view: Unpack[View]
) -> LayoutDOM:
    """A panel for each of `predictions`, out of pred, ppred, ipred and icpred.

    >>> figure = sk.plots.observed_vs_predicted(fit, log_x=True, log_y=True)
    """
    check_view(view)
    predictions = require_choices("predictions", predictions, list(PREDICTIONS))
    table: pd.DataFrame = chosen(residual_table(fit, predictions), fit.data, view)
    measured = role_label(fit.data, "dv")
    values = table[["dv", *predictions]].to_numpy()
    values = values[values > 0] if view.get("log_x") or view.get("log_y") else values
    diagonal = np.linspace(np.nanmin(values), np.nanmax(values), 100)
    panels = []
    for name in predictions:
        plot = panel(f"Predicted {measured}", f"Observed {measured}", view, PREDICTIONS[name])
        plot.line(diagonal, diagonal, **GUIDE)
        tips = {"time": role_label(fit.data, "time"), "dv": "Observed", name: "Predicted"}
        points(plot, table, name, "dv", tips)
        trend(plot, table[name], table["dv"])
        panels.append(plot)
    key = {"Observed": ("scatter", DOT), "Identity": ("line", GUIDE), "Trend": ("line", TREND)}
    return arrange(panels, 2, 400, view, key)
