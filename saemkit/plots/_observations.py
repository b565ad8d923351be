"""Plots of the observations, alone and beside predictions."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from bokeh.models import ColumnDataSource, HoverTool, LayoutDOM

from saemkit._arguments import require_choices
from saemkit._errors import DataError, SaemkitError
from saemkit.data._dataset import Dataset, table_of
from saemkit.data._strata import strata_of
from saemkit.plots._marks import (
    DOT,
    GUIDE,
    TREND,
    censored_key,
    palette,
    points,
    points_key,
    trend,
    with_gaps,
)
from saemkit.plots._parts import Part, labelled, parts_of, stacked
from saemkit.plots._residuals import PREDICTIONS, residual_table
from saemkit.plots._style import (
    GREEN,
    GREY,
    INK,
    PALETTE,
    View,
    arrange,
    check_view,
    panel,
)
from saemkit.results._evaluation import Evaluation, require_evaluation, split_by
from saemkit.results._result import Result, problem_of
from saemkit.simulation._curves import curve

_FIRST_SUBJECTS = 12  # They fill a page.


def data(
    source: Dataset | Result, by: str | None = None, *, typical: bool = False, **view: Unpack[View]
) -> LayoutDOM:
    """The observations, with a line for each subject.

    Args:
        source: A dataset or a fit.
        by: A column to colour the lines by.
        typical: With a fit: whether to draw, in place of the lines, the population prediction for
            the first subject of each colour.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.data(data, by="Weight", log_y=True)
    """
    check_view(view)
    dataset = source.data if isinstance(source, Result) else source
    if not isinstance(dataset, Dataset):
        raise DataError("Pass the result of sk.read_data, or a fit.")
    if typical:
        require_evaluation(source)
    fit = source if typical and isinstance(source, Evaluation) else None
    table = (
        problem_of(source).observation_table() if isinstance(source, Result) else labelled(dataset)
    )
    return stacked([_spaghetti(dataset, part, by, fit) for part in parts_of(table, dataset, view)])


def _spaghetti(dataset: Dataset, shown: Part, by: str | None, fit: Evaluation | None) -> LayoutDOM:
    _, table, tips, view, _ = shown
    plot, key = panel(tips["time"], tips["dv"], view), dict[str, tuple[str, dict[str, Any]]]()
    groups = strata_of(table_of(dataset), by, table.index.to_numpy())
    colours = palette(len(groups))
    courses = _courses(dataset, table, view.get("time_after_dose", False))
    for (label, places), colour in zip(groups.items(), colours, strict=False):
        part = table.iloc[places].sort_values("time", kind="stable")
        if fit is None:
            _join_subjects(plot, part, courses, colour, view)
        else:
            position = fit.model.outputs.index(shown.output) if shown.output else 0
            subject = int(table_of(dataset).subject_codes[part.index.min()])
            line = _drawable(curve(fit, subject, position, ["pred"]), ["pred"], table, view)
            plot.line(line["time"].to_numpy(), line["pred"].to_numpy(), color=colour, width=3)
        points(plot, part, "time", "dv", tips, **{"color": colour} if by else {})
        key |= {label: ("line", {"color": colour, "width": 3})} if by else {}
    return arrange([plot], 1, 400, view, key | censored_key(table, **{"color": GREY} if by else {}))


def _join_subjects(
    plot: Any, table: pd.DataFrame, courses: list["pd.Series[Any]"], colour: str, view: View
) -> None:
    alpha = float(np.clip(2 / np.sqrt(table["id"].nunique()), 0.12, 0.6))
    drawn = table[table["dv"] > 0] if view.get("log_y") else table
    lines = [rows for _, rows in drawn.groupby(["id", *courses])]
    paths = {name: [rows[name].to_numpy() for rows in lines] for name in ("time", "dv")}
    renderer = plot.multi_line(
        "time", "dv", source=ColumnDataSource(paths), color=colour, alpha=alpha,
        hover_line_color=INK, hover_line_alpha=1, hover_line_width=2,
    )  # fmt: skip
    plot.add_tools(HoverTool(renderers=[renderer], tooltips=None))


def _courses(dataset: Dataset, table: pd.DataFrame, after_dose: bool) -> list["pd.Series[Any]"]:
    """What gives a subject's rows a new line: each time that the x axis starts again."""
    courses = []
    if len(table_of(dataset).dose_rows):
        rows, restarts, *_ = table_of(dataset).timeline
        courses.append(pd.Series(np.cumsum(restarts), rows))
    elif table.duplicated(["id", "time"]).any():
        courses.append(pd.Series(table_of(dataset).labels("occasion")))
    if after_dose:
        courses.append(
            pd.Series(table_of(dataset).role("time") - table_of(dataset).time_after_dose).astype(
                "float32"
            )
        )
    return courses


def individual_fits(
    fit: Evaluation, predictions: Sequence[str] = ("ipred", "pred"), **view: Unpack[View]
) -> LayoutDOM:
    """A panel for each subject, with smooth predictions: the first 12, unless `subjects` is given.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        predictions: Those to draw, out of pred, ipred and icpred.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.individual_fits(fit, subjects=[1, 2, 3, 4], log_y=True)
    """
    check_view(view)
    require_evaluation(fit)
    predictions = require_choices("predictions", predictions, ("pred", "ipred", "icpred"))
    parts = _predicted(fit, parts_of(fit.predictions, fit.data, view))
    return stacked([_individual_fits(fit, part, predictions) for part in parts])


def _predicted(fit: Evaluation, parts: list[Part]) -> list[Part]:
    """Those whose predictions are on the scale of their observations."""
    outputs = ((problem_of(fit).output_named(x.output), x) for x in parts)
    if not (kept := [x for output, x in outputs if output.is_predicted]):
        raise SaemkitError(
            "An event or a loglik(...) has no prediction to set beside its observations. "
            "For events, use the VPC."
        )
    return kept


def _individual_fits(fit: Evaluation, part: Part, predictions: list[str]) -> LayoutDOM:
    output, table, tips, view, _ = part
    styles = {"ipred": TREND, "icpred": TREND | {"color": GREEN}, "pred": GUIDE}
    present = set(table["id"])
    subjects = [x for x in table_of(fit.data).choose_subjects(view.get("subjects")) if x in present]
    too_many = view.get("subjects") is None and len(subjects) > _FIRST_SUBJECTS
    shown = subjects[:_FIRST_SUBJECTS] if too_many else subjects
    position = fit.model.outputs.index(output) if output else 0
    columns = 4 if len(shown) > 6 else 3 if len(shown) > 4 else 2
    panels: list[Any] = []
    subjects_in_order, colours = fit.data.subjects.tolist(), _occasion_colours(fit)
    if colours:  # The individual curve is drawn over in each occasion's colour.
        styles["ipred"] = TREND | {"color": GREY, "width": 1}
    for k, label in enumerate(shown):
        title = f"Subject {label}" if shown is subjects else f"{label} ({k + 1} of {len(subjects)})"
        shared = {"x_range": panels[0].x_range, "y_range": panels[0].y_range} if panels else {}
        plot = panel(tips["time"], tips["dv"], view, title, **shared)
        lines = curve(fit, subjects_in_order.index(label), position, predictions)
        lines = _drawable(lines, predictions, table, view)
        fields = tips | {name: PREDICTIONS[name] for name in ("ipred", "pred")}
        rows = table[table["id"] == label]
        for name in predictions:
            plot.line(lines["time"].to_numpy(), lines[name].to_numpy(), **styles[name])
        for number, own in rows.groupby(problem_of(fit).occasions.of_row[rows.index]):
            style = colours.get(table_of(fit.data).occasion_labels[own.index[0]], {})
            if style and "ipred" in predictions:
                stretch = lines["ipred"].where(lines["occasion"] == number).to_numpy()
                plot.line(lines["time"].to_numpy(), stretch, **TREND | style)
            points(plot, own, "time", "dv", fields, alpha=0.9, **style)
        if k % columns:
            plot.yaxis.axis_label = None
        if k < len(shown) - columns:
            plot.xaxis.axis_label = None
        panels.append(plot)
    dots = {f"Occasion {label}": style for label, style in colours.items()} or {"Observed": {}}
    key = {name: ("scatter", DOT | style) for name, style in dots.items()}
    key |= censored_key(table[table["id"].isin(shown)], **{"color": GREY} if colours else {})
    key |= {PREDICTIONS[name]: ("line", styles[name]) for name in predictions}
    return arrange(panels, columns, 210 if columns > 2 else 280, view, key)


def _occasion_colours(fit: Evaluation) -> dict[Any, dict[str, Any]]:
    """By label, if the parameters differ between occasions, and there are few of those."""
    labels = pd.unique(table_of(fit.data).occasion_labels[problem_of(fit).observations.rows])
    if not problem_of(fit).parameters.kappas or len(labels) > len(PALETTE):
        return {}
    return {label: {"color": colour} for label, colour in zip(labels, PALETTE, strict=False)}


def _drawable(
    lines: pd.DataFrame, names: list[str], table: pd.DataFrame, view: View
) -> pd.DataFrame:
    """With a gap wherever the x axis starts again, or a log axis would stretch without end."""
    x = lines["tad" if view.get("time_after_dose") else "time"].to_numpy()
    lines = with_gaps(lines.assign(time=x))
    if view.get("log_y"):
        lines[names] = lines[names].where(lambda y: y > table["dv"][table["dv"] > 0].min() / 3)
    if view.get("log_x"):
        lines = lines.where(lines["time"] >= table["time"][table["time"] > 0].min())
    return lines


def observed_vs_predicted(
    fit: Evaluation,
    predictions: Sequence[str] = ("pred", "ipred"),
    *,
    by: str | None = None,
    strata: str | None = None,
    **view: Unpack[View],
) -> LayoutDOM:
    """The observations against the predictions.

    A censored observation is drawn at an imputed value, since its limit would bend the trend.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        predictions: Those to draw, out of pred, ppred, ipred and icpred.
        by: A column to colour the points by. Many numbers are cut into thirds.
        strata: A column, for each of whose values the plot is drawn apart.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.observed_vs_predicted(fit, log_x=True, log_y=True)
    """
    check_view(view, "time_after_dose")
    predictions = require_choices("predictions", predictions, list(PREDICTIONS))
    fit = split_by(fit, [by, strata])
    table = residual_table(
        fit, predictions + ["imputed"] * bool(problem_of(fit).family.censored.any())
    )
    table = table.assign(value=table.get("imputed", table["dv"]))
    parts = _predicted(fit, parts_of(table, fit.data, view, by, strata))
    return stacked([_against_predictions(part, predictions) for part in parts])


def _against_predictions(part: Part, predictions: list[str]) -> LayoutDOM:
    table, measured, view = part.table, part.labels["dv"], part.view
    values = table[["value", *predictions]].to_numpy()
    values = values[values > 0] if view.get("log_x") or view.get("log_y") else values
    diagonal = np.linspace(np.nanmin(values), np.nanmax(values), 100)
    panels = []
    for name in predictions:
        plot = panel(f"Predicted {measured}", f"Observed {measured}", view, PREDICTIONS[name])
        plot.line(diagonal, diagonal, **GUIDE)
        tips = {"time": part.labels["time"], "dv": "Observed", name: "Predicted"}
        points(plot, table, name, "value", tips)
        trend(plot, table[name], table["value"])
        panels.append(plot)
    key = {"Identity": ("line", GUIDE), "Trend": ("line", TREND)}
    return arrange(panels, 2, 400, view, points_key(table, "Observed") | key)
