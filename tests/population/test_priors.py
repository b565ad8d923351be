"""The mode of the posterior, against a linear mixed model's closed form and SciPy's densities."""

import numpy as np
import pytest
from scipy import stats

import saemkit as sk
from saemkit.priors import Gamma, Gaussian, Joint, Wishart
from support import linear
from support.calculus import assert_within
from support.populations import FRAME, assert_at_minimum, data_of

DATA, SCALE = data_of(FRAME), np.array([[0.3, 0.1], [0.1, 2.0]])


def of_precision(variance):
    """The log-density of log(variance), if its inverse is Gamma(10, 5)."""
    return stats.gamma.logpdf(1 / variance, 10, scale=1 / 5) - np.log(variance)


def of_block(omega):
    """On the scale of the matrix's logarithm."""
    return stats.invwishart.logpdf(omega, 12, 12 * SCALE) + 1.5 * np.linalg.slogdet(omega)[1]


CASES = {
    "typical": (
        {"a": Gaussian(9, 0.2), "beta(a, x)": Gaussian(0, 0.3)},
        lambda v: ((v["a"] - 9) / 0.2) ** 2 + (v["beta(a,x)"] / 0.3) ** 2,
    ),
    "far and vague": ({"a": Gaussian(-500, 1000)}, lambda v: ((v["a"] + 500) / 1000) ** 2),
    "on a logarithm": (
        {"sigma_add": Gaussian(1, 0.05), "omega2(a)": Gaussian(2, 0.2)},
        lambda v: (np.log(v["sigma_add"]) / 0.05) ** 2 + (np.log(v["omega2(a)"] / 2) / 0.2) ** 2,
    ),
    "gamma": (
        {"omega2(b)": Gamma(10, 5), "sigma_add": Gamma(10, 5)},
        lambda v: (
            2
            * sum(
                of_precision(0.5) - of_precision(x) for x in (v["omega2(b)"], v["sigma_add"] ** 2)
            )
        ),
    ),
    "wishart": (
        {("b", "a"): Wishart(12, SCALE)},
        lambda v: 2 * (of_block(SCALE) - of_block(linear.covariance(v, "ba"))),
    ),
    "joint": (
        {("a", "b"): Joint([9, 2.5], SCALE / 10)},
        lambda v: (x := np.array([v["a"] - 9, v["b"] - 2.5])) @ np.linalg.solve(SCALE / 10, x),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_fit_finds_the_mode_of_the_posterior(case, tmp_path):
    priors, penalty = CASES[case]
    fit = sk.fit(linear.MODEL, DATA, priors=priors)
    assert_at_minimum(fit, lambda v: linear.deviances(FRAME, v).sum() + penalty(v), fit.estimates)
    assert fit.penalty == pytest.approx(penalty(fit.estimates), rel=1e-6)
    assert fit.loglik == pytest.approx(linear.log_likelihood(FRAME, fit.estimates), abs=0.02)
    assert f"penalty of {fit.penalty:.2f}" in str(fit)
    fit.save(tmp_path / "fit.saemkit")
    sk.write_model(fit.model, tmp_path / "model.toml")
    assert sk.load(tmp_path / "fit.saemkit").penalty == fit.penalty
    assert sk.read_model(tmp_path / "model.toml") == fit.model != linear.MODEL


def test_an_earlier_fit_as_the_prior_is_nearly_a_fit_of_both_studies():
    frame = linear.simulated_frame(300)
    earlier = sk.fit(linear.MODEL, data_of(frame[frame["id"] >= 30]))
    later = sk.fit(linear.MODEL, data_of(frame[frame["id"] < 30]), priors=earlier)
    both = sk.fit(linear.MODEL, data_of(frame))
    assert_within(later.estimates, both.estimates, both.se, 0.2)
    assert_within(later.se, both.se, both.se, 0.1)


def test_a_prior_settles_what_the_data_cannot():
    frame = sk.datasets.theophylline().table
    late = sk.read_data(frame[frame["Time"] > 6.5])
    model = sk.Model(
        "k = CL / V\ny = Dose * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))",
        {"ka": sk.LogNormal(1, iiv=False), "V": sk.LogNormal(20), "CL": sk.LogNormal(2)},
    )
    fit = sk.fit(model, late, priors={"ka": Gaussian(3, 0.1)})
    assert fit.estimates["ka"] == pytest.approx(3, rel=0.02)
    assert fit.se["ka"] == pytest.approx(0.3, rel=0.03)


def test_comparisons_with_priors_stay_honest():
    priors, plain = {"b": Gaussian(1, 0.1)}, sk.fit(linear.MODEL, DATA)
    fit = sk.fit(linear.MODEL, DATA, priors=priors)
    smaller = sk.fit(linear.MODEL.with_parameter("a", sk.Normal(5)), DATA, priors=priors)
    with pytest.warns(sk.FitWarning, match="do not rank these fits fairly"):
        assert sk.compare([plain, fit])["penalty"].tolist() == [0, fit.penalty]
    with pytest.raises(sk.SaemkitError, match="differ in their priors"):
        sk.likelihood_ratio(smaller, plain)
    gap = smaller.penalty - fit.penalty + 2 * (fit.loglik - smaller.loglik)
    assert sk.likelihood_ratio(smaller, fit).statistic == pytest.approx(gap)
    limits = sk.profile(fit, ["b"], workers=1).table().loc["b"]
    assert limits["upper"] == pytest.approx(limits["asymptotic_upper"], abs=0.03)
    with pytest.warns(sk.FitWarning, match="same priors"):
        sk.bootstrap(fit, n=2, workers=1)
    with pytest.warns(sk.FitWarning, match="count twice"):
        sk.saem(linear.MODEL, DATA, priors=plain)
    for refused in lambda: fit.with_information("sandwich"), lambda: sk.proposals(fit):
        with pytest.raises(sk.SaemkitError, match="priors"):
            refused()


def test_a_changed_model_keeps_the_priors_that_still_apply():
    model = linear.MODEL.with_priors({("b", "beta(a,x)"): Joint([2, 1], SCALE)})
    assert model.with_parameter("a", sk.Normal()).priors == {("b",): Joint([2], [[0.3]])}
    with pytest.raises(sk.ModelError, match="whole block"):
        linear.MODEL.with_priors(CASES["wishart"][0]).with_correlated([])


@pytest.mark.parametrize(
    "priors, message",
    [
        ({"A": Gaussian(1, 1)}, "no estimate named 'A'. Did you mean"),
        ({"beta(a,x=1)": Gaussian(1, 1)}, "no estimate on these data"),
        ({"a": Gamma(1, 1)}, "takes a Gaussian prior"),
        ({"sigma_add": Gaussian(-1, 1)}, "above 0"),
        ({"a": (1, 1)}, "must be a dictionary"),
        ({"b": Gaussian(1, 1)}, "is fixed"),
        ({"a": Gaussian(1, 1), ("a",): Joint([1], [[1]])}, "two priors"),
        ({("a", "c"): Wishart(3, SCALE)}, "whole block"),
    ],
)
def test_bad_priors_are_said_plainly(priors, message):
    with pytest.raises(sk.ModelError, match=message):
        sk.fit(linear.MODEL.with_fixed({"b": 2}), DATA, priors=priors)
