"""The cases of `shared/outcomes`, and small helpers for models with a family."""

import json

import pandas as pd

import saemkit as sk
from support.cases import shared_file

WEIBULL = "shape / Te * (t / Te)**(shape - 1)"


def free(value=None, *covariates):
    return sk.Normal(value, iiv=False, covariates=covariates)


def positive(value=None, *covariates):
    return sk.LogNormal(value, iiv=False, covariates=covariates)


def table(**columns):
    return sk.read_data(pd.DataFrame({"ID": 1} | columns))


def loglik(equations, data, error="constant", **values):
    """By subject, with no random effects."""
    parameters = {k: free(x) for k, x in values.items() if not k.startswith("sigma")}
    found = sk.evaluate(sk.Model(equations, parameters, error), data, values)
    return found.likelihood().by_subject.to_numpy()


_KNEE = "x = a + slope * t\ny = ordinal(x, x + gap2, x + gap2 + gap3, x + gap2 + gap3 + gap4)"
_GAPS = {"a": sk.Normal()} | dict.fromkeys(["gap2", "gap3", "gap4"], positive())
_EPILEPSY = sk.Normal(covariates=["lbase", "treatment", "lbase*treatment", "lage", "visit4"])
_LUNG = {"Te": positive(None, "female"), "shape": positive()}
_CGD = f"y = event({WEIBULL} * exp(b_treatment * treatment), repeated=True"
_FRAIL = {"Te": sk.LogNormal(), "shape": positive(), "b_treatment": free()}
_TOENAIL = {"a": sk.Normal(), "slope": free(None, "treatment")}
MODELS = {
    "toenail": ("y = bernoulli(expit(a + slope * t))", _TOENAIL),
    "toenail_markov": (
        "y = bernoulli(expit(a + slope * t + b_previous * previous()))",
        _TOENAIL | {"a": free(), "b_previous": free()},
    ),
    "knee": (_KNEE, _GAPS | {"slope": free(None, "treatment")}),
    "knee_two": (_KNEE, _GAPS | {"slope": sk.LogNormal()}),
    "epilepsy_poisson": ("y = poisson(exp(a))", {"a": _EPILEPSY}),
    "epilepsy_negbin": (
        "y = negative_binomial(exp(a), size)",
        {"a": _EPILEPSY, "size": positive()},
    ),
    "rapi": (
        "y = poisson(exp(a + slope * t), zeros=p0)",
        dict.fromkeys(["a", "slope"], sk.Normal(covariates=["men"]))
        | {"p0": sk.LogitNormal(iiv=False)},
    ),
    "lung": (f"y = event({WEIBULL})", _LUNG),
    "lung_interval": (f"y = event({WEIBULL}, interval=True)", _LUNG),
    "cgd": (f"{_CGD})", _FRAIL),
    "cgd_interval": (f"{_CGD}, interval=True)", _FRAIL),
    "pbcseq": (
        f'm = base + slope * t\ny["logbili"] = m\ny["death"] = event({WEIBULL} * exp(alpha * m))',
        {"base": sk.Normal(), "slope": sk.Normal(), "Te": positive(), "shape": positive()}
        | {"alpha": free()},
        "constant",
        [("base", "slope")],
    ),
}


def shared_case(name, folder=None):
    """Its model at the listed start, its data, and its exact maximum under our names."""
    folder = folder or shared_file("outcomes")
    exact = json.loads((folder / "exact.json").read_text())[name]
    for part in "start", "estimates", "se":
        exact[part] = {k.replace("add", "add(logbili)"): x for k, x in exact[part].items()}
    data = sk.read_data(folder / exact["data"], dvid="output" if name == "pbcseq" else None)
    return sk.Model(*MODELS[name]).with_initial(exact["start"]), data, exact
