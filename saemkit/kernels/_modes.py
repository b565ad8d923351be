"""Each subject's conditional mode, by damped Fisher scoring from a start in every lane."""

import math
from collections.abc import Callable
from typing import NamedTuple

from saemkit.kernels._arrow import Arrow, factorise, solve_root, solve_transpose
from saemkit.kernels._density import Records, arrow_of, log_likelihood
from saemkit.kernels._derivatives import differentiate
from saemkit.kernels._jit import inline, kernel, routine
from saemkit.kernels._lanes import Array, LaneArray, Lanes, lane, splat, total, where
from saemkit.kernels._maths import best_lane, log_of_parts, split_exponent
from saemkit.kernels._mcmc import Walker
from saemkit.kernels._population import Design, Population, block_of, place, typical_values

_MOST_STEPS = 200


class Modes(NamedTuple):
    """At each mode: z, phi, and the data's gradient and Fisher information in phi."""

    z: Array
    phi: Array
    gradient: Array
    information: Array


class Tangent(NamedTuple):
    """The data's gradient and Fisher information at phi, for one subject."""

    phi: Array
    gradient: Array
    information: Array


@inline
def tangent_at(modes: Modes | Tangent, subject: int) -> Tangent:
    return Tangent(modes.phi[subject], modes.gradient[subject], modes.information[subject])


class Guess(NamedTuple):
    """z's conditional distribution, if the data's density were Gaussian."""

    mean: Array
    root: Array  # Of its precision, as in _arrow.py.


def new_guess(size: int, zeros: Callable[..., Array] = LaneArray.zeros) -> Guess:
    return Guess(zeros(size), zeros(size * size).reshape(size, size))


class Climber(NamedTuple):
    walker: Walker
    ascent: Guess  # Less z.


@routine
def gaussian_guess(
    tangent: Tangent, weight: Lanes, typical: Array, factor: Array, arrow: Arrow, guess: Guess
) -> None:
    """`weight` multiplies the data's log-density. Each argument may be of floats or of lanes."""
    (phi, gradient, information), (mean, root) = tangent, guess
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
    """Half the log-determinant of a guess's covariance."""
    product, exponents = splat(1.0), splat(0.0)  # Kept in range, for hundreds of occasions.
    for k in range(arrow.size):
        product, exponent = split_exponent(product * root[k, k])
        exponents += where(root[k, k] > 0.0, exponent, math.nan)
    return log_of_parts(product, exponents)


@kernel
def find_modes(
    records: Records,
    design: Design,
    population: Population,
    starts: LaneArray,
    tolerance: float,
    modes: Modes,
    subjects: Array,
    climber: Climber,
) -> None:
    """`tolerance` is the gain in log-density below which a lane stops."""
    work = climber.walker.work
    for subject in subjects:
        z = climber.walker.z[: records.histories[subject].effects]
        typical_values(design, population.beta, subject, climber.walker.typical)
        for k in range(len(z)):
            z[k] = starts[subject, k]
        best = best_lane(_climb(records, subject, population.factor, tolerance, climber))
        for k in range(len(z)):
            modes.z[subject, k] = lane(z[k], best)
        for k in range(len(work.phi)):
            modes.phi[subject, k] = lane(work.phi[k], best)
            modes.gradient[subject, k] = lane(work.gradient[k], best)
            for other in range(len(work.phi)):
                modes.information[subject, k, other] = lane(work.information[k, other], best)


@routine
def _climb(
    records: Records, subject: int, factor: Array, tolerance: float, climber: Climber
) -> Lanes:
    work, typical, between = climber.walker.work, climber.walker.typical, records.between
    size = records.histories[subject].effects
    z, proposal = climber.walker.z[:size], climber.walker.proposal[:size]
    length = splat(1.0)
    for attempt in range(_MOST_STEPS + 1):
        height = place(typical, factor, between, z, work.phi) + differentiate(
            records, subject, work
        )
        promise = _scoring_direction(factor, arrow_of(records, subject), climber)
        if attempt == _MOST_STEPS or total(length * promise > tolerance) == 0:
            break
        for k in range(len(z)):
            proposal[k] = z[k] + length * climber.ascent.mean[k]
        reached = place(typical, factor, between, proposal, work.phi)
        reached += log_likelihood(records, subject, work, work.outputs)
        rise = where(height > -math.inf, reached - height, 0.0)
        for k in range(len(z)):
            z[k] = where(rise > 0.0, proposal[k], z[k])
        # The next length is the top of the parabola through what was seen, within limits.
        top = length * (length * promise) / (2.0 * (length * promise - rise))
        top = where(rise < length * promise, top, 2.0 * length)
        length = where(
            top > 0.1 * length, where(top < 2.0 * length, top, 2.0 * length), 0.1 * length
        )
    return height


@inline
def _scoring_direction(factor: Array, arrow: Arrow, climber: Climber) -> Lanes:
    """Solves (I + L' H L) ascent = L' g - z, and gives the slope along the ascent."""
    work, (ascent, root), promise = climber.walker.work, climber.ascent, splat(0.0)
    for a in range(arrow.size):
        _, stop, past = block_of(factor, arrow.between, a)
        ascent[a] = 0.0 - climber.walker.z[a]
        for k in range(a, stop):
            ascent[a] += factor[k - past, a - past] * work.gradient[k]
    factorise(arrow, work.information, 1.0, factor, root)
    solve_root(arrow, root, ascent)
    for a in range(arrow.size):
        promise += ascent[a] * ascent[a]
    solve_transpose(arrow, root, ascent)
    return promise
