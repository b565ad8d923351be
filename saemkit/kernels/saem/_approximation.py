"""The stochastic approximation step: s_k = s_(k-1) + gain (S(y, phi_k) - s_(k-1))."""

from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.numerics._lanes import splat, total
from saemkit.kernels.numerics._linalg import multiply
from saemkit.kernels.saem._state import State


@routine
def approximate(state: State, gain: float) -> None:
    """Updates `state.averaged` with the means over this iteration's draws.

    The statistics are taken about the last estimates, which maximised s_(k-1). So its second
    moment is the last Omega, and its score and cross moments are 0. The new cross moments are then
    `gain` times those drawn, a factor that `maximise` applies.
    """
    drawn, averaged, factor = state.drawn, state.averaged, state.population.factor
    _average_chunks(state)
    multiply(factor, factor.T, averaged.second)
    for a in range(len(factor)):
        for b in range(len(factor)):
            change = drawn.second[max(a, b), min(a, b)] - averaged.second[a, b]
            averaged.second[a, b] += gain * change
        for j in range(len(drawn.cross)):
            averaged.cross[j, a] = drawn.cross[j, a]
    for j in range(len(drawn.score)):
        averaged.score[j] = gain * drawn.score[j]
        for m in range(j + 1):
            averaged.information[j, m] += gain * (
                drawn.information[j, m] - averaged.information[j, m]
            )


@inline
def _average_chunks(state: State) -> None:
    """Adds the chunks in order, so that rounding does not depend on the threads."""
    for k in range(len(state.flat_drawn)):
        lanes = splat(0.0)
        for chunk in range(len(state.sums)):
            lanes += state.sums[chunk, k]
        state.flat_drawn[k] = total(lanes) / (len(state.chains.waits) * state.chains.active)
