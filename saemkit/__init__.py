"""Nonlinear mixed-effects models, fitted by SAEM. The names listed here are the public ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from saemkit import datasets, library, priors
from saemkit._errors import DataError, FitWarning, ModelError, SaemkitError
from saemkit._files import write_tables
from saemkit.data._dataset import Dataset
from saemkit.data._population import population
from saemkit.data._regimen import Dose, arms, periods, regimen
from saemkit.data.reading._read import read_data
from saemkit.diagnostics._residuals import npde_tests, residuals
from saemkit.diagnostics._solvers import solver_errors
from saemkit.diagnostics._vpc import PredictiveCheck, vpc
from saemkit.doses._choice import DoseChoice, find_dose
from saemkit.doses._compare import compare_doses
from saemkit.doses._comparison import DoseComparison
from saemkit.doses._effects import exposure_effects
from saemkit.doses._forecast import forecast
from saemkit.estimation._settings import Settings
from saemkit.inference._multistart import Optima, multistart
from saemkit.inference.bootstrap._bootstrap import Bootstrap, bootstrap
from saemkit.inference.building._model_search import ModelSearch, search_models
from saemkit.inference.building._proposals import ModelProposals, proposals
from saemkit.inference.building._search import Search, search_covariates
from saemkit.inference.hypotheses._bioequivalence import Bioequivalence, bioequivalence
from saemkit.inference.hypotheses._compare import compare
from saemkit.inference.hypotheses._tests import HypothesisTest, likelihood_ratio, wald
from saemkit.inference.sensitivity._influence import Influence, influence
from saemkit.inference.sensitivity._profile import Profile, profile
from saemkit.inference.studies._study import Study, study
from saemkit.interchange._comparison import RunComparison
from saemkit.interchange._open import read_monolix, read_nonmem, read_run
from saemkit.interchange._run import ImportedRun
from saemkit.interchange._xpose import write_xpose
from saemkit.model._documents import read_model, write_model
from saemkit.model._model import Model
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, ProbitNormal, random_effect
from saemkit.model.dynamics._solver import Solver
from saemkit.results._estimate import fit, saem, starting_values
from saemkit.results._estimation import Estimation
from saemkit.results._evaluate import evaluate, predict
from saemkit.results._evaluation import Evaluation
from saemkit.results._fit import Fit, load
from saemkit.results._individuals import Individuals
from saemkit.results._likelihood import Likelihood
from saemkit.results._posterior import Posterior, posterior
from saemkit.simulation._curves import curves
from saemkit.simulation._exposure import exposure
from saemkit.simulation._simulate import simulate

if TYPE_CHECKING:
    from saemkit import plots

__version__ = "0.1.0"
__all__ = [
    "Bioequivalence",
    "Bootstrap",
    "DataError",
    "Dataset",
    "Dose",
    "DoseChoice",
    "DoseComparison",
    "Estimation",
    "Evaluation",
    "Fit",
    "FitWarning",
    "HypothesisTest",
    "ImportedRun",
    "Individuals",
    "Influence",
    "Likelihood",
    "LogNormal",
    "LogitNormal",
    "Model",
    "ModelError",
    "ModelProposals",
    "ModelSearch",
    "Normal",
    "Optima",
    "Posterior",
    "PredictiveCheck",
    "ProbitNormal",
    "Profile",
    "RunComparison",
    "SaemkitError",
    "Search",
    "Settings",
    "Solver",
    "Study",
    "arms",
    "bioequivalence",
    "bootstrap",
    "compare",
    "compare_doses",
    "curves",
    "datasets",
    "evaluate",
    "exposure",
    "exposure_effects",
    "find_dose",
    "fit",
    "forecast",
    "influence",
    "library",
    "likelihood_ratio",
    "load",
    "multistart",
    "npde_tests",
    "periods",
    "plots",
    "population",
    "posterior",
    "predict",
    "priors",
    "profile",
    "proposals",
    "random_effect",
    "read_data",
    "read_model",
    "read_monolix",
    "read_nonmem",
    "read_run",
    "regimen",
    "residuals",
    "saem",
    "search_covariates",
    "search_models",
    "simulate",
    "solver_errors",
    "starting_values",
    "study",
    "vpc",
    "wald",
    "write_model",
    "write_tables",
    "write_xpose",
]


def __getattr__(name: str) -> Any:
    if name == "plots":  # On demand, because Bokeh is slow to load.
        return import_module("saemkit.plots")
    raise AttributeError(f"module 'saemkit' has no attribute {name!r}")
