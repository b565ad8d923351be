import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saemkit as sk
from support import linear
from support.cases import CASES, DOSED, ORAL, log_normal

METHODS = ["case", "residual", "parametric", "conditional"]


@pytest.fixture(scope="module")
def result(fit):
    return sk.bootstrap(fit, n=50, workers=1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long
def test_every_method_finds_the_standard_errors_of_a_linear_model(method):
    frame = linear.simulated_frame(100)
    fit = sk.fit(linear.MODEL, sk.read_data(frame))
    information = 0
    for _, rows in frame.groupby("id"):
        columns = np.column_stack([linear.loadings(rows), rows["x"]])
        information += columns.T @ np.linalg.solve(linear.moments(rows, fit.estimates)[1], columns)
    table = sk.bootstrap(fit, method, 200).table()
    # With 200 replicates an SE is good to 5 %, and the case bootstrap's varies with the sample too.
    exact = np.sqrt(np.diag(np.linalg.inv(information)))
    assert table["se"][["a", "b", "beta(a,x)"]].to_numpy() == pytest.approx(exact, rel=0.2)
    assert ((table["median"] - table["estimate"]).abs() < 0.7 * table["se"]).all()


@pytest.mark.long
@pytest.mark.parametrize("method", ["case", "parametric"])
def test_a_refit_is_as_close_to_its_own_maximum_as_an_ordinary_fit(method):
    case = DOSED["simulated_aflibercept"]
    fit = sk.fit(case.model, case.data)
    result, stayed = sk.bootstrap(fit, method, 5), []
    for k, refit in result.samples.iterrows():
        data = result.data(k)
        frame = data.table.assign(ID=data.table[data.roles["id"]])
        ordinary = sk.saem(case.model, data, settings=sk.Settings(tolerance=0.005)).estimates
        lowest = case.score(ordinary, frame, nodes=11)
        assert case.score(refit, frame, nodes=11) < lowest + 0.15
        stayed.append(case.score(fit.estimates, frame, nodes=11) - lowest)
    assert min(stayed) > 1.5


@pytest.mark.long
def test_refits_leave_an_edge_at_which_the_original_estimate_lies():
    model = sk.Model(ORAL, log_normal(ka=1.5, V=30, CL=3), "combined")
    values = {"omega2(ka)": 0.4, "omega2(V)": 0, "omega2(CL)": 0.1}
    values |= {"sigma_add": 1e-9, "sigma_prop": 0.15}
    trials = (sk.simulate(model, sk.datasets.theophylline(), values, seed=k) for k in range(40))
    fits = (sk.fit(model, trial) for trial in trials)
    fit = next(x for x in fits if x.se[["sigma_add", "omega2(V)"]].isna().all())
    result = sk.bootstrap(fit, "parametric", 30, workers=1)
    for k, refit in result.samples.iterrows():
        data = result.data(k)
        ordinary = sk.evaluate(sk.saem(model, data), data).loglik
        assert 2 * (ordinary - sk.evaluate(model, data, refit).loglik) < 0.15
    assert (result.samples[["sigma_add", "omega2(V)"]].max() > [0.05, 0.001]).all()


def test_the_statistics_are_the_papers(result):
    table, samples = result.table(0.9, winsorise=0.1), result.samples
    ordered, median = np.sort(samples, axis=0), samples.median()
    se = np.sqrt(((samples - median) ** 2).sum() / 49)
    winsorised = samples.clip(
        0.9 * ordered[4] + 0.1 * ordered[5], 0.1 * ordered[44] + 0.9 * ordered[45], axis=1
    )
    expected = {
        "median": median,
        "se": se,
        "lower": 0.45 * ordered[1] + 0.55 * ordered[2],  # The 51 * 0.05 = 2.55th.
        "upper": 0.55 * ordered[47] + 0.45 * ordered[48],
        "normal_upper": median + stats.norm.ppf(0.95) * se,
        "winsorised_se": np.sqrt(((winsorised - median) ** 2).sum() / 49),
        "asymptotic_lower": result.fit.table(0.9)["lower"],
    }
    for column, values in expected.items():
        assert table[column].to_numpy() == pytest.approx(np.asarray(values)), column
    assert list(samples.columns) == list(result.fit.estimates.index)
    assert result.table(0.99)["lower"].isna().all()  # That would be the 0.255th.


def test_a_function_of_the_estimates_may_be_text_or_python(result, fit):
    text = "log(2) * V / (CL * exp(70 * beta(CL, Weight)))"

    def half_life(x):
        return np.log(2) * x["V"] / (x["CL"] * np.exp(70 * x["beta(CL,Weight)"]))

    table = result.table(quantities={"text": text, "python": half_life})
    assert table.loc["text"].to_numpy() == pytest.approx(table.loc["python"].to_numpy())
    assert table.loc["text", "median"] == pytest.approx(half_life(result.samples).median())
    names, values = ["V", "CL", "beta(CL,Weight)"], fit.estimates
    slopes = half_life(values) * np.array([1 / values["V"], -1 / values["CL"], -70])
    delta = np.sqrt(slopes @ fit.covariance.loc[names, names] @ slopes)
    assert table.loc["text", "asymptotic_se"] == pytest.approx(delta)


def test_a_function_has_no_standard_error_where_an_estimate_in_it_has_none():
    case = CASES["theophylline_flip_flop"]
    model = case.model.with_parameter("ka", sk.LogNormal(0.1)).with_fixed({"sigma_add": 0.7})
    quantities = ["sqrt(omega2(ka))", "V * sigma_add", "V"]
    errors = sk.fit(model, case.data).table(quantities=quantities)["se"]
    assert np.isnan(errors.iloc[0])
    assert errors.iloc[1] == pytest.approx(0.7 * errors["V"])


@pytest.mark.sweep
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("error", ["exponential", "power", "sigma_add + sigma_prop * sqrt(f)"])
def test_any_error_model_can_be_resampled(data, method, error):
    model = sk.Model(ORAL, log_normal(ka=1.5, V=30, CL=3), error, fixed={"omega2(V)": 0.02})
    samples = sk.bootstrap(sk.fit(model, data), method, 6, workers=1).samples
    assert samples["V"].between(25, 40).all()
    assert samples["V"].is_unique
    assert (samples["omega2(V)"] == 0.02).all()


@pytest.mark.sweep
@pytest.mark.parametrize("method", METHODS)
def test_two_outputs_of_a_differential_equation_can_be_resampled(method):
    model = sk.Model(
        """
        ddt[x] = -Vm * x / (20 + x)
        y["amount"] = x
        y["effect"] = gain * x
        """,
        log_normal(Vm=10, gain=3),
        {"amount": "exponential", "effect": "constant"},
    )
    times = {"amount": [1, 4, 8], "effect": [2, 6]}
    values = {"omega2(Vm)": 0.05, "omega2(gain)": 0.1}
    values |= {"sigma_add(amount)": 0.05, "sigma_add(effect)": 10}
    fit = sk.fit(model, sk.simulate(model, sk.regimen(sk.Dose(100), times, subjects=30), values))
    strata = None if method == "parametric" else "design"
    table = sk.bootstrap(fit, method, 8, strata, workers=1).table()
    assert ((table["median"] - table["estimate"]).abs() < 2 * table["asymptotic_se"]).all()


def test_failed_replicates_are_kept_with_their_reasons(model, data):
    frame = data.table.assign(group=lambda x: np.where(x["Id"] == 1, "rare", "common"))
    fit = sk.fit(model.with_covariate("V", "group"), sk.read_data(frame))
    with pytest.warns(sk.FitWarning, match="of the case bootstrap's 12 refits failed"):
        result = sk.bootstrap(fit, n=12, workers=1)
    lacking = [k for k in range(1, 13) if "rare" not in set(result.data(k).table["group"])]
    assert list(result.failures.index) == lacking != []
    assert result.failures["reason"].str.contains("cannot be estimated").all()
    assert list(result.samples.index[result.samples["V"].isna()]) == lacking
    assert result.table().loc["V", "median"] == result.samples["V"].median()
    assert f"{len(lacking)} failed" in result.summary()
    with pytest.warns(sk.FitWarning, match="one subject cannot vary.*group rare"):
        assert sk.bootstrap(fit, n=12, strata="group", workers=1).failures.empty


def test_a_refit_that_did_not_converge_is_a_failure(model, data):
    with pytest.warns(sk.FitWarning):
        fit = sk.fit(model, data, settings=sk.Settings.textbook(schedule=[(1, 0)]))
    with pytest.warns(sk.FitWarning) as caught:
        result = sk.bootstrap(fit, n=3, workers=1)
    assert "The fit did not converge" in str(caught[0].message)
    assert result.failures["V"].notna().sum() == 3
    assert result.table()["se"].isna().all()


def test_strata_too_small_for_the_correction_are_named(model, data):
    fit = sk.fit(model, sk.read_data(data.table.assign(pair=lambda x: x["Id"] <= 2)))
    with pytest.warns(sk.FitWarning, match="Too few subjects.*pair"):
        sk.bootstrap(fit, "residual", 2, "pair", workers=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cases"}, "must be one of"),
        ({"n": 0}, "whole number"),
        ({"strata": "Wieght"}, "Did you mean 'Weight'"),
        ({"strata": "Time"}, "changes within subject 1"),
        ({"strata": 3}, "strata must be"),
        ({"method": "parametric", "strata": "design"}, "Leave strata out"),
        ({"workers": 0}, "workers must be"),
        ({"checkpoint": True}, "path of a folder"),
    ],
)
def test_a_bad_argument_is_named(fit, options, message):
    with pytest.raises(sk.SaemkitError, match=message):
        sk.bootstrap(fit, **{"n": 2} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantities": "V / Cl"}, "Did you mean 'CL'"),
        ({"quantities": "sqrt(omega2(v))"}, r"Did you mean 'omega2\(V\)'"),
        ({"quantities": "__import__('os')"}, "The quantity"),
        ({"quantities": [len]}, "quantities must be"),
        ({"winsorise": 5}, "share of each tail"),
    ],
)
def test_a_bad_option_of_the_table_is_named(result, options, message):
    with pytest.raises(sk.SaemkitError, match=message):
        result.table(**options)


def test_the_tables_can_be_written(result, tmp_path):
    sk.write_tables(result.tables(), tmp_path)
    written = pd.read_csv(tmp_path / "samples.csv", index_col=0)
    pd.testing.assert_frame_equal(written, result.samples, check_index_type=False)
