"""The closed form of a small linear system: exp(A t) is the sum of P_k exp(lambda_k t).

The P_k are the residues of the Laplace transform, so this derives the textbook's formulae for any
layout in which no more than three compartments exchange with each other.
"""

from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from saemkit.model.language._terms import Term

# The closed form's code grows with the cube of the states, and so does compiling it.
_MOST_STATES = 6
# To eigenvalues that nearly meet. Beyond that, scaling and squaring takes over.
_MOST_DIGITS_LOST = 3
# Of an exchange's rate, times the span. Added to that rate, an elimination's is rounded, and the
# solution is then off by this times 1e-16.
_FASTEST_EXCHANGE = 1e10

Matrix = list[list[Term]]


class Spectrum(NamedTuple):
    eigenvalues: list[Term]
    projectors: list[Matrix]
    separated: Term  # 1 where the eigenvalues are real, and far enough apart to keep accuracy.


def spectrum(matrix: Matrix, span: Term) -> Spectrum | None:
    """`span` is the longest time of interest. None if there is no usable closed form."""
    size, tape = len(matrix), span.tape
    links = np.array([[not entry.is_zero for entry in row] for row in matrix]) | np.eye(
        size, dtype=bool
    )
    feeds = np.linalg.matrix_power(links, size)  # [i, j]: what is in j reaches i.
    blocks = {tuple(np.flatnonzero(row).tolist()) for row in feeds & feeds.T}
    if size > _MOST_STATES or max(map(len, blocks)) > 3:
        return None
    roots = [tape.zero] * size
    for block in sorted(blocks):
        for k, root in zip(block, _eigenvalues(_part(matrix, block, block)), strict=True):
            roots[k] = root

    projectors = [[[tape.zero] * size for _ in matrix] for _ in matrix]
    pairs: set[tuple[int, int]] = set()
    for i, j in np.argwhere(feeds).tolist():
        between = np.flatnonzero(feeds[i] & feeds[:, j]).tolist()
        pairs.update(combinations(between, 2))
        for k in between:
            projectors[k][i][j] = _residue(matrix, roots, between, k, i, j)
    if any(roots[a] is roots[b] for a, b in pairs):
        return None

    loss = tape.one
    for a, b in sorted(pairs):
        sizes = tape.apply("maximum", *(tape.apply("fabs", roots[k]) for k in (a, b)))
        loss *= tape.apply("maximum", sizes, tape.one / span) * _reciprocal_gap(roots, a, b)
    separated = tape.apply("<", tape.apply("fabs", loss), 10.0**_MOST_DIGITS_LOST)
    for k in (block[0] for block in sorted(blocks) if len(block) > 1):
        separated *= tape.apply("<", tape.apply("fabs", roots[k]) * span, _FASTEST_EXCHANGE)
    return Spectrum(roots, projectors, separated)


def _residue(matrix: Matrix, roots: list[Term], between: list[int], k: int, i: int, j: int) -> Term:
    """Of entry (i, j) of (s - A)^-1 at s = lambda_k. Only states between j and i take part."""
    zero = roots[k].tape.zero
    shifted = [
        [(roots[k] if a == b else zero) - entry for b, entry in enumerate(row)]
        for a, row in enumerate(matrix)
    ]
    rows, columns = (tuple(m for m in between if m != left_out) for left_out in (j, i))
    if not rows:
        return zero.tape.one
    minor = _determinant(_part(shifted, rows, columns))
    gaps = [_reciprocal_gap(roots, k, m) for m in between if m != k]
    flips = between.index(i) + between.index(j) + between.index(k)
    return minor * (prod(gaps[1:], start=gaps[0]) * (-1.0) ** flips)


def _reciprocal_gap(roots: list[Term], a: int, b: int) -> Term:
    """Always the earlier root less the later, so that each pair costs one division."""
    return roots[a].tape.one / (roots[min(a, b)] - roots[max(a, b)])


def _part(matrix: Matrix, rows: tuple[int, ...], columns: tuple[int, ...]) -> Matrix:
    return [[matrix[i][j] for j in columns] for i in rows]


def _determinant(matrix: Matrix) -> Term:
    if len(matrix) == 1:
        return matrix[0][0]
    total = matrix[0][0].tape.zero
    for j, entry in enumerate(matrix[0]):
        if not entry.is_zero:
            term = entry * _determinant([row[:j] + row[j + 1 :] for row in matrix[1:]])
            total = total - term if j % 2 else total + term
    return total


def _eigenvalues(block: Matrix) -> list[Term]:
    """NaN if any is complex."""
    if len(block) == 1:
        return block[0]
    trace = sum((block[k][k] for k in range(1, len(block))), block[0][0])
    if len(block) == 2:
        return _quadratic_roots(trace, _determinant(block))
    first, second, third = (_determinant(_part(block, x, x)) for x in combinations(range(3), 2))
    pairs = first + second + third
    lowest = _lowest_cubic_root(trace, pairs, _determinant(block))
    product = _determinant(block) / lowest
    return [lowest, *_quadratic_roots((pairs - product) / lowest, product)]


def _quadratic_roots(total: Term, product: Term) -> list[Term]:
    tape, half = total.tape, total * 0.5
    spread = tape.apply("sqrt", half * half - product)
    larger = tape.apply("where", half > 0.0, half + spread, half - spread)
    return [larger, product / larger]


def _lowest_cubic_root(total: Term, pairs: Term, product: Term) -> Term:
    """Viete's formula. Its cos(acos(r) / 3) is 1/2 + w, where 4 w^3 + 6 w^2 = 1 + r.

    Newton's method finds w on lanes, which acos and cos would not.
    """
    tape, mean = total.tape, total * (1 / 3)
    square = mean * mean - pairs * (1 / 3)
    radius = tape.apply("sqrt", square)
    lifted = (mean * (pairs * 0.5 - mean * mean) - product * 0.5) / (square * radius) + 1.0
    s = tape.apply("sqrt", lifted)
    w = s * ((s * 0.00992 - 0.0527) * s + 0.40825)
    for _ in range(3):
        w = (w * w * (w * 8.0 + 6.0) + lifted) / (w * (w + 1.0) * 12.0)
    # In a system that grows, this root may be too small to divide the others out by.
    return tape.apply("where", total > 0.0, float("nan"), mean - radius * (w * 2.0 + 1.0))
