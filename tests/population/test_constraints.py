"""Bounds, fixed covariances and variances by group, against a linear mixed model's closed form."""

import numpy as np
import pytest

import saemkit as sk
from saemkit.estimation._covariances import free_entries, whole_factors
from support import linear
from support.populations import (
    FRAME,
    assert_at_minimum,
    data_of,
    gaussian_deviance,
    simulated,
    without,
)

DATA = data_of(FRAME)


def deviance(values):
    return linear.deviances(FRAME, values).sum()


@pytest.mark.sweep
@pytest.mark.parametrize(
    "bounds, held",
    [
        ({"b": (None, 1.7)}, {"b": 1.7}),
        ({"beta(a,x)": (2.5, 9), "a": (0, 50)}, {"beta(a,x)": 2.5}),
        ({"b": (0, 1.7), "sigma_add": (1.5, None)}, {"b": 1.7, "sigma_add": 1.5}),
        ({"omega2(a)": (None, 2.0)}, {"omega2(a)": 2.0}),
        ({"b": (0, 5), "beta(a,x)": (0, None)}, {}),
    ],
)
def test_bounds_give_the_constrained_maximum(bounds, held):
    fit = sk.fit(linear.MODEL.with_bounds(bounds), DATA)
    assert fit.estimates[list(held)].to_dict() == held
    assert_at_minimum(fit, deviance, linear.maximum()[0].drop(list(held)).to_dict())
    assert list(fit.se.index[fit.se.isna()]) == list(held)
    assert sum("at its bound" in x for x in fit.concerns) == len(held)
    assert fit.n_estimated == 7


@pytest.mark.parametrize("gap", [-0.03, -0.015, 0.015, 0.03])
def test_a_bound_beside_the_maximum_holds_only_on_its_own_side(gap):
    best = linear.maximum()[0]["b"]
    for seed in range(1, 5):
        fit = sk.saem(linear.MODEL.with_bounds({"b": (None, best + gap)}), DATA, seed=seed)
        assert fit.estimates["b"] == pytest.approx(best + min(gap, 0), abs=0.008)


def test_a_bound_chooses_between_mirror_images():
    data = sk.datasets.theophylline()
    model = sk.Model(
        "y = Dose * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))",
        {"ka": sk.LogNormal(0.3), "V": sk.LogNormal(3), "k": sk.LogNormal(2)},
    )
    assert sk.saem(model, data).estimates["ka"] < 0.2
    bounded = sk.saem(model.with_bounds({"ka": (0.25, None)}), data)
    assert bounded.estimates["ka"] >= 0.25


def test_all_that_follows_from_a_fit_keeps_within_its_bounds(tmp_path):
    best = linear.maximum()[0]
    bounds = {"b": (None, 1.7), "beta(a,x)": (best["beta(a,x)"] - 0.1, None)}
    sk.fit(linear.MODEL.with_bounds(bounds), DATA).save(tmp_path / "fit.saemkit")
    fit = sk.load(tmp_path / "fit.saemkit")
    assert fit.table().loc["beta(a,x)", "lower"] == bounds["beta(a,x)"][0]
    assert "at its bound" in str(fit)
    limits = sk.profile(fit, ["b", "beta(a,x)"], workers=1).table()
    assert limits.loc["b", "lower"] < limits.loc["b", "upper"] == 1.7
    assert limits.loc["beta(a,x)", "lower"] == bounds["beta(a,x)"][0]
    samples = sk.bootstrap(fit, n=8, workers=1).samples
    assert samples["b"].max() == 1.7
    assert samples["beta(a,x)"].min() == bounds["beta(a,x)"][0]


def test_a_test_at_a_bound_halves_its_p_value():
    plain = sk.fit(linear.MODEL.with_parameter("a", sk.Normal(5)), DATA)
    free, bounded = (sk.fit(linear.MODEL.with_bounds(x), DATA) for x in ({}, {"beta(a,x)": (0, 9)}))
    ratio = sk.likelihood_ratio(plain, bounded).p / sk.likelihood_ratio(plain, free).p
    assert ratio == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize(
    "fixed",
    [
        {"cov(a,b)": 1.4},
        {"cov(a,b)": -0.5, "omega2(b)": 0.6},
        {"cov(a,b)": 0.5, "omega2(a)": 3.0},
        {"cov(a,b)": 1.0, "omega2(a)": 3.0, "omega2(b)": 0.6},
    ],
)
def test_fixed_covariances_give_the_constrained_maximum(fixed):
    fit = sk.fit(linear.MODEL.with_fixed(fixed), DATA)
    assert fit.estimates[list(fixed)].to_dict() == fixed
    assert_at_minimum(fit, deviance, without(fit.estimates, *fixed))


@pytest.mark.parametrize("zero", ["cov(a,b)", "cov(a,c)", "cov(b,c)"])
def test_a_zero_within_a_block(zero):
    truth = {"a": 5, "b": 2, "c": 1, "sigma_add": 0.3, "omega2(a)": 1, "omega2(b)": 1}
    truth |= {"omega2(c)": 1, "cov(a,b)": 0.5, "cov(a,c)": 0.4, "cov(b,c)": 0.5}

    def moments(rows, v=truth):
        columns = np.vander(rows["t"], 3, increasing=True)
        variance = columns @ linear.covariance(v, "abc") @ columns.T + v["sigma_add"] ** 2 * np.eye(
            6
        )
        return columns @ [v["a"], v["b"], v["c"]], variance

    frame, subjects = simulated([{"t": np.linspace(0, 3, 6)}] * 40, moments)
    parameters = dict.fromkeys("abc", sk.Normal(1))
    model = sk.Model("y = a + b * t + c * t**2", parameters, correlated=[list("abc")])
    fit = sk.fit(model.with_fixed({zero: 0}), data_of(frame))
    start = without(fit.estimates, zero)
    assert_at_minimum(fit, lambda v: gaussian_deviance(subjects, lambda x: moments(x, v)), start)


@pytest.mark.parametrize("seed", range(20))
def test_any_pattern_of_fixed_entries_is_kept_and_can_be_undone(seed):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(4, 9))
    factor, is_held = (
        np.linalg.cholesky(omega := root @ root.T),
        np.tril(generator.random((4, 4)) < 0.4),
    )
    held = np.where(is_held | is_held.T, omega, np.nan)
    free = free_entries(factor, held) * ~is_held
    assert whole_factors(free[None].copy(), held)[0] == pytest.approx(factor)
    moved = whole_factors(free[None] * 1.001, held)[0]
    assert (moved @ moved.T)[is_held] == pytest.approx(omega[is_held])


TRUTH = {"a": 10, "b": 2, "omega2(a,g=0)": 1, "omega2(a,g=1)": 6, "omega2(b)": 0.3}


def by_group(rows, v):
    t, own = rows["t"], v[f"omega2(a,g={rows['g']})"]
    variance = own + v["omega2(b)"] * np.outer(t, t) + v["sigma_add"] ** 2 * np.eye(len(t))
    return v["a"] + v["b"] * t, variance


@pytest.mark.parametrize("error", [1.0, 0.05])
def test_variances_by_group(error):
    design = [{"t": np.arange(5.0), "g": k % 2} for k in range(50)]
    frame, subjects = simulated(design, lambda x: by_group(x, TRUTH | {"sigma_add": error}))
    line, data = {"a": sk.Normal(5), "b": sk.Normal(1)}, data_of(frame)
    fit = sk.fit(sk.Model("y = a + b * t", line, variance_by={"a": ("g", [0, 1])}), data)
    assert_at_minimum(
        fit, lambda v: gaussian_deviance(subjects, lambda x: by_group(x, v)), fit.estimates
    )
    own = fit.individual
    assert own["eta(a,g=1)"].notna().tolist() == [k % 2 == 1 for k in range(50)]
    etas = own["eta(a,g=0)"].fillna(own["eta(a,g=1)"])
    assert own["a"].to_numpy() == pytest.approx(fit.estimates["a"] + etas.to_numpy())
    test = sk.likelihood_ratio(sk.fit(sk.Model("y = a + b * t", line), data), fit)
    assert test.distribution == "chi-square, 1 df"
    spreads = sk.simulate(fit, replicates=200).table.groupby("g")["true(a)"].var()
    assert spreads.tolist() == pytest.approx(fit.estimates.filter(like="g=").tolist(), rel=0.07)


def test_a_random_effect_that_stands_alone_is_the_same_model():
    parameters = {"a": sk.Normal(5, iiv=False, covariates="x"), "b": sk.Normal(1)}
    model = sk.Model(
        "y = a + u + b * t", parameters | {"u": sk.random_effect()}, correlated=[("u", "b")]
    )
    fit = sk.fit(model, DATA)
    assert -2 * fit.loglik == pytest.approx(deviance(linear.maximum()[0]), abs=0.05)
    assert fit.estimates["omega2(u)"] == pytest.approx(linear.maximum()[0]["omega2(a)"], rel=0.03)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"fixed": {"cov(a,b)": 2, "omega2(a)": 1, "omega2(b)": 1}}, "not positive definite"),
        ({"fixed": {"cov(a,b)": 0.1, "omega2(a)": 0}}, "not positive definite"),
        ({"fixed": {"cov(a,b)": 2}, "initial": {"omega2(a)": 1, "omega2(b)": 1}}, "beyond 1"),
        ({"bounds": {"c": (0, 1)}}, "no estimate named 'c'"),
        ({"bounds": {"a": (9, 1)}}, "Put the lower first"),
        ({"bounds": {"sigma_add": (None, 0)}}, "leave it no value"),
        ({"bounds": {"a": 3}}, "a low and a high end"),
        ({"bounds": {"a": (6, 9)}}, "a starts at 5, beyond its bound of 6"),
        ({"bounds": {"cov(a,b)": (0, 1)}}, "cannot have bounds"),
        ({"variance_by": {"a": "x"}}, "a column and its levels"),
        ({"variance_by": {"a": ("x", [0, 1])}}, "take it out of correlated"),
        ({"variance_by": {"a": ("x", [0, 1])}, "correlated": []}, "has no variance for them"),
        ({"variance_by": {"a": ("z", [0, 1])}, "correlated": []}, "'z' is not a column"),
    ],
)
def test_bad_constraints_are_said_plainly(change, message):
    arguments = {"correlated": [("a", "b")]} | change
    with pytest.raises(sk.SaemkitError, match=message):
        sk.fit(sk.Model(linear.MODEL.equations, linear.MODEL.parameters, **arguments), DATA)


def test_a_whole_fixed_block_is_checked_beyond_its_pairs():
    fixed = {f"omega2({x})": 1 for x in "abc"} | {
        "cov(a,b)": 0.9,
        "cov(a,c)": 0.9,
        "cov(b,c)": -0.9,
    }
    with pytest.raises(sk.ModelError, match="a, b, c is not positive definite"):
        sk.Model(
            "y = a + b + c",
            dict.fromkeys("abc", sk.Normal()),
            "constant",
            [list("abc")],
            fixed=fixed,
        )


def test_a_fixed_block_may_have_a_row_of_zeros():
    fit = sk.fit(linear.MODEL.with_fixed({"omega2(b)": 0, "cov(a,b)": 0}), DATA)
    assert fit.loglik == pytest.approx(linear.log_likelihood(FRAME, fit.estimates), abs=0.02)
    assert "cov(a,b)" not in str(fit) + str(sk.bootstrap(fit, n=2, workers=1))
