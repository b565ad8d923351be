"""All the panels as steps, under one bar."""

import os
from typing import Any

import ipywidgets as w

from saemkit_widgets.controls._bar import Bar
from saemkit_widgets.controls._panel import Panel, set_open
from saemkit_widgets.controls._parts import stack
from saemkit_widgets.state import _workspace
from saemkit_widgets.steps._data import DataPanel
from saemkit_widgets.steps._diagnostics import DiagnosticsPanel
from saemkit_widgets.steps._export import ExportPanel
from saemkit_widgets.steps._fit import FitPanel
from saemkit_widgets.steps._model import ModelPanel
from saemkit_widgets.steps._runs import RunsPanel
from saemkit_widgets.steps._simulation import SimulationPanel
from saemkit_widgets.steps._uncertainty import UncertaintyPanel

_STEPS: dict[str, tuple[type[Panel], ...]] = {
    "1 Data": (DataPanel,),
    "2 Model": (ModelPanel,),
    "3 Fit": (FitPanel,),
    "4 Diagnostics": (DiagnosticsPanel,),
    "5 Runs": (RunsPanel,),
    "6 Uncertainty": (UncertaintyPanel, SimulationPanel),
    "7 Export": (ExportPanel,),
}
_FIT, _FOLLOWING_RUNS = 2, (3, 4)


class Workbench(Panel):
    """A whole analysis in forms. It gives `data`, `model`, `fit` and `fits`.

    Args:
        *given: A dataset, a model and any fits, in any order.
        data: A dataset, by keyword.
        model: A model, by keyword.
        fit: A fit, by keyword.

    Examples:
        >>> workbench = saemkit_widgets.Workbench(fit)
        >>> workbench.save(folder / "analysis.saemkit-workspace")
        >>> again = saemkit_widgets.Workbench.load(folder / "analysis.saemkit-workspace")
        >>> again.fit.estimates.equals(fit.estimates)
        True
    """

    _watched = ("task",)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the forms and every run to one file.

        Args:
            path: The file's path.

        Examples:
            >>> saemkit_widgets.Workbench(fit).save(folder / "a.saemkit-workspace")
        """
        _workspace.save(self._analysis, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Workbench":
        """Read a workspace. It runs no code and fits nothing.

        Args:
            path: The file's path.

        Examples:
            >>> saemkit_widgets.Workbench(fit).save(folder / "a.saemkit-workspace")
            >>> len(saemkit_widgets.Workbench.load(folder / "a.saemkit-workspace").fits)
            1
        """
        workbench = cls()
        _workspace.open_in(workbench._analysis, path)
        return workbench

    def _build(self) -> list[Any]:
        self._steps: list[list[Panel]] = [[] for _ in _STEPS]
        self._tabs = w.Tab([stack() for _ in _STEPS], titles=list(_STEPS))
        self._on(self._tabs, self._open_step, "selected_index")
        self.add_class("sk-workbench")
        self._open_step(0)
        return [Bar(self._analysis), self._message, self._tabs]

    def _refresh(self, changed: set[str]) -> None:
        if self._analysis.task == "fit" and self._tabs.selected_index not in _FOLLOWING_RUNS:
            self._tabs.selected_index = _FIT
            self._open_step(_FIT)

    def _open_step(self, index: int) -> None:
        """Its panels are made when it is first opened, so that the workbench appears at once."""
        if not self._steps[index]:
            self._steps[index] = [kind(self._analysis) for kind in list(_STEPS.values())[index]]
            self._tabs.children[index].children = self._steps[index]
        for k, panels in enumerate(self._steps):
            for panel in panels:
                set_open(panel, k == index)
