"""Whatever can be fitted can be predicted, simulated, checked, saved and fitted again."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import saemkit as sk

L = sk.LogNormal
TRUTH = {"V": 20, "CL": 2, "omega2(V)": 0.06, "omega2(CL)": 0.06, "sigma_prop": 0.1}
TIMES = [1, 2, 4, 8, 12]
METHODS = ["case", "residual", "parametric", "conditional"]
BOLUS = sk.Model("ddt[c] = -CL / V * c\ny = c / V", {"V": L(20), "CL": L(2)}, "proportional")
BASELINE = sk.Model("ddt[c] = -CL / V * c\ny = 3 + c / V", BOLUS.parameters, "proportional")
LAGGED = sk.Model(
    "ddt[gut] = -3 * gut\nlag[gut] = tlag\nddt[c] = 3 * gut - CL / V * c\ny = c / V",
    BOLUS.parameters | {"tlag": L(0.7, fixed=True)},
    "combined",
).with_fixed({"omega2(tlag)": 0.1, "sigma_add": 0.05})


def trial(model=BOLUS, times=TIMES, dose=None, **options):
    design = sk.regimen(dose or sk.Dose(100), times, subjects=18, **options)
    return sk.simulate(model, design, TRUTH)


def with_placebo():
    arms = {str(x): sk.regimen(sk.Dose(x), TIMES, subjects=10) for x in (0, 100)}
    return sk.simulate(BASELINE, sk.arms(arms), TRUTH)


def with_occasions():
    model = BOLUS.with_parameter("CL", L(2, iov=True))
    design = sk.periods([sk.regimen(sk.Dose(100), TIMES, subjects=12)] * 2)
    return model, sk.simulate(model, design, TRUTH | {"gamma2(CL)": 0.04})


GROUPS = {"covariates": {"SITE": [1, 2, 3] * 6, "FORM": ["a", "b"] * 9}, "categorical": ["SITE"]}
KINDS = {
    "an additive term fixed at 0": lambda: (
        BOLUS.with_error("combined").with_fixed({"sigma_add": 0}),
        trial(),
    ),
    "a proportional term fixed at 0": lambda: (
        BOLUS.with_error("combined2").with_fixed({"sigma_prop": 0}),
        trial(),
    ),
    "a variance fixed at 0": lambda: (BOLUS.with_fixed({"omega2(V)": 0}), trial()),
    "no random effect": lambda: (BOLUS.with_fixed({"omega2(V)": 0, "omega2(CL)": 0}), trial()),
    "every value fixed": lambda: (BOLUS.with_fixed(TRUTH), trial()),
    "a placebo arm": lambda: (BASELINE, with_placebo()),
    "categories": lambda: (
        BOLUS.with_covariate("CL", "SITE").with_covariate("V", 'FORM == "b"'),
        trial(**GROUPS),
    ),
    "a lag, and samples before it": lambda: (LAGGED, trial(LAGGED, [0, 0.5, *TIMES])),
    "censored samples before the dose": lambda: (BOLUS, trial(times=[0, *TIMES]).censor(0.05)),
    "an estimate at a bound": lambda: (
        BOLUS.with_parameter("CL", sk.LogitNormal(1, bounds=(0.5, 1.5))),
        trial(),
    ),
    "a steady state": lambda: (BOLUS, trial(dose=sk.Dose(100, every=12, steady_state=True))),
    "one sample each": lambda: (
        BOLUS.with_fixed({"V": 20, "omega2(V)": 0, "sigma_prop": 0.1}),
        trial(times=[8]),
    ),
    "occasions": with_occasions,
}


@cache
def fitted(kind):
    with warnings.catch_warnings(action="ignore" if "bound" in kind else "error"):
        return sk.fit(*KINDS[kind]())


def one_subject(fit):
    return sk.read_data(fit.data.table.query("ID == 2"))


def saved(fit, folder):
    fit.save(folder / "fit")
    sk.write_model(fit.model.with_initial(fit.estimates), folder / "model.toml")
    sk.write_tables(fit.tables(), folder / "tables.xlsx")
    assert str(sk.load(folder / "fit")) == str(fit)
    return sk.predict(sk.read_model(folder / "model.toml"), fit.data)["pred"]


def bootstrapped(method):
    def verb(fit, _):
        result = sk.bootstrap(fit, method, n=3, workers=1)
        assert str(result)
        return result.samples.dropna().iloc[0]

    return verb


def drawn(fit, _):
    for name in "individual_fits", "observed_vs_predicted", "convergence", "likelihood", "data":
        getattr(sk.plots, name)(fit)
    sk.plots.vpc(fit, prediction_corrected=True, simulations=20)
    return [len(str(fit)), len(fit.concerns)]


# Each gives numbers, which must all be finite.
VERBS = {
    "predict": lambda fit, _: sk.predict(fit, one_subject(fit))["pred"],
    "curves": lambda fit, _: sk.curves(fit, fit.data, subjects=[1, 2])["pred"],
    "simulate": lambda fit, _: sk.simulate(fit, one_subject(fit)).observations["dv"],
    "uncertainty": lambda fit, _: sk.simulate(fit, uncertainty=True).observations["dv"],
    "evaluate": lambda fit, _: sk.evaluate(fit, one_subject(fit)).individual,
    "likelihoods": lambda fit, _: [
        fit.likelihood("quadrature", nodes=3).loglik, *sk.compare([fit])["AIC"]
    ],
    "conditional": lambda fit, _: fit.conditional(tolerance=0.2).mean,
    "residuals": lambda fit, _: sk.npde_tests(sk.residuals(fit, 50))["p"],
    "vpc": lambda fit, _: sk.vpc(
        fit, prediction_corrected=True, time_after_dose=True, simulations=20
    ).bands[["observed", "lower", "upper"]],
    "own effects": lambda fit, _: sk.predict(fit, one_subject(fit), effects="individual")["pred"],
    "exposure": lambda fit, _: sk.exposure(fit, fit.data, between=(0, 9), above=1),
    "doses": lambda fit, _: sk.compare_doses(
        fit, {"a": sk.Dose(100)}, between=(0, 9), target="auc > 9", subjects=20, uncertainty=True
    ).attainment(),
    "forecast": lambda fit, _: sk.forecast(
        fit, one_subject(fit), {"a": sk.Dose(100, 30)}, between=(30, 40), samples=40
    ).curves(error=True).iloc[:, 1:],
    "solver errors": lambda fit, _: sk.solver_errors(fit),
    "plots": drawn,
    "files": saved,
    "refit": lambda fit, _: sk.fit(fit.model.with_initial(fit.estimates), fit.data).estimates,
    "multistart": lambda fit, _: sk.multistart(fit.model, fit.data, 2).table(),
    "posterior": lambda fit, _: sk.posterior(fit.model, fit.data, draws=20, warmup=100).estimates,
    "study": lambda fit, _: [len(str(sk.study(fit, fit.data, n=2, workers=1)))],
    **{f"{x} bootstrap": bootstrapped(x) for x in METHODS},
}  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_each_verb_takes_each_kind_of_fit(kind, tmp_path):
    for name, verb in VERBS.items():
        is_quiet = "bound" not in kind and name not in ("posterior", "study") and "boot" not in name
        with warnings.catch_warnings(
            action="error" if is_quiet else "ignore", category=sk.FitWarning
        ):
            numbers = np.asarray(verb(fitted(kind), tmp_path), float)
        assert numbers.size and np.isfinite(numbers).all(), name


def test_a_new_design_may_have_some_of_the_categories_and_no_others():
    fit = fitted("categories")
    x, design = fit.estimates, lambda **own: sk.regimen(sk.Dose(100), [4], covariates=own)
    found = sk.predict(fit, design(SITE=[3, 1], FORM="a"))["pred"]
    clearances = x["CL"] * np.exp([x["beta(CL,SITE=3)"], 0])
    assert found.tolist() == pytest.approx(100 / x["V"] * np.exp(-4 * clearances / x["V"]))
    for own, message in [
        ({"SITE": 4, "FORM": "a"}, "no coefficient for SITE = 4"),
        ({"SITE": 1, "FORM": "B"}, "no coefficient for FORM = B"),
        ({"FORM": "a"}, "needs SITE"),
    ]:
        with pytest.raises(sk.DataError, match=message):
            sk.predict(fit, design(**own))


def test_a_placebo_is_predicted_alone_and_has_a_time_after_dose():
    fit = fitted("a placebo arm")
    assert sk.predict(BOLUS, sk.regimen(sk.Dose(0), TIMES))["pred"].tolist() == [0] * 5
    points = sk.vpc(fit, strata="ARM", time_after_dose=True, simulations=20).points
    assert points.groupby("stratum")["time"].sum().tolist() == [10 * sum(TIMES)] * 2
    undosed = sk.evaluate(fit, sk.read_data(fit.data.table.query("AMT != 0")))
    with pytest.warns(sk.FitWarning, match="Subject 1, 2.* no dose to count from"):
        sk.vpc(undosed, time_after_dose=True, simulations=20)
    skipped = sk.regimen([sk.Dose(100), sk.Dose(0, 12)], [13])
    assert skipped.observations["tad"].item() == 13


def test_a_corrected_vpc_says_which_samples_have_no_scale():
    check = sk.vpc(
        fitted("a lag, and samples before it"), prediction_corrected=True, simulations=20
    )
    assert sorted(set(check.points["time"])) == TIMES
    assert check.notes[0].startswith("Left out 36 observations whose population")


def test_strata_part_a_value_that_most_subjects_share_from_the_rest():
    fit = fitted("every value fixed")
    for values, expected in (
        (np.maximum, ["X 0 to 0", "X 1 to 6"]),
        (np.minimum, ["X -6 to -1", "X 0 to 0"]),
    ):
        offset = 12 if values is np.maximum else 7
        data = sk.read_data(fit.data.table.assign(X=values(fit.data.table["ID"] - offset, 0)))
        strata = sk.vpc(sk.evaluate(fit, data), strata="X", simulations=20).bands["stratum"]
        assert list(pd.unique(strata)) == expected


def test_an_error_of_0_simulates_the_predictions_and_is_no_start_for_a_fit():
    exact = sk.simulate(fitted("a variance fixed at 0"), None, {"sigma_prop": 0}).table
    assert exact["DV"].dropna().tolist() == exact["true(y)"].dropna().tolist()
    with pytest.raises(sk.ModelError, match="above 0"):
        sk.fit(BOLUS.with_initial({"sigma_prop": 0}), trial())
