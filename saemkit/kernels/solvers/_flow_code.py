"""A linear system's matrix, and the code of its closed form if it has one."""

from saemkit.kernels.codegen._functions import Place
from saemkit.kernels.solvers import _system as at
from saemkit.kernels.solvers._equations import Equations, Stores
from saemkit.model.dynamics._spectrum import spectrum
from saemkit.model.dynamics._steps import Vector
from saemkit.model.language._terms import Term, dot


def linear_code(
    equations: Equations, observed: tuple[int, ...], width: int
) -> tuple[list[Vector], dict[str, Stores]]:
    """The rows from SEPARATED on, and the functions of any closed form. `width` is an event's."""
    tape, matrix = equations.time.tape, equations.jacobian(equations.states)
    constant = tape.substitute(equations.slopes, dict.fromkeys(equations.states, tape.zero))
    augmented = [[*row, last] for row, last in zip(matrix, constant, strict=True)]
    if (found := spectrum(matrix, tape.leaf(Place("event", offset=at.SPAN)))) is None:
        return [[tape.zero], *augmented], {}
    states, size = equations.row(at.X), len(matrix)
    inflows = [a + b for a, b in zip(constant, equations.rates, strict=True)]

    def after(elapsed: Term, i: int) -> Term:
        terms, weights = [], []
        for rate, projector in zip(found.eigenvalues, found.projectors, strict=True):
            terms += [
                tape.apply("exp", rate * elapsed),
                tape.apply("gathered", rate, tape.one / rate, elapsed),
            ]
            weights += [dot(projector[i], states), dot(projector[i], inflows)]
        # Where no time passes, a state of 0 must stay exactly 0.
        return tape.apply("where", elapsed > 0.0, dot(weights, terms), states[i])

    flow = {state: after(equations.clock(at.LENGTH), i) for i, state in enumerate(states)}
    since = tape.leaf(Place("events", offset=at.TIME, stride=width)) - equations.clock(at.NOW)
    sample = {
        tape.leaf(Place("states", offset=i, stride=size)): after(since, i) for i in observed or [0]
    }
    return [[found.separated], *augmented], {"flow": flow, "sample": sample}
