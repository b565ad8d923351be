"""The standard normal distribution on an interval, accurate however far into a tail that lies."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, kernel, routine
from saemkit.kernels.numerics._lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    any_lane,
    blocks_for,
    fabs,
    polynomial,
    splat,
    sqrt,
    where,
)
from saemkit.kernels.numerics._maths import exp, is_finite, log, log_of_positive
from saemkit.kernels.numerics._random import new_streams, normal, uniform

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_MIDDLE, _DEGREE = 5.0, 22  # Where the map is centred, and the degree that then gives about 1e-14.
_FAR = 1e3  # In SDs. Further out the variance is lost to rounding, and is below 1e-6.
_NORMAL_IS_BETTER = -0.47  # Below this bound, plain draws are accepted more often than Robert's.
_MOST_ATTEMPTS = 200  # Each succeeds at least a third of the time.


def _smooth_tail(t: Any) -> Any:
    """Mapped to [-1, 1] and scaled as by Shepherd and Laframboise (1981), it is nearly flat."""
    x = _MIDDLE * (1 + t) / (1 - t)
    return (x + _MIDDLE) * erfcx(x / math.sqrt(2)) / 2


_tail_series = polynomial(
    *np.polynomial.chebyshev.cheb2poly(
        np.polynomial.chebyshev.chebinterpolate(_smooth_tail, _DEGREE)
    )
)


@inline
def _tail(x: Lanes) -> Lanes:
    """P(X > |x|) exp(x**2 / 2), with a relative error of about 1e-14."""
    inverse = 1.0 / (fabs(x) + _MIDDLE)
    return _tail_series(1.0 - 2 * _MIDDLE * inverse) * inverse


@inline
def _turned(low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Mirrored if need be, so that the interval lies mostly above 0. Then the sign to undo that."""
    mirror = low + high < 0.0
    return where(mirror, 0.0 - high, low), where(mirror, 0.0 - low, high), 1.0 - 2.0 * mirror


@routine
def probability(low: Lanes, high: Lanes) -> tuple[Lanes, Lanes]:
    """q and m, where it is m exp(-q / 2). Neither underflows. q is NaN if there is no chance."""
    near, far, _ = _turned(low, high)
    square = where(near > 0.0, near * near, 0.0)
    mass = where(near > 0.0, _tail(near), 1.0 - exp(-0.5 * near * near) * _tail(near))
    if any_lane(1.0 - (far == math.inf)):
        mass -= exp(0.5 * (square - far * far)) * _tail(far)
    return where(mass > 1e-300, square, math.nan), mass


@routine
def moments(low: Lanes, high: Lanes) -> tuple[Lanes, Lanes]:
    """The mean, and 1 less the variance: the share of a measurement's information that is kept."""
    (near, far, sign), (square, mass) = _turned(low, high), probability(low, high)
    at_near = exp(0.5 * (square - near * near)) / (_ROOT_TWO_PI * mass)
    at_far = exp(0.5 * (square - far * far)) / (_ROOT_TWO_PI * mass)
    mean = at_near - at_far
    kept = mean * mean + where(at_far > 0.0, far * at_far, 0.0)
    kept -= where(at_near > 0.0, near * at_near, 0.0)
    return sign * mean, where((kept > 1.0) + (near > _FAR), 1.0, where(kept < 0.0, 0.0, kept))


@routine
def truncated_normal(low: Lanes, high: Lanes, stream: LaneArray) -> Lanes:
    """Robert's (1995) rejection sampler. NaN for an interval that is empty or not a number."""
    near, far, sign = _turned(low, high)
    peak = where(near > 0.0, near, 0.0)
    is_short, is_open = (far - peak) * (far + peak) < 2.0, near < _NORMAL_IS_BETTER
    rate = 0.5 * (near + sqrt(near * near + 4.0))
    drawn, pending = splat(math.nan), near < far
    for _ in range(_MOST_ATTEMPTS):
        share = uniform(stream)
        x = where(is_open, normal(stream), near - log_of_positive(share) / rate)
        x = where(is_short, near + share * (far - near), x)
        cost = where(is_open, 0.0, (x - rate) * (x - rate))
        cost = where(is_short, (x - peak) * (x + peak), cost)
        accepted = pending * (x >= near) * (x <= far)
        accepted *= log_of_positive(uniform(stream)) < -0.5 * cost
        drawn, pending = where(accepted, x, drawn), pending - accepted
        if not any_lane(pending):
            break
    return where(is_finite(drawn), sign * drawn, math.nan)


@kernel
def _describe(intervals: LaneArray, stream: LaneArray, found: LaneArray) -> None:
    """For intervals[block, end], found[block] has the log-probability, `moments` and a draw."""
    for block in range(len(intervals)):
        low, high = intervals[block, 0], intervals[block, 1]
        square, mass = probability(low, high)
        found[block, 0] = log(mass) - 0.5 * square
        found[block, 1], found[block, 2] = moments(low, high)
        found[block, 3] = truncated_normal(low, high, stream)


class Truncated(NamedTuple):
    """Of a standard normal variable, given that it lies in an interval."""

    log_probability: Array
    mean: Array
    kept: Array  # 1 less the variance.
    draw: Array


def truncated(low: Array, high: Array, seed: int | np.random.Generator = 0) -> Truncated:
    """For each interval from `low` to `high`. This is the way in from NumPy."""
    if not low.size:
        return Truncated(*[low] * 4)
    blocks = blocks_for(low.size)
    ends = np.stack([np.resize(end, (blocks, WIDTH)) for end in (low, high)], axis=1)
    found = LaneArray.zeros(blocks, len(Truncated._fields))
    _describe(LaneArray.of(ends), new_streams(np.random.default_rng(seed), 1)[0], found)
    parts = found.numbers.transpose(1, 0, 2)
    return Truncated(*(part.ravel()[: low.size].reshape(low.shape) for part in parts))
