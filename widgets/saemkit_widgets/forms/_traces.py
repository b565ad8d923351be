"""The estimates against the iteration, while a fit runs."""

from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource

from saemkit._progress import Progress
from saemkit.plots._style import BLUE, arrange, panel
from saemkit_widgets.controls._figure import Figure, packed

_MOST_POINTS = 400  # On a line.
_REPORTS_BEFORE_DRAWING = 3  # A quick fit would only be slowed by a figure.


class LiveTraces:
    def __init__(self) -> None:
        self.figure = Figure()
        self.clear()

    def clear(self) -> None:
        self._iterates: list[dict[str, Any]] = []
        self._reports, self.figure.item = 0, ""

    def extend(self, news: tuple[Progress, ...]) -> None:
        self._iterates += [x.iterates() for x in news if x.iterates]
        self._reports += 1
        if not self._iterates or self._reports < _REPORTS_BEFORE_DRAWING:
            return
        lines = {k: np.concatenate([x[k] for x in self._iterates]) for k in self._iterates[0]}
        self._iterates, count = [lines], len(next(iter(lines.values())))
        kept = np.unique(np.linspace(0, count - 1, _MOST_POINTS).astype(int))
        self.figure.fill({name: {"x": kept + 1, "y": line[kept]} for name, line in lines.items()})
        self.figure.item = self.figure.item or _empty_traces(list(lines))


def _empty_traces(names: list[str]) -> str:
    panels = [panel("Iteration", "", {}, name) for name in names]
    for name, plot in zip(names, panels, strict=True):
        plot.line("x", "y", source=ColumnDataSource({"x": [], "y": []}, name=name), color=BLUE)
        plot.xaxis.ticker.desired_num_ticks = 2
    return packed(arrange(panels, len(panels), 150, {}))
