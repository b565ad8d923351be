"""Central differences, for first and second derivatives in several directions."""

from functools import cache

import numpy as np

from saemkit._arrays import Array


@cache
def stencil(size: int) -> Array:
    """[point, direction]: the origin, a step up each direction and each pair, then down."""
    rows, columns = np.tril_indices(size, -1)
    up = np.vstack([np.eye(size), np.eye(size)[rows] + np.eye(size)[columns]])
    return np.vstack([np.zeros(size), up, -up])


def differences(values: Array, size: int) -> tuple[Array, Array]:
    """From values[point, ...]: slopes[direction, ...] and curvatures[direction, direction, ...]."""
    up, down = np.split(values[1:], 2)
    bends, (rows, columns) = up + down - 2 * values[0], np.tril_indices(size, -1)
    curvatures = np.empty((size, size, *values.shape[1:]))
    curvatures[range(size), range(size)] = bends[:size]
    crossed = (bends[size:] - bends[rows] - bends[columns]) / 2
    curvatures[rows, columns] = curvatures[columns, rows] = crossed
    return (up[:size] - down[:size]) / 2, curvatures
