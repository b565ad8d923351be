"""The simulated trials that diagnostics compare the data with."""

from collections.abc import Iterator

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._threads import ThreadPool
from saemkit.kernels.density._records import Records, efforts
from saemkit.kernels.families._family import Outputs
from saemkit.kernels.numerics._lanes import WIDTH, blocks_for
from saemkit.problem._outputs import outputs_at
from saemkit.results._evaluation import Evaluation
from saemkit.results._result import problem_of, values_of
from saemkit.simulation._draws import Draws, Redraws, draw


def simulated_trials(
    fit: Evaluation, count: int, generator: np.random.Generator, pool: ThreadPool
) -> Iterator[Draws]:
    """`count` draws of a few subjects at a time. Only the solves are shared between threads."""

    def solve(records: Records, phi: Array) -> Outputs:
        work, blocks = len(phi) * efforts(records).sum(), blocks_for(len(phi))
        # Whole blocks of lanes, since a solver's steps are common to a block.
        cuts = np.linspace(0, blocks, 1 + min(pool.size_for(work / 10), blocks), dtype=int)
        parts, found = np.split(phi, WIDTH * cuts[1:-1]), {}

        def task(part: int) -> None:
            found[part] = outputs_at(records.uncounted(), parts[part])

        pool.together(task, range(len(parts)))
        pool.progress.add_predictions(work)
        return Outputs(*map(np.concatenate, zip(*(found[k] for k in sorted(found)), strict=True)))

    problem = problem_of(fit)
    pool.progress.begin("Simulations", count * efforts(problem.records).sum() / 2)
    with Redraws() as redraws:
        yield from draw(problem, values_of(fit), count, generator, redraws, solve=solve)
