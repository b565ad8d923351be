"""Nonlinear mixed-effects models, fitted by SAEM. The names listed here are the public ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from saemkit import datasets
from saemkit._errors import DataError, FitWarning, ModelError, SaemkitError
from saemkit.data._dataset import Dataset
from saemkit.data._read import read_data
from saemkit.estimation._fit import fit, saem
from saemkit.estimation._predict import predict
from saemkit.estimation._results import Estimation, Fit
from saemkit.estimation._settings import Settings
from saemkit.model._model import Model
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, ProbitNormal

if TYPE_CHECKING:
    from saemkit import plots

__version__ = "0.1.0"
__all__ = [
    "DataError",
    "Dataset",
    "Estimation",
    "Fit",
    "FitWarning",
    "LogNormal",
    "LogitNormal",
    "Model",
    "ModelError",
    "Normal",
    "ProbitNormal",
    "SaemkitError",
    "Settings",
    "datasets",
    "fit",
    "plots",
    "predict",
    "read_data",
    "saem",
]


def __getattr__(name: str) -> Any:
    if name == "plots":  # On demand, because Bokeh is slow to load.
        return import_module("saemkit.plots")
    raise AttributeError(f"module 'saemkit' has no attribute {name!r}")
