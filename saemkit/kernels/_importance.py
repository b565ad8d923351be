"""Each subject's likelihood by importance sampling, as a smooth function of the population.

Near a subject's mode the data's density is roughly Gaussian in phi. With any population, that
gives a Gaussian guess N(m, S S') at the conditional distribution of z. The samples are
z = m + S (centre + spread u) for fixed u, so they follow the distribution as the population
changes, and differences between populations carry almost no Monte Carlo noise.
"""

import math
from typing import Any, NamedTuple

from numba.extending import register_jitable

from saemkit.kernels._arrow import Arrow, count_groups, group_of, solve_transpose
from saemkit.kernels._density import Records, arrow_of, log_likelihood
from saemkit.kernels._jit import inline, kernel, routine
from saemkit.kernels._lanes import (
    WIDTH,
    Array,
    LaneArray,
    Lanes,
    fabs,
    floor,
    lane,
    lane_numbers,
    splat,
    sqrt,
    total,
    where,
)
from saemkit.kernels._maths import best_lane, exp, log_of_parts, log_of_positive, split_exponent
from saemkit.kernels._mcmc import Walker, new_walker
from saemkit.kernels._modes import Guess, Modes, gaussian_guess, log_volume, new_guess, tangent_at
from saemkit.kernels._population import Design, block_of, place, typical_values

# u is logistic: its tails outlast those of any conditional distribution, which are Gaussian.
# A fifth of the points are spread wider, to find other modes (Hesterberg 1995).
_NARROW, _WIDE = 0.6, 1.5
_WIDE_LEVELS = 2
# Each logistic coordinate makes the weights less even, so many kappas need points that are nearer
# to Gaussian. If u sqrt(8 / pi + u**2 / 4) is logistic, u is nearly normal, even in the tails.
_NORMAL_SLOPE, _NORMAL_BEND = math.sqrt(8 / math.pi), 0.25


class Proposals(NamedTuple):
    """Subject i has 2**level[i] narrow points, on a lattice with a random shift."""

    centre: Array
    spread: Array
    level: Array
    lattices: Array  # [level]: the generating vector.
    shifts: Array  # [subject, replicate, effect]


class Integrals(NamedTuple):
    log_likelihoods: Array  # [subject, replicate, population], less log det spread.
    means: Array  # Of u. These and the rest are found when there is one population.
    moments: Array  # Less a standard normal's. Only within L's blocks, and below the diagonal.
    effective_size: Array


class Populations(NamedTuple):
    """`factors` may be any square roots of Omega."""

    factors: Array
    beta_blocks: LaneArray
    factor_blocks: LaneArray


class Integrator(NamedTuple):
    walker: Walker
    u: LaneArray  # [block, effect]
    points: LaneArray
    normal_weights: LaneArray
    log_weights: LaneArray
    terms: LaneArray
    typicals: LaneArray  # These have a population in each lane.
    guesses: Guess
    by_lane: Guess  # The same memory as floats.


def new_integrator(records: Records, blocks: int) -> Integrator:
    size, guesses = records.effects, new_guess(records.effects)
    return Integrator(
        new_walker(records),
        LaneArray.zeros(blocks, size),
        LaneArray.zeros(blocks, size),
        LaneArray.zeros(blocks),
        LaneArray.zeros(blocks),
        LaneArray.zeros(blocks),
        LaneArray.zeros(len(records.scale)),
        guesses,
        Guess(*(x.view(LaneArray).numbers for x in guesses)),
    )


@register_jitable
def count_blocks(level: Any) -> Any:
    return ((1 << level) + (1 << level - _WIDE_LEVELS)) // WIDTH


@kernel
def integrate(
    records: Records,
    design: Design,
    populations: Populations,
    modes: Modes,
    proposals: Proposals,
    integrals: Integrals,
    subjects: Array,
    scratch: Integrator,
) -> None:
    replicates, (factors, beta_blocks, factor_blocks) = proposals.shifts.shape[1], populations
    typicals, guesses, log_volumes = scratch.typicals, scratch.guesses, splat(0.0)
    for subject in subjects:
        blocks, tangent = count_blocks(proposals.level[subject]), tangent_at(modes, subject)
        arrow, occasions = arrow_of(records, subject), records.histories[subject].occasions
        normality = max(1 - 2 / occasions, 0.0)
        for replicate in range(replicates):
            constant = _draw_points(proposals, subject, replicate, arrow, normality, scratch)
            for index in range(len(factors)):
                block, own = divmod(index, WIDTH)
                if own == 0:
                    typical_values(design, beta_blocks[block], subject, typicals)
                    gaussian_guess(tangent, 1.0, typicals, factor_blocks[block], arrow, guesses)
                    log_volumes = log_volume(arrow, guesses.root)
                value = _weigh(records, subject, factors[index], own, blocks, scratch)
                value += constant + lane(log_volumes, own)
                integrals.log_likelihoods[subject, replicate, index] = value
                if len(factors) == 1:
                    _add_moments(
                        arrow, factors[0], blocks, 1 / replicates, subject, scratch, integrals
                    )


@routine
def _draw_points(
    proposals: Proposals,
    subject: int,
    replicate: int,
    arrow: Arrow,
    normality: float,
    scratch: Integrator,
) -> float:
    """The weights are scaled so that a Gaussian is integrated exactly. Gives the log of that."""
    narrow_level, mass = proposals.level[subject], splat(0.0)
    normal_constant = -0.5 * arrow.size * math.log(2 * math.pi)
    for block in range(count_blocks(narrow_level)):
        is_wide = block * WIDTH >= 1 << narrow_level
        level, u = narrow_level - is_wide * _WIDE_LEVELS, scratch.u[block]
        for k in range(arrow.size):
            share = (lane_numbers() + block * WIDTH) * (proposals.lattices[level, k] / (1 << level))
            share = share - floor(share) + proposals.shifts[subject, replicate, k]
            u[k] = share - floor(share) + 2.0**-54
        squares, both = _spread_out(u, arrow, is_wide, normality)
        _place_point(proposals, subject, arrow, u, scratch.points[block])
        scratch.log_weights[block] = 0.0 - both
        scratch.normal_weights[block] = exp(normal_constant - 0.5 * squares - both)
        mass += scratch.normal_weights[block]
    for block in range(count_blocks(narrow_level)):
        scratch.normal_weights[block] /= total(mass)
    return normal_constant - math.log(total(mass))


@inline
def _shape(is_wide: bool, normality: float) -> tuple[float, float]:
    """The slope and bend for which u sqrt(slope**2 + bend u**2) is standard logistic."""
    if is_wide:
        return 1 / _WIDE, 0.0
    return (1 - normality) / _NARROW + normality * _NORMAL_SLOPE, normality * _NORMAL_BEND


@inline
def _spread_out(u: LaneArray, arrow: Arrow, is_wide: bool, normality: float) -> tuple[Lanes, Lanes]:
    """Turns shares into u. Gives u'u, and the log-density of narrow and wide points together."""
    squares, distance = splat(0.0), splat(0.0)
    own, own_exponent, other, other_exponent = splat(1.0), splat(0.0), splat(1.0), splat(0.0)
    for k in range(arrow.size):
        slope, bend = _shape(is_wide, normality * (k >= arrow.between))
        logistic, density = log_of_positive(u[k] / (1.0 - u[k])), u[k] * (1.0 - u[k])
        shrink = splat(1 / slope)
        if bend:
            shrink = sqrt(2.0 / (slope**2 + sqrt(slope**4 + 4 * bend * logistic * logistic)))
        u[k] = logistic * shrink
        squares += u[k] * u[k]
        own, exponent = split_exponent(own * density * shrink * (slope**2 + 2 * bend * u[k] * u[k]))
        own_exponent += exponent

        slope, bend = _shape(not is_wide, normality * (k >= arrow.between))
        stretch = sqrt(slope**2 + bend * u[k] * u[k]) if bend else splat(slope)
        tail = 1.0 + exp(0.0 - fabs(u[k]) * stretch)
        density = (slope**2 + 2 * bend * u[k] * u[k]) / (stretch * tail * tail)
        other, exponent = split_exponent(other * density)
        distance, other_exponent = distance + fabs(u[k]) * stretch, other_exponent + exponent
    own_exponent -= is_wide * _WIDE_LEVELS
    other_exponent -= (not is_wide) * _WIDE_LEVELS
    ratio = exp((other_exponent - own_exponent) * math.log(2) - distance)
    both, exponent = split_exponent(own + other * ratio)
    return squares, log_of_parts(both, own_exponent + exponent)


@inline
def _place_point(
    proposals: Proposals, subject: int, arrow: Arrow, u: LaneArray, point: LaneArray
) -> None:
    for group in range(count_groups(arrow)):
        start, stop, border = group_of(arrow, group)
        for k in range(start, stop):
            entry = splat(proposals.centre[subject, k])
            for other in range(border):
                entry += proposals.spread[subject, k, other] * u[other]
            for other in range(start, stop):
                entry += proposals.spread[subject, k, other] * u[other]
            point[k] = entry


@inline
def _weigh(
    records: Records, subject: int, factor: Array, own: int, blocks: int, scratch: Integrator
) -> float:
    """The log of the sum of the importance weights. `terms` is left holding their shares."""
    z, work = scratch.walker.z[: records.histories[subject].effects], scratch.walker.work
    typical, terms = scratch.walker.typical, scratch.terms
    mean, root = scratch.by_lane.mean[:, own], scratch.by_lane.root[:, :, own]
    for k in range(len(typical)):
        typical[k] = lane(scratch.typicals[k], own)
    arrow, highest = arrow_of(records, subject), splat(-math.inf)
    for block in range(blocks):
        for k in range(len(z)):
            z[k] = scratch.points[block, k]
        solve_transpose(arrow, root, z)
        for k in range(len(z)):
            z[k] += mean[k]
        term = scratch.log_weights[block] + place(typical, factor, records.between, z, work.phi)
        term += log_likelihood(records, subject, work, work.outputs)
        terms[block] = where(term < math.inf, term, -math.inf)
        highest = where(terms[block] > highest, terms[block], highest)
    peak = lane(highest, best_lane(highest))
    if peak == -math.inf:
        return -math.inf
    mass = splat(0.0)
    for block in range(blocks):
        terms[block] = exp(terms[block] - peak)
        mass += terms[block]
    share = 1.0 / total(mass)
    for block in range(blocks):
        terms[block] *= share
    return float(peak - math.log(share))


@inline
def _add_moments(
    arrow: Arrow,
    factor: Array,
    blocks: int,
    weight: float,
    subject: int,
    scratch: Integrator,
    integrals: Integrals,
) -> None:
    u, squares = scratch.u, splat(0.0)
    for block in range(blocks):
        squares += scratch.terms[block] * scratch.terms[block]
    integrals.effective_size[subject] += weight / total(squares)
    for a in range(arrow.size):
        start = block_of(factor, arrow.between, a)[0]
        for b in range(start - 1, a + 1):  # The first gives the mean.
            moment = splat(0.0)
            for block in range(blocks):
                excess = (scratch.terms[block] - scratch.normal_weights[block]) * u[block, a]
                moment += excess * u[block, b] if b >= start else excess
            if b < start:
                integrals.means[subject, a] += weight * total(moment)
            else:
                integrals.moments[subject, a, b] += weight * total(moment)
