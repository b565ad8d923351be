"""Draws from each subject's conditional distribution, by resampling its weighted samples."""

from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, kernel
from saemkit.kernels.density._arrow import Arrow, count_groups, group_of
from saemkit.kernels.density._records import arrow_of
from saemkit.kernels.importance._integration import add_mode
from saemkit.kernels.importance._modes import rows_of
from saemkit.kernels.importance._points import count_blocks, draw_points, nests_of, to_shares
from saemkit.kernels.importance._weights import Sample, SampleMemory, weigh
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray, Lanes, lane, total


class Resample(NamedTuple):
    log_likelihoods: Array  # [subject]
    z: Array  # [subject, draw, effect]
    of_modes: Array  # Uniform numbers that choose the mode: [mode, draw].
    of_nests: Array  # And the sample: [subject, draw, nest]. Those of nest 0 must be in order.


@kernel
def resample(sample: Sample, found: Resample, subjects: Array, memory: SampleMemory) -> None:
    """Fills `found` for these subjects, at the sample's first population."""
    records, proposals = sample.records, sample.proposals
    for subject in subjects:
        nests = nests_of(proposals, subject, arrow_of(records, subject))
        for row in rows_of(sample.mixture, subject):
            mass = draw_points(records, proposals, subject, row, 0, memory.points)
            mass += weigh(sample, subject, row, 0, memory)
            shares = memory.terms[0, : count_blocks(proposals.log_size[row])]
            mass += to_shares(shares, count_groups(nests))
            share, block, passed = add_mode(found.log_likelihoods, subject, mass), 0, 0.0
            for draw in range(found.z.shape[1]):
                uniforms = found.of_nests[subject, draw]
                while block + 1 < len(shares) and passed + total(shares[block, 0]) < uniforms[0]:
                    block, passed = block + 1, passed + total(shares[block, 0])
                if found.of_modes[row, draw] < share:  # It replaces the draw from the modes before.
                    rest, z = uniforms[0] - passed, found.z[subject, draw]
                    _pick(nests, shares[block], memory.z[block], rest, uniforms, z)


@inline
def _pick(
    nests: Arrow, shares: LaneArray, block: LaneArray, rest: float, uniforms: Array, z: Array
) -> None:
    """Chooses a lane of the block for each nest."""
    for nest in range(count_groups(nests)):
        start, stop, _ = group_of(nests, nest)
        own = _lane_at(shares[nest], uniforms[nest] * total(shares[nest]) if nest else rest)
        for k in range(start, stop):
            z[k] = lane(block[k], own)


@inline
def _lane_at(shares: Lanes, mass: float) -> int:
    own = 0
    while own + 1 < WIDTH and lane(shares, own) < mass:
        own, mass = own + 1, mass - lane(shares, own)
    return own
