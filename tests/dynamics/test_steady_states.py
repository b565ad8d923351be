"""A steady state is the limit of repeated doses: found wherever they settle, and only there."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import saemkit as sk

KINETICS = {"Tlag": 0.5, "Tk0": 2, "MTT": 1.5, "N": 4, "ka": 1.5, "V": 10, "CL": 1, "Vm": 40}
VALUES = KINETICS | {"Km": 5, "Q2": 4, "V2": 15, "Q3": 0.3, "V3": 30, "E0": 50, "Emax": 2}
VALUES |= {"EC50": 3, "Imax": 0.5, "IC50": 3, "hill": 2, "ke0": 0.1, "kout": 0.03}
VALUES |= {"R0": 5, "kdeg": 0.4, "kint": 0.1, "kon": 2, "koff": 1, "Kss": 1}
ABSORPTIONS = ["bolus", "infusion", "zero-order", "first-order", "transit"]
ELIMINATIONS = ["linear", "michaelis-menten", "mixed"]
RESPONSES = ["emax", "effect-compartment", "turnover", "turnover-loss"]
LIBRARY = {
    f"{n} {absorption} {elimination}": sk.library.pk(n, absorption, elimination, lag=n == 2)
    for k, (absorption, elimination) in enumerate(product(ABSORPTIONS, ELIMINATIONS))
    for n in [1 + (k + k // 3) % 3]
}
LIBRARY["estimated transits"] = sk.library.pk(1, "transit", transits=None)
LIBRARY |= {
    name: sk.library.pkpd(sk.library.pk(), name, inhibits=k % 2 == 0, sigmoid=k > 1)
    for k, name in enumerate(RESPONSES)
}
LIBRARY |= {f"tmdd {form}": sk.library.tmdd(form) for form in ("full", "qss")}
LIBRARY["viral dynamics"] = sk.library.viral_decay("dynamic")
VALUES |= {"V0": 100, "c": 3, "delta": 0.3, "efficacy": 0.5}

NEUTROPHILS = """
ddt[c] = -CL / V * c
ddt[stem] = ktr * stem * ((1 - slope * c / V) * (5 / blood) ** feedback - 1)
ddt[t1] = ktr * (stem - t1); ddt[t2] = ktr * (t1 - t2); ddt[t3] = ktr * (t2 - t3)
ddt[blood] = ktr * (t3 - blood)
init[stem] = 5; init[t1] = 5; init[t2] = 5; init[t3] = 5; init[blood] = 5
y = blood
"""
SLOW = {
    "autoinduction": (
        "ddt[c] = -CL * E * cp\nddt[E] = k * (1 + 3 * cp / (2 + cp) - E)\ninit[E] = 1\n"
        "cp = c / V\ny = cp",
        {"CL": 3, "V": 50, "k": 0.003},
    ),
    "autoinhibition": (
        "ddt[c] = -CL * (0.2 + E) * cp\nddt[E] = k * (1 - E * (1 + cp))\ninit[E] = 1\n"
        "cp = c / V\ny = cp",
        {"CL": 3, "V": 50, "k": 0.002},
    ),
    "neutrophils": (NEUTROPHILS, {"CL": 5, "V": 30, "ktr": 0.03, "slope": 0.05, "feedback": 0.1}),
    "a deep compartment": (
        "ddt[c] = -Vm * c / (Km + c) - 0.01 * c - kin * c + kout * deep\n"
        "ddt[deep] = kin * c - kout * deep\ny = c",
        {"Vm": 12, "Km": 40, "kin": 0.01, "kout": 0.002},
    ),
    "a conserved receptor": (
        "ddt[c] = -k * c - rate\nddt[free] = -rate\nddt[bound] = rate\ninit[free] = 30\n"
        "rate = kon * c * free - koff * bound\ny = bound",
        {"k": 0.1, "kon": 1e-4, "koff": 0.002},
    ),
    "a linear loop that rings": (
        "ddt[a] = -k * a - w * b\nddt[b] = w * a - k * b\ny = 1e5 + a",
        {"k": 0.01, "w": 0.2},
    ),
    "a daily window": (
        "ddt[c] = -(k + extra * (t % 24 < 4)) * c\ny = c",
        {"k": 0.01, "extra": 0.3},
    ),
    "weekly dialysis alone": ("ddt[c] = -k * (50 < t % 168 < 54) * c\ny = c", {"k": 0.2}),
}


def model_of(text, values):
    return sk.Model(text, {name: sk.LogNormal(x) for name, x in values.items()})


def both_ways(model, values, doses, amount=100, **dose):
    """The predictions at steady state, and after that many doses."""
    times = dict.fromkeys(model.outputs, (0.7, 3, 11.9))
    steady = sk.Dose(amount, every=12, steady_state=True, **dose)
    repeated = sk.Dose(amount, -12 * doses, every=12, count=doses + 1, **dose)
    return (
        sk.predict(model, sk.regimen(x, times), values)["pred"].tolist() for x in (steady, repeated)
    )


@pytest.mark.sweep
@pytest.mark.parametrize("name", LIBRARY)
def test_every_library_models_steady_state_is_that_of_long_dosing(name):
    model, generator = LIBRARY[name], np.random.default_rng(1)
    for _ in range(6):
        values = {x: VALUES[x] * 1.8 ** generator.uniform(-1, 1) for x in model.parameters}
        found, expected = both_ways(model, values, 2000, duration=3 if "infusion" in name else None)
        assert found == pytest.approx(expected, rel=1e-4, abs=1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize("name", SLOW)
def test_a_slow_or_feedback_systems_steady_state_is_that_of_long_dosing(name):
    model, generator = model_of(*SLOW[name]), np.random.default_rng(2)
    for _ in range(25):
        values = {x: value * 2 ** generator.uniform(-1, 1) for x, value in model.initial.items()}
        found, expected = both_ways(model, values, 8000)
        assert found == pytest.approx(expected, rel=1e-4)


def test_a_cycle_that_doses_never_settle_into_is_refused():
    """With this much feedback the counts swing for ever, around a state that repeats."""
    model = model_of(*SLOW["neutrophils"]).with_initial({"feedback": 0.7})
    late = sk.regimen(sk.Dose(100, every=12, count=4000), 12.0 * np.arange(3900, 4000))
    assert np.ptp(sk.predict(model, late)["pred"]) > 1
    with pytest.raises(sk.ModelError, match="no steady state"):
        sk.predict(model, sk.regimen(sk.Dose(100, every=12, steady_state=True), [1]))


@pytest.mark.parametrize("method", ["exact", "explicit"])
@pytest.mark.parametrize("columns", [{"EVID": [1, 0, 1, 0]}, {}, {"II": [12, 0, 0, 0]}])
def test_a_steady_state_with_no_amount_is_the_bodys_own(method, columns):
    model = model_of("ddt[c] = made - k * c\ndur[c] = 1e-6\ny = c", {"made": 6, "k": 0.1})
    rows = {"ID": 1, "TIME": [0, 0, 1, 2], "AMT": [0, 0, 100, 0], "SS": [1, 0, 0, 0]}
    data = sk.read_data(pd.DataFrame(rows | {"DV": [None, 1, None, 1]} | columns))
    found = sk.predict(model.with_solver(method), data)["pred"].tolist()
    assert found == pytest.approx([60, 60 + 100 * np.exp(-0.1)], rel=1e-5)


def test_a_placebo_at_steady_state_is_the_limit_of_placebos():
    model = model_of("ddt[c] = made - k * c\ny = c", {"made": 6, "k": 0.1})
    found, expected = both_ways(model, {}, 100, amount=0, rate=5)
    assert found == pytest.approx(expected) == [60] * 3


def test_a_steady_state_flag_on_every_row_gives_no_dose_to_a_missing_sample():
    rows = {
        "ID": 1,
        "TIME": [0, 1, 2],
        "AMT": [100, 0, 0],
        "SS": 1,
        "II": 12,
        "DV": [None, None, 1],
    }
    found = sk.predict(
        model_of("ddt[c] = -k * c\ny = c", {"k": 0.1}), sk.read_data(pd.DataFrame(rows))
    )
    assert found["pred"].item() == pytest.approx(100 * np.exp(-0.2) / -np.expm1(-1.2))
