"""The likelihood and the individual parameters at given values."""

import math
from dataclasses import dataclass, fields
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_choice, require_count, require_share
from saemkit._arrays import Array
from saemkit._errors import ModelError, warn
from saemkit._summary import Summary
from saemkit.data._dataset import Dataset, table_of
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._conditional import sampler_at
from saemkit.estimation.likelihood._draws import draw_phi
from saemkit.estimation.likelihood._linearisation import Linearisation
from saemkit.estimation.likelihood._marginal import Marginal, estimate_likelihood
from saemkit.estimation.likelihood._quadrature import check_nodes, quadrature
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.model._model import specification_of
from saemkit.problem._classes import drawn_classes, with_class_column
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import build_problem
from saemkit.results._display import remarks_on, result_summary
from saemkit.results._hidden_states import state_table
from saemkit.results._individuals import Individuals, mean_phi, sample_individuals, shrinkage
from saemkit.results._likelihood import Likelihood, sampled_likelihood, unsampled_likelihood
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
    _eta: Array  # [subject, effect], at the modes. With latent classes, in the likeliest.
    _probabilities: Array  # [subject, class]. With no latent classes there is one.

    @property
    def loglik(self) -> float:
        """The log-likelihood, by importance sampling. `likelihood()` has its Monte Carlo error."""
        return self._likelihood.loglik

    @property
    def penalty(self) -> float:
        """What the priors add to -2LL: -2 log of their density, which is 0 at their mode."""
        return float(specification_of(self.model).penalty(self._values))

    @property
    def classes(self) -> pd.DataFrame:
        """Each subject's probability of each latent class, and then the likeliest."""
        name = self._latent_name()
        labels = [f"P({name}={k + 1})" for k in range(self._probabilities.shape[1])]
        table = pd.DataFrame(self._probabilities, self.data.subjects, labels, copy=True)
        return table.assign(**{name: 1 + classes_of(self)})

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

    def by_class(self, seed: int | None = 1) -> "Evaluation":
        """The result with the latent class as a column, by which diagnostics can be split.

        Each subject's is drawn by its probabilities. The likeliest would bias every such check.

        Args:
            seed: The same seed gives the same result. With None, one is drawn.

        Examples:
            >>> mixture = sk.fit(model.with_latent("GROUP", 2, ["ka"]), data)
            >>> "GROUP" in mixture.by_class().data.table
            True
        """
        name, seed = self._latent_name(), checked_seed(seed)
        classes = drawn_classes(self._probabilities, np.random.default_rng(seed))
        data = Dataset(with_class_column(table_of(self.data), name, classes))
        problem = build_problem(self.model, data)
        with ThreadPool(None, progress=False) as pool:
            sampler = sampler_at(problem, self._values, self._eta, seed, pool)
            found = estimate_likelihood(sampler, sampler.population, self.settings, pool)
        own = {x.name: getattr(self, x.name) for x in fields(Evaluation)}
        own |= {"data": data, "_built": problem, "_likelihood": sampled_likelihood(data, found)}
        return Evaluation(**own | subject_fields(sampler, found))

    def hidden_states(self, samples: int = 512, *, seed: int | None = 1) -> pd.DataFrame:
        """The observations of hidden Markov outputs, with each state's probability.

        Those are given all of the subject's data, and `state` is the likeliest at that row.

        Args:
            samples: The number of conditional draws to average over.
            seed: The same seed gives the same result. With None, one is drawn.

        Examples:
            >>> chain = sk.library.hidden_markov("poisson", iiv=False)
            >>> list(sk.fit(chain, sk.datasets.seizures()).hidden_states().columns[3:])
            ['P(state=1)', 'P(state=2)', 'state']
        """
        require_count("samples", samples, 1)
        with ThreadPool(None, progress=False) as pool:
            sampler = sampler_of(self, checked_seed(seed), pool)
            rounds = math.ceil(samples / _DRAWS_AT_ONCE)
            draws = (draw_phi(sampler, _DRAWS_AT_ONCE)[0] for _ in range(rounds))
            return state_table(self._problem, draws)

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
            return _sampled(
                self, sampler, pool, samples=samples, tolerance=tolerance, window=window
            )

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
                outputs = outputs_at(problem.records, draw_phi(sampler, _DRAWS_AT_ONCE)[0])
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

    def _latent_name(self) -> str:
        if not self.model.latent:
            raise ModelError("The model has no latent classes. Give it some with with_latent.")
        return next(iter(self.model.latent))

    def _check_linearisation(self) -> None:
        if self._problem.parameters.is_mixture:
            raise ModelError(
                "Linearisation cannot sum over latent classes. Use the default method."
            )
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
_BY_CLASS = WeakKeyDictionary[Evaluation, Evaluation]()


def phi_of(result: Evaluation, prediction: str) -> Array:
    """The parameters behind pred, ipred or icpred: [subject, entry]."""
    if prediction == "icpred":
        return mean_phi(individuals_of(result))
    phi = problem_of(result).parameters.typical_in(values_of(result), classes_of(result))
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
    sampler = sampler_of(result, result.seed, pool)
    found = _INDIVIDUALS[result] = _sampled(result, sampler, pool, **_FOR_DIAGNOSTICS)
    return found


def _sampled(
    result: Evaluation, sampler: ImportanceSampler, pool: ThreadPool, **effort: Any
) -> Individuals:
    modes = phi_of(result, "ipred")
    return sample_individuals(problem_of(result), sampler, values_of(result), modes, pool, **effort)


def split_by(result: Evaluation, columns: Any) -> Evaluation:
    """The result, with a column for its latent covariate if that is among these."""
    require_evaluation(result)
    is_named = result.model.latent.keys() & set(np.ravel(columns).tolist())
    if not (is_named and problem_of(result).parameters.is_mixture):
        return result
    if result not in _BY_CLASS:
        _BY_CLASS[result] = result.by_class(result.seed)
    return _BY_CLASS[result]


def classes_of(result: Evaluation) -> Array:
    """Each subject's likeliest, from 0."""
    return np.asarray(result._probabilities.argmax(axis=1))


def subject_fields(sampler: ImportanceSampler, likelihood: Marginal) -> dict[str, Any]:
    """What an Evaluation holds of each subject."""
    problem, probabilities = sampler.coordinates.problem, likelihood.probabilities
    likeliest = probabilities.argmax(axis=1) * len(probabilities) + np.arange(len(probabilities))
    if problem.model.latent and problem.copies == 1:  # A column gives the classes.
        probabilities = np.eye(1 + len(problem.specification.shares))[problem.parameters.classes]
    return {"_eta": sampler.eta[likeliest], "_probabilities": probabilities}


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
