"""The visual predictive check."""

from typing import Any

import numpy as np
import pandas as pd
from bokeh.models import ColumnDataSource, LayoutDOM

from saemkit._errors import SaemkitError, suggest
from saemkit.data._dataset import table_of
from saemkit.data._roles import find_column
from saemkit.diagnostics._outputs import by_output
from saemkit.diagnostics._vpc import PredictiveCheck
from saemkit.diagnostics._vpc import vpc as predictive_check
from saemkit.plots._marks import censored_key, points
from saemkit.plots._outcomes import CURVES, columns_for, statistic_panel
from saemkit.plots._parts import axis_labels, stacked, titled
from saemkit.plots._style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    View,
    arrange,
    footnote,
    hover,
    panel,
)
from saemkit.results._evaluation import Evaluation

_OUTSIDE: dict[str, Any] = {
    "size": 11,
    "fill_color": None,
    "line_color": "#c4001d",
    "line_width": 2,
}
_SHARE_BAND: dict[str, Any] = {"color": PURPLE, "alpha": 0.35}


def vpc(fit: Evaluation, *, observations: bool = True, **options: Any) -> LayoutDOM:
    """Observed percentiles over the bands in which simulated ones lie.

    Censored data also have a panel for the share that is censored. Categories and counts have
    one for each share, and events a Kaplan-Meier curve or their mean number.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        observations: Whether to draw the observations too.
        **options: Those of `sk.vpc` and of `View`.

    Examples:
        >>> figure = sk.plots.vpc(fit, method="optimal", prediction_corrected=True, log_y=True)
    """
    own = predictive_check.__kwdefaults__ or {}
    for name in options.keys() - own.keys() - View.__annotations__.keys():
        raise SaemkitError(
            f"The VPC has no option {name!r}. {suggest(name, [*own, *View.__annotations__])}"
        )
    settings = {name: options.get(name, default) for name, default in own.items()}
    view: Any = {name: value for name, value in options.items() if name in View.__annotations__}
    check = predictive_check(fit, **settings)
    table, x = table_of(fit.data), settings["x"]
    column = x and find_column(x, table.columns)
    x_label = {"time": table.label(column) if column else "Population prediction"} if x else {}
    shares = by_output(check.censored) if len(check.censored) else {}
    figures, dots = [], by_output(check.points)
    first_rows = {name: rows.index[0] for name, rows in by_output(fit.predictions).items()}
    for name, bands in by_output(check.bands).items():
        labels, own_view = axis_labels(fit.data, name, first_rows[name], view), titled(view, name)
        if bands["percentile"].notna().all():
            part = PredictiveCheck(bands, dots[name], shares.get(name, bands[:0]))
            shown = settings | {"observations": observations}
            figures.append(_figure(part, labels | x_label, shown, own_view))
        else:
            is_curve = bands["statistic"].iloc[0] in CURVES
            labels |= {} if is_curve else x_label
            figures.append(_statistics(bands, labels, settings["level"], own_view))
    return stacked(
        figures + [footnote(note.partition(": ")[0].rstrip(".") + ".") for note in check.notes]
    )


def _statistics(bands: pd.DataFrame, labels: dict[str, str], level: float, view: View) -> LayoutDOM:
    """A panel for each share or curve of each stratum."""
    panels: list[Any] = []
    for (stratum, statistic), rows in bands.groupby(["stratum", "statistic"], sort=False):
        panels.append(plot := statistic_panel(str(statistic), labels, view, str(stratum), panels))
        if statistic in CURVES:
            _draw_curve(plot, rows, labels["time"])
        else:
            _draw_bins(plot, rows.drop(columns="percentile"), _observed(True), _band(True), -np.inf)
    key = {"Observed": ("line", _observed(True))}
    key[f"Simulated, {100 * level:g} % band"] = ("varea", _band(True))
    if statistic not in CURVES:
        key["Outside its band"] = ("scatter", _OUTSIDE)
    columns = columns_for(bands["statistic"].nunique(), bands["stratum"].nunique())
    height = 420 if len(panels) == 1 else 330 if len(panels) <= columns else 240
    return arrange(panels, columns, height, view, key)


def _draw_curve(plot: Any, rows: pd.DataFrame, time: str) -> None:
    fields = {"time": time, "n": "At risk", "observed": "Observed"}
    fields |= {"lower": "Band from", "upper": "Band to"}
    source = ColumnDataSource({k: rows.dropna(subset="lower")[k].to_numpy() for k in fields})
    plot.varea_step("time", "lower", "upper", step_mode="after", source=source, **_band(True))
    plot.step("time", "observed", mode="after", source=source, color=INK, line_width=2)
    hover(plot, plot.scatter("time", "observed", source=source, alpha=0), fields, limit=1)


def _figure(
    check: PredictiveCheck, labels: dict[str, str], settings: dict[str, Any], view: View
) -> LayoutDOM:
    corrected = "Prediction-corrected " * settings["prediction_corrected"]
    corrected = (
        "Prediction- and variability-corrected " * settings["variability_corrected"] or corrected
    )
    tips = labels | {"dv": corrected + labels["dv"]}
    positive = check.points["dv"][check.points["dv"] > 0]
    floor = positive.min() / 2 if view.get("log_y") else -np.inf
    panels: list[Any] = []
    for stratum, bands in check.bands.groupby("stratum", sort=False):
        shared = {"x_range": panels[0].x_range, "y_range": panels[0].y_range} if panels else {}
        plot = panel(tips["time"], tips["dv"], view, str(stratum), **shared)
        for percentile, rows in bands.groupby("percentile"):
            _draw_bins(plot, rows, _observed(percentile == 50), _band(percentile == 50), floor)
        if settings["observations"]:
            shown = check.points[check.points["stratum"] == stratum]
            points(plot, shown, "time", "dv", tips, color=GREY, size=3.5, level="underlay")
        panels.append(plot)
    outer = ", ".join(f"{p:g}" for p in settings["percentiles"] if p != 50)
    share = f"{100 * settings['level']:g} %"
    key: dict[str, tuple[str, dict[str, Any]]] = {
        "Observed median": ("line", _observed(True)),
        f"Observed percentiles {outer}": ("line", _observed(False)),
        "Outside its band": ("scatter", _OUTSIDE),
        "Observation": ("scatter", {"color": GREY, "size": 4}),
        f"Simulated median, {share} band": ("varea", _band(True)),
        f"Simulated percentiles, {share} bands": ("varea", _band(False)),
    }
    if settings["observations"]:
        key |= censored_key(check.points, color=GREY, size=6)
    columns = 2 if len(panels) in (2, 4) else 3
    figures = [arrange(panels, columns, 420 if len(panels) == 1 else 330, view, key)]
    for side, rows in check.censored.groupby("side") if len(check.censored) else ():
        strata = zip(rows.groupby("stratum", sort=False), panels, strict=True)
        shares = [_share_panel(*stratum, above, tips["time"], view) for stratum, above in strata]
        key = {f"Observed share {side} the limit": ("line", _observed(True))}
        key[f"Simulated share, {share} band"] = ("varea", _SHARE_BAND)
        figures.append(arrange(shares, columns, 200, {}, key))
    return stacked(figures)


def _share_panel(stratum: Any, rows: pd.DataFrame, above: Any, time: str, view: View) -> Any:
    own: Any = {name: view[name] for name in ("log_x", "x_label") if name in view}
    ranges = {"x_range": above.x_range, "y_range": (-0.04, 1.04)}
    plot = panel(time, "Share censored", own, str(stratum), **ranges)
    _draw_bins(plot, rows, _observed(True), _SHARE_BAND, -np.inf)
    return plot


def _observed(is_median: bool) -> dict[str, Any]:
    return {
        "color": INK,
        "width": 2 if is_median else 1.5,
        "line_dash": "solid" if is_median else "dashed",
    }


def _band(is_median: bool) -> dict[str, Any]:
    return {"color": ORANGE if is_median else BLUE, "alpha": 0.28 if is_median else 0.2}


def _draw_bins(
    plot: Any, rows: pd.DataFrame, line: dict[str, Any], band: dict[str, Any], floor: float
) -> None:
    """On a log axis, what reaches 0 is cut off at `floor`."""
    time = rows["time"].to_numpy()
    lower, upper, observed = (
        np.maximum(rows[k].to_numpy(), floor) for k in ("lower", "upper", "observed")
    )
    if len(rows) > 1:
        plot.varea(time, lower, upper, **band)
    else:
        plot.segment(time, lower, time, upper, width=20, **band)
    plot.line(time, observed, **line)
    fields = {"percentile": "Percentile", "start": "From", "end": "To", "n": "Observations"}
    fields |= {"observed": "Observed", "lower": "Band from", "upper": "Band to"}
    fields = {name: label for name, label in fields.items() if name in rows}
    source = ColumnDataSource({k: rows[k].to_numpy() for k in fields} | {"x": time, "y": observed})
    hover(plot, plot.scatter("x", "y", source=source, color=INK, size=5), fields)
    outside = rows["outside"].to_numpy()
    plot.scatter(time[outside], observed[outside], **_OUTSIDE)
