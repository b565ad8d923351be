"""Plots of any table of numbers, in the style of the others."""

from itertools import cycle
from typing import Any, Unpack

import numpy as np
import pandas as pd
from bokeh.models import ColumnDataSource, LayoutDOM

from saemkit._arguments import require_choices
from saemkit._errors import SaemkitError
from saemkit.plots._marks import DOT, GUIDE
from saemkit.plots._style import OF_OBSERVATIONS, PALETTE, View, arrange, check_view, hover, panel

_DASHES = ("solid", "dashed", "dotted", "dashdot")


def lines(table: pd.DataFrame, **view: Unpack[View]) -> LayoutDOM:
    """Each column against the index.

    Args:
        table: A DataFrame of numbers.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.lines(fit.trace.droplevel("phase")[["ka", "CL"]], log_y=True)
    """
    plot, styles = _begin(table, view, "")
    plot.xaxis.axis_label.text = view.get("x_label", str(table.index.name or ""))
    for name, style in styles.items():
        values = table[name].dropna()
        source = ColumnDataSource({"x": values.index.to_numpy(), "y": values.to_numpy()})
        plot.line("x", "y", source=source, **style)
        dots = plot.scatter("x", "y", source=source, color=style["color"], size=5)
        hover(plot, dots, {"x": str(table.index.name or "x"), "y": str(name)})
    return _finish(plot, styles, view)


def cumulative(table: pd.DataFrame, **view: Unpack[View]) -> LayoutDOM:
    """The empirical distribution function of each column.

    Args:
        table: A DataFrame of numbers.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.cumulative(fit.individual[["eta(V)", "eta(CL)"]])
    """
    plot, styles = _begin(table, view, "Cumulative probability")
    for name, style in styles.items():
        values = np.sort(table[name].dropna().to_numpy())
        source = ColumnDataSource({"x": values, "y": np.arange(1, len(values) + 1) / len(values)})
        hover(
            plot,
            plot.line("x", "y", source=source, **style),
            {"x": str(name), "y": "Share"},
            limit=1,
        )
    return _finish(plot, styles, view)


def scatter(
    table: pd.DataFrame, x: str, y: str, *, identity: bool = False, **view: Unpack[View]
) -> LayoutDOM:
    """One column of a table against another.

    Args:
        table: A DataFrame.
        x: The column along the x axis.
        y: The column along the y axis.
        identity: Whether to draw the line on which they are equal.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.scatter(fit.predictions, "pred", "ipred", identity=True)
    """
    require_choices("x and y", [x, y], list(getattr(table, "columns", [])))
    pairs = table[[x, y]].set_axis(["x", "y"], axis=1).dropna()
    plot, _ = _begin(pairs, view, y)
    plot.xaxis.axis_label.text = view.get("x_label", x)
    if identity:
        ends = [pairs.to_numpy().min(), pairs.to_numpy().max()]
        plot.line(ends, ends, **GUIDE)
    source = ColumnDataSource({name: pairs[name].to_numpy() for name in pairs})
    hover(plot, plot.scatter("x", "y", source=source, **DOT), {"x": x, "y": y}, limit=3)
    return arrange([plot], 1, 340, view, {"Identity": ("line", GUIDE)} if identity else None)


def _begin(table: pd.DataFrame, view: View, y_label: str) -> tuple[Any, dict[Any, dict[str, Any]]]:
    check_view(view, *OF_OBSERVATIONS, "subjects")
    if (
        not isinstance(table, pd.DataFrame)
        or table.empty
        or table.select_dtypes("number").size < table.size
    ):
        raise SaemkitError("Pass a DataFrame whose columns all hold numbers.")
    looks = zip(table.columns, cycle(PALETTE), cycle(_DASHES))
    styles = {
        name: {"color": colour, "line_dash": dash, "width": 2} for name, colour, dash in looks
    }
    return panel("", y_label, view), styles


def _finish(plot: Any, styles: dict[Any, dict[str, Any]], view: View) -> LayoutDOM:
    return arrange([plot], 1, 340, view, {str(name): ("line", x) for name, x in styles.items()})
