"""What each subject's draws add to the statistics S(y, phi)."""

from saemkit.kernels.compiler._jit import inline
from saemkit.kernels.density._population import block_of
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, splat
from saemkit.kernels.saem._occasions import integrate_eta
from saemkit.kernels.saem._state import State, ThreadMemory


@inline
def add_moments(
    state: State, subject: int, drawn: LaneArray, is_chain: Lanes, moved: bool, memory: ThreadMemory
) -> None:
    """Adds the sufficient statistics of beta and Omega, from the lanes that are chains."""
    between, columns, sums = state.records.between, state.design.columns[subject], memory.sums
    eta = memory.chain.proposal[: len(drawn)]
    weights = (is_chain, is_chain * state.free.per_occasion)
    for k in range(len(eta)):
        eta[k] = drawn[k]
    if moved and between < len(eta):
        integrate_eta(state.records, memory.chain.conditional, eta, weights, sums.second)
    for k in range(len(eta)):
        counted = (weights[0] if k < between else weights[1]) * eta[k]
        for j in range(len(columns) if k < between else 0):
            sums.cross[j, k] += columns[j] * counted
        start, _, past = block_of(state.population.factor, between, k)
        for other in range(start, k + 1):
            sums.second[k - past, other - past] += counted * eta[other]


@inline
def add_derivatives(state: State, subject: int, weight: Lanes, memory: ThreadMemory) -> None:
    """Adds the score and information that `differentiate` left, by the chain rule."""
    (terms, pairs), work = state.rule, memory.chain.work
    regressors, sums = memory.regressors, memory.sums
    for k in range(len(terms)):
        direction = terms[k, 0]
        coefficient = state.free.coefficient[direction]
        if coefficient >= 0:
            regressors[k] = splat(state.design.columns[subject, coefficient])
        else:
            regressors[k] = memory.chain.z[terms[k, 2]]
        sums.score[direction] += work.gradient[terms[k, 1]] * regressors[k] * weight
    for k in range(len(pairs)):
        both = regressors[pairs[k, 0, 0]] * regressors[pairs[k, 1, 0]] * weight
        entry = work.information[pairs[k, 0, 2], pairs[k, 1, 2]]
        sums.information[pairs[k, 0, 1], pairs[k, 1, 1]] += entry * both
