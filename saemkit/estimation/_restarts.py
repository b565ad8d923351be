"""Brief runs of SAEM from far off, in search of a higher peak of the likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._settings import Settings
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._modes import ROUGH_MODE, ModeFinder
from saemkit.estimation.saem._chains import SaemChains, joined
from saemkit.estimation.saem._schedule import SaemRun, run_schedule
from saemkit.kernels.density._population import Population
from saemkit.kernels.numerics._lanes import WIDTH

# These two are in a parameter's own scale: for a log-normal one, factors of 7 and 1.5.
_FAR, _SAME_PEAK = 2.0, 0.4
_MOST_ROUNDS = 5  # Each but the last finds a higher peak.
_BRIEF = 20  # Iterations. They leave most runs near a peak, at a tenth of the cost of a whole one.


class Peak(NamedTuple):
    chains: SaemChains
    run: SaemRun


def highest_peak(
    coordinates: Coordinates,
    peak: Peak,
    settings: Settings,
    generator: np.random.Generator,
    pool: ThreadPool,
) -> Peak:
    """Moves each typical value far up and far down, and goes on from the best run that stays away.

    It gives `peak` itself if none is higher. Otherwise the trace goes on with the runs that were.
    """
    brief = replace(settings, schedule=[(_BRIEF, 0)], annealing=_BRIEF, cooling=0.7)
    brief, further = replace(brief, error_cooling=0.5), replace(settings, burn_in=0, annealing=0)
    finder = ModeFinder(coordinates.records, coordinates.design, pool)

    def log_likelihood(found: Peak) -> float:
        starts = found.chains.z[:, :, :WIDTH]
        finder.search(found.run.population, starts, ROUGH_MODE, np.arange(len(starts)))
        factor = coordinates.problem.layout.expanded(found.run.population.factor)
        return float(finder.laplace(factor).sum())

    def is_elsewhere(found: Peak) -> bool:
        gaps = np.abs(found.run.population.beta - peak.run.population.beta)
        return bool((gaps > _SAME_PEAK * _sizes(coordinates, peak.run.population)).any())

    counts = coordinates.records.histories.copy()
    for _ in range(_MOST_ROUNDS):
        starts = _far_starts(coordinates, peak.run.population)
        chains = (SaemChains(coordinates, start, brief, generator, pool) for start in starts)
        trials = filter(is_elsewhere, (Peak(x, run_schedule(x, brief)) for x in chains))
        if (best := max(trials, key=log_likelihood, default=None)) is None:
            break
        best = Peak(best.chains, run_schedule(best.chains, further))
        if not is_elsewhere(best) or log_likelihood(best) <= log_likelihood(peak):
            break
        phases = peak.run.phases + ["restart"] * len(best.run.phases)
        run = best.run._replace(trace=joined([peak.run.trace, best.run.trace]), phases=phases)
        peak = Peak(best.chains, run)
    coordinates.records.histories[:] = counts  # Solves that fail far off say nothing of the fit.
    return peak


def _sizes(coordinates: Coordinates, population: Population) -> Array:
    """Of each typical value. Error terms and covariates' coefficients follow the others."""
    parameters = coordinates.problem.model.parameters
    is_typical = [effect.name in parameters for effect in coordinates.effects]
    return np.where(is_typical, coordinates.scale_at(population)[coordinates.design.owner], np.inf)


def _far_starts(coordinates: Coordinates, population: Population) -> Iterator[Population]:
    sizes = _sizes(coordinates, population)
    for move in _FAR * np.diag(sizes)[sizes < np.inf]:
        yield population._replace(beta=population.beta - move)
        yield population._replace(beta=population.beta + move)
