"""Runs SAEM's compiled iterations, a fifth of a second at a time."""

import math
import time
from functools import partial
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._settings import Settings
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.saem._state import new_state, new_thread_memory
from saemkit.kernels.density._population import Population
from saemkit.kernels.density._records import efforts
from saemkit.kernels.numerics._lanes import WIDTH, blocks_for
from saemkit.kernels.saem._iteration import iterate
from saemkit.kernels.saem._state import Iteration
from saemkit.kernels.saem._threading import new_queue

_SECONDS_PER_CALL = 0.2  # Python regains control this often, for progress and interruption.


class Trace(NamedTuple):
    """The population at each iteration."""

    betas: Array
    factors: Array


def joined(traces: list[Trace]) -> Trace:
    return Trace(*map(np.concatenate, zip(*traces, strict=True)))


class SaemChains:
    """Every subject's Markov chains, with the population that SAEM moves."""

    def __init__(
        self,
        coordinates: Coordinates,
        population: Population,
        settings: Settings,
        generator: np.random.Generator,
        pool: ThreadPool,
    ) -> None:
        self._pool, self._coordinates = pool, coordinates
        self._state = state = new_state(coordinates, population, settings, generator)
        parameters, kernels = coordinates.problem.parameters, state.kernels
        moves = kernels.prior_draws + kernels.random_walks + kernels.sweeps * len(population.factor)
        evaluations = moves + len(parameters.entries) - len(parameters.kappas)
        lanes = blocks_for(state.chains.active) * WIDTH
        threads = pool.size_for(evaluations * efforts(state.records).sum() * lanes)
        self._memories = [
            new_thread_memory(state) for _ in range(min(threads, len(state.chunks) - 1))
        ]
        self._iterations_per_call = 1

    @property
    def subject_count(self) -> int:
        return len(self._state.chains.waits)

    @property
    def z(self) -> Array:
        """The chains' states as standard effects: [subject, effect, lane]."""
        design, update = self._state.design, self._state.update
        eta = np.concatenate(np.moveaxis(self._state.chains.eta.numbers, 1, 0), axis=-1)
        belongs = design.owner[:, None] == np.arange(eta.shape[1])
        shift = (design.columns * update.alpha) @ belongs
        return np.asarray(
            self._coordinates.problem.layout.expanded(update.carry) @ (eta - shift[:, :, None])
        )

    @property
    def resolution(self) -> Array:
        """A rough lower bound on the standard error of each coefficient, then of each SD."""
        state = self._state
        information = np.zeros(len(state.records.scale))
        moves = np.flatnonzero(state.free.coefficient >= 0)
        np.maximum.at(information, state.free.row[moves], state.averaged.information[moves, moves])
        variance = np.divide(1, information, out=np.zeros_like(information), where=information > 0)
        variance[: len(state.population.factor)] += (state.population.factor**2).sum(axis=1)
        errors = np.sqrt(variance / state.chunks[-1])
        return np.concatenate([errors[state.design.owner], errors[: len(state.population.factor)]])

    def hold(self, iterations: int, stage: str) -> Trace:
        """Runs the chains, with the population held."""
        return self.run(np.tile(Iteration(0.0, 0.0, 0.0, 1.0), (iterations, 1)), stage)

    def run(self, steps: Array, stage: str) -> Trace:
        """One iteration for each row, which has the fields of an Iteration."""
        traces = []
        while len(steps):
            started, count = time.perf_counter(), min(self._iterations_per_call, len(steps))
            traces.append(self._iterate(steps[:count]))
            self._pool.progress.report(stage, count, partial(self._iterates, traces[-1]))
            steps, seconds = steps[count:], time.perf_counter() - started
            self._iterations_per_call = math.ceil(count * _SECONDS_PER_CALL / max(seconds, 1e-6))
        return joined(traces)

    def _iterates(self, trace: Trace) -> dict[str, Array]:
        estimates = self._coordinates.estimates(trace.betas, trace.factors)
        return dict(zip(self._coordinates.problem.parameters.estimates, estimates.T, strict=True))

    def _iterate(self, steps: Array) -> Trace:
        state, steps = self._state, np.ascontiguousarray(steps)
        trace = Population(*(np.zeros((len(steps), *x.shape)) for x in state.population))
        queue = new_queue(len(steps), len(state.chunks) - 1)
        self._pool.together(partial(iterate, state, steps, trace, queue), self._memories)
        return Trace(*trace)
