"""Each subject's likelihood by importance sampling, as a smooth function of the population.

Near a subject's mode the data's density is roughly Gaussian in phi. With any population, that
gives a Gaussian guess N(m, S S') at the conditional distribution of z. The samples are
z = m + S (centre + spread u) for fixed u, so they follow the distribution as the population
changes, and differences between populations carry almost no Monte Carlo noise.
"""

import math
from typing import Any, NamedTuple

from numba.extending import register_jitable

from saemkit.kernels._density import Records, Workspace, log_likelihood
from saemkit.kernels._jit import inline, kernel, routine
from saemkit.kernels._lanes import (
    WIDTH,
    Array,
    LaneArray,
    Lanes,
    fabs,
    floor,
    fma,
    lane,
    lane_numbers,
    splat,
    total,
    where,
)
from saemkit.kernels._linalg import invert_lower, log_determinant
from saemkit.kernels._maths import best_lane, exp, log_of_positive
from saemkit.kernels._mcmc import Walker
from saemkit.kernels._modes import Modes, gaussian_guess, tangent_at
from saemkit.kernels._population import Design, place, typical_values

# u is logistic: its tails outlast those of any conditional distribution, which are Gaussian.
# A fifth of the points are spread wider, to find other modes (Hesterberg 1995).
_NARROW, _WIDE = 0.6, 1.5
_WIDE_LEVELS = 2


class Proposals(NamedTuple):
    """Subject i has 2**level[i] narrow points, on a lattice with a random shift."""

    centre: Array
    spread: Array
    level: Array
    lattices: Array  # [level]: the generating vector.
    shifts: Array  # [subject, replicate, effect]


class Integrals(NamedTuple):
    log_likelihoods: Array  # [subject, replicate, population], less log det spread.
    moments: Array  # Of (1, u) at the first population, less those of a standard normal.
    effective_size: Array


class Integrator(NamedTuple):
    work: Workspace
    walker: Walker
    u: LaneArray  # [block, 1 + effect], starting with a 1.
    points: LaneArray
    normal_weights: LaneArray
    log_weights: LaneArray
    terms: LaneArray
    mean: Array
    precision: Array
    root: Array


@register_jitable
def count_blocks(level: Any) -> Any:
    return ((1 << level) + (1 << level - _WIDE_LEVELS)) // WIDTH


@kernel
def integrate(
    records: Records,
    design: Design,
    betas: Array,
    factors: Array,
    modes: Modes,
    proposals: Proposals,
    integrals: Integrals,
    subjects: Array,
    scratch: Integrator,
) -> None:
    """`factors` may be any square roots of Omega."""
    replicates = proposals.shifts.shape[1]
    for subject in subjects:
        blocks = count_blocks(proposals.level[subject])
        size = records.histories[subject].effects
        for replicate in range(replicates):
            constant = _draw_points(proposals, subject, replicate, size, blocks, scratch)
            for index in range(len(betas)):
                typical_values(design, betas[index], subject, scratch.walker.typical)
                value = constant + _condition(records, modes, subject, factors[index], scratch)
                value += _weigh(records, subject, factors[index], blocks, scratch)
                integrals.log_likelihoods[subject, replicate, index] = value
                if index == 0:
                    _add_moments(size, blocks, 1 / replicates, subject, scratch, integrals)


@routine
def _draw_points(
    proposals: Proposals, subject: int, replicate: int, size: int, blocks: int, scratch: Integrator
) -> float:
    """The weights are scaled so that a Gaussian is integrated exactly. Gives the log of that."""
    u, mass = scratch.u, splat(0.0)
    narrow_points = 1 << proposals.level[subject]
    for block in range(blocks):
        is_wide = block * WIDTH >= narrow_points
        level = proposals.level[subject] - is_wide * _WIDE_LEVELS
        u[block, 0], squares = splat(1.0), splat(0.0)
        narrow, wide = splat(1.0), splat(0.5**_WIDE_LEVELS)
        for k in range(size):
            share = (lane_numbers() + block * WIDTH) * (proposals.lattices[level, k] / (1 << level))
            share = share - floor(share) + proposals.shifts[subject, replicate, k]
            share = share - floor(share) + 2.0**-54
            value = (_WIDE if is_wide else _NARROW) * log_of_positive(share / (1.0 - share))
            narrow *= _logistic_density(value, _NARROW)
            wide *= _logistic_density(value, _WIDE)
            u[block, k + 1] = value
            squares += value * value
        for k in range(size):
            point = splat(proposals.centre[subject, k])
            for other in range(size):
                point += proposals.spread[subject, k, other] * u[block, other + 1]
            scratch.points[block, k] = point
        scratch.log_weights[block] = 0.0 - log_of_positive(narrow + wide)
        scratch.normal_weights[block] = exp(-0.5 * squares) / (narrow + wide)
        mass += scratch.normal_weights[block]
    for block in range(blocks):
        scratch.normal_weights[block] /= total(mass)
    return -math.log(total(mass))


@inline
def _logistic_density(x: Lanes, scale: float) -> Lanes:
    tail = exp(fabs(x) * (-1.0 / scale))
    return tail / (scale * (1.0 + tail) * (1.0 + tail))


@inline
def _condition(
    records: Records, modes: Modes, subject: int, factor: Array, scratch: Integrator
) -> float:
    """Sets m and S' for this population, and gives log det S."""
    tangent, typical = tangent_at(modes, subject), scratch.walker.typical
    mean = scratch.mean[: records.histories[subject].effects]
    gaussian_guess(tangent, 1.0, typical, factor, records.between, mean, scratch.precision)
    invert_lower(scratch.precision, scratch.root[: len(mean)])
    return log_determinant(scratch.root, len(mean))


@inline
def _weigh(
    records: Records, subject: int, factor: Array, blocks: int, scratch: Integrator
) -> float:
    """The log of the sum of the importance weights. `terms` is left holding their shares."""
    z = scratch.walker.z[: records.histories[subject].effects]
    typical, terms, work = scratch.walker.typical, scratch.terms, scratch.work
    highest = splat(-math.inf)
    for block in range(blocks):
        for k in range(len(z)):
            value = splat(scratch.mean[k])
            for other in range(k, len(z)):
                value = fma(scratch.root[other, k], scratch.points[block, other], value)
            z[k] = value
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
    size: int, blocks: int, weight: float, subject: int, scratch: Integrator, integrals: Integrals
) -> None:
    u, squares = scratch.u, splat(0.0)
    for block in range(blocks):
        squares += scratch.terms[block] * scratch.terms[block]
    integrals.effective_size[subject] += weight / total(squares)
    for a in range(size + 1):
        for b in range(a + 1):
            moment = splat(0.0)
            for block in range(blocks):
                excess = scratch.terms[block] - scratch.normal_weights[block]
                moment += excess * u[block, a] * u[block, b]
            integrals.moments[subject, a, b] += weight * total(moment)
            integrals.moments[subject, b, a] = integrals.moments[subject, a, b]
