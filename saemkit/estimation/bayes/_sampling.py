"""Runs the Gibbs sampler: the warm-up, the draws, and how well they mixed."""

from collections.abc import Collection

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.bayes._gibbs import Gibbs

HIGHEST_RHAT, LOWEST_ESS = 1.05, 200  # With 200, a median's Monte Carlo error is a tenth of the SD.
_WINDOWS = (0.1, 0.2, 0.4, 0.8)  # The shares of the warm-up at which the moves are refitted.


def warm_up(sampler: Gibbs, iterations: int, pool: ThreadPool) -> None:
    window: list[Array] = []
    pool.progress.expect("Warm-up", iterations)
    for iteration in range(1, iterations + 1):
        sampler.iterate(adapting=True)
        window.append(sampler.vectors)
        pool.progress.report("Warm-up", 1)
        if iteration in [round(share * iterations) for share in _WINDOWS]:
            sampler.learn(np.stack(window[len(window) // 4 :]))
            window = []


def sample(
    sampler: Gibbs, coordinates: Coordinates, draws: int, chains: int, pool: ThreadPool
) -> tuple[Array, dict[str, Array]]:
    """Gives estimates[chain, draw], and the posterior mean of each individual's parameters."""
    problem, betas, factors = coordinates.problem, [], []
    means = {name: np.zeros(len(problem.individuals.subjects)) for name in problem.model.parameters}
    pool.progress.expect("Sampling", draws)
    for _ in range(draws):
        sampler.iterate(adapting=False)
        betas.append(sampler.betas[:chains].copy())
        factors.append(sampler.factors[:chains].copy())
        for name, values in problem.individuals.natural(sampler.phi[:chains]).items():
            means[name] += values.mean(axis=0) / draws
        pool.progress.report("Sampling", 1)
    estimates = coordinates.estimates(np.concatenate(betas), np.concatenate(factors))
    return estimates.reshape(draws, chains, -1).transpose(1, 0, 2), means


def mixing_of(draws: Array) -> Array:
    """[2, estimate]: R-hat, and the lesser of the effective sizes in the bulk and the tails."""
    from arviz_stats.base import array_stats  # Slow to import.

    mixing = np.full((2, draws.shape[2]), np.nan)
    for k in np.flatnonzero(np.ptp(draws, axis=(0, 1))):
        chains = draws[:, :, k]
        tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
        mixing[:, k] = array_stats.rhat(chains), min(array_stats.ess(chains), tail)
    return mixing


def poorly_mixed(mixing: Array, names: list[str], fixed: Collection[str]) -> list[str]:
    mixed = (mixing[0] <= HIGHEST_RHAT) & (mixing[1] >= LOWEST_ESS)
    return [name for name, well in zip(names, mixed, strict=True) if not (well or name in fixed)]
