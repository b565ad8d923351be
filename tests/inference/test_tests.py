import numpy as np
import pandas as pd
import pytest
from scipy import stats
from validation import null_trial

import saemkit as sk
from support.cases import exact


@pytest.fixture(scope="module")
def base(model, data):
    return sk.fit(model.with_parameter("CL", sk.LogNormal(0.5)), data)


@pytest.mark.long
def test_tests_hold_their_level_under_a_true_model():
    """docs/validation.md has the same study with more trials."""
    rejected = pd.DataFrame(null_trial(seed, subjects=60) for seed in range(200))
    low, high = stats.binom.interval(0.999, 200, 0.05)
    counts = rejected.filter(regex="Wald|Likelihood|npde").sum()
    assert len(counts) == 7
    assert counts.between(low, high).all(), counts


def test_wald_is_the_quadratic_form(fit):
    names = ["V", "beta(CL,Weight)"]
    gap = fit.estimates[names] - [30, 0.01]
    expected = gap @ np.linalg.solve(fit.covariance.loc[names, names], gap)
    found = sk.wald(fit, {"V": 30, "beta(CL,Weight)": 0.01})
    assert (found.statistic, found.p) == pytest.approx((expected, stats.chi2.sf(expected, 2)))
    assert sk.wald(fit, "beta(CL,Weight)").p == pytest.approx(fit.table()["p"].max())


def test_wald_declines_the_edge_of_a_range(fit):
    with pytest.raises(sk.SaemkitError, match="likelihood_ratio"):
        sk.wald(fit, "omega2(V)")


def test_a_variance_is_tested_on_the_mixture(base, data):
    smaller = sk.fit(base.model.with_parameter("V", sk.LogNormal(20, iiv=False)), data)
    found = sk.likelihood_ratio(base, smaller)
    assert found.statistic == pytest.approx(2 * (base.loglik - smaller.loglik))
    assert found.p == pytest.approx(stats.chi2.sf(found.statistic, 1) / 2)
    correlated = sk.likelihood_ratio(
        smaller, sk.fit(base.model.with_correlated([("V", "ka")]), data)
    )
    assert correlated.p == pytest.approx(stats.chi2.sf(correlated.statistic, [1, 2]).mean())


def test_a_variance_fixed_away_from_zero_is_not_at_an_edge(base, data):
    found = sk.likelihood_ratio(sk.fit(base.model.with_fixed({"omega2(V)": 0.1}), data), base)
    assert found.p == pytest.approx(stats.chi2.sf(found.statistic, 1))


def test_a_verdict_within_monte_carlo_error_is_flagged(base, fit):
    p = sk.likelihood_ratio(base, fit).p
    with pytest.warns(sk.FitWarning, match="could change the verdict"):
        sk.likelihood_ratio(base, fit, alpha=p + 0.001)
    with pytest.warns(sk.FitWarning, match="within Monte Carlo error"):
        sk.compare([fit, sk.fit(fit.model, fit.data, seed=2)])


@pytest.mark.parametrize("error", ["proportional", "exponential"])
def test_models_that_are_not_nested_are_refused(base, model, data, error):
    with pytest.raises(sk.SaemkitError, match="not nested"):
        sk.likelihood_ratio(base, sk.fit(model.with_error(error), data))


def test_a_value_fixed_only_in_the_larger_model_is_not_nested(base, data):
    larger = base.model.with_covariate("V", "Weight").with_covariate("CL", "Weight")
    with pytest.raises(sk.SaemkitError, match=r"differ in beta\(V,Weight\)"):
        sk.likelihood_ratio(base, sk.fit(larger.with_fixed({"beta(V,Weight)": 0.01}), data))


def test_fits_of_different_data_are_refused_but_row_order_is_free(base, model, data):
    frame = data.table
    assert len(sk.compare([base, sk.fit(model, sk.read_data(frame[::-1]))])) == 2
    for other in frame[1:], frame.assign(Concentration=frame["Concentration"] + 0.01):
        changed = sk.fit(model, sk.read_data(other))
        with pytest.raises(sk.SaemkitError, match="different data"):
            sk.compare([base, changed])
        with pytest.raises(sk.SaemkitError, match="different data"):
            sk.likelihood_ratio(base, changed)


def test_the_comparison_gives_each_distance_from_the_best(base, fit):
    table = sk.compare({"base": base, "weight": fit})
    assert table["parameters"].tolist() == [7, 8]
    assert table["BIC - best"].tolist() == pytest.approx(
        [0, np.log(12) - 2 * (fit.loglik - base.loglik)]
    )


def test_several_starts_find_the_flip_flop(model, data):
    optima = sk.multistart(model, data)
    expected = [exact(key)["m2ll"] for key in ("theophylline_flip_flop", "theophylline")]
    assert optima.table()["-2LL"].tolist() == pytest.approx(expected, abs=0.05)
    assert sum(optima.counts) + len(optima.failures) == 20


def test_the_corrected_bic_has_the_penalty_that_monolix_reports(data, model):
    """For theophylline with three etas and a combined error it gives 370.87 at -2LL 339.48."""
    plain = model.with_parameter("CL", sk.LogNormal(2)).with_error("combined")
    fit = sk.fit(plain, data)
    assert fit.bicc + 2 * fit.loglik == pytest.approx(370.87 - 339.48, abs=0.01)
    other = sk.fit(
        plain.with_covariate("CL", "log(Weight / 70)")
        .with_parameter("V", sk.LogNormal(30, iiv=False, covariates=["log(Weight / 70)"]))
        .with_fixed({"sigma_prop": 0.1}),
        data,
    )
    assert other.bicc + 2 * other.loglik == pytest.approx(3 * np.log(12) + 5 * np.log(120))
