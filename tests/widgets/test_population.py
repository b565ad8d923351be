"""The forms for latent classes, variances by group, bounds, priors and autocorrelation."""

import inspect

import ipywidgets as w
import pytest

import saemkit as sk
import saemkit_widgets as sw
from saemkit.priors import Gamma, Gaussian, Joint, Wishart
from saemkit_widgets.controls._panel import Panel
from support import linear
from support.forms import Form
from support.populations import FRAME, MIXTURE, data_of, mixed_frame, mixture_fit

OPEN = {"Latent classes, variances by group, bounds and priors": True}
LINE = sk.Model("y = a + b * t", {"a": sk.Normal(5), "b": sk.Normal(1)})


def model_form(model):
    panel = sw.ModelPanel(data_of(FRAME.assign(g=FRAME["id"] % 2)), model)
    return panel, Form(panel).fill(OPEN)


def test_classes_are_added_and_taken_away():
    panel, form = model_form(linear.MODEL)
    form.fill({"Latent classes": "2"})
    assert "Tick a parameter under “Shifted by”" in form.faults[0]
    form.fill({"b differs by class": True})
    assert panel.model == MIXTURE
    form.fill({"Initial share(GROUP=2)": "0.2", "Latent classes": "none"})
    assert panel.model == linear.MODEL


def test_groups_bounds_priors_and_autocorrelation_reach_the_model():
    panel, form = model_form(LINE)
    form.fill({"Variance of a by": "g", "Range of b": "0,", "Prior of a": "9, 2"})
    form.fill({"Prior of omega2(b)": "Gamma(2, 1)", "In time": "autocorrelated"})
    assert panel.model == sk.Model(
        LINE.equations,
        LINE.parameters,
        "ar1(constant)",
        variance_by={"a": ("g", [0, 1])},
        bounds={"b": (0, None)},
        priors={"a": Gaussian(9, 2), "omega2(b)": Gamma(2, 1)},
    )


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"Range of b": "3"}, "need one comma"),
        ({"Range of b": "x, 3"}, "must be a number"),
        ({"Prior of b": "print(1)"}, "a median and an SD"),
        ({"Prior of b": "1, -1"}, "above 0"),
    ],
)
def test_a_slip_is_shown_and_kept(entries, message):
    panel, form = model_form(LINE)
    assert message in form.fill(entries).faults[0]
    assert panel.model is None
    assert [form.find(label).value for label in entries] == list(entries.values())


@pytest.mark.parametrize(
    "model",
    [
        MIXTURE.with_bounds({"a": (None, 20)}).with_fixed({"cov(a,b)": 0, "share(GROUP=2)": 0.2}),
        linear.MODEL.with_priors({("b", "a"): Wishart(3, [[1, 0], [0, 2]])}),
        linear.MODEL.with_priors({("a", "beta(a,x)"): Joint([1, 2], [[1, 0], [0, 2]])}),
        sk.Model(
            LINE.equations, LINE.parameters, "ar1(student)", variance_by={"a": ("g", ["x, 1", "y"])}
        ),
    ],
)
def test_a_model_passes_unchanged_through_the_form_its_code_and_its_file(model, tmp_path):
    panel, names = sw.ExportPanel(data_of(FRAME), model), {"sk": sk}
    exec("model = " + panel.code.partition("model = ")[2].partition("fit = ")[0], names)
    sk.write_model(model, tmp_path / "model.toml")
    assert panel.model == names["model"] == sk.read_model(tmp_path / "model.toml") == model


@pytest.mark.long
def test_a_mixture_has_every_step():
    form = Form(sw.Workbench(mixture_fit()))
    for name, _ in form.step("Diagnostics").find("Plot").options:
        form.fill({"Plot": name})
        assert (len(form.figures), form.faults) == (1, [])
    form.fill({"Plot": "VPC", "Strata": "GROUP"})
    assert "GROUP 2" in form.figures[0].item
    form.step("Model").fill({"Take a prior from": "run 1"})
    assert "count twice" in form.faults[0]
    for step in "Runs", "Uncertainty", "Simulation":
        assert form.step(step).faults == []


def test_a_run_of_other_data_becomes_the_prior(tmp_path):
    earlier, bench = sk.fit(LINE, data_of(mixed_frame(shift=0))), sw.Workbench(data_of(FRAME), LINE)
    bench._analysis.change(runs=sw.Workbench(earlier)._analysis.runs)
    form = Form(bench).step("Model").fill(OPEN | {"Take a prior from": "run 1"})
    assert bench.model.priors == earlier.as_prior()
    form.press("Remove the prior on a, b, omega2(a), omega2(b), sigma_add")
    assert bench.model == LINE


def test_no_panel_hides_a_method_that_ipywidgets_relies_on():
    """One named _compare would keep a page from loading again."""
    ours = [*Panel.__subclasses__(), Panel]
    names = {name for panel in ours for name, x in vars(panel).items() if inspect.isfunction(x)}
    assert names & set(dir(w.VBox)) == {"__init__"}
