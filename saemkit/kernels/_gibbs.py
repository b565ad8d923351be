"""The Gibbs sampler's passes over the subjects. Each lane is a chain, with its own population.

A non-centred move holds u, where z = m + S u and N(m, S S') is the subject's Laplace approximation.
With no information that holds z, with much it holds phi, and in between it comes close to a move on
the marginal likelihood.
"""

from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import kernel, routine
from saemkit.kernels.density._arrow import solve_transpose, times_transpose
from saemkit.kernels.density._derivatives import differentiate
from saemkit.kernels.density._laplace import (
    Laplace,
    Quadratic,
    laplace_approximation,
    log_volume,
    quadratic_at,
)
from saemkit.kernels.density._likelihood import log_likelihood
from saemkit.kernels.density._population import Design, Population, set_phi, typical_values
from saemkit.kernels.density._records import Records, arrow_of
from saemkit.kernels.importance._modes import Modes
from saemkit.kernels.numerics._lanes import LaneArray, splat
from saemkit.kernels.numerics._maths import exp
from saemkit.kernels.saem._metropolis import (
    ChainBlock,
    Kernels,
    Tuning,
    evaluate_chain,
    run_kernels,
)


class SubjectStates(NamedTuple):
    """The chains' states. Each field has a row for every subject."""

    z: LaneArray
    u: LaneArray
    log_likelihoods: LaneArray  # The data's log-density.
    log_densities: LaneArray  # The log-density of the data and u, without its constant.


class Approximations(NamedTuple):
    """What the Laplace approximations are made from. `fresh` ones linearise the model again."""

    modes: Modes
    sd_slopes: Array  # [subject, parameter]: of the mean log SD, in the error terms.
    fresh: bool


class GibbsMemory(NamedTuple):
    chain: ChainBlock
    laplace: Laplace


@kernel
def move_individuals(
    records: Records,
    design: Design,
    population: Population,
    state: SubjectStates,
    kernels: Kernels,
    scales: Array,
    streams: LaneArray,
    adaptation: float,
    subjects: Array,
    scratch: GibbsMemory,
) -> None:
    """Moves each subject's z by SAEM's kernels."""
    work, typical, _, proposal, of_data, of_prior, conditional = scratch.chain
    for subject in subjects:
        typical_values(design, population.beta, subject, typical)
        chain = ChainBlock(
            work, typical, state.z[subject], proposal, of_data, of_prior, conditional
        )
        tuning = Tuning(scales[subject], kernels.acceptance, adaptation, streams[subject])
        evaluate_chain(records, subject, population.factor, chain)
        run_kernels(records, subject, population.factor, chain, kernels, tuning)
        state.log_likelihoods[subject] = of_data[0]


@kernel
def reparameterise(
    records: Records,
    design: Design,
    population: Population,
    approximations: Approximations,
    state: SubjectStates,
    from_u: bool,
    subjects: Array,
    scratch: GibbsMemory,
) -> None:
    """Finds z and the log-likelihoods from u, or else u from z, and then the log-densities."""
    work, typical, (mean, root) = scratch.chain.work, scratch.chain.typical, scratch.laplace
    for subject in subjects:
        z, u = state.z[subject, : records.histories[subject].effects], state.u[subject]
        typical_values(design, population.beta, subject, typical)
        _approximate(records, approximations, subject, population.factor, scratch)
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
        prior = set_phi(typical, population.factor, records.between, z, work.phi)
        if from_u:
            state.log_likelihoods[subject] = log_likelihood(records, subject, work, work.outputs)
        state.log_densities[subject] = (
            state.log_likelihoods[subject] + prior + log_volume(arrow_of(records, subject), root)
        )


@routine
def _approximate(
    records: Records,
    approximations: Approximations,
    subject: int,
    factor: LaneArray,
    scratch: GibbsMemory,
) -> None:
    work, typical = scratch.chain.work, scratch.chain.typical
    arrow = arrow_of(records, subject)
    if approximations.fresh:
        z = scratch.chain.proposal[: arrow.size]
        for k in range(len(z)):
            z[k] = approximations.modes.z[subject, k]
        set_phi(typical, factor, records.between, z, work.phi)
        differentiate(records, subject, work)
        quadratic = Quadratic(work.phi, work.gradient, work.information)
        laplace_approximation(quadratic, 1.0, typical, factor, arrow, scratch.laplace)
    else:
        growth = splat(0.0)  # Of the log SD, which takes weight from the data.
        for k in range(len(typical)):
            growth += approximations.sd_slopes[subject, k] * (
                typical[k] - approximations.modes.phi[subject, k]
            )
        old = quadratic_at(approximations.modes, subject)
        laplace_approximation(old, exp(-2.0 * growth), typical, factor, arrow, scratch.laplace)
