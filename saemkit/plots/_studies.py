"""Plots of a simulation study."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any, Literal, Unpack

import numpy as np
from bokeh.models import ColumnDataSource, LayoutDOM

from saemkit._arguments import require_choice, require_choices
from saemkit._errors import SaemkitError
from saemkit.inference.studies._study import Study
from saemkit.plots._marks import boxes, level_line, name_ticks
from saemkit.plots._style import (
    GREY,
    INK,
    OF_OBSERVATIONS,
    PALETTE,
    View,
    arrange,
    check_view,
    hover,
    panel,
)

_MEASURES = {
    "relative_bias": "Bias of the estimate (%)",
    "relative_rmse": "RMSE (%)",
    "bootstrap_bias": "Bias of the bootstrap median (%)",
    "se_bias": "Bias of the standard error (%)",
    "coverage": "Coverage (%)",
    "too_low": "Intervals below the truth (%)",
    "too_high": "Intervals above the truth (%)",
}
_COLOURS = (*PALETTE, GREY, INK)
_MARKERS = ("circle", "square", "triangle", "diamond", "inverted_triangle", "hex", "star", "plus")


def performance(
    study: Study,
    measures: Sequence[str] = ("relative_bias", "se_bias", "coverage"),
    *,
    level: float = 0.95,
    **view: Unpack[View],
) -> LayoutDOM:
    """Columns of `study.table` for each analysis, with bars of two Monte Carlo errors.

    Args:
        study: The result of `sk.study`.
        measures: The columns to draw.
        level: The coverage of the intervals.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.performance(sk.study(fit, data, n=5, workers=1))
    """
    _check(study, view)
    table = study.table(level)
    analyses, names = (list(table.index.unique(k)) for k in (0, 1))
    looks = zip(analyses, cycle(_COLOURS), cycle(_MARKERS))
    styles = {name: {"color": colour, "marker": shape, "size": 7} for name, colour, shape in looks}
    ideals = {"coverage": 100 * level} | dict.fromkeys(["too_low", "too_high"], 50 * (1 - level))
    panels = []
    for measure in require_choices("measures", measures, list(_MEASURES)):
        plot = panel("", "", view, _MEASURES[measure])
        level_line(plot, ideals.get(measure, 0))
        for k, (analysis, style) in enumerate(styles.items()):
            rows: Any = table.loc[analysis]
            y, error = rows[measure].to_numpy(), rows[f"{measure}_error"].to_numpy()
            bars = np.array([y - 2 * error, y + 2 * error])
            low, high = bars.clip(0, 100) if measure in ideals else bars
            offset = 0.7 * ((k + 0.5) / len(styles) - 0.5)
            columns = {"x": [names.index(name) + offset for name in rows.index], "y": y}
            columns |= {"low": low, "high": high, "error": error, "analysis": [analysis] * len(y)}
            source = ColumnDataSource(columns)
            plot.segment("x", "low", "x", "high", source=source, color=style["color"], alpha=0.6)
            tips = {"analysis": "Analysis", "y": "%", "error": "Monte Carlo error"}
            hover(plot, plot.scatter("x", "y", source=source, **style), tips)
        name_ticks(plot, "x", names)
        panels.append(plot)
    return arrange(panels, 1, 210, view, {name: ("scatter", x) for name, x in styles.items()})


def errors(
    study: Study,
    of: Literal["estimate", "se"] = "estimate",
    *,
    quantities: Sequence[str] | None = None,
    **view: Unpack[View],
) -> LayoutDOM:
    """Each trial's error, in % of the true value, or for an SE in % of the empirical one.

    Args:
        study: The result of `sk.study`.
        of: "estimate" or "se".
        quantities: Names of estimates or expressions in them, in a list or labelled in a
            dictionary.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.errors(sk.study(fit, data, n=5, workers=1), "se")
    """
    _check(study, view)
    require_choice("of", of, ("estimate", "se"))
    records = study.records()
    if quantities is not None:
        known = list(records["name"].unique())
        records = records[records["name"].isin(require_choices("quantities", quantities, known))]
    spread = records.groupby(["analysis", "name"])["estimate"].transform("std")
    records["target"] = records["true"] if of == "estimate" else spread
    analyses, panels = list(records["analysis"].unique()), []
    for name, rows in records.groupby("name", sort=False):
        is_relative = bool((rows["target"] != 0).all())
        label = "Error (%)" if is_relative else "Error"
        value = (rows[of] - rows["target"]) * (100 / rows["target"].abs() if is_relative else 1)
        table = rows.assign(id=rows["replicate"], level=rows["analysis"], value=value)
        plot = panel("", label, view, str(name))
        level_line(plot)
        boxes(plot, table[np.isfinite(value)], analyses, label, "Trial")
        plot.xaxis.major_label_orientation = 0.6 * (len(analyses) > 2) or "horizontal"
        panels.append(plot)
    return arrange(panels, 3, 250, view)


def _check(study: Study, view: View) -> None:
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_x", "log_y")
    if not isinstance(study, Study) or study.records().empty:
        raise SaemkitError("Pass the result of sk.study, with an analysis that gave estimates.")
