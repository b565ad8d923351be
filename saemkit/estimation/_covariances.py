"""The rows of L under fixed variances and covariances.

A fixed covariance is a linear condition on a row, given those above. So the row is the shortest
that meets the conditions, plus a part at right angles to it, which its free entries settle. With a
fixed variance that part lies on a sphere, which is reached by stereographic projection.
"""

import numpy as np

from saemkit._arrays import Array


def whole_factors(factors: Array, held: Array) -> Array:
    """From factors[population] with the free entries alone. held[a, b] is NaN where it is free."""
    for k in _held_rows(held):
        row, tied = factors[:, k], np.flatnonzero(~np.isnan(held[k, :k]))
        shortest = _shortest(factors, held, k)
        if on_sphere := not np.isnan(held[k, k]):
            squares = (row**2).sum(axis=1)
            row *= 2
            row[:, k] = 1 - squares
        if len(tied):
            above = np.nan_to_num(factors[:, tied])
            row[:, tied] = -(np.linalg.pinv(above[..., tied]) @ above @ row[..., None])[..., 0]
        if on_sphere:
            with np.errstate(invalid="ignore"):
                left = held[k, k] - (shortest**2).sum(axis=1)
                row *= np.sqrt(left / (row**2).sum(axis=1))[:, None]
        row += shortest
    return factors


def free_entries(factor: Array, held: Array) -> Array:
    """The reverse, for one factor. Its other entries mean nothing."""
    found = factor.copy()
    for k in _held_rows(held):
        found[k] -= _shortest(factor[None], held, k)[0]
        found[k, :k] *= np.isnan(held[k, :k])
        if not np.isnan(held[k, k]):
            found[k] /= np.linalg.norm(found[k]) + found[k, k]
    return found


def _held_rows(held: Array) -> list[int]:
    return sorted(set((held == held).nonzero()[0].tolist()))


def _shortest(factors: Array, held: Array, k: int) -> Array:
    if not len(tied := np.flatnonzero(~np.isnan(held[k, :k]))):
        return np.zeros(factors.shape[:2])
    return np.asarray(np.linalg.pinv(np.nan_to_num(factors[:, tied])) @ held[k, tied])
