import numpy as np
import pandas as pd
import pytest

import saemkit as sk
from support import occasions
from support.calculus import assert_within, derivatives, minimum
from support.cases import exact, log_normal, shared_file
from support.occasions import CROSSOVER, LINEAR, TRUTH

START = {"V": 0.5, "ka": 1.5, "AUC": 100}


@pytest.fixture(scope="module")
def frame():
    return occasions.linear_frame()


@pytest.fixture(scope="module")
def linear(frame):
    return sk.fit(LINEAR, sk.read_data(frame))


@pytest.fixture(scope="module")
def crossover():
    return sk.read_data(occasions.crossover_frame())


def test_a_linear_model_with_unequal_occasions_matches_its_closed_form(linear, frame):
    subjects, values = occasions.by_subject(frame), linear.estimates.to_dict()

    def loglik(values):
        return occasions.linear_log_likelihood(subjects, values)

    score, hessian = derivatives(loglik, values, 0.01 * linear.se)
    covariance = np.linalg.inv(-hessian)
    assert list(values) == list(TRUTH)
    assert (np.abs(covariance @ score / linear.se) < 0.05).all()
    assert linear.se.to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.02)
    assert linear.loglik == pytest.approx(loglik(values), abs=1e-4)
    assert linear.likelihood("linearisation").loglik == pytest.approx(loglik(values), abs=1e-4)
    linearised = linear.with_information("linearisation").se
    assert linearised.to_numpy() == pytest.approx(linear.se.to_numpy(), rel=0.15)


def test_the_papers_algorithm_alone_reaches_the_maximum(linear):
    settings = sk.Settings.textbook(schedule=[(300, 0), (200, 1)], chains=64)
    plain = sk.saem(LINEAR, linear.data, settings=settings).estimates
    assert_within(plain, linear.estimates, linear.se, 0.15)


def test_effects_by_occasion_are_the_best_linear_predictions(linear, frame):
    found, sampled = linear.individual, linear.conditional(tolerance=0.03)
    values = linear.estimates
    for subject, rows in frame.query("id < 8").groupby("id"):
        (loadings, prior), (mean, variance) = (
            f(rows, values) for f in (occasions.structure, occasions.moments)
        )
        gain = prior @ loadings.T @ np.linalg.inv(variance)
        effects, sds = gain @ (rows["y"] - mean), np.sqrt(np.diag(prior - gain @ loadings @ prior))
        for k, (label, own) in enumerate(rows.groupby("occ", sort=False)):
            names, places = (
                ["eta(a)", "eta(b)", "kappa(a)", "kappa(c)"],
                [0, 1, 2 + 2 * k, 3 + 2 * k],
            )
            key = subject, label
            assert found.loc[key, names].tolist() == pytest.approx(effects[places], abs=1e-4)
            a = (
                values["a"]
                + values["beta(a,TRT)"] * own["TRT"].iloc[0]
                + effects[places[::2]].sum()
            )
            assert found.loc[key, "a"] == pytest.approx(a, abs=1e-4)
            assert sampled.sd.loc[key, names].tolist() == pytest.approx(sds[places], rel=0.1)
            assert (
                np.abs(sampled.mean.loc[key, names] - effects[places]) < 0.15 * sds[places]
            ).all()
    expected = 1 - (found["kappa(c)"] ** 2).mean() / values["gamma2(c)"]
    assert linear.shrinkage["kappa(c)"] == pytest.approx(expected)
    assert sampled.samples.index.names == ["sample", "id", "occasion"]


def test_simulations_have_both_levels(frame):
    rows = frame.query("id == 3")
    trial = sk.simulate(LINEAR, sk.read_data(rows), TRUTH, replicates=20_000).table
    y, (mean, variance) = trial["y"].to_numpy().reshape(20_000, -1), occasions.moments(rows, TRUTH)
    white = np.linalg.solve(np.linalg.cholesky(variance), (y - mean).T)
    assert white @ white.T / 20_000 == pytest.approx(np.eye(len(rows)), abs=0.04)
    assert (trial.groupby(["id", "occ"])["true(c)"].nunique() == 1).all()
    assert (trial.groupby("id")["true(c)"].nunique() == 4).all()


def test_residuals_allow_for_both_levels(linear, frame):
    found = sk.residuals(linear)
    for _, rows in frame.query("id < 8").groupby("id"):
        mean, variance = occasions.moments(rows, linear.estimates)
        sizes, axes = np.linalg.eigh(variance)
        expected = axes @ (axes.T @ (rows["y"] - mean) / np.sqrt(sizes))
        assert found["cwres"][rows.index].tolist() == pytest.approx(expected, abs=1e-4)
    assert found["npde"].var() == pytest.approx(1, abs=0.12)
    assert ((found["icpred"] - found["ipred"]).abs() < 0.25).all()


@pytest.mark.long
@pytest.mark.parametrize("method", ["case", "residual", "parametric", "conditional"])
def test_bootstraps_resample_both_levels(linear, method):
    table = sk.bootstrap(linear, method, 100).table().loc[["omega2(a)", "gamma2(a)", "gamma2(c)"]]
    assert ((table["median"] - table["estimate"]).abs() < table["asymptotic_se"]).all()
    assert (table["se"] / table["asymptotic_se"]).between(0.55, 1.6).all()


@pytest.mark.long
def test_the_posterior_of_both_variances_matches_a_grid(frame):
    held = {
        k: v for k, v in TRUTH.items() if k not in ("omega2(a)", "gamma2(a)") and "cov" not in k
    }
    model = LINEAR.with_correlated([]).with_correlated([], iov=True).with_fixed(held)
    few, prior = frame.query("id < 12"), sk.priors.Gamma(3, 4)
    found = sk.posterior(model, sk.read_data(few), dict.fromkeys(["omega2(a)", "gamma2(a)"], prior))
    grid, subjects = np.linspace(-2.5, 3.5, 25), occasions.by_subject(few)
    held |= {"cov(a,b)": 0, "cov_iov(a,c)": 0}
    logliks = [
        [
            occasions.linear_log_likelihood(subjects, held | {"omega2(a)": a, "gamma2(a)": b})
            for b in np.exp(grid)
        ]
        for a in np.exp(grid)
    ]
    log_prior = -3 * grid - 4 * np.exp(-grid)
    weights = np.exp(logliks - np.max(logliks) + log_prior + log_prior[:, None])
    for name, margin in ("omega2(a)", weights.sum(axis=1)), ("gamma2(a)", weights.sum(axis=0)):
        mean, logs = np.average(grid, weights=margin), np.log(found.draws[name])
        assert logs.mean() == pytest.approx(mean, abs=0.025)
        assert logs.var() == pytest.approx(np.average((grid - mean) ** 2, weights=margin), rel=0.08)
    assert found.individual.index.names == ["id", "occasion"]


@pytest.mark.long
def test_blocks_at_both_levels_can_be_sampled(linear):
    wishart = sk.priors.Wishart(3, [[1, 0], [0, 0.25]])
    found = sk.posterior(
        LINEAR, linear.data, {("kappa(a)", "kappa(c)"): wishart}, draws=500, warmup=400
    )
    assert ((found.estimates - linear.estimates).abs() < linear.se).all()


@pytest.mark.long
def test_the_crossover_reaches_its_maximum_with_the_right_errors(crossover):
    fit = sk.fit(CROSSOVER, crossover)
    loglik = occasions.CrossoverQuadrature(crossover.table, fit.estimates, nodes=5)
    values, errors = minimum(lambda values: -2 * loglik(values), fit.estimates)
    assert 2 * (loglik(values) - loglik(fit.estimates)) < 0.05
    # Five nodes serve for differences, but leave the value itself 0.02 too low.
    finer = occasions.CrossoverQuadrature(crossover.table, fit.estimates, nodes=8)
    assert fit.loglik == pytest.approx(finer(fit.estimates), abs=0.02)
    assert fit.se.to_dict() == pytest.approx(errors.to_dict(), rel=0.05)
    assert fit.likelihood("quadrature", nodes=5).loglik == pytest.approx(fit.loglik, abs=0.02)
    with pytest.raises(sk.SaemkitError, match="5 dimensions, counting each occasion's"):
        fit.likelihood("quadrature")


@pytest.mark.long
def test_the_listed_crossover_reaches_its_maximum_with_the_right_errors():
    reference, frame = exact("crossover"), pd.read_csv(shared_file("data/crossover.csv"))
    crossover = sk.read_data(frame)
    best, listed = reference["estimates"], pd.Series(reference["se_observed_information"])
    loglik = occasions.CrossoverQuadrature(frame, best, nodes=6)
    reached = sk.saem(CROSSOVER, crossover).estimates.to_dict()
    hessian = derivatives(loglik, reached, 0.02 * listed)[1]
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    # Two listed errors are below what even exact values of each subject's AUC would give.
    floors = {"AUC": best["AUC"] * np.sqrt(best["omega2(AUC)"] / 24)}
    floors["omega2(AUC)"] = best["omega2(AUC)"] * np.sqrt(2 / 24)
    assert all(listed[name] < floor for name, floor in floors.items())
    listed = listed.drop(list(floors))
    for seed in 1, 2, 3:
        fit = sk.fit(CROSSOVER, crossover, seed=seed)
        assert -2 * loglik(fit.estimates) < reference["m2ll"] + 0.05
        assert fit.loglik == pytest.approx(loglik(fit.estimates), abs=0.02)
        assert fit.se.to_numpy() == pytest.approx(errors, rel=0.05)
        assert fit.se[listed.index].tolist() == pytest.approx(listed.tolist(), rel=0.2)


def test_threads_and_saving_change_nothing(linear, tmp_path):
    assert sk.saem(LINEAR, linear.data, threads=2).estimates.equals(linear.estimates)
    linear.save(tmp_path / "fit")
    loaded = sk.load(tmp_path / "fit")
    assert loaded.model == LINEAR
    assert loaded.individual.equals(linear.individual)
    assert loaded.predictions.equals(linear.predictions)


def test_a_variance_between_occasions_is_tested_at_its_edge(crossover):
    without = CROSSOVER.with_parameter("AUC", sk.LogNormal(50, covariates=["TRT"]))
    small, large = sk.fit(without, crossover), sk.fit(CROSSOVER, crossover)
    assert "mixture" in sk.likelihood_ratio(small, large).distribution
    none = sk.fit(CROSSOVER.with_fixed({"gamma2(AUC)": 0}), crossover)
    assert none.loglik == pytest.approx(small.loglik, abs=0.02)
    idle = sk.fit(CROSSOVER.with_parameter("V", sk.LogNormal(1, iov=True)), sk.simulate(large))
    assert idle.estimates["gamma2(V)"] < 0.002


def test_iov_needs_occasions_to_be_estimated_but_not_to_be_used(crossover):
    first = crossover.table.drop_duplicates(["ID", "TIME"])
    with pytest.raises(sk.DataError, match="needs a column of occasions"):
        sk.fit(CROSSOVER, sk.read_data(crossover.table, occasion=False))
    with pytest.raises(sk.DataError, match="Every subject is observed on one occasion"):
        sk.fit(CROSSOVER, sk.read_data(first))
    values = occasions.CROSSOVER_TRUTH
    one_level = CROSSOVER.with_parameter("AUC", sk.LogNormal(50, covariates=["TRT"]))
    merged = {k: v for k, v in values.items() if k != "gamma2(AUC)"}
    merged["omega2(AUC)"] += values["gamma2(AUC)"]
    data = sk.read_data(first, occasion=False)
    expected = sk.evaluate(one_level, data, merged).loglik
    assert sk.evaluate(CROSSOVER, data, values).loglik == pytest.approx(expected, abs=0.02)


def test_with_no_eta_an_occasion_is_like_a_subject_of_its_own(crossover):
    table = crossover.table.query("ID <= 12")
    parameters = {name: sk.LogNormal(iiv=False, iov=True) for name in CROSSOVER.parameters}
    within = sk.fit(
        sk.Model(CROSSOVER.equations, parameters, "combined").with_initial(START),
        sk.read_data(table),
    )
    split = sk.read_data(table.assign(ID=table["ID"].astype(str) + table["OCC"] + "x"))
    between = sk.fit(sk.Model(CROSSOVER.equations, log_normal(**START), "combined"), split)
    assert within.loglik == pytest.approx(between.loglik, abs=0.03)
    assert within.estimates[:6].tolist() == pytest.approx(between.estimates[:6].tolist(), rel=0.03)


def test_the_likelihood_of_twenty_occasions_is_that_of_each_alone():
    parameters = {name: sk.LogNormal(x, iiv=False, iov=True) for name, x in START.items()}
    model = sk.Model(CROSSOVER.equations, parameters, "proportional")
    values = {f"gamma2({name})": 0.02 for name in START} | {"sigma_prop": 0.1}
    period = sk.regimen([], [0.25, 0.5, 1, 2, 4, 8, 12, 24], subjects=2)
    trial = sk.simulate(model, sk.periods([period] * 20), values)
    split = trial.table.assign(ID=lambda x: x["ID"].astype(str) + "/" + x["OCCASION"])
    alone = sk.evaluate(model, sk.read_data(split), values).likelihood("quadrature")
    assert sk.evaluate(model, trial, values).loglik == pytest.approx(alone.loglik, abs=0.05)


def test_a_block_between_occasions_needs_iov():
    with pytest.raises(sk.ModelError, match="V has no random effect between occasions"):
        CROSSOVER.with_correlated([("V", "AUC")], iov=True)
