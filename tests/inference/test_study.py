import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saemkit as sk
from saemkit._errors import warn
from saemkit.inference.studies._performance import performance

# Two balanced groups of random intercepts, for which the estimates have known distributions.
SUBJECTS, SAMPLES = 40, 4
DESIGN = sk.regimen([], range(SAMPLES), covariates={"x": [0, 1] * (SUBJECTS // 2)})
PLAIN = sk.Model("y = a", {"a": sk.Normal(10)}, initial={"omega2(a)": 1, "sigma_add": 1})
FULL = PLAIN.with_covariate("a", "x")
SE = np.sqrt((1 + 1 / SAMPLES) * 4 / SUBJECTS)
BETA = "beta(a,x)"


def both_tests(data, seed):
    full = sk.fit(FULL, data, seed=seed)
    return {"full": full, "ratio": sk.likelihood_ratio(sk.fit(PLAIN, data, seed=seed), full)}


def within_error(row, measure, expected):
    return abs(row[measure] - expected) < 3 * row[f"{measure}_error"]


@pytest.mark.parametrize(("effect", "measure"), [(0, "type I error"), (0.8, "power")])
@pytest.mark.long
def test_a_study_finds_what_theory_says(effect, measure):
    truth = FULL.with_initial({BETA: effect}) if effect else PLAIN
    study = sk.study(truth, DESIGN, both_tests, 400)
    table, tests, df = study.table().loc["full"], study.tests(), SUBJECTS - 2
    row = table.loc[BETA]
    assert (row["true"], row["trials"]) == (effect, 400)
    assert within_error(row, "bias", 0)
    assert within_error(row, "rmse", SE)
    # Maximum likelihood divides by the subjects, not by the degrees of freedom.
    assert within_error(table.loc["omega2(a)"], "bias", -(1 + 1 / SAMPLES) * 2 / SUBJECTS)
    assert within_error(row, "se_bias", 100 * (stats.chi.mean(df) / np.sqrt(SUBJECTS) - 1))
    wald = stats.norm.ppf(0.975) * np.sqrt(df / SUBJECTS)
    ratio = np.sqrt(df * np.expm1(stats.chi2.ppf(0.95, 1) / SUBJECTS))
    assert within_error(row, "coverage", 100 * (1 - 2 * stats.t.sf(wald, df)))
    assert tests["measure"].tolist() == [measure] * 2
    for (_, found), limit in zip(tests.iterrows(), [wald, ratio], strict=True):
        expected = sum(stats.nct.sf(limit, df, sign * effect / SE) for sign in (-1, 1))
        assert within_error(found, "rejected", 100 * expected)


def test_monte_carlo_errors_are_the_scatter_between_studies():
    generator, rows = np.random.default_rng(0), []
    for _ in range(500):
        estimate, se = generator.normal(2.2, 1, 80), generator.gamma(20, 0.035, 80)
        se[:5] = np.nan
        records = pd.DataFrame({"true": 2.0, "estimate": estimate, "se": se})
        records = records.assign(median=estimate, lower=estimate - 2 * se, upper=estimate + 2 * se)
        rows.append(performance(records))
    found = pd.DataFrame(rows)
    assert (found["intervals"] == 75).all()
    assert found[["relative_bias", "se_bias"]].mean().tolist() == pytest.approx([10, -30], abs=1)
    for measure in "bias", "relative_rmse", "empirical_se", "se_bias", "coverage", "too_high":
        assert found[f"{measure}_error"].mean() == pytest.approx(found[measure].std(), rel=0.1)


@pytest.mark.long
def test_each_kind_of_result_is_recorded_as_it_reports_itself():
    def every_kind(data, seed):
        fit = sk.fit(FULL, data, seed=1)
        return {
            "fit": fit,
            "saem": sk.saem(FULL, data, seed=1),
            "case": sk.bootstrap(fit, n=19, seed=1),
            "gibbs": sk.posterior(FULL, data, draws=200, warmup=200, seed=1),
        }

    terms = {"SD": "sqrt(omega2(a))", "a": "a"}
    study = sk.study(PLAIN, DESIGN, every_kind, 2, quantities=terms, workers=1)
    records = study.records(0.9).set_index(["replicate", "analysis", "name"]).loc[2]
    direct, limits = every_kind(study.data(2), 1), ["se", "lower", "upper"]
    for name in "fit", "case":
        expected = direct[name].table(0.9, quantities=terms)[["estimate", *limits]]
        assert records.loc[name][expected.columns].to_numpy() == pytest.approx(expected.to_numpy())
    gibbs = direct["gibbs"].table(0.9).loc["a", ["sd", "lower", "upper"]]
    assert records.loc[("gibbs", "a"), limits].tolist() == pytest.approx(gibbs.tolist(), rel=1e-3)
    assert records.loc["saem", limits].isna().all(axis=None)
    assert study.table().loc["saem", "intervals"].tolist() == [0, 0]


def test_a_failed_analysis_is_counted_and_spares_the_others():
    def design(generator):
        return sk.regimen([], range(SAMPLES), covariates={"x": generator.random(8) < 0.15})

    def risky(data, seed):
        return sk.fit(FULL, data, seed=seed)

    with pytest.warns(sk.FitWarning, match="risky failed in . of 12 trials"):
        study = sk.study(PLAIN, design, {"plain": PLAIN, "risky": risky}, 12, workers=1)
    constant = [k for k in range(1, 13) if study.data(k).table["x"].nunique() == 1]
    assert study.failures["replicate"].tolist() == constant != []
    assert study.table()["trials"].xs("a", level=1).tolist() == [12, 12 - len(constant)]
    assert "cannot be estimated" in study.summary()


def test_warnings_that_list_more_or_fewer_subjects_are_counted_as_one_kind():
    lists = iter(["3#1, 22#30, 26#24", "24, 21", "7"])

    def doubtful(data, seed):
        warn(f"Look at subject {next(lists)}, first.")
        return sk.saem(PLAIN, data, seed=seed)

    told = str(sk.study(PLAIN, DESIGN, doubtful, 3, workers=1).summary())
    assert told.count("Look at subject") == 1
    assert "1, 2, 3" in told


def test_a_mistake_in_an_analysis_is_raised_not_counted():
    with pytest.raises(KeyError, match="typo"):
        sk.study(PLAIN, DESIGN, lambda data, seed: {}["typo"], 4)
    with pytest.raises(TypeError, match="gave a Series"):
        sk.study(PLAIN, DESIGN, lambda data, seed: sk.saem(PLAIN, data).estimates, 1, workers=1)


def test_a_quantity_that_no_analysis_gives_is_named():
    with pytest.warns(sk.FitWarning, match=r"No analysis gave omega2\(A\)"):
        sk.study(PLAIN, DESIGN, n=1, quantities=["a", "omega2(A)"], workers=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"analyses": lambda data: None}, r"function of \(data, seed\)"),
        ({"analyses": [PLAIN, FULL]}, "in a dictionary"),
        ({"analyses": PLAIN.with_covariate("a", "absent")}, "not a column"),
        ({"quantities": "b"}, "no estimate 'b'"),
        ({"model": sk.Model("y = a", {"a": sk.Normal(1)})}, "no value for"),
        ({"design": DESIGN.table}, "sk.read_data"),
    ],
)
def test_a_bad_study_is_refused_before_it_starts(changes, message):
    with pytest.raises(sk.SaemkitError, match=message):
        sk.study(**{"model": PLAIN, "design": DESIGN} | changes)


def test_arms_keep_their_own_doses_and_times():
    bolus = sk.regimen(sk.Dose(10), [1], subjects=2)
    infused = sk.regimen(sk.Dose(20, duration=4), [2, 4], covariates={"SS": 1})
    design = sk.arms({"z": bolus, "a": infused})
    model = sk.Model("ddt[x] = -k * x\ny = x", {"k": sk.LogNormal(0.5, covariates=["ARM"])})
    found = sk.predict(model, design, {"beta(k,ARM=a)": np.log(2)})
    assert found["id"].tolist() == [1, 2, 3, 3]
    expected = [10 * np.exp(-0.5)] * 2 + list(-5 * np.expm1([-2, -4]))
    assert found["pred"].tolist() == pytest.approx(expected)
