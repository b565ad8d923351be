"""The Gibbs sampler's passes over the subjects. Each lane is a chain, with its own population.

A non-centred move holds u, where z = m + S u and N(m, S S') is a Gaussian guess at the subject's
conditional distribution, as in _importance.py. With no information that holds z, with much it holds
phi, and in between it comes close to a move on the marginal likelihood.
"""

from typing import NamedTuple

from saemkit.kernels._arrow import solve_transpose, times_transpose
from saemkit.kernels._density import Records, Workspace, arrow_of, log_likelihood
from saemkit.kernels._derivatives import differentiate
from saemkit.kernels._jit import kernel, routine
from saemkit.kernels._lanes import Array, LaneArray, Lanes, splat
from saemkit.kernels._maths import exp, log
from saemkit.kernels._mcmc import Sampler, Walker, run_kernels
from saemkit.kernels._modes import Modes, Tangent, gaussian_guess, tangent_at
from saemkit.kernels._population import Design, Population, place, typical_values


class Subjects(NamedTuple):
    """Each has a row for every subject."""

    z: LaneArray
    u: LaneArray
    fits: LaneArray  # The data's log-density.
    heights: LaneArray  # The log-density of the data and u, without its constant.


class Guides(NamedTuple):
    """What the guesses are made from. `fresh` ones linearise again, which suits a distant move."""

    modes: Modes
    sd_slopes: Array  # [subject, parameter]: of the mean log SD, in the error terms.
    fresh: bool


class Scratch(NamedTuple):
    work: Workspace
    walker: Walker
    mean: LaneArray
    root: LaneArray  # Of the guess's precision.


@kernel
def move_individuals(
    records: Records,
    design: Design,
    population: Population,
    state: Subjects,
    sampler: Sampler,
    steps: Array,
    streams: LaneArray,
    adaptation: float,
    subjects: Array,
    scratch: Scratch,
) -> None:
    typical, _, proposal, exchange = scratch.walker
    for subject in subjects:
        typical_values(design, population.beta, subject, typical)
        walker = Walker(typical, state.z[subject], proposal, exchange)
        state.fits[subject] = run_kernels(
            records, subject, population.factor, walker,
            scratch.work, sampler, steps[subject], streams[subject], adaptation,
        )  # fmt: skip


@kernel
def follow(
    records: Records,
    design: Design,
    population: Population,
    guides: Guides,
    state: Subjects,
    from_u: bool,
    subjects: Array,
    scratch: Scratch,
) -> None:
    """Finds z and the fits from u, or else u from z. Either way it finds the heights."""
    work, typical, mean, root = scratch.work, scratch.walker.typical, scratch.mean, scratch.root
    for subject in subjects:
        z, u = state.z[subject, : records.histories[subject].effects], state.u[subject]
        typical_values(design, population.beta, subject, typical)
        log_volume = _guess(records, guides, subject, population.factor, scratch)
        if from_u:
            for k in range(len(z)):
                z[k] = u[k]
            solve_transpose(arrow_of(records, subject), root, z)
            for k in range(len(z)):
                z[k] += mean[k]
        else:
            for k in range(len(z)):
                u[k] = z[k] - mean[k]
            times_transpose(arrow_of(records, subject), root, u)
        prior = place(typical, population.factor, records.between, z, work.phi)
        if from_u:
            state.fits[subject] = log_likelihood(records, subject, work, work.outputs)
        state.heights[subject] = state.fits[subject] + prior + log_volume


@routine
def _guess(
    records: Records, guides: Guides, subject: int, factor: LaneArray, scratch: Scratch
) -> Lanes:
    """Sets m and the root of (S S')^-1, and gives log det S."""
    work, typical, root = scratch.work, scratch.walker.typical, scratch.root
    arrow = arrow_of(records, subject)
    z, mean = scratch.walker.proposal[: arrow.size], scratch.mean
    if guides.fresh:
        for k in range(len(z)):
            z[k] = guides.modes.z[subject, k]
        place(typical, factor, records.between, z, work.phi)
        differentiate(records, subject, work)
        tangent = Tangent(work.phi, work.gradient, work.information)
        gaussian_guess(tangent, 1.0, typical, factor, arrow, mean, root)
    else:
        growth = splat(0.0)  # Of the log SD, which takes weight from the data.
        for k in range(len(typical)):
            growth += guides.sd_slopes[subject, k] * (typical[k] - guides.modes.phi[subject, k])
        old = tangent_at(guides.modes, subject)
        gaussian_guess(old, exp(-2.0 * growth), typical, factor, arrow, mean, root)
    log_volume = splat(0.0)
    for k in range(arrow.size):
        log_volume += log(root[k, k])
    return log_volume
