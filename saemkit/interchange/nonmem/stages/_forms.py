"""An assignment as a sum or a product, and which of its parts make a parameter's distribution."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from saemkit.interchange.expressions._nodes import (
    ASSIGNMENT,
    COLUMN,
    ESTIMATE,
    ETA,
    ONE,
    ZERO,
    Node,
    ancestry,
    apply,
    number,
    product,
    total,
    without_names,
)
from saemkit.interchange.expressions._printing import expression_text
from saemkit.interchange.nonmem._problem import NonmemProblem
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, Parameter

_LONGEST_COVARIATE = 40  # Nodes. Its text is part of a coefficient's name.
_MONOTONIC = ("+", "-", "*", "negative", "log", "logit", "exp")


@dataclass
class ParameterForm:
    """An assignment, as a parameter and whatever else is in it."""

    node: Node
    kind: type[Parameter]
    typical: Node = ZERO
    etas: dict[bool, Node] = field(default_factory=dict)  # By whether it is between occasions.
    coefficients: dict[str, Node] = field(default_factory=dict)  # By covariate.
    rest: list[Node] = field(default_factory=list)  # Factors if it is log-normal, and else terms.


def forms_of(problem: NonmemProblem, node: Node) -> Iterator[ParameterForm]:
    """One for each distribution in which it has a typical value.

    A THETA or an ETA can be taken into a parameter only if nothing else reads it.
    """
    outside = set(ancestry(problem.roots, stop=[node]))
    inner = _opened(node.arguments[0], outside)
    readings: dict[type[Parameter], list[Node]] = {
        LogNormal: _factors(inner, outside),
        Normal: _terms(inner, outside),
    }
    if inner.head == "expit":
        readings[LogitNormal] = _terms(inner.arguments[0], outside)
    for kind, parts in readings.items():
        form, counts = ParameterForm(node, kind), Counter(x for part in parts for x in part.leaves)
        for part, bare in zip(parts, without_names(parts), strict=True):
            own = (x for x in part.leaves if x.head != COLUMN)
            is_alone = all(counts[x] == 1 and x not in outside for x in own)
            if not (is_alone and _take(problem, form, bare)):
                form.rest.append(part)
        if form.typical is not ZERO:
            yield form


def _opened(node: Node, outside: Collection[Node]) -> Node:
    """Without its name, unless something else reads that."""
    while node.head == ASSIGNMENT and node not in outside and node.has(ESTIMATE, ETA):
        (node,) = node.arguments
    return node


def _terms(node: Node, outside: Collection[Node]) -> list[Node]:
    match node := _opened(node, outside):
        case Node("+", _, (a, b)):
            return [*_terms(a, outside), *_terms(b, outside)]
        case Node("-", _, (a, b)):
            return [*_terms(a, outside), *(-x for x in _terms(b, outside))]
        case Node("negative", _, (a,)):
            return [-x for x in _terms(a, outside)]
        case Node("where", _, (test, a, b)):
            return _common(test, _terms(a, outside), _terms(b, outside), total)
    return [] if node.value == 0 else [node]


def _factors(node: Node, outside: Collection[Node]) -> list[Node]:
    def exponential(term: Node) -> list[Node]:
        return _factors(term.arguments[0], outside) if term.head == "log" else [apply("exp", term)]

    match node := _opened(node, outside):
        case Node("*", _, (a, b)) if node.has(ESTIMATE, ETA):
            return [*_factors(a, outside), *_factors(b, outside)]
        case Node("/", _, (a, b)) if a.has(ESTIMATE, ETA):
            return [*_factors(a, outside), ONE / b]
        case Node("exp", _, (a,)):
            return [x for term in _terms(a, outside) for x in exponential(term)]
        case Node("where", _, (test, a, b)):
            return _common(test, _factors(a, outside), _factors(b, outside), product)
    return [] if node.value == 1 else [node]


def _common(
    test: Node, yes: list[Node], no: list[Node], join: Callable[[list[Node]], Node]
) -> list[Node]:
    """The parts that two branches share, and one more for those that they do not."""
    shared = Counter(yes) & Counter(no)
    own = [join(list((Counter(x) - shared).elements())) for x in (yes, no)]
    return [*shared.elements(), *([apply("where", test, *own)] if own[0] is not own[1] else [])]


def _logarithm(factor: Node) -> Node:
    match factor:
        case Node("exp", _, (x,)):
            return x
        case Node("power", _, (base, exponent)):
            return exponent * apply("log", base)
        case Node("/", _, (top, bottom)) if top is ONE:
            return -_logarithm(bottom)
        case Node("where", _, (test, a, b)) if ONE in (a, b):
            return apply("where", test, _logarithm(a), _logarithm(b))
    return apply("log", factor)


def _multiplied(term: Node) -> list[Node]:
    match term:
        case Node("*", _, (a, b)):
            return [*_multiplied(a), *_multiplied(b)]
        case Node("/", _, (a, b)) if a.has(ESTIMATE):
            return [*_multiplied(a), ONE / b]
        case Node("negative", _, (a,)):
            return [number(-1), *_multiplied(a)]
        case Node("where", _, (test, a, b)) if ZERO in (a, b):
            return [test, *_multiplied(a)] if b is ZERO else [apply("not", test), *_multiplied(b)]
    return [term]


def _take(problem: NonmemProblem, form: ParameterForm, part: Node) -> bool:
    """If, on the Gaussian scale, it is a random effect, the typical value or a covariate's term."""
    term = _logarithm(part) if form.kind is LogNormal else part
    if term.head == ETA:
        return form.etas.setdefault(problem.etas[term].within, term) is term
    pieces = _multiplied(term)
    # A prior is Gaussian in THETA, and ours in the term, so the term must be linear in it.
    if not term.has_only(ESTIMATE, COLUMN) or (term.leaves & problem.with_priors) - {*pieces}:
        return False
    if not term.has(COLUMN):
        is_typical = form.typical is ZERO and _is_one_theta(problem, term)
        if is_typical:
            form.typical = {LogNormal: part, LogitNormal: apply("expit", term)}.get(form.kind, term)
        return is_typical
    if term.has(ESTIMATE):
        own = [x for x in pieces if x.has(ESTIMATE) or x.value == -1]
        is_coefficient = _is_one_theta(problem, product(own))
    else:  # A fixed coefficient, as in allometry. A bare factor is one only beside an ETA.
        own = [x for x in pieces if not x.leaves]
        is_coefficient = form.node.has(ETA) or part.head == "power"
    covariate = product(x for x in pieces if x not in own)
    if not is_coefficient or covariate.size > _LONGEST_COVARIATE:
        return False
    text = expression_text(covariate)
    if text in form.coefficients or not np.isfinite(problem.probe.data(covariate)).all():
        return False
    form.coefficients[text] = product(own)
    return True


def _is_one_theta(problem: NonmemProblem, node: Node) -> bool:
    """Whether it is a monotonic function of one, so that an estimate and its bounds carry over."""
    for x in ancestry([node]):
        varying = [k for k, argument in enumerate(x.arguments) if argument.leaves]
        if len(varying) > 1 or (
            varying and x.head not in _MONOTONIC and (x.head, varying) != ("/", [0])
        ):
            return False
    is_theta = [x.head == ESTIMATE and x.label.startswith("THETA") for x in node.leaves] == [True]
    return is_theta and problem.lies_within(node, -np.inf, np.inf)
