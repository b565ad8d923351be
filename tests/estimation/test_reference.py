"""The saemix guide's examples, against exact maxima and the guide's own figures."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import saemkit as sk
from support.cases import CASES, MAXIMA, exact, keys, listed, shared_file


@cache
def fitted(key):
    return sk.fit(CASES[key].model, CASES[key].data)


@pytest.mark.parametrize("key", keys(CASES))
def test_the_quadrature_agrees_with_the_reference(key):
    assert CASES[key].score(exact(key)["estimates"]) == pytest.approx(exact(key)["m2ll"], abs=0.02)


@pytest.mark.parametrize("key", [x for x in json.loads(MAXIMA.read_text()) if "simulated" not in x])
def test_our_exact_maxima_are_those_found_elsewhere(key):
    assert exact(key)["m2ll"] == pytest.approx(listed(key)["m2ll"], abs=0.02)


@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("key", keys(CASES))
def test_default_settings_reach_the_exact_maximum(key, seed):
    case = CASES[key]
    result = sk.saem(case.model, case.data, seed=seed)
    assert result.converged
    assert set(result.estimates.index) == set(exact(key)["estimates"])
    assert case.score(result.estimates) == pytest.approx(exact(key)["m2ll"], abs=0.1)


@pytest.mark.parametrize("key", keys(key for key in CASES if key != "cow"))
def test_standard_errors_are_those_of_the_observed_information(key):
    assert fitted(key).se.to_dict() == pytest.approx(
        exact(key)["se_observed_information"], rel=0.15
    )


@pytest.mark.parametrize(
    "key", keys(["theophylline", "oxboys", "pd1", "cow", "simulated_emax", "simulated_growth"])
)
def test_likelihoods_at_given_values_agree_with_the_quadrature(key):
    case = CASES[key]
    values = {name: 1.03 * value for name, value in exact(key)["estimates"].items()}
    result = sk.evaluate(case.model, case.data, values)
    assert -2 * result.loglik == pytest.approx(case.score(values), abs=0.1)
    assert -2 * result.likelihood("quadrature").loglik == pytest.approx(
        case.score(values), abs=0.03
    )


def test_theophylline_agrees_with_the_guide(fit):
    linearised = fit.with_information("linearisation")
    estimates = [1.567, 31.475, 1.581, 0.008, 0.388, 0.015, 0.070, 0.743]
    errors = np.array([0.2998, 1.3838, 1.0155, 0.0092, 0.175, 0.009, 0.034, 0.0569])
    assert np.all(np.abs(fit.estimates - estimates) < 0.3 * errors)
    # The guide rounds to 0.001, and its estimates are a little short of the maximum.
    assert np.all(np.abs(linearised.se - errors) < 0.05 * errors + 0.0005)
    assert linearised.table()["p"]["beta(CL,Weight)"] == pytest.approx(2 * 0.19, abs=0.03)
    assert -2 * fit.likelihood("linearisation").loglik == pytest.approx(343.49, abs=0.1)
    assert fit.aic + 2 * fit.loglik == pytest.approx(360.8896 - 344.8896)
    assert fit.bic + 2 * fit.loglik == pytest.approx(364.7689 - 344.8896, abs=1e-3)


@pytest.mark.parametrize(
    ("key", "table_3_2"),
    [
        ("pd1", [22.71, 106.46, 11.25, 0.35, 0.13, 0.31, 0.03, 4.94]),
        ("pd2", [23.18, 96.14, 12.38, -0.06, 0.16, 0.22, 0.01, 4.67]),
    ],
)
def test_the_emax_fits_agree_with_the_guide_and_are_higher(key, table_3_2):
    fit = fitted(key)
    published = pd.Series(table_3_2, fit.estimates.index)
    assert ((fit.estimates - published).abs() < fit.se).all()
    assert CASES[key].score(fit.estimates) < CASES[key].score(published)
    assert (sk.wald(fit, "beta(EC50,gender)").p < 0.001) == (key == "pd1")


def test_the_cow_fit_beats_the_guide_and_names_its_zero_variance():
    fit = fitted("cow")
    assert -2 * fit.loglik < 53723.04 - 2
    assert "The variance of B tends to 0" in fit.summary()
    assert fit.se.index[fit.se.isna()].tolist() == ["omega2(B)"]


@pytest.mark.parametrize("name", ["B", "sigma_add"])
@pytest.mark.long
def test_one_standard_error_along_the_cow_profile_costs_one_in_deviance(name):
    """The reference's errors are not used here: that of sigma is below sigma / sqrt(2 n)."""
    fit = fitted("cow")
    values = fit.estimates.drop("omega2(B)")
    step = fit.covariance[name].dropna() / fit.se[name]
    down, centre, up = (CASES["cow"].score(values + k * step, nodes=7) for k in (-1, 0, 1))
    assert (down + up) / 2 - centre == pytest.approx(1, abs=0.05)


def test_the_linear_oxboys_model_agrees_with_nlme():
    """nlme 3.1-162: lme(height ~ age, Oxboys, random = ~ age, method = "ML")."""
    model = CASES["oxboys"].model.with_parameter("base", sk.Normal(140))
    assert -2 * sk.fit(model, sk.datasets.oxboys()).loglik == pytest.approx(725.9677, abs=0.005)


@pytest.mark.parametrize(
    ("rise", "start", "published"),
    [("dose - Xmax", (8, 100, 0.2), 406.86), ("dose**0.5 - Xmax**0.5", (10, 120, 0.005), 416.28)],
)
def test_the_yield_models_reach_the_guides_likelihood(rise, start, published):
    data = sk.read_data(shared_file("data/yield.csv"), id="site", time="dose", dv="yield")
    parameters = dict(zip(["Ymax", "Xmax", "slope"], map(sk.Normal, start), strict=True))
    model = sk.Model(f"y = Ymax if dose > Xmax else Ymax + slope * ({rise})", parameters)
    fit = sk.fit(model, data)
    assert published - 0.6 < -2 * fit.loglik < published + 0.1
    with_soil = sk.fit(model.with_covariate("Xmax", "soil.nitrogen"), data)
    assert sk.likelihood_ratio(fit, with_soil).statistic > 20


@pytest.mark.parametrize("name", ["theophylline", "oxboys"])
def test_the_bundled_data_are_the_guides(name):
    ours, (subject, time, dv) = CASES[name].frame(), CASES[name].roles
    theirs = sk.read_data(shared_file(f"data/{name}.csv"), id=subject, time=time, dv=dv).table
    pd.testing.assert_frame_equal(ours, theirs[ours.columns])
