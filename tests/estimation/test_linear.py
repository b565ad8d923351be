"""Against the closed forms of a linear mixed model."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import saemkit as sk
from support import calculus, linear

FRAME = linear.simulated_frame()
DATA = sk.read_data(FRAME)
SUBJECTS = [rows for _, rows in FRAME.groupby("id")]


def deviance(values):
    return -2 * linear.log_likelihood(FRAME, values)


@pytest.fixture(scope="module")
def fit():
    return sk.fit(linear.MODEL, DATA)


@pytest.mark.parametrize("method", ["importance", "quadrature", "linearisation"])
def test_every_likelihood_is_the_closed_form(method):
    found = sk.evaluate(linear.MODEL, DATA, linear.TRUTH).likelihood(method)
    assert -2 * found.loglik == pytest.approx(deviance(linear.TRUTH), abs=1e-4)
    assert found.by_subject[3] == pytest.approx(
        linear.log_likelihood(SUBJECTS[3], linear.TRUTH), abs=1e-5
    )


@pytest.mark.parametrize(
    "fixed",
    [{}, {"a": 9}, {"beta(a,x)": 1}, {"omega2(a)": 2}, {"omega2(b)": 1}, {"sigma_add": 1.5}],
)
def test_the_estimates_maximise_the_likelihood_given_what_is_fixed(fixed):
    fit = sk.fit(linear.MODEL.with_fixed(fixed), DATA)
    assert calculus.room_to_improve(partial(linear.deviances, FRAME), fit) < 0.02
    assert fit.estimates[list(fixed)].to_dict() == fixed
    assert fit.se.index[fit.se.isna()].tolist() == list(fixed)
    assert fit.aic == pytest.approx(deviance(fit.estimates) + 2 * (7 - len(fixed)), abs=1e-3)


@pytest.mark.parametrize("expansion", [False, True])
@pytest.mark.parametrize("fixed", [{}, {"omega2(a)": 2, "b": 1.8}])
def test_saem_finds_the_maximum_without_newton_steps(expansion, fixed):
    # With few chains the correlation wanders towards 1, from where EM is slow to return.
    effort = {"schedule": [(600, 0), (600, 0.7)], "chains": 200}
    settings = sk.Settings.textbook(expansion=expansion, averaging=True, **effort)
    model = linear.MODEL.with_fixed(fixed)
    plain, finished = sk.saem(model, DATA, settings=settings), sk.saem(model, DATA)
    assert deviance(plain.estimates) - deviance(finished.estimates) < 0.02


def test_the_default_errors_are_from_the_hessian(fit):
    values, errors = linear.maximum()
    calculus.assert_within(fit.estimates, values, errors, 0.05)
    assert fit.se.to_dict() == pytest.approx(errors.to_dict(), rel=0.03)


def test_the_linearised_errors_are_from_the_expected_information(fit):
    values, information = fit.estimates, 0
    for rows in SUBJECTS:
        moments = partial(linear.moments, rows)
        moved = [moments(values + 1e-6 * (values.index == name)) for name in values.index]
        means, variances = (
            (np.array(x) - at) / 1e-6
            for x, at in zip(zip(*moved, strict=True), moments(values), strict=True)
        )
        precision = np.linalg.inv(moments(values)[1])
        shares = precision @ variances
        information += means @ precision @ means.T + np.einsum("jab,kba->jk", shares, shares) / 2
    found = fit.with_information("linearisation")
    expected = np.linalg.inv(information)
    assert found.covariance.to_numpy() == pytest.approx(expected, rel=1e-3, abs=1e-7)
    scaled = np.linalg.eigvalsh(expected / np.sqrt(np.outer(np.diag(expected), np.diag(expected))))
    assert found.condition_number == pytest.approx(scaled[-1] / scaled[0], rel=1e-3)


def test_individual_estimates_are_the_gaussian_posteriors(fit):
    means, covariances = map(
        np.array, zip(*(linear.posterior(x, fit.estimates) for x in SUBJECTS), strict=True)
    )
    sds, etas = np.sqrt(np.einsum("ikk->ik", covariances)), ["eta(a)", "eta(b)"]
    assert fit.individual[etas].to_numpy() == pytest.approx(means, abs=1e-4)
    variances = fit.estimates[["omega2(a)", "omega2(b)"]].to_numpy()
    assert fit.shrinkage.to_numpy() == pytest.approx(1 - (means**2).mean(0) / variances, abs=1e-4)

    found = fit.conditional(samples=50)
    assert np.abs((found.mean[etas].to_numpy() - means) / sds).max() < 0.15
    assert found.sd[etas].to_numpy() == pytest.approx(sds, rel=0.1)
    standard = (found.samples[etas].to_numpy().reshape(50, -1, 2) - means) / sds
    assert stats.kstest(standard[..., 0].ravel(), "norm").pvalue > 0.001


def test_new_subjects_are_estimated_under_the_fit(fit):
    new = linear.simulated_frame(subjects=3, seed=9)
    found = sk.evaluate(fit, sk.read_data(new))
    expected = [linear.posterior(rows, fit.estimates)[0] for _, rows in new.groupby("id")]
    assert found.individual[["eta(a)", "eta(b)"]].to_numpy() == pytest.approx(
        np.array(expected), abs=1e-4
    )
    assert found.estimates.equals(fit.estimates)


def test_residuals_are_the_closed_forms(fit):
    parts = []
    for rows in SUBJECTS:
        mean, variance = linear.moments(rows, fit.estimates)
        gap = rows["y"].to_numpy() - mean
        ipred = mean + linear.loadings(rows) @ linear.posterior(rows, fit.estimates)[0]
        whitened = np.linalg.solve(np.linalg.cholesky(variance), gap)
        columns = {"pred": mean, "ppred": mean, "ipred": ipred, "icpred": ipred, "pwres": whitened}
        columns["iwres"] = columns["icwres"] = (rows["y"] - ipred) / fit.estimates["sigma_add"]
        columns["cwres"] = np.linalg.solve(linalg.sqrtm(variance), gap)
        columns["pd"] = stats.norm.cdf(gap / np.sqrt(np.diag(variance)))
        parts.append(pd.DataFrame(columns | {"npde": whitened}))
    expected = pd.concat(parts)
    errors = (sk.residuals(fit, 20_000)[expected.columns] - expected).abs().max(skipna=False)
    assert (errors[["pred", "ipred", "iwres", "cwres"]] < 1e-3).all()
    assert errors["pd"] < 0.02
    assert (errors[["ppred", "icpred", "icwres", "pwres", "npde"]] < 0.2).all()


def test_intervals_keep_to_each_range(fit):
    table, z = fit.table(0.9), stats.norm.ppf(0.95)
    estimate, se = table["estimate"], table["se"]
    assert table["lower"]["b"] == pytest.approx(estimate["b"] - z * se["b"])
    for name in "omega2(b)", "sigma_add":
        assert table["upper"][name] == pytest.approx(
            estimate[name] * np.exp(z * se[name] / estimate[name])
        )
