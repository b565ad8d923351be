"""The Gibbs sampler's passes over the subjects. Each lane is a chain, with its own population.

A non-centred move holds u, where z = m + S u and N(m, S S') is a Gaussian guess at the subject's
conditional distribution, as in _importance.py. With no information that holds z, with much it holds
phi, and in between it comes close to a move on the marginal likelihood.
"""

from typing import NamedTuple

from saemkit.kernels._arrow import solve_transpose, times_transpose
from saemkit.kernels._density import Records, arrow_of, log_likelihood
from saemkit.kernels._derivatives import differentiate
from saemkit.kernels._jit import kernel, routine
from saemkit.kernels._lanes import Array, LaneArray, splat
from saemkit.kernels._maths import exp
from saemkit.kernels._mcmc import Gait, Sampler, Walker, arrive, run_kernels
from saemkit.kernels._modes import Guess, Modes, Tangent, gaussian_guess, log_volume, tangent_at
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
    walker: Walker
    guess: Guess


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
    work, typical, _, proposal, fit, exchange = scratch.walker
    for subject in subjects:
        typical_values(design, population.beta, subject, typical)
        walker = Walker(work, typical, state.z[subject], proposal, fit, exchange)
        gait = Gait(sampler, steps[subject], streams[subject], adaptation)
        arrive(records, subject, population.factor, walker)
        run_kernels(records, subject, population.factor, walker, gait)
        state.fits[subject] = fit[0]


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
    work, typical, (mean, root) = scratch.walker.work, scratch.walker.typical, scratch.guess
    for subject in subjects:
        z, u = state.z[subject, : records.histories[subject].effects], state.u[subject]
        typical_values(design, population.beta, subject, typical)
        _guess(records, guides, subject, population.factor, scratch)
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
        state.heights[subject] = (
            state.fits[subject] + prior + log_volume(arrow_of(records, subject), root)
        )


@routine
def _guess(
    records: Records, guides: Guides, subject: int, factor: LaneArray, scratch: Scratch
) -> None:
    work, typical = scratch.walker.work, scratch.walker.typical
    arrow = arrow_of(records, subject)
    if guides.fresh:
        z = scratch.walker.proposal[: arrow.size]
        for k in range(len(z)):
            z[k] = guides.modes.z[subject, k]
        place(typical, factor, records.between, z, work.phi)
        differentiate(records, subject, work)
        tangent = Tangent(work.phi, work.gradient, work.information)
        gaussian_guess(tangent, 1.0, typical, factor, arrow, scratch.guess)
    else:
        growth = splat(0.0)  # Of the log SD, which takes weight from the data.
        for k in range(len(typical)):
            growth += guides.sd_slopes[subject, k] * (typical[k] - guides.modes.phi[subject, k])
        old = tangent_at(guides.modes, subject)
        gaussian_guess(old, exp(-2.0 * growth), typical, factor, arrow, scratch.guess)
