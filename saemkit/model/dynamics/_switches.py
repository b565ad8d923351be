"""Where equations jump, bend or turn. A solver that steps over two such places can miss a pulse.

Between switches every function is monotone in each argument, so its range over an interval of time
follows from its arguments' ranges (interval arithmetic: Moore 1966).
"""

import math
from functools import reduce
from itertools import product
from typing import NamedTuple

from saemkit.model.language._functions import COMPARISONS
from saemkit.model.language._terms import Term, ancestry

_JUMPS = (*COMPARISONS, "floor", "ceil")
# At an argument of 0 these turn, are steepest, or begin to have a value.
_ABOUT_ZERO = {"fabs", "cosh", "sqrt", "power", "log", "log2", "log10", "where"}
_ABOUT_ZERO |= {"expit", "tanh", "erf", "erfc", "normcdf", "atan"}
_LOWEST_GAMMA = 1.4616321449683623  # Where the gamma function has its minimum.
_CONSTANT, _LINEAR, _CURVED = range(3)  # Between switches.


class Switch(NamedTuple):
    """It is passed when `gap` crosses 0, or with `whole` any whole number."""

    gap: Term
    whole: bool = False

    def between(self, low: Term, high: Term) -> Term:
        """1 if a switch lies between these values of the gap, and 0 if not or if one is NaN."""
        apply = low.tape.apply
        if self.whole:
            return apply("floor", high) > apply("floor", low)
        return apply("maximum", (high > 0.0) > (low > 0.0), (-low > 0.0) > (-high > 0.0))

    def passed(self, before: Term, after: Term) -> Term:
        return self.between(*_extremes([before, after]))


def time_switches(
    slopes: list[Term], time: Term, states: list[Term], interval: tuple[Term, Term]
) -> tuple[Term, Term] | None:
    """How many switches of the time alone the interval surely holds, and how many it may hold."""
    tape, terms = time.tape, [x for x in ancestry(slopes) if not x.uses(states)]
    switches = _switches(terms, _shapes(terms, [time]))
    if not switches:
        return None
    terms = ancestry(x.gap for x in switches)
    early, late = (
        dict(zip(terms, tape.substitute(terms, {time: x}), strict=True)) for x in interval
    )
    ranges: dict[Term, tuple[Term, ...]] = {}
    for term, shape in _shapes(terms, [time]).items():
        if shape == _CURVED:
            ranges[term] = _range(term, [ranges[x] for x in term.arguments])
        else:
            ranges[term] = _extremes([early[term], late[term]][: 1 + shape])
    surely = sum((x.passed(early[x.gap], late[x.gap]) for x in switches), tape.zero)
    return surely, sum((x.between(*ranges[x.gap]) for x in switches), tape.zero)


def state_switches(slopes: list[Term], time: Term, states: list[Term]) -> dict[Switch, int]:
    """Those that the states bring about, each with the number of jumps that it may hide.

    A lone jump shows in a step's error. One that is undone within the step does not.
    """
    shapes = _shapes(ancestry(slopes), [time, *states])
    jumps = [x for x in shapes if x.head in _JUMPS and x.uses(states)]
    outer = _switches(jumps, shapes)
    inner = _switches([x for x in ancestry(x.gap for x in outer) if x.uses(states)], shapes)
    return {x: 1 + x.whole for x in outer} | dict.fromkeys(inner, 2)


def _switches(terms: list[Term], shapes: dict[Term, int]) -> list[Switch]:
    found = []
    for term in terms:
        if not any(shapes[x] for x in term.arguments):
            continue
        a, b, *_ = term.arguments * 2
        if term.head in (*COMPARISONS, "minimum", "maximum"):
            found.append(Switch(a - b))
        elif term.head in ("floor", "ceil"):
            found.append(Switch(a, whole=True))
        elif term.head in ("sin", "cos", "tan"):
            found.append(Switch(a * (1 / math.pi) + 0.5 * (term.head != "cos"), whole=True))
        elif term.head in ("gamma", "lgamma"):
            found.append(Switch(a - _LOWEST_GAMMA))
        elif term.head == "*" and shapes[a] and shapes[b]:
            found += [Switch(a), Switch(b)]
        elif term.head == "/" and shapes[b]:
            found.append(Switch(b))
        elif term.head in _ABOUT_ZERO and shapes[a]:
            found.append(Switch(a))
    return list(dict.fromkeys(found))


def _shapes(terms: list[Term], variables: list[Term]) -> dict[Term, int]:
    """`terms` come after their arguments."""
    shapes: dict[Term, int] = {}
    for term in terms:
        own = [shapes[x] for x in term.arguments]
        match term.head, *own:
            case [_]:
                shape = _LINEAR if term in variables else _CONSTANT
            case head, *_ if head in _JUMPS:
                shape = _CONSTANT
            case "where", *_:
                shape = max(own[1:])
            case ("+" | "-" | "minimum" | "maximum" | "fabs", *_) | ("/", _, 0):
                shape = max(own)
            case "*", _, _:
                shape = min(sum(own), _CURVED)
            case _:
                shape = _CURVED if any(own) else _CONSTANT
        shapes[term] = shape
    return shapes


def _range(term: Term, ranges: list[tuple[Term, ...]]) -> tuple[Term, Term]:
    corners = product(*map(dict.fromkeys, ranges))
    return _extremes([term.tape.apply(str(term.head), *corner) for corner in corners])


def _extremes(values: list[Term]) -> tuple[Term, Term]:
    apply, values = values[0].tape.apply, list(dict.fromkeys(values))
    return (
        reduce(lambda a, b: apply("minimum", a, b), values),
        reduce(lambda a, b: apply("maximum", a, b), values),
    )
