"""The arrays that SAEM's compiled iterations start from."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._settings import Settings
from saemkit.kernels.density._laplace import Quadratic, new_laplace
from saemkit.kernels.density._population import Population
from saemkit.kernels.density._records import Records, efforts
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray, blocks_for
from saemkit.kernels.numerics._random import new_streams
from saemkit.kernels.saem._metropolis import COORDINATES, Kernels, new_chain_block
from saemkit.kernels.saem._state import (
    ChainRule,
    Chains,
    FreeParameters,
    State,
    Statistics,
    ThreadMemory,
    Update,
)

_DRAWS_PER_ITERATION = 96  # At least. That is one block of chains for each of 12 subjects.
_FIRST_SCALE = 0.5  # Of a random walk, in SDs of the prior, as with saemix's rw.init.
_MOST_CHUNKS = 32  # Enough to balance the threads, and few enough that their sums cost nothing.
# With carry-over, subjects take turns to be differentiated. Each then costs as if it had this many
# occasions, as long as this many subjects are left in every iteration.
_FEW_OCCASIONS, _FEW_SUBJECTS = 3, 4


def new_state(
    coordinates: Coordinates,
    population: Population,
    settings: Settings,
    generator: np.random.Generator,
) -> State:
    """With every chain at eta = 0."""
    records, free = coordinates.records, _free_parameters(coordinates, settings.expansion)
    shapes, chunks = _statistics_shapes(population, free), _chunks(records)
    flat_drawn, drawn = _statistics(np.zeros, shapes)
    return State(
        records,
        coordinates.design,
        free,
        _chain_rule(free, records),
        kernels_for(settings),
        _new_chains(records, settings, generator),
        Population(population.beta.copy(), population.factor.copy()),
        chunks,
        LaneArray.zeros(len(chunks) - 1, len(flat_drawn)),
        flat_drawn,
        drawn,
        _statistics(np.zeros, shapes)[1],
        _first_update(population, len(free.row)),
    )


def new_thread_memory(state: State) -> ThreadMemory:
    return ThreadMemory(
        new_chain_block(state.records),
        new_laplace(state.records.effects, np.zeros),
        LaneArray.zeros(len(state.rule.terms)),
        *_statistics(LaneArray.zeros, _statistics_shapes(state.population, state.free)),
    )


def first_scales(subjects: int, effects: int) -> Array:
    return np.full((subjects, COORDINATES + effects), _FIRST_SCALE)


def kernels_for(settings: Settings) -> Kernels:
    prior_draws, random_walks, sweeps = map(int, settings.kernels)
    return Kernels(prior_draws, random_walks, sweeps, float(settings.acceptance))


def _new_chains(records: Records, settings: Settings, generator: np.random.Generator) -> Chains:
    subjects, size, width = len(records.histories), records.effects, len(records.scale)
    count = int(settings.chains or WIDTH * blocks_for(-(-_DRAWS_PER_ITERATION // subjects)))
    return Chains(
        count,
        settings.censoring == "impute" and bool(records.family.censored.any()),
        settings.fitted_proposals and not records.histories["ll2"].any(),  # LL2 is for walks.
        LaneArray.zeros(subjects, blocks_for(count), size),
        first_scales(subjects, size),
        new_streams(generator, subjects),
        Quadratic(*(np.zeros((subjects, *[width] * axes)) for axes in (1, 1, 2))),
        np.column_stack([1 - generator.random(subjects), 1 - np.arange(subjects) / subjects]),
        _derivative_shares(records) if settings.mini_batches else np.ones(subjects),
    )


def _derivative_shares(records: Records) -> Array:
    """With carry-over each kappa takes a pass of its own. Turns keep the cost of that linear."""
    histories = records.histories
    shares = np.maximum(_FEW_OCCASIONS / histories["occasions"], _FEW_SUBJECTS / len(histories))
    return np.where(histories["washout"], 1, np.minimum(shares, 1))


def _free_parameters(coordinates: Coordinates, expansion: bool) -> FreeParameters:
    problem, design = coordinates.problem, coordinates.design
    moves = np.flatnonzero(expansion | (design.owner >= problem.layout.between))
    # Whole rows, not L's triangle, in which a variance at 0 could not regain its correlations.
    is_free = expansion & np.isnan(coordinates.held_variance)
    rows, columns = np.nonzero(coordinates.linked & is_free[:, None])
    return FreeParameters(
        np.concatenate([moves, np.full(len(rows), -1)]),
        np.concatenate([design.owner[moves], rows]),
        np.concatenate([np.full(len(moves), -1), columns]),
        np.array([name in problem.parameters.error_terms for name in problem.parameters.entries]),
        coordinates.has_units,
        coordinates.scale,
        coordinates.linked,
        coordinates.held_variance,
        design.columns.T @ design.columns / problem.observations.subject_count,
        float(problem.observations.subject_count / problem.occasions.counts.sum()),
    )


def _chain_rule(free: FreeParameters, records: Records) -> ChainRule:
    within, is_within = len(records.kappa_parents), free.column >= records.between
    occasions = np.arange(records.occasion_starts.shape[1] - 1)
    direction, occasion = np.nonzero(is_within[:, None] | (occasions == 0))
    row, column = (x[direction] + occasion * within for x in (free.row, free.column))
    apart = np.outer(is_within[direction], is_within[direction]) & (occasion[:, None] != occasion)
    pairs = np.argwhere((direction[:, None] >= direction) & ~(apart & (records.coupled == within)))
    terms = np.column_stack([direction, row, np.maximum(column, 0)])
    sides = np.stack([pairs, direction[pairs], row[pairs]], axis=-1)
    return ChainRule(*(np.ascontiguousarray(x, np.uintp) for x in (terms, sides)))


def _chunks(records: Records) -> Array:
    """Runs of subjects with about the same work. A subject costs about four records."""
    work = np.cumsum([0, *efforts(records) + 4])
    return np.unique(np.searchsorted(work, np.linspace(0, work[-1], _MOST_CHUNKS + 1)))


def _first_update(population: Population, directions: int) -> Update:
    coefficients, size = len(population.beta), len(population.factor)
    largest = max(coefficients, directions)
    return Update(
        alpha=np.zeros(coefficients),
        carry=np.linalg.inv(population.factor),
        move=np.zeros(directions),
        system=np.zeros((largest, largest)),
        squares=np.zeros((3, size, size)),
    )


def _statistics_shapes(population: Population, free: FreeParameters) -> list[tuple[int, ...]]:
    coefficients, size, directions = len(population.beta), len(population.factor), len(free.row)
    return [(coefficients, size), (size, size), (directions,), (directions, directions)]


def _statistics(
    zeros: Callable[[int], Any], shapes: list[tuple[int, ...]]
) -> tuple[Any, Statistics]:
    """One flat array, and the statistics as views of it."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    flat = zeros(int(ends[-1]))
    views = (flat[ends[k] : ends[k + 1]].reshape(shape) for k, shape in enumerate(shapes))
    return flat, Statistics(*views)
