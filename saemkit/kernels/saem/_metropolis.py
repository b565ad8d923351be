"""The three Metropolis-Hastings kernels of the saemix guide, section 2.1.2.

Each keeps p(z | y), which is proportional to p(y | phi) p(z). Every lane is a chain.
"""

from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.density._likelihood import log_likelihood
from saemkit.kernels.density._population import set_phi
from saemkit.kernels.density._records import Records, Workspace, new_individual
from saemkit.kernels.families._families import log_density
from saemkit.kernels.families._gaussian import impute
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray, Lanes, splat, total, where
from saemkit.kernels.numerics._maths import log_of_positive
from saemkit.kernels.numerics._random import normal, uniform, uniform_step
from saemkit.kernels.saem._occasions import EtaConditional, draw_eta, new_eta_conditional
from saemkit.kernels.saem._screening import CURRENT, anchor, screen

# A subject's scales: of the Crank-Nicolson step, of the joint walk, and of each coordinate.
CRANK_NICOLSON, JOINT, COORDINATES = range(3)


class Kernels(NamedTuple):
    """How often each kernel runs in an iteration, and the walks' target rate of acceptance."""

    prior_draws: int
    random_walks: int
    sweeps: int
    acceptance: float


class Tuning(NamedTuple):
    """One subject's proposal scales, how they adapt, and its random numbers."""

    scales: Array
    acceptance: float
    adaptation: float
    stream: LaneArray


class ChainBlock(NamedTuple):
    """Eight of one subject's chains, while they move."""

    work: Workspace
    typical: Array
    z: LaneArray
    proposal: LaneArray
    log_likelihood: LaneArray  # log p(y | phi) at z, with shape (1,).
    log_prior: LaneArray  # log p(z) without its constant, in the same way.
    conditional: EtaConditional


def new_chain_block(records: Records) -> ChainBlock:
    work, typical, z, proposal = new_individual(records)
    of_data, of_prior = LaneArray.zeros(2, 1)
    return ChainBlock(work, typical, z, proposal, of_data, of_prior, new_eta_conditional(records))


@inline
def evaluate_chain(records: Records, subject: int, factor: Array, chain: ChainBlock) -> None:
    """Finds the log-likelihood at z, which the kernels then keep up to date."""
    work, z = chain.work, chain.z[: records.histories[subject].effects]
    set_phi(chain.typical, factor, records.between, z, work.phi)
    chain.log_likelihood[0] = log_likelihood(records, subject, work, work.outputs)


@routine
def run_kernels(
    records: Records,
    subject: int,
    factor: Array,
    chain: ChainBlock,
    kernels: Kernels,
    tuning: Tuning,
) -> None:
    history, between = records.histories[subject], records.between
    size, z = history.effects, chain.z[: history.effects]
    if size == 0:
        return
    chain.log_prior[0] = set_phi(chain.typical, factor, between, z, chain.work.phi)
    for _ in range(kernels.prior_draws):
        draw_from_prior(records, subject, factor, chain, tuning.stream)
    if history.ll2 and kernels.random_walks + kernels.sweeps:
        set_phi(chain.typical, factor, between, z, chain.work.phi)
        anchor(records, subject, chain.work, CURRENT, size)
    for _ in range(kernels.random_walks):
        random_walk(records, subject, factor, chain, tuning)
    swept = between if history.washout and not history.ll2 else size
    for _ in range(kernels.sweeps):
        sweep_coordinates(records, subject, factor, chain, tuning, swept)
    if swept < size and kernels.sweeps:
        sweep_occasions(records, subject, factor, chain, tuning, kernels.sweeps)
    if between < size:
        draw_eta(records, factor, z, chain.conditional, tuning.stream)


@inline
def draw_from_prior(
    records: Records, subject: int, factor: Array, chain: ChainBlock, stream: LaneArray
) -> None:
    """Kernel 1 proposes z' ~ N(0, I), and accepts with probability p(y | z') / p(y | z)."""
    work, proposal = chain.work, chain.proposal[: records.histories[subject].effects]
    for k in range(len(proposal)):
        proposal[k] = normal(stream)
    of_prior = set_phi(chain.typical, factor, records.between, proposal, work.phi)
    threshold = log_of_positive(uniform(stream))
    of_data = log_likelihood(records, subject, work, work.outputs)
    accept(chain, proposal, threshold < of_data - chain.log_likelihood[0], of_data, of_prior)


@inline
def random_walk(
    records: Records, subject: int, factor: Array, chain: ChainBlock, tuning: Tuning
) -> None:
    """Kernel 2 proposes z' = z + scale e, a step in every coordinate at once."""
    for k in range(records.histories[subject].effects):
        chain.proposal[k] = chain.z[k] + tuning.scales[JOINT] * uniform_step(tuning.stream)
    _metropolis_step(records, subject, factor, chain, tuning, JOINT)


@inline
def sweep_coordinates(
    records: Records, subject: int, factor: Array, chain: ChainBlock, tuning: Tuning, count: int
) -> None:
    """Kernel 3 proposes a step in each of the first `count` coordinates, one after the other."""
    for moved in range(count):
        for k in range(records.histories[subject].effects):
            chain.proposal[k] = chain.z[k]
        chain.proposal[moved] += tuning.scales[COORDINATES + moved] * uniform_step(tuning.stream)
        _metropolis_step(records, subject, factor, chain, tuning, COORDINATES + moved)


@routine
def sweep_occasions(
    records: Records, subject: int, factor: Array, chain: ChainBlock, tuning: Tuning, sweeps: int
) -> None:
    """Kernel 3 for the kappas, after washouts: one evaluation judges a step on every occasion."""
    history = records.histories[subject]
    between = records.between
    within = len(records.kappa_parents)
    work, z, proposal = chain.work, chain.z[: history.effects], chain.proposal[: history.effects]
    for move in range(-1, sweeps * within):  # The first only finds each occasion's present part.
        moved = range(between + move % within, len(z) if move >= 0 else 0, within)
        for k in range(len(z)):
            proposal[k] = z[k]
        for k in moved:
            proposal[k] += tuning.scales[COORDINATES + k] * uniform_step(tuning.stream)
        set_phi(chain.typical, factor, between, proposal, work.phi)
        log_likelihood(records, subject, work, work.outputs)
        for occasion in range(history.occasions if move < 0 else 0):
            work.held[occasion] = work.parts[occasion]
        for occasion, k in enumerate(moved):
            rise = work.parts[occasion] - work.held[occasion]
            rise -= 0.5 * (proposal[k] * proposal[k] - z[k] * z[k])
            accepted = log_of_positive(uniform(tuning.stream)) < rise
            z[k] = where(accepted, proposal[k], z[k])
            work.held[occasion] = where(accepted, work.parts[occasion], work.held[occasion])
            adapt(tuning, COORDINATES + k, accepted, tuning.acceptance)
    chain.log_likelihood[0] = splat(0.0)
    for occasion in range(history.occasions):
        chain.log_likelihood[0] += work.held[occasion]


@routine
def impute_censored(records: Records, subject: int, chain: ChainBlock, stream: LaneArray) -> None:
    """The Gibbs step of Samson, Lavielle and Mentré (2006), which follows `evaluate_chain`."""
    start, stop, work = records.first[subject], records.first[subject + 1], chain.work
    impute(records.family.gaussian.bounds[start:stop], work.imputed, work.outputs, stream)
    chain.log_likelihood[0] = log_density(records.family, start, stop, work.imputed, work.outputs)


@routine
def _metropolis_step(
    records: Records, subject: int, factor: Array, chain: ChainBlock, tuning: Tuning, scale: int
) -> None:
    """Accepts a symmetric proposal with probability p(z' | y) / p(z | y), and adapts its scale."""
    history, work, before = records.histories[subject], chain.work, chain.log_likelihood[0]
    proposal = chain.proposal[: history.effects]
    of_prior = set_phi(chain.typical, factor, records.between, proposal, work.phi)
    prior_rise = of_prior - chain.log_prior[0]
    if history.ll2:
        accepted, of_data = screen(
            records, subject, work, len(proposal), before, prior_rise, tuning.stream
        )
    else:
        threshold = log_of_positive(uniform(tuning.stream))
        of_data = log_likelihood(records, subject, work, work.outputs)
        accepted = threshold < (of_data - before) + prior_rise
    accept(chain, proposal, accepted, of_data, of_prior)
    adapt(tuning, scale, accepted, tuning.acceptance)


@inline
def accept(
    chain: ChainBlock, proposal: LaneArray, lanes: Lanes, of_data: Lanes, of_prior: Lanes
) -> None:
    """Moves these lanes to the proposal, whose log-densities are given."""
    for k in range(len(proposal)):
        chain.z[k] = where(lanes, proposal[k], chain.z[k])
    chain.log_likelihood[0] = where(lanes, of_data, chain.log_likelihood[0])
    chain.log_prior[0] = where(lanes, of_prior, chain.log_prior[0])


@inline
def adapt(tuning: Tuning, scale: int, accepted: Lanes, target: float) -> None:
    """Lengthens a proposal that is accepted more often than `target`, or else shortens it."""
    tuning.scales[scale] *= 1.0 + tuning.adaptation * (total(accepted) / WIDTH - target)
