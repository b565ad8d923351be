"""What the solvers report: the count of failed solves, and their causes in words."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.kernels.solvers import _system as field

_MANY_FAILURES = 0.02  # Of the solves near the estimates. Fewer can only be from far tails.


class _Fault(NamedTuple):
    kind: str
    cause: str
    remedy: str


_FAULTS = {
    field.TOO_MANY_STEPS: _Fault(
        "the solver ran out of steps",
        "the solver gave up at t = {time:.4g} after {steps} steps",
        "Check the values and their units, or give the model an sk.Solver with more max_steps.",
    ),
    field.NOT_FINITE: _Fault(
        "the equations overflowed or had no value",
        "the equations overflow or have no value at t = {time:.4g}",
        "Look for a division by zero, growth without limit, or the log or root of a negative "
        "number, and check the units.",
    ),
    field.NO_STEADY_STATE: _Fault(
        "a dose reached no steady state",
        "the dose at t = {time:.4g} reaches no steady state",
        "Check that elimination can keep up with it, that no state grows or swings for ever, and "
        "that equations in t also hold long before that dose.",
    ),
    field.IMPOSSIBLE_DOSE: _Fault(
        "a lag, duration, rate or bioavailability was impossible",
        "the dose at t = {time:.4g} has an impossible lag, duration, rate or bioavailability",
        "A lag or a duration must be finite and not negative, and a rate above 0.",
    ),
}


def count_solves(histories: Array) -> tuple[int, int]:
    """The solves so far, one for each subject and parameter vector, and those that failed."""
    return int(histories["solves"].sum()), int(histories["failures"].sum())


def failure_reports(
    histories: Array, early: tuple[int, int], subjects: Array
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A note on all the failed solves, and a caution if they are common since the `early` tally."""
    solves, failures = count_solves(histories)
    if not failures:
        return (), ()
    met = int(np.bitwise_or.reduce(histories["faults"]))
    causes = " or ".join(x.kind for code, x in _FAULTS.items() if met >> code & 1)
    when = ", all in the early search" * (failures == early[1])
    note = (
        f"{failures:,} of {solves:,} solves failed{when}, because {causes}. "
        "Their parameters were rejected."
    )
    if (share := (failures - early[1]) / max(solves - early[0], 1)) < _MANY_FAILURES:
        return (note,), ()
    worst = histories["failures"].argmax()
    caution = f"Near the estimates {share:.0%} of solves fail, which may bias them."
    return (note,), (f"{caution} {describe_fault(histories[worst], subjects[worst], {})}",)


def describe_fault(history: Array, subject: object, values: Mapping[str, float]) -> str:
    """The last failure in this history, with any parameters that are known to have caused it."""
    _, cause, remedy = _FAULTS[int(history["fault"])]
    cause = cause.format(time=history["fault_time"], steps=history["max_steps"])
    return f"Subject {subject}: {cause}{f' ({listed(values)})' * bool(values)}. {remedy}"


def listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
