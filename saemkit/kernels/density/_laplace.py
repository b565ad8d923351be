"""The Laplace approximation of a subject's conditional distribution."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from numba.extending import register_jitable

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.density._arrow import Arrow, factorise, solve_root, solve_transpose
from saemkit.kernels.density._population import block_of
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, splat, where
from saemkit.kernels.numerics._maths import log_of_parts, split_exponent


class Quadratic(NamedTuple):
    """A quadratic approximation of the data's log-density: its gradient and information at phi."""

    phi: Array
    gradient: Array
    information: Array


@inline
def quadratic_at(rows: Any, subject: int) -> Quadratic:
    """One subject's, from a tuple with these fields that has a row for every subject."""
    return Quadratic(rows.phi[subject], rows.gradient[subject], rows.information[subject])


@routine
def curvature(quadratic: Quadratic, phi: LaneArray) -> Lanes:
    """d' H d, where d is the gap from the quadratic's phi to these first entries of another."""
    squares = splat(0.0)
    for k in range(len(phi)):
        pull = splat(0.0)
        for other in range(k):
            pull += quadratic.information[k, other] * (phi[other] - quadratic.phi[other])
        gap = phi[k] - quadratic.phi[k]
        squares += gap * (2.0 * pull + quadratic.information[k, k] * gap)
    return squares


class Laplace(NamedTuple):
    """The Gaussian that z's conditional distribution would be, if the quadratic were exact."""

    mean: Array
    root: Array  # Of its precision, as in _arrow.py.


def new_laplace(size: int, zeros: Callable[..., Array] = LaneArray.zeros) -> Laplace:
    return Laplace(zeros(size), zeros(size * size).reshape(size, size))


@routine
def laplace_approximation(
    quadratic: Quadratic,
    weight: Lanes,
    typical: Array,
    factor: Array,
    arrow: Arrow,
    laplace: Laplace,
) -> None:
    """Fills `laplace`, with the precision I + L' H L, where H is the quadratic's information.

    `weight` multiplies the data's log-density. Each argument may be of floats or of lanes.
    """
    (phi, gradient, information), (mean, root) = quadratic, laplace
    for a in range(arrow.size):
        mean[a] = 0.0
    for k in range(arrow.size):
        pull = gradient[k]
        for m in range(len(typical)):
            pull += information[k, m] * (phi[m] - typical[m])
        start, stop, past = block_of(factor, arrow.between, k)
        for a in range(start, stop):
            mean[a] += factor[k - past, a - past] * (weight * pull)
    factorise(arrow, information, weight, factor, root)
    solve_root(arrow, root, mean)
    solve_transpose(arrow, root, mean)


@inline
def log_volume(arrow: Arrow, root: LaneArray) -> Lanes:
    """Half the log-determinant of a Laplace approximation's covariance."""
    product, exponents = splat(1.0), splat(0.0)  # Kept in range, for hundreds of occasions.
    for k in range(arrow.size):
        product, exponent = split_exponent(product * root[k, k])
        exponents += where(root[k, k] > 0.0, exponent, math.nan)
    return log_of_parts(product, exponents)


@register_jitable
def is_far(squares: Any, size: int) -> Any:
    """Whether a standardised z with this sum of squares lies outside the approximation.

    A chi-square with `size` degrees of freedom is beyond this bound under once in 10,000 draws.
    """
    return squares > 2 * size + 16
