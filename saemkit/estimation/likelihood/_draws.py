"""Draws of each subject's parameters, and of any latent class, given its data."""

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation.likelihood._classes import summed
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.problem._classes import drawn_classes


def draw_phi(
    sampler: ImportanceSampler, count: int, doublings: Array | None = None
) -> tuple[Array, Array]:
    """As `sampler.draw`, with one of a subject's copies in each draw."""
    copies = sampler.coordinates.problem.copies
    phi, logs = sampler.draw(count, 0 if doublings is None else np.tile(doublings, copies))
    if copies == 1:
        return phi, logs
    logs, chances = summed(sampler.coordinates, sampler.population.beta, logs)
    chances = np.tile(chances.reshape(copies, -1).T, (count, 1, 1))
    chosen = drawn_classes(chances, sampler.generator) * len(logs) + np.arange(len(logs))
    return phi[np.c_[:count], chosen], logs
