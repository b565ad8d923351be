"""Each subject's likelihood by importance sampling, with the moments of its weighted samples."""

import math
from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, kernel, routine
from saemkit.kernels.density._arrow import Arrow, count_groups, group_of
from saemkit.kernels.density._records import arrow_of
from saemkit.kernels.importance._bending import add_bends
from saemkit.kernels.importance._calibration import calibrate
from saemkit.kernels.importance._modes import rows_of
from saemkit.kernels.importance._points import (
    blocks_of,
    count_blocks,
    draw_points,
    nests_of,
    to_shares,
)
from saemkit.kernels.importance._statistics import (
    Products,
    add_nested_covariances,
    add_products,
    fill_statistics,
)
from saemkit.kernels.importance._weights import Sample, SampleMemory, weigh
from saemkit.kernels.numerics._lanes import LaneArray, splat, total, where


class Integrals(NamedTuple):
    """By [place among the subjects, replicate]. The moments are E[t t'], below the diagonal."""

    log_likelihoods: Array  # [..., variant]
    moments: Array  # [..., variant, statistic, statistic], for only some of the statistics.
    whole: Array  # [..., statistic, statistic], at the first variant.


class ProposalFit(NamedTuple):
    """By mode: how far its weighted points u are from standard normal. It may have no rows."""

    log_mass: Array
    means: Array
    moments: Array  # Only within L's blocks, and below the diagonal.
    bends: Array
    squares: Array  # Of the shares. Their sum is one over the effective number of samples.
    nested_variance: Array  # What the kappas would add to that of a weight, were they not nested.


@kernel
def integrate(
    sample: Sample,
    products: Products,
    wanted: Array,
    integrals: Integrals,
    fit: ProposalFit,
    subjects: Array,
    places: Array,
    memory: SampleMemory,
    t: LaneArray,
) -> None:
    """Fills `integrals` for subjects[places]. A variant's moments are of `wanted` statistics."""
    records, proposals, first = sample.records, sample.proposals, sample.populations.first_variant
    for place in places:
        subject = subjects[place]
        nests = nests_of(proposals, subject, arrow_of(records, subject))
        for row in rows_of(sample.mixture, subject):
            blocks = count_blocks(proposals.log_size[row])
            for replicate in range(proposals.shifts.shape[1]):
                constant = draw_points(records, proposals, subject, row, replicate, memory.points)
                if wanted[0] and count_groups(nests) == 1:
                    constant += calibrate(memory.points, blocks, nests.size)
                for population in range(len(first) - 1):
                    jacobian = weigh(sample, subject, row, population, memory)
                    for variant in range(first[population], first[population + 1]):
                        shares = memory.terms[variant - first[population], :blocks]
                        mass = to_shares(shares, count_groups(nests)) + constant + jacobian
                        logs = integrals.log_likelihoods[place, replicate]
                        weight = add_mode(logs, variant, mass)
                        if weight > 0 and wanted[variant]:
                            own = t[: wanted[variant]]
                            fill_statistics(products, nests, records.between, memory.z, shares, own)
                            moments = integrals.moments[place, replicate, variant]
                            add_products(own, shares, weight, moments)
                            if variant == 0:
                                whole = integrals.whole[place, replicate]
                                add_products(own, shares, weight, whole)
                                add_nested_covariances(
                                    products, nests, memory.z, shares, weight, whole
                                )
                        if len(fit.means) and mass > -math.inf:
                            fit.log_mass[row] = mass
                            _measure_fit(sample, row, nests, shares, memory, fit)


@routine
def add_mode(log_masses: Array, index: int, log_mass: float) -> float:
    """Adds a mode's mass to an entry, and gives its share of the sum."""
    if log_mass == -math.inf:
        return 0.0
    peak = max(log_masses[index], log_mass)
    own = math.exp(log_mass - peak)
    both = own + math.exp(log_masses[index] - peak)
    log_masses[index] = peak + math.log(both)
    return own / both


@inline
def _measure_fit(
    sample: Sample,
    row: int,
    nests: Arrow,
    shares: LaneArray,
    memory: SampleMemory,
    fit: ProposalFit,
) -> None:
    """Adds a replicate to `fit`. Subtracting a normal's shares from `shares` cancels most noise."""
    u, normal = memory.points.u, memory.points.normal_shares
    weight, squares, gaps = 1 / sample.proposals.shifts.shape[1], splat(0.0), splat(0.0)
    for block in range(len(shares)):
        outer = shares[block, 0]
        squares += outer * outer
        for nest in range(1, count_groups(nests)):
            gap = shares[block, nest] / outer - normal[block, nest] / normal[block, 0]
            gaps += where(gap == gap, outer * gap * gap, 0.0)
    fit.squares[row] += weight**2 * total(squares)
    fit.nested_variance[row] += weight * total(gaps)
    blocks, bounded = blocks_of(sample.records, nests.size), memory.points.gaps[: len(shares)]
    for group in range(count_groups(blocks)):
        (start, stop, _), nest = group_of(blocks, group), group * (count_groups(nests) > 1)
        for a in range(start, stop):
            for b in range(start - 1, a + 1):
                moment = splat(0.0)
                for block in range(len(shares)):
                    term = (shares[block, nest] - normal[block, nest]) * u[block, a]
                    moment += term * u[block, b] if b >= start else term
                if b >= start:
                    fit.moments[row, a, b] += weight * total(moment)
                else:
                    fit.means[row, a] += weight * total(moment)
        # This is like the gap where that is small, but one huge weight cannot bend the whole map.
        for block in range(len(shares)):
            own, usual = shares[block, nest], normal[block, nest]
            bounded[block] = where(
                usual > 0.0, 2 * weight * usual * (own - usual) / (own + usual), 0.0
            )
        add_bends(u, start, stop, bounded, fit.bends[row])
