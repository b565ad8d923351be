"""What a fit must not depend on, and what it must own up to."""

import _thread
import signal
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import saemkit as sk
from saemkit.estimation.saem._schedule import _gains
from support import linear
from support.calculus import assert_within
from support.cases import CASES, DOSED, ORAL, exact

PLAIN = {"ka": sk.LogNormal(1), "V": sk.LogNormal(20), "CL": sk.LogNormal(0.5)}


def assert_alike(found, fit):
    assert_within(found, fit.estimates, fit.se, 0.1)


@pytest.mark.parametrize("threads", [2, 3, None])
def test_a_seed_gives_the_same_bits_on_any_number_of_threads(model, threads, monkeypatch):
    monkeypatch.setattr("saemkit.estimation._threads._WORTH_A_THREAD", 1)
    big = sk.simulate(sk.fit(model, sk.datasets.theophylline()), replicates=8)
    one, many = (sk.fit(model, big, seed=3, threads=n) for n in (1, threads))
    for table in "estimates", "covariance", "individual", "trace":
        assert getattr(one, table).equals(getattr(many, table))
    assert one.loglik == many.loglik
    assert sk.saem(model, big, seed=3, threads=threads).estimates.equals(one.estimates)


def test_another_seed_takes_another_path_and_a_drawn_seed_is_kept(model, data, fit):
    drawn = sk.saem(model, data, seed=None)
    assert not drawn.trace.equals(fit.trace)
    assert sk.saem(model, data, seed=drawn.seed).trace.equals(drawn.trace)


@settings(max_examples=10)
@given(*[st.sampled_from([1e-6, 1, 1e6])] * 3)
def test_units_only_rescale_the_fit(y, t, x):
    frame = linear.simulated_frame()
    start = {"a": 5, "b": 0}
    fit = sk.fit(linear.MODEL.with_initial(start), sk.read_data(frame))
    scaled = sk.read_data(frame.assign(y=frame["y"] * y, t=frame["t"] * t, x=frame["x"] * x))
    other = sk.fit(linear.MODEL.with_initial({"a": 5 * y, "b": 0}), scaled)
    factors = np.array([y, y / t, y / x, y**2, (y / t) ** 2, y**2 / t, y])
    assert_alike(other.estimates / factors, fit)
    assert (other.se / factors).tolist() == pytest.approx(fit.se.tolist(), rel=0.03)
    assert other.loglik + len(frame) * np.log(y) == pytest.approx(fit.loglik, abs=0.01)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_only_rescale_a_combined_error(model, data, factor):
    frame, model = data.table, model.with_error("combined")
    frame[["Dose", "Concentration"]] *= factor
    estimates = sk.saem(model, sk.read_data(frame)).estimates
    estimates["sigma_add"] /= factor
    assert_alike(estimates, sk.fit(model, data))


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_only_rescale_a_power_error(model, data, factor):
    frame, model = data.table, model.with_error("power")
    frame[["Dose", "Concentration"]] *= factor
    fit, other = sk.fit(model, data), sk.fit(model, sk.read_data(frame))
    assert other.loglik + 120 * np.log(factor) == pytest.approx(fit.loglik, abs=0.005)
    assert other.se["sigma_power"] == pytest.approx(fit.se["sigma_power"], rel=0.01)


@pytest.mark.parametrize("fixed", [{"sigma_prop": 0.3}, {"sigma_power": 0.5, "sigma_add": 0}])
def test_a_power_error_can_be_partly_fixed(model, data, fixed):
    case = replace(
        CASES["theophylline"],
        sd=lambda v, f: v["sigma_add"] + v["sigma_prop"] * f ** v["sigma_power"],
    )
    fit = sk.fit(model.with_error("power").with_fixed(fixed), data)
    assert fit.estimates[list(fixed)].to_dict() == fixed
    assert -2 * fit.loglik == pytest.approx(case.score(fit.estimates, data.table), abs=0.02)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_row_order_and_labels_do_not_matter(model, data, fit, seed):
    frame = data.table.sample(frac=1, random_state=seed).assign(
        Id=lambda x: "s" + x["Id"].astype(str)
    )
    other = sk.fit(model, sk.read_data(frame))
    assert_alike(other.estimates, fit)
    expected = fit.predictions["ipred"][frame.index].to_numpy()
    assert other.predictions["ipred"].to_numpy() == pytest.approx(expected, rel=0.01)


def test_the_monte_carlo_error_of_the_likelihood_is_honest(model, data, fit):
    few = sk.Settings(importance_samples=256, tolerance=1)
    runs = [sk.evaluate(fit, data, seed=seed, settings=few).likelihood() for seed in range(40)]
    exact = CASES["theophylline"].score(fit.estimates, data.table) / -2
    misses = np.array([run.loglik - exact for run in runs])
    assert np.sqrt(np.mean(misses**2) / np.mean([run.se**2 for run in runs])) == pytest.approx(
        1, abs=0.4
    )
    assert fit.likelihood().trace["loglik"].iloc[-1] == fit.loglik


def test_gains_follow_the_guides_schedule():
    assert _gains(3, 0, None).tolist() == [1, 1, 1]
    assert _gains(3, 1, 1.0) == pytest.approx([1 / 2, 1 / 3, 1 / 4])
    assert _gains(2, 1, 0.1) == pytest.approx([1 / 11, 1 / 12])


def test_burn_in_annealing_and_phases_are_as_set(model, data):
    chosen = sk.Settings(
        burn_in=3, annealing=10, cooling=0.95, schedule=[(60, 0), (30, 1)], chains=3
    )
    trace = sk.saem(model, data, settings=chosen).trace.reset_index("phase")
    phases = trace.pop("phase").value_counts()
    assert phases[["burn-in", "exploration", "smoothing"]].tolist() == [3, 60, 30]
    assert trace.loc[3].tolist() == pytest.approx(trace.loc[0].tolist())
    assert trace["omega2(V)"][13] == pytest.approx(0.95**10)
    assert trace["omega2(V)"][18] < 0.5 * 0.95**15


@pytest.mark.parametrize("kernels", [(40, 0, 0), (0, 4, 0), (0, 0, 2)])
def test_each_kernel_alone_leads_saem_to_the_maximum(kernels):
    frame = linear.simulated_frame()
    schedule = [(300, 0), (3000, 0.3)]
    alone = sk.Settings.textbook(kernels=kernels, schedule=schedule, averaging=True, chains=32)
    data = sk.read_data(frame)
    assert_within(sk.saem(linear.MODEL, data, settings=alone).estimates, *linear.maximum(), 0.1)


def test_fitted_proposals_lead_saem_to_the_maximum_with_no_walk():
    alone = sk.Settings(kernels=(1, 0, 0), schedule=[(100, 0), (500, 0.7)], newton_steps=0)
    data = sk.read_data(linear.simulated_frame())
    assert_within(sk.saem(linear.MODEL, data, settings=alone).estimates, *linear.maximum(), 0.1)


def test_fitted_proposals_leave_no_bias_in_a_nonlinear_model(model, data):
    """The proposals learn from the chains that they move, which must not pull SAEM aside."""
    long = sk.Settings(schedule=[(100, 0), (1000, 0.7)], newton_steps=0)
    found = sk.saem(model, data, settings=long).estimates
    assert CASES["theophylline"].score(found) < exact("theophylline")["m2ll"] + 0.01


def test_a_mini_batch_does_not_lose_a_level_that_two_subjects_have():
    ids = np.repeat(np.arange(400), 4)
    frame = pd.DataFrame({"id": ids, "t": np.tile(np.arange(4), 400), "rare": 1.0 * (ids < 2)})
    generator = np.random.default_rng(0)
    frame["y"] = 20 * frame["rare"] + generator.normal(size=400)[ids] + generator.normal(size=1600)
    model = sk.Model("y = a", {"a": sk.Normal(1, covariates=["rare"])})
    plain = sk.Settings(newton_steps=0, tolerance=1)
    found = sk.saem(model, sk.read_data(frame), settings=plain).estimates
    means = frame.groupby("rare")["y"].mean()  # The design is balanced.
    assert found["beta(a,rare)"] == pytest.approx(means[1] - means[0], abs=0.2)


def test_a_warning_points_at_the_users_line(fit, data):
    with pytest.warns(sk.FitWarning, match="linearisation") as caught:
        sk.evaluate(fit, data.censor(loq=1)).likelihood("linearisation")
    assert caught[0].filename == __file__


def test_the_stopping_rule_waits_for_a_distant_start(model, data, fit):
    far = sk.fit(model.with_initial({"sigma_add": 1e9}), data)
    assert len(far.trace) > len(fit.trace) + 30
    assert far.converged


def test_a_fit_cut_short_says_so(model, data):
    with pytest.warns(sk.FitWarning, match="still drifting.*not at a maximum"):
        result = sk.saem(model, data, settings=sk.Settings(max_iterations=5, newton_steps=0))
    assert not result.converged
    assert "Did not converge" in result.summary()


def test_data_without_noise_are_named_as_such():
    frame = linear.simulated_frame().assign(y=lambda x: 3 + 2 * x["t"])
    with pytest.warns(sk.FitWarning, match="fits the data almost exactly"):
        sk.saem(
            sk.Model("y = a + b * t", {"a": sk.Normal(1, False), "b": sk.Normal(1, False)}),
            sk.read_data(frame),
        )


@pytest.mark.parametrize(
    ("equations", "extra", "lost"),
    [
        (ORAL.replace("Dose", "F * Dose"), sk.LogNormal(0.8, iiv=False), {"F", "V", "CL"}),
        (ORAL.replace("ka", "(ka * F)"), sk.LogNormal(1), {"ka", "F", "omega2(ka)", "omega2(F)"}),
        (ORAL + "y += F * (t > 100)", sk.Normal(0), {"F", "omega2(F)"}),
    ],
)
def test_what_the_data_cannot_tell_is_named_and_other_errors_stand(data, equations, extra, lost):
    with pytest.warns(sk.FitWarning, match="do not determine"):
        fit = sk.fit(sk.Model(equations, PLAIN | {"F": extra}), data)
    assert set(fit.undetermined) == set(fit.se.index[fit.se.isna()]) == lost
    expected = sk.fit(sk.Model(ORAL, PLAIN), data).se[fit.se.dropna().index]
    assert fit.se.dropna().tolist() == pytest.approx(expected.tolist(), rel=0.05)


def test_a_correlation_that_tends_to_one_is_reported(data):
    fit = sk.fit(sk.Model(ORAL, PLAIN, correlated=[("V", "CL")]), data)
    assert fit.converged
    assert "correlation of CL with V tends to" in fit.summary()
    assert fit.se.notna().all()


def test_an_error_term_vanishes_only_where_the_likelihood_is_highest():
    model, data = CASES["oxboys"].model, sk.datasets.oxboys()
    combined, proportional = (
        sk.fit(model.with_error(x), data) for x in ("combined", "proportional")
    )
    assert "sigma_add tends to 0" in combined.summary()
    assert combined.loglik == pytest.approx(proportional.loglik, abs=0.02)


@pytest.mark.parametrize("term", ["sigma_add", "sigma_prop"])
def test_an_error_term_that_starts_near_zero_recovers(model, data, term):
    model = model.with_error("combined")
    recovered, usual = sk.fit(model.with_initial({term: 1e-9}), data), sk.fit(model, data)
    assert 2 * (usual.loglik - recovered.loglik) < usual.settings.tolerance


def test_proposals_at_which_the_model_fails_are_rejected(model, data, fit):
    guarded = sk.Model(ORAL + "y += 0 * sqrt(ka - 0.1) + 0 * exp(V * 5)", model.parameters)
    assert_alike(sk.saem(guarded, data).estimates, fit)


def test_a_start_with_equal_rates_is_harmless(data):
    assert sk.saem(sk.Model(ORAL, dict.fromkeys(PLAIN, sk.LogNormal(1))), data).converged


@pytest.mark.parametrize("error", ["proportional", "exponential"])
def test_a_prediction_of_zero_is_named_before_the_fit(model, data, error):
    frame = data.table
    frame.loc[10, "Time"] = 0
    with pytest.raises(sk.ModelError, match=r"prediction is 0 for subject 2 \(row 10\).*combined"):
        sk.fit(model.with_error(error), sk.read_data(frame))


@pytest.mark.parametrize(
    ("covariate", "message"),
    [
        ("Wieght", "Did you mean 'Weight'"),
        ("2 * Weight", "follows from"),
        ("Weight > 0", "same for every subject"),
        ("log(Time - 1)", r"not a finite number \(lines 2, 3"),
        ("log(Weight - 60)", "not a finite number for subject 5, 10"),
    ],
)
def test_a_covariate_that_cannot_be_used_is_refused(model, data, covariate, message):
    with pytest.raises(sk.SaemkitError, match=message):
        sk.fit(model.with_covariate("CL", covariate), data)


@pytest.mark.parametrize(
    "options", [{"chains": 0}, {"kernels": (0, 0, 0)}, {"schedule": [300, 100]}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(sk.SaemkitError, match=next(iter(options))):
        sk.Settings(**options)


def test_a_pooled_fit_supplies_missing_starting_values():
    case, data = CASES["oxboys"], sk.datasets.oxboys()
    parameters = {"base": sk.LogNormal(), "slope": sk.Normal()}
    fit = sk.fit(sk.Model(case.model.equations, parameters, correlated=case.model.correlated), data)
    slope, base = np.polyfit(data.observations["time"], data.observations["dv"], 1)
    assert fit.trace.iloc[0][["base", "slope"]].tolist() == pytest.approx([base, slope], rel=0.03)
    assert_alike(fit.estimates, sk.fit(case.model, data))


def test_a_pooled_fit_with_two_solutions_warns(data):
    with pytest.warns(sk.FitWarning, match="fit as well at"):
        found = sk.saem(sk.Model(ORAL, dict.fromkeys(PLAIN, sk.LogNormal())), data).estimates
    assert found["ka"] > found["CL"] / found["V"]


@pytest.mark.long
@pytest.mark.parametrize("threads", [1, 2])
def test_a_long_fit_shows_progress_and_can_be_interrupted(model, data, fit, threads, capsys):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would ignore it.
    endless = sk.Settings(schedule=[(2_000_000, 0)], chains=64)
    before = threading.active_count()
    (timer := threading.Timer(2.5, _thread.interrupt_main)).start()
    with pytest.raises(KeyboardInterrupt):
        sk.fit(model, data, settings=endless, threads=threads)
    timer.join()
    assert "Exploration" in capsys.readouterr().err
    assert threading.active_count() <= before + 1  # tqdm keeps one.
    pd.testing.assert_series_equal(sk.saem(model, data).estimates, fit.estimates)


def test_typical_values_hold_steady_while_a_correlation_passes_close_to_1():
    case = DOSED["aflibercept"]
    settings = sk.Settings(schedule=[(3000, 0), (20, 0.3)])
    trace = sk.saem(case.model, case.data, settings=settings).trace[20:]
    correlation = trace["cov(Q,CL)"] / np.sqrt(trace["omega2(Q)"] * trace["omega2(CL)"])
    assert correlation.max() > 1 - 1e-6
    assert np.abs(np.diff(np.log(trace["Q"]))).max() < 0.3


def test_the_comparison_of_estimates_fails_on_a_missing_one(fit):
    for found in fit.estimates.where(fit.estimates.index == "V"), fit.estimates.drop("V"):
        with pytest.raises(AssertionError):
            assert_alike(found, fit)
