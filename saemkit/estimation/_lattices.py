"""Lattices of points in the unit cube, which integrate far better than random ones."""

from functools import cache

import numpy as np

from saemkit.kernels._lanes import Array


@cache
def lattices(size: int, highest: int) -> Array:
    """[level]: the generating vector of a lattice with 2**level points."""
    return np.array([_generating_vector(size, level) for level in range(highest + 1)], dtype=float)


@cache
def _generating_vector(size: int, level: int) -> Array:
    """A rank-1 lattice, component by component, on the P2 criterion (Sloan and Joe 1994)."""
    points = 2**level
    if size == 0:
        return np.zeros(0)
    earlier = _generating_vector(size - 1, level)
    spaced = np.arange(64) * (np.sqrt(5) - 1) / 2 % 1
    candidates = np.unique((spaced * points / 4).astype(np.int64) * 2 + 1)

    # In many dimensions, equal weights would leave nothing but the origin in the criterion.
    weights = np.where(np.arange(size) < 10, 5, 1)

    def roughness(multipliers: Array, weight: Array) -> Array:
        x = np.outer(multipliers, np.arange(points)) % points / points
        return np.asarray(1 + weight * (x * x - x + 1 / 6))

    criterion = roughness(candidates, weights[-1]) @ roughness(earlier, weights[:-1, None]).prod(
        axis=0
    )
    return np.append(earlier, candidates[np.argmin(np.round(criterion / points, 12))])
