"""The subjects' conditional distributions when the population's values are given."""

from collections.abc import Mapping

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._settings import Settings
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.estimation.saem._chains import SaemChains
from saemkit.kernels.numerics._lanes import WIDTH
from saemkit.problem._problem import Problem
from saemkit.problem._scale import parameter_scale

_BURN_IN = 40  # Iterations, in which the proposals' scales adapt too.
_KERNELS = (2, 2, 2)  # saemix's. With the population held, there are no fitted proposals to help.


def sampler_at(
    problem: Problem,
    values: dict[str, float],
    eta: Array | None,
    seed: int,
    pool: ThreadPool,
    *,
    fixed: Mapping[str, float] | None = None,
) -> ImportanceSampler:
    """It starts from eta[subject, effect] if the modes are known, and otherwise from chains.

    Unlike a search by gradients, those can cross a jump in the model. There are derivatives in
    the values that are not `fixed`, and by default all are. Latent classes get a copy of each
    subject.
    """
    generator, problem = np.random.default_rng(seed), problem.expanded
    fixed = values if fixed is None else fixed
    coordinates = Coordinates(problem, parameter_scale(problem, values), fixed)
    population = coordinates.population(values)
    if eta is None:
        chains = SaemChains(coordinates, population, Settings(kernels=_KERNELS), generator, pool)
        pool.progress.expect("Burn-in", _BURN_IN)
        chains.hold(_BURN_IN, "Burn-in")
        starts = chains.z
    else:
        z = np.linalg.solve(problem.layout.expanded(population.factor), eta.T).T
        starts = np.tile(z[:, :, None], (problem.copies, 1, WIDTH))
    return ImportanceSampler(coordinates, population, starts, generator, pool)
