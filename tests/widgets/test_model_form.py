import itertools
import re

import numpy as np
import pandas as pd
import pytest

import saemkit as sk
import saemkit_widgets as sw
from saemkit.library._structures import TRANSITS
from saemkit.reports._flows import flows_of
from saemkit_widgets.state._structure import PARTS, Structure, structure_of
from support.forms import Form


def test_any_choice_of_parts_is_a_model_that_is_known_again_by_its_equations():
    every = list(itertools.product(*(choices for _, choices in PARTS.values())))
    for k in np.random.default_rng(0).choice(len(every), 80, replace=False):
        parts = Structure(*every[k])
        if parts.delay not in TRANSITS or parts.route == "first-order":
            found = structure_of(parts.model().equations)
            assert found.words == parts.words
    assert structure_of(Structure().model().equations.replace("/ V", "/ V / 2")) is None


def test_a_change_of_structure_keeps_what_was_said_of_the_parameters_that_remain():
    form = Form(panel := sw.ModelPanel(sk.datasets.phenobarbital(), sk.library.pk()))
    form.fill({"Initial V": "1.4", "WT on V": "power", "Initial ka": "2", "Error": "proportional"})
    volume = panel.model.parameters["V"]
    form.fill({"Route": "bolus or infusion"})
    assert panel.model.parameters == {"V": volume, "CL": sk.LogNormal()}
    form.fill({"Route": "oral", "Delay": "lag", "Response": "turnover: input"})
    form.fill({"The drug": "inhibits"})
    classic = sk.library.pkpd(sk.library.pk(lag=True), "turnover", inhibits=True)
    assert panel.model.equations == classic.equations
    assert (panel.model.parameters["V"], panel.model.initial["ka"]) == (volume, 2)
    assert panel.model.error["cp"] == "proportional"


def test_a_centred_covariate_is_no_flow_of_its_own():
    equations = "ddt[x] = -k * (1 + b * (WT - 70)) * x\ny = x"
    model = sk.Model(equations, {"k": sk.LogNormal(1), "b": sk.Normal(0)})
    assert [(x.source, x.target) for x in flows_of(model)] == [("x", None)]


def test_the_diagram_has_the_flows_that_the_equations_have():
    model = sk.library.pkpd(sk.library.pk(2), "turnover", inhibits=True)
    assert {(x.source, x.target, x.is_influence) for x in flows_of(model)} == {
        ("depot", "central", False),
        ("central", None, False),
        ("central", "peripheral2", False),
        ("peripheral2", "central", False),
        (None, "R", False),
        ("R", None, False),
        ("central", "R", True),
    }
    named = {(x.source, x.target): x.names for x in flows_of(model)}
    assert (named["depot", "central"], named["central", None]) == (("ka",), ("CL",))


def test_a_covariate_from_the_grid_is_centred_on_the_subjects_median(model, data):
    rows = data.table.assign(score=data.table["Id"] - 9.5, arm=data.table["Id"] % 2)
    heaviest = rows[rows["Weight"] == rows["Weight"].max()]
    rows = pd.concat([rows, *[heaviest] * 20]).sort_values(["Id", "Time"])  # It still counts once.
    form = Form(panel := sw.ModelPanel(sk.read_data(rows), model))
    assert "CL will be the value at a Weight of 0" in form.text
    form.press("Centre Weight on CL")
    form.fill({"Weight on V": "power", "score on V": "linear", "arm on ka": "by level"})
    assert {name: list(x.covariates) for name, x in panel.model.parameters.items()} == {
        "ka": ["arm"],
        "V": ["log(Weight / 70)", "score + 3"],
        "CL": ["Weight - 70"],
    }
    assert "not centred" not in form.text


def test_the_first_example_opens_and_fits_with_no_warning():
    form = Form(sw.Workbench())
    for step in "Data", "Model":
        assert not re.search("sk-caution|sk-fault", form.step(step).html.rpartition("</style>")[2])
    assert "Nothing needs attention" in form.press("Fit").text


@pytest.mark.parametrize(
    ("equations", "line", "name"),
    [("k = CL / V\ny = exp(-k * t", 2, ""), ("rate = CL / V\ny = exp(-rtae * t)", 0, "rtae")],
)
def test_the_editor_is_told_where_a_fault_lies(equations, line, name):
    editor = Form(sw.ModelPanel()).fill({"Equations": equations}).find("Equations")
    assert (editor.fault["line"], editor.fault["name"]) == (line, name)


def test_several_starts_give_a_run_for_each_optimum(model, data):
    form = Form(bench := sw.Workbench(data, model)).step("Fit")
    form.fill({"Starts": 6}).press("Try several starts")
    found = sk.multistart(model, data, 6, seed=1, progress=False)
    assert [x.loglik for x in reversed(bench.fits)] == [x.loglik for x in found.fits]
    assert bench.fit.loglik == found.fits[0].loglik
