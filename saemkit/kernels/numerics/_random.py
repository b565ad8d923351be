"""Random numbers on lanes: xoshiro256++ (Blackman and Vigna 2021), one generator in each lane."""

import math

import numpy as np

from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.numerics._lanes import (
    WIDTH,
    Bits,
    LaneArray,
    Lanes,
    from_bits,
    polynomial,
    sqrt,
    to_bits,
)
from saemkit.kernels.numerics._maths import log_of_positive

_sine_series = polynomial(*((-1) ** n / math.factorial(2 * n + 1) for n in range(11)))


def new_streams(generator: np.random.Generator, count: int) -> LaneArray:
    streams = LaneArray.zeros(count, 4)
    state = generator.integers(2**64, size=(count, 4, WIDTH), dtype=np.uint64)
    streams.numbers.view(np.uint64)[...] = state
    return streams


@inline
def _rotate(x: Bits, by: int) -> Bits:
    return (x << by) | (x >> (64 - by))


@inline
def uniform(stream: LaneArray) -> Lanes:
    """Strictly between 0 and 1."""
    a, b, c, d = to_bits(stream[0]), to_bits(stream[1]), to_bits(stream[2]), to_bits(stream[3])
    drawn = _rotate(a + d, 23) + a
    c ^= a
    d ^= b
    stream[0] = from_bits(a ^ d)
    stream[1] = from_bits(b ^ c)
    stream[2] = from_bits(c ^ (b << 17))
    stream[3] = from_bits(_rotate(d, 45))
    return from_bits((drawn >> 12) | (1023 << 52)) - (1.0 - 2.0**-53)


@inline
def uniform_step(stream: LaneArray) -> Lanes:
    """A random walk's step: uniform, with mean 0 and variance 1. It costs less than a normal."""
    return math.sqrt(12) * (uniform(stream) - 0.5)


@routine
def normal(stream: LaneArray) -> Lanes:
    """Box and Muller (1958), on the half circle where the sine's series is short."""
    radius = sqrt(-2.0 * log_of_positive(uniform(stream)))
    angle = math.pi * (uniform(stream) - 0.5)
    return radius * angle * _sine_series(angle * angle)
