import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import saemkit as sk
from support.dosing import random_history

BOLUS, ORAL = sk.library.pk(1, "bolus"), sk.library.pk()


def typical(model, doses, values, between, **options):
    design = sk.regimen(doses, [1])
    return sk.exposure(model, design, values, between=between, effects="none", **options).iloc[0]


def oral(times, doses, ka, V, CL, Tlag=0):
    """The curve and the area so far, by superposition. Each dose is 100."""
    k, since = CL / V, np.maximum(np.subtract.outer(times, doses) - Tlag, 0)
    size = 100 * ka / (V * (ka - k))
    curve = size * (np.exp(-k * since) - np.exp(-ka * since))
    area = size * (np.expm1(-ka * since) / ka - np.expm1(-k * since) / k)
    return curve.sum(axis=-1), area.sum(axis=-1)


def check_oral(found, doses, start, end, values, level):
    """The window holds one peak, which follows the last dose's lag."""
    ka, k, began = values["ka"], values["CL"] / values["V"], doses[-1] + values.get("Tlag", 0)
    fast, slow = (np.exp(-rate * (doses[-1] - doses)).sum() for rate in (ka, k))
    tmax = began + np.log(ka * fast / (k * slow)) / (ka - k)
    (first, lowest, cmax, last), areas = oral(np.array([start, began, tmax, end]), doses, **values)
    assert found["auc"] == pytest.approx(areas[-1] - areas[0], rel=1e-6)
    assert found["cavg"] == pytest.approx(found["auc"] / (end - start))
    assert found["cmax"] == pytest.approx(cmax, rel=1e-6)
    assert found["tmax"] - began == pytest.approx(tmax - began, rel=1e-4)
    assert found["cmin"] == pytest.approx(min(lowest, last), rel=1e-5, abs=1e-6 * cmax)
    assert found["ctrough"] == pytest.approx(last, rel=1e-6)
    pieces, time = (
        [(start, began, first, lowest), (began, tmax, lowest, cmax), (tmax, end, cmax, last)],
        0,
    )
    for a, b, *ends in pieces:
        if min(ends) < level < max(ends):
            root = optimize.brentq(lambda t: oral(t, doses, **values)[0] - level, a, b)
            time += root - a if ends[0] > level else b - root
        else:
            time += (b - a) * (min(ends) >= level)
    assert found["time_above"] == pytest.approx(time, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_the_last_of_60_doses_matches_its_closed_form_however_sharp(seed):
    generator = np.random.default_rng(seed)
    k, gap = np.exp(generator.uniform(-3, 2)), generator.choice([6, 12, 24])
    values = {"ka": k * np.exp(generator.uniform(1, 7)), "V": 30, "CL": 30 * k}
    values |= {"Tlag": generator.uniform(0, 2)} if seed % 2 else {}
    model, doses = sk.library.pk(lag=bool(seed % 2)), gap * np.arange(60)
    level = generator.uniform(0.2, 1) * 100 / 30
    window = doses[-1], doses[-1] + gap
    found = typical(model, sk.Dose(100, every=gap, count=60), values, window, above=level)
    check_oral(found, doses, *window, values, level)


def test_each_subject_has_its_own_lag_peak_and_area():
    values = {"Tlag": 1, "ka": 8, "V": 30, "CL": 3}
    spreads = {f"omega2({name})": 0.1 for name in values}
    model = sk.library.pk(lag=True).with_initial(
        values | spreads | {"sigma_add": 0.1, "sigma_prop": 0.1}
    )
    design = sk.regimen(sk.Dose(100, every=12, count=5), [49, 51, 53, 57], subjects=21)
    known = sk.evaluate(model, sk.simulate(model, design))
    found = sk.exposure(known, design, between=(48, 60), effects="individual", above=3)
    for label, own in known.individual[list(values)].iterrows():
        check_oral(found.loc[label], 12 * np.arange(5), 48, 60, dict(own), 3)


def test_a_dose_at_the_start_is_within_the_window_and_one_at_the_end_is_not():
    k, values = 0.1, {"V": 20, "CL": 2}
    found = typical(BOLUS, sk.Dose(100, every=12, count=5), values, (12, 24))
    peak = 5 * (1 + np.exp(-12 * k))
    expected = [peak, 12, *[peak * np.exp(-12 * k)] * 2]
    assert found[["cmax", "tmax", "cmin", "ctrough"]].tolist() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("given", [{"duration": 1.5}, {"rate": 100 / 1.5}, {}])
def test_an_infusion_at_steady_state(given):
    model = BOLUS if given else sk.library.pk(1, "zero-order")
    dose = sk.Dose(100, every=8, count=3, steady_state=True, **given)
    found = typical(model, dose, {"V": 20, "CL": 2} | ({} if given else {"Tk0": 1.5}), (0, 24))
    peak = 100 / 1.5 / 2 * np.expm1(-0.15) / np.expm1(-0.8)
    expected = [150, peak, 1.5, peak * np.exp(-0.65)]
    assert found[["auc", "cmax", "tmax", "cmin"]].tolist() == pytest.approx(expected, rel=1e-7)


def test_a_saturable_model_matches_scipy():
    values = {"ka": 3, "V": 30, "Vm": 9, "Km": 0.5}

    def slopes(_, x):
        c = x[1] / 30
        return -3 * x[0], 3 * x[0] - 9 * c / (0.5 + c), c

    state = np.zeros(3)
    for _ in range(10):
        start = state * [1, 1, 0] + [100, 0, 0]
        events = [lambda t, x: slopes(t, x)[1], lambda _, x: x[1] / 30 - 3]
        solved = integrate.solve_ivp(
            slopes, (0, 12), start, "DOP853", rtol=1e-11, atol=1e-12, events=events
        )
        state = solved.y[:, -1]
    model = sk.library.pk(1, "first-order", "michaelis-menten")
    found = typical(model, sk.Dose(100, every=12, count=10), values, (108, 120), above=3)
    assert found["tmax"] - 108 == pytest.approx(solved.t_events[0][0], rel=1e-4)
    expected = [state[2], solved.y_events[0][0, 1] / 30, start[1] / 30, np.ptp(solved.t_events[1])]
    assert found[["auc", "cmax", "cmin", "time_above"]].tolist() == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        ("a * (2 + sin(t))", [2 * 100 + 1 - np.cos(100), 3, 1]),
        ("a * abs(t - 31.7)", [(31.7**2 + 68.3**2) / 2, 68.3, 0]),
        ("a * t if t < 31.7 else 1", [31.7**2 / 2 + 68.3, 31.7, 0]),
    ],
)
def test_waves_corners_and_jumps_that_no_dose_announces(curve, expected):
    found = typical(sk.Model(f"y = {curve}", {"a": sk.LogNormal(1)}), [], None, (0, 100))
    assert found[["auc", "cmax", "cmin"]].tolist() == pytest.approx(expected, rel=1e-6, abs=1e-5)


def test_the_designs_samples_do_not_matter_nor_do_doses_after_them_get_lost():
    doses, values = [sk.Dose(100, 2), sk.Dose(300, 30, duration=2)], {"ka": 1, "V": 30, "CL": 3}
    found = [
        sk.exposure(ORAL, sk.regimen(doses, times), values, between=(0, 900), effects="none")
        for times in ([3], [0, 31, 1000], np.arange(50))
    ]
    assert found[0]["auc"].item() == pytest.approx(400 / 3)
    assert found[0]["cmin"].item() == 0
    for other in found[1:]:
        pd.testing.assert_frame_equal(other, found[0], rtol=1e-8)


@pytest.mark.parametrize("carry", ["forward", "backward"])
def test_a_covariate_that_changes_acts_as_in_predictions(carry):
    model = BOLUS.with_covariate("CL", "X").with_covariate("V", "X")
    values = {"V": 20, "CL": 2, "beta(CL,X)": 1, "beta(V,X)": 0.3}
    rows = {"ID": 1, "TIME": [0, 3, 5, 9, 12], "AMT": [100, 0, 0, 0, 0], "X": [0, 0, 1, 1, 1]}
    data = sk.read_data(pd.DataFrame(rows).assign(DV=[None, 1, 1, 1, 1]), carry=carry)
    found = sk.exposure(model, data, values, between=(0, 12), effects="none").iloc[0]
    left = found["ctrough"] * 20 * np.exp(0.3)
    change = 5 if carry == "forward" else 3
    then = 100 * np.exp(-0.1 * change)
    assert found["ctrough"] == pytest.approx(sk.predict(model, data, values)["pred"].iloc[-1])
    assert found["auc"] == pytest.approx((100 - then) / 2 + (then - left) / (2 * np.e))


def test_any_output_can_be_measured_and_one_must_be_named():
    model = sk.Model(
        'ddt[x] = -k * x\ny["drug"] = x\ny["effect"] = 50 - x * x', {"k": sk.LogNormal(0.5)}
    )
    design = sk.regimen(sk.Dose(4), {"drug": [1]})
    found = sk.exposure(model, design, between=(0, 60), effects="none", output="effect").iloc[0]
    assert found[["auc", "cmin"]].tolist() == pytest.approx([3000 - 16, 34])
    with pytest.raises(sk.SaemkitError, match="output must be one of 'drug', 'effect'"):
        sk.exposure(model, design, between=(0, 60))


@pytest.fixture(scope="module")
def crossed():
    model = BOLUS.with_parameter("CL", sk.LogNormal(2, iov=True, covariates=["log(WT / 70)"]))
    values = {"V": 20, "omega2(V)": 0.1, "omega2(CL)": 0.1, "gamma2(CL)": 0.1}
    values |= {"beta(CL,log(WT / 70))": 0.75, "sigma_add": 0.01, "sigma_prop": 0.1}
    period = sk.regimen(sk.Dose(100), [1, 6, 12], covariates={"WT": [50, 60, 70, 80, 90]})
    model = model.with_initial(values)
    return sk.evaluate(model, sk.simulate(model, sk.periods([period] * 2)))


def test_individual_effects_give_back_ipred(fit, crossed):
    for known in fit, crossed:
        again = sk.predict(known, known.data, effects="individual")["pred"]
        assert again.to_numpy() == pytest.approx(known.predictions["ipred"].to_numpy(), rel=1e-12)


def test_subjects_and_occasions_are_matched_by_label_and_covariates_count_once(crossed):
    own, options = crossed.individual, {"between": (0, 2000), "effects": "individual"}
    frame = crossed.data.table.query("ID > 2").sort_values(["ID", "OCCASION"], ascending=False)
    found = sk.exposure(crossed, sk.read_data(frame), **options)
    assert found.index.tolist()[:2] == [(5, 1), (5, 2)]
    assert found["auc"].to_numpy() == pytest.approx(100 / own["CL"].to_numpy()[:3:-1])
    # A design with no occasions is a new one.
    heavier = sk.regimen(sk.Dose(50), [1], subjects=[4], covariates={"WT": 90})
    clearance = 2 * (90 / 70) ** 0.75 * np.exp(own.loc[(4, 1), "eta(CL)"])
    assert sk.exposure(crossed, heavier, **options)["auc"][4] == pytest.approx(50 / clearance)


def test_bad_input_is_said_plainly(crossed):
    design = sk.regimen(sk.Dose(100), [1], subjects=7, covariates={"WT": 70})
    steady = sk.regimen(sk.Dose(100, 5, every=12, steady_state=True), [6], covariates={"WT": 70})
    for model, data, options, message in [
        (crossed, design, {"between": (12, 12)}, "from 12 to 12 is empty"),
        (crossed, design, {"between": 24}, "a start and an end"),
        (crossed, design, {"between": (0, np.inf)}, "a start and an end"),
        (crossed, design, {"effects": "individual"}, "no subject 6, 7"),
        (crossed.model, design, {"effects": "individual"}, "subjects' own estimates"),
        (crossed, design, {"values": crossed.individual.iloc[0]}, "these are a subject's"),
        (crossed, steady, {}, "Start it at 5 or later"),
        (crossed, design, {"above": "MIC"}, "above must be a number"),
    ]:
        with pytest.raises(sk.SaemkitError, match=message):
            sk.exposure(model, data, **{"between": (0, 12)} | options)
    child = sk.regimen(sk.Dose(100), [1], covariates={"WT": 12})
    with pytest.warns(sk.FitWarning, match="WT is 12 here, far beyond the fitted 50 to 90"):
        sk.exposure(crossed, child, between=(0, 12))


def test_failed_subjects_keep_their_rows_and_are_counted():
    model = sk.Model(
        "ddt[x] = -x\nlag[x] = L\ny = x", {"L": sk.Normal(1)}, initial={"omega2(L)": 1}
    )
    with pytest.warns(sk.FitWarning, match=r"fails for \d+ of 400 subjects.*L = -") as caught:
        found = sk.exposure(model, sk.regimen(sk.Dose(1), [1], subjects=400), between=(0, 60))
    assert f"for {found['auc'].isna().sum()} of" in str(caught[0].message)
    assert found["auc"].isna().mean() == pytest.approx(0.159, abs=0.06)
    assert found["auc"].dropna().to_numpy() == pytest.approx(1)


@pytest.mark.sweep
@pytest.mark.parametrize("solver", ["exact", "explicit", "stiff"])
@pytest.mark.parametrize("seed", range(8))
def test_random_histories_agree_with_a_state_that_integrates_and_with_dense_samples(seed, solver):
    equations = """
        ddt[depot] = -ka * depot
        ddt[central] = ka * depot - 0.3 * central
        ddt[area] = central
        lag[depot] = 0.7 * ka
        lag[central] = 0.2
        bioav[central] = 0.6
        dur[depot] = 1.9 / ka
        dur[central] = 2.2
        rate[depot] = 17
        rate[central] = 3 * ka
        y["level"] = central
        y["area"] = area
    """
    model, generator = (
        sk.Model(equations, {"ka": sk.LogNormal(2.5)}, solver=solver),
        np.random.default_rng(seed),
    )
    history = random_history(generator, [1, 2], steady=(0,))
    history = history[history["AMT"] > 0].assign(EVID=1)
    start, end = np.sort(generator.uniform(history["TIME"].min(), history["TIME"].max() + 30, 2))
    samples = [(time, "level") for time in np.linspace(start, end, 20_001)]
    samples = pd.DataFrame([*samples, (start, "area"), (end, "area")], columns=["TIME", "DVID"])
    rows = pd.concat([history, samples.assign(EVID=0)]).assign(ID=1)
    data = sk.read_data(rows.sort_values("TIME", kind="stable"), dv=False)
    dense = sk.predict(model, data).groupby("output", observed=True)["pred"]
    curve, level = dense.get_group("level").to_numpy(), dense.get_group("level").median()
    options = {"between": (start, end), "effects": "none", "output": "level", "above": level}
    found = sk.exposure(model, data, **options).iloc[0]
    assert found["auc"] == pytest.approx(np.ptp(dense.get_group("area")), rel=1e-4)
    assert found["ctrough"] == pytest.approx(curve[-1], rel=1e-4)
    assert curve.max() * (1 - 1e-5) < found["cmax"] < curve.max() * 1.01
    assert curve.min() * (1 + 1e-4) + 1e-9 > found["cmin"] > curve.min() - 0.01 * curve.max()
    assert found["time_above"] == pytest.approx((curve > level).mean() * (end - start), rel=2e-3)
