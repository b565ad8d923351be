"""A model written out as the equations and distributions that it stands for."""

import re

import pandas as pd

from saemkit._summary import Code, Summary
from saemkit.model._names import COVARIANCES, VARIANCES, RandomEffect, coefficient_name
from saemkit.model._outputs import Output
from saemkit.model._parameters import Parameter, link_of
from saemkit.model._residual import FREEDOM, TAU
from saemkit.model._specification import Specification


def describe(model: Specification) -> Summary:
    individual = [_individual(name, item) for name, item in model.parameters.items()]
    values = pd.DataFrame(
        [(f"{v:g}", "fixed" if name in model.fixed else "") for name, v in model.initial.items()],
        index=pd.Index(list(model.initial), name="Estimate"),
        columns=["Initial value", ""],
    )
    parts: list[str | pd.DataFrame] = ["Prediction", Code(model.equations)]
    if model.states:
        numbered = (f"{state} ({k})" for k, state in enumerate(model.states, 1))
        parts.append(f"States, with their numbers for CMT: {', '.join(numbered)}.")
    parts += ["Observation", Code("\n".join(map(_observation, model.outputs)))]
    whose = " on occasion k" * any(item.iov for item in model.parameters.values())
    parts += [
        f"Parameters of subject i{whose}",
        Code("\n".join(individual + _random_effects(model))),
    ]
    if len(values):
        parts.append(values.loc[:, (values != "").any()])
    if model.bounds:
        ranges = (f"{name} from {low:g} to {high:g}" for name, (low, high) in model.bounds.items())
        parts.append(f"Bounds: {'; '.join(ranges)}.")
    return Summary("Nonlinear mixed-effects model", (*parts, *prior_tables(model)))


def prior_tables(model: Specification) -> list[pd.DataFrame]:
    table = pd.Series(model.penalty.descriptions(), name="Prior").rename_axis("Estimate")
    return [table.to_frame()] * bool(model.penalty)


def _observation(output: Output) -> str:
    prediction = "y" if output.name == "y" else f'y["{output.name}"]'
    if output.family and not output.error:
        return f"{prediction} is {output.family.meaning}"
    sd = re.sub(r"\w+", lambda word: output.terms.get(word[0], word[0]), output.residual.sd)
    spread = sd if output.residual.sd.isidentifier() else f"({sd})"
    left = "log(observed) = log(f)" if output.residual.on_log_scale else "observed = f"
    law = f"t({output.terms.get(FREEDOM, FREEDOM)})" if output.family else "N(0, 1)"
    if output.residual.is_autocorrelated:
        law += f", correlated by exp(-time apart / {output.terms.get(TAU, TAU)})"
    return f"{left} + {spread} * eps,  f = {prediction},  eps ~ {law}"


def _individual(name: str, parameter: Parameter) -> str:
    terms = [link_of(parameter).gaussian_formula(name)]
    for covariate in parameter.covariates:
        factor = covariate if covariate.isidentifier() else f"({covariate})"
        terms.append(f"{coefficient_name(name, covariate)} * {factor}")
    terms += [
        _symbol(RandomEffect(name, x)) for x in (False, True) if (parameter.iiv, parameter.iov)[x]
    ]
    own = f"{name}_i{'k' * parameter.iov}"
    return f"{link_of(parameter).gaussian_formula(own)} = {' + '.join(terms)}"


def _random_effects(model: Specification) -> list[str]:
    joint = {effect for block in model.blocks for effect in block}
    lines = [
        f"{_symbol(x._replace(group=''))} ~ N(0, {x.variance})" + f" if {x.group}" * bool(x.group)
        for x in model.declared_effects
        if x not in joint
    ]
    for block in model.blocks:
        within = block[0].within
        lines.append(
            f"({', '.join(map(_symbol, block))}) ~ N(0, {'Gamma' if within else 'Omega'}), with "
            f"variances {VARIANCES[within]}) and covariances {COVARIANCES[within]})"
        )
    if model.latent:
        name, classes = model.latent
        lines.append(f"{name} is unobserved, from 1 to {classes}, with the shares share({name}=k)")
    return lines


def _symbol(effect: RandomEffect) -> str:
    return effect.name.replace("(", "_").removesuffix(")")
