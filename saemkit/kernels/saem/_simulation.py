"""The simulation step: a draw of each subject's random effects, given its data."""

import math

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.density._derivatives import differentiate
from saemkit.kernels.density._laplace import quadratic_at
from saemkit.kernels.density._population import set_phi, transform, typical_values
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray, lane_numbers, splat
from saemkit.kernels.saem._crank_nicolson import crank_nicolson, update_quadratic
from saemkit.kernels.saem._metropolis import (
    Kernels,
    Tuning,
    evaluate_chain,
    impute_censored,
    run_kernels,
)
from saemkit.kernels.saem._state import Iteration, State, ThreadMemory
from saemkit.kernels.saem._statistics import add_derivatives, add_moments
from saemkit.kernels.saem._threading import Turn, finish_chunk, take_chunk

# A proposal's scale changes by this times its excess of acceptances, as with saemix's stepsize.rw.
# It fades with the gain, so that the chains settle.
_ADAPTATION = 0.4
_LEARNING = 0.4  # The weight of the newest derivatives in a subject's quadratic, at a gain of 1.
_MOVING, _DIFFERENTIATING = range(2)


@routine
def simulate(state: State, step: Iteration, turn: Turn, memory: ThreadMemory) -> None:
    """Moves the chains, and sums their statistics. Each thread takes some chunks of subjects."""
    chunk = take_chunk(turn)
    while chunk >= 0:
        for k in range(len(memory.flat_sums)):
            memory.flat_sums[k] = splat(0.0)
        for subject in range(state.chunks[chunk], state.chunks[chunk + 1]):
            _simulate_subject(state, subject, step, memory)
        for k in range(len(memory.flat_sums)):
            state.sums[chunk, k] = memory.flat_sums[k]
        finish_chunk(turn)
        chunk = take_chunk(turn)


@inline
def _simulate_subject(state: State, subject: int, step: Iteration, memory: ThreadMemory) -> None:
    """A subject outside the mini-batch counts as it was (Kuhn, Matias and Rebafka 2020)."""
    records = state.records
    chains = state.chains
    factor = state.population.factor
    chain = memory.chain
    typical_values(state.design, state.population.beta, subject, chain.typical)
    size, share = records.histories[subject].effects, chains.derivative_shares[subject]
    moves = _takes_turn(chains.waits[subject], _MOVING, step.share)
    differentiates = (
        moves and step.gain > 0 and _takes_turn(chains.waits[subject], _DIFFERENTIATING, share)
    )
    for block in range(chains.eta.shape[1]):
        eta, z = chains.eta[subject, block, :size], chain.z[:size]
        _follow_update(state, subject, eta, z)
        if moves:
            _move(state, subject, step, memory)
        transform(factor, records.between, z, eta)
        is_chain = lane_numbers() < chains.active - block * WIDTH
        if step.gain > 0:
            add_moments(state, subject, eta, is_chain, moves, memory)
        if differentiates:
            set_phi(chain.typical, factor, records.between, z, chain.work.phi)
            differentiate(records, subject, chain.work)
            add_derivatives(state, subject, is_chain * (1 / (step.share * share)), memory)
            kept = (1 - _LEARNING * step.gain) ** (1 / share)
            update_quadratic(
                records, chain.work, 1 - kept, quadratic_at(chains.quadratics, subject)
            )


@inline
def _move(state: State, subject: int, step: Iteration, memory: ThreadMemory) -> None:
    """One pass of every Markov kernel over a block of chains."""
    records = state.records
    chains = state.chains
    factor = state.population.factor
    kernels = state.kernels
    adaptation = _ADAPTATION * (step.gain if step.gain > 0 else 1.0) / math.sqrt(step.share)
    chain = memory.chain
    tuning = Tuning(chains.scales[subject], kernels.acceptance, adaptation, chains.streams[subject])
    evaluate_chain(records, subject, factor, chain)
    if chains.imputing:
        impute_censored(records, subject, chain, tuning.stream)
    if chains.fitted and step.gain > 0:
        quadratic = quadratic_at(chains.quadratics, subject)
        if crank_nicolson(records, subject, factor, chain, tuning, quadratic, memory.laplace):
            kernels = Kernels(kernels.prior_draws, kernels.random_walks, 0, kernels.acceptance)
    run_kernels(records, subject, factor, chain, kernels, tuning)


@inline
def _takes_turn(waits: Array, task: int, share: float) -> bool:
    is_due = waits[task] <= share
    waits[task] += is_due - share
    return bool(is_due)


@inline
def _follow_update(state: State, subject: int, eta: LaneArray, z: LaneArray) -> None:
    """Finds z from the stored eta, as the last maximisation left it."""
    design, between = state.design, state.records.between
    for j in range(len(design.owner)):
        if design.owner[j] < between:
            eta[design.owner[j]] -= design.columns[subject, j] * state.update.alpha[j]
    transform(state.update.carry, between, eta, z)
