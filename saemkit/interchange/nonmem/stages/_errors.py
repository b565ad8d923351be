"""The residual error: its SD from Y, and a named error model where one has the same values."""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.interchange.expressions._nodes import (
    ASSIGNMENT,
    EPS,
    ESTIMATE,
    NAME,
    ONE,
    STATE,
    ZERO,
    Node,
    ancestry,
    apply,
    evaluate,
    leaves_of,
    make,
    number,
    substituted,
    total,
    without_names,
)
from saemkit.interchange.nonmem._problem import PREDICTED, NonmemProblem, element
from saemkit.model._residual import ERROR_MODELS, TERM_PREFIX
from saemkit.model.language._parser import parse_expression
from saemkit.model.language._program import Program

_F = make(NAME, "f")
_LINEARISED = "Y is not linear in its EPS. Like NONMEM's estimation, saemkit takes the linear part."


class Measurement(NamedTuple):
    prediction: Node
    sd: Node


def measurement(problem: NonmemProblem, y: Node, line: int) -> Measurement:
    """To first order in the EPSs, as NONMEM's estimation takes it."""
    epsilons = sorted(leaves_of([y], EPS), key=lambda x: x.label)
    if not epsilons:
        problem.source.refuse(line, "Y has no EPS on some observations. Add one, or set F_FLAG.")
    nodes = ancestry([y])
    at_zero = dict(zip(nodes, substituted(nodes, dict.fromkeys(epsilons, ZERO)), strict=True))
    slopes = {x.label: _slope(problem, nodes, at_zero, x, line) for x in epsilons}
    has_estimates = any(x.has(ESTIMATE) for x in slopes.values())
    has_thetas = has_estimates and not all(x.leaves <= at_zero[y].leaves for x in slopes.values())

    def sd_of(k: int) -> Node:
        declared = problem.declared[sigma := element("SIGMA", k, k)]
        is_unit = declared.is_fixed and declared.initial == 1
        return ONE if is_unit and has_thetas else apply("sqrt", sigma)

    def is_zero(j: int, k: int) -> bool:
        declared = problem.declared[element("SIGMA", j, k)]
        return declared.is_fixed and declared.initial == 0

    kept = [k for k in slopes if not is_zero(k, k)] or list(slopes)[:1]
    parts = [sd_of(k) * slopes[k] for k in kept]
    pairs = [(j, k) for j, k in combinations(kept, 2) if not is_zero(j, k)]
    cross = [element("SIGMA", j, k) * 2 * slopes[j] * slopes[k] for j, k in pairs]
    variance = total([*(x**2 for x in parts), *cross])
    sd = apply("fabs", parts[0]) if len(parts) == 1 else apply("sqrt", variance)
    prediction = at_zero[y]
    while prediction.head == ASSIGNMENT and prediction.label.name == PREDICTED:
        (prediction,) = prediction.arguments
    return Measurement(prediction, sd)


def _slope(
    problem: NonmemProblem, nodes: list[Node], at_zero: dict[Node, Node], eps: Node, line: int
) -> Node:
    slopes: dict[Node, Node] = {eps: ONE}
    for node in (x for x in nodes if eps in x.below):
        a, b, *_ = *(at_zero[x] for x in node.arguments), ZERO
        da, db, *rest = *(slopes.get(x, ZERO) for x in node.arguments), ZERO
        match node.head:
            case "assignment":
                slope = da
            case "+" | "-":
                slope = apply(node.head, da, db)
            case "negative":
                slope = -da
            case "*":
                slope = da * b + a * db
            case "/":
                slope = da / b - a * db / (b * b)
            case "exp" | "log":
                slope = da * at_zero[node] if node.head == "exp" else da / a
                problem.notes += [_LINEARISED] * (_LINEARISED not in problem.notes)
            case "where" if eps not in node.arguments[0].leaves:
                slope = apply("where", a, db, rest[0])
            case _:
                problem.source.refuse(line, "Y must be a sum, a product or an EXP in its EPS.")
        slopes[node] = slope
    return slopes[nodes[-1]]


def require_independent_records(problem: NonmemProblem, line: int) -> None:
    """The records that L2 joins share their EPSs."""
    rows = problem.rows
    groups = np.cumsum(rows.is_first | (np.diff(rows.item("L2"), prepend=np.nan) != 0))
    if not rows.column("L2") or np.bincount(groups[rows.is_observed]).max() == 1:
        return
    sigmas = [_sigmas(sd) for sd in problem.errors.values() if isinstance(sd, Node)]
    is_repeated = any(np.bincount(groups[x]).max() > 1 for x in problem.rows_of.values())
    is_shared = not all(sigmas) or any({*a} & {*b} for a, b in combinations(sigmas, 2))
    places = sorted(_place(x) for own in sigmas for x in own)
    covariances = (problem.declared[element("SIGMA", *x)] for x in combinations(places, 2))
    if is_repeated or is_shared or any(x.initial for x in covariances):
        problem.source.refuse(
            line,
            "L2 correlates the errors of several records, and saemkit cannot. Write L2=DROP to "
            "fit them as independent.",
        )


def _sigmas(sd: Node) -> list[Node]:
    return [x for x in leaves_of([sd], ESTIMATE) if x.label.startswith("SIGMA")]


def _place(sigma: Node) -> int:
    return int(sigma.label.removeprefix("SIGMA(").partition(",")[0])


def name_errors(problem: NonmemProblem) -> None:
    """An estimate that only one output's SD reads becomes one of its error terms."""
    for name, sd in [(k, x) for k, x in problem.errors.items() if isinstance(x, Node)]:
        others = [x for k, x in problem.errors.items() if k != name and isinstance(x, Node)]
        parts = problem.system, problem.outputs, problem.definitions
        others += [x for part in parts for x in part.values()]
        own = {*leaves_of([sd], ESTIMATE)} - {*leaves_of(others, ESTIMATE)}
        own -= {x for x in problem.with_priors if x.label.startswith("THETA")}
        prediction, bare = without_names([problem.outputs[name], sd])
        (bare,) = substituted([bare], {prediction: _F})
        terms = leaves_of([bare], ESTIMATE)
        is_plain = bare.leaves <= {_F, *own} and len(terms) <= 3
        if is_plain and (found := next(_matches(problem, name, bare, terms), None)):
            problem.errors[name] = found[0]
            problem.estimates |= {problem.term_name(k, name): x for k, x in found[1].items()}
            continue
        for sigma in (x for x in _sigmas(sd) if x in own):
            term = f"{TERM_PREFIX}_{_place(sigma)}"
            (new,) = substituted([sd], {apply("sqrt", sigma): make(NAME, term)})
            if sigma not in new.leaves:
                problem.errors[name] = sd = new
                problem.estimates[problem.term_name(term, name)] = apply("sqrt", sigma)


def _matches(
    problem: NonmemProblem, output: str, sd: Node, terms: Sequence[Node]
) -> Iterator[tuple[str, dict[str, Node]]]:
    """Each named error model whose terms, made from these estimates, give the same SD."""
    f = _predictions(problem, output)
    # Terms that start equal, or at 1, would match in the wrong order or on the wrong scale.
    shifts = {x: 1 + 0.1 * k for k, x in enumerate(terms, 1)}
    points = [{x: (own[x] or 1) * shifts[x] for x in terms} for own in problem.points]

    def agrees(program: Program, forms: dict[str, Node], point: dict[Node, float]) -> bool:
        wanted, *values = evaluate([sd, *forms.values()], point.__getitem__, {_F: f})
        named = dict(zip(forms, values, strict=True), f=f)
        (ours,) = program.evaluate(lambda item: named[item.name])
        return bool(np.allclose(ours, wanted, rtol=1e-9, atol=0))

    for name, error in ERROR_MODELS.items():
        words = list(dict.fromkeys(x for x in error.words if x.startswith(TERM_PREFIX)))
        if error.on_log_scale or len(words) != len(terms):
            continue
        program = parse_expression(error.sd, "")
        for order in permutations(terms):
            for forms in product(*(_forms(problem, x) for x in order)):
                given = dict(zip(words, forms, strict=True))
                if all(agrees(program, given, x) for x in points):
                    yield name, given


def _forms(problem: NonmemProblem, estimate: Node) -> list[Node]:
    """An error term may be the estimate, its root, its exponential or its size."""
    forms = [estimate, *(apply(x, estimate) for x in ("sqrt", "exp", "fabs"))]
    if problem.declared[estimate].is_fixed and problem.declared[estimate].initial == 0:
        return [forms[estimate.label.startswith("SIGMA")], forms[2]]
    return [x for x in forms if problem.lies_within(x, 0, np.inf)]


def _predictions(problem: NonmemProblem, output: str) -> Array:
    """Values that it may take. A guard against an SD of 0 matters only if 0 is among them."""
    rows, own = problem.rows, problem.rows_of[output]
    observed = rows.item("DV")[own]
    values = [np.geomspace(1e-9, 1e3, 61) * (np.abs(observed).max() or 1)]
    values += [-values[0]] * bool(np.quantile(observed, 0.25) < 0)
    doses = np.where(rows.is_dose, rows.times, np.inf)
    start = np.minimum.reduceat(doses, np.flatnonzero(rows.is_first))
    has_lag = any(x.startswith("lag") for x in problem.system)
    is_early = (rows.times <= start[rows.subjects]) | has_lag
    states = leaves_of([prediction := problem.outputs[output]], STATE)
    empty = {x: number(0) for x in states if f"init[{x.label}]" not in problem.system}
    usual, before = problem.probe.values([prediction, *substituted([prediction], empty)])
    can_vanish = (np.where(is_early, before, usual)[:, own] == 0).any()
    return np.concatenate([*values, [0.0] * bool(can_vanish)])
