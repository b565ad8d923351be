import itertools

import pandas as pd
import pytest

import saemkit as sk
import saemkit_widgets as sw
from saemkit_widgets.state._examples import first_guess
from saemkit_widgets.state._structure import FAMILIES, OutcomeParts, outcome_of
from support.forms import Form


def test_any_outcome_is_known_again_by_its_equations():
    drivers = "", "t", "cp", "DOSE * (t > 0)"
    for family, driver, effect, flag in itertools.product(
        FAMILIES, drivers, ("linear", "emax"), (0, 1)
    ):
        model = OutcomeParts(family, driver, effect, *[bool(flag)] * 3, categories=4).model()
        found = outcome_of(model.equations)
        assert (found.family, found.driver, found.model()) == (family, driver, model)
    assert outcome_of("y = poisson(a * t)") is None
    assert outcome_of(sk.library.pk().equations) is None


def test_the_first_model_for_new_data_suits_their_outcome():
    assert "negative_binomial(" in first_guess(sk.datasets.seizures()).equations
    assert first_guess(sk.datasets.toxicity()).outputs == ("cp", "event")


def test_counts_are_suggested_and_a_family_brings_its_own_distributions():
    line = sk.Model("y = base + slope * t", {"base": sk.Normal(5), "slope": sk.Normal(1)})
    form = Form(panel := sw.ModelPanel(sk.datasets.seizures(), line))
    assert "Try “Counts, negative binomial”" in form.text
    form.fill({"Kind": "Counts, Poisson", "Driven by": "DOSE", "Initial base": "7"})
    form.fill({"Extra zeros": True})
    assert panel.model == sk.library.counts("poisson", "DOSE", zeros=True).with_initial({"base": 7})
    assert "Try “" not in form.text
    form.fill({"Kind": "Scores, proportional odds", "Categories of y": "0, 1, 5"})
    assert panel.model == sk.library.proportional_odds([0, 1, 5], "DOSE")


def test_a_hazard_keeps_its_kinetics_and_an_error_can_have_heavy_tails():
    kinetics = sk.library.pk(1, "bolus").with_initial({"V": 4})
    form = Form(panel := sw.ModelPanel(sk.datasets.toxicity(), kinetics))
    form.fill({"Kind": "Events, Gompertz", "Compartments": "2"})
    form.fill({"Tails of cp": "Student's t", "Error of cp": "combined"})
    assert (
        panel.model.equations == sk.library.hazard("gompertz", sk.library.pk(2, "bolus")).equations
    )
    assert (panel.model.error, panel.model.initial) == ("student(combined)", {"V": 4})


def test_a_survival_table_goes_from_its_file_to_a_kaplan_meier_check(tmp_path):
    table = pd.DataFrame({"time": [5.5, 8, 3, 9, 4, 2], "status": [2, 1, 2, 1, 2, 2]})
    table.to_csv(tmp_path / "table.csv", index=False)
    form = Form(bench := sw.Workbench())
    form.step("Data")
    form.fill({"Path": str(tmp_path / "table.csv")})
    assert "Status codes" in form.faults[0]
    form.fill({"Status codes": "1=censored, 2=event"})
    form.step("Model")
    form.fill({"Kind": "Events, exponential"})
    form.press("Fit")
    assert bench.fit.estimates["Te"] == pytest.approx(31.5 / 4, rel=0.01)
    for step in "Diagnostics", "Runs", "Simulation":
        form.step(step)
        assert form.figures and not form.faults, step
