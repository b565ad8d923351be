import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saemkit as sk

VALUES = {"V": 30, "CL": 3, "omega2(V)": 0.05, "omega2(CL)": 0.16, "beta(CL,log(WT / 70))": 0.75}
VALUES |= {"sigma_prop": 0.15}
MODEL = sk.library.pk(1, "bolus").with_error("proportional").with_covariate("CL", "log(WT / 70)")
MODEL = MODEL.with_initial(VALUES)
DAY = {"between": (0, 24)}


def daily(amount):
    return sk.Dose(amount, every=24, steady_state=True)


@pytest.fixture(scope="module")
def study():
    weights = np.linspace(45, 110, 40)
    people = {"WT": weights, "HT": 120 + weights / 1.5, "SEX": np.where(weights < 75, "F", "M")}
    design = sk.regimen(sk.Dose(300), [1, 4, 12, 24], covariates=people)
    return sk.fit(MODEL, sk.simulate(MODEL, design))


def test_a_population_keeps_its_subjects_whole(study):
    people = sk.population(study.data, 500)
    assert people.columns.tolist() == ["WT", "HT", "SEX"]
    assert people["HT"].to_numpy() == pytest.approx(120 + people["WT"].to_numpy() / 1.5)
    assert ((people["SEX"] == "F") == (people["WT"] < 75)).all()
    assert people["WT"].nunique() == 40
    assert sk.population(study.data).index.equals(study.data.subjects)


def test_amounts_follow_covariates():
    people = {"WT": [20, 50, 90], "SEX": ["F", "M", "F"]}
    texts = "min(15 * WT, 1000)", "100 if WT < 40 else 200 if WT < 80 else 300", '50 * (SEX == "F")'
    doses = [sk.Dose(x, time, rate=10) for time, x in enumerate(texts)]
    table = sk.regimen(doses, [9], covariates=people).table.query("EVID == 1")
    assert table["AMT"].tolist() == [300, 100, 50, 750, 200, 0, 1000, 300, 50]
    for text, message in {
        "15 * Wt": "no column 'Wt'. Did you mean 'WT'",
        "WT - 30": "is -10 for subject 1",
        "SEX": "holds text",
        '5 * (SEX == "f")': "never 'f'",
    }.items():
        with pytest.raises(sk.DataError, match=message):
            sk.regimen(sk.Dose(text), [9], covariates=people)


def test_attainment_matches_its_closed_form():
    """At steady state the area is the dose over the clearance."""
    weights = np.repeat([50, 100], 10_000)
    found = sk.compare_doses(
        MODEL, {"flat": daily(300), "by weight": daily("4 * WT")}, **DAY,
        population={"WT": weights}, target="80 < auc < 150",
    )  # fmt: skip
    for (name, group), row in found.attainment("WT").iterrows():
        weight = float(group.split()[1])
        median = (300 if name == "flat" else 4 * weight) / (3 * (weight / 70) ** 0.75)
        exact = np.diff(stats.lognorm(0.4, scale=median).cdf([80, 150])).item()
        assert abs(row["share"] - exact) < 3.5 * row["MC error"] < 0.02


def test_every_regimen_has_the_same_subjects(study):
    regimens = {"low": sk.Dose(100, every=12, count=4), "high": sk.Dose(200, every=12, count=4)}
    regimens["loaded"] = [sk.Dose(100), regimens["low"]]
    found = sk.compare_doses(study, regimens, between=(36, 48), subjects=50)
    low, high, loaded = (found.exposure.loc[name] for name in regimens)
    assert high["auc"].to_numpy() == pytest.approx(2 * low["auc"].to_numpy())
    assert loaded["auc"].between(low["auc"], high["auc"], "neither").all()
    assert high["WT"].equals(low["WT"])
    percentiles = np.percentile(low["ctrough"], [5, 50, 95])
    assert found.table().loc["low", "ctrough"].to_numpy() == pytest.approx(percentiles)
    band = found.curves([48]).iloc[0]
    assert band[["lower", "median", "upper"]].tolist() == pytest.approx(percentiles, rel=1e-6)


def test_the_fits_own_subjects_take_a_new_dose(study):
    found = sk.compare_doses(study, {"new": daily(500)}, **DAY, effects="individual")
    assert found.exposure["auc"].to_numpy() == pytest.approx(
        500 / study.individual["CL"].to_numpy()
    )


def test_a_level_may_be_each_subjects_own():
    options = {"population": {"WT": 70, "MIC": [1, 2, 4]}, "effects": "none", "above": "MIC"}
    found = sk.compare_doses(MODEL, {"a": sk.Dose(300)}, **DAY, **options, target="time_above > 12")
    assert found.exposure["time_above"].tolist() == pytest.approx(
        10 * np.log([10, 5, 2.5]), rel=1e-5
    )
    assert found.exposure["on_target"].tolist() == [True, True, False]


def test_the_target_and_the_tables_see_what_a_regimen_sets(study):
    regimens = {str(x): [daily(300), {"WT": x}] for x in (50, 100)}
    found = sk.compare_doses(study, regimens, **DAY, target="auc > 0 and WT > 70", above="WT / 20")
    assert found.attainment("WT")["share"].to_dict() == {("50", "WT 50"): 0, ("100", "WT 100"): 1}
    light = found.exposure.loc["50"]
    assert (light["WT"] == 50).all()
    assert ((light["time_above"] > 23.999) == (light["cmin"] > 2.5)).mean() > 0.99


@pytest.mark.long
def test_the_interval_follows_the_standard_errors_a_bootstrap_or_a_posterior(study):
    options = DAY | {"population": {"WT": 70}, "subjects": 2000, "target": "auc > 90"}
    quantity = {"z": "(log(300 / 90) - log(CL)) / sqrt(omega2(CL))"}
    exact = stats.norm.cdf(study.table(0.9, quantities=quantity)[["lower", "upper"]].iloc[0])
    for source, uncertainty, margin in [
        (study, True, 0.035),
        (study, sk.bootstrap(study, n=60, workers=1), 0.07),
        (sk.posterior(study.model, study.data, draws=400), True, 0.06),
    ]:
        found = sk.compare_doses(source, {"a": daily(300)}, **options, uncertainty=uncertainty)
        assert found.attainment()[["lower", "upper"]].iloc[0].tolist() == pytest.approx(
            exact, abs=margin
        )


def test_the_least_drug_that_meets_the_target_is_chosen():
    """Nine in ten have an area over 100 from 100 * 3 * exp(1.28 * 0.4) = 501 a day."""
    options = {"population": {"WT": 70}, "subjects": 4000}
    found = sk.find_dose(MODEL, [100, 150, 200, 300, 400], [8, 12], "auc > 100", **options)
    assert (found.best, found.comparison.between) == ("300 every 12", (0, 24))
    assert found.dose == sk.Dose(300, every=12, steady_state=True)
    assert found.table()["is_enough"].tolist() == (24 * found.table()["rate"] > 501).tolist()
    with pytest.warns(sk.FitWarning, match=r"No regimen puts 90% .* nearest is 100 every 8, with"):
        assert sk.find_dose(MODEL, [50, 100], [8, 12], "auc > 100", **options).best is None
    with pytest.warns(sk.FitWarning, match="501 every 24 is within Monte Carlo error"):
        sk.find_dose(MODEL, [501, 900], 24, "auc > 100", **options)


def test_all_of_a_few_subjects_on_target_do_not_settle_a_dose():
    """Were the true share 85 %, all of ten would be on target one time in five."""
    with pytest.warns(sk.FitWarning, match="2000 every 24 is within Monte Carlo error"):
        found = sk.find_dose(MODEL, 2000, 24, "auc > 100", population={"WT": 70}, subjects=10)
    assert found.table()["share"].tolist() == [1]


def test_a_steady_state_that_stops_within_the_window_is_pointed_out(study):
    dose = sk.Dose(100, every=12, steady_state=True)
    with pytest.warns(sk.FitWarning, match="from 12 on it is no longer at steady state"):
        sk.compare_doses(study, {"a": dose}, **DAY, subjects=5)


def test_failures_count_as_off_target_and_are_said():
    model = sk.Model(
        "ddt[x] = -x\nlag[x] = L\ny = x", {"L": sk.Normal(1)}, initial={"omega2(L)": 1}
    )
    with pytest.warns(sk.FitWarning, match="a: The model fails for .* off target"):
        found = sk.compare_doses(model, {"a": sk.Dose(1)}, **DAY, target="not auc < 0.5")
    row = found.attainment().iloc[0]
    assert 100 < row["failed"] == found.curves()["failed"].max() == round(1000 * (1 - row["share"]))
    assert "Warning: a: The model fails" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regimens": [daily(1)]}, "regimens by name"),
        ({"regimens": {"a": 300}}, "regimens by name"),
        ({"regimens": {"a": {"Dose": 300}}}, "sets Dose, which the model does not read"),
        ({"target": "auc"}, "must compare a measure"),
        ({"target": "WT > 3"}, "must compare a measure"),
        ({"target": "(auc > 3) * cmax"}, "must compare a measure"),
        ({"target": "AUC > 3"}, "Did you mean 'auc'"),
        ({"target": "time_above > 3"}, "give the level"),
        ({"population": {"WT": [60, 70]}, "subjects": 3}, "one for each subject"),
        ({"population": pd.DataFrame({"AGE": [3]})}, "WT"),
        ({"effects": "individual", "population": pd.DataFrame({"WT": [60]})}, "subjects' labels"),
        ({"uncertainty": True}, "An interval needs a target"),
        ({"between": (5, 1)}, "is empty"),
    ],
)
def test_bad_input_is_refused(study, options, message):
    with pytest.raises(sk.SaemkitError, match=message):
        sk.compare_doses(study, **{"regimens": {"a": daily(1)}, **DAY} | options)


def test_covariates_effects_on_exposure_match_the_coefficient(study):
    table = sk.exposure_effects(study, daily(300), **DAY, reference={"WT": 70}).loc["auc"]
    slopes = study.table(0.9).loc["beta(CL,log(WT / 70))", ["estimate", "lower", "upper"]]
    light, heavy = np.quantile(np.linspace(45, 110, 40), [0.05, 0.95], method="nearest")
    assert table.index[0] == f"WT {light:.4g}, against 70"
    assert table.iloc[0].to_numpy() == pytest.approx((70 / light) ** slopes.to_numpy(), rel=0.02)
    assert table["ratio"].iloc[1] == pytest.approx((70 / heavy) ** slopes.iloc[0])


def test_a_forecast_is_the_exact_conditional_distribution():
    """Normal effects on a line. The next occasion has its own."""
    model = sk.Model("y = a + Dose", {"a": sk.Normal(5, iov=True)})
    model = model.with_initial({"omega2(a)": 4, "gamma2(a)": 1, "sigma_add": 2})
    patient = sk.read_data(pd.DataFrame({"ID": 7, "TIME": [1, 2], "DV": [9, 11], "Dose": 1}))
    found = sk.forecast(
        model, patient, {"next": {"Dose": 10}}, **DAY, target="cavg > 18", samples=20_000
    )
    weight = 4 / (4 + 1 + 4 / 2)
    exact = stats.norm(15 + 4 * weight, np.sqrt(4 * (1 - weight) + 1))
    assert found.attainment()["share"].item() == pytest.approx(exact.sf(18), abs=0.015)
    for error, spread in (False, exact.std()), (True, np.hypot(exact.std(), 2)):
        band = found.curves([3], error=error)[["lower", "upper"]].iloc[0]
        assert band.tolist() == pytest.approx(
            stats.norm.interval(0.9, exact.mean(), spread), abs=0.12
        )


@pytest.mark.long
def test_a_forecasts_band_covers_nine_in_ten_future_levels():
    model = MODEL.with_parameter("V", sk.LogNormal(30, iov=True)).with_initial({"gamma2(V)": 0.04})
    rows = {"TIME": [0, 2, 23, 24, 59], "AMT": [300, 0, 0, 200, 0], "OCC": [1, 1, 1, 2, 2]}
    course = pd.DataFrame(rows | {"II": [12, 0, 0, 12, 0], "ADDL": [1, 0, 0, 2, 0], "WT": 80})
    design = sk.read_data(pd.DataFrame({"ID": range(120)}).merge(course, how="cross"), dv=False)
    trial, inside = sk.simulate(model, design).table, []
    past, future = sk.read_data(trial.query("TIME < 24")), trial.query("TIME == 59")
    regimen = {"next": sk.Dose(200, 24, every=12, count=3)}
    for label, level, truth in future[["ID", "DV", "true(y)"]].to_numpy():
        found = sk.forecast(model, past, regimen, between=(48, 60), subject=label, samples=400)
        bands = (found.curves([59], error=x).iloc[0] for x in (True, False))
        inside.append(
            [x["lower"] < y < x["upper"] for x, y in zip(bands, (level, truth), strict=True)]
        )
    low, high = stats.binom.interval(0.995, 120, 0.9)
    assert all(low <= count <= high for count in np.sum(inside, axis=0))


@pytest.mark.parametrize(
    "columns", [{}, {"RATE": [-2, 0, -2, 0]}, {"EVID": [1, 0, 1, 0], "OCC": "a"}]
)
@pytest.mark.parametrize("given", [{}, {"rate": 50}])
def test_the_future_runs_on_from_the_patients_own_doses(columns, given):
    values = {"Tk0": 2, "V": 30, "CL": 3, "sigma_add": 1, "sigma_prop": 0.1}
    values |= {f"omega2({x})": 1e-12 for x in ("Tk0", "V", "CL")}
    model = sk.library.pk(1, "zero-order").with_initial(values)
    rows = {"Who": "A", "Hour": [0, 5, 10, 11], "AMT": [100, 0, 100, 0], "DV": [None, 2, None, 3]}
    patient = sk.read_data(pd.DataFrame(rows | columns), id="Who", time="Hour")
    found = sk.forecast(
        model, patient, {"a": sk.Dose(200, 12, **given)}, between=(12, 24), samples=8
    )
    doses = [
        sk.Dose(100, every=10, count=2, duration=2),
        sk.Dose(200, 12, duration=4 if given else 2),
    ]
    same = sk.exposure(sk.library.pk(1, "bolus"), sk.regimen(doses, [1]), {"V": 30, "CL": 3},
                       between=(12, 24), effects="none")  # fmt: skip
    assert found.table()["median"].to_numpy() == pytest.approx(same.iloc[0].to_numpy(), rel=1e-4)


def test_a_forecast_refuses_the_past_and_doubts_wild_levels(study):
    options = {"between": (24, 48), "subject": 3}
    with pytest.raises(sk.DataError, match="records run to 24"):
        sk.forecast(study, study.data, {"a": sk.Dose(100)}, **options)
    with pytest.raises(sk.DataError, match="with subject="):
        sk.forecast(study, study.data, {"a": sk.Dose(100, 24)}, between=(24, 48))
    micrograms = sk.read_data(study.data.table.eval("DV = 1000 * DV"))
    with pytest.warns(sk.FitWarning, match="do not suit the model"):
        sk.forecast(study, micrograms, {"a": sk.Dose(100, 24)}, **options)
