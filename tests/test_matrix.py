"""Every kind of model with every error, and each pair of the other features, from fit to file."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saemkit as sk
from saemkit.model._model import specification_of
from support.calculus import assert_within

# Three ways to write one model.
AMOUNTS = {
    "closed": "A = 100 * exp(-k * t)",
    "linear": "ddt[A] = -k * A",
    "ode": "ddt[A] = -k * A * (1 + 1e-9 * A)",
}
ERRORS = ["constant", "proportional", "combined", "combined2", "power", "exponential"]
TERMS = {"sigma_add": 0.2, "sigma_prop": 0.1, "sigma_power": 1.0}
SWITCHES = [(0, 0, 0), (1, 1, 1), (0, 1, 1), (1, 0, 0), (1, 0, 1), (0, 1, 0), (1, 1, 0), (0, 0, 1)]
CASES = [
    (kind, error, *SWITCHES[(k + k // 6) % 8])
    for k, (error, kind) in enumerate(product(ERRORS, AMOUNTS))
]


def model_of(kind, error, occasions, outputs):
    predictions = 'y["cp"] = A / V\ny["effect"] = 12 * A / (A + 2 * V)' if outputs else "y = A / V"
    parameters = {"k": sk.LogNormal(0.25), "V": sk.LogNormal(10, iov=bool(occasions))}
    return sk.Model(f"{AMOUNTS[kind]}\n{predictions}", parameters, error)


def test_the_cases_hold_every_pair_of_features():
    for a, b in combinations(range(5), 2):
        sizes = [len({case[k] for case in CASES}) for k in (a, b)]
        assert len({(case[a], case[b]) for case in CASES}) == np.prod(sizes)


@pytest.mark.sweep
@pytest.mark.parametrize(("kind", "error", "occasions", "censoring", "outputs"), CASES)
def test_features_work_together(kind, error, occasions, censoring, outputs, tmp_path):
    model = model_of(kind, error, occasions, outputs)
    truth = {"k": 0.25, "V": 10, "omega2(k)": 0.06, "omega2(V)": 0.09}
    truth |= {"gamma2(V)": 0.04} if occasions else {}
    truth |= {name: TERMS[name.partition("(")[0]] for name in specification_of(model).error_terms}
    times = [0.5, 1, 2, 4, 6, 9, 12]
    design = sk.regimen(
        sk.Dose(100), dict.fromkeys(model.outputs, times) if outputs else times, subjects=30
    )
    design = sk.periods([design] * (1 + occasions))
    dosed = sk.simulate(
        model_of("linear", error, occasions, outputs),
        design.censor(0.8) if censoring else design,
        truth,
    )
    samples = sk.read_data(dosed.table.query("EVID == 0"))
    # A power error's three terms are barely told apart by 30 subjects.
    model = model.with_fixed({name: 1.0 for name in truth if name.startswith("sigma_power")})

    fit = sk.fit(model, samples if kind == "closed" else dosed)
    free = [name for name in truth if name not in model.fixed]
    assert_within(fit.estimates[free], pd.Series(truth)[free], fit.se[free], 4)
    assert ("cens" in fit.predictions) == bool(censoring)
    other = model_of("linear" if kind == "closed" else "closed", error, occasions, outputs)
    same = sk.evaluate(other, dosed if kind == "closed" else samples, fit.estimates)
    assert same.loglik == pytest.approx(fit.loglik, abs=0.06)

    npde = sk.residuals(fit)["npde"]
    assert [npde.mean(skipna=False), npde.std()] == pytest.approx([0, 1], abs=0.2)
    check = sk.vpc(fit, simulations=100)
    assert check.bands["outside"].mean() < 0.3
    assert len(check.censored) == 7 * len(model.outputs) * censoring
    assert sk.simulate(fit, seed=2).observations["dv"].mean() == pytest.approx(
        fit.predictions["dv"].mean(), rel=0.25
    )
    resampled = sk.bootstrap(fit, "residual" if occasions == outputs else "case", n=2, workers=1)
    assert ((resampled.samples - fit.estimates).abs() / fit.se)[["k", "V"]].max(
        axis=None, skipna=False
    ) < 4

    window = {"between": (0, 12), "output": model.outputs[-1]}
    own, others = (sk.exposure(x, x.data, **window, effects="individual") for x in (fit, same))
    assert len(own) == 30 * (1 + occasions)
    assert own["auc"].to_numpy() == pytest.approx(others["auc"].to_numpy(), rel=1e-3)
    ahead = [
        sk.forecast(x, x.data, {"none": []}, **window, subject=2).table().loc["none", "auc"]
        for x in (fit, same)
    ]
    if not occasions:  # With them, only the formula's future is a new one.
        assert ahead[0].to_numpy() == pytest.approx(ahead[1].to_numpy(), rel=0.02)
        assert ahead[0]["5 %"] < own["auc"][2] < ahead[0]["95 %"]

    fit.save(tmp_path / "fit.saemkit")
    again = sk.load(tmp_path / "fit.saemkit")
    assert (str(again), again.data, again.model) == (str(fit), fit.data, fit.model)
    assert again.predictions.equals(fit.predictions)


# For each: the model's further arguments, and its true values where those differ.
EXTRAS = {
    "classes": ({"latent": {"G": 2}}, {"beta(k,G=2)": -1.2, "share(G=2)": 0.3}),
    "priors": ({"priors": {"V": sk.priors.Gaussian(10, 0.05)}}, {}),
    "bounds": ({"bounds": {"k": (None, 0.25), "V": (10, None)}}, {}),
    "fixed block": ({"correlated": [("k", "V")], "fixed": {"cov(k,V)": 0.03}}, {}),
    "groups": (
        {"variance_by": {"k": ("S", [0, 1])}},
        {"omega2(k,S=0)": 0.03, "omega2(k,S=1)": 0.2},
    ),
    "ar1": ({"error": "ar1(combined)"}, {}),
}
TOGETHER = [
    *(([name], *case) for name in EXTRAS for case in [("ode", 1, 1, 1), ("linear", 0, 1, 0)]),
    *(
        (list(x), "linear", 0, 0, 0)
        for x in combinations(EXTRAS, 2)
        if x != ("fixed block", "groups")
    ),
]


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:Every refit has the same priors")
@pytest.mark.parametrize(("extras", "kind", "occasions", "censoring", "outputs"), TOGETHER, ids=str)
def test_extras_work_with_the_rest(extras, kind, occasions, censoring, outputs, tmp_path):
    plain, arguments = model_of(kind, "combined", occasions, outputs), {"error": "combined"}
    truth = {"k": 0.25, "V": 10, "omega2(V)": 0.09, **({"gamma2(V)": 0.04} if occasions else {})}
    truth |= {} if "groups" in extras else {"omega2(k)": 0.06}
    for own, values in map(EXTRAS.get, extras):
        arguments, truth = arguments | own, truth | values
    k = sk.LogNormal(0.25, covariates=list(arguments.get("latent", {})))
    model = sk.Model(plain.equations, plain.parameters | {"k": k}, **arguments)
    terms = TERMS | {"sigma_tau": 1.5}
    truth |= {name: terms[name.partition("(")[0]] for name in specification_of(model).error_terms}
    times = [0.5, 1, 2, 4, 6, 9, 12]
    times = dict.fromkeys(model.outputs, times) if outputs else times
    design = sk.regimen(sk.Dose(100), times, subjects=50, covariates={"S": [0, 1] * 25})
    design = sk.periods([design] * (1 + occasions))
    data = sk.simulate(model, design, truth)
    if censoring and "ar1" in extras:
        with pytest.raises(sk.DataError, match="censored"):
            sk.fit(model, data.censor(0.8))
    elif censoring:
        data = data.censor(0.8)

    fit = sk.fit(model, data)
    free = [name for name in truth if name not in model.bounds]
    limits = fit.table(stats.chi2.cdf(4**2, 1)).loc[free]  # A variance's are far from symmetric.
    assert pd.Series(truth)[free].between(limits["lower"], limits["upper"]).all()
    assert fit.loglik - fit.penalty / 2 > sk.evaluate(model, data, truth).loglik
    npde = sk.residuals(fit, 200)["npde"]
    assert [npde.mean(skipna=False), npde.std()] == pytest.approx([0, 1], abs=0.2)
    assert sk.vpc(fit, simulations=50).bands["outside"].mean() < 0.3
    resampled = sk.bootstrap(fit, "parametric" if occasions else "case", n=1, workers=1).samples
    assert_within(resampled.iloc[0][free], fit.estimates[free], fit.se[free], 5)
    window = {"between": (0, 12), "output": model.outputs[0]}
    assert sk.exposure(fit, data, **window, effects="individual")["auc"].min() > 0
    fit.save(tmp_path / "fit.saemkit")
    again = sk.load(tmp_path / "fit.saemkit")
    assert (str(again), again.model) == (str(fit), fit.model)
    assert again.predictions.equals(fit.predictions)
