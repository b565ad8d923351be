"""Fits of each family: the exact maxima, the values that were simulated, and their checks."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import saemkit as sk
from saemkit.diagnostics._survival import by_cell, mean_events, survival
from support.outcomes import MODELS, free, positive, shared_case

library = sk.library


@pytest.mark.sweep
@pytest.mark.parametrize("name", MODELS)
def test_each_shared_case_reaches_its_exact_maximum(name):
    model, data, exact = shared_case(name)
    fit, errors = sk.fit(model, data), pd.Series(exact["se"])
    assert -2 * fit.loglik == pytest.approx(exact["m2ll"], abs=0.1)
    assert (((fit.estimates - pd.Series(exact["estimates"])) / errors).abs() < 0.25).all()
    assert (fit.se / errors).tolist() == pytest.approx([1] * len(errors), abs=0.1)


def test_a_logistic_fit_reaches_the_maximum_of_plain_quadrature():
    truth = {"base": -1, "slope": 0.4, "omega2(base)": 4}
    data = sk.simulate(library.logistic(), sk.regimen([], range(6), subjects=80), truth)
    signs = 2 * data.table["DV"].to_numpy().reshape(80, 6, 1) - 1
    nodes, weights = special.roots_hermitenorm(100)

    def deviance(x):
        logits = x[0] + x[1] * np.c_[:6] + np.sqrt(x[2]) * nodes
        return -2 * np.log(special.expit(signs * logits).prod(1) @ weights / weights.sum()).sum()

    best, fit = optimize.minimize(deviance, [*truth.values()]), sk.fit(library.logistic(), data)
    assert deviance(fit.estimates.to_numpy()) == pytest.approx(best.fun, abs=0.02)
    assert -2 * fit.loglik == pytest.approx(best.fun, abs=0.05)
    assert -2 * fit.likelihood("quadrature", nodes=30).loglik == pytest.approx(best.fun, abs=0.02)


def arms(times, subjects=60):
    return sk.arms({x: sk.regimen([], times, subjects=subjects) for x in (0, 1)}, "X")


def joint(**options):
    """Daily doses, with a few samples of the concentration."""
    model = library.hazard("weibull", library.pk(1, "bolus"), **options)
    times = {"cp": [0.1, 0.9, 3.5], "event": [0, 6]}
    doses = {x: sk.regimen(sk.Dose(x, every=2, count=3), times, subjects=40) for x in (10, 40)}
    truth = {"V": 5, "CL": 2, "Te": 15, "shape": 0.8, "slope": 0.3, "sigma_prop(cp)": 0.1}
    truth |= {"omega2(V)": 0.05, "omega2(CL)": 0.1}
    return model.with_error({"cp": "proportional"}), sk.arms(doses, "X"), truth


BASE, WAITS = {"base": 0.5, "slope": -0.7, "omega2(base)": 0.6}, {"Te": 5, "slope": -0.6}
FRAIL = WAITS | {"Te": 2, "shape": 1.4, "omega2(Te)": 0.2}
RANDOM = {"base": sk.Normal(), "slope": free()}
KINDS = {
    "binary": lambda: (library.logistic("X"), arms(range(6)), BASE),
    "binomial": lambda: (
        sk.Model("y = binomial(5 + t, expit(base + slope * X))", RANDOM), arms(range(3)), BASE
    ),
    "ordinal": lambda: (
        library.proportional_odds([0, 1, 2, 4], "X"),
        arms(range(5)),
        BASE | {"base": -1, "gap2": 1, "gap3": 1.5},
    ),
    "poisson": lambda: (library.counts(driver="X"), arms(range(4)), BASE | {"base": 3}),
    "extra zeros": lambda: (
        library.counts("negative-binomial", "X", zeros=True),
        arms(range(6)),
        BASE | {"base": 9, "size": 3, "p0": 0.2},
    ),
    "student": lambda: (
        sk.Model("y = base + slope * X", RANDOM, "student"),
        arms(range(6)),
        BASE | {"sigma_add": 0.3, "sigma_df": 3},
    ),
    "markov": lambda: (
        sk.Model("y = bernoulli(expit(base + slope * previous(first=0)))", RANDOM),
        arms(range(10)),
        BASE | {"slope": -1.5},
    ),
    "autoregressive": lambda: (
        sk.Model("y = base + slope * previous(observed() - base, first=0)", RANDOM),
        arms(range(6)),
        BASE | {"slope": 0.5, "sigma_add": 0.4},
    ),
    "occasions": lambda: (
        sk.Model("y = poisson(base)", {"base": sk.LogNormal(iov=True)}),
        sk.periods([arms(range(2), 25)] * 3),
        {"base": 6, "omega2(base)": 0.3, "gamma2(base)": 0.2},
    ),
    "event": lambda: (library.hazard("weibull", "X"), arms([0, 8]), WAITS | {"shape": 0.6}),
    "late entry": lambda: (
        library.hazard("gompertz", "X"),
        sk.arms({x: arms([x, 9], 30) for x in (0, 2)}, "ENTRY"),
        WAITS | {"growth": 0.15},
    ),
    "interval": lambda: (
        library.hazard("weibull", "X", interval=True), arms(range(8)), WAITS | {"shape": 1.5}
    ),
    "repeated": lambda: (library.hazard("weibull", "X", repeated=True), arms([0, 6], 30), FRAIL),
    "counted": lambda: (
        library.hazard("weibull", "X", repeated=True, interval=True), arms([0, 1, 3, 6], 30), FRAIL
    ),
    "joint": joint,
}  # fmt: skip


@cache
def fitted(kind):
    """From no starting values."""
    model, design, truth = KINDS[kind]()
    return sk.fit(model, sk.simulate(model, design, truth)), pd.Series(truth)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", KINDS)
def test_simulated_data_give_back_their_values_and_pass_their_checks(kind):
    fit, truth = fitted(kind)
    # Wald's test would not do: a variance's error is far from symmetric in so few subjects.
    ratio = 2 * (fit.loglik - sk.evaluate(fit, fit.data, truth).loglik)
    assert fit.se.notna().all() and 0 < ratio < stats.chi2.ppf(0.999, len(truth))
    bands = sk.vpc(fit, strata="X", level=0.99, simulations=300).bands
    assert bands["outside"].mean() < 0.1 and bands["lower"].notna().mean() > 0.95
    assert (sk.npde_tests(sk.residuals(fit, 200))["p"] > 0.001).all()


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("kind", "wrong"),
    [
        ("binary", {"base": 2}),
        ("ordinal", {"gap2": 2.5}),
        ("extra zeros", {"p0": 0.5}),
        ("event", {"shape": 2}),
        ("interval", {"Te": 2.5}),
        ("repeated", {"Te": 1}),
        ("counted", {"Te": 4}),
    ],
)
def test_wrong_values_fail_the_checks(kind, wrong):
    fit, _ = fitted(kind)
    other = sk.evaluate(fit, fit.data, wrong)
    assert sk.vpc(other, simulations=100).bands["outside"].mean() > 0.4
    assert sk.npde_tests(sk.residuals(other, 200))["p"].min() < 0.001


def saved(fit, folder):
    fit.save(folder / "fit")
    sk.write_model(fit.model, folder / "model.toml")
    sk.write_tables(fit.tables(), folder / "tables.xlsx")
    again = sk.load(folder / "fit")
    assert str(again) == str(fit) and sk.read_model(folder / "model.toml") == fit.model
    return again.predictions["ipred"].dropna()


def drawn(fit, _):
    names = "vpc", "npde", "residual_scatter", "residual_distribution", "convergence", "data"
    return [len(getattr(sk.plots, name)(fit).children) for name in names] + [len(str(fit.model))]


def few(fit):
    return sk.read_data(fit.data.table.query("ID <= 3"))


VERBS = {
    "curves": lambda fit, _: sk.curves(fit, fit.data, subjects=[1])["pred"].dropna(),
    "predict": lambda fit, _: sk.predict(fit, few(fit), effects="individual")["pred"].iloc[-1:],
    "uncertainty": lambda fit, _: sk.simulate(
        fit, few(fit), replicates=2, uncertainty=True
    ).observations["dv"],
    "sandwich": lambda fit, _: fit.with_information("sandwich").se,
    "conditional": lambda fit, _: fit.conditional(tolerance=0.3).mean,
    "proposals": lambda fit, _: [len(str(sk.proposals(fit, errors=False)))],
    "influence": lambda fit, _: [len(str(sk.influence(fit)))],
    "files": saved,
    "plots": drawn,
    "posterior": lambda fit, _: sk.posterior(fit.model, few(fit), draws=20, warmup=100).estimates,
    "case": lambda fit, _: sk.bootstrap(fit, "case", 1, workers=1).samples,
    "parametric": lambda fit, _: sk.bootstrap(fit, "parametric", 1, workers=1).samples,
}  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_each_verb_takes_each_family(kind, tmp_path):
    for name, verb in VERBS.items():
        with warnings.catch_warnings(action="ignore" if name == "posterior" else "error"):
            numbers = np.asarray(verb(fitted(kind)[0], tmp_path), float)
        assert numbers.size and np.isfinite(numbers).all(), name


@pytest.mark.long
def test_a_posterior_of_a_rate_is_the_one_that_quadrature_gives():
    data = sk.simulate(library.hazard("exponential"), arms([0, 3], 6), {"Te": 4})
    events, exposure = data.table["DV"].sum(), data.table["TIME"].sum()
    priors = {"Te": sk.priors.Gaussian(2, 0.5)}
    found = sk.posterior(sk.Model("y = event(1 / Te)", {"Te": positive(2)}), data, priors=priors)
    x = np.linspace(-2, 5, 2000)
    mass = special.softmax(
        -events * x - exposure * np.exp(-x) + stats.norm.logpdf(x, np.log(2), 0.5)
    )
    logs = np.log(found.draws["Te"])
    assert logs.mean() == pytest.approx(mass @ x, abs=0.03)
    assert logs.std() == pytest.approx(np.sqrt(mass @ x**2 - (mass @ x) ** 2), rel=0.08)


def test_a_search_and_a_profile_find_a_covariates_effect_on_counts():
    fit, _ = fitted("poisson")
    without = sk.fit(library.counts(driver=None), fit.data)
    found = sk.search_covariates(without, ["X"], workers=1).best
    assert found.loglik == pytest.approx(fit.loglik, abs=0.05)
    limits = sk.profile(fit, ["slope"], workers=1).table().loc["slope", ["lower", "upper"]]
    assert limits.tolist() == pytest.approx(
        fit.table().loc["slope", ["lower", "upper"]].tolist(), abs=0.02
    )


def test_a_share_of_zeros_is_tested_at_the_edge_of_its_range():
    fit, _ = fitted("extra zeros")
    test = sk.likelihood_ratio(sk.fit(library.counts("negative-binomial", "X"), fit.data), fit)
    assert test.p == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, abs=0)


def test_the_area_under_a_hazard_gives_each_doses_risk():
    fit, _ = fitted("joint")
    design = sk.regimen(sk.Dose(40, every=2, count=3), {"event": [1, 6]}, subjects=4)
    areas = sk.exposure(fit, design, between=(1, 6), output="event", effects="none")["auc"]
    typical = dict.fromkeys(["omega2(V)", "omega2(CL)"], 0)
    unharmed = sk.evaluate(fit, sk.read_data(design.table.assign(DV=0)), typical)
    assert areas.tolist() == pytest.approx((-unharmed.likelihood().by_subject).tolist(), rel=1e-3)


def test_nothing_is_simulated_after_an_event_that_ended_all_observation():
    fit, _ = fitted("joint")

    def later(data):
        rows = data.table
        times = rows["TIME"].where((rows["DVID"] == "event") & (rows["DV"] == 1))
        return rows["TIME"] > times.groupby(rows["ID"]).transform("min")

    assert later(sk.simulate(fit)).any()
    final = sk.evaluate(fit, sk.read_data(fit.data.table[~later(fit.data)]))
    assert not later(sk.simulate(final)).any()
    assert "nothing is simulated after it" in " ".join(sk.vpc(final, simulations=20).notes)


@pytest.mark.parametrize("seed", range(4))
def test_the_curves_of_events_are_kaplan_and_meiers_and_nelsons(seed):
    rng = np.random.default_rng(seed)
    ends, has_event = np.ceil(rng.exponential(9, 50)), rng.random(50) < 0.7
    grid, entries = np.unique([0, *ends]), np.zeros(50)
    (found,) = survival(grid, entries, ends[None], np.where(has_event, ends, np.inf)[None])
    exact = stats.ecdf(stats.CensoredData(ends[has_event], right=ends[~has_event])).sf
    assert found == pytest.approx(exact.evaluate(grid), abs=1e-5)
    entries = np.floor(ends * rng.random(50))
    grid, times = np.unique([*entries, *ends]), ends[has_event]
    steps = [(times == t).sum() / max(((entries < t) & (t <= ends)).sum(), 1) for t in grid]
    events = by_cell(grid, np.zeros(len(times), int), times, 1)
    assert mean_events(grid, entries, ends[None], events)[0] == pytest.approx(np.cumsum(steps))


def test_intervals_that_overlap_give_turnbulls_estimate():
    """With masses p and q in the first cells, the likelihood is p^2 (p+q) (1-p) q (1-p-q)."""
    lefts, rights = np.array([[[0, 0, 0, 1, 1, 2]], [[1, 1, 2, 3, 2, np.inf]]])
    best = optimize.minimize(
        lambda x: -(x[0] ** 2) * x.sum() * (1 - x[0]) * x[1] * (1 - x.sum()), [0.3, 0.3], tol=1e-12
    ).x
    (found,) = survival(np.arange(4.0), np.zeros(6), lefts, rights)
    assert found[1:3] == pytest.approx(1 - np.cumsum(best), abs=1e-3)
