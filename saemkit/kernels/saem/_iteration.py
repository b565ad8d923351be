"""The SAEM algorithm (Delyon, Lavielle and Moulines 1999; Kuhn and Lavielle 2004)."""

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import kernel, routine
from saemkit.kernels.density._population import Population
from saemkit.kernels.saem._approximation import approximate
from saemkit.kernels.saem._maximisation import maximise
from saemkit.kernels.saem._simulation import simulate
from saemkit.kernels.saem._state import Iteration, State, ThreadMemory
from saemkit.kernels.saem._threading import Queue, is_chosen, join, release


@kernel
def iterate(
    state: State, steps: Array, trace: Population, queue: Queue, memory: ThreadMemory
) -> None:
    """Runs an iteration for each row of `steps`, and records each population in `trace`.

    Every thread calls this. They share the simulation, and one of them does the rest.
    """
    for k in range(len(steps)):
        step, turn = Iteration(steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3]), join(queue, k)
        simulate(state, step, turn, memory)
        if is_chosen(turn):
            approximate(state, step.gain)
            maximise(state, step)
            _record(state.population, trace, k)
            release(turn)


@routine
def _record(population: Population, trace: Population, iteration: int) -> None:
    for j in range(len(population.beta)):
        trace.beta[iteration, j] = population.beta[j]
    for a in range(len(population.factor)):
        for b in range(a + 1):
            trace.factor[iteration, a, b] = population.factor[a, b]
