"""Simulated data that the defaults were not chosen on, scored by the independent quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import saemkit as sk
from support import calculus, quadrature

TIMES = np.array([0.5, 1, 2, 4, 8, 12])
ERRORS = {
    "constant": ({"sigma_add": 2}, lambda v, f: v["sigma_add"]),
    "proportional": ({"sigma_prop": 0.1}, lambda v, f: v["sigma_prop"] * f),
    "combined": (
        {"sigma_add": 1, "sigma_prop": 0.1},
        lambda v, f: v["sigma_add"] + v["sigma_prop"] * f,
    ),
    "combined2": (
        {"sigma_add": 1, "sigma_prop": 0.1},
        lambda v, f: np.hypot(v["sigma_add"], v["sigma_prop"] * f),
    ),
    "power": (
        {"sigma_add": 1, "sigma_prop": 0.01, "sigma_power": 1.5},
        lambda v, f: v["sigma_add"] + v["sigma_prop"] * f ** v["sigma_power"],
    ),
    "exponential": ({"sigma_add": 0.2}, lambda v, f: v["sigma_add"]),
    "sigma_root * sqrt(f)": ({"sigma_root": 0.5}, lambda v, f: v["sigma_root"] * np.sqrt(f)),
}
LINKS = {
    "normal": (sk.Normal(0.6), lambda k, eta: k + eta),
    "log": (sk.LogNormal(0.6), lambda k, eta: k * np.exp(eta)),
    "logit": (
        sk.LogitNormal(0.6, bounds=(0.1, 0.9)),
        lambda k, eta: 0.1 + 0.8 * special.expit(np.log((k - 0.1) / (0.9 - k)) + eta),
    ),
    "probit": (sk.ProbitNormal(0.6), lambda k, eta: special.ndtr(special.ndtri(k) + eta)),
}


def curve(values, link, eta, t):
    return values["A"] * np.exp(eta[0]) * np.exp(-LINKS[link][1](values["k"], eta[1]) * t)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("error", "link"),
    [*((error, "log") for error in ERRORS), *(("constant", x) for x in LINKS if x != "log")],
)
def test_each_error_model_and_distribution_reaches_its_maximum(error, link):
    generator, (terms, sd) = np.random.default_rng(5), ERRORS[error]
    eta = generator.normal(size=(2, 60, 1)) * [[[0.3]], [[0.05 if link == "normal" else 0.3]]]
    f = curve({"A": 100, "k": 0.3}, link, eta, TIMES)
    noise = sd(terms, f) * generator.normal(size=f.shape)
    y = f * np.exp(noise) if error == "exponential" else f + noise

    def deviances(values):
        def log_density(observed, eta):
            f = curve(values, link, eta, TIMES)
            if error == "exponential":
                return stats.lognorm.logpdf(observed, sd(values, f), scale=f)
            return quadrature.gaussian(observed, f, sd(values, f))

        omega = quadrature.covariance(values, "Ak")
        return quadrature.deviances(log_density, y, omega)

    frame = pd.DataFrame({"id": np.repeat(range(60), 6), "t": np.tile(TIMES, 60), "y": y.ravel()})
    model = sk.Model("y = A * exp(-k * t)", {"A": sk.LogNormal(40), "k": LINKS[link][0]}, error)
    fit = sk.fit(model, sk.read_data(frame))
    assert -2 * fit.loglik == pytest.approx(deviances(fit.estimates).sum(), abs=0.05)
    assert calculus.room_to_improve(deviances, fit) < 0.1
    limits = fit.table(level=0.999)
    assert all(limits["lower"][k] < value < limits["upper"][k] for k, value in terms.items())


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_jump_at_a_random_time_has_the_right_likelihood(seed):
    generator, t = np.random.default_rng(0), np.arange(1.0, 21)
    y = 1 + 2 * (t > 10 * np.exp(0.2 * generator.normal(size=(30, 1))))
    y = y + 0.5 * generator.normal(size=y.shape)

    def deviances(v):
        edges = stats.lognorm.cdf([0, *t, np.inf], np.sqrt(v["omega2(T)"]), scale=v["T"])
        means = v["a"] + v["b"] * (t > np.arange(21)[:, None])
        fits = stats.norm.logpdf(y[:, None], means, v["sigma_add"]).sum(axis=2)
        return -2 * special.logsumexp(fits, b=np.diff(edges), axis=1)

    frame = pd.DataFrame({"id": np.repeat(range(30), 20), "t": np.tile(t, 30), "y": y.ravel()})
    parameters = {"a": sk.Normal(2, iiv=False), "b": sk.Normal(1, iiv=False), "T": sk.LogNormal(7)}
    fit = sk.fit(sk.Model("y = a + b * (t > T)", parameters), sk.read_data(frame), seed=seed)
    assert -2 * fit.loglik == pytest.approx(deviances(fit.estimates).sum(), abs=0.1)
    assert calculus.room_to_improve(deviances, fit) < 0.1
    expected = calculus.standard_errors(lambda v: deviances(v).sum(), fit.estimates, fit.se / 20)
    assert fit.se.to_dict() == pytest.approx(expected.to_dict(), rel=0.15)


def test_with_no_random_effects_the_fit_is_least_squares(data):
    rows = data.observations
    parameters = {"a": sk.Normal(1, iiv=False), "b": sk.Normal(0, iiv=False)}
    fit = sk.fit(sk.Model("y = a + b * t", parameters), data)
    line = stats.linregress(rows["time"], rows["dv"])
    assert fit.estimates[["a", "b"]].tolist() == pytest.approx([line.intercept, line.slope], 1e-3)
    assert fit.se["b"] == pytest.approx(line.stderr * np.sqrt(118 / 120), 0.01)


def test_a_categorical_covariate_equals_its_indicators(model, data):
    frame = data.table.assign(G=lambda x: x["Id"] % 3)
    plain = model.with_parameter("CL", sk.LogNormal(0.5))
    levels = sk.fit(plain.with_covariate("CL", "G"), sk.read_data(frame, categorical=["G"]))
    indicators = plain.with_covariate("CL", "G == 1").with_covariate("CL", "G == 2")
    assert list(levels.estimates.index[3:5]) == ["beta(CL,G=1)", "beta(CL,G=2)"]
    expected = sk.fit(indicators, sk.read_data(frame)).estimates.tolist()
    assert levels.estimates.tolist() == pytest.approx(expected)
    assert sk.wald(levels, "beta(CL,G)").df == 2
    with pytest.raises(sk.DataError, match="no coefficient for G = 7"):
        sk.predict(levels, sk.read_data(frame.assign(G=7), categorical=["G"]))
