"""Forms and live figures that drive saemkit in JupyterLab. The names listed here are public."""

from saemkit_widgets._data import DataPanel
from saemkit_widgets._diagnostics import DiagnosticsPanel
from saemkit_widgets._explore import explore
from saemkit_widgets._export import ExportPanel
from saemkit_widgets._fit import FitPanel
from saemkit_widgets._model import ModelPanel
from saemkit_widgets._runs import RunsPanel
from saemkit_widgets._simulation import SimulationPanel
from saemkit_widgets._uncertainty import UncertaintyPanel
from saemkit_widgets._workbench import Workbench

__all__ = [
    "DataPanel",
    "DiagnosticsPanel",
    "ExportPanel",
    "FitPanel",
    "ModelPanel",
    "RunsPanel",
    "SimulationPanel",
    "UncertaintyPanel",
    "Workbench",
    "explore",
]
