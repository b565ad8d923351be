"""What estimation returns. Results are immutable, and tables taken from them are copies."""

import os
import platform
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib.metadata import version
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from saemkit._arguments import checked_seed, require_choice, require_count, require_share
from saemkit._errors import warn
from saemkit._summary import Summarised, Summary
from saemkit.data._dataset import Dataset
from saemkit.estimation import _censoring, _display, _likelihood, _storage
from saemkit.estimation._given import Given
from saemkit.estimation._individuals import Individuals, sample_individuals, shrinkage
from saemkit.estimation._intervals import asymptotic
from saemkit.estimation._likelihood import Likelihood
from saemkit.estimation._linearisation import Linearisation
from saemkit.estimation._problem import Problem
from saemkit.estimation._quantities import Quantities, read_quantities
from saemkit.estimation._settings import Settings
from saemkit.estimation._team import Team
from saemkit.kernels._lanes import Array
from saemkit.model._model import Model


@cache
def _installed_versions() -> dict[str, str]:
    packages = ("saemkit", "numba", "numpy", "scipy", "pandas", "bokeh")
    return {name: version(name) for name in packages} | {"Python": platform.python_version()}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Summarised):
    model: Model
    data: Dataset
    settings: Settings
    seed: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _values: dict[str, float]
    _versions: dict[str, str] = field(default_factory=_installed_versions)

    @property
    def estimates(self) -> "pd.Series[float]":
        return pd.Series(self._values, name="estimate")

    @property
    def provenance(self) -> "pd.Series[str]":
        """What is needed to get this result again: the data's hash, the seed and the versions."""
        inputs = {"data": self.data.source, "SHA-256": self.data.checksum, "seed": str(self.seed)}
        return pd.Series(inputs | self._versions, name="value").rename_axis("item")

    @property
    def _estimated(self) -> list[str]:
        return [name for name in self._values if name not in self.model.fixed]

    @cached_property
    def _model_at_estimates(self) -> Model:
        """A stored fit may have an estimate right on its bound, where no initial value can be."""
        inside = {name: x._inside(self._values[name]) for name, x in self.model.parameters.items()}
        return self.model.with_initial(self._values | inside)

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self.model, self.data)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimation(Result):
    """Population estimates, from `saem`."""

    converged: bool
    undetermined: tuple[str, ...]  # Estimates for which the observed information is singular.
    solves: int  # Of a subject's differential equations, in the search for the maximum.
    failed_solves: int
    _trace: Array
    _phases: tuple[str, ...]

    @property
    def trace(self) -> pd.DataFrame:
        """The estimates, indexed by iteration and phase, from the start at iteration 0."""
        levels: list[Any] = [range(len(self._phases)), self._phases]
        index = pd.MultiIndex.from_arrays(levels, names=["iteration", "phase"])
        return pd.DataFrame(self._trace, index, list(self._values), copy=True)

    def summary(self) -> Summary:
        return _display.describe_estimation(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(Result):
    """The likelihood and the individual parameters at given values, from `evaluate`."""

    _likelihood: Likelihood
    _eta: Array  # [subject, effect], at the modes.

    @property
    def loglik(self) -> float:
        """By importance sampling. `likelihood()` has its Monte Carlo error."""
        return self._likelihood.loglik

    @property
    def individual(self) -> pd.DataFrame:
        """Parameters at the conditional mode, then random effects: by subject, and any occasion."""
        columns = self._problem.units.columns(self._values, self._phi("ipred"))
        return pd.DataFrame(columns, self._problem.units.labels, copy=True)

    @property
    def shrinkage(self) -> "pd.Series[float]":
        """Of the modes: 1 - mean(eta^2) / omega2, and the same for each kappa."""
        columns = self._problem.units.columns(self._values, self._phi("ipred"))
        return shrinkage(self._problem, self._values, columns)

    @property
    def predictions(self) -> pd.DataFrame:
        """The observations with `pred` (no random effects), `ipred` and `iwres` (at the modes).

        A censored observation's `iwres` is drawn from the interval in which it must lie.
        """
        problem = self._problem
        outputs = problem.outputs(np.stack([self._phi("pred"), self._phi("ipred")]))
        iwres = _censoring.errors(problem, outputs, self.seed)[1]
        return problem.observation_table(
            pred=outputs.prediction[0], ipred=outputs.prediction[1], iwres=iwres
        )

    def likelihood(
        self,
        method: Literal["importance", "quadrature", "linearisation"] = "importance",
        *,
        nodes: int = 12,
    ) -> Likelihood:
        """The likelihood by one of three methods. Quadrature has `nodes` for each random effect.

        >>> round(-2 * fit.likelihood("quadrature").loglik, 1)
        344.7
        """
        require_choice("method", method, ("importance", "quadrature", "linearisation"))
        require_count("nodes", nodes, 1)
        if method == "importance":
            return self._likelihood
        if method == "linearisation":
            self._warn_of_linearisation()
            by_subject = self._linearisation.log_likelihoods()
            return _likelihood.without_sampling(self._problem, method, by_subject)
        with Team(None, progress=False) as team:
            given = Given(self._problem, self._values, self._eta, self.seed, team)
            return _likelihood.quadrature(self._problem, given, self.settings, nodes)

    def conditional(
        self,
        samples: int = 10,
        *,
        tolerance: float = 0.05,
        window: int = 50,
        seed: int | None = 1,
        progress: bool = True,
    ) -> Individuals:
        """Each subject's conditional mean and SD, and `samples` draws, by MCMC.

        It stops when no mean or SD has moved by `tolerance` SDs in `window` iterations, and no
        mean has a larger Monte Carlo error than that.

        >>> fit.conditional().sd.shape
        (12, 6)
        """
        require_count("samples", samples, 1)
        require_count("window", window, 2)
        require_share("tolerance", tolerance)
        with Team(None, progress) as team:
            team.plan({"Conditional distributions": 1})
            given = Given(self._problem, self._values, self._eta, checked_seed(seed), team)
            team.expect("Conditional distributions", 10 * window)
            found = sample_individuals(
                self._problem, self._values, given, samples, tolerance, window
            )
        if not found.converged:
            warn("The conditional means had not settled. Raise tolerance, or lengthen window.")
        return found

    def censored(self, samples: int = 4000, *, seed: int | None = 1) -> pd.DataFrame:
        """The censored observations, with each one's `mean` and `sd` given its subject's data.

        >>> sk.evaluate(fit, data.censor(loq=1)).censored()[["dv", "cens", "mean"]].head(1).round(1)
            dv  cens  mean
        19  1.0     1   0.4
        """
        require_count("samples", samples, 1)
        problem, moments, count = self._problem, np.zeros((2, len(self._problem.rows))), 0
        with Team(None, progress=False) as team:
            given = Given(problem, self._values, self._eta, checked_seed(seed), team)
            while count < samples and problem.censored.any():
                found = _censoring.expectations(problem, problem.outputs(given.draw()))
                moments[:, problem.censored] += found.sum(axis=1)
                count += found.shape[1]
        mean, square = moments / max(count, 1)
        table = problem.observation_table(mean=mean, sd=np.sqrt(np.maximum(square - mean**2, 0)))
        return table[problem.censored[problem.file_order]]

    def summary(self) -> Summary:
        return _display.describe_evaluation(self)

    def _warn_of_linearisation(self) -> None:
        warn(*[_censoring.APPROXIMATE] * bool(self._problem.censored.any()))

    def _phi(self, prediction: str) -> Array:
        """The parameters behind pred, ipred or icpred."""
        if prediction == "icpred":
            return self._individuals._mean_phi.copy()
        phi = self._problem.typical(self._values)
        phi[:, : self._eta.shape[1]] += self._eta * (prediction == "ipred")
        return phi

    @cached_property
    def _linearisation(self) -> Linearisation:
        return Linearisation(self._problem, self._values, self._phi("ipred"))

    @cached_property
    def _individuals(self) -> Individuals:
        """For diagnostics, which need less precision."""
        return self.conditional(tolerance=0.1, seed=self.seed)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimation, Evaluation):
    """Estimates with their standard errors, individual parameters and likelihood, from `fit`."""

    information: str  # The method behind the standard errors.
    _covariances: dict[str, Array]  # For each method.

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates."""
        names = list(self._values)
        return pd.DataFrame(self._covariances[self.information], names, names, copy=True)

    @property
    def se(self) -> "pd.Series[float]":
        """NaN for what is fixed, at the edge of its range, or not determined by the data."""
        variances = np.diag(self._covariances[self.information])
        return pd.Series(np.sqrt(variances), list(self._values), name="se")

    @property
    def correlation(self) -> pd.DataFrame:
        """Of the estimates that have a standard error."""
        se = self.se.dropna()
        return self.covariance.loc[se.index, se.index] / np.outer(se, se)

    @property
    def condition_number(self) -> float:
        """The ratio of the largest eigenvalue of `correlation` to the smallest."""
        return float(np.linalg.cond(self.correlation)) if self.se.notna().any() else np.nan

    @property
    def n_estimated(self) -> int:
        return len(self._estimated)

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.n_estimated

    @property
    def bic(self) -> float:
        """With the number of subjects as the sample size, as in saemix."""
        return float(-2 * self.loglik + np.log(len(self.data.subjects)) * self.n_estimated)

    @property
    def concerns(self) -> tuple[str, ...]:
        """What needs attention, in plain words: the warnings, edges, shrinkage and imprecision."""
        return _display.concerns(self)

    def with_information(self, method: Literal["louis", "linearisation"]) -> "Fit":
        """The fit with standard errors, intervals and Wald tests from another information matrix.

        >>> round(float(fit.with_information("linearisation").se["V"]), 1)
        1.4
        """
        require_choice("method", method, list(self._covariances))
        if method == "linearisation":
            self._warn_of_linearisation()
        return replace(self, information=method)

    def table(self, level: float = 0.95, *, quantities: Quantities = None) -> pd.DataFrame:
        """Estimates, errors, confidence limits, and the two-sided Wald test of each coefficient.

        `quantities` chooses estimates, or functions of them, whose errors are the delta method's.

        >>> fit.table(quantities={"SD of ka": "sqrt(omega2(ka))"})["se"].round(1).tolist()
        [0.1]
        """
        require_share("level", level)
        rows = {}
        for quantity in read_quantities(quantities, self._values):
            estimate, se, (limits,) = asymptotic(self, quantity, [level])
            is_tested = quantity.estimate_among(self._values) in self._problem.coefficients
            p = 2 * special.ndtr(-abs(estimate / se)) if is_tested else np.nan
            rows[quantity.label] = estimate, se, *limits, p
        table = pd.DataFrame.from_dict(
            rows, "index", float, ["estimate", "se", "lower", "upper", "p"]
        )
        table.insert(2, "rse", 100 * table["se"] / table["estimate"].abs())
        return table.rename_axis("name")

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main results by name, as `write_tables` takes them."""
        criteria = {"-2LL": -2 * self.loglik, "Monte Carlo error": 2 * self._likelihood.se}
        criteria |= {"AIC": self.aic, "BIC": self.bic, "condition number": self.condition_number}
        return {
            "estimates": self.table(),
            "criteria": pd.Series(criteria, name="value").rename_axis("criterion").to_frame(),
            "correlation": self.correlation.rename_axis("name"),
            "individual": self.individual,
            "predictions": self.predictions,
            "trace": self.trace,
            "provenance": self.provenance.to_frame(),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, data, settings and results to one file, which `load` reads."""
        _storage.write(self, path)

    def summary(self) -> Summary:
        return _display.describe_fit(self)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote.

    >>> fit.save(folder / "run1.saemkit")
    >>> sk.load(folder / "run1.saemkit").estimates.equals(fit.estimates)
    True
    """
    return Fit(**_storage.read(path))
