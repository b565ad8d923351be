"""[INDIVIDUAL] and [POPULATION]: the parameters' distributions, and their priors."""

from functools import partial
from typing import Any

from saemkit.interchange._translation import Pair, blocks_of
from saemkit.interchange.expressions._nodes import ESTIMATE, NAME, ONE, ZERO, Node, apply, make
from saemkit.interchange.expressions._printing import unique_name
from saemkit.interchange.expressions._statements import CALL, Assign
from saemkit.interchange.monolix._covariates import add_coefficients
from saemkit.interchange.monolix._model import MonolixModel
from saemkit.interchange.monolix._project import MonolixProject, Refuse
from saemkit.interchange.monolix._syntax import assignments_in, fields, listed, word
from saemkit.model._names import RandomEffect
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, Parameter, ProbitNormal
from saemkit.model._priors import Gaussian

_DISTRIBUTIONS: dict[str, tuple[type[Parameter], str]] = {
    "normal": (Normal, ""),
    "lognormal": (LogNormal, "exp"),
    "logitnormal": (LogitNormal, "expit"),
    "probitnormal": (ProbitNormal, "normcdf"),
}
_CENTRES = ("typical", "prediction", "reference", "mean")
_FIELDS = {"distribution", "covariate", "coefficient", "sd", "var", "varlevel", "min", "max"}
Spreads = dict[RandomEffect, Node]  # SDs.


def add_parameters(project: MonolixProject, model: MonolixModel) -> None:
    for section in project.sections("INDIVIDUAL", "EQUATION"):
        section.source.refuse(section.line, "move these equations to the structural model.")
    sds, correlations = Spreads(), []
    for statement, source in project.assignments("INDIVIDUAL", "DEFINITION"):
        refuse = partial(source.refuse, statement.line)
        if word(statement.target) == "correlation":
            correlations.append((statement, refuse))
        else:
            sds |= _add_parameter(model, statement, refuse)
    for statement, refuse in correlations:
        _add_correlations(model, statement, sds, refuse)


def _add_parameter(model: MonolixModel, statement: Assign, refuse: Refuse) -> Spreads:
    theirs, said = word(statement.target), fields(statement.value)
    kind, link = _DISTRIBUTIONS.get(word(said.get("distribution")).casefold(), (None, ""))
    centre = next((x for x in _CENTRES if x in said), None)
    if kind is None or centre is None or said.keys() - {*_FIELDS, *_CENTRES}:
        refuse("this distribution cannot be translated. Give a usual one, with a typical value.")
    name = unique_name(theirs, [*model.parameters, *model.options.get("latent", ())])
    low, high = (model.estimate(said.get(k, x), refuse) for k, x in (("min", ZERO), ("max", ONE)))
    if low.leaves or high.leaves:
        refuse("min and max must be numbers.")
    typical = model.estimate(said[centre], refuse)
    is_mean = centre == "mean" and link
    model.estimates[name] = apply(link, typical) * (high - low) + low if is_mean else typical
    sds = _add_variances(model, name, said, refuse)
    options: dict[str, Any] = {"bounds": (low.value, high.value)} if kind is LogitNormal else {}
    options |= {x.flag: x in sds for x in (RandomEffect(name, False), RandomEffect(name, True))}
    covariates = add_coefficients(model, name, said, refuse)
    model.parameters[name] = kind(covariates=covariates, **options)
    model.meanings[theirs] = make(NAME, name)
    model.effects |= dict.fromkeys(sds, theirs)
    return sds


def _is_within(level: Any) -> bool:
    """As id*occ is."""
    return isinstance(level, Node) and level.head == "*"


def _add_variances(model: MonolixModel, name: str, said: dict[str, Any], refuse: Refuse) -> Spreads:
    levels = [_is_within(x) for x in listed(said.get("varlevel"))] or [False]
    given, sds = listed(said.get("sd", said.get("var"))), Spreads()
    if given and not len(given) == len(levels) == len({*levels}):
        refuse("saemkit has two levels of random effects, each with one SD. Keep id and id*occ.")
    for within, value in zip(levels, given, strict=False):
        if (spread := model.estimate(value, refuse)).value != 0:
            effect = RandomEffect(name, within)
            sds[effect] = spread if "sd" in said else apply("sqrt", spread)
            model.estimates[effect.variance] = spread**2 if "sd" in said else spread
    return sds


def _add_correlations(model: MonolixModel, statement: Assign, sds: Spreads, refuse: Refuse) -> None:
    within, covariances = _is_within(fields(statement.value).get("level")), dict[Pair, Node]()
    for target, value, _ in assignments_in(statement.value):
        if not (isinstance(target, Node) and target.head == CALL):
            continue
        names = list(map(word, target.arguments))
        effects = [x for x in sds if x.within == within and model.effects[x] in names]
        if not len(effects) == len(names) == 2:
            refuse("a correlation is between two parameters that have random effects.")
        (a, b), correlation = effects, model.estimate(value, refuse)
        if model.is_fixed(correlation) and not model.is_fixed(sds[a] * sds[b]):
            refuse("a fixed correlation needs fixed variances here. Free it, or fix them.")
        covariances[a, b] = correlation * sds[a] * sds[b]
    for block in blocks_of(list(sds), covariances):
        model.correlate(block, covariances)


def add_priors(project: MonolixProject, model: MonolixModel) -> None:
    """Monolix gives a typical value a prior of its parameter's own distribution."""
    for (target, value, line), source in project.assignments("POPULATION", "DEFINITION"):
        said, leaf = fields(value), make(ESTIMATE, word(target))
        name = next((k for k, x in model.estimates.items() if x is leaf), "")
        kind, _ = _DISTRIBUTIONS.get(word(said.get("distribution")).casefold(), (None, ""))
        typical, sd = (getattr(said.get(x), "value", None) for x in ("typical", "sd"))
        own = Normal() if name.startswith("beta(") else model.parameters.get(name)
        if type(own) is not kind or typical is None or sd is None:
            source.refuse(line, "a prior needs its estimate's distribution, a value and an SD.")
        model.options.setdefault("priors", {})[name] = Gaussian(typical, sd)
