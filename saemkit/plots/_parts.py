"""A table of observations cut into what is drawn together: one part for each output."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from bokeh.models import LayoutDOM

from saemkit._arrays import Array
from saemkit.data._cells import in_natural_order
from saemkit.data._dataset import Dataset, table_of
from saemkit.data._strata import strata_of
from saemkit.diagnostics._outputs import by_output, on_axis
from saemkit.plots._style import View, chosen


class Part(NamedTuple):
    output: str  # Empty if there is only one.
    table: pd.DataFrame  # Its `time` is the x axis.
    labels: dict[str, str]  # Of time and dv.
    view: View
    unit: str  # Of dv, in brackets after a space.


def labelled(data: Dataset) -> pd.DataFrame:
    """The observations, with their outputs' labels if there are several."""
    table = data.observations
    labels = table_of(data).output_labels[table.index]
    order = in_natural_order(set(labels))
    return table.assign(output=pd.Categorical(labels, order)) if len(order) > 1 else table


def parts_of(
    table: pd.DataFrame, data: Dataset, view: View, by: str | None = None, strata: str | None = None
) -> list[Part]:
    table = on_axis(chosen(table, data, view), view.get("time_after_dose", False))
    parts = []
    for name, whole in by_output(table, view.get("output")).items():
        rows = whole.index.to_numpy()
        whole, labels = grouped(whole, data, by, rows), axis_labels(data, name, rows[0], view)
        unit = table_of(data).unit_after(table_of(data).observed_key(name, rows[0]))
        for stratum, places in strata_of(table_of(data), strata, rows).items():
            own = titled(titled(view, name), stratum)
            parts.append(Part(name, whole.iloc[places], labels, own, unit))
    return parts


def grouped(table: pd.DataFrame, data: Dataset, by: str | None, rows: Array) -> pd.DataFrame:
    """With the column `group`, by which `points` colours. `rows` are its own in the data."""
    if by is None:
        return table
    groups, codes = strata_of(table_of(data), by, rows), np.zeros(len(table), int)
    for code, places in enumerate(groups.values()):
        codes[places] = code
    return table.assign(group=pd.Categorical.from_codes(codes, pd.Index(groups)))


def axis_labels(data: Dataset, output: str, row: int, view: View) -> dict[str, str]:
    """`row` is any of the output's."""
    table = table_of(data)
    after_dose = {"time": "Time after dose" + table.unit_after(table.roles["time"])}
    return table.axis_labels(output, row) | (after_dose if view.get("time_after_dose") else {})


def titled(view: View, output: str) -> View:
    return (
        view | {"title": ": ".join(filter(None, [view.get("title"), output]))} if output else view
    )


def stacked(figures: Sequence[LayoutDOM]) -> LayoutDOM:
    """In one column, since Bokeh gives no room to plots that are nested much deeper."""
    figures[0].children = [child for figure in figures for child in figure.children]
    return figures[0]
