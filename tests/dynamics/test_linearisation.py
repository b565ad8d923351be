"""Donnet and Samson's LL and LL2 schemes, and the random walks that use LL2."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import saemkit as sk
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood import _integrator
from saemkit.estimation.saem._chains import SaemChains
from saemkit.problem._problem import build_problem
from support.cases import HYDROXYUREA, log_normal
from support.dosing import Reference, by_integration, random_history

TRUTH = {"V": 12.2, "ka": 2.72, "km": 0.37, "Vm": 0.082}
TIMES = np.array([0.5, 1, 2, 4, 8, 12])
AS_PRINTED = "ddt[C] = ka * 13.8 / V * exp(-ka * t) - Vm * C / (km + C)\ny = C"
FORMS = {"with time": (AS_PRINTED, []), "with a dose": (HYDROXYUREA, sk.Dose(13.8))}


def slope(t, c, volume, ka, km, vm):
    return ka * 13.8 / volume * np.exp(-ka * t) - vm * c / (km + c)


def solution(values):
    return solve_ivp(
        slope, (0, 12), [0], "DOP853", TIMES, args=[*values.values()], rtol=1e-12, atol=1e-14
    ).y[0]


def predicted(form, solver, values=None, **options):
    equations, doses = FORMS[form]
    model = sk.Model(equations, log_normal(**TRUTH), solver=solver)
    return sk.predict(model, sk.regimen(doses, TIMES), values, **options)["pred"].to_numpy()


def moved(size):
    signs = dict(zip(TRUTH, [1, -1, -1, 1], strict=True))
    return {name: value * np.exp(size * signs[name]) for name, value in TRUTH.items()}


def orders(errors):
    return -np.diff(np.log2(errors))


@pytest.mark.parametrize("form", FORMS)
def test_ll_has_order_two_in_the_step(form):
    steps = 0.01 / 2 ** np.arange(4)
    errors = [
        np.abs(predicted(form, sk.Solver("ll", step=h)) - solution(TRUTH)).max() for h in steps
    ]
    assert orders(errors) == pytest.approx([2, 2, 2], abs=0.05)


@pytest.mark.parametrize("form", FORMS)
def test_ll2_has_order_two_in_the_change_of_parameters(form):
    solver = sk.Solver("ll2", step=0.00025, max_steps=20_000)
    errors = [
        np.abs(predicted(form, solver, moved(size), around=TRUTH) - solution(moved(size))).max()
        for size in 0.1 / 2 ** np.arange(4)
    ]
    assert orders(errors) == pytest.approx([2, 2, 2], abs=0.1)


def test_both_schemes_are_the_papers_equation_7():
    h, (volume, ka, km, vm), change = 0.25, TRUTH.values(), 0.3 * np.array([1, -1, -1, 1])
    base, near, expected = 0.0, 0.0, {}
    for t in np.arange(0, 12, h):
        inflow, loss = ka * 13.8 / volume * np.exp(-ka * t), vm * base / (km + base)
        by_phi = np.array([-inflow, inflow * (1 - ka * t), loss * km / (km + base), -loss])
        generator = np.array([[-vm * km / (km + base) ** 2, 1, 0], [0, 0, 1], [0, 0, 0]])
        decay, r0, ramp = expm(h * generator)[0]  # The last is h R0 - R1.
        step = r0 * (inflow - loss) - ramp * ka * inflow
        base, near = base + step, base + step + r0 * by_phi @ change + decay * (near - base)
        expected[t + h] = base, near
    base, near = np.array([expected[t] for t in TIMES]).T
    solver = sk.Solver("ll2", step=h)
    assert predicted("with time", solver) == pytest.approx(base, rel=1e-12)
    assert predicted("with time", solver, moved(0.3), around=TRUTH) == pytest.approx(near, rel=1e-5)


@pytest.mark.parametrize("lag", [1, 1.3])
def test_ll2_follows_lags_durations_bioavailability_and_steady_states(lag):
    model = sk.library.pk(1, "zero-order", "mixed", lag=True)
    model = sk.Model(model.equations + "\nbioav[central] = F", model.parameters | log_normal(F=1))
    values = {"Tlag": lag, "Tk0": 2.5, "V": 10, "CL": 1, "Vm": 4, "Km": 3, "F": 0.8}
    design = sk.regimen(sk.Dose(100, every=12, count=2, steady_state=True), [0.5, 2, 6, 12, 14, 20])
    solver, errors = sk.Solver("ll2", step=0.002), []
    for size in 0.1, 0.05, 0.025:
        other = {name: x * np.exp(size * (-1) ** k) for k, (name, x) in enumerate(values.items())}
        found = sk.predict(model.with_solver(solver), design, other, around=values)["pred"]
        errors.append((found - sk.predict(model, design, other)["pred"]).abs().max())
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)


def test_ll_is_exact_on_a_linear_system_however_long_its_step():
    model, generator = sk.library.pk(3, lag=True), np.random.default_rng(0)
    for _ in range(5):
        values = {name: 10 ** generator.uniform(-0.3, 1) for name in model.parameters}
        data = sk.read_data(random_history(generator, [1, 2], steady=[0], modelled=()), dv=False)
        exact, found = (
            sk.predict(model.with_solver(solver), data, values)["pred"].to_numpy()
            for solver in ("exact", sk.Solver("ll", step=100))
        )
        assert found == pytest.approx(exact, rel=1e-10, abs=1e-12)


def test_ll_follows_random_histories_on_a_saturable_model():
    def slopes(t, x):
        return np.array([-x[0], x[0] - 0.1 * x[1] - 3 * x[1] / (20 + x[1])])

    model = sk.library.pk(1, elimination="mixed", lag=True).with_solver(sk.Solver("ll", step=0.01))
    values, generator = (
        {"Tlag": 2.2, "ka": 1, "V": 1, "CL": 0.1, "Vm": 3, "Km": 20},
        np.random.default_rng(3),
    )
    for _ in range(4):
        frame = random_history(generator, [1, 2], steady=(0, 1), modelled=())
        expected = Reference(by_integration(slopes), np.zeros(2), {0: 2.2}, repeats=40).states(
            frame
        )
        found = sk.predict(model, sk.read_data(frame, dv=False), values)["pred"].to_numpy()
        assert found == pytest.approx(expected[:, 1], rel=1e-3, abs=1e-6)


def test_ll_is_stable_at_steps_a_million_times_a_stiff_systems_time_scale():
    """Prothero and Robinson's problem, made nonlinear: x = cos(t) for any rate."""
    text = "ddt[x] = -rate * (x - cos(t)) * (1 + x**2) - sin(t)\ninit[x] = 1\ny = x"
    model = sk.Model(text, log_normal(rate=1e8), solver=sk.Solver("ll", step=0.01))
    found = sk.predict(model, sk.regimen([], TIMES))["pred"].to_numpy()
    assert found == pytest.approx(np.cos(TIMES), abs=1e-4)


def walked(method, start):
    """Draws of log Vm for one subject, by random walks from start[copy of the subject, chain]."""
    text = "ddt[x] = -Vm * x / (1 + x)\ninit[x] = 4\ny = x"
    model = sk.Model(text, log_normal(Vm=1), solver=sk.Solver(method, step=0.05))
    frame = pd.DataFrame({"ID": range(len(start)), "TIME": 4.0, "DV": 0.5})
    values, generator = {"Vm": 1, "omega2(Vm)": 1, "sigma_add": 0.5}, np.random.default_rng(1)
    coordinates = Coordinates(build_problem(model, sk.read_data(frame)), np.ones(2), values)
    with ThreadPool(None, progress=False) as pool:
        settings = sk.Settings(kernels=(0, 1, 1), fitted_proposals=False)
        engine = SaemChains(coordinates, coordinates.population(values), settings, generator, pool)
        engine._state.chains.scales[:] = 1.5
        engine._state.chains.eta.numbers[:, 0, 0] = start
        # With no gain to speak of, steps stay put.
        engine.run(np.tile([1e-12, 0, 0, 1], (20, 1)), "")
    assert np.mean(engine.z[:, 0] != start) > 0.95
    return engine.z.ravel()


@pytest.mark.long
def test_delayed_acceptance_keeps_the_distribution_and_the_published_step_does_not():
    grid = np.linspace(-6, 6, 4001)
    amounts = special.lambertw(4 * np.exp(4 - 4 * np.exp(grid))).real
    weights = np.cumsum(stats.norm.pdf(grid) * stats.norm.pdf(0.5, amounts, 0.5))
    shares = weights / weights[-1]
    exact = np.interp(np.random.default_rng(0).random((300, 8)), shares, grid)
    p = {
        method: stats.kstest(walked(method, exact), lambda z: np.interp(z, grid, shares)).pvalue
        for method in ("ll", "ll2-delayed", "ll2")
    }
    assert min(p["ll"], p["ll2-delayed"]) > 0.01
    assert p["ll2"] < 1e-6


@pytest.fixture(scope="module")
def trial():
    model = sk.Model(
        HYDROXYUREA, log_normal(**TRUTH) | {"km": sk.LogNormal(0.37, iiv=False, fixed=True)}
    )
    values = {f"omega2({name})": 0.04 for name in ("V", "ka", "Vm")} | {"sigma_add": 0.05}
    return sk.fit(model, sk.simulate(model, sk.regimen(sk.Dose(13.8), TIMES, subjects=8), values))


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["ll", "ll2", "ll2-delayed"])
def test_saem_reaches_the_same_maximum_with_each_scheme(trial, method):
    found = sk.saem(trial.model.with_solver(sk.Solver(method, step=0.1)), trial.data)
    assert sk.evaluate(trial, trial.data, found.estimates).loglik == pytest.approx(
        trial.loglik, abs=0.05
    )


def test_the_likelihoods_error_has_order_two_as_well(trial):
    errors = sk.solver_errors(trial, {h: sk.Solver("ll", step=h) for h in (0.04, 0.02, 0.01)}).abs()
    for column in errors:
        assert orders(errors[column]) == pytest.approx([2, 2], abs=0.25)
    assert (sk.solver_errors(trial).abs() < 1e-3).all(axis=None)


def test_a_step_belongs_to_local_linearisation_alone(model, data):
    with pytest.raises(sk.ModelError, match="chooses its own steps"):
        sk.Solver("explicit", step=0.1)
    with pytest.raises(sk.ModelError, match="solver 'll2'"):
        sk.predict(model, data, around={"V": 30})


def test_each_solver_that_is_compared_gets_the_memory_that_it_needs(trial, monkeypatch):
    """Kernels check no bounds, so with too little they would overwrite the heap."""
    integrate, sizes = _integrator.integrate, set()

    def measured(sample, *arguments):
        sizes.add(sample.records.scratch)
        assert len(arguments[-2].individual.work.scratch) >= sample.records.scratch
        integrate(sample, *arguments)

    monkeypatch.setattr(_integrator, "integrate", measured)
    sk.solver_errors(trial, {method: sk.Solver(method) for method in ("ll", "ll2")})
    assert len(sizes) > 1
