"""Figures in a notebook, in a browser and in files. None of them needs a network."""

import os
import sys
import tempfile
import webbrowser
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

from bokeh import io
from bokeh.embed import file_html
from bokeh.models import GridPlot, LayoutDOM, Plot
from bokeh.resources import INLINE, Resources

from saemkit._arguments import require_choice, require_count
from saemkit._browser import chromium
from saemkit._errors import SaemkitError
from saemkit._files import replacing
from saemkit.plots._style import FULL_WIDTH, TAG

_DRAWN = "window.Bokeh?.documents[0]?.is_idle"
_AS_SVG = "Bokeh.index.roots[0].export('svg').ctx.get_serialized_svg(true)"
_PIXELS_PER_POINT = 3  # About 400 dpi across a journal's page.


def show(figure: LayoutDOM) -> None:
    """Show a figure under the notebook's cell, or else in the web browser.

    Args:
        figure: The result of any plot.

    Examples:
        >>> sk.plots.show(sk.plots.data(data))  # doctest: +SKIP
    """
    if _shell() is None:
        path = Path(tempfile.mkdtemp(prefix="saemkit-")) / "figure.html"
        save(figure, path)
        webbrowser.open(path.as_uri())
        return
    _load_bokeh()
    io.show(figure)


def save(figure: LayoutDOM, path: str | os.PathLike[str], width: int | None = None) -> None:
    """Write a figure as .html, .svg or .png. The last two need saemkit's `images` extra.

    Args:
        figure: The result of any plot.
        path: The file's path, whose ending gives the format.
        width: In pixels. A PNG is three times as fine.

    Examples:
        >>> sk.plots.save(sk.plots.vpc(fit), folder / "vpc.html")
    """
    suffix = Path(path).suffix.lower()
    require_choice("The file's ending", suffix, (".html", ".svg", ".png"))
    if not isinstance(figure, LayoutDOM):
        raise SaemkitError("Pass the figure first, then the path.")
    width = (figure.max_width or FULL_WIDTH) if width is None else width
    require_count("width", width, 200)
    content = _page(figure).encode() if suffix == ".html" else _picture(figure, suffix, width)
    with replacing(path) as draft:
        draft.write_bytes(content)


def _page(figure: LayoutDOM) -> str:
    return file_html(figure, INLINE, "saemkit figure")


def _picture(figure: Any, suffix: str, width: int) -> bytes:
    grids: list[Any] = list(figure.select({"type": GridPlot}))
    plots: list[Any] = list(figure.select({"type": Plot}))
    changes: list[tuple[Any, str, Any]] = [(grid, "toolbar_location", None) for grid in grids]
    changes += [(plot, "output_backend", "svg" if suffix == ".svg" else "canvas") for plot in plots]
    changes += [(figure, "max_width", width)]
    before = [(model, name, getattr(model, name)) for model, name, _ in changes]
    try:
        for change in changes:
            setattr(*change)
        page = _page(figure)
    finally:
        for change in before:
            setattr(*change)
    # In a thread of its own, because Playwright will not run inside a notebook's event loop.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_photograph, page, suffix, width).result()


def _photograph(html: str, suffix: str, width: int) -> bytes:
    with chromium("SVG and PNG") as browser:
        page = browser.new_page(
            viewport={"width": width, "height": 600}, device_scale_factor=_PIXELS_PER_POINT
        )
        page.set_content(html)
        page.wait_for_function(_DRAWN)
        if suffix == ".svg":
            return str(page.evaluate(_AS_SVG)).encode()
        return page.locator("[data-root-id] > div").screenshot()


def _shell() -> Any:
    """The notebook's IPython, if this is one."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


@cache
def _load_bokeh() -> None:
    io.output_notebook(Resources(mode="inline", components=["bokeh"]), hide_banner=True)


def _display(figure: LayoutDOM) -> None:
    if TAG not in figure.tags:
        raise NotImplementedError  # IPython then treats other Bokeh objects as it always has.
    show(figure)


if _shell() is not None:
    _shell().display_formatter.ipython_display_formatter.for_type(LayoutDOM, _display)
