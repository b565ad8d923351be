import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import saemkit as sk
from saemkit.model._model import specification_of
from support import censoring
from support.calculus import assert_within, derivatives
from support.cases import exact, log_normal, shared_file
from support.censoring import SDS, TRUTH, decay, decay_frame, decay_log_likelihood

HIV = sk.library.viral_decay().with_initial({"P1": 1e5, "P2": 2e3, "lambda1": 0.5, "lambda2": 0.05})
FORMS = ["integrate", "impute"]


def values_for(model):
    return {
        k: x
        for k, x in TRUTH.items()
        if not k.startswith("sigma") or k in specification_of(model).error_terms
    }


@pytest.fixture(scope="module")
def frame():
    return decay_frame()


@pytest.fixture(scope="module")
def fitted(frame):
    return sk.fit(decay("combined"), sk.read_data(frame))


@pytest.mark.parametrize("error", SDS)
@pytest.mark.parametrize("kinds", [["left"], ["left", "right"], ["left", "interval"]], ids=str)
def test_the_likelihood_matches_a_grid_under_every_error(error, kinds):
    frame, values = decay_frame(kinds), values_for(decay(error))
    found = sk.evaluate(decay(error), sk.read_data(frame), values)
    expected = decay_log_likelihood(frame, values, error)
    assert found.likelihood("quadrature", nodes=40).loglik == pytest.approx(expected, abs=2e-3)
    assert found.loglik == pytest.approx(expected, abs=0.02)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["left", "right", "interval"])
def test_both_forms_reach_the_maximum_with_its_standard_errors(kind):
    frame = decay_frame([kind])

    def loglik(values):
        return decay_log_likelihood(frame, values)

    names = list(start := values_for(decay()))
    best = optimize.minimize(
        lambda x: -loglik(dict(zip(names, np.exp(x), strict=True))), np.log([*start.values()])
    )
    values = dict(zip(names, np.exp(best.x), strict=True))
    errors = np.sqrt(
        np.diag(np.linalg.inv(-derivatives(loglik, values, pd.Series(values) / 1e3)[1]))
    )
    data = sk.read_data(frame)
    for form in FORMS:
        fit = sk.fit(decay(), data, settings=sk.Settings(censoring=form))
        assert 2 * (-best.fun - loglik(fit.estimates)) < 0.02
        np.testing.assert_allclose(fit.se[names], errors, rtol=0.03)
        # Newton's method would hide a fault in SAEM's own treatment of the censored values.
        alone = sk.saem(decay(), data, settings=sk.Settings.textbook(censoring=form, chains=64))
        assert 2 * (-best.fun - loglik(alone.estimates)) < 0.05


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("side", [1, -1])
def test_a_limit_forty_sds_away_pulls_as_it_should(form, side):
    y = np.r_[np.random.default_rng(0).normal(size=399), -40 * side]
    frame = pd.DataFrame({"ID": np.arange(400) // 4, "TIME": 0, "DV": y, "CENS": 0})
    frame.loc[399, "CENS"] = side
    model = sk.Model("y = a", {"a": sk.Normal(1, iiv=False)}, fixed={"sigma_add": 1})

    def loglik(a):
        return stats.norm.logpdf(y[:-1], a).sum() + special.log_ndtr(side * (y[-1] - a))

    settings = sk.Settings(censoring=form, newton_steps=0)
    fit = sk.fit(model, sk.read_data(frame), settings=settings)
    assert fit.estimates["a"] == pytest.approx(
        optimize.minimize_scalar(lambda a: -loglik(a)).x, abs=1e-3
    )
    assert fit.loglik == pytest.approx(loglik(fit.estimates["a"]), abs=1e-8)
    assert fit.censored()["mean"].item() == pytest.approx(-side * (40 + 1 / 40), abs=1e-3)


def test_the_simulated_viral_loads_have_one_maximum_in_both_forms():
    data, scores = sk.datasets.hiv(), []
    for form in "integrate", "impute":
        fit = sk.fit(HIV, data, settings=sk.Settings(censoring=form))
        scores.append(censoring.hiv_deviance(data.table, fit.estimates, power=14))
        assert -2 * fit.loglik == pytest.approx(scores[-1], abs=0.1)
    assert np.ptp(scores) < 0.1


@pytest.mark.long
def test_actg_315_reaches_its_maximum_in_both_forms():
    path, reference = shared_file("data/actg315.csv"), exact("actg315")
    data, frame = sk.read_data(path), pd.read_csv(path)
    best, scores = censoring.hiv_deviance(frame, reference["estimates"]), []
    assert best == pytest.approx(reference["m2ll"], abs=0.3)
    for seed, form in [(1, "integrate"), (2, "integrate"), (3, "integrate"), (1, "impute")]:
        fit = sk.fit(HIV, data, seed=seed, settings=sk.Settings(censoring=form))
        scores.append(censoring.hiv_deviance(frame, fit.estimates))
        assert -2 * fit.loglik == pytest.approx(scores[-1], abs=0.1)
    assert max(scores) < best + 0.1
    assert np.ptp(scores) < 0.1


@pytest.mark.parametrize("error", ["combined", "exponential"])
def test_the_expected_values_match_a_grid(frame, error):
    values, rows = values_for(decay(error)), np.flatnonzero(frame["CENS"])
    joint, *by_row = censoring.on_grid(frame, values, error)
    shares = special.softmax(joint, axis=0)[::4, rows // 5]
    f, sd, low, high = (x[::4, rows] for x in by_row)
    # SciPy's truncnorm.ppf gives the same, but takes half a minute.
    side = np.where(low + high > 0, -1, 1)
    far, near = (special.log_ndtr(x) for x in np.sort([side * low, side * high], axis=0))
    quantiles = (np.arange(100)[:, None, None] + 0.5) / 100
    errors = side * special.ndtri_exp(near + np.log1p(quantiles * np.expm1(far - near)))
    y = f * np.exp(sd * errors) if error == "exponential" else f + sd * errors
    mean, square = ((y**k).mean(axis=0) * shares / shares.sum(axis=0) for k in (1, 2))
    spread = np.sqrt(square.sum(axis=0) - mean.sum(axis=0) ** 2)

    found = sk.evaluate(decay(error), sk.read_data(frame), values).censored()
    assert found.index.tolist() == rows.tolist()
    assert (np.abs(found["mean"] - mean.sum(axis=0)) < 0.06 * spread).all()
    np.testing.assert_allclose(found["sd"], spread, rtol=0.08)


def test_a_subject_whose_values_are_all_censored_is_informative(fitted, frame):
    assert fitted.individual["eta(A)"].iloc[-1] < -1.5
    patient = sk.read_data(frame.tail(5))
    assert sk.evaluate(fitted, patient).individual["A"].item() == pytest.approx(
        fitted.individual["A"].iloc[-1], rel=1e-4
    )
    with pytest.raises(sk.DataError, match="Every observation of the output y is censored"):
        sk.fit(decay(), patient)


def test_linearisation_is_close_and_says_that_it_is_approximate(fitted):
    with pytest.warns(sk.FitWarning, match="approximation"):
        assert fitted.likelihood("linearisation").loglik == pytest.approx(fitted.loglik, abs=2)
    with pytest.warns(sk.FitWarning, match="approximation"):
        linear = fitted.with_information("linearisation")
    np.testing.assert_allclose(linear.se[:3], fitted.se[:3], rtol=0.15)
    assert "approximate for censored data" in str(linear)


@pytest.mark.long
def test_the_posterior_matches_a_grid(frame):
    fixed = {"omega2(A)": 0.3, "k": 0.4}
    model = sk.Model(decay().equations, decay().parameters, fixed=fixed)
    priors = {"A": sk.priors.Gaussian(10, 100), "sigma_add": sk.priors.Gaussian(1, 100)}
    draws = sk.posterior(model, sk.read_data(frame), priors).draws
    axes = {"A": np.geomspace(6, 16, 19), "sigma_add": np.geomspace(0.45, 1.3, 19)}
    logliks = [
        [decay_log_likelihood(frame, fixed | {"A": a, "sigma_add": b}) for b in axes["sigma_add"]]
        for a in axes["A"]
    ]
    for k, (name, x) in enumerate(axes.items()):
        shares = special.softmax(logliks).sum(axis=1 - k)
        sd = np.sqrt(shares @ x**2 - (shares @ x) ** 2)
        assert draws[name].mean() == pytest.approx(shares @ x, abs=0.15 * sd)
        assert draws[name].std() == pytest.approx(sd, rel=0.1)


def test_simulation_gives_the_papers_censored_shares():
    values = {"P1": np.exp(12), "P2": np.exp(8), "sigma_add": 0.065}
    values |= {f"omega2({name})": 0.3 for name in HIV.parameters}
    design = sk.regimen([], [1, 3, 7, 14, 28, 56], subjects=40_000).censor(np.log10(400))
    shares = sk.simulate(HIV, design, values).observations.groupby("time")["cens"].mean()
    # The paper's are of 40,000 subjects too, so a difference has an SD of up to 0.32 points.
    assert (100 * shares).tolist() == pytest.approx([0, 0, 0.07, 2.81, 26.96, 71.57], abs=1)


def test_npde_are_normal_under_the_true_model_and_not_under_another(fitted):
    design = sk.regimen([], [0, 1, 2, 4, 6], subjects=400).censor(2.5, 12)
    data = sk.simulate(fitted, design)
    table = sk.residuals(sk.evaluate(fitted, data))
    assert (table["cens"] != 0).mean() > 0.4
    assert sk.npde_tests(table).loc["overall", "p"] > 0.001
    assert stats.kstest(table.loc[table["time"] == 6, "pd"], "uniform").pvalue > 0.001
    assert (table["cens"] * (table["dv"] - table["imputed"]) >= 0).all()
    assert table["imputed"].eq(table["dv"]).equals(table["cens"] == 0)
    assert table[["cwres", "pwres"]].std().tolist() == pytest.approx([1, 1], abs=0.1)
    wrong = sk.residuals(sk.evaluate(fitted, data, {"k": 0.3}))
    assert sk.npde_tests(wrong).loc["overall", "p"] < 1e-6


def test_the_vpc_checks_the_share_that_is_censored(fitted):
    data = sk.simulate(fitted, sk.regimen([], [0, 2, 6], subjects=300).censor(2.1, 12))
    check = sk.vpc(sk.evaluate(fitted, data), simulations=2000)
    below = check.censored.query("side == 'below'")
    observed = (data.observations["cens"] == 1).groupby(data.observations["time"]).mean()
    assert below["observed"].tolist() == observed.tolist()
    assert len(check.censored) == 6
    v, z = fitted.estimates, stats.norm.ppf(np.arange(0.0005, 1, 0.001))[:, None]
    f = v["A"] * np.exp(np.sqrt(v["omega2(A)"]) * z - v["k"] * np.array([0, 2, 6]))
    chance = stats.norm.cdf(2.1, f, SDS["combined"](v, f)).mean(axis=0)
    for column, share in ("lower", 0.025), ("simulated", 0.5), ("upper", 0.975):
        np.testing.assert_allclose(
            300 * below[column], stats.binom.ppf(share, 300, chance), atol=1.5
        )
    assert not check.bands.query("upper == 2.1 or lower == 12")["outside"].any()
    assert check.bands["lower"].min() == 2.1
    assert sk.vpc(sk.evaluate(fitted, data, {"k": 0.25})).censored["outside"].any()


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["case", "residual", "parametric", "conditional"])
def test_bootstraps_censor_again(method):
    fit = sk.fit(decay("combined"), sk.read_data(decay_frame(["left"], 60)))
    found = sk.bootstrap(fit, method, n=30, workers=1)
    for table in (found.data(k).observations for k in (1, 2)):
        assert table["dv"].min() == 1.5
        assert table["cens"].mean() == pytest.approx(fit.predictions["cens"].mean(), abs=0.1)
    assert found.samples["k"].mean() == pytest.approx(fit.estimates["k"], abs=fit.se["k"])
    assert 0.6 < found.samples["k"].std() / fit.se["k"] < 1.6


def test_saving_and_threads_change_nothing_and_other_censoring_is_other_data(
    fitted, frame, tmp_path
):
    fitted.save(tmp_path / "a.saemkit")
    again = sk.load(tmp_path / "a.saemkit")
    assert again.data == fitted.data
    assert again.censored().equals(fitted.censored())
    assert again.predictions.equals(fitted.predictions)
    settings = sk.Settings(censoring="impute")
    one, two = (sk.saem(decay(), fitted.data, settings=settings, threads=k) for k in (1, 2))
    assert one.estimates.equals(two.estimates)
    with pytest.raises(sk.SaemkitError, match="different data"):
        sk.compare([fitted, sk.fit(decay(), sk.read_data(frame, cens=False))])


@pytest.mark.sweep
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("error", ["proportional", "exponential"])
def test_a_sample_before_the_dose_adds_nothing_and_harms_nothing(error, form):
    model = (
        sk.library.pk(1, "first-order").with_error(error).with_initial({"ka": 1, "V": 30, "CL": 4})
    )
    values = {f"omega2({name})": 0.1 for name in model.parameters} | {
        specification_of(model).error_terms[0]: 0.15
    }
    design = sk.regimen(sk.Dose(100), [0, 0.5, 1, 2, 6, 12, 24], subjects=30).censor(0.2)
    data = sk.simulate(model, design, values)
    fit = sk.fit(model, data, settings=sk.Settings(censoring=form))
    later = sk.read_data(data.table.query("TIME > 0 or EVID == 1"))
    assert fit.loglik == pytest.approx(sk.fit(model, later).loglik, abs=0.05)
    table = sk.residuals(fit)
    assert table["npde"].isna().equals(table["time"] == 0)
    assert (fit.censored().query("time == 0")["mean"] == 0).all()
    assert (sk.solver_errors(fit).abs() < 1e-3).all(axis=None)
    assert len(sk.bootstrap(fit, "residual", n=3, workers=1).samples) == 3
    for plot in sk.plots.npde, sk.plots.residual_distribution, sk.plots.observed_vs_predicted:
        assert plot(fit).children


@pytest.mark.long
def test_it_works_with_equations_outputs_and_occasions_together():
    parameters = log_normal(k=0.3) | {"V": sk.LogNormal(10, iov=True)}
    system = 'ddt[A] = -k * A - 1e-9 * A**2\ny["cp"] = A / V\ny["effect"] = 100 * A / (A + 3 * V)'
    formula = "A = 100 * exp(-k * t)\n" + system.split("\n", 1)[1]
    errors = {"cp": "exponential", "effect": "constant"}
    values = {"omega2(k)": 0.1, "omega2(V)": 0.1, "gamma2(V)": 0.05}
    values |= {"sigma_add(cp)": 0.15, "sigma_add(effect)": 4}
    period = sk.regimen(sk.Dose(100), {"cp": [1, 4, 8, 12], "effect": [1, 6]}, subjects=40)
    model = sk.Model(system, parameters, errors)
    design = sk.periods([period] * 2).censor({"cp": 0.5}, {"effect": 72})
    fit = sk.fit(model, data := sk.simulate(model, design, values))
    assert set(zip(*(fit.censored()[x] for x in ("output", "cens", "dv")), strict=True)) == {
        ("cp", 1, 0.5), ("effect", -1, 72),
    }  # fmt: skip
    truth = pd.Series(values | {"k": 0.3, "V": 10})
    assert_within(fit.estimates, truth, fit.se, 3.5)
    samples = sk.read_data(data.table.query("EVID == 0"))
    closed = sk.fit(
        sk.Model(formula, parameters, errors), samples, settings=sk.Settings(censoring="impute")
    )
    assert closed.loglik == pytest.approx(fit.loglik, abs=0.05)
    assert (sk.npde_tests(sk.residuals(fit)).xs("overall", level=1)["p"] > 0.001).all()
    assert len(sk.plots.vpc(fit).children) == 8
