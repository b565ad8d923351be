"""What several plots draw: points, trends, histograms and boxes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from bokeh.models import ColumnDataSource, LogScale, PlainText, Span
from bokeh.palettes import Viridis256

from saemkit._arrays import Array
from saemkit.data._censoring import ABOVE, BELOW
from saemkit.plots._style import BLUE, GREY, INK, ORANGE, PALETTE, PURPLE, hover

DOT: dict[str, Any] = {"color": BLUE, "size": 6, "alpha": 0.65, "line_color": None}
TREND: dict[str, Any] = {"color": ORANGE, "width": 2}
GUIDE: dict[str, Any] = {"line_color": GREY, "line_dash": "dashed", "line_width": 1.5}
BAND: dict[str, Any] = {"fill_color": GREY, "fill_alpha": 0.15}
_CENSORED: dict[int, tuple[str, dict[str, Any]]] = {
    side: (f"{word} the limit", DOT | {"color": PURPLE, "marker": marker, "size": 8, "alpha": 0.8})
    for side, word, marker in [(BELOW, "Below", "inverted_triangle"), (ABOVE, "Above", "triangle")]
}
IMPUTED = ", imputed"
_FEW = 30  # With fewer points the trend is a straight line.
_SPAN = 0.6  # Of the points, behind each place on a trend.


def points(
    plot: Any, table: pd.DataFrame, x: str, y: str, tips: Mapping[str, str], **style: Any
) -> None:
    """Smaller and fainter as they grow in number. A title counts any that a log axis hides.

    Censored rows are triangles that point the way in which the value lies. A column `group` gives
    the colours.
    """
    hidden = np.zeros(len(table), bool)
    for name, scale in (x, plot.x_scale), (y, plot.y_scale):
        if isinstance(scale, LogScale):
            hidden |= table[name].to_numpy() <= 0
    if hidden.any():
        plot.title.text.text += f" ({hidden.sum()} at or below 0 not shown)"
    shown = table[~hidden].astype({"id": str})
    crowding = np.clip(len(table) / 300, 1, 12)
    sides = shown["cens"].to_numpy() if "cens" in shown else np.zeros(len(shown), int)
    for side in np.unique(sides):
        rows, look = shown[sides == side], _CENSORED[side][1] if side else DOT
        fitted = {"size": look["size"] / crowding**0.27, "alpha": look["alpha"] / crowding**0.35}
        columns = {name: rows[name].to_numpy() for name in dict.fromkeys(["id", x, y, *tips])}
        if "group" in rows:
            groups = rows["group"].cat
            columns["colour"] = np.array(palette(len(groups.categories)))[groups.codes].tolist()
            fitted["color"] = "colour"
        dots = plot.scatter(x, y, source=ColumnDataSource(columns), **look | fitted | style)
        fields = {"id": "Subject", **tips} | ({"dv": "Limit"} if side and "dv" in tips else {})
        hover(plot, dots, fields, limit=3)


def palette(count: int) -> Sequence[str]:
    return PALETTE[:count] if count <= len(PALETTE) else Viridis256[:: 256 // count][:count]


def points_key(table: pd.DataFrame, label: str) -> dict[str, tuple[str, dict[str, Any]]]:
    """The legend's entries for what `points` draws from a table of residuals or predictions."""
    if "group" not in table:
        return {label: ("scatter", DOT)} | censored_key(table, IMPUTED)
    groups = table["group"].cat.categories
    pairs = zip(groups, palette(len(groups)), strict=True)
    key = {name: ("scatter", DOT | {"color": colour}) for name, colour in pairs}
    return key | censored_key(table, IMPUTED, color=GREY)


def censored_key(
    table: pd.DataFrame, remark: str = "", **style: Any
) -> dict[str, tuple[str, dict[str, Any]]]:
    """The legend's entries for the kinds of censored row that `points` draws from this table."""
    kinds = [kind for side, kind in _CENSORED.items() if side in np.asarray(table.get("cens", 0))]
    return {label + remark: ("scatter", look | style) for label, look in kinds}


def trend(plot: Any, x: Any, y: Any) -> None:
    """A local linear regression with tricube weights (Cleveland 1979), on the axes' own scales."""
    logs = [isinstance(scale, LogScale) for scale in (plot.x_scale, plot.y_scale)]
    with np.errstate(all="ignore"):
        x, y = (
            np.log(v) if log else np.asarray(v, float) for v, log in zip((x, y), logs, strict=True)
        )
    usable = np.isfinite(x) & np.isfinite(y)
    x, y = np.asarray(x[usable]), np.asarray(y[usable])
    if len(np.unique(x)) < 3:
        return
    grid = np.unique(np.quantile(x, np.linspace(0, 1, 40)))
    offsets = (x - grid[:, None]) / np.ptp(x)
    reach = 1.05 * np.quantile(np.abs(offsets), _SPAN, axis=1) + 1e-9
    weights = np.clip(1 - np.abs(offsets / reach[:, None]) ** 3, 0, None) ** 3
    if len(x) < _FEW:
        weights[:] = 1
    weights /= weights.sum(axis=1, keepdims=True)
    centre = (weights * offsets).sum(axis=1)
    centred = offsets - centre[:, None]
    slope = (weights * centred) @ y / ((weights * centred**2).sum(axis=1) + 1e-12)
    line = grid, weights @ y - slope * centre
    plot.line(*(np.exp(v) if log else v for v, log in zip(line, logs, strict=True)), **TREND)


def level_line(plot: Any, value: float = 0, **style: Any) -> None:
    plot.add_layout(Span(location=value, dimension="width", **GUIDE | style))


def histogram(plot: Any, values: Array) -> None:
    """Scaled as a density."""
    log = isinstance(plot.x_scale, LogScale)
    count = int(np.clip(2.6 * len(values) ** (1 / 3), 5, 40))
    heights, edges = np.histogram(np.log(values) if log else values, count, density=True)
    counts = np.rint(heights * np.diff(edges) * len(values))
    edges = np.exp(edges) if log else edges
    source = ColumnDataSource({"left": edges[:-1], "right": edges[1:], "top": heights, "n": counts})
    bars = plot.quad(
        "left", "right", "top", 0, source=source, color=BLUE, alpha=0.4, line_color="white"
    )
    hover(plot, bars, {"left": "From", "right": "To", "n": "Count"})
    plot.y_range.start = 0


def boxes(
    plot: Any, table: pd.DataFrame, levels: list[str], label: str, noun: str = "Subject"
) -> None:
    """Tukey's boxes of `value` for each `level`, over the points."""
    position = table["level"].map({level: k for k, level in enumerate(levels)}).astype(float)
    scattered = position + 0.3 * (np.arange(len(table)) * 0.618034 % 1 - 0.5)
    points(plot, table.assign(x=scattered), "x", "value", {"id": noun, "value": label})
    for k in position.unique():
        values = table["value"][position == k]
        low, median, high = values.quantile([0.25, 0.5, 0.75])
        inside = values[values.between(low - 1.5 * (high - low), high + 1.5 * (high - low))]
        plot.segment(k, [inside.min(), high], k, [low, inside.max()], color=INK)
        plot.vbar(k, 0.5, high, low, fill_color=BLUE, fill_alpha=0.12, line_color=INK)
        plot.segment(k - 0.25, median, k + 0.25, median, **TREND)
    name_ticks(plot, "x", levels)


def name_ticks(plot: Any, axis: str, names: list[str]) -> None:
    """Names at 0, 1, 2 and so on: from the left, or from the top."""
    ends = (-0.6, len(names) - 0.4)[:: 1 if axis == "x" else -1]
    getattr(plot, f"{axis}_range").update(start=ends[0], end=ends[1])
    labels = {k: PlainText(name) for k, name in enumerate(names)}
    getattr(plot, f"{axis}axis")[0].update(ticker=list(labels), major_label_overrides=labels)
    getattr(plot, f"{axis}grid").visible = False


def is_wide(values: Array, asked: bool | None) -> bool:
    """Whether these values get a logarithmic axis."""
    low, high = values.min(initial=np.inf), values.max(initial=0)
    return bool(low > 0 and (high > 50 * low if asked is None else asked))


def with_gaps(lines: pd.DataFrame) -> pd.DataFrame:
    """With an empty row, which breaks a line, wherever the column `time` starts again."""
    restarts = 1 + np.flatnonzero(np.diff(lines["time"]) < 0)
    return pd.DataFrame(
        np.insert(lines.to_numpy(float), restarts, np.nan, 0), columns=lines.columns
    )
