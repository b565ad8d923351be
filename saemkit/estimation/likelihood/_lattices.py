"""Lattices of points in the unit cube, which integrate far better than random ones."""

from functools import cache

import numpy as np

from saemkit._arrays import Array

_CANDIDATES = 64  # For each component. Trying every one would cost more than a small fit.
_FEW_DIMENSIONS = 10  # Those beyond get a tenth of the weight, and candidates of their own.


@cache
def generating_vectors(size: int, highest: int) -> Array:
    """[log_size]: the generating vector of a lattice with 2**log_size points."""
    return np.array(
        [_generating_vector(size, log_size) for log_size in range(highest + 1)], dtype=float
    )


@cache
def _generating_vector(size: int, log_size: int) -> Array:
    """A rank-1 lattice, component by component, on the P2 criterion (Sloan and Joe 1994)."""
    points = 2**log_size
    if size == 0:
        return np.zeros(0, np.int64)
    earlier = _generating_vector(size - 1, log_size)
    # Many dimensions would use up one set of candidates, and heavy weights there would leave
    # little but the origin in the criterion.
    extra = max(size - _FEW_DIMENSIONS, 0)
    spaced = (np.arange(_CANDIDATES) + _CANDIDATES * extra) * (np.sqrt(5) - 1) / 2 % 1
    candidates = np.unique((spaced * points / 4).astype(np.int64) * 2 + 1)
    x = np.arange(points) / points
    kernel = 1 + (0.5 if extra else 5) * (x * x - x + 1 / 6)

    def roughness(multipliers: Array) -> Array:
        return np.asarray(kernel[np.outer(multipliers, np.arange(points)) & points - 1])

    criterion = roughness(candidates) @ roughness(earlier).prod(axis=0)
    return np.append(earlier, candidates[np.argmin(np.round(criterion / points, 12))])
