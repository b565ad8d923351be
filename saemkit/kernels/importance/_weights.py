"""The importance weights of a mode's samples, at each of several populations.

With any population, the quadratic at a mode gives a Laplace approximation N(m, S S') of z's
conditional distribution. The samples are z = m + S (centre + spread u) for fixed u. So they follow
the distribution as the population changes, and differences between populations carry almost no
Monte Carlo noise.

A subject with several modes has samples around each. A mode's weights are multiplied by its share
of all the modes' Laplace approximations there. Those shares add to 1, so the integrals add too.
"""

import math
from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.density._arrow import Arrow, count_groups, group_of, solve_transpose
from saemkit.kernels.density._laplace import (
    Laplace,
    curvature,
    laplace_approximation,
    log_volume,
    new_laplace,
    quadratic_at,
)
from saemkit.kernels.density._likelihood import add_kappas, observed_density, solve
from saemkit.kernels.density._population import Design, set_phi, typical_values
from saemkit.kernels.density._records import Individual, Records, arrow_of, new_individual
from saemkit.kernels.importance._modes import Mixture, rows_of
from saemkit.kernels.importance._points import (
    Points,
    Proposals,
    count_blocks,
    nests_of,
    new_points,
)
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray, Lanes, lane, splat, where
from saemkit.kernels.numerics._maths import exp, log


class Populations(NamedTuple):
    """Each has one or more variants, which differ in the error terms and so share its solves."""

    factors: Array
    beta_blocks: LaneArray  # These three have a population in each lane.
    shift_blocks: LaneArray  # What it adds to every subject's typical phi.
    factor_blocks: LaneArray
    first_variant: Array  # [population], and then their number.
    error_entries: Array  # Of phi.
    error_shifts: Array  # [variant, error term]


class Sample(NamedTuple):
    """What is to be integrated, and with which points."""

    records: Records
    design: Design
    mixture: Mixture
    proposals: Proposals
    populations: Populations


class SampleMemory(NamedTuple):
    individual: Individual
    points: Points
    z: LaneArray  # [block, effect]
    terms: LaneArray  # [variant, block, nest]: log-weights, until they are made into shares.
    typicals: LaneArray  # These two have a population in each lane.
    laplaces: Laplace
    by_lane: Laplace  # The same memory as floats.


def new_sample_memory(records: Records, variants: int, blocks: int) -> SampleMemory:
    nests = records.occasion_starts.shape[1] if len(records.kappa_parents) else 1
    laplaces = new_laplace(records.effects)
    return SampleMemory(
        new_individual(records),
        new_points(blocks, records.effects, nests),
        LaneArray.zeros(blocks, records.effects),
        LaneArray.zeros(variants, blocks, nests),
        LaneArray.zeros(len(records.scale)),
        laplaces,
        Laplace(*(x.view(LaneArray).numbers for x in laplaces)),
    )


@routine
def weigh(sample: Sample, subject: int, row: int, population: int, memory: SampleMemory) -> float:
    """Fills `memory.z` and `memory.terms` from its points, and gives the log-Jacobian.

    The populations must be taken in order, as eight are prepared at a time.
    """
    records, populations, own = sample.records, sample.populations, population % WIDTH
    arrow, typical = arrow_of(records, subject), memory.individual.typical
    if own == 0:
        _approximate(sample, subject, row, population // WIDTH, memory)
    for k in range(len(typical)):
        typical[k] = lane(memory.typicals[k], own)
    mean, root = memory.by_lane.mean[:, own], memory.by_lane.root[:, :, own]
    first, stop = populations.first_variant[population], populations.first_variant[population + 1]
    nests, work = nests_of(sample.proposals, subject, arrow), memory.individual.work
    for block in range(count_blocks(sample.proposals.log_size[row])):
        z, log_weights = memory.z[block, : arrow.size], memory.points.log_weights[block]
        for k in range(len(z)):
            z[k] = memory.points.placed[block, k]
        solve_transpose(arrow, root, z)
        for k in range(len(z)):
            z[k] += mean[k]
        prior = set_phi(typical, populations.factors[population], records.between, z, work.phi)
        if sample.mixture.counts[subject] > 1:
            prior += _log_share(sample.mixture, subject, row, work.phi[: arrow.size])
        solve(records, subject, work)
        for variant in range(first, stop):
            if variant > first:
                for j, k in enumerate(populations.error_entries):
                    work.phi[k] = typical[k] + populations.error_shifts[variant, j]
                add_kappas(records, subject, work)
            of_data = observed_density(records, subject, work, records.observer.brief, work.outputs)
            terms = memory.terms[variant - first, block]
            if count_groups(nests) == 1:
                terms[0] = _usable(log_weights[0] + prior + of_data)
            else:
                _weigh_nests(nests, z, log_weights, work.parts, terms)
    return float(lane(log_volume(arrow, memory.laplaces.root), own))


@inline
def _approximate(sample: Sample, subject: int, row: int, block: int, memory: SampleMemory) -> None:
    populations, typicals = sample.populations, memory.typicals
    typical_values(sample.design, populations.beta_blocks[block], subject, typicals)
    for k in range(len(typicals)):
        typicals[k] += populations.shift_blocks[block, k]
    quadratic, arrow = quadratic_at(sample.mixture.modes, row), arrow_of(sample.records, subject)
    factors = populations.factor_blocks[block]
    laplace_approximation(quadratic, 1.0, typicals, factors, arrow, memory.laplaces)


@inline
def _weigh_nests(
    nests: Arrow, z: LaneArray, log_weights: LaneArray, by_occasion: LaneArray, terms: LaneArray
) -> None:
    for nest in range(count_groups(nests)):
        start, stop, _ = group_of(nests, nest)
        term = log_weights[nest] + (by_occasion[nest - 1] if nest else splat(0.0))
        for k in range(start, stop):
            term -= 0.5 * z[k] * z[k]
        terms[nest] = _usable(term)


@routine
def _log_share(mixture: Mixture, subject: int, row: int, phi: LaneArray) -> Lanes:
    """The prior is common to the modes' approximations, so only their quadratics are compared."""
    own, odds = _quadratic(mixture, row, phi), splat(1.0)
    for other in rows_of(mixture, subject):
        if other != row:
            odds += exp(_quadratic(mixture, other, phi) - own)
    return 0.0 - log(odds)


@inline
def _quadratic(mixture: Mixture, row: int, phi: LaneArray) -> Lanes:
    quadratic = quadratic_at(mixture.modes, row)
    value = mixture.log_likelihood[row] - 0.5 * curvature(quadratic, phi)
    for k in range(len(phi)):
        value += quadratic.gradient[k] * (phi[k] - quadratic.phi[k])
    return value


@inline
def _usable(term: Lanes) -> Lanes:
    return where(term < math.inf, term, -math.inf)
