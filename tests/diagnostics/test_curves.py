"""A curve follows the doses, so that its peaks are the model's own."""

import numpy as np
import pytest

import saemkit as sk

VALUES = {"V": 10, "CL": 5}
DOSING = {
    "a bolus": (sk.library.pk(1, "bolus"), {}, {}, 10),
    "a lagged bolus": (sk.library.pk(1, "bolus", lag=True), {"Tlag": 3.3}, {}, 10),
    "an infusion": (sk.library.pk(1, "infusion"), {}, {"duration": 1.7}, -np.expm1(-0.85) / 0.085),
    "a modelled one": (sk.library.pk(1, "zero-order"), {"Tk0": 1.7}, {}, -np.expm1(-0.85) / 0.085),
}


def peaks(line, count):
    return line.groupby(line["time"] // 24)["pred"].max().head(count)


@pytest.mark.parametrize("count", [3, 60, 700])
@pytest.mark.parametrize("name", DOSING)
def test_every_dose_has_its_true_peak(name, count):
    model, values, dose, peak = DOSING[name]
    design = sk.regimen(sk.Dose(100, every=24, count=count, **dose), [24 * count - 1])
    found = peaks(sk.curves(model, design, VALUES | values), count)
    assert found.tolist() == pytest.approx([peak] * count, rel=0.01)


def test_of_very_many_doses_those_that_are_drawn_are_alike():
    design = sk.regimen(sk.Dose(100, every=24, count=30_001), [24 * 30_001 - 1])
    line = sk.curves(sk.library.pk(), design, VALUES | {"ka": 1})["pred"].to_numpy()
    tops = line[1:-1][(line[1:-1] > line[:-2]) & (line[1:-1] > line[2:]) & (line[1:-1] > 0.01)]
    assert tops == pytest.approx(np.full(5000, 5), rel=0.05)


def test_a_formula_that_repeats_is_followed_too():
    model = sk.Model("y = a * (exp(-0.3 * (t % 24)) - exp(-(t % 24)))", {"a": sk.Normal(1)})
    found = peaks(sk.curves(model, sk.regimen([], [0, 24 * 30])), 30)
    assert found.tolist() == pytest.approx([0.3 ** (3 / 7) * 0.7] * 30, rel=0.01)
