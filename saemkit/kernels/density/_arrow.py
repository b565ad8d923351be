"""The precision of z, an arrowhead matrix: after a washout, kappas meet only the subject's eta.

Eliminating each group of kappas first, and the subject's effects last, fills in nothing. So the
work grows in step with the occasions. Matrices are of floats or of lanes, below the diagonal.
"""

from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.density._population import block_of
from saemkit.kernels.numerics._lanes import Lanes, sqrt


class Arrow(NamedTuple):
    """The matrix's shape: `between` full rows, then groups of kappas that meet no other group."""

    size: int
    between: int
    coupled: int  # The kappas in a group.


@inline
def count_groups(arrow: Arrow) -> int:
    kappas = arrow.size - arrow.between
    return 1 + ((kappas + arrow.coupled - 1) // arrow.coupled if kappas else 0)


@inline
def group_of(arrow: Arrow, group: int) -> tuple[int, int, int]:
    """Its start and stop, and how many of the first entries it meets. Group 0 is the subject's."""
    if group == 0:
        return 0, arrow.between, 0
    start = arrow.between + (group - 1) * arrow.coupled
    return start, min(start + arrow.coupled, arrow.size), arrow.between


@inline
def gap_before(arrow: Arrow, k: int) -> int:
    """How many earlier kappas entry k does not meet."""
    is_kappa = arrow.between < k < arrow.size
    return (k - arrow.between) // arrow.coupled * arrow.coupled if is_kappa else 0


@inline
def past_gap(arrow: Arrow, gap: int, count: int) -> int:
    """The entry that is this many into a row, when its gap is not counted."""
    return count + gap * (count >= arrow.between)


@routine
def factorise(arrow: Arrow, information: Array, weight: Lanes, factor: Array, root: Array) -> None:
    """R, with R R' = I + weight L' H L. Its diagonal is left inverted."""
    for k in range(arrow.size):
        gap = gap_before(arrow, k)
        for count in range(k + 1 - gap):
            root[k, past_gap(arrow, gap, count)] = 1.0 * (count == k - gap)
    for k in range(arrow.size):
        (start, stop, past), gap = block_of(factor, arrow.between, k), gap_before(arrow, k)
        for count in range(stop - gap):
            b = past_gap(arrow, gap, count)
            other_start, other_stop, other_past = block_of(factor, arrow.between, b)
            weighted = 0.0
            for m in range(other_start, other_stop):
                weighted += information[k, m] * factor[m - other_past, b - other_past]
            for a in range(max(b, start), stop):
                root[a, b] += factor[k - past, a - past] * (weight * weighted)
    for group in range(count_groups(arrow) - 1, -1, -1):
        start, stop, border = group_of(arrow, group)
        for k in range(start, stop):
            for column in range(start, k + 1):
                rest = root[k, column]
                for j in range(start, column):
                    rest -= root[k, j] * root[column, j]
                root[k, column] = 1.0 / sqrt(rest) if column == k else rest * root[column, column]
            for a in range(border):
                rest = root[k, a]
                for j in range(start, k):
                    rest -= root[k, j] * root[j, a]
                root[k, a] = rest * root[k, k]
                for b in range(a + 1):
                    root[a, b] -= root[k, a] * root[k, b]


@inline
def solve_root(arrow: Arrow, root: Array, vector: Array) -> None:
    """The vector becomes R^-1 times it."""
    for group in range(count_groups(arrow) - 1, -1, -1):
        start, stop, border = group_of(arrow, group)
        for k in range(start, stop):
            for j in range(start, k):
                vector[k] -= root[k, j] * vector[j]
            vector[k] *= root[k, k]
            for a in range(border):
                vector[a] -= root[k, a] * vector[k]


@inline
def solve_transpose(arrow: Arrow, root: Array, vector: Array) -> None:
    """The vector becomes R'^-1 times it, which gives a standard normal one that precision."""
    for group in range(count_groups(arrow)):
        start, stop, border = group_of(arrow, group)
        for k in range(stop - 1, start - 1, -1):
            vector[k] = (vector[k] - _later(root, vector, k, stop, border)) * root[k, k]


@inline
def times_transpose(arrow: Arrow, root: Array, vector: Array) -> None:
    """The inverse of `solve_transpose`."""
    for group in range(count_groups(arrow) - 1, -1, -1):
        start, stop, border = group_of(arrow, group)
        for k in range(start, stop):
            vector[k] = vector[k] / root[k, k] + _later(root, vector, k, stop, border)


@inline
def _later(root: Array, vector: Array, k: int, stop: int, border: int) -> Lanes:
    """Row k of R' times the vector, without the diagonal."""
    rest = 0.0
    for a in range(border):
        rest += root[k, a] * vector[a]
    for j in range(k + 1, stop):
        rest += root[j, k] * vector[j]
    return rest
