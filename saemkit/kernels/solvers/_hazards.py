"""The integral of a hazard as a state, which is accurate though the hazard is infinite at entry.

The solver integrates h(t + e), for a tiny e, and so never meets the singularity. The state starts
at what that leaves out: the integral up to e, over which h is taken for a power of the time.
"""

from saemkit.kernels.codegen._functions import Place
from saemkit.kernels.solvers import _system as at
from saemkit.kernels.solvers._equations import Equations
from saemkit.model.dynamics._steps import Vector
from saemkit.model.families._algebra import apply, provided, where

NEVER = 1e300  # The time of entry of a subject who has no rows of that output.
_SHIFT = 1e-12  # Of the history. It is a hundred times the solvers' margin at a stretch's end.


def with_hazards(equations: Equations, initial: Vector, entries: Vector) -> tuple[Vector, Vector]:
    """The slopes and initial values. The last of `equations.slopes` are the hazards as written."""
    time, count = equations.time, len(equations.states) - len(entries)
    tape, slopes, starts = time.tape, equations.slopes[:count], initial[:count]
    span = tape.leaf(Place("event", offset=at.SPAN))
    at_first = dict(zip(equations.states, initial, strict=True))
    for hazard, entry in zip(equations.slopes[count:], entries, strict=True):
        shift = (span + apply("fabs", entry)) * _SHIFT
        (shifted,) = tape.substitute([hazard], {time: time + shift})
        slopes.append(where(time > entry, apply("maximum", shifted, 0.0), 0.0))
        near, far = (
            tape.substitute([hazard], at_first | {time: entry + shift * k})[0] for k in (1.0, 2.0)
        )
        power = apply("log2", far / near) + 1.0  # Of the integral.
        left_out = provided(power > 0.0, shift * near / power)
        is_known = (near > 0.0) * (far > 0.0) * apply("<", entry, NEVER)
        starts.append(where(is_known, left_out, 0.0))
    return slopes, starts
