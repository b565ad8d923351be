"""Sums over latent classes. The sampler has a copy of every subject in each class."""

import numpy as np
from scipy.special import softmax

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates


def summed(coordinates: Coordinates, beta: Array, logs: Array) -> tuple[Array, Array]:
    """From log-likelihoods[copy, ...]: those by subject, and the probability of each copy."""
    if (count := coordinates.problem.copies) == 1:
        return logs, np.ones_like(logs)
    by_class = np.where(np.isnan(logs), -np.inf, logs).reshape(count, -1, *logs.shape[1:])
    joint = (by_class.T + np.log(shares_at(coordinates, beta))).T
    total = np.logaddexp.reduce(joint)
    with np.errstate(invalid="ignore"):
        return total, np.exp(joint - total).reshape(logs.shape)


def shares_at(coordinates: Coordinates, beta: Array) -> Array:
    (_, owner, offset), places = coordinates.design, coordinates.problem.parameters.share_places
    return np.asarray(softmax(np.r_[0, offset[0, places] + beta @ (owner[:, None] == places)]))
