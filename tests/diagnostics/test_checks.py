from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import saemkit as sk
from saemkit._progress import watched
from saemkit.diagnostics._bins import breaks_for
from support import linear
from support.cases import shared_file


@pytest.fixture(scope="module")
def trial(fit):
    return sk.simulate(fit, replicates=15)


@pytest.fixture(scope="module")
def right(fit):
    """Several trials, since the points of one trial stray together."""
    return [sk.evaluate(fit, sk.simulate(fit, replicates=15, seed=k)) for k in range(1, 11)]


@pytest.fixture(scope="module")
def wrong(trial):
    parameters = {"V": sk.LogNormal(30), "CL": sk.LogNormal(3, iiv=False)}
    return sk.fit(sk.Model("y = Dose / V * exp(-CL / V * t)", parameters), trial)


@pytest.mark.long
def test_npde_is_standard_normal_under_the_true_model_and_not_under_a_wrong_one(right, wrong):
    npde = pd.concat(sk.residuals(each, seed=k)["npde"] for k, each in enumerate(right))
    assert stats.kstest(npde, "norm").pvalue > 0.01
    table = sk.residuals(wrong)
    assert sk.npde_tests(table)["p"]["overall"] < 1e-4
    assert table["npde"][table["time"] < 0.4].mean(skipna=False) < -1


def test_the_vpc_shows_a_wrong_model_and_passes_the_true_one(right, wrong):
    assert 0.01 < np.mean([sk.vpc(each).bands["outside"] for each in right]) < 0.12
    assert sk.vpc(wrong).bands["outside"].mean() > 0.6


def test_npde_copes_with_more_observations_than_simulations():
    frame = pd.DataFrame({"id": np.repeat(range(5), 400), "t": np.tile(np.linspace(0, 5, 400), 5)})
    trial = sk.simulate(linear.MODEL, sk.read_data(frame.assign(x=0), dv=False), linear.TRUTH)
    table = sk.residuals(sk.evaluate(linear.MODEL, trial, linear.TRUTH), simulations=100, seed=2)
    assert stats.kstest(table["npde"], "norm").pvalue > 0.01


def test_the_npde_tests_are_the_usual_ones():
    x = np.random.default_rng(0).normal(0.2, 1.2, 100)
    p = sk.npde_tests(pd.DataFrame({"npde": x}))["p"]
    assert p["mean"] == pytest.approx(2 * stats.t.sf(10 * x.mean() / x.std(ddof=1), 99))
    assert p["variance"] == pytest.approx(2 * stats.chi2.sf(99 * x.var(ddof=1), 99))
    assert p["overall"] == pytest.approx(3 * p[:3].min())


def test_predictions_and_cwres_match_nonmem():
    """Phenobarbital's repeated boluses, written out as a sum over columns."""
    records = pd.read_csv(shared_file("data/phenobarbital.csv"))
    rows, doses = records[records["AMT"] == 0].copy(), records[records["AMT"] > 0].groupby("ID")
    for k in range(doses.size().max()):
        dose = doses.nth(k).set_index("ID")
        rows[[f"D{k}", f"T{k}"]] = (
            dose[["AMT", "TIME"]].reindex(rows["ID"], fill_value=0).to_numpy()
        )
    terms = (f"(D{k} * exp(-k * (t - T{k})) if t > T{k} else 0)" for k in range(doses.size().max()))
    model = sk.Model(
        f"v = V * WGT * (1 + apgar * (APGR < 5))\nk = CL * WGT / v\ny = ({' + '.join(terms)}) / v",
        {"CL": sk.LogNormal(0.004696), "V": sk.LogNormal(0.984), "apgar": sk.Normal(0.159, False)},
        "proportional",
        initial={"omega2(CL)": 0.0294, "omega2(V)": 0.0279, "sigma_prop": 0.01324**0.5},
    )
    ours = sk.residuals(sk.evaluate(model, sk.read_data(rows)))
    theirs = pd.read_csv(shared_file("data/phenobarbital_nonmem_table.csv")).loc[rows.index]
    for name in "pred", "ipred", "cwres":
        assert ours[name].tolist() == pytest.approx(theirs[name.upper()].tolist(), 1e-3, 0.005)


def test_vpc_bands_are_those_of_a_gaussian_median():
    frame = pd.DataFrame({"id": range(402), "t": [1, 3] * 201, "x": 0})
    trial = sk.simulate(linear.MODEL, sk.read_data(frame, dv=False), linear.TRUTH)
    bands = sk.vpc(
        sk.evaluate(linear.MODEL, trial, linear.TRUTH), percentiles=[50], simulations=4000
    ).bands
    mean, variance = linear.moments(frame[:2], linear.TRUTH)
    reach = stats.norm.ppf(stats.beta.ppf(0.975, 101, 101)) * np.sqrt(np.diag(variance))
    assert (bands["upper"] - mean).tolist() == pytest.approx(reach, rel=0.08)
    assert (mean - bands["lower"]).tolist() == pytest.approx(reach, rel=0.08)
    assert bands["observed"].tolist() == trial.observations.groupby("time")["dv"].median().tolist()


def test_prediction_correction_and_strata_take_out_the_dose():
    model = sk.Model("y = a * Dose", {"a": sk.LogNormal(1)}, "proportional")
    values = {"omega2(a)": 0.01, "sigma_prop": 0.01}
    frame = pd.DataFrame({"id": range(300), "t": 1, "Dose": [1, 10, 100] * 100})
    fit = sk.evaluate(model, sk.simulate(model, sk.read_data(frame, dv=False), values), values)
    corrected = sk.vpc(fit, prediction_corrected=True).bands
    expected = 10 * np.exp(0.1 * stats.norm.ppf([0.05, 0.5, 0.95]))
    for column in "observed", "simulated":
        assert corrected[column].tolist() == pytest.approx(expected, rel=0.04)
    medians = sk.vpc(fit, strata="Dose", percentiles=[50]).bands.set_index("stratum")["simulated"]
    assert medians.to_dict() == pytest.approx({"Dose 1": 1, "Dose 10": 10, "Dose 100": 100}, 0.01)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prediction_corrected": True},
        {"prediction_corrected": True, "lower_bound": -2},
        {"prediction_corrected": True, "scale": "difference"},
        {"variability_corrected": True},
        {"variability_corrected": True, "scale": "log", "lower_bound": -2},
    ],
)
def test_a_vpc_by_two_strata_against_a_covariate_matches_plain_numpy(options):
    """The formulas are those of Bergstrand et al. (2011). A seed gives both the same trials."""
    generator, count, low = np.random.default_rng(0), 400, options.get("lower_bound", 0)
    weight, dose = generator.uniform(40, 100, count), generator.choice([50, 400], count)
    groups = {"A": np.arange(count) % 2, "B": np.where(np.arange(count) < count / 2, "x", "y")}
    pred = 20 + dose / weight * 10
    eta, error = generator.normal(size=(2, count))
    observed = 20 + (pred - 20) * np.exp(0.3 * eta) + 2 * error
    frame = pd.DataFrame({"id": range(count), "t": 1, "dv": observed, "WT": weight, "D": dose})
    model = sk.Model("y = 20 + a * D / WT", {"a": sk.LogNormal(10)})
    fit = sk.evaluate(
        model, sk.read_data(frame.assign(**groups)), {"omega2(a)": 0.09, "sigma_add": 2}
    )
    trials = sk.simulate(fit, replicates=200).observations["dv"].to_numpy()
    values = np.vstack([observed, trials.reshape(200, count)])
    bands = sk.vpc(fit, x="WT", strata=["A", "B"], bins=[70], simulations=200, **options).bands
    assert len(bands) == 4 * 2 * 3
    for (stratum, start), found in bands.groupby(["stratum", "start"]):
        own = np.char.add([f"A {x}, B " for x in groups["A"]], groups["B"]) == stratum
        own &= (weight >= 70) == (start == 70)
        y, middle = values[:, own], np.median(pred[own])
        if options.get("scale") == "difference":
            y = y + middle - pred[own]
        elif options:
            y = low + (y - low) * (middle - low) / (pred[own] - low)
        if "variability_corrected" in options:
            there, back = (np.log, np.exp) if "scale" in options else (np.array, np.array)
            z, centre = there(y - low), there(middle - low)
            y = low + back(centre + (z - centre) * np.median(z[1:].std(0)) / z[1:].std(0))
        lines = np.percentile(y, [5, 50, 95], axis=1)
        assert found["observed"].tolist() == pytest.approx(lines[:, 0], rel=1e-6)
        expected = np.quantile(lines[:, 1:], [0.025, 0.5, 0.975], axis=1).T
        assert found[["lower", "simulated", "upper"]].to_numpy() == pytest.approx(
            expected, rel=1e-6
        )


def test_a_vpc_refuses_what_it_cannot_do(fit):
    for options, message in [
        ({"x": "Wieght"}, "Did you mean 'Weight'"),
        ({"x": "Weight", "time_after_dose": True}, "Choose one"),
        ({"lower_bound": 1}, "go with prediction_corrected"),
        ({"prediction_corrected": True, "lower_bound": 5}, "predictions above 5"),
        ({"variability_corrected": True, "scale": "log"}, "no logarithm"),
    ]:
        with pytest.raises(sk.SaemkitError, match=message):
            sk.vpc(fit, simulations=100, **options)


@pytest.mark.parametrize("jitter", [0, 0.1])
def test_default_bins_resolve_an_absorption_that_few_subjects_have(jitter):
    """As in the warfarin study."""
    times = np.repeat(
        [0.5, 1, 1.5, 2, 3, 6, 9, 12, 24, 36, 48, 72, 96, 120], [4] * 4 + [11] * 4 + [32] * 6
    )
    times *= np.exp(jitter * np.random.default_rng(0).normal(size=len(times)))
    breaks = breaks_for(times, None, "equal", False)
    assert (breaks_for(times, 10, "equal", False) < 4).sum() <= 1
    assert (breaks < 5).sum() >= 3
    assert np.bincount(np.searchsorted(breaks, times)).min() >= 5


def test_each_binning_method_cuts_where_it_says():
    times = np.array([0.0, 1, 1, 2, 3, 5, 8, 20])
    assert breaks_for(times, 2, "equal", False).tolist() == [2.5]
    assert breaks_for(times, 4, "width", False).tolist() == [5, 10, 15]
    assert breaks_for(np.array([1.0, 100]), 2, "width", True) == pytest.approx([10])
    assert breaks_for(times, [0, 4, 30], "equal", False).tolist() == [4]


@given(st.lists(st.integers(0, 60), min_size=1, max_size=11))
def test_optimal_bins_are_the_best_of_all_partitions(values):
    times = np.array(values, float)

    def criterion(breaks):
        groups = pd.Series(times).groupby(np.searchsorted(breaks, times))
        spread = ((times - groups.transform("mean")) ** 2).sum()
        return np.log(max(spread, 1e-12 * len(times) * times.var(), 1e-300)) + 0.3 * len(breaks)

    gaps = np.unique(times)[:-1] + 0.5
    best = min(criterion(x) for count in range(3) for x in combinations(gaps, count))
    assert criterion(breaks_for(times, 3, "optimal", False)) == pytest.approx(best)


def test_residuals_and_the_vpc_are_the_same_on_any_threads_and_report_progress():
    equations = "ddt[x] = -Vm * x / (5 + x)\ny = x"
    model = sk.Model(equations, {"Vm": sk.LogNormal(2)}, initial={"sigma_add": 0.3})
    values = {"omega2(Vm)": 0.1}
    trial = sk.simulate(model, sk.regimen([sk.Dose(20)], [1, 3, 9], subjects=8), values)
    found, reports = [], []
    for threads in 1, 3:
        result = sk.evaluate(model, trial, values)
        with watched(reports.append):
            tables = sk.residuals(result, threads=threads), sk.vpc(result, threads=threads).bands
        found.append(tables)
    for one, several in zip(*found, strict=True):
        pd.testing.assert_frame_equal(one, several, check_exact=True)
    for stage in "Conditional distributions", "Simulations":
        assert np.ptp([x.done for x in reports if x.stage == stage]) > 0
