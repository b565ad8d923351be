"""The Gibbs sampler, against posteriors that are known."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

import saemkit as sk
from saemkit.model._model import specification_of
from saemkit.priors import Gamma, Gaussian, Wishart
from support.cases import CASES, DOSED, log_normal

TIMES = np.array([0.0, 1, 2])


def assert_follows(posterior, name, quantiles):
    """The share of draws below each true quantile, within four Monte Carlo errors."""
    chains = posterior.draws[name].unstack().to_numpy()
    for share, value in quantiles.items():
        below = (chains < value).astype(float)
        error = array_stats.mcse(below)
        assert error < 0.02, name
        assert below.mean() == pytest.approx(share, abs=4 * error), (name, share)


def of_law(law):
    return {share: law.ppf(share) for share in (0.05, 0.5, 0.95)}


def on_grid(axis, weights):
    return {
        p: np.interp(p, (np.cumsum(weights) - weights / 2) / weights.sum(), axis)
        for p in (0.05, 0.5, 0.95)
    }


def lines(subjects, seed=0):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(product(range(subjects), TIMES), columns=["ID", "TIME"])
    frame["W"] = generator.uniform(50, 90, subjects)[frame["ID"]]
    frame["DV"] = 3 + generator.normal(0, 0.5, subjects)[frame["ID"]] + frame["TIME"]
    return frame.assign(DV=frame["DV"] + generator.normal(0, 0.7, len(frame)))


@pytest.mark.long
def test_fixed_effects_with_known_variances_have_the_gaussian_posterior():
    frame = lines(10)
    parameters = {"a": sk.Normal(1, covariates=["W"]), "b": sk.Normal(1, iiv=False)}
    model = sk.Model("y = a + b * t", parameters, fixed={"omega2(a)": 0.3, "sigma_add": 0.7})
    priors = {"a": Gaussian(2, 1), "b": Gaussian(0.5, 0.2), "beta(a,W)": Gaussian(0, 0.02)}
    found = sk.posterior(model, sk.read_data(frame), priors)

    design = np.column_stack([np.ones(30), frame["TIME"], frame["W"]])
    weights = np.linalg.inv(np.kron(np.eye(10), 0.3 + 0.49 * np.eye(3)))
    precision = np.diag([1, 0.2**-2, 0.02**-2])
    covariance = np.linalg.inv(design.T @ weights @ design + precision)
    mean = covariance @ (design.T @ weights @ frame["DV"] + precision @ [2, 0.5, 0])
    for k, name in enumerate(priors):
        assert_follows(found, name, of_law(stats.norm(mean[k], np.sqrt(covariance[k, k]))))
    assert found.draws["omega2(a)"].eq(0.3).all()
    residuals = (frame["DV"] - design @ mean).groupby(frame["ID"]).mean()
    own = mean[0] + mean[2] * frame.groupby("ID")["W"].first() + residuals * 0.3 / (0.3 + 0.49 / 3)
    assert found.individual["a"].tolist() == pytest.approx(own.tolist(), abs=0.03)


@pytest.mark.long
@pytest.mark.parametrize("given", [True, False], ids=["gamma", "defaults"])
def test_variances_have_the_posterior_that_quadrature_gives(given):
    frame = lines(8)
    model = sk.Model("y = a + t", {"a": sk.Normal(3)}, initial={"sigma_add": 2})
    priors = {"omega2(a)": Gamma(1, 0.2), "sigma_add": Gamma(2, 0.5)} if given else {}
    found = sk.posterior(model, sk.read_data(frame), priors | {"a": Gaussian(0, 10)}, draws=2000)

    log_sd, log_sigma = np.linspace(-12, 3, 900)[:, None], np.linspace(-2, 1.5, 300)
    values = (frame["DV"] - frame["TIME"]).to_numpy().reshape(8, 3)
    means, between = values.mean(axis=1), np.exp(2 * log_sd) + np.exp(2 * log_sigma) / 3
    log_density = -16 * log_sigma - 24 * values.var(axis=1).mean() / 2 * np.exp(-2 * log_sigma)
    log_density = log_density - 3.5 * np.log(between) - 8 * means.var() / (2 * between)
    log_density += stats.norm.logpdf(means.mean(), 0, np.sqrt(between / 8 + 100))
    for name, log in ("omega2(a)", log_sd), ("sigma_add", log_sigma):
        if given:
            law = stats.gamma(priors[name].shape, scale=1 / priors[name].rate)
            log_density += law.logpdf(np.exp(-2 * log)) - 2 * log
        else:
            scale = float(found.priors[name].rpartition(" ")[2])
            log_density += stats.t.logpdf(np.exp(log), 2, scale=scale) + log
    weights = np.exp(log_density - log_density.max())
    assert_follows(found, "omega2(a)", on_grid(np.exp(2 * log_sd[:, 0]), weights.sum(axis=1)))
    assert_follows(found, "sigma_add", on_grid(np.exp(log_sigma), weights.sum(axis=0)))


@pytest.mark.long
def test_a_block_whose_effects_are_seen_has_the_inverse_wishart_posterior():
    effects = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 1.2], [1.2, 4]], 6)
    frame = pd.DataFrame({"ID": np.repeat(range(6), 2), "TIME": [0, 1] * 6, "DV": effects.ravel()})
    parameters = dict.fromkeys("ab", sk.Normal(0, fixed=True))
    model = sk.Model(
        "y = b if t else a", parameters, correlated=[("a", "b")], fixed={"sigma_add": 1e-3}
    )
    found = sk.posterior(
        model, sk.read_data(frame), {("b", "a"): Wishart(4, [[3, -0.3], [-0.3, 0.5]])}
    )
    law = stats.invwishart(4 + 6, 4 * np.array([[0.5, -0.3], [-0.3, 3]]) + effects.T @ effects)
    draws = law.rvs(100_000, random_state=0)
    for name, (a, b) in {"omega2(a)": (0, 0), "omega2(b)": (1, 1), "cov(a,b)": (0, 1)}.items():
        assert_follows(found, name, {p: np.quantile(draws[:, a, b], p) for p in (0.05, 0.5, 0.95)})


@pytest.mark.long
def test_without_information_the_default_correlations_are_uniform_and_the_sds_half_t():
    model = sk.Model(
        "y = 1e-9 * (a + b + c)",
        dict.fromkeys("abc", sk.LogitNormal(0.5, fixed=True)),
        correlated=[("c", "a", "b")],
        fixed={"sigma_add": 1},
    )
    found = sk.posterior(model, sk.read_data(lines(3)), draws=3000)
    draws = found.draws
    assert_follows(
        found, "omega2(c)", {p: (2.5 * stats.t.ppf((1 + p) / 2, 2)) ** 2 for p in (0.05, 0.5, 0.95)}
    )
    correlation = draws["cov(c,b)"] / np.sqrt(draws["omega2(c)"] * draws["omega2(b)"])
    assert correlation.quantile([0.1, 0.5, 0.9]).tolist() == pytest.approx([-0.8, 0, 0.8], abs=0.05)


@pytest.mark.long
def test_simulation_based_calibration_on_a_nonlinear_model():
    """Talts et al. (2018): a truth drawn from the prior has a uniform rank among the draws."""
    parameters = {"A": sk.LogNormal(10, iiv=False), "k": sk.LogNormal(0.3)}
    model = sk.Model("y = A * exp(-k * t)", parameters, "proportional")
    priors = {"A": Gaussian(10, 0.5), "k": Gaussian(0.3, 0.5)}
    priors |= {"omega2(k)": Gamma(3, 0.4), "sigma_prop": Gamma(5, 0.1)}
    generator, ranks, times = np.random.default_rng(0), [], np.array([1.0, 4])
    for seed in range(100):
        truth = {"A": 10 * generator.lognormal(0, 0.5), "k": 0.3 * generator.lognormal(0, 0.5)}
        truth |= {
            "omega2(k)": 0.4 / generator.gamma(3),
            "sigma_prop": (0.1 / generator.gamma(5)) ** 0.5,
        }
        k = truth["k"] * generator.lognormal(0, truth["omega2(k)"] ** 0.5, (5, 1))
        dv = truth["A"] * np.exp(-k * times) * generator.normal(1, truth["sigma_prop"], (5, 2))
        frame = pd.DataFrame(
            {"ID": np.repeat(range(5), 2), "TIME": np.tile(times, 5), "DV": dv.ravel()}
        )
        with warnings.catch_warnings(action="ignore", category=sk.FitWarning):
            found = sk.posterior(
                model, sk.read_data(frame), priors, draws=60, warmup=100, seed=seed
            )
        ranks.append((found.draws < pd.Series(truth)).mean())
    for name, shares in pd.DataFrame(ranks).items():
        assert stats.kstest(shares, "uniform").pvalue > 0.0025, name
        assert special.ndtri(shares.clip(0.002, 0.998)).std() == pytest.approx(1, abs=0.22), name


@pytest.mark.long
def test_a_model_without_random_effects_has_the_normal_gamma_posterior():
    frame = lines(4)
    model = sk.Model("y = a + t", {"a": sk.Normal(1, iiv=False)})
    priors = {"a": Gaussian(0, 1e4), "sigma_add": Gamma(2, 1)}
    found, values = sk.posterior(model, sk.read_data(frame), priors), frame["DV"] - frame["TIME"]
    shape, rate = 2 + 11 / 2, 1 + 11 * values.var() / 2
    law = stats.t(2 * shape, values.mean(), np.sqrt(rate / shape / 12))
    assert_follows(found, "a", of_law(law))
    squares = of_law(stats.invgamma(shape, scale=rate))
    assert_follows(found, "sigma_add", {p: np.sqrt(x) for p, x in squares.items()})


@pytest.mark.long
def test_a_curved_ridge_has_the_posterior_that_quadrature_gives():
    """Doses far below EC50 determine Emax / EC50, and little else."""
    generator, doses = np.random.default_rng(0), np.array([1.0, 2, 4])
    responses = 50 * generator.lognormal(0, 0.2, (10, 1)) * doses / (20 + doses)
    logs = np.log(responses) + generator.normal(0, 0.1, (10, 3))
    frame = pd.DataFrame({"ID": np.repeat(range(10), 3), "TIME": np.tile(doses, 10)})
    parameters = {"Emax": sk.LogNormal(50), "EC50": sk.LogNormal(20, iiv=False)}
    fixed = {"omega2(Emax)": 0.04, "sigma_add": 0.1}
    model = sk.Model("y = Emax * t / (EC50 + t)", parameters, "exponential", fixed=fixed)
    found = sk.posterior(model, sk.read_data(frame.assign(DV=np.exp(logs).ravel())))

    top, half = np.linspace(0, 25, 2500)[:, None, None], np.linspace(0, 22, 500)[:, None]
    gaps = logs.mean(axis=0) - top - np.log(doses / (np.exp(half) + doses))
    density = stats.multivariate_normal(cov=(0.04 + 0.01 * np.eye(3)) / 10).pdf(gaps)
    density *= (stats.norm.pdf(top, np.log(50), 5) * stats.norm.pdf(half, np.log(20), 5))[..., 0]
    assert_follows(found, "EC50", on_grid(np.exp(half[:, 0]), density.sum(axis=0)))


@pytest.mark.long
def test_vague_priors_agree_with_the_maximum_and_mix(posterior, fit):
    assert posterior.converged
    assert list(posterior.draws.columns) == list(fit.estimates.index)
    assert ((posterior.estimates - fit.estimates).abs() < fit.se).all()


@pytest.mark.long
def test_hydroxyurea_mixes_where_the_data_speak():
    case = DOSED["hydroxyurea"]
    with warnings.catch_warnings(action="ignore", category=sk.FitWarning):
        found = sk.posterior(case.model, case.data)
    assert (found.rhat[["V", "ka", "sigma_add"]] < 1.05).all()
    assert found.estimates[["V", "ka", "sigma_add"]].tolist() == pytest.approx(
        [13.16, 2.58, 0.095], rel=0.05
    )
    low, high = found.table().loc["km", ["lower", "upper"]]
    assert high > 20 * low


@pytest.mark.parametrize("error", ["proportional", "combined", "combined2", "power", "exponential"])
@pytest.mark.long
def test_every_error_model_gives_the_maximum_of_a_large_study(error):
    model = sk.Model("y = A * exp(-k * t)", log_normal(A=100, k=0.3), error)
    values = {"sigma_add": 0.3, "sigma_prop": 0.1, "sigma_power": 0.8}
    values = {k: v for k, v in values.items() if k in specification_of(model).error_terms}
    design = sk.regimen([], np.linspace(0, 15, 12), subjects=40)
    data = sk.simulate(model, design, values | {"omega2(A)": 0.1, "omega2(k)": 0.1})
    found, fit = sk.posterior(model, data, warmup=500), sk.fit(model, data)
    assert ((found.estimates - fit.estimates).abs() < 0.6 * fit.se).all()
    assert (found.draws.std() / fit.se).between(0.85, 1.35).all()


@pytest.mark.long
def test_a_prior_on_a_power_errors_term_is_in_the_datas_units(model, data):
    priors = {"sigma_prop": Gaussian(0.05, 0.01), "sigma_power": Gaussian(1.3, 0.01)}
    found = sk.posterior(model.with_error("power"), data, priors)
    assert found.estimates["sigma_prop"] == pytest.approx(0.05, rel=0.02)


@pytest.mark.long
def test_default_priors_do_not_depend_on_units():
    frame, model = sk.datasets.oxboys().table, CASES["oxboys"].model
    own, other = (
        sk.posterior(
            model.with_initial({"base": 140 * unit, "slope": unit}),
            sk.read_data(frame.assign(height=frame["height"] * unit), time="age", dv="height"),
        )
        for unit in (1, 1e-6)
    )
    powers = pd.Series({"base": 1, "slope": 1, "omega2(base)": 0, "omega2(slope)": 2})
    powers = pd.concat([powers, pd.Series({"cov(base,slope)": 1, "sigma_add": 1})])
    assert ((other.estimates * 1e6**powers - own.estimates).abs() < 0.15 * own.draws.std()).all()


def test_a_seed_gives_the_same_draws_on_any_number_of_threads(model, data):
    with warnings.catch_warnings(action="ignore", category=sk.FitWarning):
        one, two = (
            sk.posterior(model, data, draws=30, warmup=100, chains=3, threads=n) for n in (1, 2)
        )
    assert one.draws.shape == (90, 8)
    pd.testing.assert_frame_equal(one.draws, two.draws)


def test_chains_that_are_too_short_are_named(model, data):
    with pytest.warns(sk.FitWarning, match="not mixed well for ka.*Raise draws"):
        found = sk.posterior(model, data, draws=20, warmup=100, chains=2)
    assert not found.converged
    assert "not mixed well" in found.summary()


def test_arviz_takes_the_draws(posterior):
    exported = posterior.to_arviz()["posterior"]
    assert dict(exported.sizes) == {"chain": 8, "draw": 1000}
    assert exported["V"].values[2].tolist() == posterior.draws.loc[3, "V"].tolist()


def test_simulation_can_carry_the_posteriors_uncertainty(posterior, data):
    one = sk.read_data(data.table.head(1))
    logs = np.log(sk.simulate(posterior, one, replicates=1500, uncertainty=True).table["true(ka)"])
    expected = posterior.draws["omega2(ka)"].mean() + np.log(posterior.draws["ka"]).var()
    assert logs.var() == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"Vv": Gaussian(1, 1)}, "Did you mean 'V'"),
        (lambda: {"V": Gamma(1, 1)}, "V takes a Gaussian"),
        (lambda: {"V": Gaussian(-1, 1)}, "above 0"),
        (lambda: {"V": (30, 1)}, "must be a dictionary"),
        (lambda: {"omega2(ka)": Gaussian(1, 1)}, "takes a Gamma"),
        (lambda: {"omega2(V)": Gamma(1, 1)}, "belongs to a block"),
        (lambda: {"sigma_add": Gamma(1, 1)}, "It is fixed"),
        (lambda: {("V", "CL"): Wishart(4, np.eye(3))}, "2 by 2"),
        (lambda: {("V", "CL"): Wishart(0.5, np.eye(2))}, "df must be above 1"),
        (lambda: {("V", "CL"): Wishart(4, [[1, 2], [2, 1]])}, "positive definite"),
        (lambda: {"V": Gaussian(30, 0)}, "sd must be a number above 0"),
    ],
)
def test_a_prior_that_cannot_apply_is_refused(model, data, priors, message):
    with pytest.raises(sk.ModelError, match=message):
        sk.posterior(
            model.with_correlated([("V", "CL")]).with_fixed({"sigma_add": 1}), data, priors()
        )
