"""Tilts the points' weights, so that a Gaussian's mean and covariance come out right.

A score is nearly a quadratic in u, so this removes most of its Monte Carlo error. Survey
statistics calls it raking. It acts as a control variate.
"""

import math

from numba.extending import register_jitable

from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.importance._bending import clipped
from saemkit.kernels.importance._points import Points
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray, fma, splat, total
from saemkit.kernels.numerics._maths import exp

_ROUNDS = 3  # Each takes the moments to be uncorrelated, and removes about half of what is left.
_DAMPING = 0.8  # With few points they are correlated, and a whole step would overshoot.
_POINTS_PER_MOMENT = 4  # With fewer, the rounds may diverge.
_REACH = 2.5  # In SDs. The tilt goes no further, or the wide points would get huge weights.
_MOST_EFFECTS = 16  # Beyond this, the moments cost more than the model does.


@register_jitable
def points_to_calibrate(size: int) -> int:
    return _POINTS_PER_MOMENT * (size + 3) * size // 2


@routine
def calibrate(points: Points, blocks: int, size: int) -> float:
    """Changes the weights of points that are not nested. Gives the log of their new factor."""
    constant = 0.0
    if size > _MOST_EFFECTS or blocks * WIDTH < points_to_calibrate(size):
        return constant
    u, shares, errors = points.u[:blocks], points.normal_shares[:blocks], points.errors
    for _ in range(_ROUNDS):
        for a in range(size):
            errors[a, a + 1] = _moment(u, shares, a, -1)
            for b in range(a + 1):
                errors[a, b] = (_moment(u, shares, a, b) - (a == b)) * (0.5 if a == b else 1.0)
        mass, near = splat(0.0), points.bent
        for block in range(blocks):
            tilt = splat(0.0)
            for a in range(size):
                near[a], slope = clipped(u[block, a], _REACH), splat(errors[a, a + 1])
                for b in range(a + 1):
                    slope = fma(errors[a, b], near[b], slope)
                tilt -= _DAMPING * slope * near[a]
            points.log_weights[block, 0] += tilt
            shares[block, 0] *= exp(tilt)
            mass += shares[block, 0]
        for block in range(blocks):
            shares[block, 0] *= 1 / total(mass)
        constant -= math.log(total(mass))
    return constant


@inline
def _moment(u: LaneArray, shares: LaneArray, a: int, b: int) -> float:
    """The mean of u_a u_b, or with b = -1 that of u_a."""
    summed = splat(0.0)
    for block in range(len(u)):
        summed = fma(shares[block, 0] * u[block, a], u[block, b] if b >= 0 else splat(1.0), summed)
    return float(total(summed))
