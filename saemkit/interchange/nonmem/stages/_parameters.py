"""THETAs and ETAs as parameters: a typical value, covariates and random effects, where they are."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from saemkit.interchange.expressions._nodes import (
    ASSIGNMENT,
    COLUMN,
    ESTIMATE,
    ETA,
    NAME,
    ONE,
    ZERO,
    Line,
    Node,
    ancestry,
    apply,
    leaves_of,
    make,
    named,
    number,
    product,
    total,
    without_names,
)
from saemkit.interchange.expressions._printing import expression_text
from saemkit.interchange.nonmem._problem import NonmemProblem, element
from saemkit.model._names import RandomEffect, coefficient_name
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, Parameter

_LONGEST = 400  # Nodes in an expression that is searched for a parameter, and in a covariate's tenth.
_NOT_ITS_NAME = re.compile(r"L?TV.+|MU_\d+|S[\dC]+|Y|W")


@dataclass
class _Form:
    """An assignment, as a parameter and whatever else is in it."""

    node: Node
    kind: type[Parameter]
    typical: Node | None = None
    etas: dict[bool, Node] = field(default_factory=dict)  # By whether it is between occasions.
    coefficients: dict[str, Node] = field(default_factory=dict)  # By covariate.
    rest: list[Node] = field(default_factory=list)  # Factors if it is log-normal, and else terms.

    @property
    def taken(self) -> set[Node]:
        parts = [self.typical or ZERO, *self.etas.values(), *self.coefficients.values()]
        return {leaf for x in parts for leaf in x.leaves}

    @property
    def merit(self) -> tuple[object, ...]:
        is_own_name = not _NOT_ITS_NAME.fullmatch(self.node.label.name)
        size = len(self.taken) + len(self.coefficients)
        return len(self.etas), self.kind is not Normal, size, -len(self.rest), is_own_name


def make_parameters(problem: NonmemProblem) -> None:
    while form := max(_forms(problem), key=lambda x: x.merit, default=None):
        _adopt(problem, form)
    for leaf in leaves_of(problem.roots, ESTIMATE):
        _adopt_estimate(problem, leaf)
    for leaf in leaves_of(problem.roots, ETA):
        index, within = problem.etas[leaf].index, problem.etas[leaf].within
        label = problem.declared[element("OMEGA", index, index)].label if index else ""
        name = problem.new_name(label or f"ETA{leaf.label}")
        _declare(problem, name, _Form(leaf, Normal, ZERO, {within: leaf}))
        problem.substitute({leaf: make(NAME, name)})
    _add_variances(problem)


def _forms(problem: NonmemProblem) -> Iterator[_Form]:
    nodes = ancestry(roots := problem.roots)
    for node in nodes:
        if node.head != ASSIGNMENT or not node.has(ESTIMATE) or node.size > _LONGEST:
            continue
        if not node.has_only(ESTIMATE, ETA, COLUMN, NAME) or node.label.name == "Y":
            continue
        outside = set(ancestry(roots, stop=[node]))
        inner = node.arguments[0]
        while inner.head == ASSIGNMENT and inner not in outside:
            (inner,) = inner.arguments
        found = [_form(problem, node, LogNormal, _factors(inner, outside), outside)]
        found.append(_form(problem, node, Normal, _terms(inner, outside), outside))
        if inner.head == "expit":
            found.append(_form(problem, node, LogitNormal, _terms(inner.arguments[0], outside), outside))
        yield from filter(None, found)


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
    match node := _opened(node, outside):
        case Node("*", _, (a, b)) if node.has(ESTIMATE, ETA):
            return [*_factors(a, outside), *_factors(b, outside)]
        case Node("/", _, (a, b)) if a.has(ESTIMATE, ETA):
            return [*_factors(a, outside), ONE / b]
        case Node("exp", _, (a,)):
            terms = _terms(a, outside)
            return [x for term in terms for x in (_factors(term.arguments[0], outside) if term.head == "log" else [apply("exp", term)])]
        case Node("where", _, (test, a, b)):
            return _common(test, _factors(a, outside), _factors(b, outside), product)
    return [] if node.value == 1 else [node]


def _common(test: Node, yes: list[Node], no: list[Node], join: Callable[[list[Node]], Node]) -> list[Node]:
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


def _form(
    problem: NonmemProblem, node: Node, kind: type[Parameter], parts: list[Node], outside: Collection[Node]
) -> _Form | None:
    form, counts = _Form(node, kind), Counter(x for part in parts for x in part.leaves)
    plain = list(zip(parts, without_names(parts), strict=True))
    has_eta = any(x.has(ETA) for x in parts)
    for part, bare in plain:
        term = _logarithm(bare) if kind is LogNormal else bare
        own = [x for x in part.leaves if x.head != COLUMN]
        is_own = all(counts[x] == 1 and x not in outside for x in own)
        # A prior is Gaussian in THETA, and ours in the term, so those must be one.
        keeps_priors = all(x in _multiplied(term) for x in own if x in problem.with_priors)
        if not (is_own and keeps_priors and _take(problem, form, bare, term, has_eta or bare.head == "power")):
            form.rest.append(part)
    if form.typical is None or not _is_whole(problem, form):
        return None
    return form


def _take(problem: NonmemProblem, form: _Form, part: Node, term: Node, takes_fixed: bool) -> bool:
    """Whether this term on the Gaussian scale is an effect, the typical value or a covariate's."""
    if term.head == ETA:
        return form.etas.setdefault(problem.etas[term].within, term) is term
    pieces = _multiplied(term)
    covariate = product(x for x in pieces if x.has(COLUMN))
    coefficient = product(x for x in pieces if not x.has(COLUMN))
    thetas = [x for x in ancestry([coefficient]) if x.head == ESTIMATE]
    is_simple = coefficient.has_only(ESTIMATE) and coefficient.size <= 6 and all(x.label.startswith("THETA") for x in thetas)
    if not is_simple or len(thetas) > 1 or not covariate.has_only(COLUMN) or not _is_monotonic(coefficient):
        return False
    if not problem.lies_within(coefficient, -np.inf, np.inf):
        return False
    if covariate is ONE:
        if form.typical is not None or not thetas:
            return False
        form.typical = {LogNormal: part, LogitNormal: apply("expit", term)}.get(form.kind, term)
        return True
    if covariate.size > _LONGEST / 10 or not np.isfinite(problem.probe.data(covariate)).all():
        return False
    text = expression_text(covariate)
    return bool(thetas or takes_fixed) and text not in form.coefficients and bool(form.coefficients.setdefault(text, coefficient))


def _is_monotonic(node: Node) -> bool:
    """In its one THETA, so that bounds carry over."""
    for x in ancestry([node]):
        varying = [k for k, argument in enumerate(x.arguments) if argument.leaves]
        is_allowed = x.head in ("+", "-", "*", "negative", "log", "logit", "exp") or (x.head, varying) == ("/", [0])
        if varying and not (is_allowed and len(varying) == 1):
            return False
    return True


def _is_whole(problem: NonmemProblem, form: _Form) -> bool:
    """Whether it is worth adopting. A constant factor, as for units, joins the typical value."""
    assert form.typical
    constants = [x for x in form.rest if x.value is not None and not x.has(NAME) and x.head != ASSIGNMENT]
    if form.kind is LogNormal and constants == form.rest and not _NOT_ITS_NAME.fullmatch(form.node.label.name):
        form.typical, form.rest = product([form.typical, *constants]), []
    if form.kind is LogNormal and not problem.lies_within(form.typical, 0, np.inf):
        return False
    if form.kind is LogitNormal and (form.rest or not problem.lies_within(form.typical, 0, 1)):
        return False
    if form.etas:
        return True
    if form.kind is LogNormal and not _is_positive(problem, form.typical):
        return False
    is_one_branch = sum(x.head == ASSIGNMENT and x.label.name == form.node.label.name for x in ancestry(problem.roots, stop=[form.node])) > 1
    return not form.rest and not (is_one_branch and not form.coefficients)


def _is_positive(problem: NonmemProblem, node: Node) -> bool:
    """Whether it could not have been estimated below 0."""
    declared = [problem.declared[x] for x in node.leaves]
    is_bounded = all(x.low >= 0 or x.is_fixed for x in declared) and not node.leaves & {*problem.with_priors}
    return (is_bounded or any(x.head == "exp" for x in ancestry([node]))) and problem.lies_within(node, 0, np.inf)


def _adopt(problem: NonmemProblem, form: _Form) -> None:
    line: Line = form.node.label
    names = [x.label.name for x in ancestry(problem.roots, stop=[form.node]) if x.head == ASSIGNMENT]
    is_free = not form.rest and names.count(line.name) == 1
    name = problem.new_name(line.name if is_free else f"{line.name}_base")
    _declare(problem, name, form)
    parts = [make(NAME, name), *form.rest]
    whole = product(parts) if form.kind is LogNormal else total(parts)
    problem.substitute({form.node: whole if is_free else named(line, whole)})


def _adopt_estimate(problem: NonmemProblem, leaf: Node) -> None:
    """One that the equations use as it is. A fixed variance is only a number to them."""
    declared = problem.declared[leaf]
    if declared.is_fixed and not leaf.label.startswith("THETA"):
        problem.substitute({leaf: number(declared.initial)})
        return
    label = declared.label or _label_in(declared.comment)
    is_taken = any(x.head == ASSIGNMENT and x.label.name == label for x in ancestry(problem.roots))
    name = problem.new_name(label if label and not is_taken else leaf.label.replace("(", ""))
    is_positive = declared.low >= 0 and _is_positive(problem, leaf)
    _declare(problem, name, _Form(leaf, LogNormal if is_positive else Normal, leaf))
    problem.substitute({leaf: make(NAME, name)})


def _label_in(comment: str) -> str:
    """The first few words of a comment, if they could be a name: `3 - Prop. err ; %` has one."""
    for text in re.split("[;:]", comment):
        words = re.findall(r"[A-Za-z0-9]+", re.sub(r"(?i)^\W*(TH(ETA)?)?\W*\d+(?![A-Za-z])", "", text))
        if words and words[0][0].isalpha():
            return "_".join(words) if len(words) <= 4 else ""
    return ""


def _declare(problem: NonmemProblem, name: str, form: _Form) -> None:
    assert form.typical
    flags = {"iiv": False in form.etas, "iov": True in form.etas}
    problem.parameters[name] = form.kind(covariates=list(form.coefficients), **flags)
    problem.estimates[name] = form.typical
    problem.estimates |= {coefficient_name(name, k): x for k, x in form.coefficients.items()}
    for leaf in form.etas.values():
        problem.etas[leaf] = problem.etas[leaf]._replace(name=name)


def _add_variances(problem: NonmemProblem) -> None:
    """With the blocks of those that are correlated. The parameters take the THETAs' order."""
    live = sorted((x for x in problem.etas.values() if x.name), key=lambda x: x.index)
    blocks: list[list[RandomEffect]] = []
    for k, eta in enumerate(live):
        effect = RandomEffect(eta.name, eta.within)
        problem.estimates[effect.variance] = element("OMEGA", eta.index, eta.index) if eta.index else ONE
        earlier = {RandomEffect(x.name, x.within): element("OMEGA", x.index, eta.index) for x in live[:k] if x.index}
        free = [x for x, leaf in earlier.items() if problem.declared[leaf][:2] != (0, True)]
        joined = [block for block in blocks if {*block} & {*free}]
        blocks = [x for x in blocks if x not in joined] + [[*(x for block in joined for x in block), effect]]
    indices = {RandomEffect(x.name, x.within): x.index for x in live}
    for block in (x for x in blocks if len(x) > 1):
        problem.options.setdefault("correlated_iov" if block[0].within else "correlated", []).append([x.parameter for x in block])
        for k, a in enumerate(block):
            problem.estimates |= {a.covariance(b): element("OMEGA", indices[a], indices[b]) for b in block[k + 1 :]}
    places = {leaf: k for k, leaf in enumerate(problem.declared)}
    order = sorted(problem.parameters, key=lambda x: min(map(places.__getitem__, problem.estimates[x].leaves), default=len(places)))
    problem.parameters = {name: problem.parameters[name] for name in order}
    for name, node in sorted(problem.estimates.items(), key=lambda x: min(map(places.__getitem__, x[1].leaves), default=0)):
        comment = " ".join(problem.declared[x].comment for x in leaves_of([node], ESTIMATE))
        if comment and _label_in(comment).casefold() != name.casefold() or re.search("[;:].*[A-Za-z]", comment):
            problem.heading.append(f"{name}: {comment}")
