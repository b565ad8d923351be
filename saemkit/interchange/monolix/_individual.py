"""[COVARIATE], [INDIVIDUAL] and [POPULATION]: the parameters' distributions."""

from dataclasses import dataclass, field
from typing import Any

from saemkit.data._cells import as_label
from saemkit.interchange._source import SourceText
from saemkit.interchange._translation import Translation
from saemkit.interchange.expressions._nodes import (
    COLUMN,
    ESTIMATE,
    NAME,
    ONE,
    TEXT,
    ZERO,
    Node,
    apply,
    make,
    total,
)
from saemkit.interchange.expressions._printing import expression_text, unique_name
from saemkit.interchange.expressions._probe import Declared
from saemkit.interchange.expressions._statements import CALL, Assign
from saemkit.interchange.monolix._code import Mlxtran, probability_name
from saemkit.interchange.monolix._data import MonolixData
from saemkit.interchange.monolix._project import MonolixProject
from saemkit.interchange.monolix._syntax import fields, listed, word, words
from saemkit.model._latent import Latent
from saemkit.model._names import RandomEffect, coefficient_name
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, Parameter, ProbitNormal
from saemkit.model._priors import Gaussian

_DISTRIBUTIONS: dict[str, tuple[type[Parameter], str]] = {
    "normal": (Normal, ""),
    "lognormal": (LogNormal, "exp"),
    "logitnormal": (LogitNormal, "expit"),
    "probitnormal": (ProbitNormal, "normcdf"),
}
_FIELDS = {"distribution", "typical", "prediction", "reference", "mean", "covariate", "coefficient"}
_FIELDS |= {"sd", "var", "varlevel", "min", "max"}


@dataclass(kw_only=True)
class MonolixModel(Translation):
    data: MonolixData
    categories: dict[str, list[str]] = field(default_factory=dict)  # Of each categorical covariate.
    meanings: dict[str, Node] = field(default_factory=dict)  # Of the names that equations may read.
    effects: dict[RandomEffect, str] = field(default_factory=dict)  # Monolix's names for them.

    def estimate(self, value: Any, source: SourceText, line: int) -> Node:
        """A number, or the name of one in <PARAMETER>."""
        if isinstance(value, Node) and value.value is not None:
            return value
        if (leaf := make(ESTIMATE, word(value))) not in self.declared:
            source.refuse(line, f"<PARAMETER> gives no value for {word(value) or 'one of these'}. Add it.")
        return leaf


def declared(project: MonolixProject) -> dict[Node, Declared]:
    found = {}
    for statement, source in project.assignments("PARAMETER", ""):
        said = fields(statement.value)
        value = said.get("value", statement.value)
        if not isinstance(value, Node) or value.value is None:
            source.refuse(statement.line, "this needs a number as its value.")
        found[make(ESTIMATE, word(statement.target))] = Declared(value.value, word(said.get("method")).upper() == "FIXED")
    return found


def add_covariates(project: MonolixProject, model: MonolixModel) -> None:
    """A transformation of numbers stays an expression, and one of categories becomes a column."""
    data = model.data
    columns = {name: make(COLUMN, name) for name in map(str, data.frame)}
    for name in ("COVARIATE", "INDIVIDUAL"):
        for statement, _ in project.assignments(name, ""):
            if levels := words(fields(statement.value).get("categories")):
                model.categories[word(statement.target)] = list(map(as_label, levels))
    code = Mlxtran(project.source)
    for section in project.sections("COVARIATE", "EQUATION"):
        code.run(section.statements())
    own = code.resolved(list(code.variables.values()), columns)
    model.meanings = columns | dict(zip(code.variables, own, strict=True))
    for statement, source in project.assignments("COVARIATE", "DEFINITION"):
        name, said = word(statement.target), fields(statement.value)
        if "transform" not in said:
            _add_latent(model, statement, source)
            continue
        groups = {word(x.target): words(x.value) for x in said.get("categories", []) if isinstance(x, Assign)} if isinstance(said.get("categories"), list) else {}
        if (column := word(said["transform"])) not in columns or not groups:
            source.refuse(statement.line, "a transformed category needs a column, and its groups of levels.")
        grouped = data.labels(column).map({as_label(x): k for k, levels in groups.items() for x in levels})
        model.meanings[name] = make(COLUMN, added := data.add("", name, grouped.to_numpy()))
        model.categories.setdefault(name, list(groups))
        data.categorical.append(added)


def _add_latent(model: MonolixModel, statement: Assign, source: SourceText) -> None:
    name, line = word(statement.target), statement.line
    levels = words(fields(statement.value).get("categories"))
    given = [x for x in statement.value if isinstance(x, Assign)] if levels else []
    chances = {probability_name(x.target): x.value for x in given}
    shares = [chances.get(f"P({name}={k})") for k in levels[:-1]]
    if len(levels) < 2 or not all(shares) or "latent" in model.options:
        source.refuse(line, "a covariate must be a column, a transformed one, or the one latent covariate.")
    nodes = [model.estimate(x, source, line) for x in shares]
    own = unique_name(name, list(model.data.frame))
    model.options["latent"], model.meanings[name] = {own: len(levels)}, make(NAME, own)
    model.categories[name] = [str(k + 1) for k in range(len(levels))]
    model.estimates |= dict(zip(Latent(own, len(levels)).shares, [*nodes[1:], ONE - total(nodes)], strict=True))


def add_parameters(project: MonolixProject, model: MonolixModel) -> None:
    for section in project.sections("INDIVIDUAL", "EQUATION"):
        section.source.refuse(section.line, "equations here cannot be translated. Move them to the structural model.")
    sds: dict[RandomEffect, Node] = {}
    definitions = list(project.assignments("INDIVIDUAL", "DEFINITION"))
    for statement, source in definitions:
        if word(statement.target) != "correlation":
            sds |= _add_parameter(model, statement, source)
    for statement, source in definitions:
        if word(statement.target) == "correlation":
            _add_correlations(model, statement, source, sds)


def _add_parameter(model: MonolixModel, statement: Assign, source: SourceText) -> dict[RandomEffect, Node]:
    theirs, said, line = word(statement.target), fields(statement.value), statement.line
    kind, link = _DISTRIBUTIONS.get(word(said.get("distribution")).casefold(), (None, ""))
    centre = next((x for x in ("typical", "prediction", "reference", "mean") if x in said), None)
    if kind is None or centre is None or said.keys() - _FIELDS:
        source.refuse(line, "this distribution cannot be translated. Give a usual one, with a typical value.")
    name = unique_name(theirs, [*model.parameters, *model.options.get("latent", ())])
    ends = [model.estimate(said.get(k, x), source, line).value for k, x in (("min", ZERO), ("max", ONE))]
    typical, options = model.estimate(said[centre], source, line), dict[str, Any]()
    if kind is LogitNormal:
        options["bounds"] = ends
    if centre == "mean" and link:
        typical = apply(link, typical) * ((ends[1] or 0) - (ends[0] or 0)) + (ends[0] or 0)
    model.estimates[name], sds = typical, {}
    levels = [x.head == "*" for x in listed(said.get("varlevel")) if isinstance(x, Node)] or [False]
    spreads = listed(said.get("sd", said.get("var")))
    if spreads and (len(spreads) != len(levels) or len({*levels}) < len(levels)):
        source.refuse(line, "saemkit has two levels of random effects, each with one SD. Keep id and id*occ.")
    for within, value in zip(levels, spreads, strict=False):
        if (spread := model.estimate(value, source, line)).value != 0:
            effect = RandomEffect(name, within)
            sds[effect], model.effects[effect] = spread if "sd" in said else apply("sqrt", spread), theirs
            model.estimates[effect.variance] = spread**2 if "sd" in said else spread
    covariates = _add_coefficients(model, name, said, source, line)
    flags = {x.flag: x in sds for x in (RandomEffect(name, False), RandomEffect(name, True))}
    model.parameters[name] = kind(covariates=covariates, **flags, **options)
    model.meanings[theirs] = make(NAME, name)
    return sds


def _add_coefficients(model: MonolixModel, name: str, said: dict[str, Any], source: SourceText, line: int) -> list[str]:
    covariates, given = words(said.get("covariate")), listed(said.get("coefficient"))
    if len(covariates) == 1 and covariates[0] in model.categories and len(given) > 1:
        given = [said["coefficient"]]
    if len(given) != len(covariates) or not all(x in model.meanings for x in covariates):
        source.refuse(line, "each covariate must be one of [COVARIATE], and have its coefficient.")
    texts = []
    for covariate, coefficients in zip(covariates, given, strict=True):
        node, levels = model.meanings[covariate], model.categories.get(covariate)
        values = [model.estimate(x, source, line) for x in listed(coefficients)]
        if len(values) != len(levels or [""]) or not node.has_only(COLUMN, NAME, TEXT) or node.size > 200:
            source.refuse(line, f"{covariate} needs a short formula in columns, or a coefficient for each category.")
        text = node.label if not node.arguments and node.value is None else expression_text(node)
        if not levels:
            model.estimates[coefficient_name(name, text)] = values[0]
        elif node.head == NAME and values[0].value != 0:
            source.refuse(line, "the first latent class must be the reference. Choose it in Monolix.")
        else:
            reference = next((k for k, x in enumerate(values) if x.value == 0), None)
            if reference is None:
                source.refuse(line, f"one category of {covariate} must have a coefficient of 0.")
            model.estimates |= {coefficient_name(name, text, x): values[k] for k, x in enumerate(levels) if k != reference}
        texts.append(text)
    return texts


def _add_correlations(model: MonolixModel, statement: Assign, source: SourceText, sds: dict[RandomEffect, Node]) -> None:
    level = fields(statement.value).get("level")
    within, pairs = isinstance(level, Node) and level.head == "*", {}
    for target, value, line in (x for x in statement.value if isinstance(x, Assign)) if isinstance(statement.value, list) else ():
        if isinstance(target, Node) and target.head == CALL:
            effects = [k for x in target.arguments for k, own in model.effects.items() if own == word(x) and k.within == within]
            if len({*effects}) != 2:
                source.refuse(line, "a correlation is between two parameters that have random effects.")
            pairs[frozenset(effects)] = correlation = model.estimate(value, source, line)
            is_fixed = not correlation.leaves or model.declared[correlation].is_fixed
            if is_fixed and not all(model.declared[x].is_fixed for k in effects for x in sds[k].leaves):
                source.refuse(line, "a fixed correlation needs fixed variances here. Free it, or fix them.")
    blocks: list[set[RandomEffect]] = []
    for pair in pairs:
        blocks = [x for x in blocks if not x & pair] + [set(pair).union(*(x for x in blocks if x & pair))]
    for block in ([x for x in sds if x in members] for members in blocks):
        model.options.setdefault("correlated_iov" if within else "correlated", []).append([x.parameter for x in block])
        for k, a in enumerate(block):
            model.estimates |= {a.covariance(b): pairs.get(frozenset([a, b]), ZERO) * sds[a] * sds[b] for b in block[k + 1 :]}


def add_priors(project: MonolixProject, model: MonolixModel) -> None:
    """Monolix gives a typical value a prior of its parameter's own distribution."""
    for statement, source in project.assignments("POPULATION", "DEFINITION"):
        said, leaf = fields(statement.value), make(ESTIMATE, word(statement.target))
        name = next((k for k, x in model.estimates.items() if x is leaf), "")
        kind, _ = _DISTRIBUTIONS.get(word(said.get("distribution")).casefold(), (None, ""))
        values = [getattr(said.get(x), "value", None) for x in ("typical", "sd")]
        own = type(model.parameters[name]) if name in model.parameters else name.startswith("beta(") and Normal
        if kind is not own or None in values:
            source.refuse(statement.line, "a prior must have its estimate's own distribution, a typical value and an SD.")
        model.options.setdefault("priors", {})[name] = Gaussian(*values)  # type: ignore[arg-type]
