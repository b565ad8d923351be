"""[LONGITUDINAL] DEFINITION: each kind of observation as an output."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from saemkit.data._cells import as_number
from saemkit.interchange._likelihoods import family, ordered, recognised
from saemkit.interchange.expressions._nodes import (
    COLUMN,
    NAME,
    ONE,
    ZERO,
    Line,
    Node,
    apply,
    choice,
    make,
    named,
    number,
    total,
)
from saemkit.interchange.expressions._probe import Probe
from saemkit.interchange.expressions._statements import CALL, Assign
from saemkit.interchange.monolix._code import Mlxtran
from saemkit.interchange.monolix._model import MonolixModel
from saemkit.interchange.monolix._project import Refuse
from saemkit.interchange.monolix._syntax import assignments_in, fields, word, words

Resolve = Callable[[Mlxtran, Node], Node]
COUNT = make(COLUMN, "the count")  # The k of P(y=k).
# Our name for each error model, and the terms that its arguments are.
_ERRORS = {
    "constant": ("constant", ["sigma_add"]),
    "proportional": ("proportional", ["sigma_prop"]),
    "combined1": ("combined", ["sigma_add", "sigma_prop"]),
    "combined2": ("combined2", ["sigma_add", "sigma_prop"]),
    "proportionalc": ("sigma_prop * abs(f)**sigma_power", ["sigma_prop", "sigma_power"]),
    "combined1c": ("power", ["sigma_add", "sigma_prop", "sigma_power"]),
    "combined2c": (
        "sqrt(sigma_add**2 + (sigma_prop * abs(f)**sigma_power)**2)",
        ["sigma_add", "sigma_prop", "sigma_power"],
    ),
}
_SETTINGS = ("type", "categories", "dependence")
_SCALES = {"": None, "log": "exp", "logit": "expit", "probit": "normcdf"}
_TRUE = make(NAME, "True")


class _Chance(NamedTuple):
    """Such as logit(P(y<=2 | y_p=1)) = ..."""

    scale: str
    is_first: bool  # Of a subject's first observation.
    relation: str
    level: str
    before: str  # The level that it is conditional on.
    value: Node


def add_output(
    model: MonolixModel, name: str, statement: Assign, code: Mlxtran, resolve: Resolve
) -> None:
    """`code` is at the end of the model's equations, with the definition's source."""
    said, line = fields(statement.value), statement.line
    kind, refuse = word(said.get("type")) or "continuous", partial(code.source.refuse, line)
    if kind == "continuous" and "prediction" in said:
        model.outputs[name] = resolve(code, code.value(said["prediction"], line))
        _add_error(model, name, said, refuse)
    elif kind == "event" and "hazard" in said:
        options = {"repeated": word(said.get("maxeventnumber")) != "1"}
        options["interval"] = word(said.get("eventtype")) == "intervalCensored"
        hazard = resolve(code, code.value(said["hazard"], line))
        model.outputs[name] = family("event", hazard, **{k: _TRUE for k, x in options.items() if x})
    elif kind in ("count", "categorical"):
        before = code.variables
        code.variables = {**before, "k": COUNT} if kind == "count" else dict(before)
        settings = [x for x in assignments_in(statement.value) if word(x.target) in _SETTINGS]
        code.run([x for x in statement.value if x not in settings])
        chances = [_chance(k, resolve(code, x)) for k, x in code.variables.items() if "P(" in k]
        code.variables, known = before, list(filter(None, chances))
        found = _count(known) if kind == "count" else _categories(model, name, known, said)
        if not found or known != chances:
            refuse("this must give a probability for every value, on a usual scale.")
        model.outputs[name] = found
    else:
        refuse("an observation must be continuous, a count, categorical or an event.")


def _add_error(model: MonolixModel, name: str, said: dict[str, Any], refuse: Refuse) -> None:
    call, scale = said.get("errormodel"), word(said.get("distribution")).casefold() or "normal"
    is_call = isinstance(call, Node) and call.head == CALL
    kind, given = (call.label[0], call.arguments) if call and is_call else ("", ())
    error, terms = _ERRORS.get(kind, ("", []))
    if len(given) == len(terms) + 1:  # Newer projects write the exponent with the same name.
        error, terms = _ERRORS.get(f"{kind}c", ("", []))
    if (scale, error) == ("lognormal", "constant"):
        error, scale = "exponential", "normal"
    if not error or len(given) != len(terms) or scale != "normal":
        refuse("this error cannot be translated. Use a normal one, or a constant log-normal one.")
    values = dict(zip(terms, (model.estimate(x, refuse) for x in given), strict=True))
    if "autocorrcoef" in said:
        error, correlation = f"ar1({error})", model.estimate(said["autocorrcoef"], refuse)
        values["sigma_tau"] = number(-1) / apply("log", correlation)
    model.errors[name] = error
    model.estimates |= {model.term_name(term, name): x for term, x in values.items()}


def _chance(name: str, value: Node) -> _Chance | None:
    found = re.fullmatch(r"(?:(\w+) )?P\(\w+?(_1)?(<=|=)([^|]+)(?:\|\w+=(.+))?\)", name)
    if not found or (found[1] or "") not in _SCALES:
        return None
    scale, first, relation, level, before = found.groups("")
    return _Chance(scale, bool(first), relation, level, before, value.unnamed)


def _count(chances: list[_Chance]) -> Node | None:
    match chances:
        case [_Chance("" | "log" as scale, False, "=", "k", "", value)]:
            node = named(Line("log_probability" if scale else "probability"), value)
            probe = Probe(np.ones(2), {COUNT: np.array([0.0, 100.0])}, {})
            probe.choices = {x: np.linspace(0.1, 0.9, 9).tolist() for x in node.leaves}
            log_density = node if scale else apply("log", node)
            return recognised(log_density, COUNT, np.ones(2, bool), probe)[0]
    return None


def _categories(
    model: MonolixModel, name: str, chances: list[_Chance], said: dict[str, Any]
) -> Node | None:
    values = list(map(as_number, levels := words(said.get("categories"))))
    if len(values) < 2 or not (np.diff(values) > 0).all():
        return None
    if word(said.get("dependence")).casefold() == "markov":
        last = make(NAME, model.new_name(f"{name}_last"))
        model.definitions[last.label] = family("previous", first=number(values[0] - 1))
        logits = _markov_logits(levels, chances, last)
    else:
        logits = _logits(levels, [x for x in chances if not (x.is_first or x.before)])
    if not logits:
        return None
    if values == [0, 1]:
        return family("bernoulli", apply("expit", -logits[0]))
    model.options.setdefault("categories", {})[name] = values
    return family("ordinal", *logits)


def _markov_logits(levels: list[str], chances: list[_Chance], last: Node) -> list[Node]:
    each = [_logits(levels, [x for x in chances if x.before == level]) for level in levels]
    # With no chances for the first observation, Monolix takes all categories as equally likely.
    even = [number(np.log(k / (len(levels) - k))) for k in range(1, len(levels))]
    first = _logits(levels, [x for x in chances if x.is_first]) or even
    tests = [apply("==", last, as_number(x)) for x in levels]
    return [
        named(Line(f"logit{k + 1}"), choice(list(zip(tests, own, strict=True)), first[k]))
        for k, own in enumerate(zip(*each, strict=False))
    ]


def _logits(levels: list[str], chances: list[_Chance]) -> list[Node]:
    """Of P(y <= k), from those or from the chances of all categories but at most one."""
    plain = {
        (x.relation, x.level): apply(inverse, x.value) if (inverse := _SCALES[x.scale]) else x.value
        for x in chances
    }
    if all(("<=", x) in plain for x in levels[:-1]):
        cumulative = (plain["<=", x] for x in levels[:-1])
        return [x.arguments[0] if x.head == "expit" else apply("logit", x) for x in cumulative]
    shares = [plain.get(("=", x)) for x in levels]
    if shares.count(None) > 1:
        return []
    if len(levels) == 2 and (only := shares[1] or ZERO).head == "expit":
        return [-only.arguments[0]]
    rest = ONE - total(filter(None, shares))
    return list(ordered([x or rest for x in shares]).arguments)
