"""[LONGITUDINAL] DEFINITION: each kind of observation as an output."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from saemkit.data._cells import as_number
from saemkit.interchange._likelihoods import family, ordered, recognised
from saemkit.interchange._source import SourceText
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
from saemkit.interchange.monolix._individual import MonolixModel
from saemkit.interchange.monolix._syntax import fields, word, words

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
    "combined2c": ("sqrt(sigma_add**2 + (sigma_prop * abs(f)**sigma_power)**2)", ["sigma_add", "sigma_prop", "sigma_power"]),
}
_SETTINGS = ("type", "categories", "dependence")
_SCALES = {"": None, "log": "exp", "logit": "expit", "probit": "normcdf"}
_TRUE = make(NAME, "True")


def add_output(
    model: MonolixModel, name: str, statement: Assign, code: Mlxtran, resolve: Resolve
) -> None:
    """`code` is at the end of the model's equations, with the definition's source."""
    said, line = fields(statement.value), statement.line
    kind = word(said.get("type")) or "continuous"
    if kind == "continuous" and "prediction" in said:
        model.outputs[name] = resolve(code, code.value(said["prediction"], line))
        _add_error(model, name, said, code.source, line)
    elif kind == "event" and "hazard" in said:
        options = {"repeated": word(said.get("maxeventnumber")) != "1"}
        options["interval"] = word(said.get("eventtype")) == "intervalCensored"
        hazard = resolve(code, code.value(said["hazard"], line))
        model.outputs[name] = family("event", hazard, **{k: _TRUE for k, x in options.items() if x})
    elif kind in ("count", "categorical"):
        before = code.variables
        code.variables = {**before, "k": COUNT} if kind == "count" else dict(before)
        code.run([x for x in statement.value if not (isinstance(x, Assign) and word(x.target) in _SETTINGS)])
        chances = {k: resolve(code, x) for k, x in code.variables.items() if "P(" in k}
        code.variables = before
        read = _count if kind == "count" else _categories
        model.outputs[name] = read(model, name, chances, said) or code.source.refuse(
            line, "this does not give a probability for every value, in a way that can be translated."
        )
    else:
        code.source.refuse(line, "an observation must be continuous, a count, categorical or an event.")


def _add_error(model: MonolixModel, name: str, said: dict[str, Any], source: SourceText, line: int) -> None:
    call, scale = said.get("errormodel"), word(said.get("distribution")).casefold() or "normal"
    given = call.arguments if isinstance(call, Node) and call.head == CALL else ()
    kind = call.label[0] if given else ""  # type: ignore[union-attr]
    error, terms = _ERRORS.get(kind, ("", []))
    if len(given) == len(terms) + 1:  # Newer projects write the exponent with the same name.
        error, terms = _ERRORS.get(f"{kind}c", ("", []))
    if (scale, error) == ("lognormal", "constant"):
        error, scale = "exponential", "normal"
    if not error or len(given) != len(terms) or scale != "normal":
        source.refuse(line, "this error cannot be translated. Use a normal one, or a constant log-normal one.")
    values = dict(zip(terms, (model.estimate(x, source, line) for x in given), strict=True))
    if "autocorrcoef" in said:
        error = f"ar1({error})"
        values["sigma_tau"] = number(-1) / apply("log", model.estimate(said["autocorrcoef"], source, line))
    model.errors[name] = error
    model.estimates |= {model.term_name(term, name): x for term, x in values.items()}


def _parsed(chances: dict[str, Node]) -> list[tuple[str, bool, str, str, str, Node]]:
    """Each one's scale, whether it is of the first observation, its relation, level and condition."""
    pattern = r"(?:(\w+) )?P\((\w+?)(_1)?(<=|=)([^|]+)(?:\|\w+=(.+))?\)"
    found = ((re.fullmatch(pattern, key), x) for key, x in chances.items())
    return [(m[1] or "", bool(m[3]), m[4], m[5], m[6] or "", x) for m, x in found if m and (m[1] or "") in _SCALES]


def _count(model: MonolixModel, name: str, chances: dict[str, Node], _: dict[str, Any]) -> Node | None:
    match _parsed(chances):
        case [("" | "log" as scale, False, "=", "k", "", node)]:
            node = named(Line("log_probability" if scale else "probability"), node.unnamed)
            probe = Probe(np.ones(2), {COUNT: np.array([0.0, 100.0])}, {})
            probe.choices = {x: np.linspace(0.1, 0.9, 9).tolist() for x in node.leaves}
            return recognised(node if scale else apply("log", node), COUNT, np.ones(2, bool), probe)[0]
    return None


def _categories(model: MonolixModel, name: str, chances: dict[str, Node], said: dict[str, Any]) -> Node | None:
    levels, parsed = words(said.get("categories")), _parsed(chances)
    values = [as_number(x) for x in levels]
    if len(parsed) < len(chances) or len(levels) < 2 or not (np.diff(values) > 0).all():
        return None

    def logits(is_first: bool, before: str) -> list[Node] | None:
        return _logits(levels, [(a, c, d, x) for a, b, c, d, e, x in parsed if (b, e) == (is_first, before)])

    found = logits(False, "")
    if word(said.get("dependence")).casefold() == "markov":
        each, first = [logits(False, x) for x in levels], logits(True, "")
        # With no chances for the first observation, Monolix takes all categories as equally likely.
        first = first or [number(np.log(k / (len(levels) - k))) for k in range(1, len(levels))]
        model.definitions[last := model.new_name(f"{name}_last")] = family("previous", first=number(values[0] - 1))
        tests = [apply("==", make(NAME, last), x) for x in values]
        columns = zip(*filter(None, each), strict=True) if all(each) else ()
        found = [named(Line(f"logit{k + 1}"), choice(list(zip(tests, x, strict=True)), first[k])) for k, x in enumerate(columns)]
    if not found:
        return None
    if values == [0, 1]:
        return family("bernoulli", apply("expit", -found[0]))
    model.options.setdefault("categories", {})[name] = values
    return family("ordinal", *found)


def _logits(levels: list[str], given: list[tuple[str, str, str, Node]]) -> list[Node] | None:
    """Of P(y <= k), from those or from the chances of all categories but at most one."""
    plain = {
        (relation, level): apply(function, x.unnamed) if (function := _SCALES[scale]) else x.unnamed
        for scale, relation, level, x in given
    }
    if all(("<=", x) in plain for x in levels[:-1]):
        cumulative = (plain["<=", x] for x in levels[:-1])
        return [x.arguments[0] if x.head == "expit" else apply("logit", x) for x in cumulative]
    shares = [plain.get(("=", x)) for x in levels]
    if shares.count(None) > 1:
        return None
    if len(levels) == 2 and (only := shares[1] or ZERO).head == "expit":
        return [-only.arguments[0]]
    rest = ONE - total(filter(None, shares))
    return list(ordered([x or rest for x in shares]).arguments)
