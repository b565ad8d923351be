"""Bad input for a family is named, with its rows, and no standard error is made up."""

import numpy as np
import pandas as pd
import pytest

import saemkit as sk
from support.outcomes import free, loglik, positive, table


@pytest.mark.parametrize(
    ("call", "values", "message"),
    [
        ("poisson(a)", [1, -2, 3], r"whole number from 0, and is -2 \(row 1\)"),
        ("negative_binomial(a, 2)", [1, 2, 0.5], r"and is 0.5 \(row 2\)"),
        ("bernoulli(a)", [0, 2, 2], r"0 or 1, and is 2 \(rows 1, 2\)"),
        ("binomial(3, a)", [0, 4, 3], r"\(row 1\).*no less than the observation"),
        ("bernoulli(a * t)", [0, 1, 1, 1], r"\(row 3\).*probability from 0 to 1"),
        ("bernoulli(a - t)", [0, 0], r"\(row 1\).*probability from 0 to 1"),
        ("poisson(a - t)", [0, 0], r"\(row 1\).*mean of 0 or more"),
        ("poisson(a, zeros=t)", [0, 0, 0], r"\(row 2\).*share of zeros"),
        ("ordinal(a, -a)", [1, 2, 3], "logits that rise"),
        ("ordinal(a, 2 * a)", [1, 2, 3, 1, 2, 3, 9], r"3 categories.* rarest is 9 \(row 6\)"),
        ("event(a)", [0, 1, 1], r"one event.*\(row 2\).*repeated=True"),
        ("event(a, interval=True)", [0, 1, 0], r"one event.*\(row 2\)"),
        ("event(a)", [1, 0], r"must be 0 \(row 0\).*status="),
        ("event(a)", [0], "No subject has enough rows"),
        ("event(a, repeated=True)", [0, 2], r"0 or 1, and is 2 \(row 1\)"),
        ("event(a - t)", [0, 1], r"\(row 1\).*hazard of 0 or more"),
        ("event(a / t)", [0, 0], "no value at t = 0"),
        ("loglik(log(observed()) * a)", [1, -1], r"\(row 1\).*finite log-density"),
    ],
)
def test_bad_observations_and_impossible_starts_name_their_rows(call, values, message):
    with pytest.raises(sk.SaemkitError, match=message):
        sk.fit(sk.Model(f"y = {call}", {"a": free(0.4)}), table(TIME=range(len(values)), DV=values))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y = 2 * poisson(a)", {}, "must be all of an output"),
        ("y = poisson(a, 1, 2)", {}, r"write it as poisson\(mean, zeros=0\)"),
        ("y = poisson(a, mean=1)", {}, "write it as"),
        ("y = poisson(a, zero=0.1)", {}, "write it as"),
        ("y = binomial(a)", {}, "write it as"),
        ("y = ordinal()", {}, r"write it as ordinal\(l1, l2, \.\.\.\)"),
        ("y = event(a, repeated=a)", {}, "True or False"),
        ("y = poison(a)", {}, "Did you mean 'poisson'"),
        ("y = poisson(a) if t > 1 else a", {}, "different families"),
        ("y = poisson(a * observed())", {}, "its own observed"),
        ("y = event(a * previous(t, first=1))", {}, "holds between the rows"),
        ("m = a + previous(m)\ny = m", {}, "needs first="),
        ("y = a + previous(t, 0)", {}, r"previous\(x, first=0\)"),
        ("y = poisson(a)", {"error": "combined"}, "no residual error"),
        ("y = event(a)", {"solver": "ll"}, "cannot integrate a hazard"),
        ("y = ordinal(a)", {"categories": {"y": [1, 2, 3]}}, "must be 2 rising numbers"),
        ("y = poisson(a)", {"categories": {"y": [1, 2]}}, "by ordinal output"),
    ],
)
def test_a_family_that_is_miswritten_is_refused(text, options, message):
    with pytest.raises(sk.ModelError, match=message):
        sk.Model(text, {"a": free(1)}, **options)


def test_a_column_or_a_parameter_may_have_a_familys_name():
    data = table(TIME=0, DV=[2], event=[3], previous=[0.5])
    found = loglik("y = poisson(poisson * event * previous)", data, poisson=2)
    assert found == pytest.approx(2 * np.log(3) - 3 - np.log(2))


@pytest.mark.parametrize(("text", "error"), [("poisson(a)", "constant"), ("a", "student")])
def test_censoring_needs_a_gaussian_error(text, error):
    data = table(TIME=range(3), DV=[1, 2, 3], CENS=[1, 0, 0])
    with pytest.raises(sk.DataError, match=r"only a Gaussian error.*\(row 0\)"):
        sk.fit(sk.Model(f"y = {text}", {"a": free(1)}, error), data)


def trial(seed, size=60):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"ID": np.repeat(range(size), 4), "TIME": np.tile(range(4), size)})
    return frame.assign(ARM=frame["ID"] % 2, X=rng.normal(size=4 * size)), rng


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("iiv", [False, True])
@pytest.mark.parametrize("call", ["bernoulli(expit(a))", "poisson(exp(a))", "event(exp(a), True)"])
def test_an_arm_with_no_responses_is_separation(call, iiv, seed):
    frame, rng = trial(seed)
    chances = np.repeat(rng.uniform(0.1, 0.9, 60), 4) * (frame["TIME"] > 0)
    frame["DV"] = 1 * (rng.random(240) < chances)
    model = sk.Model(f"y = {call}", {"a": sk.Normal(0, iiv=iiv, covariates=["ARM"])})
    assert sk.fit(model, sk.read_data(frame)).undetermined == ()
    data = sk.read_data(frame.assign(DV=frame["DV"] * (1 - frame["ARM"])))
    for verb in sk.saem, sk.fit:
        with pytest.warns(sk.FitWarning, match=r"Perfect separation: beta\(a,ARM\) can go on"):
            found = verb(model, data)
        assert found.undetermined == ("beta(a,ARM)",)
    assert np.isnan(found.se["beta(a,ARM)"]) and 0 < found.se["a"] < 1


@pytest.mark.parametrize("seed", range(3))
def test_a_covariate_that_parts_all_the_responses_is_separation(seed):
    frame, _ = trial(seed)
    data = sk.read_data(frame.assign(DV=1 * (frame["X"] > 0.3)))
    with pytest.warns(sk.FitWarning) as caught:
        fit = sk.fit(
            sk.library.logistic("X", iiv=False).with_initial({"base": 0, "slope": 0}), data
        )
    assert any("Perfect separation: base, slope" in str(x.message) for x in caught)
    assert fit.se.isna().all()


def test_one_response_in_a_large_arm_is_no_separation():
    frame, rng = trial(0, 400)
    frame["DV"] = np.where(frame["ARM"], frame.index == 5, rng.random(1600) < 0.3) * 1
    fit = sk.fit(sk.library.logistic("ARM", iiv=False), sk.read_data(frame))
    cells = frame.groupby(["ARM", "DV"]).size()
    assert fit.se["slope"] == pytest.approx(np.sqrt((1 / cells).sum()), rel=0.05)


@pytest.mark.parametrize(("empty", "lost"), [(1, "gap2"), (3, "gap3"), (4, "gap3")])
def test_a_category_that_nobody_is_in_is_named(empty, lost):
    frame, rng = trial(0)
    frame["DV"] = rng.choice([x for x in (1, 2, 3, 4) if x != empty], 240)
    with pytest.warns(sk.FitWarning) as caught:
        fit = sk.fit(sk.library.proportional_odds(4, "X", iiv=False), sk.read_data(frame))
    assert any(f"Nobody is in category {empty} of y" in str(x.message) for x in caught)
    assert np.isnan(fit.se[lost]) and 0 < fit.se["slope"] < 0.2


def test_counts_with_too_few_zeros_have_a_share_of_0_and_no_warning():
    frame, rng = trial(0)
    data = sk.read_data(frame.assign(DV=rng.binomial(4, 0.5, 240)))
    fit = sk.fit(sk.library.counts("negative-binomial", None, zeros=True, iiv=False), data)
    assert fit.se[["p0", "size"]].isna().all()
    assert fit.estimates["base"] == pytest.approx(data.table["DV"].mean(), rel=0.01)


def test_a_fits_categories_hold_for_data_that_lack_some():
    frame, rng = trial(0)
    data = sk.read_data(frame.assign(DV=rng.choice([0, 1, 2], 240)))
    fit = sk.fit(sk.library.proportional_odds(3, None, iiv=False), data)
    found = sk.evaluate(fit, table(TIME=[0], DV=[2])).loglik
    assert found == pytest.approx(np.log((data.table["DV"] == 2).mean()), abs=0.01)
    assert set(sk.simulate(fit, sk.regimen([], range(50))).table["DV"]) == {0, 1, 2}
    with pytest.raises(sk.DataError, match=r"one of the categories 0, 1, 2, and is 3 \(row 0\)"):
        sk.evaluate(fit, table(TIME=[0], DV=[3]))


def test_one_outcome_for_each_subject_cannot_show_a_variance():
    frame, rng = trial(0)
    data = sk.read_data(frame.assign(ID=range(240), DV=rng.integers(2, size=240)))
    with pytest.warns(sk.FitWarning) as caught:
        sk.fit(sk.library.logistic("X"), data)
    assert any("Each subject has one outcome" in str(x.message) for x in caught)


def test_what_has_no_meaning_is_refused_with_the_alternative():
    frame, rng = trial(0)
    data = sk.read_data(frame.assign(DV=rng.integers(2, size=240) * (frame["TIME"] > 0)))
    texts = "bernoulli(a)", "a", "bernoulli(a + 0 * previous())", "event(a, True)"
    fit, *others = (sk.fit(sk.Model(f"y = {x}", {"a": positive(0.3)}), data) for x in texts)
    for other in others:
        with pytest.raises(sk.SaemkitError, match="likelihoods do not compare"):
            sk.compare([fit, other])
    for verb, message in [
        (lambda: sk.bootstrap(others[2], "residual"), "y has none. Use method='case' or 'param"),
        (lambda: fit.likelihood("linearisation"), "Use the default method"),
        (lambda: fit.with_information("linearisation"), "Use the default method"),
        (lambda: sk.vpc(fit, prediction_corrected=True), "Use strata="),
        (lambda: sk.vpc(others[2], x="X"), "Use strata="),
        (lambda: sk.plots.individual_fits(others[2]), "use the VPC"),
        (lambda: sk.plots.residual_scatter(fit, ["cwres"]), "has iwres and npde"),
        (lambda: sk.exposure(others[1], data, between=(0, 1)), "Use sk.simulate"),
        (lambda: sk.simulate(others[1], sk.regimen([], [0, 1])), "Give previous a first="),
    ]:
        with pytest.raises(sk.SaemkitError, match=message):
            verb()
