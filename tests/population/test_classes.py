"""Latent classes, against closed forms and the shared references."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import saemkit as sk
from support import linear
from support.calculus import assert_within
from support.cases import shared_file
from support.populations import (
    CLASSES,
    MIXTURE,
    assert_at_minimum,
    data_of,
    joint_logs,
    mixed_frame,
    mixture_deviance,
    mixture_fit,
)

FRAME = mixed_frame()
DATA = data_of(FRAME)


def test_a_mixture_of_linear_models_matches_its_closed_form():
    fit = mixture_fit()
    assert_at_minimum(fit, lambda v: mixture_deviance(FRAME, v), fit.estimates)
    assert_within(fit.estimates, linear.TRUTH | CLASSES, fit.se, 3)
    exact = softmax(joint_logs(FRAME, fit.estimates), axis=0)[1]
    assert fit.classes["P(GROUP=2)"].to_numpy() == pytest.approx(exact, abs=0.003)
    assert (fit.individual["GROUP"] == fit.classes["GROUP"]).all()
    assert fit.conditional().mean["GROUP"].to_numpy() == pytest.approx(1 + exact, abs=0.08)
    exact = mixture_deviance(FRAME, fit.estimates)
    assert -2 * fit.likelihood("quadrature").loglik == pytest.approx(exact, abs=0.01)
    assert -2 * sk.evaluate(fit, DATA).loglik == pytest.approx(exact, abs=0.05)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(1, 11))
@pytest.mark.parametrize("case", ["schoolgirls", "metabolisers"])
def test_the_references_are_reached_from_starts_with_no_hint(case, seed):
    exact = json.loads(shared_file("outcomes/exact.json").read_text())[case]
    data = sk.read_data(shared_file(f"outcomes/{exact['data']}"), amt=False)
    if case == "schoolgirls":
        parameters = dict.fromkeys(["base", "slope"], sk.Normal(covariates="GROUP"))
        parts = "y = base + slope * t", parameters, "constant", [("base", "slope")]
    else:
        parameters = {
            "ka": sk.LogNormal(1),
            "V": sk.LogNormal(20),
            "CL": sk.LogNormal(3, covariates="GROUP"),
        }
        curve = "k = CL / V\ny = dose * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))"
        parts = curve, parameters, "proportional"
    fit = sk.fit(sk.Model(*parts, latent={"GROUP": 2}), data, seed=seed)
    values, errors = (
        {
            k.replace("class2", "GROUP=2").replace("share2", "share(GROUP=2)"): x
            for k, x in exact[part].items()
        }
        for part in ("estimates", "se")
    )
    assert -2 * fit.loglik == pytest.approx(exact["m2ll"], abs=0.1)
    assert_within(fit.estimates, values, errors, 0.3)
    assert_within(fit.se, errors, errors, 0.1)


def test_the_largest_class_is_first_unless_initial_values_say_otherwise():
    fit = mixture_fit()
    for seed in 2, 3, 4:
        assert_within(sk.saem(MIXTURE, DATA, seed=seed).estimates, fit.estimates, fit.se, 0.2)
    other = sk.fit(MIXTURE.with_initial({"beta(b,GROUP=2)": -1}), DATA)
    assert other.estimates["share(GROUP=2)"] == pytest.approx(
        1 - fit.estimates["share(GROUP=2)"], abs=0.01
    )
    assert other.loglik == pytest.approx(fit.loglik, abs=0.03)


@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize(
    "model, sign",
    [
        (MIXTURE.with_bounds({"beta(b,GROUP=2)": (None, 0)}), -1),
        (MIXTURE.with_bounds({"beta(b,GROUP=2)": (0, None)}), 1),
        (MIXTURE.with_bounds({"b": (0, 9)}), 1),
        (MIXTURE.with_priors({"b": sk.priors.Gaussian(5, 2)}), -1),
    ],
)
def test_bounds_and_priors_can_choose_the_labels(model, sign, seed):
    fit = sk.fit(model, DATA, seed=seed)
    assert fit.loglik == pytest.approx(mixture_fit().loglik, abs=0.03)
    assert np.sign(fit.estimates["beta(b,GROUP=2)"]) == sign


def test_bootstrap_refits_keep_their_labels_when_the_classes_are_of_one_size():
    frame = linear.simulated_frame(40)
    frame["y"] += 5 * frame["t"] * (frame["id"] % 2)
    fit = sk.fit(MIXTURE, data_of(frame))
    for method in "case", "parametric":
        samples = sk.bootstrap(fit, method, 10, workers=1).samples
        assert samples["share(GROUP=2)"].min() < 0.5 < samples["share(GROUP=2)"].max()
        assert (samples["beta(b,GROUP=2)"] * fit.estimates["beta(b,GROUP=2)"] > 0).all()


def test_three_classes_are_found_in_order_of_size():
    frame = linear.simulated_frame(100)
    frame["y"] += frame["t"] * np.select([frame["id"] < 15, frame["id"] < 45], [-6, 5], 0)
    fit = sk.fit(MIXTURE.with_latent("GROUP", 3), data_of(frame))
    truth = {
        "share(GROUP=2)": 0.3,
        "share(GROUP=3)": 0.15,
        "beta(b,GROUP=2)": 5,
        "beta(b,GROUP=3)": -6,
    }
    assert_within(fit.estimates[list(truth)], truth, fit.se[list(truth)], 3)


RESPONDERS = sk.Model(
    "y = a + (Emax * t / (t50 + t) if GROUP == 2 else b * t)",
    {
        "a": sk.Normal(),
        "Emax": sk.LogNormal(),
        "t50": sk.LogNormal(iiv=False),
        "b": sk.Normal(iiv=False),
    },
    latent={"GROUP": 2},
)
UNSHARED = sk.Model(
    "y = a + b * t",
    {"a": sk.Normal(), "b": sk.Normal(iiv=False, covariates="GROUP")},
    latent={"GROUP": 2},
)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize(
    "model, own",
    [
        (RESPONDERS, {"Emax": 6, "t50": 1, "omega2(Emax)": 0.1}),
        (UNSHARED, {"beta(b,GROUP=2)": 0.5}),
    ],
)
def test_classes_that_differ_by_more_than_a_random_effect_s_mean(model, own, seed):
    truth = {"a": 10, "b": 0.3, "omega2(a)": 1, "sigma_add": 0.5, "share(GROUP=2)": 0.3} | own
    design = pd.DataFrame({"id": np.repeat(np.arange(80), 6), "time": [0, 1, 2, 4, 6, 9] * 80})
    data = sk.simulate(model, sk.read_data(design, dv=False), truth, seed=seed)
    fit = sk.fit(model, data, seed=seed)
    assert fit.loglik > sk.evaluate(model, data, truth).loglik
    assert (fit.classes["GROUP"] == data.table.groupby("id")["true(GROUP)"].first()).mean() > 0.95


def test_a_class_may_be_impossible_for_some_subjects():
    """A cure model, whose maximum has a closed form when follow-up is the same for all."""
    generator = np.random.default_rng(0)
    times = np.where(generator.random(150) < 0.35, np.inf, generator.exponential(3, 150))
    events, times = times < 10, np.minimum(times, 10)
    data = sk.read_data(
        pd.DataFrame({"id": range(150), "time": times, "dead": 1 * events}), status="dead"
    )
    model = sk.Model(
        "y = event(1 / Te if GROUP == 1 else 0)",
        {"Te": sk.LogNormal(iiv=False)},
        latent={"GROUP": 2},
    )
    fit = sk.fit(model, data)

    def deviance(v):
        cured, rate = v["share(GROUP=2)"], 1 / v["Te"]
        alive = (1 - cured) * np.exp(-rate * times)
        return -2 * np.log(np.where(events, rate * alive, cured + alive)).sum()

    assert_at_minimum(fit, deviance, fit.estimates)
    assert (fit.classes["P(GROUP=2)"][events] == 0).all()
    assert sk.evaluate(fit, data).loglik == pytest.approx(fit.loglik)
    assert sk.vpc(fit).bands["outside"].mean() < 0.2


def test_simulation_draws_the_class_unless_a_column_gives_it():
    fit = mixture_fit()
    drawn = sk.simulate(fit, replicates=100).table.groupby("id").first()
    assert (drawn["true(GROUP)"] == 2).mean() == pytest.approx(
        fit.estimates["share(GROUP=2)"], abs=0.02
    )
    gap = drawn.groupby("true(GROUP)")["true(b)"].mean().diff().iloc[-1]
    assert gap == pytest.approx(fit.estimates["beta(b,GROUP=2)"], abs=0.1)
    second = data_of(FRAME.assign(GROUP=2))
    assert (sk.simulate(fit, second).table["true(GROUP)"] == 2).all()
    with pytest.warns(sk.FitWarning, match="typical subject of class 1"):
        gaps = sk.predict(fit, second)["pred"] - sk.predict(fit, DATA)["pred"]
    assert gaps.to_numpy() == pytest.approx(
        fit.estimates["beta(b,GROUP=2)"] * FRAME["t"].to_numpy()
    )
    own = sk.predict(fit, DATA, effects="individual")["pred"]
    assert own.to_numpy() == pytest.approx(fit.predictions["ipred"].to_numpy())
    assert sk.simulate(fit, replicates=3, uncertainty=True).table["true(GROUP)"].nunique() == 2


def test_doses_are_chosen_for_the_mixture_and_for_a_patient_s_likely_class():
    model = sk.library.pk(1, "bolus").with_latent("GROUP", 2, ["CL"])
    values = {"V": 30, "CL": 4, "omega2(V)": 0.01, "omega2(CL)": 0.01, "share(GROUP=2)": 0.25}
    values |= {"beta(CL,GROUP=2)": -1.5, **dict.fromkeys(["sigma_add", "sigma_prop"], 0.05)}
    model = model.with_error("combined").with_initial(values)
    design = sk.regimen([sk.Dose(100)], [1], subjects=4000)
    auc = sk.exposure(model, design, between=(0, 500))["auc"]
    assert (auc > 50).mean() == pytest.approx(0.25, abs=0.025)
    rows = {"id": 1, "time": [0, 12], "amt": [100, 0], "dv": [np.nan, 2.3]}
    future = {"next": [sk.Dose(100, time=500)]}
    slow = sk.forecast(
        model, sk.read_data(pd.DataFrame(rows)), future, between=(500, 1000), target="auc > 50"
    )
    assert slow.table().loc[("next", "auc"), "5 %"] > 50
    for group, mean in (1, 25), (2, 112):
        own = sk.compare_doses(
            model, {"a": [sk.Dose(100)]}, between=(0, 500), population={"GROUP": group}
        )
        assert own.table().loc[("a", "auc"), "median"] == pytest.approx(mean, rel=0.02)


def test_diagnostics_split_by_class():
    fit = mixture_fit()
    bands = sk.vpc(fit, strata="GROUP", bins=3).bands
    assert bands["outside"].mean() < 0.2
    late = bands[bands["percentile"] == 50].groupby("stratum")["simulated"].last()
    assert late["GROUP 2"] - late["GROUP 1"] > 8
    assert sk.npde_tests(sk.residuals(fit)).loc["overall", "p"] > 0.01
    for plot in sk.plots.npde, sk.plots.observed_vs_predicted:
        assert plot(fit, strata="GROUP").children


def test_a_saved_fit_keeps_its_classes(tmp_path):
    (fit := mixture_fit()).save(tmp_path / "fit.saemkit")
    loaded = sk.load(tmp_path / "fit.saemkit")
    assert loaded.classes.equals(fit.classes)
    assert loaded.predictions.equals(fit.predictions)
    assert_within(loaded.with_information("sandwich").se, fit.se, fit.se, 0.5)


@pytest.mark.long
def test_the_number_of_classes_is_tested_by_simulation():
    one, two = sk.fit(linear.MODEL, DATA), mixture_fit()
    with pytest.raises(sk.SaemkitError, match="not chi-square"):
        sk.likelihood_ratio(one, two)
    test = sk.likelihood_ratio(one, two, 0.1, replicates=19, workers=1)
    assert (test.p, test.distribution) == (0.05, "19 ratios simulated from the smaller fit")


@pytest.mark.long
def test_simulated_ratios_follow_the_chi_square_where_that_holds():
    data = data_of(linear.simulated_frame().assign(z=lambda x: x["id"] % 2))
    small, large = (sk.fit(x, data) for x in (linear.MODEL, linear.MODEL.with_covariate("b", "z")))
    usual = sk.likelihood_ratio(small, large, 0.001).p
    found = sk.likelihood_ratio(small, large, 0.001, replicates=59, workers=1).p
    assert found == pytest.approx(usual, abs=3 * np.sqrt(usual * (1 - usual) / 59))


def test_an_empty_class_is_said_plainly():
    model = MIXTURE.with_fixed({"beta(b,GROUP=2)": 40, "b": 2})
    with pytest.warns(sk.FitWarning) as caught:
        sk.fit(model, data_of(linear.simulated_frame()))
    assert "Class 2 of GROUP is empty" in str(caught[0].message)


def test_classes_that_cannot_be_told_apart_are_said_plainly():
    model = linear.MODEL.with_latent("GROUP", 3, "b").with_parameter(
        "b", sk.Normal(1, covariates="GROUP == 2")
    )
    with pytest.warns(sk.FitWarning) as caught:
        fit = sk.fit(model, DATA)
    assert "Classes 1 and 3 of GROUP cannot be told apart" in str(caught[0].message)
    assert "share(GROUP=3)" in fit.undetermined


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: linear.MODEL.with_latent("GROUP", 2), "Nothing depends on GROUP"),
        (lambda: linear.MODEL.with_latent("GROUP", 1, "b"), "from 2 to 6 classes"),
        (lambda: linear.MODEL.with_latent("a", 2, "b"), "cannot name"),
        (lambda: MIXTURE.with_initial({"share(GROUP=2)": 1}), "leave some for class 1"),
        (lambda: MIXTURE.with_initial({"beta(b,GROUP=3)": 1}), "no estimate named"),
        (lambda: MIXTURE.with_latent("GROUP", 3).with_fixed({"share(GROUP=2)": 0.1}), "or none"),
        (lambda: sk.fit(MIXTURE, data_of(FRAME.assign(GROUP=1))), "also a column"),
        (lambda: sk.simulate(mixture_fit(), data_of(FRAME.assign(GROUP=0))), "from 1 to 2"),
        (lambda: sk.posterior(MIXTURE, DATA), "latent classes"),
        (lambda: sk.profile(mixture_fit()), "would swap"),
        (lambda: sk.search_covariates(mixture_fit()), "latent classes"),
        (lambda: sk.bootstrap(mixture_fit(), "residual"), "differ by class"),
        (lambda: mixture_fit().likelihood("linearisation"), "latent classes"),
    ],
)
def test_what_classes_do_not_allow_is_refused(call, message):
    with pytest.raises(sk.SaemkitError, match=message):
        call()


def test_a_stored_fit_with_classes_bounds_and_priors_opens():
    fit = sk.load(Path(__file__).parents[1] / "fixtures" / "mixture-1.saemkit")
    assert fit.model.bounds == {"a": (-np.inf, 9.5)}
    assert fit.model.priors == {"b": sk.priors.Gaussian(2, 1)}
    assert fit.penalty == pytest.approx((fit.estimates["b"] - 2) ** 2)
    exact = softmax(joint_logs(fit.data.table, fit.estimates), axis=0)[1]
    assert fit.classes["P(GROUP=2)"].to_numpy() == pytest.approx(exact, abs=0.003)
