"""What estimation returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saemkit._errors import SaemkitError
from saemkit._summary import Summary
from saemkit.data._dataset import Dataset
from saemkit.estimation import _display
from saemkit.estimation._intervals import confidence_limits
from saemkit.estimation._problem import Problem
from saemkit.estimation._settings import Settings
from saemkit.kernels._lanes import Array
from saemkit.model._model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Estimation:
    """Population estimates, from `saem`. Tables taken from it are copies."""

    model: Model
    data: Dataset
    settings: Settings
    seed: int
    converged: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _values: dict[str, float]
    _trace: Array
    _phases: tuple[str, ...]

    @property
    def estimates(self) -> "pd.Series[float]":
        return pd.Series(self._values, name="estimate")

    @property
    def trace(self) -> pd.DataFrame:
        """The phase and the estimates at each iteration, from the start at 0."""
        trace = pd.DataFrame(self._trace, columns=list(self._values), copy=True)
        trace.insert(0, "phase", self._phases, allow_duplicates=True)
        return trace.rename_axis("iteration")

    def summary(self) -> Summary:
        return _display.describe_estimation(self)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self.model, self.data)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimation):
    """Estimates with their standard errors, individual parameters and likelihood, from `fit`."""

    loglik: float
    loglik_se: float  # Its Monte Carlo error.
    _covariance: Array
    _modes: Array  # phi[subject, parameter]

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates, from the observed information."""
        return pd.DataFrame(self._covariance, list(self._values), list(self._values), copy=True)

    @property
    def se(self) -> "pd.Series[float]":
        """NaN for what is fixed, at the edge of its range, or not determined by the data."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), list(self._values), name="se")

    @property
    def n_estimated(self) -> int:
        return len(self._values) - len(self._problem.held)

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.n_estimated

    @property
    def bic(self) -> float:
        """With the number of subjects as the sample size, as in saemix."""
        return float(-2 * self.loglik + np.log(len(self.data.subjects)) * self.n_estimated)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, errors, confidence limits, and the two-sided Wald test of each coefficient."""
        if not 0 < level < 1:
            raise SaemkitError(f"level must lie between 0 and 1, as in 0.95, not {level}.")
        estimates, se = self.estimates, self.se
        lower, upper = confidence_limits(self.model, estimates, se, level)
        tested = estimates.index.str.startswith("beta(")
        columns: dict[str, Any] = {"estimate": estimates, "se": se}
        columns |= {"rse": 100 * se / estimates.abs(), "lower": lower, "upper": upper}
        columns["p"] = np.where(tested, 2 * special.ndtr(-np.abs(estimates / se)), np.nan)
        return pd.DataFrame(columns).rename_axis("name")

    @property
    def individual(self) -> pd.DataFrame:
        """Each subject's parameters at the conditional mode, then the random effects."""
        return self._problem.individual_table(self._values, self._modes)

    @property
    def predictions(self) -> pd.DataFrame:
        """The observations with `pred` (no random effects), `ipred` and `iwres` (at the modes)."""
        problem = self._problem
        outputs = problem.outputs(np.stack([problem.typical(self._values), self._modes]))
        iwres = (problem.observed - outputs.mean[1]) / outputs.sd[1]
        return problem.observation_table(
            pred=outputs.prediction[0], ipred=outputs.prediction[1], iwres=iwres
        )

    def summary(self) -> Summary:
        return _display.describe_fit(self)
