"""A Bokeh figure among the forms."""

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import anywidget
import bokeh
import numpy as np
from bokeh.embed import json_item
from bokeh.models import GlyphRenderer, LayoutDOM, Plot, Scatter, TapTool
from bokeh.resources import Resources
from traitlets import Bool, Dict, Unicode

_SELECTED = "#f0e442"  # No plot uses yellow, and red marks what is outside a VPC's band.


class Figure(anywidget.AnyWidget):
    _esm = Path(__file__).with_name("figure.js").read_text("utf-8")

    version = Unicode(bokeh.__version__).tag(sync=True)
    item = Unicode().tag(sync=True)  # From `packed`. Empty for no figure.
    columns: Any = Dict().tag(sync=True)  # New data for sources, by their names.
    subject = Unicode().tag(sync=True)
    file_name = Unicode().tag(sync=True)  # Without its ending. Empty for no downloads.
    placeholder = Unicode().tag(sync=True)  # What stands there while there is no figure.
    fills = Bool().tag(sync=True)  # Whether it takes its place's height, and not its own.

    def __init__(self, file_name: str = "", *, fills: bool = True) -> None:
        super().__init__(file_name=file_name, fills=fills)
        self.on_msg(lambda *_: self.send({"source": _bokeh_js()}))

    def fill(self, sources: Mapping[str, Mapping[str, Any]]) -> None:
        """Much quicker than a new figure."""
        self.columns = {
            name: {
                key: [float(x) if np.isfinite(x) else None for x in xs] for key, xs in data.items()
            }
            for name, data in sources.items()
        }


def packed(figure: LayoutDOM) -> str:
    """For `Figure.item`. It is slow enough to belong in a background job."""
    return json.dumps(json_item(figure))


def selectable(figure: Any) -> Any:
    """A tap on a subject's point then selects that subject."""
    for plot in figure.select({"type": Plot}):
        dots = [
            x
            for x in plot.renderers
            if isinstance(x, GlyphRenderer)
            and isinstance(x.glyph, Scatter)
            and "id" in x.data_source.data
        ]
        for renderer in dots:
            renderer.selection_glyph = renderer.glyph.clone(
                size=9, fill_color=_SELECTED, fill_alpha=1, line_color="black", line_alpha=1
            )
        if dots:
            plot.add_tools(TapTool(renderers=dots, mode="replace", visible=False))
    return figure


@cache
def _bokeh_js() -> str:
    return "\n".join(Resources(mode="inline", components=["bokeh"]).js_raw)
