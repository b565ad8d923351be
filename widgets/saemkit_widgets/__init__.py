"""Forms and live figures that drive saemkit in JupyterLab. The names listed here are public."""

from saemkit_widgets._checks import check
from saemkit_widgets._explore import explore
from saemkit_widgets._stored import StoredRun, read_project
from saemkit_widgets._workbench import Workbench
from saemkit_widgets.steps._data import DataPanel
from saemkit_widgets.steps._diagnostics import DiagnosticsPanel
from saemkit_widgets.steps._export import ExportPanel
from saemkit_widgets.steps._fit import FitPanel
from saemkit_widgets.steps._model import ModelPanel
from saemkit_widgets.steps._runs import RunsPanel
from saemkit_widgets.steps._simulation import SimulationPanel
from saemkit_widgets.steps._uncertainty import UncertaintyPanel

__all__ = [
    "DataPanel",
    "DiagnosticsPanel",
    "ExportPanel",
    "FitPanel",
    "ModelPanel",
    "RunsPanel",
    "SimulationPanel",
    "StoredRun",
    "UncertaintyPanel",
    "Workbench",
    "check",
    "explore",
    "read_project",
]
