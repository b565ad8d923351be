"""SAEM's iterations, shared between threads without returning to Python.

Subjects are cut into chunks that do not depend on the number of threads. Each subject has its
own random stream, each chunk its own sums, and the sums are added in order: hence one result.
"""

from typing import NamedTuple

from saemkit.kernels._density import Records, Workspace, impute
from saemkit.kernels._derivatives import differentiate
from saemkit.kernels._jit import inline, kernel, routine
from saemkit.kernels._lanes import (
    WIDTH,
    Array,
    LaneArray,
    Lanes,
    lane_numbers,
    splat,
    total,
    where,
)
from saemkit.kernels._maximisation import Statistics, Step, Structure, Update, maximise
from saemkit.kernels._mcmc import Sampler, Walker, run_kernels
from saemkit.kernels._occasions import integrate_subject
from saemkit.kernels._population import (
    Design,
    Population,
    block_of,
    place,
    transform,
    typical_values,
)
from saemkit.kernels._tickets import fetch_and_add, wait_until

_ADAPTATION = 0.4
_TAKEN, _FINISHED, _ITERATIONS = range(3)


class Chains(NamedTuple):
    active: int  # The lanes that count as chains.
    imputing: bool  # Whether they draw the censored values too.
    eta: LaneArray  # [subject, block, effect]
    steps: Array
    streams: LaneArray


class State(NamedTuple):
    records: Records
    design: Design
    structure: Structure
    sampler: Sampler
    chains: Chains
    population: Population
    update: Update
    chunks: Array  # The first subject of each, then the number of subjects.
    sums: LaneArray  # [chunk, statistic], in the order of `flat_means`.
    flat_means: Array
    means: Statistics  # Views of `flat_means`.


class Batch(NamedTuple):
    """Some iterations. One with a gain of 0 only runs the chains."""

    steps: Array  # [iteration]: the fields of Step.
    betas: Array
    factors: Array
    fits: Array
    counters: Array
    yield_to_others: int


class Worker(NamedTuple):
    work: Workspace
    walker: Walker
    regressors: LaneArray  # [direction, occasion]
    flat_sums: LaneArray
    sums: Statistics  # Views of `flat_sums`.


@kernel
def iterate(state: State, batch: Batch, worker: Worker) -> None:
    """Every thread calls this. Whichever finishes an iteration's last chunk maximises."""
    chunks = len(state.chunks) - 1
    while True:
        iteration, chunk = divmod(fetch_and_add(batch.counters, _TAKEN, 1), chunks)
        if iteration >= len(batch.steps):
            return
        wait_until(batch.counters, _ITERATIONS, iteration, batch.yield_to_others)
        settings = batch.steps[iteration]
        step = Step(settings[0], settings[1], settings[2])
        _sample_chunk(state, chunk, step.gain, worker)
        if fetch_and_add(batch.counters, _FINISHED, 1) % chunks == chunks - 1:
            _average(state)
            maximise(
                state.design, state.structure, state.means, step, state.population, state.update
            )
            _record(state.population, state.means, batch, iteration)
            fetch_and_add(batch.counters, _ITERATIONS, 1)


@routine
def _sample_chunk(state: State, chunk: int, gain: float, worker: Worker) -> None:
    chains, walker, factor = state.chains, worker.walker, state.population.factor
    adaptation = _ADAPTATION * (gain if gain > 0 else 1.0)
    for k in range(len(worker.flat_sums)):
        worker.flat_sums[k] = splat(0.0)
    for subject in range(state.chunks[chunk], state.chunks[chunk + 1]):
        typical_values(state.design, state.population.beta, subject, walker.typical)
        steps, stream = chains.steps[subject], chains.streams[subject]
        size, between = state.records.histories[subject].effects, state.records.between
        for block in range(chains.eta.shape[1]):
            eta, z = chains.eta[subject, block, :size], walker.z[:size]
            _follow_update(state, subject, eta, z)
            if chains.imputing:
                place(walker.typical, factor, between, z, worker.work.phi)
                impute(state.records, subject, worker.work, stream)
            fit = run_kernels(
                state.records, subject, factor, walker, worker.work,
                state.sampler, steps, stream, adaptation,
            )  # fmt: skip
            transform(factor, between, z, eta)
            is_chain = lane_numbers() < chains.active - block * WIDTH
            worker.sums.fit[0] += where(is_chain, fit, 0.0)
            if gain > 0:
                place(walker.typical, factor, between, z, worker.work.phi)
                differentiate(state.records, subject, worker.work)
                _add_moments(state, subject, eta, is_chain, worker)
                _add_derivatives(state, subject, is_chain, worker)
    for k in range(len(worker.flat_sums)):
        state.sums[chunk, k] = worker.flat_sums[k]


@inline
def _follow_update(state: State, subject: int, eta: LaneArray, z: LaneArray) -> None:
    design, between = state.design, state.records.between
    for j in range(len(design.owner)):
        if design.owner[j] < between:
            eta[design.owner[j]] -= design.columns[subject, j] * state.update.alpha[j]
    transform(state.update.carry, between, eta, z)


@inline
def _add_moments(
    state: State, subject: int, drawn: LaneArray, is_chain: Lanes, worker: Worker
) -> None:
    between, columns, sums = state.records.between, state.design.columns[subject], worker.sums
    eta, weights = (
        worker.walker.proposal[: len(drawn)],
        (is_chain, is_chain * state.structure.per_occasion),
    )
    for k in range(len(eta)):
        eta[k] = drawn[k]
    if between < len(eta):
        integrate_subject(state.records, worker.walker.exchange, eta, weights, sums.second)
    for k in range(len(eta)):
        counted = (weights[0] if k < between else weights[1]) * eta[k]
        for j in range(len(columns) if k < between else 0):
            sums.cross[j, k] += columns[j] * counted
        start, _, past = block_of(state.population.factor, between, k)
        for other in range(start, k + 1):
            sums.second[k - past, other - past] += counted * eta[other]


@inline
def _add_derivatives(state: State, subject: int, is_chain: Lanes, worker: Worker) -> None:
    """The chain rule: a direction moves one phi, by a column of the design or by one z.

    One in an occasion's block of L does that on every occasion.
    """
    structure, within = state.structure, len(state.records.varied)
    regressors, sums, work, row = worker.regressors, worker.sums, worker.work, structure.row
    for j in range(len(row)):
        for copy in range(_copies(state, subject, j)):
            if structure.coefficient[j] >= 0:
                regressor = is_chain * state.design.columns[subject, structure.coefficient[j]]
            else:
                regressor = is_chain * worker.walker.z[structure.column[j] + copy * within]
            regressors[j, copy] = regressor
            sums.score[j] += work.gradient[row[j] + copy * within] * regressor
        for m in range(j + 1):
            copies, others = _copies(state, subject, j), _copies(state, subject, m)
            only_own = copies == others and state.records.tied == within
            for a in range(copies):
                for b in range(a, a + 1) if only_own else range(others):
                    entry = work.information[row[j] + a * within, row[m] + b * within]
                    sums.information[j, m] += entry * (regressors[j, a] * regressors[m, b])


@inline
def _copies(state: State, subject: int, direction: int) -> int:
    is_within = state.structure.column[direction] >= state.records.between
    return state.records.histories[subject].occasions if is_within else 1


@routine
def _average(state: State) -> None:
    for k in range(len(state.flat_means)):
        lanes = splat(0.0)
        for chunk in range(len(state.sums)):
            lanes += state.sums[chunk, k]
        state.flat_means[k] = total(lanes) / (state.chunks[-1] * state.chains.active)


@routine
def _record(population: Population, means: Statistics, batch: Batch, iteration: int) -> None:
    batch.fits[iteration] = means.fit[0]
    for j in range(len(population.beta)):
        batch.betas[iteration, j] = population.beta[j]
    for a in range(len(population.factor)):
        for b in range(a + 1):
            batch.factors[iteration, a, b] = population.factor[a, b]
