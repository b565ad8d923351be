"""The datasets that the bootstraps make."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import saemkit as sk
from saemkit.inference.bootstrap._resampling import corrected, resampler
from support import linear


def centred(generator, subjects, size):
    rows = generator.standard_t(4, (subjects, size)) @ generator.normal(size=(size, size))
    return rows - rows.mean(axis=0)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(0, 5), st.integers(1, 40))
def test_corrected_effects_have_the_covariance_omega_of_any_rank_and_units(seed, size, lost, more):
    generator = np.random.default_rng(seed)
    units = 10.0 ** generator.integers(-6, 7, size)
    root = generator.normal(size=(size, max(size - lost, 1)))
    omega = root @ root.T * np.outer(units, units)
    effects = corrected(centred(generator, size + more, size) * units, omega) / units
    assert effects.mean(axis=0) == pytest.approx(0, abs=1e-12)
    assert np.atleast_2d(np.cov(effects.T)) == pytest.approx(root @ root.T, abs=1e-11)


@pytest.mark.parametrize("root", [[[1, 0], [2, 0], [0, 1]], [[1, 0], [0, 0], [0, 1]]])
def test_effects_as_singular_as_omega_still_get_its_covariance(root):
    root = np.array(root, float)
    effects = centred(np.random.default_rng(0), 20, 2) @ root.T
    assert np.cov(corrected(effects, root @ root.T).T) == pytest.approx(root @ root.T, abs=1e-13)


@pytest.mark.parametrize("omega", [np.diag([4, 1, 0.1]), np.eye(3), 0.5 + np.eye(3)])
def test_the_correction_only_undoes_shrinkage_even_with_equal_eigenvalues(omega):
    white = np.linalg.qr(centred(np.random.default_rng(1), 30, 3))[0] * np.sqrt(29)
    effects = white @ np.linalg.cholesky(omega).T
    assert corrected(effects, omega) == pytest.approx(effects)
    if not omega[0, 1]:  # This shrinkage reverses the order of the eigenvalues.
        assert corrected(effects * [0.01, 0.3, 1], omega) == pytest.approx(effects)


@pytest.fixture(scope="module")
def groups():
    frame = linear.simulated_frame(60)
    frame["site"] = np.where(frame["id"] < 20, "a", "b")
    frame["y"] += np.where(frame["id"] < 20, 5, 0.01) * np.resize([1, -1], len(frame))
    return sk.fit(linear.MODEL, sk.read_data(frame))


def resampled(fit, method, strata=None):
    return sk.bootstrap(fit, method, 4, strata, workers=1)


@pytest.mark.parametrize("strata", ["site", "design", ["design", "site"]])
@pytest.mark.filterwarnings("ignore:A stratum of one")
def test_each_stratum_keeps_its_size_while_its_members_vary(groups, strata):
    keys = [{"design": "n"}.get(x, x) for x in np.atleast_1d(strata)]

    def subjects(data):
        by_subject = data.table.groupby(data.roles["id"])
        return by_subject.first().assign(n=by_subject.size()).reset_index()

    result, original = resampled(groups, "case", strata), subjects(groups.data)
    drawn = [subjects(result.data(k)) for k in range(1, 5)]
    assert sorted(result.strata) == sorted(original.groupby(keys).size())
    for sample in drawn:
        assert sample.groupby(keys).size().equals(original.groupby(keys).size())
    assert len({tuple(sorted(sample["id"])) for sample in drawn}) == 4


def test_a_subject_drawn_twice_is_two_subjects_with_all_its_doses():
    data = sk.datasets.phenobarbital()
    fit = sk.fit(sk.library.pk(1, "bolus").with_error("proportional"), data)
    sample, column = resampled(fit, "case").data(1), data.roles["id"]
    assert len(sample.subjects) == len(data.subjects) > sample.table[column].nunique()
    for _, rows in sample.table.groupby(sample.roles["id"]):
        original = data.table[data.table[column] == rows[column].iloc[0]]
        assert rows[original.columns].reset_index(drop=True).equals(original.reset_index(drop=True))


def test_residual_pools_are_standardised_in_each_stratum(groups):
    strata = (np.arange(60) >= 20).astype(int)
    source = resampler(groups, "residual", strata, 1).source
    omega = linear.covariance(groups.estimates, "ab")
    for effects in np.split(source.eta.values, [20]):
        assert np.cov(effects.T) == pytest.approx(omega, abs=1e-12)
    parts = np.split(source.epsilon.values, source.epsilon.first[1:-1])
    assert [(x.mean(), x.std(ddof=1)) for x in parts] == [pytest.approx((0, 1))] * 2
    drawn = source.effects(np.arange(60), np.random.default_rng(0))
    assert np.isin(drawn[:20], source.eta.values[:20]).all()
    assert np.isin(drawn[20:], source.eta.values[20:]).all()


def test_conditional_samples_do_not_shrink_where_modes_do(groups):
    source = resampler(groups, "conditional", np.zeros(60, int), 1).source
    variances = groups.estimates[["omega2(a)", "omega2(b)"]].to_numpy()
    modes = groups.individual[["eta(a)", "eta(b)"]].to_numpy()
    subjects = groups.data.table.groupby("id")
    unknown = np.mean([np.diag(linear.posterior(x, groups.estimates)[1]) for _, x in subjects], 0)
    assert modes.var(axis=0) == pytest.approx(variances - unknown, rel=0.01)
    assert (unknown > 2 * 0.08 * variances).all()  # So modes would fail the next check.
    assert source.eta.values.var(axis=0) == pytest.approx(variances, rel=0.08)
    assert source.epsilon.values.var() == pytest.approx(1, rel=0.03)


def test_the_nonparametric_methods_keep_a_skew_that_the_parametric_one_loses():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(40), 30), "t": np.tile(np.arange(30), 40)})
    frame["y"] = generator.normal(size=40)[frame["id"]] + generator.exponential(size=1200)
    fit = sk.fit(sk.Model("y = a", {"a": sk.Normal(1)}), sk.read_data(frame))

    def skew(method):
        table = resampled(fit, method).data(1).table
        return stats.skew(table["y"] - table.groupby("id")["y"].transform("mean"))

    assert min(skew("residual"), skew("conditional")) > 1.2
    assert abs(skew("parametric")) < 0.25
