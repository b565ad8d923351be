import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saemkit as sk
from saemkit._progress import watched
from saemkit.inference.building._effects import effect_ratios
from support import linear, occasions
from support.calculus import minimum
from support.cases import shared_file

MEANS = sk.Model("y = a", {"a": sk.Normal(5)})


def balanced(effects, subjects=60, seed=0, **columns):
    """Four repeats of each subject, whose mean depends on some of the covariates x1 to x4."""
    generator = np.random.default_rng(seed)
    table = pd.DataFrame(generator.normal(size=(subjects, 4)), columns=["x1", "x2", "x3", "x4"])
    table = table.assign(id=range(subjects), **columns)
    means = 5 + generator.normal(size=subjects) + sum(x * table[k] for k, x in effects.items())
    rows = table.assign(y=means).loc[np.repeat(range(subjects), 4)].reset_index(drop=True)
    noise = generator.normal(size=len(rows))
    return rows.assign(t=np.tile(range(4), subjects), y=rows["y"] + noise)


def fitted(frame, model=MEANS):
    return sk.fit(model, sk.read_data(frame, id="id", time="t", dv="y"))


def unexplained(frame, columns):
    """The sum of squares of the subjects' means. -2LL is N times its logarithm, and a constant."""
    means = frame.groupby("id").agg({"y": "mean", **dict.fromkeys(columns, "first")})
    design = pd.get_dummies(means[columns].assign(one=1), drop_first=True).to_numpy(float)
    return np.linalg.lstsq(design, means["y"])[1][0]


def relations(fit):
    """Each by its parameter and its column, whatever its form."""
    texts = [(k, text) for k, x in fit.model.parameters.items() for text in x.covariates]
    return {(k, text.removeprefix("log(").split()[0]) for k, text in texts}


def search(*arguments, **options):
    return sk.search_covariates(*arguments, workers=1, **options)


def test_a_covariates_score_is_that_of_a_regression_on_the_subjects_means():
    frame = balanced({"x1": 0.6}, site=np.resize(["a", "b", "c"], 60))
    table = sk.proposals(fitted(frame, MEANS.with_covariate("a", "x2")), errors=False).table()
    table = table.rename(lambda label: label.split()[0])
    assert sorted(table.index) == ["site", "x1", "x3", "x4"]
    for column, row in table.iterrows():
        expected = 60 * (1 - unexplained(frame, ["x2", column]) / unexplained(frame, ["x2"]))
        assert row["fall"] == pytest.approx(expected, rel=0.01, abs=0.01)
        assert row["p"] == pytest.approx(stats.chi2.sf(row["fall"], 1 + (column == "site")))


@pytest.mark.long
def test_scores_are_near_the_exact_falls_for_a_correlation_and_a_covariate_that_changes():
    frame = linear.simulated_frame(200)
    frame["z"] = np.random.default_rng(0).normal(size=len(frame))
    frame["y"] += 0.1 * frame["z"]
    fit = fitted(frame, linear.MODEL.with_correlated([]))
    falls = sk.proposals(fit, "z", parameters="a", errors=False).table()["fall"]

    def deviance(values):
        moved = frame.assign(y=frame["y"] - values.get("z", 0) * frame["z"])
        return linear.deviances(moved, values).sum()

    start = fit.estimates.to_dict()
    for added, label in ({"z": 0.1}, "z "), ({"cov(a,b)": 0.6}, "correlation of a and b"):
        exact = deviance(start) - deviance(minimum(deviance, start | added)[0])
        assert falls[falls.index.str.startswith(label)].item() == pytest.approx(exact, rel=0.12)
        assert exact > 3


@pytest.mark.parametrize("slope", [sk.Normal(1, iiv=False), sk.Normal(1, iiv=False, fixed=True)])
def test_a_parameter_with_no_random_effect_or_a_fixed_value_can_be_tested(slope):
    frame = balanced({})
    frame["y"] += (1 + 0.1 * frame["x1"]) * frame["t"]
    fit = fitted(frame, sk.Model("y = a + b * t", {"a": sk.Normal(5), "b": slope}))
    found = sk.proposals(fit, "x1", parameters="b", errors=False)
    ((label, expected),) = found.table()["fall"].items()
    real = 2 * (sk.fit(found.model(label), fit.data).loglik - fit.loglik)
    assert expected == pytest.approx(real, rel=0.05, abs=0.05)


@pytest.mark.long
def test_with_occasions_every_score_is_near_its_real_fall():
    model = occasions.LINEAR.with_correlated([]).with_correlated([], iov=True)
    frame = occasions.linear_frame(150)
    fit = sk.fit(model, sk.read_data(frame.assign(z=frame.iloc[:, 0].factorize()[0] % 2)))
    found = sk.proposals(fit, errors=False)
    assert found.table().index.str.contains("between occasions").any()
    for label, expected in found.table()["fall"].items():
        real = 2 * (sk.fit(found.model(label), fit.data).loglik - fit.loglik)
        assert expected == pytest.approx(real, rel=0.25, abs=0.1), label


def test_the_error_models_are_fitted_and_only_a_nested_one_has_a_test(fit):
    table = sk.proposals(fit).table().query("kind == 'error'")
    combined = sk.fit(fit.model.with_error("combined"), fit.data)
    test = sk.likelihood_ratio(fit, combined)
    assert table.loc["combined error", "fall"] == pytest.approx(test.statistic, abs=0.1)
    assert table["p"].dropna().to_dict() == pytest.approx({"combined error": test.p}, abs=0.005)


def test_columns_that_cannot_be_used_are_set_aside_by_name():
    columns = {"same": 1.0, "sparse": np.where(np.arange(60) < 9, np.arange(60), np.nan)}
    columns |= {"twice": lambda x: 2.2 * x["x1"] + 3, "name": [f"s{k}" for k in range(60)]}
    columns |= {"site": np.resize(list("abc"), 60), "centre": np.resize(list("zyx"), 60)}
    columns |= {"region": np.resize(list("abcacb"), 60), "race": np.resize([1.0, 2, 3, 4], 60)}
    notes = sk.proposals(fitted(balanced({}, **columns)), errors=False).notes
    assert [x.replace(" is set aside. It", "") for x in notes] == [
        "same is the same for every subject.",
        "sparse is missing for 51 of 60 subjects. Fill it in to try it.",
        "twice is a copy of x1.",
        "name has 60 levels, which is too many.",
        "centre is a copy of site.",
        "race is tried as a number. If it labels groups, pass categorical=['race'] to read_data.",
    ]


def exact_stepwise(frame, enters, stays):
    def fall(without, with_it):
        return 60 * np.log(unexplained(frame, without) / unexplained(frame, with_it))

    kept, columns = [], ["x1", "x2", "x3", "x4"]
    while gains := {x: fall(kept, [*kept, x]) for x in columns if x not in kept}:
        if max(gains.values()) < enters:
            break
        kept.append(max(gains, key=gains.get))
    while losses := {x: fall([y for y in kept if y != x], kept) for x in kept}:
        if min(losses.values()) > stays:
            break
        kept.remove(min(losses, key=losses.get))
    return {("a", x) for x in kept}


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(6))
def test_the_search_selects_what_exact_stepwise_regression_does(seed):
    frame = balanced({"x1": 0.9, "x2": 0.5, "x3": 0.35}, seed=seed)
    fit, levels = fitted(frame), stats.chi2.isf([0.01, 0.001], 1)
    assert relations(search(fit).best) == exact_stepwise(frame, *levels)
    assert relations(search(fit, criterion="bic").best) == exact_stepwise(frame, *[np.log(60)] * 2)


def test_the_classical_search_fits_every_candidate_and_the_log_adds_up():
    fit = fitted(balanced({"x1": 0.9, "x2": 0.7}))
    ranked, classical = search(fit), search(fit, classical=True)
    assert classical.best.model == ranked.best.model
    assert classical.table().groupby("step")["change"].count().tolist() == [4, 3, 2, 2]
    assert ranked.table()["change"].count() < 5
    total = ranked.table().query("taken")["change"].sum()
    assert total == pytest.approx(2 * (fit.loglik - ranked.best.loglik))
    assert all(x.data is fit.data for x in ranked.fits)


def test_forced_and_forbidden_relations_and_the_models_own_are_respected():
    fit = fitted(balanced({"x1": 0.9, "x2": 0.9}), MEANS.with_covariate("a", "x4"))
    found = search(fit, force=[("a", "x3")], forbid=[("a", "x1")])
    assert relations(found.best) == {("a", "x4"), ("a", "x3"), ("a", "x2")}


def test_two_covariates_that_are_too_alike_are_named():
    frame = balanced({"x1": 0.9}, twin=lambda x: x["x1"] + 0.05 * x["x2"])
    (note,) = [x for x in search(fitted(frame)).notes if "cannot tell them apart" in x]
    assert {"x1", "twin"} <= set(note.replace(".", "").split())


def test_a_candidate_that_fails_is_listed_and_the_search_goes_on(monkeypatch):
    def failing(model, *arguments, **options):
        if "x1" in str(model.parameters["a"].covariates):
            raise sk.ModelError("No luck.")
        return sk.fit(model, *arguments, **options)

    monkeypatch.setattr("saemkit.inference.building._fitting.fit", failing)
    with pytest.warns(sk.FitWarning, match="failed, so a better model may have been missed"):
        found = search(fitted(balanced({"x1": 1, "x2": 0.9})))
    assert relations(found.best) == {("a", "x2")}
    assert "Failed. No luck." in found.table()["reason"].tolist()


@pytest.mark.long
def test_a_search_that_is_stopped_resumes_and_is_the_same_on_any_workers(tmp_path, monkeypatch):
    def stop(progress):
        if progress.stage.startswith("Step 2"):
            raise KeyboardInterrupt

    fit = fitted(balanced({"x1": 0.9, "x2": 0.7}))
    with pytest.raises(KeyboardInterrupt), watched(stop):
        search(fit, checkpoint=tmp_path)
    assert (tmp_path / "round-1" / "replicates.jsonl").read_text()
    whole = sk.search_covariates(fit, workers=2)
    assert search(fit, checkpoint=tmp_path).table().equals(whole.table())
    monkeypatch.setattr("saemkit.inference.building._fitting.fit", None)
    assert search(fit, checkpoint=tmp_path).best.estimates.equals(whole.best.estimates)
    with pytest.raises(sk.SaemkitError, match="another model or choice of candidates"):
        search(fit, ["x2"], checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["Wieght"]}, "Did you mean 'Weight'"),
        ({"covariates": []}, "one or more columns"),
        ({"parameters": ["Cl"]}, "parameters"),
        ({"force": ("CL", "Weight")}, "pairs of a parameter and a column"),
        ({"force": [("V", "Weight")], "forbid": [("V", "Weight")]}, "both forced and forbidden"),
        ({"force": [("V", "Concentration")]}, "forced, but Concentration is set aside"),
        ({"forward": 5}, "forward"),
        ({"criterion": "aic"}, "criterion"),
    ],
)
def test_a_search_refuses_what_it_cannot_do(fit, options, message):
    with pytest.raises(sk.SaemkitError, match=message):
        search(fit, **options)


def test_the_covariate_plot_shows_each_test(fit):
    expected = sk.proposals(fit, errors=False).table().loc["log(Weight / 70) on V", "p"]
    figure = sk.plots.covariates(fit, ["V", "CL"], columns="Weight")
    titles = [plot.title.text.text for plot, *_ in figure.children[-1].children]
    assert float(titles[0].split()[-1]) == pytest.approx(expected, abs=0.01)
    assert titles[1] == ""  # CL has it already.


def test_the_forest_plot_has_each_effect_at_its_percentiles_or_levels(model, data):
    frame = data.table.assign(arm=np.where(data.table["Id"] > 6, "b", "a"))
    larger = model.with_covariate("V", "log(Weight / 70)").with_covariate("ka", "arm")
    fit = sk.fit(larger, sk.read_data(frame))
    ((plot, *_),) = sk.plots.covariate_effects(fit, level=0.9).children[-1].children
    labels = [x.text for x in plot.yaxis[0].major_label_overrides.values()]
    assert labels[:3] == ["ka: arm b", "V: Weight 58.2, against 70.5", "V: Weight 80, against 70.5"]
    ratios, table = effect_ratios(fit, 0.9), fit.table(0.9)[["estimate", "lower", "upper"]]
    expected = [
        np.exp(table.loc["beta(ka,arm=b)"]),
        (80 / 70.5) ** table.loc["beta(V,log(Weight / 70))"],
        np.exp((80 - 70.5) * table.loc["beta(CL,Weight)"]),
    ]
    np.testing.assert_allclose(ratios.iloc[[0, 2, 4]], expected, rtol=1e-5)


def test_psns_case_selects_weight_on_the_volume_and_the_clearance():
    data = sk.read_data(shared_file("covariates/pheno_ch.csv"))
    found = search(sk.fit(sk.library.pk(1, "bolus").with_error("constant"), data))
    assert relations(found.best) == {("V", "WGT"), ("CL", "WGT")}
