"""The one visual style: panels, and how they are laid out."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import pandas as pd
from bokeh.layouts import column, gridplot
from bokeh.models import (
    CustomJSTicker,
    CustomJSTickFormatter,
    HoverTool,
    LayoutDOM,
    Legend,
    LegendItem,
    LogAxis,
    PlainText,
    Range1d,
)
from bokeh.plotting import figure

from saemkit._errors import SaemkitError, suggest
from saemkit.data._dataset import Dataset, table_of

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, "#56b4e9", "#e69f00")
INK, GREY = "#2b2f36", "#7b828c"
FONT = "Helvetica, Arial, sans-serif"
TAG = "saemkit"
FULL_WIDTH = 920  # In pixels: that of a notebook's cell.

# Bokeh's own log ticks leave most of a range of one or two decades unlabelled.
_LOG_TICKS = """
const {start, end} = cb_data, decades = Math.log10(end / start), ticks = []
if (!(decades > 0 && isFinite(decades))) return []
if (decades < 0.8) {
    const rough = (end - start) / 4, unit = 10 ** Math.floor(Math.log10(rough))
    const step = unit * [1, 2, 5, 10].find(m => m * unit >= rough)
    for (let k = 0; k < 6; k++) ticks.push((Math.ceil(start / step) + k) * step)
} else {
    const stride = Math.ceil(decades / 7)
    for (let power = Math.floor(Math.log10(start)); 10 ** power <= end; power += stride)
        for (const m of decades < 2.6 ? [1, 2, 5] : [1]) ticks.push(m * 10 ** power)
}
return ticks.filter(tick => tick >= start && tick <= end)
"""
_LOG_LABEL = """
const value = Number(tick.toPrecision(9))
return value < 1e-4 || value >= 1e6 ? value.toExponential() : String(value)
"""


class View(TypedDict, total=False):
    """The options that plots share. Each plot takes those that apply to it.

    Attributes:
        subjects: The labels of the subjects to show.
        output: The name of one output. Otherwise each is drawn below the last.
        time_after_dose: Whether the x axis is the time after the last dose.
        log_x: Whether the x axis is logarithmic.
        log_y: Whether the y axis is logarithmic.
        x_label: In place of the one made from the data.
        y_label: In place of the one made from the data.
        title: A title over the figure.
    """

    subjects: Sequence[Any] | None
    output: str | None
    time_after_dose: bool
    log_x: bool
    log_y: bool
    x_label: str
    y_label: str
    title: str


OF_OBSERVATIONS = ("output", "time_after_dose")


def check_view(view: View, *unused: str) -> None:
    allowed = [name for name in View.__annotations__ if name not in unused]
    for name in view:
        if name not in allowed:
            raise SaemkitError(f"This plot has no option {name!r}. {suggest(name, allowed)}")


def chosen(table: pd.DataFrame, data: Dataset, view: View) -> pd.DataFrame:
    return table[table["id"].isin(table_of(data).choose_subjects(view.get("subjects")))]


def panel(x_label: str, y_label: str, view: View, title: str = "", **options: Any) -> Any:
    """Labels are plain text, so that a dollar sign in a column's name is not taken for TeX."""
    plot: Any = figure(
        x_axis_type="log" if view.get("log_x") else "auto",
        y_axis_type="log" if view.get("log_y") else "auto",
        tools="pan,box_zoom,reset,save",
        outline_line_color=None,
        sizing_mode="stretch_width",
        min_border_right=14,
        **options,
    )
    plot.title.update(text=PlainText(title), text_font=FONT, text_font_size="13px", text_color=INK)
    plot.xaxis.axis_label = PlainText(view.get("x_label", x_label))
    plot.yaxis.axis_label = PlainText(view.get("y_label", y_label))
    for axis in plot.axis:
        axis.update(axis_label_text_font=FONT, axis_label_text_font_style="normal")
        axis.update(axis_label_text_font_size="12px", axis_label_text_color=INK)
        axis.update(major_label_text_font=FONT, major_label_text_color=INK)
        axis.update(axis_line_color=GREY, major_tick_line_color=GREY, major_tick_in=0)
        axis.minor_tick_line_color = None
        if isinstance(axis, LogAxis):
            axis.ticker = CustomJSTicker(major_code=_LOG_TICKS, minor_code="return []")
            axis.formatter = CustomJSTickFormatter(code=_LOG_LABEL)
        else:
            axis.ticker.desired_num_ticks = 5
    plot.grid.grid_line_color = "#eceef1"
    return plot


def hover(plot: Any, renderer: Any, fields: Mapping[str, str], **options: Any) -> None:
    """`fields` maps our own column names to labels. Bokeh escapes both labels and values."""
    tips = [(label, f"@{name}") for name, label in fields.items()]
    plot.add_tools(HoverTool(renderers=[renderer], tooltips=tips, **options))


def arrange(
    panels: Sequence[Any],
    columns: int,
    height: int,
    view: View,
    key: Mapping[str, tuple[str, dict[str, Any]]] | None = None,
) -> LayoutDOM:
    """`key` maps each entry of the legend to a glyph method and its style."""
    columns = min(columns, len(panels))
    for plot in panels:
        plot.height = height
        for (
            renderer
        ) in plot.renderers:  # Nothing is selected or muted, and glyphs are slow to send.
            renderer.update(nonselection_glyph=None, muted_glyph=None)
    grid: Any = gridplot(list(panels), ncols=columns, sizing_mode="stretch_width")
    grid.update(cols=["minmax(0, 1fr)"] * columns, toolbar_location="right", spacing=(10, 0))
    grid.toolbar.logo = None
    # Hover is always on, and needs no buttons.
    grid.toolbar.tools = [
        tool
        for tool in grid.toolbar.tools
        if not isinstance(getattr(tool, "tools", [tool])[0], HoverTool)
    ]
    parts = [_heading(view.get("title", ""), key or {})] if key or "title" in view else []
    widest = FULL_WIDTH if columns > 1 else FULL_WIDTH * 4 // 5
    return column([*parts, grid], sizing_mode="stretch_width", max_width=widest, tags=[TAG])


def footnote(text: str) -> LayoutDOM:
    lines = textwrap.wrap(text, 110)
    strip = _heading("\n".join(lines), {})
    strip.height += 16 * (len(lines) - 1)
    strip.title.update(text_font_size="12px", text_font_style="normal")
    return column([strip])


def _sample(strip: Any, glyph: str, style: dict[str, Any]) -> Any:
    """A glyph out of sight, for the legend to copy."""
    return getattr(strip, glyph)(*[[-9]] * (3 if glyph == "varea" else 2), **style)


def _heading(title: str, key: Mapping[str, tuple[str, dict[str, Any]]]) -> Any:
    """A strip above the panels, so that a legend never hides data."""
    rows = -(-len(key) // 4)
    strip: Any = figure(
        height=8 + 24 * rows + 28 * bool(title),
        sizing_mode="stretch_width",
        toolbar_location=None,
        outline_line_color=None,
        x_range=Range1d(0, 1),
        y_range=Range1d(0, 1),
        min_border=0,
        tools="",
    )
    strip.axis.visible = strip.grid.visible = False
    if title:
        strip.title.update(text=PlainText(title), text_font=FONT, text_font_size="15px", offset=8)
    items = [
        LegendItem(
            label={"value": label + "\N{EM SPACE}" * 2}, renderers=[_sample(strip, glyph, style)]
        )
        for label, (glyph, style) in (key or {"": ("line", {})}).items()
    ]
    legend = Legend(items=items, ncols=min(len(items), 4), location="center", visible=bool(key))
    legend.update(border_line_color=None, label_text_font=FONT, label_text_font_size="12px")
    legend.update(label_text_color=INK, padding=0, margin=0, spacing=4)
    strip.add_layout(legend)
    return strip
