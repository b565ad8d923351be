from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saemkit as sk
from support import censoring, linear, occasions
from support.calculus import assert_within, derivatives, minimum
from support.cases import CASES

CRITICAL = stats.chi2.ppf(0.95, 1)


@pytest.fixture(scope="module")
def line():
    return sk.fit(linear.MODEL, sk.read_data(linear.simulated_frame()))


def least_with(deviance, start, name, value):
    """An independent -2LL, minimised over everything but one estimate."""
    free = {k: x for k, x in dict(start).items() if k != name}
    found, _ = minimum(lambda values: deviance({**values, name: value}), free)
    return deviance({**found, name: value})


def rises_at_limits(result, deviance):
    start = result.fit.estimates.to_dict()
    lowest = deviance(minimum(deviance, start)[0])
    return [
        least_with(deviance, start, name, limit) - lowest
        for name, limits in result.table()[["lower", "upper"]].iterrows()
        for limit in limits
    ]


def test_the_exact_likelihood_of_a_linear_model_is_higher_by_chi_square_at_each_limit(line):
    frame = linear.simulated_frame()
    result = sk.profile(line, ["beta(a, x)", "omega2(b)"], level=0.9, workers=1)
    rises = rises_at_limits(result, lambda values: linear.deviances(frame, values).sum())
    assert rises == pytest.approx([stats.chi2.ppf(0.9, 1)] * 4, abs=0.1)


@pytest.mark.long
def test_a_quadrature_finds_the_rise_at_every_limit_of_theophylline(fit):
    result, case = sk.profile(fit, workers=1), CASES["theophylline"]
    rises = []
    for name, limits in result.table()[["lower", "upper"]].iterrows():
        for limit in limits:
            held = sk.saem(
                fit.model.with_initial(fit.estimates).with_fixed({name: limit}), fit.data
            )
            rises.append(case.score(held.estimates) - case.score(fit.estimates))
    assert rises == pytest.approx([CRITICAL] * 16, abs=0.1)


@pytest.mark.long
def test_limits_are_exact_with_occasions_and_with_censoring():
    frame = censoring.decay_frame()
    result = sk.profile(sk.fit(censoring.decay(), sk.read_data(frame)), "omega2(A)", workers=1)
    rises = rises_at_limits(result, lambda x: -2 * censoring.decay_log_likelihood(frame, x))
    subjects = occasions.by_subject(frame := occasions.linear_frame())
    result = sk.profile(sk.fit(occasions.LINEAR, sk.read_data(frame)), "gamma2(a)", workers=1)
    rises += rises_at_limits(result, lambda x: -2 * occasions.linear_log_likelihood(subjects, x))
    assert rises == pytest.approx([CRITICAL] * 4, abs=0.1)


def balanced(spread):
    """Each subject's mean is `spread` times as far from 5 as its own noise would put it."""
    noise = np.random.default_rng(0).normal(size=(20, 4))
    y = 5 + noise + (spread - 1) * noise.mean(axis=1, keepdims=True)
    rows = {"id": np.repeat(range(20), 4), "t": np.tile(range(4), 20), "y": y.ravel()}
    return y, sk.read_data(pd.DataFrame(rows))


@pytest.mark.parametrize("spread", [0.5, 1.3])
def test_a_variance_at_or_near_zero_has_a_lower_limit_of_zero_and_an_exact_upper_one(spread):
    y, data = balanced(spread)
    within, between = y.var(axis=1).sum() * 4, y.mean(axis=1).var() * 80
    errors = np.linspace(0.3, 3, 3000)

    def least(variance):  # The one-way analysis of variance, minimised over the error's variance.
        total = errors + 4 * variance
        return (60 * np.log(errors) + within / errors + 20 * np.log(total) + between / total).min()

    fit = sk.fit(sk.Model("y = a", {"a": sk.Normal(5)}), data)
    result = sk.profile(fit, "omega2(a)", workers=1)
    lower, upper = result.table().loc["omega2(a)", ["lower", "upper"]]
    lowest = min(map(least, np.linspace(0, 1, 500)))
    assert (lower, least(0) - lowest < CRITICAL) == (0, True)
    assert least(upper) - lowest == pytest.approx(CRITICAL, abs=0.1)
    assert "lower limit of omega2(a) is the edge of its range" in result.notes[0]


def test_what_the_data_do_not_determine_has_no_limits():
    model = sk.Model("y = a + b", {"a": sk.Normal(3), "b": sk.Normal(2, iiv=False)})
    with pytest.warns(sk.FitWarning, match="do not determine"):
        fit = sk.fit(model, balanced(3)[1])
    limits = sk.profile(fit, "b", workers=1).table().loc["b", ["lower", "upper"]]
    assert limits.tolist() == [-np.inf, np.inf]


def test_a_limit_beyond_which_the_model_fails_is_not_made_up():
    model = sk.Model(
        "y = a + 0.001 * sqrt(b - 1) * t", {"a": sk.Normal(5), "b": sk.Normal(50, iiv=False)}
    )
    y, data = balanced(3)
    fit = sk.fit(model, sk.read_data(data.table.assign(y=y.ravel() + 0.2 * data.table["t"])))
    with pytest.warns(sk.FitWarning, match="lower limit of b was not found"):
        result = sk.profile(fit, "b", level=0.9999, workers=1)
    assert np.isnan(result.table().loc["b", "lower"])
    assert "unknown to" in str(result)


def test_a_profile_says_when_it_finds_a_higher_peak_than_the_fits(line):
    lower = replace(line._likelihood, loglik=line.loglik - 1)
    with pytest.warns(sk.FitWarning, match="not at the highest peak"):
        sk.profile(replace(line, _likelihood=lower), "b", workers=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": "omega(b)"}, "Did you mean 'omega2"),
        ({"names": "cov(b,a)"}, "covariance, which is not profiled"),
        ({"names": []}, "one or more"),
        ({"level": 95}, "level"),
        ({"level": 0.1}, "from 0.5"),
    ],
)
def test_a_profile_refuses_what_it_cannot_do(line, options, message):
    with pytest.raises(sk.SaemkitError, match=message):
        sk.profile(line, **options)


@pytest.mark.long
def test_a_profile_is_the_same_on_other_workers_from_a_saved_fit_and_from_its_checkpoint(
    line, tmp_path
):
    line.save(tmp_path / "fit")
    first = sk.profile(line, ["a", "b"], workers=1, checkpoint=tmp_path / "kept")
    for options in {"workers": 2}, {"checkpoint": tmp_path / "kept"}:
        again = sk.profile(sk.load(tmp_path / "fit"), ["a", "b"], **options)
        assert again.curves.equals(first.curves)
    assert (tmp_path / "kept" / "replicates.jsonl").read_text().count("replicate") == 4
    with pytest.raises(sk.SaemkitError, match="choice of names"):
        sk.profile(line, ["b"], checkpoint=tmp_path / "kept")


@pytest.fixture(scope="module")
def exact_shifts():
    """[subject, estimate], by finite differences of the linear model's closed form."""
    frame, (values, errors) = linear.simulated_frame(), linear.maximum()
    hessian = derivatives(lambda x: linear.deviances(frame, x).sum(), values, errors / 30)[1]
    slopes = [
        np.subtract(*(linear.deviances(frame, {**values, k: values[k] + x}) for x in (h, -h)))
        / h
        / 2
        for k, h in (errors / 30).items()
    ]
    return pd.DataFrame(np.linalg.solve(hessian, slopes).T, columns=values.index)


def test_scores_and_sandwich_errors_match_their_closed_forms(line, exact_shifts, tmp_path):
    gaps = (sk.influence(line).changes - exact_shifts) / line.se
    assert np.abs(gaps.to_numpy()).max() < 0.02
    line.with_information("sandwich").save(tmp_path / "fit")
    robust, expected = sk.load(tmp_path / "fit"), np.sqrt((exact_shifts**2).sum())
    assert_within(robust.se, expected, expected, 0.03)
    assert "sandwich" in str(robust)
    assert robust.with_information("louis").se.equals(line.se)


def test_a_refit_without_a_subject_is_the_exact_maximum_of_the_others(line):
    frame, furthest = linear.simulated_frame(), sk.influence(line).table().index[0]
    result = sk.influence(line, [furthest], workers=1)
    rest = frame[frame["id"] != furthest]
    expected, errors = minimum(lambda x: linear.deviances(rest, x).sum(), line.estimates)
    assert_within(line.estimates + result.changes.loc[furthest], expected, errors, 0.1)
    assert result.table().query("refitted").index.tolist() == [furthest]


def test_a_subject_with_a_wrong_dose_is_the_furthest(model, data):
    frame = data.table.assign(Dose=data.table["Dose"].where(data.table["Id"] != 4, 3200))
    assert sk.influence(sk.fit(model, sk.read_data(frame))).table().index[0] == 4


def test_a_subject_who_alone_has_a_level_cannot_be_left_out(model, data):
    frame = data.table.assign(site=np.where(data.table["Id"] == 3, "b", "a"))
    fit = sk.fit(model.with_covariate("V", "site"), sk.read_data(frame))
    with pytest.warns(sk.FitWarning, match="without subject 3 failed"):
        assert not sk.influence(fit, [3], workers=1).table()["refitted"].any()


def test_an_estimate_at_its_boundary_has_no_robust_error_and_the_others_keep_theirs():
    y, data = balanced(0.5)
    fit = sk.fit(sk.Model("y = a", {"a": sk.Normal(5)}), data)
    robust = fit.with_information("sandwich").se
    assert np.isnan(robust["omega2(a)"])
    assert robust["a"] == pytest.approx(y.mean(axis=1).std() / np.sqrt(20), rel=0.03)
    assert list(sk.influence(fit).changes) == ["a", "sigma_add"]
