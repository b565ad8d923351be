"""The likelihood and the individual parameters at given values."""

import math
from dataclasses import dataclass
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_choice, require_count, require_share
from saemkit._arrays import Array
from saemkit._errors import ModelError, warn
from saemkit._summary import Summary
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._conditional import sampler_at
from saemkit.estimation.likelihood._linearisation import Linearisation
from saemkit.estimation.likelihood._quadrature import check_nodes, quadrature
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.problem._outputs import outputs_at
from saemkit.results._display import remarks_on, result_summary
from saemkit.results._individuals import Individuals, mean_phi, sample_individuals, shrinkage
from saemkit.results._likelihood import Likelihood, unsampled_likelihood
from saemkit.results._result import Result, problem_of, values_of

_DRAWS_AT_ONCE = 64  # It bounds the memory of their predictions.
# The defaults of `conditional`, with a looser tolerance: a plot shows no more.
_FOR_DIAGNOSTICS: dict[str, Any] = {"samples": 10, "tolerance": 0.1, "window": 50}
_ROUGH_LINEARISATION = (
    "With censored data, linearisation is a rougher approximation: it takes each censored value "
    "for a measurement with a wider error. Prefer the default method."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(Result):
    """The likelihood and the individual parameters at given values, from `evaluate`."""

    _likelihood: Likelihood
    _eta: Array  # [subject, effect], at the modes.

    @property
    def loglik(self) -> float:
        """The log-likelihood, by importance sampling. `likelihood()` has its Monte Carlo error."""
        return self._likelihood.loglik

    @property
    def individual(self) -> pd.DataFrame:
        """Parameters at the conditional mode, then random effects: by subject, and any occasion."""
        columns = self._problem.individuals.columns(self._values, phi_of(self, "ipred"))
        return pd.DataFrame(columns, self._problem.individuals.labels, copy=True)

    @property
    def shrinkage(self) -> "pd.Series[float]":
        """The modes' shrinkage: 1 - mean(eta^2) / omega2, and the same for each kappa."""
        columns = self._problem.individuals.columns(self._values, phi_of(self, "ipred"))
        return shrinkage(self._problem, self._values, columns)

    @property
    def predictions(self) -> pd.DataFrame:
        """The observations with `pred` (no random effects), `ipred` and `iwres` (at the modes).

        A censored observation's `iwres` is drawn from the interval in which it must lie, and so is
        that of a count, a category or an event. A row that is not counted has none of the three.
        """
        problem = self._problem
        outputs = outputs_at(
            problem.records, np.stack([phi_of(self, "pred"), phi_of(self, "ipred")])
        )
        scores = problem.family.normal_scores(outputs, self.seed)[1]
        iwres = np.where(problem.has_residual, scores, np.nan)
        pred, ipred = np.where(problem.family.counted, outputs.prediction, np.nan)
        return problem.observation_table(pred=pred, ipred=ipred, iwres=iwres)

    def likelihood(
        self,
        method: Literal["importance", "quadrature", "linearisation"] = "importance",
        *,
        nodes: int = 12,
    ) -> Likelihood:
        """The likelihood, by one of three methods.

        Args:
            method: "importance", which is exact within its Monte Carlo error, "quadrature", which
                assumes a smooth model, or "linearisation", which is approximate.
            nodes: For quadrature, the number for each random effect.

        Examples:
            >>> round(-2 * fit.likelihood("quadrature").loglik, 1)
            344.7
        """
        require_choice("method", method, ("importance", "quadrature", "linearisation"))
        require_count("nodes", nodes, 1)
        if method == "importance":
            return self._likelihood
        if method == "linearisation":
            self._check_linearisation()
            by_subject = Linearisation(
                self._problem, self._values, phi_of(self, "ipred")
            ).log_likelihoods()
            return unsampled_likelihood(self.data, method, by_subject)
        check_nodes(self._problem, nodes)
        with ThreadPool(None, progress=False) as pool:
            by_subject = quadrature(sampler_of(self, self.seed, pool), nodes)
        return unsampled_likelihood(self.data, method, by_subject)

    def conditional(
        self,
        samples: int = 10,
        *,
        tolerance: float = 0.05,
        window: int = 50,
        seed: int | None = 1,
        progress: bool = True,
    ) -> Individuals:
        """Each subject's conditional mean and SD, with draws, by importance resampling.

        Args:
            samples: The number of draws to keep for each subject.
            tolerance: The Monte Carlo error that any mean may have, in SDs.
            window: The draws that it takes for each subject between checks of that error.
            seed: The same seed gives the same result. With None, one is drawn.
            progress: Whether work that takes over a second shows a bar.

        Examples:
            >>> fit.conditional().sd.shape
            (12, 6)
        """
        require_count("samples", samples, 1)
        require_count("window", window, 2)
        require_share("tolerance", tolerance)
        with ThreadPool(None, progress) as pool:
            pool.progress.plan({"Conditional distributions": 1})
            sampler = sampler_of(self, checked_seed(seed), pool)
            return sample_individuals(sampler, self._values, samples, tolerance, window, pool)

    def censored(self, samples: int = 4000, *, seed: int | None = 1) -> pd.DataFrame:
        """The censored observations, with each one's `mean` and `sd` given its subject's data.

        Args:
            samples: The number of conditional draws to average over.
            seed: The same seed gives the same result. With None, one is drawn.

        Examples:
            >>> hidden = sk.evaluate(fit, data.censor(loq=1)).censored()
            >>> hidden[["dv", "cens", "mean"]].head(1).round(1)
                dv  cens  mean
            19  1.0     1   0.4
        """
        require_count("samples", samples, 1)
        problem = self._problem
        moments = np.zeros((2, len(self._problem.observations.rows)))
        rounds = math.ceil(samples / _DRAWS_AT_ONCE) * problem.family.censored.any()
        with ThreadPool(None, progress=False) as pool:
            sampler = sampler_of(self, checked_seed(seed), pool)
            for _ in range(rounds):
                outputs = outputs_at(problem.records, sampler.draw(_DRAWS_AT_ONCE)[0])
                found = problem.family.gaussian.censored_moments(outputs)
                moments[:, problem.family.censored] += found.mean(axis=1) / rounds
        mean, square = moments
        table = problem.observation_table(mean=mean, sd=np.sqrt(np.maximum(square - mean**2, 0)))
        return table[problem.family.censored[problem.observations.file_order]]

    def summary(self) -> Summary:
        """The values, the likelihood and the shrinkage."""
        table = pd.DataFrame({"Value": self.estimates, "": remarks_on(self, self.shrinkage)})
        return result_summary(
            self, "Model applied to", f"{self._deviance()}, at given values.", table
        )

    def _check_linearisation(self) -> None:
        for output in (x for x in self._problem.specification.outputs if x.family):
            raise ModelError(
                f"Linearisation needs Gaussian errors, and {output.name} has another family. "
                "Use the default method, which is exact."
            )
        warn(*[_ROUGH_LINEARISATION] * bool(self._problem.family.censored.any()))

    def _deviance(self) -> str:
        error = 2 * self._likelihood.se
        shown = "below 0.001" if error < 0.001 else f"{error:.3f}"
        return f"-2LL {-2 * self.loglik:.2f} (Monte Carlo error {shown})"


_INDIVIDUALS = WeakKeyDictionary[Evaluation, Individuals]()


def phi_of(result: Evaluation, prediction: str) -> Array:
    """The parameters behind pred, ipred or icpred: [subject, entry]."""
    if prediction == "icpred":
        return mean_phi(individuals_of(result))
    phi = problem_of(result).parameters.typical(values_of(result))
    phi[:, : result._eta.shape[1]] += result._eta * (prediction == "ipred")
    return phi


def individuals_of(result: Evaluation, pool: ThreadPool | None = None) -> Individuals:
    """The conditional distributions that the diagnostics share. They are found once."""
    if result in _INDIVIDUALS:
        return _INDIVIDUALS[result]
    if pool is None:
        with ThreadPool(None, progress=True) as pool:
            pool.progress.plan({"Conditional distributions": 1})
            return individuals_of(result, pool)
    sampler, values = sampler_of(result, result.seed, pool), values_of(result)
    found = _INDIVIDUALS[result] = sample_individuals(
        sampler, values, pool=pool, **_FOR_DIAGNOSTICS
    )
    return found


def sampler_of(result: Evaluation, seed: int, pool: ThreadPool) -> ImportanceSampler:
    """One at the result's values, which starts from its modes."""
    return sampler_at(problem_of(result), values_of(result), result._eta, seed, pool)


def eta_of(result: Evaluation) -> Array:
    return result._eta


def require_evaluation(fit: object) -> None:
    if not isinstance(fit, Evaluation):
        raise ModelError(
            f"This needs the result of sk.fit or sk.evaluate, not a {type(fit).__name__}."
        )
