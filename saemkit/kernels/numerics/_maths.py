"""The functions of the model language, on lanes. libm's are scalar, so exp and log are our own."""

import math

from saemkit.kernels.compiler._jit import inline
from saemkit.kernels.numerics._lanes import (
    WIDTH,
    Lanes,
    fabs,
    floor,
    fma,
    from_bits,
    lane,
    lane_by_lane,
    negative,
    polynomial,
    splat,
    to_bits,
    where,
)

# ln 2 in two parts, the first short enough for its product with an exponent to be exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_MANTISSA = 2**52 - 1
_ONE = 1023 << 52
_TWO_TO_52 = (1023 + 52) << 52

_exp_near_zero = polynomial(*(1 / math.factorial(n) for n in range(13)))
_exprel_near_zero = polynomial(*(1 / math.factorial(n + 1) for n in range(10)))
_atanh_series = polynomial(*(2 / (2 * n + 1) for n in range(10)))
_stirling_series = polynomial(1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_STIRLING = 8  # From here on that series is good to 1e-14.


@inline
def exp(x: Lanes) -> Lanes:
    """Relative error below 1e-15. Results under 3e-308 are 0, and over 1.2e308 infinite."""
    rounder = 1.5 * 2.0**52 + 1023  # Adding it leaves the biased exponent in the low bits.
    shifted = fma(x, 1 / math.log(2), rounder)
    power = shifted - rounder
    rest = fma(power, -_LN2_LOW, fma(power, -_LN2_HIGH, x))
    value = _exp_near_zero(rest) * from_bits(to_bits(shifted) << 52)
    return where(x < -708.0, 0.0, where(x > 709.4, math.inf, value))


@inline
def split_exponent(x: Lanes) -> tuple[Lanes, Lanes]:
    """m in [1, 2) and e with x = m * 2**e, for a positive, finite, normal x."""
    bits = to_bits(x)
    exponent = from_bits((bits >> 52) | _TWO_TO_52) - (2.0**52 + 1023)
    return from_bits((bits & _MANTISSA) | _ONE), exponent


@inline
def log_of_parts(mantissa: Lanes, exponent: Lanes) -> Lanes:
    high = mantissa > math.sqrt(2)
    mantissa = where(high, mantissa * 0.5, mantissa)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return fma(exponent + high, math.log(2), ratio * _atanh_series(ratio * ratio))


@inline
def log_of_positive(x: Lanes) -> Lanes:
    mantissa, exponent = split_exponent(x)
    return log_of_parts(mantissa, exponent)


@inline
def log(x: Lanes) -> Lanes:
    subnormal = x < 2.0**-1022
    mantissa, exponent = split_exponent(where(subnormal, x * 2.0**54, x))
    value = log_of_parts(mantissa, where(subnormal, exponent - 54.0, exponent))
    return where(x > 0.0, where(x < math.inf, value, x), where(x == 0.0, -math.inf, math.nan))


@inline
def log1p(x: Lanes) -> Lanes:
    """The last factor undoes the rounding of 1 + x (Goldberg 1991)."""
    rounded = 1.0 + x
    return where((rounded == 1.0) + (x == math.inf), x, log(rounded) * (x / (rounded - 1.0)))


@inline
def expm1(x: Lanes) -> Lanes:
    return where(fabs(x) < 0.1, x * _exprel_near_zero(x), exp(x) - 1.0)


@inline
def log_expit(x: Lanes) -> Lanes:
    """To within 1e-15, which near 0 is not a relative error."""
    return minimum(x, splat(0.0)) - log_of_parts(1.0 + exp(negative(fabs(x))), splat(0.0))


@inline
def log_rising(x: Lanes, n: Lanes) -> Lanes:
    """lgamma(x + n) - lgamma(x), for x > 0. It keeps its precision however large x is."""
    low, high, z = splat(1.0), splat(1.0), where(x < _STIRLING, x + _STIRLING, x)
    for k in range(_STIRLING):
        low, high = low * (x + k), high * (x + n + k)
    shifted = (z - 0.5) * log1p(n / z) + n * (log(z + n) - 1.0)
    shifted += _stirling_series(1.0 / ((z + n) * (z + n))) / (z + n)
    shifted -= _stirling_series(1.0 / (z * z)) / z
    return shifted - where(x < _STIRLING, log(high / low), 0.0)


@inline
def power(base: Lanes, exponent: Lanes) -> Lanes:
    size = where(exponent == 0.0, 1.0, exp(exponent * log(fabs(base))))
    parity = exponent - 2.0 * floor(exponent * 0.5)
    sign = where(parity == 0.0, 1.0, where(parity == 1.0, -1.0, math.nan))
    return where(base < 0.0, sign * size, size)


@inline
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return where(a < b, a, where(a == a, b, a))  # NaN in either gives NaN.


@inline
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return where(a > b, a, where(a == a, b, a))


@inline
def is_finite(x: Lanes) -> Lanes:
    return fabs(x) < math.inf


@inline
def best_lane(x: Lanes) -> int:
    best = 0
    for index in range(1, WIDTH):
        if lane(x, index) > lane(x, best):
            best = index
    return best


@inline
def gathered(rate: Lanes, reciprocal: Lanes, time: Lanes) -> Lanes:
    """The integral of exp(rate * s) up to this time."""
    x = rate * time
    return where(fabs(x) < 0.1, time * _exprel_near_zero(x), (exp(x) - 1.0) * reciprocal)


@inline
def digamma(x: Lanes) -> Lanes:
    """For Jacobians: a central difference, good to about 1e-9."""
    step = 1e-5 * fabs(x)
    return (lgamma(x + step) - lgamma(x - step)) / (2.0 * step)


@inline
def expit(x: Lanes) -> Lanes:
    return 1.0 / (1.0 + exp(negative(x)))


@inline
def logit(x: Lanes) -> Lanes:
    return log(x / (1.0 - x))


@inline
def normcdf(x: Lanes) -> Lanes:
    return 0.5 * erfc(x * -math.sqrt(0.5))


@inline
def log10(x: Lanes) -> Lanes:
    return log(x) * (1 / math.log(10))


@inline
def log2(x: Lanes) -> Lanes:
    return log(x) * (1 / math.log(2))


erf, erfc, gamma, lgamma = map(lane_by_lane, (math.erf, math.erfc, math.gamma, math.lgamma))
sin, cos, tan, asin, acos, atan = map(
    lane_by_lane, (math.sin, math.cos, math.tan, math.asin, math.acos, math.atan)
)
sinh, cosh, tanh = map(lane_by_lane, (math.sinh, math.cosh, math.tanh))
