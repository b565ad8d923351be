"""The subjects' conditional distributions when the population's values are given."""

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._settings import Settings
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.estimation.saem._chains import SaemChains
from saemkit.problem._outputs import place_effects
from saemkit.problem._problem import Problem
from saemkit.problem._scale import parameter_scale

_BURN_IN = 40  # Iterations, in which the proposals' scales adapt too.
_KERNELS = (2, 2, 2)  # saemix's. With the population held, there are no fitted proposals to help.


class ConditionalChains:
    """Chains at these values, burnt in from `eta` if the modes are known, or else from 0."""

    def __init__(
        self,
        problem: Problem,
        values: dict[str, float],
        eta: Array | None,
        seed: int,
        pool: ThreadPool,
    ) -> None:
        self._pool = pool
        self._generator = np.random.default_rng(seed)
        self.coordinates = Coordinates(problem, parameter_scale(problem, values), fixed=values)
        self.population = self.coordinates.population(values)
        self.factor = problem.layout.expanded(self.population.factor)
        self.typical = self.coordinates.design.offset
        settings = Settings(kernels=_KERNELS)
        self._chains = SaemChains(
            self.coordinates, self.population, settings, self._generator, pool
        )
        if eta is not None:
            self._chains.start_at(eta)
        pool.progress.expect("Burn-in", _BURN_IN)
        self._chains.hold(_BURN_IN, "Burn-in")

    def draw(self) -> Array:
        """phi[chain, subject, parameter], after one more iteration."""
        self._chains.hold(1, "Conditional distributions")
        return place_effects(self.typical, self.factor, self._chains.z.transpose(2, 0, 1))

    def importance_sampler(self) -> ImportanceSampler:
        """One that starts from where the chains are."""
        return ImportanceSampler(
            self.coordinates, self.population, self._chains.z, self._generator, self._pool
        )
