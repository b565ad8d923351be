"""The code of a model's slopes, and of a trial step with its verdict."""

from functools import reduce

from saemkit.kernels.solvers import _system as at
from saemkit.kernels.solvers._equations import Equations, Stores
from saemkit.model.dynamics._steps import STEPS, StepStart, TrialStep, Vector
from saemkit.model.dynamics._switches import state_switches
from saemkit.model.language._calculus import derivatives, is_affine
from saemkit.model.language._terms import Term, dot

_TINY = 1e-300  # It keeps the error of a state that is exactly 0 from being 0 / 0.
_BRIEFEST = 1e-4  # Of the history: a window that the states open and close is found down to this.
_AT_A_JUMP = 100.0  # Dormand and Prince's weights can understate a jump's error about this much.
# A hazard's integral has no units, and its error is that of the log-likelihood. So its first traces
# need no resolving.
_LEAST_HAZARD = 0.01
_HALVING = 10.0  # An excess at which the next attempt is about half as long.


def tangent_code(equations: Equations, first_row: int) -> Stores:
    start = _start(equations)
    stores = dict(zip(start.slope, start.slopes(start.states, 0), strict=True))
    for row, entries in enumerate(start.jacobian(), first_row):
        stores |= zip(equations.row(row, len(entries)), entries, strict=True)
    return stores


def adaptive_code(equations: Equations, method: str, hidden: Vector) -> dict[str, Stores]:
    """`hidden` are the states that start at 0, and that no output reads."""
    start, depots = _start(equations), _depots(equations, hidden)
    functions = {"slopes": dict(zip(start.slope, start.slopes(start.states, 0), strict=True))}
    uses = {"usual": "explicit", "stiff": "stiff"} if method == "auto" else {"usual": method}
    return functions | {
        use: _judged(equations, start, STEPS[name](start), depots) for use, name in uses.items()
    }


def _depots(equations: Equations, hidden: Vector) -> Vector:
    """Those of these states that only pass doses on, at first order.

    What they do shows in the states that they feed, so their own last traces need no resolving.
    """
    states, tape, found = equations.states, equations.time.tape, list[Term]()
    for _ in hidden:
        for state in (x for x in hidden if x not in found):
            own, chain_so_far = equations.slopes[states.index(state)], [*found, state]
            (rest,) = tape.substitute([own], dict.fromkeys(chain_so_far, tape.zero))
            if (
                rest.is_zero
                and is_affine(equations.slopes, [state])
                and not any(x.uses(states) for x in derivatives(equations.slopes, state))
            ):
                found.append(state)
    return found


def _at_point(equations: Equations, terms: Vector, states: Vector, share: float) -> Vector:
    """The terms at these states, when this share of the step has passed."""
    tape, clock = equations.time.tape, equations.clock
    time = dot([1, share], [clock(at.NOW), clock(at.LENGTH)])
    time = tape.apply("maximum", clock(at.EARLIEST), tape.apply("minimum", time, clock(at.LATEST)))
    variables = [*equations.states, equations.time]
    return tape.substitute(terms, dict(zip(variables, [*states, time], strict=True)))


def _start(equations: Equations) -> StepStart:
    apply, clock = equations.time.tape.apply, equations.clock
    variables = [*equations.states, equations.time]
    slopes = [a + b for a, b in zip(equations.slopes, equations.rates, strict=True)]

    def finite(term: Term) -> Term:
        """A power of a state at 0 may have no derivative."""
        return apply("where", apply("is_finite", term), term, 0.0) if term.inputs else term

    return StepStart(
        equations.row(at.X),
        equations.row(at.SLOPE),
        clock(at.LENGTH),
        lambda *point: _at_point(equations, slopes, *point),
        lambda: [
            list(map(finite, _at_point(equations, row, equations.row(at.X), 0)))
            for row in equations.jacobian(variables)
        ],
    )


def _judged(equations: Equations, start: StepStart, trial: TrialStep, depots: Vector) -> Stores:
    """EXCESS is the largest error as a multiple of its tolerance, or NaN if any is not finite."""
    apply, clock = equations.time.tape.apply, equations.clock
    stores, excesses, weights = {}, [], []
    hazards = equations.states[len(equations.states) - equations.hazards :]
    by_state = equations.states, equations.row(at.PEAK), start.states, *trial[:3]
    for state, old_peak, *terms in zip(*by_state, strict=True):
        before, after, slope, error = (apply("fabs", term) for term in terms)
        stores[old_peak] = peak = apply("maximum", old_peak, before)
        # A state that has never left 0 has no size yet but the one that it is heading for.
        size = apply("where", peak > 0.0, peak, (clock(at.LATEST) - clock(at.EARLIEST)) * slope)
        sizes = [
            apply("maximum", peak if state in depots else before, after),
            apply("fabs", size),
            apply("+", 0.0, _TINY),
        ]
        if state in hazards:
            sizes[:2] = sizes[0] + _LEAST_HAZARD, state.tape.zero
        weights.append(apply("/", 1.0, dot([clock(at.RTOL), clock(at.ATOL), 1], sizes)))
        excesses.append(
            apply("where", apply("is_finite", after + slope), error * weights[-1], float("nan"))
        )
    excess = reduce(lambda a, b: apply("maximum", a, b), excesses)
    stores[clock(at.EXCESS)] = excess = _minding_jumps(equations, start, trial, excess)
    accepted = clock(at.ACTIVE) * apply("<=", excess, 1.0)
    for old, new in zip(start.states + start.slope, trial.states + trial.slope, strict=True):
        stores[old] = apply("where", accepted, new, old)
    if trial.twin:  # Hairer and Wanner (1996), section IV.2.
        distance, change = (
            dot(weights, [apply("fabs", a - b) for a, b in zip(own, twin, strict=True)])
            for own, twin in zip(trial[:2], trial.twin, strict=True)
        )
        stores[clock(at.FASTEST)] = apply(
            "where", accepted * distance > 0.0, change / distance, 0.0
        )
    return stores


def _minding_jumps(equations: Equations, start: StepStart, trial: TrialStep, excess: Term) -> Term:
    """The excess of a step in which the states may have set off a jump, or two that cancel."""
    tape, clock = equations.time.tape, equations.clock
    if not (switches := state_switches(equations.slopes, equations.time, equations.states)):
        return excess
    before, after = (
        _at_point(equations, [switch.gap for switch in switches], *point)
        for point in [(start.states, 0), (trial.states, 1)]
    )
    passed = [x.passed(a, b) for x, a, b in zip(switches, before, after, strict=True)]
    jumps = dot(list(switches.values()), passed)
    may_hide = (jumps > 1.0) * (start.length > clock(at.HORIZON) * _BRIEFEST)
    excess = tape.apply("where", jumps, excess * _AT_A_JUMP, excess)
    return tape.apply("maximum", excess, may_hide * _HALVING)
