"""One project's steps, down the side of the bar and the run in view."""

from html import escape
from typing import Any

import ipywidgets as w

from saemkit_widgets.controls._panel import Panel, set_open
from saemkit_widgets.controls._parts import Text, styled
from saemkit_widgets.forms._bar import Bar
from saemkit_widgets.forms._overview import Overview
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state._worker import later
from saemkit_widgets.steps._building import BuildingPanel
from saemkit_widgets.steps._data import DataPanel
from saemkit_widgets.steps._diagnostics import DiagnosticsPanel
from saemkit_widgets.steps._export import ExportPanel
from saemkit_widgets.steps._fit import FitPanel
from saemkit_widgets.steps._model import ModelPanel
from saemkit_widgets.steps._projects import ProjectsPanel
from saemkit_widgets.steps._runs import RunsPanel
from saemkit_widgets.steps._simulation import SimulationPanel
from saemkit_widgets.steps._uncertainty import UncertaintyPanel

_STEPS: dict[str, type[Panel]] = {
    "Projects": ProjectsPanel,
    "Data": DataPanel,
    "Model": ModelPanel,
    "Fit": FitPanel,
    "Diagnostics": DiagnosticsPanel,
    "Build": BuildingPanel,
    "Runs": RunsPanel,
    "Uncertainty": UncertaintyPanel,
    "Simulation": SimulationPanel,
    "Export": ExportPanel,
}
_FOLLOWING_RUNS = ("Diagnostics", "Build", "Runs")  # A fit leaves these in view.
_SECONDS_BETWEEN_BUILDS = 0.4  # Of steps that have not been opened, which leaves time for clicks.


class Shell(Panel):
    _watched = ("task", "wanted", "name")

    @property
    def analysis(self) -> Analysis:
        return self._analysis

    def _build(self) -> list[Any]:
        self._is_open, self._brand = True, styled(Text(), "brand")
        self._panels: dict[str, Panel] = {}
        self._tabs = w.Tab([styled(w.VBox(), "step") for _ in _STEPS], titles=list(_STEPS))
        step = self._analysis.choices.get("step")
        self._show(step if step in list(_STEPS) else "Data")
        self._on(
            styled(self._tabs, "steps"), lambda k: self._go_to(list(_STEPS)[k]), "selected_index"
        )
        # A widget that is made while a page is still connecting would never reach it.
        self._view_count = 0
        self.observe(lambda _: later(_SECONDS_BETWEEN_BUILDS, self._build_next), "_view_count")
        styled(self, "shell")
        return [self._brand, Bar(self._analysis), self._tabs, Overview(self._analysis)]

    def _refresh(self, changed: set[str]) -> None:
        analysis = self._analysis
        name = escape(analysis.name or "No project")
        self._brand.show(f'<b>saemkit</b><span title="{name}">{name}</span>')
        if "task" in changed and analysis.task == "fit" and self._step not in _FOLLOWING_RUNS:
            self._go_to("Fit")
        if "wanted" in changed and analysis.wanted:
            self._go_to("Data")

    def _go_to(self, step: str) -> None:
        if step != self._step:
            self._show(step)
            self._analysis.choose("step", step)

    def _show(self, step: str) -> None:
        self._step = step
        self._tabs.selected_index = list(_STEPS).index(step)
        self._panel(step)
        for title, panel in self._panels.items():
            set_open(panel, title == step)

    def _panel(self, step: str) -> None:
        if step not in self._panels:
            self._panels[step] = _STEPS[step](self._analysis)
            self._tabs.children[list(_STEPS).index(step)].children = [self._panels[step]]

    def _build_next(self) -> None:
        """The workbench appears with one step. The others are made before they are asked for."""
        if step := next((x for x in _STEPS if x not in self._panels), None):
            self._panel(step)
            set_open(self._panels[step], True)
            set_open(self._panels[step], False)
            later(_SECONDS_BETWEEN_BUILDS, self._build_next)
