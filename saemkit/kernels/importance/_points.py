"""The fixed points u of importance sampling, and their weights.

Where washouts part a subject's occasions, its points may be nested. Then a block's lanes share one
eta and differ in the kappas. Each occasion is summed over the lanes by itself and the sums are
multiplied, which counts every mixture of the lanes' kappas (Kuntz, Crucinio and Johansen 2022).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.density._arrow import Arrow, count_groups, group_of
from saemkit.kernels.density._records import Records, arrow_of
from saemkit.kernels.importance._bending import bend
from saemkit.kernels.numerics._lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    fabs,
    floor,
    highest,
    lane_numbers,
    splat,
    sqrt,
    total,
    where,
)
from saemkit.kernels.numerics._maths import (
    exp,
    log_of_parts,
    log_of_positive,
    maximum,
    split_exponent,
)

# u is logistic: its tails outlast those of any conditional distribution, which are Gaussian.
# A fifth of the points are spread wider, to find other modes (Hesterberg 1995).
_NARROW, _WIDE = 0.65, 1.5  # Logistic scales. The first gives an SD of 1.18, a little over u's own.
_LOG_NARROW_PER_WIDE = 2  # Base 2: four narrow points for each wide one.
_LOG_WIDTH = WIDTH.bit_length() - 1
_NARROW_LANES = WIDTH - 1  # Of nested kappas. A prime, so that they are a lattice too.
_NESTED_NARROW = 0.66  # An SD of 1.2, since only seven points must cover each kappa.
FEW_OCCASIONS = 2  # Up to this many, the kappas get the same points as any other effect.
# Each logistic coordinate makes the weights less even, so many kappas that are not nested need
# points nearer to Gaussian. If u sqrt(8 / pi + u**2 / 4) is logistic, u is nearly normal.
_NORMAL_SLOPE, _NORMAL_BEND = math.sqrt(8 / math.pi), 0.25


class Proposals(NamedTuple):
    """A mode has 2**log_size narrow points, on a lattice with a random shift."""

    centre: Array  # These five have a row for each mode.
    spread: Array
    log_volume: Array  # Of the spread.
    bends: Array
    log_size: Array
    nested: Array  # [subject]
    lattices: Array  # [log_size]: the generating vector.
    shifts: Array  # [subject, replicate, effect]


class Points(NamedTuple):
    """Weights are by [block, nest]. Nest 0 has all that is not nested. Others are occasions."""

    u: LaneArray  # [block, effect]
    placed: LaneArray
    log_weights: LaneArray
    normal_shares: LaneArray  # As `to_shares` gives them, for a standard normal integrand.
    bent: LaneArray  # [effect], of one block.
    gaps: LaneArray  # [block]: for fitting the bends.
    errors: Array  # For calibration: those of u's second moments, with each mean's beside them.


def new_points(blocks: int, effects: int, nests: int) -> Points:
    u, placed = LaneArray.zeros(2, blocks, effects)
    log_weights, normal_shares = LaneArray.zeros(2, blocks, nests)
    bent, gaps = LaneArray.zeros(effects), LaneArray.zeros(blocks)
    errors = np.zeros((effects, effects + 1))
    return Points(u, placed, log_weights, normal_shares, bent, gaps, errors)


@register_jitable
def count_blocks(log_size: Any) -> Any:
    return ((1 << log_size) + (1 << log_size - _LOG_NARROW_PER_WIDE)) // WIDTH


@inline
def nests_of(proposals: Proposals, subject: int, arrow: Arrow) -> Arrow:
    """A shape whose groups are the nests: the parts of z that are summed by themselves."""
    return Arrow(
        arrow.size, arrow.between if proposals.nested[subject] else arrow.size, arrow.coupled
    )


@inline
def blocks_of(records: Records, size: int) -> Arrow:
    """A shape whose groups are L's blocks."""
    return Arrow(size, records.between, max(len(records.kappa_parents), 1))


@routine
def draw_points(
    records: Records, proposals: Proposals, subject: int, row: int, replicate: int, points: Points
) -> float:
    """Fills `points`. Gives the log of the factor that makes their weights exact for a Gaussian."""
    arrow, occasions = arrow_of(records, subject), records.histories[subject].occasions
    narrow_log_size, nests = proposals.log_size[row], nests_of(proposals, subject, arrow)
    normality = max(1 - FEW_OCCASIONS / occasions, 0.0)
    for block in range(count_blocks(narrow_log_size)):
        is_wide, u = block * WIDTH >= 1 << narrow_log_size, points.u[block, : arrow.size]
        log_size = narrow_log_size - is_wide * _LOG_NARROW_PER_WIDE
        shift = proposals.shifts[subject, replicate]
        _fill_cube(proposals.lattices, log_size, shift, block, nests, u)
        for nest in range(count_groups(nests)):
            start, stop, _ = group_of(nests, nest)
            mixture = _Mixture(splat(1.0 * is_wide), 0.5**_LOG_NARROW_PER_WIDE, _NARROW)
            if nest:
                mixture = _Mixture(
                    lane_numbers() >= _NARROW_LANES, 1 / _NARROW_LANES, _NESTED_NARROW
                )
            own = u[start:stop]
            squares, density = _spread_out(own, mixture, normality * (nest == 0), arrow.between)
            points.normal_shares[block, nest] = -0.5 * squares - density
            points.log_weights[block, nest] = 0.0 - density
        _place(records, proposals, row, u, points, block)
    mass = to_shares(points.normal_shares[: count_blocks(narrow_log_size)], count_groups(nests))
    return float(proposals.log_volume[row] - mass)


@routine
def to_shares(terms: LaneArray, nests: int) -> float:
    """The log of the integral, from log terms[block, nest]. Each nest's become shares of it."""
    outer, peaks = terms[:, 0], splat(-math.inf)
    for block in range(len(terms) if nests > 1 else 0):
        _sum_nests(terms[block, :nests])
    for block in range(len(outer)):
        peaks = maximum(outer[block], peaks)
    peak, mass = highest(peaks), splat(0.0)
    if peak == -math.inf:
        return -math.inf
    for block in range(len(outer)):
        outer[block] = exp(outer[block] - peak)
        mass += outer[block]
    share = 1.0 / total(mass)
    for block in range(len(outer)):
        outer[block] *= share
    for nest in range(1, nests):
        for block in range(len(outer)):
            terms[block, nest] *= WIDTH * outer[block]
    return float(peak - math.log(share))


@inline
def _sum_nests(terms: LaneArray) -> None:
    """Each occasion's sum over the lanes goes into terms[0], and leaves its shares."""
    for nest in range(1, len(terms)):
        peak = highest(terms[nest])
        inner = exp(terms[nest] - peak) if peak > -math.inf else splat(1.0)
        terms[nest] = inner * (1.0 / total(inner))
        terms[0] += peak + math.log(total(inner))


@inline
def _fill_cube(
    lattices: Array, log_size: int, shift: Array, block: int, nests: Arrow, u: LaneArray
) -> None:
    numbers = lane_numbers() + block * WIDTH
    if nests.between < nests.size:
        numbers, log_size = splat(block), log_size - _LOG_WIDTH
    for k in range(len(u)):
        share = numbers * (lattices[log_size, k] / (1 << log_size))
        if k >= nests.between:
            multiple = 1 + (k - nests.between) % nests.coupled % (_NARROW_LANES - 1)
            share += lane_numbers() * (multiple / _NARROW_LANES)
        share = share - floor(share) + shift[k]
        u[k] = share - floor(share) + 2.0**-54


class _Mixture(NamedTuple):
    is_wide: Lanes
    odds: float  # Wide points over narrow ones.
    narrow: float  # Their scale.


@inline
def _spread_out(
    u: LaneArray, mixture: _Mixture, normality: float, between: int
) -> tuple[Lanes, Lanes]:
    """Turns shares into u. Gives u'u, and the log-density of narrow and wide points together.

    Either kind makes u sqrt(slope**2 + bend u**2) standard logistic.
    """
    is_wide, squares, distance = mixture.is_wide, splat(0.0), splat(0.0)
    own, own_exponent = where(is_wide, mixture.odds, 1.0), splat(0.0)
    other, other_exponent = where(is_wide, 1.0, mixture.odds), splat(0.0)
    for k in range(len(u)):
        nearness = normality * (k >= between)
        narrow = (1 - nearness) / mixture.narrow + nearness * _NORMAL_SLOPE
        slope = where(is_wide, 1 / _WIDE, narrow)
        bend = where(is_wide, 0.0, nearness * _NORMAL_BEND)
        logistic, density = log_of_positive(u[k] / (1.0 - u[k])), u[k] * (1.0 - u[k])
        shrink = where(is_wide, _WIDE, 1 / narrow)
        if nearness:
            root = sqrt((slope * slope) * (slope * slope) + 4.0 * bend * logistic * logistic)
            shrink = sqrt(2.0 / (slope * slope + root))
        u[k] = logistic * shrink
        square = u[k] * u[k]
        squares += square
        density *= shrink * (slope * slope + 2.0 * bend * square)
        own, exponent = split_exponent(own * density)
        own_exponent += exponent

        slope = where(is_wide, narrow, 1 / _WIDE)
        bend = where(is_wide, nearness * _NORMAL_BEND, 0.0)
        stretch = sqrt(slope * slope + bend * square) if nearness else slope
        tail = 1.0 + exp(0.0 - fabs(u[k]) * stretch)
        density = (slope * slope + 2.0 * bend * square) / (stretch * tail * tail)
        other, exponent = split_exponent(other * density)
        distance, other_exponent = distance + fabs(u[k]) * stretch, other_exponent + exponent
    ratio = exp((other_exponent - own_exponent) * math.log(2) - distance)
    both, exponent = split_exponent(own + other * ratio)
    return squares, log_of_parts(both, own_exponent + exponent)


@inline
def _place(
    records: Records, proposals: Proposals, row: int, u: LaneArray, points: Points, block: int
) -> None:
    """Bends and spreads each block of u: the subject's effects, and each occasion's."""
    blocks = blocks_of(records, len(u))
    for group in range(count_groups(blocks)):
        start, stop, _ = group_of(blocks, group)
        bent, nest = points.bent[start:stop], group * proposals.nested[row % len(proposals.nested)]
        stretch = bend(u[start:stop], proposals.bends[row, start:stop], bent)
        points.log_weights[block, nest] += stretch
        for k in range(start, stop):
            entry = splat(proposals.centre[row, k])
            for other in range(start, stop):
                entry += proposals.spread[row, k, other] * points.bent[other]
            points.placed[block, k] = entry
