"""The simulated trials that diagnostics compare the data with."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._threads import ThreadPool
from saemkit.kernels.density._records import Records, efforts
from saemkit.kernels.families._outputs import Outputs
from saemkit.kernels.numerics._lanes import WIDTH, blocks_for
from saemkit.problem._outputs import outputs_at
from saemkit.results._evaluation import Evaluation
from saemkit.results._result import problem_of, values_of
from saemkit.simulation._draws import Draws, Redraws, draw
from saemkit.simulation._event_times import DrawnOutcomes, draw_events


def simulated_trials(
    fit: Evaluation, count: int, generator: np.random.Generator, pool: ThreadPool
) -> Iterator[Draws]:
    """`count` draws of a few subjects at a time. Only the solves are shared between threads."""

    def solve(records: Records, phi: Array, drawn: Array | None) -> Outputs:
        work, blocks = len(phi) * efforts(records).sum(), blocks_for(len(phi))
        # Whole blocks of lanes, since a solver's steps are common to a block.
        cuts = np.linspace(0, blocks, 1 + min(pool.size_for(work / 10), blocks), dtype=int)
        parts, found = [slice(*ends) for ends in pairwise(WIDTH * cuts)], {}

        def task(part: int) -> None:
            own = None if drawn is None else drawn[parts[part]]
            found[part] = outputs_at(records.uncounted(), phi[parts[part]], own)

        pool.together(task, range(len(parts)))
        pool.progress.add_predictions(work)
        return Outputs(*map(np.concatenate, zip(*(found[k] for k in sorted(found)), strict=True)))

    problem = problem_of(fit)
    pool.progress.begin("Simulations", count * efforts(problem.records).sum() / 2)
    with Redraws() as redraws:
        yield from draw(problem, values_of(fit), count, generator, redraws, solve=solve)


class WholeTrials(NamedTuple):
    values: Array  # [trial, record], with NaN after an event that ends all observation.
    outcomes: DrawnOutcomes


def whole_trials(
    fit: Evaluation, count: int, generator: np.random.Generator, pool: ThreadPool
) -> WholeTrials:
    """With their events, whose times are rough."""
    problem, phi = problem_of(fit), [np.zeros((count, 0, len(problem_of(fit).records.scale)))]
    values = np.empty((count, len(problem.observations.rows)), np.float32)
    for draws in simulated_trials(fit, count, generator, pool):
        values[:, draws.batch.rows] = draws.as_measured
        phi += [draws.phi] * bool(problem.specification.system.entries)
    outcomes = draw_events(problem, np.hstack(phi), generator, rough=True)
    if outcomes.events:
        values[~outcomes.are_observed(problem)] = np.nan
    return WholeTrials(values, outcomes)
