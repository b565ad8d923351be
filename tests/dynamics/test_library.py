"""The ready models, against what theory says of them."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import simpson

import saemkit as sk

VALUES = {"Tlag": 0.5, "Tk0": 2, "MTT": 1.5, "ka": 1.5, "V": 10, "CL": 3, "Vm": 2e7, "Km": 1e7}
VALUES |= {"Q2": 4, "V2": 15, "Q3": 1, "V3": 5, "E0": 50, "Emax": 2, "EC50": 3, "Imax": 0.9}
VALUES |= {"IC50": 3, "hill": 2.5, "ke0": 0.3, "kout": 0.2, "start": 2, "top": 9, "k": 0.4}
ARRIVALS = {
    "bolus": 0,
    "infusion": 0,
    "zero-order": 1,
    "first-order": 1 / 1.5,
    "transit": 1.5 + 1 / 1.5,
}


def predicted(model, doses, times, **values):
    values = {name: (VALUES | values)[name] for name in model.parameters}
    return sk.predict(model, sk.regimen(doses, times), values)["pred"].to_numpy()


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("compartments", "absorption", "elimination"),
    [
        *product([1, 2, 3], ARRIVALS, ["linear"]),
        (2, "transit", "mixed"),
        (3, "bolus", "michaelis-menten"),
    ],
)
def test_area_and_mean_residence_time_are_the_textbooks(compartments, absorption, elimination):
    """Far below Km, saturable elimination is a clearance of Vm / Km."""
    clearance = {"linear": 3, "michaelis-menten": 2, "mixed": 5}[elimination]
    times = 0.5 + np.linspace(0, 20, 2001) ** 2
    model = sk.library.pk(compartments, absorption, elimination, lag=True)
    curve = predicted(model, sk.Dose(60), times)
    area, volume = simpson(curve, x=times), sum([10, 15, 5][:compartments])
    assert area == pytest.approx(60 / clearance, rel=1e-4)
    expected = 0.5 + ARRIVALS[absorption] + volume / clearance
    assert simpson(curve * times, x=times) / area == pytest.approx(expected, rel=1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("response", ["emax", "effect-compartment", "turnover", "turnover-loss"])
@pytest.mark.parametrize(("inhibits", "sigmoid"), [(True, False), (False, True)])
def test_a_response_goes_from_its_baseline_to_its_steady_state(response, inhibits, sigmoid):
    model = sk.library.pkpd(
        sk.library.pk(1, "infusion"), response, inhibits=inhibits, sigmoid=sigmoid
    )
    drive = 2 ** (2.5 if sigmoid else 1)  # The concentration settles at twice the half-way one.
    action = 1 + (-0.9 if inhibits else 2) * drive / (1 + drive)
    found = predicted(model, sk.Dose(18_000, rate=18), {"effect": [0, 900]})
    assert found == pytest.approx(
        [50, 50 / action if "loss" in response else 50 * action], rel=1e-5
    )


def test_a_response_keeps_what_was_set_on_its_kinetics():
    kinetics = (
        sk.library.pk().with_fixed({"sigma_add": 0.1, "ka": 2}).with_correlated([("V", "CL")])
    )
    model = sk.library.pkpd(kinetics)
    assert (model.fixed, model.correlated) == ({"ka": 2, "sigma_add(cp)": 0.1}, (("V", "CL"),))


@pytest.mark.parametrize(
    ("curve", "slope"),
    [
        ("exponential", 2),
        ("logistic", 2 * 7 / 9),
        ("gompertz", 2 * np.log(4.5)),
        ("von-bertalanffy", 7),
    ],
)
def test_a_growth_curve_starts_as_its_differential_equation_says(curve, slope):
    start, next_one = predicted(sk.library.growth(curve), [], [0, 1e-6])
    assert (start, (next_one - start) / 1e-6) == pytest.approx((2, 0.4 * slope), rel=1e-5)


def test_the_emax_curves_are_half_way_at_ec50():
    for sigmoid in False, True:
        assert predicted(sk.library.emax(sigmoid=sigmoid), [], [0, 3]) == pytest.approx([50, 51])


def test_viral_dynamics_are_two_exponentials_with_neumanns_rates():
    times, c, delta, efficacy = [0.1, 1, 7, 60], 6.0, 0.2, 0.95
    root = np.sqrt((c - delta) ** 2 + 4 * (1 - efficacy) * c * delta)
    fast, slow = (c + delta + root) / 2, (c + delta - root) / 2
    share = (efficacy * c - slow) / (fast - slow)
    dynamic = predicted(
        sk.library.viral_decay("dynamic"), [], times, V0=1, c=c, delta=delta, efficacy=efficacy
    )
    summed = predicted(
        sk.library.viral_decay(), [], times, P1=share, P2=1 - share, lambda1=fast, lambda2=slow
    )
    assert dynamic == pytest.approx(summed, rel=1e-10)


@pytest.mark.parametrize("mass", [1, 1e6])
def test_a_library_model_finds_its_own_starting_values(mass):
    truth = {"V": 5, "CL": 0.5, "Q2": 2, "V2": 12}
    model = sk.library.pk(2, "infusion").with_error("proportional")
    design = sk.regimen(sk.Dose(100 * mass, duration=1), [0.5, 1, 2, 4, 8, 24, 48, 96], subjects=25)
    values = truth | {f"omega2({name})": 0.06 for name in truth} | {"sigma_prop": 0.1}
    fit = sk.fit(model, sk.simulate(model, design, values))
    for name, value in truth.items():
        assert fit.estimates[name] == pytest.approx(value, abs=3.5 * fit.se[name])
