"""The Gibbs sampler of Donnet and Samson (2007, section 4.2), with non-centred moves added.

The subjects are moved in compiled code. The population, which is small, is moved here, and its
arrays have the chains on their first axis.
"""

from collections.abc import Callable

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._settings import Settings
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.bayes._moves import Move, RidgeMove
from saemkit.estimation.bayes._prior import WholePrior
from saemkit.estimation.bayes._ridges import find_ridges
from saemkit.estimation.likelihood._modes import ModeFinder
from saemkit.estimation.saem._state import first_scales, kernels_for
from saemkit.kernels._gibbs import (
    Approximations,
    GibbsMemory,
    SubjectStates,
    move_individuals,
    reparameterise,
)
from saemkit.kernels.compiler._jit import entry_point
from saemkit.kernels.density._laplace import new_laplace
from saemkit.kernels.density._population import Population
from saemkit.kernels.density._records import efforts
from saemkit.kernels.importance._modes import Modes
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray
from saemkit.kernels.numerics._random import new_streams
from saemkit.kernels.saem._metropolis import new_chain_block
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem

_ADAPTATION = 0.1  # Of the subjects' proposals. It is slower than SAEM's, as the warm-up is long.
_RIDGE_STEPS = 2  # In an iteration. They share the cost of linearising afresh.
_NUDGE = 1e-4  # In the log of an error term, for a forward difference.
_LEAST_SPREAD = 0.1  # Of its parameter's size. A chain that started at an SD of 0 would stay there.


class Gibbs:
    """Eight chains, each with its own population and its own draw of every subject."""

    _approximations: Approximations

    def __init__(
        self,
        coordinates: Coordinates,
        prior: WholePrior,
        settings: Settings,
        generator: np.random.Generator,
        pool: ThreadPool,
    ) -> None:
        self._coordinates, self._prior = coordinates, prior
        self._generator, self._pool = generator, pool
        self._layout = coordinates.problem.layout
        subjects, size = coordinates.problem.observations.subject_count, self._layout.size
        self._state, self._trial = _new_subjects(subjects, size), _new_subjects(subjects, size)
        self._trial = self._trial._replace(u=self._state.u)
        self._kernels = kernels_for(settings)
        self._scales = first_scales(subjects, size)
        self._streams = new_streams(generator, subjects)
        threads = min(pool.size_for(WIDTH * efforts(coordinates.records).sum()), subjects)
        self._parts = [
            (part, _new_scratch(coordinates))
            for part in np.array_split(np.arange(subjects), threads)
        ]
        self._rows, self._columns = coordinates.factor_rows, coordinates.factor_columns
        self._lanes = (
            LaneArray.zeros(len(coordinates.effects)),
            LaneArray.zeros(*coordinates.linked.shape),
        )
        self._ridges: list[RidgeMove] = []
        self._entries: dict[object, Callable[..., None]] = {}

    def start(self, near: Population, z: Array, resolution: Array) -> None:
        """Scatters the chains about a population, with z[subject, effect, lane] as its draws."""
        free = np.isnan(self._coordinates.held_variance)
        floor = np.diag(free * (_LEAST_SPREAD * self._coordinates.scale[: len(free)]) ** 2)
        factor = np.linalg.cholesky(near.factor @ near.factor.T + floor)
        self.betas, self.factors = np.tile(near.beta, (WIDTH, 1)), np.tile(factor, (WIDTH, 1, 1))
        self._state.z.numbers[...] = (
            self._layout.expanded(np.linalg.solve(factor, near.factor)) @ z[:, :, :WIDTH]
        )
        first = np.minimum(
            resolution[: len(near.beta)], self._coordinates.scale[self._coordinates.design.owner]
        )
        sizes = np.r_[first, np.full(len(self._rows), len(z) ** -0.5)]
        self._moves = _moves_for(self._coordinates, sizes)
        self._refresh_approximations()
        self._move_individuals(1.0)
        self._standardise(fresh=False)
        scattered = self.vectors + 2 * sizes * self._generator.standard_normal(self.vectors.shape)
        self._try(scattered, np.full(WIDTH, -np.inf))

    def iterate(self, adapting: bool) -> None:
        """Moves the subjects, then draws beta and Omega, then tries the non-centred moves."""
        self._move_individuals(_ADAPTATION * adapting)
        self._move_centred()
        for fresh, moves in (False, self._moves), (True, self._ridges * _RIDGE_STEPS):
            if moves:
                self._standardise(fresh)
            for move in moves:
                vectors = move.propose(self.vectors, self._generator)
                share = self._try(vectors, np.log(self._generator.random(WIDTH)))
                if adapting:
                    move.adapt(share)

    def learn(self, vectors: Array) -> None:
        """Fits the non-centred moves to vectors[iteration, chain] from the warm-up."""
        for move in self._moves:
            move.learn(vectors)
        self._refresh_approximations()

    @property
    def vectors(self) -> Array:
        """beta, then log L_aa and L_ab / L_aa, in which a variance near 0 is an ordinary place."""
        diagonal = self.factors[:, self._rows, self._rows]
        entries = self.factors[:, self._rows, self._columns] / diagonal
        return np.hstack(
            [self.betas, np.where(self._rows == self._columns, np.log(diagonal), entries)]
        )

    @property
    def phi(self) -> Array:
        """[chain, subject, parameter]."""
        columns, owner, offset = self._coordinates.design
        belongs = owner[:, None] == np.arange(offset.shape[1])
        phi = offset + (columns * self.betas[:, None]) @ belongs
        phi[:, :, : self._layout.size] += self._eta()
        return np.asarray(phi)

    def _eta(self) -> Array:
        return np.asarray(
            self._state.z.numbers.transpose(2, 0, 1)
            @ self._layout.expanded(self.factors).transpose(0, 2, 1)
        )

    def _move_individuals(self, adaptation: float) -> None:
        arguments = self._state, self._kernels, self._scales, self._streams, adaptation
        self._run(move_individuals, self.betas, self.factors, *arguments)

    def _move_centred(self) -> None:
        """The conjugate draws of beta and Omega, with every subject's phi held."""
        (columns, owner, _), prior, eta = self._coordinates.design, self._prior, self._eta()
        count = int((owner < eta.shape[2]).sum())
        columns, owner, rows = columns[:, :count], owner[:count], prior.rows[:, :count]
        inverse = np.linalg.inv(self.factors)
        precision = inverse.transpose(0, 2, 1) @ inverse
        system = precision[:, owner][:, :, owner] * (columns.T @ columns) + rows.T @ rows
        pull = ((eta[:, :, : precision.shape[1]] @ precision)[:, :, owner] * columns).sum(axis=1)
        pull += (prior.targets - self.betas @ prior.rows.T) @ rows
        root = np.linalg.cholesky(system)
        noise = root @ self._generator.standard_normal((WIDTH, count, 1))
        shift = np.linalg.solve(system, pull[:, :, None] + noise)[:, :, 0]
        self.betas[:, :count] += shift
        eta -= (columns * shift[:, None]) @ (owner[:, None] == np.arange(eta.shape[2]))
        problem = self._coordinates.problem
        scatter = self._layout.folded(eta.transpose(0, 2, 1) @ eta)
        totals = problem.observations.subject_count, problem.occasions.counts.sum()
        counts = np.array([totals[x.within] for x in problem.parameters.random])
        linked = self._coordinates.linked
        drawn = prior.omega.draw(self.factors, scatter, counts, linked, self._generator)
        self.factors[:, self._rows, self._columns] = drawn[:, self._rows, self._columns]
        self._state.z.numbers[...] = (
            self._layout.expanded(np.linalg.inv(self.factors)) @ eta.transpose(0, 2, 1)
        ).T

    def _standardise(self, fresh: bool) -> None:
        self._approximations = self._approximations._replace(fresh=fresh)
        self._run(
            reparameterise, self.betas, self.factors, self._approximations, self._state, False
        )
        self._log_prior = self._prior.log_density(self.betas, self.factors)

    def _try(self, vectors: Array, thresholds: Array) -> float:
        """A Metropolis step to these populations, with u held. Gives the share accepted."""
        count, state, trial = self.betas.shape[1], self._state, self._trial
        betas, entries, factors = vectors[:, :count], vectors[:, count:], self.factors.copy()
        is_diagonal = self._rows == self._columns
        factors[:, self._rows[is_diagonal], self._rows[is_diagonal]] = np.exp(
            entries[:, is_diagonal].clip(-300, 300)
        )
        relative = np.where(is_diagonal, 1, entries)
        factors[:, self._rows, self._columns] = relative * factors[:, self._rows, self._rows]
        self._run(reparameterise, betas, factors, self._approximations, trial, True)
        with np.errstate(all="ignore"):
            log_prior = self._prior.log_density(betas, factors)
            rise = (trial.log_densities.numbers - state.log_densities.numbers).sum(axis=0)
            accepted = thresholds < rise + log_prior - self._log_prior
        self._log_prior[accepted] = log_prior[accepted]
        self.betas[accepted], self.factors[accepted] = betas[accepted], factors[accepted]
        for old, new in (
            (state.z, trial.z),
            (state.log_likelihoods, trial.log_likelihoods),
            (state.log_densities, trial.log_densities),
        ):
            np.copyto(old.numbers, new.numbers, where=accepted)
        return float(accepted.mean())

    def _run(
        self, kernel: Callable[..., None], betas: Array, factors: Array, *rest: object
    ) -> None:
        self._lanes[0].numbers[...] = betas.T
        self._lanes[1].numbers[...] = factors.transpose(1, 2, 0)
        arguments = (
            self._coordinates.records,
            self._coordinates.design,
            Population(*self._lanes),
            *rest,
        )
        if kernel not in self._entries:
            self._entries[kernel] = entry_point(kernel, *arguments, *self._parts[0])
        self._pool.together(lambda part: self._entries[kernel](*arguments, *part), self._parts)

    def _refresh_approximations(self) -> None:
        # Unlike the mean, the median of chains that lie along a curve is on it.
        centre = Population(np.median(self.betas, axis=0), np.median(self.factors, axis=0))
        records, design = self._coordinates.records, self._coordinates.design
        finder, starts = ModeFinder(records, design, self._pool), self._state.z.numbers
        finder.search(centre, starts, 1e-3, np.arange(len(starts)))
        modes = finder.best
        sizes = self._coordinates.scale_at(centre)[design.owner]
        known = [move.ridge.lead for move in self._ridges]
        ridges = find_ridges(self._coordinates, centre, modes, known)
        self._ridges = [RidgeMove(ridge, sizes) for ridge in ridges]
        self._approximations = _approximations_at(self._coordinates.problem, modes)


def _approximations_at(problem: Problem, modes: Modes) -> Approximations:
    is_error = np.isin(list(problem.parameters.entries), problem.parameters.error_terms)
    sds = outputs_at(
        problem.records, modes.phi + _NUDGE * np.vstack([0 * is_error, np.diag(is_error)])[:, None]
    ).sd
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.log(sds[1:] / sds[0]).T / _NUDGE, posinf=0, neginf=0)
    means = (
        problem.observations.sum_by_subject(slopes) / np.diff(problem.observations.first)[:, None]
    )
    return Approximations(modes._replace(information=modes.information * ~is_error), means, False)


def _moves_for(coordinates: Coordinates, sizes: Array) -> list[Move]:
    """The non-centred moves: of everything, of all but the errors, of those, and of some alone."""
    problem, names = coordinates.problem, [effect.name for effect in coordinates.effects]
    is_error = np.isin(names, problem.parameters.error_terms)
    is_alone = np.r_[
        coordinates.design.owner >= problem.layout.between,
        coordinates.factor_rows == coordinates.factor_columns,
    ]
    groups = [np.arange(len(sizes)), np.flatnonzero(~is_error), np.flatnonzero(is_error)]
    groups += list(np.flatnonzero(is_alone)[:, None])
    return [Move(group, sizes) for group in groups if len(group)]


def _new_subjects(subjects: int, size: int) -> SubjectStates:
    shapes = (subjects, size), (subjects, size), (subjects,), (subjects,)
    return SubjectStates(*(LaneArray.zeros(*shape) for shape in shapes))


def _new_scratch(coordinates: Coordinates) -> GibbsMemory:
    chain = new_chain_block(coordinates.records)._replace(
        typical=LaneArray.zeros(len(coordinates.scale))
    )
    return GibbsMemory(chain, new_laplace(len(chain.z)))
