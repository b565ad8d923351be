"""A table of observations cut into what is drawn together: one part for each output."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from bokeh.models import LayoutDOM

from saemkit.data._cells import in_natural_order
from saemkit.data._dataset import Dataset, table_of
from saemkit.diagnostics._outputs import by_output, on_axis
from saemkit.plots._style import View, chosen


class Part(NamedTuple):
    output: str  # Empty if there is only one.
    table: pd.DataFrame  # Its `time` is the x axis.
    labels: dict[str, str]  # Of time and dv.
    view: View


def labelled(data: Dataset) -> pd.DataFrame:
    """The observations, with their outputs' labels if there are several."""
    table = data.observations
    labels = table_of(data).output_labels[table.index]
    order = in_natural_order(set(labels))
    return table.assign(output=pd.Categorical(labels, order)) if len(order) > 1 else table


def parts_of(table: pd.DataFrame, data: Dataset, view: View) -> list[Part]:
    table = on_axis(chosen(table, data, view), view.get("time_after_dose", False))
    return [
        Part(name, rows, axis_labels(data, name, view), titled(view, name))
        for name, rows in by_output(table, view.get("output")).items()
    ]


def axis_labels(data: Dataset, output: str, view: View) -> dict[str, str]:
    time, dv = (table_of(data).roles.get(role, "Prediction") for role in ("time", "dv"))
    clock = "Time after dose" if view.get("time_after_dose") else time
    return {
        "time": clock + table_of(data).label(time).removeprefix(time),
        "dv": output or table_of(data).label(dv),
    }


def titled(view: View, output: str) -> View:
    return (
        view | {"title": ": ".join(filter(None, [view.get("title"), output]))} if output else view
    )


def stacked(figures: Sequence[LayoutDOM]) -> LayoutDOM:
    """In one column, since Bokeh gives no room to plots that are nested much deeper."""
    figures[0].children = [child for figure in figures for child in figure.children]
    return figures[0]
