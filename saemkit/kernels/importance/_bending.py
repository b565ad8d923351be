"""A quadratic map that bends Gaussian points to follow a curved or skewed distribution.

It is a triangular transport map. Coordinate k depends on its drivers: itself, and the first few
coordinates of its block, which are the widest. With s for a driver's value,
bends[k, a, b] is the coefficient of s_a s_b. It is near the third Hermite moment of u_k s_a s_b.
"""

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, fma, splat, total
from saemkit.kernels.numerics._maths import exp, maximum, minimum

_REACH = 4.0  # In SDs. Beyond it, a driver bends the others no further.
_SKEW_REACH = 2.5  # A coordinate bends itself up to here, and goes on straight.
_NO_SKEW = 1e-4  # Below it, rounding would exceed the gain.
_CUBIC_SLOPE = 2.73  # Of u**3 on u, for a normal u that is clipped at `_SKEW_REACH`.


@inline
def clipped(u: Lanes, reach: float) -> Lanes:
    return minimum(maximum(u, splat(-reach)), splat(reach))


@routine
def bend(u: LaneArray, bends: Array, bent: LaneArray) -> Lanes:
    """Fills `bent` from one block of u, and gives the log of the Jacobian.

    A coordinate's own place among its drivers is the last.
    """
    own, log_jacobian = bends.shape[1] - 1, splat(0.0)
    for k in range(len(u)):
        shift, log_scale = splat(0.0), splat(0.0)
        for a in range(min(k, own)):
            slope = splat(0.0)
            for b in range(a + 1):
                slope = fma(bends[k, a, b], clipped(u[b], _REACH), slope)
            shift += slope * clipped(u[a], _REACH) - bends[k, a, a]
            log_scale = fma(bends[k, own, a], clipped(u[a], _REACH), log_scale)
        # The square of itself is taken as an exponential, which rises however large it is.
        rate, near = 2 * bends[k, own, own], clipped(u[k], _SKEW_REACH)
        skewed = u[k]
        if abs(rate) > _NO_SKEW:
            slope = exp(rate * near)
            skewed = (slope - 1.0) * (1 / rate) - rate / 2 + slope * (u[k] - near)
            log_jacobian += rate * near
        bent[k] = (skewed * exp(log_scale) if k else skewed) + shift
        log_jacobian += log_scale
    return log_jacobian


@routine
def add_bends(u: LaneArray, start: int, stop: int, gaps: LaneArray, bends: Array) -> None:
    """Adds the bends that would give u[block, start:stop] these gaps[block] from normal shares."""
    own = bends.shape[1] - 1
    for k in range(start, stop):
        for a in range(min(k - start, own)):
            for b in range(a + 1):
                moment = _hermite_moment(u, k, start + a, start + b, gaps)
                bends[k, a, b] += moment / (1 + (a == b))
            bends[k, own, a] += _hermite_moment(u, start + a, k, k, gaps) / 2
        cubic = splat(0.0)
        for block in range(len(gaps)):
            near = clipped(u[block, k], _SKEW_REACH)
            cubic += gaps[block] * near * (near * near - _CUBIC_SLOPE)
        bends[k, own, own] += total(cubic) / 6


@inline
def _hermite_moment(u: LaneArray, k: int, a: int, b: int, gaps: LaneArray) -> float:
    summed = splat(0.0)
    for block in range(len(gaps)):
        pair = clipped(u[block, a], _REACH) * clipped(u[block, b], _REACH) - 1.0 * (a == b)
        summed = fma(gaps[block] * clipped(u[block, k], _REACH), pair, summed)
    return float(total(summed))
