"""Each subject's likelihood by importance sampling, as a smooth function of the population.

With any population, the quadratic at a subject's mode gives a Laplace approximation N(m, S S') of
z's conditional distribution. The samples are z = m + S (centre + spread u) for fixed u. So they
follow the distribution as the population changes, and differences between populations carry almost
no Monte Carlo noise.
"""

import math
from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, kernel
from saemkit.kernels.density._arrow import Arrow, count_groups, group_of, solve_transpose
from saemkit.kernels.density._laplace import (
    Laplace,
    laplace_approximation,
    log_volume,
    new_laplace,
    quadratic_at,
)
from saemkit.kernels.density._likelihood import log_likelihood
from saemkit.kernels.density._population import Design, block_of, set_phi, typical_values
from saemkit.kernels.density._records import Individual, Records, arrow_of, new_individual
from saemkit.kernels.importance._modes import Modes
from saemkit.kernels.importance._points import (
    Points,
    Proposals,
    count_blocks,
    draw_points,
    nests_of,
    new_points,
    skew_of,
    to_shares,
)
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray, Lanes, lane, splat, total, where


class Integrals(NamedTuple):
    log_likelihoods: Array  # [subject, replicate, population], less log det spread.
    means: Array  # Of u. These and the rest are found when there is one population.
    moments: Array  # Less a standard normal's. Only within L's blocks, and below the diagonal.
    skews: Array  # Of the kappas.
    effective_size: Array
    nested_variance: Array  # What the kappas would add to that of a weight, were they not nested.


class Populations(NamedTuple):
    """The populations to integrate at, as floats and in lanes. L may be any root of Omega."""

    factors: Array
    beta_blocks: LaneArray
    factor_blocks: LaneArray


class IntegrationMemory(NamedTuple):
    individual: Individual
    points: Points
    terms: LaneArray  # [block, nest]
    typicals: LaneArray  # These have a population in each lane.
    laplaces: Laplace
    by_lane: Laplace  # The same memory as floats.


def new_integration_memory(records: Records, blocks: int) -> IntegrationMemory:
    nests = records.occasion_starts.shape[1] if len(records.kappa_parents) else 1
    laplaces = new_laplace(records.effects)
    return IntegrationMemory(
        new_individual(records),
        new_points(blocks, records.effects, nests),
        LaneArray.zeros(blocks, nests),
        LaneArray.zeros(len(records.scale)),
        laplaces,
        Laplace(*(x.view(LaneArray).numbers for x in laplaces)),
    )


@kernel
def integrate(
    records: Records,
    design: Design,
    populations: Populations,
    modes: Modes,
    proposals: Proposals,
    integrals: Integrals,
    subjects: Array,
    scratch: IntegrationMemory,
) -> None:
    """Fills `integrals` for these subjects, at every population and on every replicate of u."""
    replicates, (factors, beta_blocks, factor_blocks) = proposals.shifts.shape[1], populations
    typicals, laplaces, log_volumes = scratch.typicals, scratch.laplaces, splat(0.0)
    for subject in subjects:
        blocks, quadratic = count_blocks(proposals.log_size[subject]), quadratic_at(modes, subject)
        arrow, occasions = arrow_of(records, subject), records.histories[subject].occasions
        nests = nests_of(proposals, subject, arrow)
        for replicate in range(replicates):
            constant = draw_points(proposals, subject, replicate, arrow, occasions, scratch.points)
            for index in range(len(factors)):
                block, own = divmod(index, WIDTH)
                if own == 0:
                    typical_values(design, beta_blocks[block], subject, typicals)
                    laplace_approximation(
                        quadratic, 1.0, typicals, factor_blocks[block], arrow, laplaces
                    )
                    log_volumes = log_volume(arrow, laplaces.root)
                value = _weigh(records, subject, factors[index], own, nests, blocks, scratch)
                value += constant + lane(log_volumes, own)
                integrals.log_likelihoods[subject, replicate, index] = value
                if len(factors) == 1:
                    _add_moments(
                        arrow,
                        nests,
                        factors[0],
                        blocks,
                        1 / replicates,
                        subject,
                        scratch,
                        integrals,
                    )


@inline
def _weigh(
    records: Records,
    subject: int,
    factor: Array,
    own: int,
    nests: Arrow,
    blocks: int,
    scratch: IntegrationMemory,
) -> float:
    """The log of the sum of the importance weights. `terms` is left holding their shares."""
    z, work = scratch.individual.z[: records.histories[subject].effects], scratch.individual.work
    typical = scratch.individual.typical
    terms = scratch.terms
    log_weights = scratch.points.log_weights
    mean, root = scratch.by_lane.mean[:, own], scratch.by_lane.root[:, :, own]
    for k in range(len(typical)):
        typical[k] = lane(scratch.typicals[k], own)
    arrow, count = arrow_of(records, subject), count_groups(nests)
    for block in range(blocks):
        for k in range(len(z)):
            z[k] = scratch.points.placed[block, k]
        solve_transpose(arrow, root, z)
        for k in range(len(z)):
            z[k] += mean[k]
        prior = set_phi(typical, factor, records.between, z, work.phi)
        of_data = log_likelihood(records, subject, work, work.outputs)
        if count == 1:
            terms[block, 0] = _usable(log_weights[block, 0] + prior + of_data)
            continue
        for nest in range(count):
            start, stop, _ = group_of(nests, nest)
            term = log_weights[block, nest] + (work.parts[nest - 1] if nest else splat(0.0))
            for k in range(start, stop):
                term -= 0.5 * z[k] * z[k]
            terms[block, nest] = _usable(term)
    return float(to_shares(terms[:blocks], count))


@inline
def _usable(term: Lanes) -> Lanes:
    return where(term < math.inf, term, -math.inf)


@inline
def _add_moments(
    arrow: Arrow,
    nests: Arrow,
    factor: Array,
    blocks: int,
    weight: float,
    subject: int,
    scratch: IntegrationMemory,
    integrals: Integrals,
) -> None:
    """Adds the samples' weighted moments to `integrals`. Overwrites `scratch.terms`."""
    u, terms, normal = scratch.points.u, scratch.terms, scratch.points.normal_shares
    squares, gaps = splat(0.0), splat(0.0)
    for block in range(blocks):
        outer = terms[block, 0]
        squares += outer * outer
        for nest in range(1, count_groups(nests)):
            gap = terms[block, nest] / outer - normal[block, nest] / normal[block, 0]
            gaps += where(gap == gap, outer * gap * gap, 0.0)
        for nest in range(count_groups(nests)):
            terms[block, nest] -= normal[block, nest]
    integrals.nested_variance[subject] += weight * total(gaps)
    integrals.effective_size[subject] += weight / total(squares)
    for nest in range(count_groups(nests)):
        first, stop, _ = group_of(nests, nest)
        for a in range(first, stop):
            mean, skew = splat(0.0), splat(0.0)
            for block in range(blocks):
                mean += terms[block, nest] * u[block, a]
                if a >= arrow.between:
                    skew += terms[block, nest] * skew_of(u[block, a])
            integrals.means[subject, a] += weight * total(mean)
            integrals.skews[subject, a] += weight * total(skew)
            for b in range(block_of(factor, arrow.between, a)[0], a + 1):
                moment = splat(0.0)
                for block in range(blocks):
                    moment += terms[block, nest] * u[block, a] * u[block, b]
                integrals.moments[subject, a, b] += weight * total(moment)
