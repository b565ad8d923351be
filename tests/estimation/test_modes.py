"""Subjects with several conditional modes, and likelihoods with several peaks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import saemkit as sk
from support.calculus import assert_within, minimum
from support.cases import shared_file

# The data show a only through its square, so each subject has a narrow mode on either side of 0.
SQUARE = sk.Model("y = a * a", {"a": sk.Normal(1)})
TRUTH = {"a": 1.0, "omega2(a)": 1.0, "sigma_add": 0.2}
GRID = np.linspace(-8, 8, 8001)


@pytest.fixture(scope="module")
def squares():
    return sk.simulate(SQUARE, sk.regimen([], [1, 2, 3], subjects=40), TRUTH)


def joint(data, values):
    """The log-density of each subject's data and a, at each a of the grid."""
    y = data.observations["dv"].to_numpy().reshape(-1, 3, 1)
    of_data = stats.norm.logpdf(y, GRID**2, values["sigma_add"]).sum(axis=1)
    return of_data + stats.norm.logpdf(GRID, values["a"], np.sqrt(values["omega2(a)"]))


def deviance(data, values):
    return -2 * (special.logsumexp(joint(data, values), axis=1) + np.log(GRID[1] - GRID[0])).sum()


@settings(max_examples=10)
@given(a=st.floats(0.05, 1), variance=st.floats(0.5, 3), seed=st.integers(0, 1000))
def test_every_mode_is_integrated_and_the_highest_is_reported(squares, a, variance, seed):
    values = TRUTH | {"a": a, "omega2(a)": variance}
    found, densities = sk.evaluate(SQUARE, squares, values, seed=seed), joint(squares, values)
    assert -2 * found.loglik == pytest.approx(deviance(squares, values), abs=0.1)
    assert found.individual["a"].tolist() == pytest.approx(GRID[densities.argmax(1)], abs=0.005)


def test_conditional_moments_weigh_the_modes(squares):
    shares = special.softmax(joint(squares, TRUTH), axis=1)
    mean = shares @ GRID
    sd = np.sqrt(shares @ GRID**2 - mean**2)
    found = sk.evaluate(SQUARE, squares, TRUTH).conditional(tolerance=0.02)
    assert_within(found.mean["a"].to_numpy(), mean, sd, 0.1)
    assert np.median(found.sd["a"] / sd) == pytest.approx(1, abs=0.03)


def test_a_fit_with_two_modes_each_has_the_exact_maximum_and_errors(squares):
    fit = sk.fit(SQUARE, squares)
    best, errors = minimum(lambda values: deviance(squares, values), fit.estimates)
    assert deviance(squares, fit.estimates) < deviance(squares, best) + 0.05
    assert fit.se.to_dict() == pytest.approx(errors.to_dict(), rel=0.05)


def test_quadrature_says_that_it_covers_one_mode(squares):
    with pytest.warns(sk.FitWarning, match="misses another of subject"):
        sk.evaluate(SQUARE, squares, TRUTH).likelihood("quadrature")


def test_a_real_subjects_far_mode_is_found():
    """Slow absorption in period 1 carries over. An independent integration gives 416.2."""
    path = shared_file("studies/KI20160914.csv")
    data = sk.read_data(path, occasion="VIST", loq=0.5, keep=[("SUBJID", "==", 59)])
    equations = """
        ddt[depot] = -ka * depot
        ddt[central] = ka * depot - CL * central / V - Q * (central / V - tissue / V2)
        ddt[tissue] = Q * (central / V - tissue / V2)
        lag[depot] = tlag
        bioav[depot] = F
        y = 1000 * central / V
    """
    typical = {"ka": 1.178, "CL": 81.0, "V": 544.2, "Q": 20.62, "V2": 671.9}
    parameters = {name: sk.LogNormal(x) for name, x in typical.items()} | {
        "ka": sk.LogNormal(1.178, iov=True, covariates=["FORM"]),
        "tlag": sk.LogNormal(0.9624, iiv=False),
        "F": sk.LogNormal(1, iiv=False, iov=True, covariates=["FORM"]),
    }
    variances = 0.8019, 0.02522, 0.02342, 0.04678, 0.0001173
    values = {f"omega2({name})": x for name, x in zip(typical, variances, strict=True)}
    values |= {"gamma2(ka)": 0.7915, "gamma2(F)": 0.04868, "sigma_add": 6.258, "sigma_prop": 0.3372}
    values |= {"beta(ka,FORM)": -0.2515, "beta(F,FORM)": 0.00516}
    for seed in range(1, 5):
        found = sk.evaluate(sk.Model(equations, parameters, "combined"), data, values, seed=seed)
        assert -2 * found.loglik == pytest.approx(416.2, abs=0.3)


def pulse(centre):
    parameters = {"A": sk.Normal(1), "centre": sk.LogNormal(centre, iiv=False)}
    return sk.Model("y = A * exp(-8 * log(t / centre)**2)", parameters, initial={"omega2(A)": 1})


def pulses(late):
    """Simulated: all have a small pulse at time 2, and subjects 7 and 8 this large a one at 14."""
    generator, t = np.random.default_rng(0), np.geomspace(1, 25, 20)
    y = generator.normal(0, 0.3, (30, 20)) + 2 * np.exp(-8 * np.log(t / 2) ** 2)
    y[7:9] += late * np.exp(-8 * np.log(t / 14) ** 2)
    ids = np.repeat(np.arange(30), 20)
    return sk.read_data(pd.DataFrame({"ID": ids, "TIME": np.tile(t, 30), "DV": y.ravel()}))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_outlying_profiles_start_a_search_that_leaves_a_poor_peak(seed):
    data = pulses(late=20)
    with pytest.warns(sk.FitWarning, match="found a higher peak.*subject .*sk.multistart"):
        fit = sk.fit(pulse(2), data, seed=seed)
    assert fit.converged
    assert fit.loglik == pytest.approx(sk.fit(pulse(14), data).loglik, abs=0.02)
    assert fit.estimates["centre"] == pytest.approx(14, rel=0.02)
    assert "restart" in fit.trace.index.get_level_values("phase")


def test_outlying_profiles_are_named_where_no_peak_is_higher():
    fit = sk.fit(pulse(2), pulses(late=3))
    assert fit.estimates["centre"] == pytest.approx(2, rel=0.02)
    (note,) = (x for x in fit.notes if "found none higher" in x)
    assert "subject 7, 8" in note or "subject 8, 7" in note
