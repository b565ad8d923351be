"""The log-likelihood around a point, with its derivatives, from one sample for each subject."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from saemkit._arrays import Array
from saemkit.estimation.likelihood._allocation import LOWEST_LOG_SIZE, allocate
from saemkit.estimation.likelihood._classes import summed
from saemkit.estimation.likelihood._integrator import cost_of_a_sample, plain_populations
from saemkit.estimation.likelihood._modes import marginal_information
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.estimation.newton._differences import differences, stencil
from saemkit.estimation.newton._directions import WIDEST, choose_directions, without_entries
from saemkit.estimation.newton._louis import LouisFormula

_REPLICATES = 2  # The fewest that show the Monte Carlo error. One larger lattice beats several.
_STRAY = 0.01  # In -2LL. A fall counts for at most twice this, or twice its lower replicate.
_BUDGET = 1e9  # In predictions, so about five seconds. No pass over the subjects may cost more.
_BATCH = 2_000_000  # Numbers in one array of a batch of subjects. It bounds the memory.
_NUDGE = 1e-3  # In rough standard errors, for the derivatives of L in the vector.


class Derivatives(NamedTuple):
    """By subject, in its own coordinates. An error is half the gap between two replicates."""

    scores: Array
    hessians: Array
    score_errors: Array
    hessian_errors: Array
    logs: Array  # The log-likelihoods.
    log_errors: Array


class TypicalDerivatives(NamedTuple):
    """By subject, in the typical values of these entries of phi."""

    entries: Array
    scores: Array
    observed: Array  # The information.
    expected: Array  # That of the model linearised at the mode.


class Surface:
    """Moves are in units of `rough_se`: each coordinate's standard error, given the others.

    With priors it is the log-posterior, and -2LL stands for that with their penalty.
    """

    def __init__(
        self, sampler: ImportanceSampler, patience: float = 1, flat: Array | None = None
    ) -> None:
        """`patience` multiplies the work that may go into reducing Monte Carlo error.

        `flat` lists any entries of phi on which the likelihood is known not to depend.
        """
        self._flat = np.zeros(0, np.intp) if flat is None else flat
        self.coordinates, self.sampler = coordinates, _ = sampler.coordinates, sampler
        self.origin = coordinates.vector(sampler.population)
        self.scale = coordinates.scale_at(sampler.population)
        self.sizes = self.scale[coordinates.owners]
        self._marginal = marginal_information(sampler.modes.information, sampler.factor)
        self.rough_se = self._rough_se()
        self._budget, self._shifts = patience * _BUDGET, sampler.new_shifts(_REPLICATES)
        self._logs: dict[tuple[bytes, bool], Array] = {}

    def fall(self, move: Array, *, rough: bool = False) -> tuple[float, float]:
        """The fall in -2LL that a move brings, and its Monte Carlo error."""
        with np.errstate(all="ignore"):
            falls = 2 * (self._logs_after(move, rough) - self._logs_after(0 * move, rough))
            error, falls = np.sqrt(falls.var(axis=1).sum()), falls.sum(axis=0)
            before, after = self._penalties(np.stack([0 * move, move]))
            falls += before - after
        # A fall that only one replicate sees comes from a stray point with a huge weight.
        believed = np.minimum(falls.mean(), 2 * np.maximum(falls.min(), _STRAY))
        return float(np.nan_to_num(believed, nan=-np.inf, neginf=-np.inf)), float(error)

    def linearised_cost(self, move: Array) -> float:
        """Roughly the rise in -2LL that a move from the maximum brings. It needs no solves."""
        return float(move**2 @ (1 - (self.rough_se / (WIDEST * self.sizes)) ** 2))

    def score(self) -> Array:
        return np.asarray(self.subject_scores().sum(axis=0) - self._penalty_derivatives[0] / 2)

    def subject_scores(self) -> Array:
        return np.asarray(np.einsum("ic,icj->ij", self._derivatives.scores, self._jacobians))

    def typical_derivatives(self) -> TypicalDerivatives:
        (rows, columns, *_), found = self._formula.directions, self._derivatives
        entries = rows[own := columns < 0]
        observed, expected = -found.hessians[:, own][:, :, own], self._marginal[:, entries]
        return TypicalDerivatives(entries, found.scores[:, own], observed, expected[:, :, entries])

    def information(self) -> Array:
        """Minus the Hessian."""
        found, jacobians, count = self._derivatives, self._jacobians, len(self.coordinates.effects)
        weights = self._weights()
        weighted = weights[:, None, None] * found.hessians
        hessian = np.tensordot(jacobians, weighted @ jacobians, ((0, 1), (0, 1)))
        hessian[count:, count:] += self._factor_derivatives[1] @ (weights @ found.scores)
        return np.asarray(self.added_information() - hessian)

    def added_information(self) -> Array:
        """That which comes from no subject's observations."""
        return self._penalty_derivatives[1] / 2

    def slopes(self, function: Callable[[Array], Array]) -> Array:
        """[coordinate, ...]: how much a function of vectors changes in a rough standard error."""
        steps = _NUDGE * np.diag(self.rough_se)
        return np.asarray(function(self.origin + steps) - function(self.origin - steps)) / (
            2 * _NUDGE
        )

    def estimate_slopes(self) -> Array:
        return self.slopes(lambda x: self.coordinates.estimates(*self.coordinates.populations(x)))

    def score_errors(self, move: Array) -> Array:
        """[subject, coordinate]: the Monte Carlo error of the score that is predicted after it."""
        found, own = self._derivatives, self._jacobians @ move
        errors = found.score_errors + (found.hessian_errors @ own[..., None])[..., 0]
        return np.asarray((self._weights()[:, None] * errors)[:, None] @ self._jacobians)[:, 0]

    def information_errors(self, axes: Array) -> Array:
        """[subject, axis, axis]: the Monte Carlo error of the information on these axes."""
        own, weights = self._jacobians @ axes, self._weights()[:, None, None]
        return np.asarray(weights * own.transpose(0, 2, 1) @ self._derivatives.hessian_errors @ own)

    def sample_more(self, noise: Array, target: float) -> bool:
        """Gives more samples to the subjects whose noise keeps its sum over `target`, if it can."""
        sampler, records = self.sampler, self.coordinates.records
        costs = _REPLICATES * cost_of_a_sample(records, self._formula.populations)
        log_sizes = allocate(sampler.log_sizes, noise, target, costs, self._budget)
        subjects, sampler.log_sizes = np.flatnonzero(log_sizes > sampler.log_sizes), log_sizes
        if len(subjects):
            self._logs.clear()
            self._shifts[subjects] = sampler.new_shifts(_REPLICATES)[subjects]
            for old, new in zip(self._derivatives, self._differentiate(subjects), strict=True):
                old[subjects] = new
        return bool(len(subjects))

    def _weights(self) -> Array:
        """How much each subject of the sampler counts."""
        return np.ones(len(self.sampler.subjects))

    def _rough_information(self) -> Array:
        return self._marginal

    def _penalties(self, moves: Array) -> Array:
        coordinates, problem = self.coordinates, self.coordinates.problem
        if not (penalty := problem.specification.penalty):
            return np.zeros(len(moves))
        found = coordinates.estimates(*coordinates.populations(self.origin + moves * self.rough_se))
        return np.asarray(penalty(dict(zip(problem.parameters.estimates, found.T, strict=True))))

    @cached_property
    def _penalty_derivatives(self) -> tuple[Array, Array]:
        size = len(self.origin)
        if not self.coordinates.problem.specification.penalty:
            return np.zeros(size), np.zeros((size, size))
        slopes, curvatures = differences(self._penalties(_NUDGE * stencil(size)), size)
        return slopes / _NUDGE, curvatures / _NUDGE**2

    def _logs_after(self, move: Array, rough: bool) -> Array:
        """Log-likelihoods[subject, replicate]. They are kept for as long as the samples are."""
        sampler, key = self.sampler, ((move + 0.0).tobytes(), rough)
        if key not in self._logs:
            betas, factors = self.coordinates.populations(self.origin + move[None] * self.rough_se)
            populations = plain_populations(self.coordinates.records, betas, factors)
            sizes = np.minimum(sampler.log_sizes, LOWEST_LOG_SIZE) if rough else sampler.log_sizes
            found = sampler.integrals(populations, sampler.subjects, sizes, self._shifts)
            self._logs[key] = summed(self.coordinates, betas[0], found.log_likelihoods[..., 0])[0]
        return self._logs[key]

    @cached_property
    def _formula(self) -> LouisFormula:
        population = self.sampler.population
        directions = choose_directions(self.coordinates, population, self._marginal, self.scale)
        return LouisFormula(
            self.coordinates, population, without_entries(directions, self._flat, self.scale)
        )

    @cached_property
    def _derivatives(self) -> Derivatives:
        return self._differentiate(self.sampler.subjects)

    def _differentiate(self, subjects: Array) -> Derivatives:
        moments, size = self._formula.moments, self._jacobians.shape[1]
        each = len(moments.rows) * size * max(moments.rows[0], size)
        batches = np.array_split(
            subjects, min(math.ceil(len(subjects) * each / _BATCH), len(subjects))
        )
        return Derivatives(*map(np.concatenate, zip(*map(self._batch, batches), strict=True)))

    def _batch(self, subjects: Array) -> Derivatives:
        sampler, formula = self.sampler, self._formula
        found = sampler.integrals(
            formula.populations, subjects, sampler.log_sizes, self._shifts, formula.moments
        )
        with np.errstate(all="ignore"):
            occasions = self.coordinates.records.histories["occasions"][subjects]
            first, second = formula.ratios(found, occasions)
            shares = softmax(found.log_likelihoods[..., :1], axis=1)
            scores = (shares * first).sum(axis=1)
            hessians = (shares[..., None] * second).sum(axis=1) - scores[:, None] * scores[
                ..., None
            ]
            second -= first[:, :, None] * first[..., None]
            logs = found.log_likelihoods[..., 0]
            errors = [(x[:, 0] - x[:, 1]) / 2 for x in (first, second, logs)]
            if self.coordinates.problem.copies > 1:  # Data may be impossible in some class.
                for x in scores, hessians, *errors:
                    x[~np.isfinite(errors[2])] = 0
            return Derivatives(
                scores, hessians, errors[0], errors[1], np.logaddexp(*logs.T), errors[2]
            )

    @cached_property
    def _jacobians(self) -> Array:
        """[subject, its own coordinate, the population's]. Covariates need only the chain rule."""
        (rows, columns, *_), design = self._formula.directions, self.coordinates.design
        count = len(design.owner)
        jacobians = np.empty((len(design.columns), len(rows), len(self.origin)))
        owns = (rows[:, None] == design.owner) & (columns[:, None] < 0)
        jacobians[..., :count] = owns * (design.columns * self.rough_se[:count])[:, None]
        jacobians[..., count:] = self._factor_derivatives[0].T
        return jacobians

    @cached_property
    def _factor_derivatives(self) -> tuple[Array, Array]:
        """Those of L's entries in the vector's. L is curved in them where a variance is fixed."""
        (rows, columns, *_), count = self._formula.directions, len(self.coordinates.effects)
        size, entries = len(self.origin) - count, columns >= 0
        moves = np.pad(_NUDGE * stencil(size), ((0, 0), (count, 0)))
        factors = self.coordinates.populations(self.origin + moves * self.rough_se)[1]
        values = np.zeros((len(moves), len(rows)))
        values[:, entries] = factors[:, rows[entries], columns[entries]]
        slopes, curvatures = differences(values, size)
        return slopes / _NUDGE, curvatures / _NUDGE**2

    def _rough_se(self) -> Array:
        coordinates, whole = self.coordinates, self._rough_information()
        marginal, layout = np.einsum("ikk->ik", whole).copy(), coordinates.problem.layout
        folded = layout.folded(whole[:, : layout.size, : layout.size])
        marginal[:, : folded.shape[1]] = np.einsum("ikk->ik", folded)
        weights = np.ones((len(marginal), len(self.origin)))
        weights[:, : len(coordinates.effects)] = coordinates.design.columns**2
        totals = (np.maximum(marginal, 0)[:, coordinates.owners] * weights).sum(axis=0)
        errors = 1 / np.sqrt(totals + (WIDEST * self.sizes) ** -2.0)
        held_sd = np.sqrt(coordinates.held_variance[coordinates.factor_rows])
        on_sphere = np.minimum(errors[len(coordinates.effects) :] / (2 * held_sd), WIDEST)
        np.copyto(errors[len(coordinates.effects) :], on_sphere, where=~np.isnan(held_sd))
        return np.asarray(errors)
