"""Predictions against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.integrate import quad

import saemkit as sk
from support.dosing import Reference, by_exponential, by_integration, random_history

METHODS = ["auto", "explicit", "stiff"]
# Which compartments pass their contents to which. All also leak.
LAYOUTS = {
    "one": (1, []),
    "oral": (2, [(0, 1)]),
    "two with a depot": (3, [(0, 1), (1, 2), (2, 1)]),
    "three with a depot": (4, [(0, 1), (1, 2), (2, 1), (1, 3), (3, 1)]),
    "a ring, with complex roots": (3, [(0, 1), (1, 2), (2, 0)]),
    "two routes and a metabolite": (6, [(0, 2), (1, 2), (2, 3), (3, 2), (2, 4), (4, 5), (5, 4)]),
    "five that exchange": (5, [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 4), (4, 0)]),
}


def normal(**values):
    return {name: sk.Normal(value) for name, value in values.items()}


def every_state(model, frame, values=None):
    """The model has an output for each state."""
    observed = frame[frame["EVID"] == 0]
    rows = [frame[frame["EVID"] != 0], *(observed.assign(DVID=name) for name in model.outputs)]
    data = sk.read_data(pd.concat(rows).sort_index(kind="stable"), dv=False)
    return sk.predict(model, data, values)["pred"].to_numpy().reshape(len(observed), -1)


def worst_error(found, expected, floor=1e-3):
    """Relative, down to this floor. Doses are 10 to 100, and `atol` goes by the states' peaks."""
    return (np.abs(found - expected) / (np.abs(expected) + floor)).max()


def linear_model(size, links):
    lines = [f"ddt[x{i}] = -leak{i} * x{i}" for i in range(size)]
    for a, b in links:
        lines += [f"ddt[x{a}] -= k{a}{b} * x{a}", f"ddt[x{b}] += k{a}{b} * x{a}"]
    lines += [f'y["x{i}"] = x{i}' for i in range(size)]
    lines += ["lag[x0] = delay", "bioav[x0] = share"]
    lines += [f"dur[x{i}] = length; rate[x{i}] = speed" for i in range(size)]
    names = [f"leak{i}" for i in range(size)] + [f"k{a}{b}" for a, b in links]
    names += ["delay", "share", "length", "speed"]
    return sk.Model("\n".join(lines), {name: sk.Normal(1) for name in names})


def linear_reference(size, links, values):
    matrix = -np.diag([values[f"leak{i}"] for i in range(size)])
    for a, b in links:
        matrix[[a, b], a] += np.array([-1, 1]) * values[f"k{a}{b}"]
    return Reference(
        by_exponential(matrix),
        np.zeros(size),
        {0: values["delay"]},
        {0: values["share"]},
        dict.fromkeys(range(size), values["length"]),
        dict.fromkeys(range(size), values["speed"]),
    )


@pytest.mark.sweep
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("method", "allowed"), [("exact", 1e-9), ("explicit", 1e-4), ("stiff", 1e-4)]
)
def test_random_linear_systems_and_histories_agree_with_scipy(layout, method, allowed):
    size, links = LAYOUTS[layout]
    model, generator = linear_model(size, links).with_solver(method), np.random.default_rng(size)
    for trial in range(8):
        values = {name: 0.07 * 30 ** generator.random() for name in model.parameters}
        values |= {"delay": generator.uniform(0, 20), "length": generator.uniform(0.1, 30)}
        values["speed"] = generator.uniform(3, 50)
        if trial % 4 == 3:  # Every rate alike, which repeats eigenvalues.
            values |= {name: 0.2 for name in values if name.startswith(("k", "leak"))}
        frame = random_history(generator, [1, size])
        expected = linear_reference(size, links, values).states(frame)
        assert worst_error(every_state(model, frame, values), expected) < allowed


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["exact", "explicit"])
@pytest.mark.parametrize("carry", ["forward", "backward"])
def test_random_changes_of_a_covariate_agree_with_scipy(method, carry):
    text = "ddt[a] = -a\nddt[b] = a - k * W * b\nlag[a] = 2.5\ny = b"
    model, generator = sk.Model(text, normal(k=0.1), solver=method), np.random.default_rng(4)
    for _ in range(10):
        frame = random_history(generator, [1, 2], steady=[0], modelled=())
        frame["W"] = 1 + np.cumsum(generator.random(len(frame)) < 0.3) % 3

        def move(x, start, end, rates, frame=frame):
            weight = frame["W"][frame["TIME"].searchsorted(start, "right") - (carry == "forward")]
            return by_exponential(np.array([[-1, 0], [1, -0.1 * weight]]))(x, start, end, rates)

        expected = Reference(move, np.zeros(2), {0: 2.5}).states(frame)[:, 1]
        found = sk.predict(model, sk.read_data(frame, dv=False, carry=carry))["pred"].to_numpy()
        assert worst_error(found, expected) < 1e-4


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-12, 1e-8, 1e-5, 9e-4, 1.1e-3, 0.01])
def test_absorption_as_fast_as_elimination_loses_no_accuracy(gap):
    times, k, ka = np.array([0.1, 1, 5, 24, 200]), 0.3, 0.3 * (1 + gap)
    design = sk.regimen(sk.Dose(100), times)
    found = sk.predict(sk.library.pk(), design, {"ka": ka, "V": 1, "CL": k})["pred"]
    expected = 100 * ka * times * np.exp(-k * times) * special.exprel((k - ka) * times)
    assert found.to_numpy() == pytest.approx(expected, rel=1e-10, abs=0)


def test_a_very_fast_exchange_is_one_compartment_until_rounding_would_hide_the_elimination():
    times, values = np.array([1, 5, 24]), {"V": 3, "V2": 7, "CL": 1.3}
    model, design = sk.library.pk(2, "bolus"), sk.regimen(sk.Dose(100), times)
    found = sk.predict(model, design, values | {"Q2": 1e9})["pred"]
    assert found.to_numpy() == pytest.approx(10 * np.exp(-0.13 * times), rel=1e-5)
    with pytest.raises(sk.ModelError, match="overflow or have no value"):
        sk.predict(model, design, values | {"Q2": 1e15})


def test_a_transit_chain_gives_the_gamma_distribution():
    times = np.array([0.5, 2, 5, 10, 30])
    model = sk.library.pk(absorption="transit", transits=9)
    values = {"MTT": 4.5, "ka": 2, "V": 1, "CL": 2}
    found = sk.predict(model, sk.regimen(sk.Dose(1), times), values)["pred"].to_numpy()
    expected = (2 * times) ** 10 * np.exp(-2 * times) / special.factorial(10)
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.sweep
@pytest.mark.parametrize("method", [*METHODS, sk.Solver("ll", step=0.0002, max_steps=10**6)])
@pytest.mark.parametrize("steady", [False, True])
def test_an_input_by_the_time_after_dose_equals_its_chain_of_compartments(method, steady):
    """The input peaks within an hour of doses that are a week apart, with no sample near."""
    doses = sk.Dose(100, every=168, count=3, steady_state=steady)
    design, values = (
        sk.regimen(doses, [100, 300, 337, 400]),
        {"MTT": 0.7, "ka": 2, "V": 1, "CL": 0.01},
    )
    values["Tlag"] = 0.2
    chain = sk.predict(sk.library.pk(1, "transit", lag=True, transits=20), design, values)["pred"]
    model = sk.library.pk(1, "transit", lag=True, transits=None).with_solver(method)
    found = sk.predict(model, design, values | {"N": 19})["pred"]
    assert found.tolist() == pytest.approx(chain.tolist(), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_window_after_each_dose_is_not_missed(method):
    text = "ddt[x] = dose[x] * (5 < tad[x] < 5.01)\nbioav[x] = 0\ny = k * x"
    design = sk.regimen([sk.Dose(100, 1, every=24, count=2), sk.Dose(700, 50)], [20, 100])
    found = sk.predict(sk.Model(text, normal(k=1), solver=method), design)["pred"]
    assert found.tolist() == pytest.approx([1, 9], rel=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("method", METHODS)
def test_random_saturable_histories_with_a_response_agree_with_scipy(method):
    text = """
    ddt[gut] = -ka * gut
    ddt[body] = ka * gut - 0.05 * body - Vm * body / (Km + body)
    ddt[R] = kout * (100 * (1 - 0.9 * drive / (1 + drive)) - R)
    drive = (max(body, 0) / 30) ** 1.7
    init[R] = 100
    lag[gut] = delay
    y["gut"] = gut; y["body"] = body; y["R"] = R
    """
    model = sk.Model(text, normal(ka=1, Vm=1, Km=1, kout=1, delay=1), solver=method)
    generator = np.random.default_rng(1)
    for _ in range(5):
        ka, vm, km, kout, delay = generator.uniform([0.3, 1, 1, 0.05, 0], [3, 8, 40, 0.5, 9])

        def slopes(t, x, ka=ka, vm=vm, km=km, kout=kout):
            drive = (max(x[1], 0) / 30) ** 1.7
            loss = 0.05 * x[1] + vm * x[1] / (km + x[1])
            return np.array(
                [-ka * x[0], ka * x[0] - loss, kout * (100 - 90 * drive / (1 + drive) - x[2])]
            )

        frame = random_history(generator, [1, 2], steady=(0, 1), modelled=())
        reference = Reference(
            by_integration(slopes), np.array([0, 0, 100.0]), {0: delay}, repeats=60
        )
        values = {"ka": ka, "Vm": vm, "Km": km, "kout": kout, "delay": delay}
        assert worst_error(every_state(model, frame, values), reference.states(frame)) < 1e-4


TARGET = {"V": 3, "CL": 0.2, "R0": 5, "kdeg": 0.4, "kint": 0.1, "kon": 2e3, "koff": 50}


def target_slopes(values):
    volume, clearance, r0, kdeg, kint, kon, koff = values.values()

    def slopes(t, x):
        binding = kon * x[0] / volume * x[1] - koff * x[2]
        loss = clearance * x[0] / volume + volume * binding
        return np.array([-loss, kdeg * (r0 - x[1]) - binding, binding - kint * x[2]])

    return slopes


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_a_stiff_target_mediated_model_agrees_with_scipy(method):
    model, generator = sk.library.tmdd().with_solver(method), np.random.default_rng(2)
    for _ in range(4):
        values = {name: value * 3 ** generator.uniform(-1, 1) for name, value in TARGET.items()}
        frame = random_history(generator, [1], steady=[0], modelled=())
        reference = Reference(by_integration(target_slopes(values)), np.array([0, values["R0"], 0]))
        found = sk.predict(model, sk.read_data(frame, dv=False), values)["pred"].to_numpy()
        assert worst_error(found, reference.states(frame)[:, 0] / values["V"], 1e-4) < 1e-4


def test_the_explicit_method_gives_up_on_it_and_says_where():
    model = sk.library.tmdd().with_solver("explicit")
    with pytest.raises(
        sk.ModelError, match=r"Subject 1: .* gave up at t = .* 10000 steps .*kon = 2e\+03"
    ):
        sk.predict(model, sk.regimen(sk.Dose(100), [50]), TARGET)


def test_the_quasi_steady_state_is_the_limit_of_fast_binding():
    design = sk.regimen(sk.Dose(100, every=14, count=2), [1, 7, 13, 20, 40])
    full = sk.predict(sk.library.tmdd(), design, TARGET | {"kon": 1e6, "koff": 1e6})["pred"]
    values = {name: TARGET[name] for name in ("V", "CL", "R0", "kdeg", "kint")} | {"Kss": 1}
    found = sk.predict(sk.library.tmdd("qss"), design, values)["pred"]
    assert found.to_numpy() == pytest.approx(full.to_numpy(), rel=1e-4)


FUNCTIONS = ["exp(-x)", "log(2 + x)", "sqrt(1 + x)", "x ** 1.5", "2 ** x", "expit(x)", "erf(x)"]
FUNCTIONS += ["normcdf(x)", "lgamma(3 + x)", "gamma(2 + x)", "tanh(x)", "atan(x)", "sin(x + t)"]
FUNCTIONS += ["log10(2 + x)", "log1p(x)", "expm1(x)", "abs(-x)", "min(x, 9) * max(x, -9)"]
FUNCTIONS += [
    "logit(0.1 + x / 9)",
    "asin(x / 9) * acos(x / 9)",
    "log2(2 + x) * erfc(x)",
    "tan(x / 9)",
]


@pytest.mark.parametrize("part", range(3))
def test_the_stiff_method_keeps_its_order_with_every_function(part):
    """A wrong Jacobian lowers the order, and the error then no longer follows the tolerance."""
    terms = " + ".join(FUNCTIONS[part::3])
    model = sk.Model(f"ddt[x] = -k * x * ({terms})\ninit[x] = 1\ny = x", normal(k=0.1))
    design = sk.regimen([], [2.0])
    exact, found = (
        sk.predict(model.with_solver(solver), design)["pred"].item()
        for solver in (sk.Solver("explicit", 1e-13), sk.Solver("stiff", 1e-9, max_steps=150))
    )
    assert found == pytest.approx(exact, rel=3e-9)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_the_error_follows_the_tolerance(method, rtol):
    times = np.array([1.0, 10, 40])
    model = sk.library.pk(1, "bolus", "michaelis-menten").with_solver(
        sk.Solver(method, rtol, 1e-20)
    )
    found = sk.predict(model, sk.regimen(sk.Dose(20), times), {"V": 1, "Vm": 1, "Km": 5})["pred"]
    expected = 5 * special.lambertw(4 * np.exp((20 - times) / 5)).real
    assert rtol / 1e4 < np.abs(found / expected - 1).max() < 10 * rtol


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("mass", "clock"), [(1e-9, 1), (1e9, 1), (1, 1e6), (1e-6, 1e-6)])
def test_units_change_nothing(method, mass, clock):
    def predicted(mass, clock):
        dose = sk.Dose(100 * mass, every=12 * clock, count=3, steady_state=True)
        values = {"ka": 1 / clock, "V": 10, "Vm": 20 * mass / clock, "Km": 2 * mass}
        design = sk.regimen(dose, np.array([0.5, 3, 30, 48]) * clock)
        return sk.predict(model, design, values)["pred"].to_numpy() / mass

    model = sk.library.pk(1, "first-order", "michaelis-menten").with_solver(method)
    assert predicted(mass, clock) == pytest.approx(predicted(1, 1), rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_brief_pulse_between_samples_is_not_missed(method):
    text = "ddt[x] = 100 * (start < t < start + 0.01) - k * x\ny = x"
    model = sk.Model(text, normal(start=3.3, k=0.1), solver=method)
    found = sk.predict(model, sk.regimen([], [10.0]))["pred"].item()
    assert found == pytest.approx(
        quad(lambda s: 100 * np.exp(0.1 * (s - 10)), 3.3, 3.31)[0], rel=1e-5
    )


@pytest.mark.parametrize("method", METHODS)
def test_time_above_a_threshold_is_found(method):
    model = sk.Model(
        "ddt[x] = -k * x\nddt[above] = x < 10\ny = above", normal(k=0.5), solver=method
    )
    found = sk.predict(model, sk.regimen(sk.Dose(100), [20.0]))["pred"].item()
    assert found == pytest.approx(20 - np.log(10) / 0.5, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("k", [1e-4, 1e-2, 3])
def test_steady_state_is_reached_however_slow_the_elimination(method, k):
    text = 'ddt[x] = -k * x\nddt[area] = x\ny["x"] = x\ny["area"] = area'
    design = sk.regimen(sk.Dose(1, every=1, steady_state=True), {"x": [0], "area": [1]})
    found = sk.predict(sk.Model(text, normal(k=k), solver=method), design)["pred"].to_numpy()
    assert found == pytest.approx([-1 / np.expm1(-k), 1 / k], rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_an_added_steady_state_does_not_count_a_baseline_twice(method):
    model = sk.Model("ddt[x] = 5 - k * x\ninit[x] = 5 / k\ny = x", normal(k=0.1), solver=method)
    doses = [
        sk.Dose(amount, time, every=24, count=2, steady_state=True)
        for amount, time in [(9, 0), (4, 12)]
    ]
    expected = 50 + (9 * np.exp(-1.5) + 4 * np.exp(-0.3)) / -np.expm1(-2.4)
    assert sk.predict(model, sk.regimen(doses, [15]))["pred"].item() == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize(
    ("equations", "steady", "message"),
    [
        ("ddt[x] = k * x**2", False, "overflow or have no value at t = 0.01"),
        ("ddt[x] = k * log(-x)", False, "no value at t = 0"),
        ("ddt[x] = k * 1e6 * cos(1e6 * t)", False, "gave up"),
        ("ddt[x] = -k * x / (1 + x)", True, "no steady state"),
        ("ddt[x] = k * x", True, "no steady state"),
        ("ddt[x] = -x\nlag[x] = -k", False, "impossible lag"),
        ("ddt[x] = -x\nlag[x] = 1e300 * k", True, "impossible lag"),
    ],
)
def test_a_solve_that_cannot_end_fails_with_its_reason(equations, steady, message):
    dose = sk.Dose(100, every=12, count=2, steady_state=steady)
    with pytest.raises(sk.ModelError, match=message):
        sk.predict(sk.Model(equations + "\ny = x", normal(k=1)), sk.regimen(dose, [5]))


@pytest.mark.parametrize("method", METHODS)
def test_lanes_with_their_own_lags_and_durations_match_single_runs(method):
    model = sk.library.pk(2, "zero-order", lag=True).with_solver(method)
    values = {"Tlag": 5, "Tk0": 6, "V": 10, "CL": 2, "Q2": 3, "V2": 20}
    model = model.with_initial(values | {f"omega2({name})": 0.8 for name in values})
    design = sk.regimen(sk.Dose(100, every=8, count=3, steady_state=True), [1, 7, 12, 23, 40])
    trial = sk.simulate(model, design, {"sigma_add": 1, "sigma_prop": 0.1}, replicates=16)
    for _, rows in trial.table.dropna(subset="DV").groupby("replicate"):
        own = {name: rows[f"true({name})"].iloc[0] for name in values}
        alone = sk.predict(model.with_solver("exact"), design, own)["pred"].to_numpy()
        assert rows["true(y)"].to_numpy() == pytest.approx(alone, rel=1e-4)
