"""The likelihood and the individual parameters at given values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_choice, require_count, require_share
from saemkit._arrays import Array
from saemkit._errors import ModelError, warn
from saemkit._summary import Summary
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._conditional import ConditionalChains
from saemkit.estimation.likelihood._linearisation import Linearisation
from saemkit.estimation.likelihood._marginal import quadrature
from saemkit.problem._outputs import outputs_at
from saemkit.results._display import remarks_on, result_summary
from saemkit.results._individuals import Individuals, mean_phi, sample_individuals, shrinkage
from saemkit.results._likelihood import Likelihood, unsampled_likelihood
from saemkit.results._result import Result, problem_of, values_of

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

        A censored observation's `iwres` is drawn from the interval in which it must lie.
        """
        problem = self._problem
        outputs = outputs_at(
            problem.records, np.stack([phi_of(self, "pred"), phi_of(self, "ipred")])
        )
        iwres = problem.family.normal_scores(outputs, self.seed)[1]
        return problem.observation_table(
            pred=outputs.prediction[0], ipred=outputs.prediction[1], iwres=iwres
        )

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
            self._warn_of_linearisation()
            by_subject = Linearisation(
                self._problem, self._values, phi_of(self, "ipred")
            ).log_likelihoods()
            return unsampled_likelihood(self.data, method, by_subject)
        with ThreadPool(None, progress=False) as pool:
            chains = conditional_chains(self, self.seed, pool)
            by_subject = quadrature(self._problem, chains, self.settings, nodes)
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
        """Each subject's conditional mean and SD, with draws, by MCMC.

        Args:
            samples: The number of draws to keep for each subject.
            tolerance: It stops when no mean or SD has moved by this many SDs in a window, and no
                mean has a larger Monte Carlo error.
            window: The length of that window, in iterations.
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
            chains = conditional_chains(self, checked_seed(seed), pool)
            pool.progress.expect("Conditional distributions", 10 * window)
            found = sample_individuals(
                self._problem, self._values, chains, samples, tolerance, window
            )
        if not found.converged:
            warn("The conditional means had not settled. Raise tolerance, or lengthen window.")
        return found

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
        count = 0
        with ThreadPool(None, progress=False) as pool:
            chains = conditional_chains(self, checked_seed(seed), pool)
            while count < samples and problem.family.censored.any():
                found = problem.family.censored_moments(outputs_at(problem.records, chains.draw()))
                moments[:, problem.family.censored] += found.sum(axis=1)
                count += found.shape[1]
        mean, square = moments / max(count, 1)
        table = problem.observation_table(mean=mean, sd=np.sqrt(np.maximum(square - mean**2, 0)))
        return table[problem.family.censored[problem.observations.file_order]]

    def summary(self) -> Summary:
        """The values, the likelihood and the shrinkage."""
        table = pd.DataFrame({"Value": self.estimates, "": remarks_on(self, self.shrinkage)})
        return result_summary(
            self, "Model applied to", f"{self._deviance()}, at given values.", table
        )

    def _warn_of_linearisation(self) -> None:
        warn(*[_ROUGH_LINEARISATION] * bool(self._problem.family.censored.any()))

    @cached_property
    def _individuals(self) -> Individuals:
        """For diagnostics, which need less precision."""
        return self.conditional(tolerance=0.1, seed=self.seed)

    def _deviance(self) -> str:
        error = 2 * self._likelihood.se
        shown = "below 0.001" if error < 0.001 else f"{error:.3f}"
        return f"-2LL {-2 * self.loglik:.2f} (Monte Carlo error {shown})"


def phi_of(result: Evaluation, prediction: str) -> Array:
    """The parameters behind pred, ipred or icpred: [subject, entry]."""
    if prediction == "icpred":
        return mean_phi(result._individuals)
    phi = problem_of(result).parameters.typical(values_of(result))
    phi[:, : result._eta.shape[1]] += result._eta * (prediction == "ipred")
    return phi


def individuals_of(result: Evaluation) -> Individuals:
    """The conditional distributions that the diagnostics share."""
    return result._individuals


def conditional_chains(result: Evaluation, seed: int, pool: ThreadPool) -> ConditionalChains:
    """Chains at the result's values, which start from its modes."""
    return ConditionalChains(problem_of(result), values_of(result), result._eta, seed, pool)


def require_evaluation(fit: object) -> None:
    if not isinstance(fit, Evaluation):
        raise ModelError(
            f"This needs the result of sk.fit or sk.evaluate, not a {type(fit).__name__}."
        )
