"""The approach to the maximum by SAEM, which itself knows nothing of priors or bounds."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._restarts import Peak
from saemkit.estimation._settings import Settings
from saemkit.estimation._start import Start
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._modes import ROUGH_MODE, ModeFinder
from saemkit.estimation.saem._chains import SaemChains
from saemkit.estimation.saem._schedule import fewest_iterations, run_schedule
from saemkit.kernels.density._population import Population
from saemkit.kernels.numerics._lanes import WIDTH
from saemkit.model._constraints import at_bounds
from saemkit.model._names import COVARIANCES, SHARES
from saemkit.problem._problem import Problem


class Approach(NamedTuple):
    """Where Newton's method is to start, and the way there."""

    coordinates: Coordinates
    population: Population
    z: Array  # [subject, effect, lane]: near the conditional modes.
    trace: Array  # [iteration, estimate]
    phases: tuple[str, ...]
    settled: bool  # Whether SAEM stopped by its own rule.
    peak: Peak | None = None  # For restarts, if SAEM alone can find the maximum.

    @classmethod
    def of(cls, coordinates: Coordinates, peak: Peak) -> "Approach":
        chains, run = peak
        population, trace = coordinates.allowed(run.population), coordinates.estimates(*run.trace)
        return cls(coordinates, population, chains.z, trace, tuple(run.phases), run.settled, peak)

    @property
    def values(self) -> dict[str, float]:
        return self.coordinates.values(self.population)

    def holding(self, held: Mapping[str, float]) -> "Approach":
        """With these estimates held, besides the model's, and any others free."""
        problem, scale = self.coordinates.problem, self.coordinates.scale
        coordinates = Coordinates(problem, scale, problem.parameters.fixed | dict(held))
        values = problem.parameters.definite(self.values | dict(held), coordinates.fixed)
        return self._replace(
            coordinates=coordinates, population=coordinates.population(values), peak=None
        )

    def modes(self, pool: ThreadPool) -> ModeFinder:
        finder = ModeFinder(self.coordinates.records, self.coordinates.design, pool)
        finder.search(self.population, self.z[:, :, :WIDTH], ROUGH_MODE, np.arange(len(self.z)))
        return finder

    @property
    def factor(self) -> Array:
        """L, with a block for each occasion."""
        return self.coordinates.problem.layout.expanded(self.population.factor)


def run_saem(
    problem: Problem,
    start: Start,
    settings: Settings,
    generator: np.random.Generator,
    pool: ThreadPool,
) -> Approach:
    """With priors it runs twice: as if there were none, and with their estimates held.

    The shares of classes, which it takes as known, stay as they are.
    """
    model, fixed = problem.specification, problem.parameters.fixed
    shares = {name: start.values[name] for name in model.shares}

    def run(held: dict[str, float]) -> Approach:
        """It runs again whenever an estimate ends beyond a bound, with that held there."""
        coordinates = Coordinates(problem, start.scale, fixed | shares | held)
        values = problem.parameters.definite(start.values | held, coordinates.fixed)
        chains = SaemChains(coordinates, coordinates.population(values), settings, generator, pool)
        pool.progress.expect("SAEM", fewest_iterations(settings))
        found = Approach.of(coordinates, Peak(chains, run_schedule(chains, settings)))
        if not (model.penalty or model.bounds):
            return found
        reached = at_bounds(model.bounds, found.values)
        return run(held | reached) if reached.keys() - held.keys() else found.holding(reached)

    def objective(found: Approach) -> float:
        laplace = found.modes(pool).laplace(found.factor).sum()
        return float(np.nan_to_num(model.penalty(found.values) - 2 * laplace, nan=np.inf))

    centres = {
        name: value
        for name, value in model.penalty.centres.items()
        if name not in fixed and not name.startswith(COVARIANCES + SHARES)
    }
    if not centres:
        return run({})
    return min(run({}), run(centres | at_bounds(model.bounds, centres)), key=objective)
