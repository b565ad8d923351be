import warnings

import numpy as np
import pandas as pd
import pytest
from bokeh.embed import file_html
from bokeh.resources import INLINE
from scipy import stats

import saemkit as sk
from support.browser import opened
from support.occasions import CROSSOVER, crossover_frame

# The logarithm of the one observation of a period is then the usual linear model.
AREA = sk.Model(
    "y = AUC",
    {"AUC": sk.LogNormal(100, iov=True, covariates=["drug", "period"])},
    "exponential",
    fixed={"sigma_add": 0.01},
)


def areas():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(20), 2), "period": [0, 1] * 20, "t": 1})
    frame["drug"] = np.where((frame["id"] + frame["period"]) % 2, "T", "R")
    logs = generator.normal(4.6, 0.4, 20)[frame["id"]] + generator.normal(0, 0.15, 40)
    return frame.assign(occ=frame["period"], y=np.exp(logs + 0.08 * (frame["drug"] == "T")))


def test_a_two_by_two_trial_gives_the_classical_interval_and_tests():
    frame = areas()
    result = sk.bioequivalence(sk.fit(AREA, sk.read_data(frame)), "drug", "AUC")
    halves = np.diff(np.log(frame["y"].to_numpy().reshape(20, 2)))[:, 0] / 2
    sequences, row = (halves[::2], halves[1::2]), result.table().loc["AUC"]
    limits = np.exp(stats.ttest_ind(*sequences).confidence_interval(0.9))
    assert result.df == 18
    assert [row["lower"], row["upper"]] == pytest.approx(limits, rel=2e-3)
    for side, limit, way in ("p_lower", 0.8, "greater"), ("p_upper", 1.25, "less"):
        p = stats.ttest_ind(sequences[0] - np.log(limit), sequences[1], alternative=way).pvalue
        assert np.log(row[side]) == pytest.approx(np.log(p), rel=0.03)
    assert row["equivalent"] == (limits[0] > 0.8 and limits[1] < 1.25)


@pytest.mark.long
def test_a_product_on_the_limit_passes_in_one_trial_of_twenty():
    def analysis(trial, seed):
        return sk.bioequivalence(sk.fit(AREA, trial, seed=seed), "drug", "AUC")

    values = {"omega2(AUC)": 0.16, "gamma2(AUC)": 0.02, "beta(AUC,drug=T)": np.log(1.25)}
    design = sk.read_data(areas().query("id < 8"))
    (row,) = sk.study(AREA, design, analysis, 300, values=values).tests().itertuples()
    assert row.trials == 300
    assert abs(row.rejected - 5) < 3 * row.rejected_error


def test_parallel_groups_give_students_interval():
    frame = areas().query("period == 0")
    model = AREA.with_parameter("AUC", sk.LogNormal(100, covariates=["drug"]))
    fit = sk.fit(model, sk.read_data(frame))
    row = sk.bioequivalence(fit, "drug", "AUC", test="R").table().loc["AUC"]
    groups = (np.log(rows["y"]) for _, rows in frame.groupby("drug"))
    limits = np.exp(stats.ttest_ind(*groups).confidence_interval(0.9))
    assert [row["lower"], row["upper"]] == pytest.approx(limits, rel=5e-3)
    assert not row["equivalent"]


def test_measures_of_the_curve_match_their_formulae_even_with_a_peak_at_a_kink():
    parameters = {"V": sk.LogNormal(50), "k": sk.LogNormal(0.1), "Ta": sk.LogNormal(3)}
    parameters = {
        k: sk.LogNormal(x.initial, iov=True, covariates=["TRT"]) for k, x in parameters.items()
    }
    model = sk.Model("ddt[x] = -k * x\ndur[x] = Ta\ny = x / V", parameters, "proportional")
    values = {f"{level}({k})": 0.03 for k in parameters for level in ("omega2", "gamma2")}
    values |= {"beta(Ta,TRT)": 0.3, "beta(V,TRT)": 0.1, "sigma_prop": 0.1}
    period = sk.regimen(sk.Dose(300), [1, 2, 4, 6, 12, 24], subjects=12).table
    design = pd.concat(period.assign(OCC=k, TRT=k) for k in (0, 1)).sort_values("ID", kind="stable")
    trial = sk.simulate(model, sk.read_data(design, dv=False), values)
    with warnings.catch_warnings(action="ignore"):  # The kink leaves some noise in the errors.
        fit = sk.fit(model, trial)
    peak = "300 / (Ta * V * k) * (1 - exp(-k * Ta))"
    area = f"300 / (V * k) - {peak} * exp(-k * (24 - Ta)) / k"
    found = sk.bioequivalence(fit, "TRT").table()[["ratio", "lower", "upper"]].to_numpy()
    formulae = sk.bioequivalence(fit, "TRT", [area, peak]).table()[["ratio", "lower", "upper"]]
    assert found == pytest.approx(formulae.to_numpy(), rel=1e-3)


@pytest.fixture(scope="module")
def crossed():
    return sk.fit(CROSSOVER, sk.read_data(crossover_frame()))


def test_a_parameters_ratio_is_its_coefficient(crossed):
    table = sk.bioequivalence(crossed, "TRT", {"AUC": "AUC", "CL": "4 / AUC"}).table()
    assert np.log(table["ratio"]).tolist() == pytest.approx(
        crossed.estimates["beta(AUC,TRT)"] * np.array([1, -1])
    )
    assert table["se_of_log"].tolist() == pytest.approx(
        [crossed.se["beta(AUC,TRT)"] * np.sqrt(24 / 23)] * 2
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": "ka"}, "does not depend on TRT"),
        ({"measures": "cmax"}, "Did you mean 'Cmax'"),
        ({"treatment": "TIME"}, "Name two of them"),
        ({"test": 2}, "has the values 0, 1"),
        ({"limits": (1.25, 0.8)}, "low then high"),
    ],
)
def test_a_bad_comparison_is_refused(crossed, options, message):
    with pytest.raises(sk.SaemkitError, match=message):
        sk.bioequivalence(crossed, **{"treatment": "TRT"} | options)


def test_a_crossover_fitted_without_iov_warns(crossed):
    model = CROSSOVER.with_parameter("AUC", sk.LogNormal(50, covariates=["TRT"]))
    with pytest.warns(sk.FitWarning, match="too narrow"):
        sk.bioequivalence(sk.fit(model, crossed.data), "TRT")


@pytest.mark.long
def test_plots_of_two_levels_draw(crossed, tmp_path):
    fit = sk.fit(CROSSOVER, sk.read_data(crossed.data.table.assign(WT=lambda x: 50 + x["ID"])))
    names = (
        "individual_fits",
        "random_effects",
        "correlations",
        "distributions",
        "covariates",
        "vpc",
    )
    figures = [getattr(sk.plots, name)(fit) for name in names]
    figures.append(sk.plots.forest(sk.bioequivalence(fit, "TRT", ["AUC", "Cmax"])))
    (path := tmp_path / "all.html").write_text(file_html(figures, INLINE), encoding="utf-8")
    with opened(path, figures=len(figures)) as page:
        assert page.locator("canvas").count()
