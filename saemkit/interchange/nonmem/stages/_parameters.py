"""THETAs and ETAs as parameters: a typical value, covariates and random effects, where they are."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import numpy as np

from saemkit.interchange._translation import blocks_of
from saemkit.interchange.expressions._nodes import (
    ASSIGNMENT,
    COLUMN,
    ESTIMATE,
    ETA,
    NAME,
    ONE,
    ZERO,
    Node,
    ancestry,
    leaves_of,
    make,
    named,
    number,
    product,
    substituted,
    total,
)
from saemkit.interchange.nonmem._problem import PREDICTED, NonmemProblem, element
from saemkit.interchange.nonmem.stages._forms import ParameterForm, forms_of
from saemkit.model._names import RandomEffect, coefficient_name
from saemkit.model._parameters import LogitNormal, LogNormal, Normal

_LONGEST = 400  # Nodes in an expression that is searched for a parameter.
_NOT_ITS_NAME = re.compile(r"L?TV.+|MU_\d+|S[\dC]+|W")  # A step towards a parameter, or from it.


def make_parameters(problem: NonmemProblem) -> None:
    """The assignments that hold most go first. Whatever is left stands alone in the equations."""
    nodes = [x for x in ancestry(problem.roots) if x.head == ASSIGNMENT]
    forms = sorted(filter(None, (_best_form(problem, x) for x in nodes)), key=_merit, reverse=True)
    pending = [x.node for x in forms]
    while pending:
        node, *pending = pending
        if node in ancestry(problem.roots) and (form := _best_form(problem, node)):
            pending = substituted(pending, {node: _adopt(problem, form)})
    for leaf in leaves_of(problem.roots, ESTIMATE):
        _adopt_estimate(problem, leaf)
    for leaf in leaves_of(problem.roots, ETA):
        place, _, within, _ = problem.etas[leaf]
        label = problem.declared[element("OMEGA", place, place)].label if place else ""
        name = problem.new_name(label or f"ETA{leaf.label}")
        problem.substitute(
            {leaf: _declare(problem, name, ParameterForm(leaf, Normal, ZERO, {within: leaf}))}
        )
    _add_variances(problem)
    _keep_order_and_comments(problem)


def _merit(form: ParameterForm) -> tuple[object, ...]:
    size = len(form.coefficients) + sum(x.has(ESTIMATE) for x in form.coefficients.values())
    is_own_name = not _NOT_ITS_NAME.fullmatch(form.node.label.name)
    return len(form.etas), form.kind is not Normal, size, -len(form.rest), is_own_name


def _best_form(problem: NonmemProblem, node: Node) -> ParameterForm | None:
    is_constant = node.has(ESTIMATE) and node.has_only(ESTIMATE, ETA, COLUMN, NAME)
    if node.head != ASSIGNMENT or not is_constant or node.size > _LONGEST:
        return None
    forms = map(_with_units, forms_of(problem, node) if node.label.name != PREDICTED else [])
    return max((x for x in forms if _is_worth_adopting(problem, x)), key=_merit, default=None)


def _with_units(form: ParameterForm) -> ParameterForm:
    """A factor that is a bare number, as for a change of units, joins the typical value."""
    are_numbers = all(not x.leaves and x.head != ASSIGNMENT for x in form.rest)
    if form.kind is LogNormal and are_numbers and not _NOT_ITS_NAME.fullmatch(form.node.label.name):
        return replace(form, typical=product([form.typical, *form.rest]), rest=[])
    return form


def _is_worth_adopting(problem: NonmemProblem, form: ParameterForm) -> bool:
    if form.kind is LogitNormal and (form.rest or not problem.lies_within(form.typical, 0, 1)):
        return False
    if form.kind is LogNormal and not problem.lies_within(form.typical, 0, np.inf):
        return False
    if form.etas:
        return True
    if form.kind is LogNormal and not _stays_positive(problem, form.typical):
        return False
    return not form.rest and bool(form.coefficients or _has_its_name_alone(problem, form.node))


def _stays_positive(problem: NonmemProblem, node: Node) -> bool:
    """Whether NONMEM could not have estimated it below 0 either."""
    declared = (problem.declared[x] for x in node.leaves)
    is_bounded = all(x.low >= 0 or x.is_fixed for x in declared)
    return is_bounded or any(x.head == "exp" for x in ancestry([node]))


def _assigned(nodes: Iterable[Node]) -> list[str]:
    return [x.label.name for x in nodes if x.head == ASSIGNMENT]


def _has_its_name_alone(problem: NonmemProblem, node: Node) -> bool:
    return _assigned(ancestry(problem.roots, stop=[node])).count(node.label.name) == 1


def _adopt(problem: NonmemProblem, form: ParameterForm) -> Node:
    """It gives what takes the assignment's place."""
    line = form.node.label
    is_whole = not form.rest and _has_its_name_alone(problem, form.node)
    name = problem.new_name(line.name if is_whole else f"{line.name}_base")
    parts = [_declare(problem, name, form), *form.rest]
    new = product(parts) if form.kind is LogNormal else total(parts)
    problem.substitute({form.node: (new := new if is_whole else named(line, new))})
    return new


def _adopt_estimate(problem: NonmemProblem, leaf: Node) -> None:
    """One that the equations use as it is. A fixed variance is only a number to them."""
    declared = problem.declared[leaf]
    if declared.is_fixed and not leaf.label.startswith("THETA"):
        problem.substitute({leaf: number(declared.initial)})
        return
    label = declared.label or _label_in(declared.comment)
    if not label or label in _assigned(ancestry(problem.roots)):
        label = leaf.label.replace("(", "")
    is_positive = declared.low >= 0 and problem.lies_within(leaf, 0, np.inf)
    kind = LogNormal if is_positive and leaf not in problem.with_priors else Normal
    problem.substitute(
        {leaf: _declare(problem, problem.new_name(label), ParameterForm(leaf, kind, leaf))}
    )


def _label_in(comment: str) -> str:
    """The first few words of a comment, if they could be a name: `3 - Prop. err ; %` has one."""
    for text in re.split("[;:]", comment):
        unnumbered = re.sub(r"(?i)^\W*(TH(ETA)?)?\W*\d+(?![A-Za-z])", "", text)
        if (words := re.findall("[A-Za-z0-9]+", unnumbered)) and words[0][0].isalpha():
            return "_".join(words) if len(words) <= 4 else ""
    return ""


def _declare(problem: NonmemProblem, name: str, form: ParameterForm) -> Node:
    flags = {"iiv": False in form.etas, "iov": True in form.etas}
    problem.parameters[name] = form.kind(None, covariates=list(form.coefficients), **flags)
    problem.estimates[name] = form.typical
    problem.estimates |= {coefficient_name(name, k): x for k, x in form.coefficients.items()}
    for leaf in form.etas.values():
        problem.etas[leaf] = problem.etas[leaf]._replace(name=name)
    return make(NAME, name)


def _add_variances(problem: NonmemProblem) -> None:
    places = {RandomEffect(x.name, x.within): x.place for x in problem.etas.values() if x.name}
    places = dict(sorted(places.items(), key=lambda x: x[1]))
    for effect, k in places.items():
        problem.estimates[effect.variance] = element("OMEGA", k, k) if k else ONE
    pairs = combinations((x for x in places if places[x]), 2)
    covariances = {(a, b): element("OMEGA", places[a], places[b]) for a, b in pairs}
    linked = [pair for pair, x in covariances.items() if problem.declared[x].initial]
    for block in blocks_of(list(places), linked):
        problem.correlate(block, covariances)


def _keep_order_and_comments(problem: NonmemProblem) -> None:
    """The THETAs' order. A comment that says more than a name goes above the equations."""
    owners = {leaf: name for name, node in problem.estimates.items() for leaf in node.leaves}
    order = [owners[leaf] for leaf in problem.declared if leaf in owners]
    names = [x for x in [*order, *problem.parameters] if x in problem.parameters]
    problem.parameters = {name: problem.parameters[name] for name in names}
    for leaf, declared in problem.declared.items():
        name, comment = owners.get(leaf), declared.comment
        is_its_name = re.sub(r"^[\W\d]*|\W*$", "", comment).casefold() in ("", str(name).casefold())
        problem.heading += [f"{name}: {comment}"] * bool(name and not is_its_name)
