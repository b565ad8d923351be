"""What failed, was held back or was not informed is never passed off as a result."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

import saemkit as sk

L = sk.LogNormal
BOLUS = sk.Model("ddt[c] = -CL / V * c\ny = c / V", {"V": L(20), "CL": L(2)}, "proportional")
TRUTH = {"omega2(V)": 0.06, "omega2(CL)": 0.06, "sigma_prop": 0.1}
DESIGN = sk.regimen(sk.Dose(100), [1, 2, 4, 8, 12], subjects=20)

# A third of these subjects cannot keep up with 10 an hour. The formula fails for the same ones.
VALUES = {"Vm": 11.5, "omega2(Vm)": 0.1, "sigma_add": 30}
FAILING = special.ndtr(np.log(10 / 11.5) / np.sqrt(0.1))
OVERLOADED = {
    "no steady state": (
        sk.Model("ddt[c] = -Vm * c / (1 + c)\ny = c", {"Vm": L()}, initial=VALUES),
        sk.Dose(120, every=12, steady_state=True),
    ),
    "has no value": (sk.Model("y = sqrt(Vm - 10) * t", {"Vm": L()}, initial=VALUES), []),
}


@pytest.mark.parametrize(
    "reason", [pytest.param("no steady state", marks=pytest.mark.long), "has no value"]
)
def test_subjects_for_whom_the_model_fails_are_warned_of_with_their_share_and_reason(reason):
    model, doses = OVERLOADED[reason]
    design = sk.regimen(doses, [1, 6], subjects=4)
    with pytest.warns(sk.FitWarning, match=f"drawn again.*{reason}.*Vm = ") as caught:
        sk.simulate(model, design, replicates=250)
    failed = int(re.search(r"failed for (\d+) of 1,000", str(caught[0].message))[1])
    assert failed / 1000 == pytest.approx(FAILING, abs=0.05)

    data = sk.simulate(model, design, {"omega2(Vm)": 1e-4})
    with pytest.warns(sk.FitWarning, match=f"of the population.*{reason}") as caught:
        found = sk.evaluate(model, data)
    share = float(re.search(r"for ([\d.]+) %", str(caught[0].message))[1])
    assert share == pytest.approx(100 * FAILING, abs=3)
    for check in lambda: sk.vpc(found, simulations=20), lambda: sk.residuals(found, 20):
        with pytest.warns(sk.FitWarning, match="drawn again"):
            check()
    with pytest.warns(sk.FitWarning) as caught:
        result = sk.study(
            model, design, lambda data, _: sk.saem(QUIET, undosed(data)), 2, workers=1
        )
    assert any("drawn again" in text for text in result.warnings)


QUIET = sk.Model("y = a", {"a": sk.Normal(1, iiv=False)})


def undosed(data):
    return sk.read_data(data.observations[["id", "time", "dv"]])


def test_a_bootstrap_passes_on_what_its_resamples_warned_of():
    model = OVERLOADED["has no value"][0].with_fixed({"Vm": 11.5, "omega2(Vm)": 0.1})
    data = sk.simulate(model, sk.regimen([], [1, 6], subjects=20), {"omega2(Vm)": 1e-4})
    with pytest.warns(sk.FitWarning, match="of the population"):
        fit = sk.fit(model, data)
    with pytest.warns(sk.FitWarning, match="refits gave a warning.*drawn again"):
        sk.bootstrap(fit, "parametric", 3, workers=1)


def test_a_fit_says_why_its_solves_failed():
    model = sk.Model(BOLUS.equations + "\nlag[c] = 0.5 - CL / 9", BOLUS.parameters, "combined")
    fit = sk.saem(
        model.with_fixed({"sigma_add": 0.01}), sk.simulate(BOLUS, DESIGN, TRUTH | {"CL": 1})
    )
    assert fit.failed_solves
    assert "because a lag, duration, rate or bioavailability was impossible" in " ".join(fit.notes)


def test_a_refit_in_which_nobody_informs_an_estimate_has_failed():
    parameters = BOLUS.parameters | {"ratio": L(0.5, iiv=False)}
    model = sk.Model("ddt[c] = -CL * ratio**POOR / V * c\ny = c / V", parameters, "proportional")
    design = sk.read_data(DESIGN.table.assign(POOR=DESIGN.table["ID"] == 1), dv=False)
    fit = sk.fit(model, sk.simulate(model, design, TRUTH))
    with pytest.warns(sk.FitWarning, match="do not determine ratio"):
        result = sk.bootstrap(fit, n=12, workers=1)
    lacking = [k for k in range(1, 13) if not result.data(k).table["POOR"].any()]
    assert lacking == result.failures.index.tolist()
    with pytest.warns(sk.FitWarning, match="do not determine ratio"):
        assert sk.saem(model, result.data(lacking[0])).undetermined == ("ratio",)
    nobody = sk.read_data(DESIGN.table.assign(POOR=0), dv=False)
    with pytest.warns(sk.FitWarning, match="failed in 2 of 2"):
        sk.study(fit, nobody, n=2, workers=1)


def test_a_refit_on_a_ridge_has_failed():
    """Where everybody weighs the same, nothing parts the exponent from the clearance."""
    parameters = BOLUS.parameters | {"power": sk.Normal(0.75, iiv=False)}
    model = sk.Model("ddt[c] = -CL * WT**power / V * c\ny = c / V", parameters, "proportional")
    design = sk.read_data(DESIGN.table.assign(WT=0.8), dv=False)
    with pytest.warns(sk.FitWarning, match="do not determine CL, power"):
        sk.saem(model, sk.simulate(model, design, TRUTH))


@pytest.mark.parametrize("verb", [sk.fit, sk.saem])
@pytest.mark.parametrize(
    ("bounds", "iiv"), [((0.5, 1.5), True), ((0.5, 1.5), False), ((3, 9), True), ((0.1, 2.1), True)]
)
def test_a_chosen_bound_that_holds_an_estimate_back_is_a_warning(verb, bounds, iiv):
    model = BOLUS.with_parameter("CL", sk.LogitNormal(np.mean(bounds), iiv=iiv, bounds=bounds))
    with pytest.warns(sk.FitWarning) as caught:
        result = verb(model, sk.simulate(BOLUS, DESIGN, TRUTH))
    assert any(re.match("CL is held back .*Widen", str(x.message)) for x in caught)
    assert "would fit as well" not in " ".join(x for x in result.notes if "CL" in x)


@pytest.mark.parametrize(
    ("parameter", "bound", "beyond"),
    [(L(0.5, iiv=False), 0, -1), (sk.LogitNormal(0.5, iiv=False), 1, 1)],
)
def test_a_natural_bound_is_a_warning_only_if_the_data_lie_well_beyond_it(parameter, bound, beyond):
    """Least squares put the slope this many standard errors beyond the bound."""
    times = np.linspace(-1, 1, 200)
    noise = np.random.default_rng(0).normal(size=200)
    noise -= np.polyval(np.polyfit(times, noise, 1), times)
    model = sk.Model("y = a + b * t", {"a": sk.Normal(1, iiv=False), "b": parameter})

    def fitted(errors):
        slope = bound + beyond * errors * 0.2 * noise.std() / np.linalg.norm(times)
        rows = {"ID": np.arange(200) % 10, "TIME": times, "DV": 3 + slope * times + 0.2 * noise}
        return sk.fit(model, sk.read_data(pd.DataFrame(rows)))

    assert "would fit as well" in " ".join(fitted(0.5).notes)
    with pytest.warns(sk.FitWarning, match=f"b is held back by its bound of {bound}"):
        fitted(4)
