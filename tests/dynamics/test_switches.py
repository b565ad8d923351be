"""A window of extra clearance, however it is written, against SciPy."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import saemkit as sk

TIMES = np.array([23.0, 96, 200])
DAYS = 24 * np.arange(9)[:, None]
# Each is 1 from `a` to `a + w`, on every day or only once.
DAILY = [
    "a <= t % 24 < a + w",
    "(t - a) % 24 < w",
    "floor((t - a) / 24) - floor((t - a - w) / 24)",
    "ceil((t - a) / 24) != ceil((t - a - w) / 24)",
    "cos(2 * pi * (t - a - w / 2) / 24) > cos(pi * w / 24)",
    "abs(sin(pi * (t - a - w / 2) / 24)) < sin(pi * w / 48)",
    "1 if tad[c] % 24 > a and not tad[c] % 24 > a + w else 0",
    "a < clock % 24 < a + w",
]
ONCE = [
    "(t - a) * (t - a - w) < 0",
    "t * t - (2 * a + w) * t + a * (a + w) < 0",
    "abs(t - a - w / 2) < w / 2",
    "exp(-a - w) < exp(-t) < exp(-a)",
    "min(max(t, a), a + w) == t",
    "a < clock < a + w",
    "abs(clock - a - w / 2) < w / 2",
]
SMOOTH = {
    "exp(-((t % 24 - a) / w) ** 2)": lambda t, a, w: np.exp(-(((t % 24 - a) / w) ** 2)),
    "1 / (1 + ((t - a) / w) ** 6)": lambda t, a, w: 1 / (1 + ((t - a) / w) ** 6),
    "expit(90 * (t - a)) - expit(90 * (t - a - w))": lambda t, a, w: (
        special.expit(90 * (t - a)) - special.expit(90 * (t - a - w))
    ),
    "max(0, 1 - abs(t % 24 - a) / w)": lambda t, a, w: max(0, 1 - abs(t % 24 - a) / w),
    "cos(pi * (t - a) / 24) ** 2000": lambda t, a, w: np.cos(np.pi * (t - a) / 24) ** 2000,
}


def model_with(window, solver="auto"):
    text = f"ddt[c] = -(0.003 + 0.1 * ({window})) * c\nddt[clock] = 1\ny = c + 0 * (a + w)"
    return sk.Model(text, {"a": sk.Normal(), "w": sk.LogNormal()}, solver=solver)


def predicted(model, a, w):
    return sk.predict(model, sk.regimen(sk.Dose(100), TIMES), {"a": a, "w": w})["pred"].tolist()


def windows(count):
    generator = np.random.default_rng(3)
    return zip(generator.uniform(1, 18, count), 4 * 40 ** -generator.random(count), strict=True)


@pytest.mark.sweep
@pytest.mark.parametrize("window", DAILY + ONCE)
def test_a_window_is_never_stepped_over(window):
    model = model_with(window)
    for a, w in windows(20):
        hours = np.clip(TIMES - (DAYS if window in DAILY else DAYS[:1]) - a, 0, w).sum(axis=0)
        expected = 100 * np.exp(-0.003 * TIMES - 0.1 * hours)
        assert predicted(model, a, w) == pytest.approx(
            expected, rel=1e-4 if "clock" in window else 1e-5
        )


@pytest.mark.parametrize("solver", ["stiff", "ll"])
def test_the_other_solvers_stop_there_too(solver):
    hours = np.clip(TIMES - DAYS - 8, 0, 0.3).sum(axis=0)
    found = predicted(model_with(DAILY[4], solver), 8, 0.3)
    assert found == pytest.approx(100 * np.exp(-0.003 * TIMES - 0.1 * hours), rel=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("pulse", SMOOTH)
def test_a_brief_smooth_pulse_agrees_with_scipy(pulse):
    model = model_with(pulse)
    for a, w in windows(4):
        found = integrate.solve_ivp(
            lambda t, c, a=a, w=w: -(0.003 + 0.1 * SMOOTH[pulse](t, a, w)) * c,
            (0, 200), [100], t_eval=TIMES, rtol=1e-9, max_step=w / 2,
        )  # fmt: skip
        assert predicted(model, a, w) == pytest.approx(found.y[0], rel=1e-4)


@pytest.mark.parametrize("ka", [3, 0.2001])
def test_the_time_that_a_formula_spends_above_a_level_is_found(ka):
    """Its bounds are far too wide when the two rates are alike."""
    text = "ddt[above] = ka / (ka - 0.2) * (exp(-0.2 * t) - exp(-ka * t)) > 0.36\ny = above"

    def excess(t):
        return ka / (ka - 0.2) * (np.exp(-0.2 * t) - np.exp(-ka * t)) - 0.36

    peak = np.log(ka / 0.2) / (ka - 0.2)
    expected = optimize.brentq(excess, peak, 100) - optimize.brentq(excess, 0, peak)
    found = sk.predict(sk.Model(text, {"ka": sk.LogNormal(ka)}), sk.regimen([], [300]))
    assert found["pred"].item() == pytest.approx(expected, rel=1e-7)


def test_each_subject_has_its_own_window():
    values = {"a": 8, "w": 1, "omega2(a)": 1, "omega2(w)": 0.2, "sigma_add": 1}
    design = sk.regimen(sk.Dose(100), [48])
    rows = sk.simulate(model_with(DAILY[0]), design, values, replicates=20).table.dropna(
        subset="DV"
    )
    expected = 100 * np.exp(-0.003 * 48 - 0.2 * rows["true(w)"])
    assert rows["true(y)"].tolist() == pytest.approx(expected.tolist(), rel=1e-5)
