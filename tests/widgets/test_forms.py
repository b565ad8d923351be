import json
import re
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saemkit as sk
import saemkit_widgets as sw
from saemkit_widgets._shell import _STEPS
from saemkit_widgets.state import _workspace
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state._examples import LIBRARY, MODELS
from support.documents import damaged, reordered
from support.forms import Form

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1.saemkit-workspace"
HOSTILE = '</script><img src=x onerror=alert(1)>\'"""\\'
INTRICATE = sk.Model(
    'y["a b"] = F * A * exp(-k * t)  # """ and \\\ny["c"] = slope * t + Weight / A',
    {
        "k": sk.LogNormal(0.1 / 3, iov=True, covariates=["log(max(Weight, 1) / 70)", "Dose"]),
        "slope": sk.Normal(-2, iiv=False, fixed=True),
        "F": sk.LogitNormal(1.5, iov=True, bounds=(1, 2)),
        "A": sk.ProbitNormal(),
    },
    {"a b": "combined", "c": "sigma_add * (1 + abs(f))"},
    [("A", "k")],
    correlated_iov=[("F", "k")],
    initial={"omega2(k)": 0.2, "cov(A,k)": 0.01, "beta(k,Dose)": 1e-3},
    fixed={"sigma_prop(a b)": 0.1},
)
# What a user types for each paper, beyond the equations and the initial values.
PAPERS = {
    "theophylline": {"Weight on CL": "linear"},
    "crossover": {f"{name} varies between occasions": True for name in ("V", "ka", "AUC")}
    | {"TRT on AUC": "by level", "Error": "your own SD"},
    "hiv": {},
    "hydroxyurea": {"Error": "constant"},
    "aflibercept": {"V2 varies between subjects": False, "Error": "proportional"}
    | {"Group of Q": "A", "Group of CL": "A"},
}


def run_code(code):
    exec(code, names := {})
    return names


@pytest.mark.parametrize("paper", PAPERS)
@pytest.mark.long
def test_each_papers_model_can_be_typed_in_and_fitted(paper):
    form, model, data = Form(bench := sw.Workbench()), MODELS[paper], getattr(sk.datasets, paper)()
    form.fill({"Path": str(Path(sk.datasets.__file__).with_name(data.source))})
    form.step("Model").fill({"Kind": "Straight line", "Equations": model.equations})
    form.fill({f"Initial {name}": str(x) for name, x in model.initial.items()} | PAPERS[paper])
    assert np.isfinite(form.figures[0].columns["curve"]["pred"][0])
    assert (bench.model.parameters, bench.model.error) == (model.parameters, model.error)
    assert bench.model.correlated == model.correlated
    form.press("Fit")
    assert bench.fit.converged
    assert bench.fit.loglik == pytest.approx(
        sk.evaluate(model, data, bench.fit.estimates).loglik, abs=0.1
    )
    for name, _ in form.step("Diagnostics").find("Plot").options:
        form.fill({"Plot": name})
        assert len(form.figures) + len(form.faults) == 1
        assert all("no column that differs" in fault for fault in form.faults)
    for step, figures in {"Runs": 1, "Uncertainty": 2, "Simulation": 1}.items():
        assert (len(form.step(step).figures), form.faults) == (figures, [])
    assert form.step("Build").faults == []


@pytest.mark.parametrize(
    "model", [INTRICATE, *MODELS.values(), *(x() for x in LIBRARY.values())], ids=lambda _: ""
)
def test_a_model_passes_unchanged_through_the_form_its_code_and_its_file(model, tmp_path):
    panel = sw.ExportPanel(model=model)
    assert list(panel.model.parameters.items()) == list(model.parameters.items())
    assert panel.model.with_error(model.error) == model.with_error(model.error)
    assert (panel.model.initial, panel.model.fixed) == (model.initial, model.fixed)
    assert run_code(panel.code.partition("fit = ")[0])["model"] == panel.model
    sk.write_model(model, tmp_path / "model.toml")
    assert sk.read_model(tmp_path / "model.toml") == model


def test_a_slider_moves_the_curve_and_a_button_finds_the_start(data, model):
    form = Form(panel := sw.ModelPanel(data, model))
    form.fill({"Slide V": np.log(2)})
    assert panel.model.initial["V"] == 40
    line = form.figures[0].columns["curve"]
    t, k, dose = np.array(line["time"]), 0.5 / 40, data.table["Dose"][0]
    np.testing.assert_allclose(
        line["pred"], dose / (40 * (1 - k)) * (np.exp(-k * t) - np.exp(-t)), atol=1e-9
    )
    form.press("Find starting values")
    with pytest.warns(sk.FitWarning, match="fit as well at"):  # The flip-flop.
        assert panel.model.initial == pytest.approx(sk.starting_values(model, data), rel=1e-3)
    assert "fit as well at" in form.text
    assert form.find("Slide V").value == 0


@pytest.mark.parametrize(
    ("step", "entries", "message"),
    [
        ("Model", {"Initial V": "1,5"}, "initial value of V must be a number"),
        ("Model", {"Initial V": "-1"}, "above 0"),
        ("Model", {"Initial V": "", "Fix V": True}, "is empty"),
        ("Model", {"Equations": "y = ka *"}, "Line 1"),
        ("Model", {"Covariates of V": "Wieght"}, "Did you mean"),
        ("Model", {"Initial omega2(V)": "-1"}, "is a variance"),
        ("Fit", {"Chains": "many"}, "“Chains” must be"),
        ("Fit", {"Seed": "1.5"}, "seed must be"),
        ("Data", {"Observation": "Id"}, "both"),
        ("Data", {"Lower limit": "half"}, "no column"),
        ("Data", {"Dose codes": "depot"}, "1=depot"),
    ],
)
def test_a_mistake_is_shown_beside_its_field_kept_and_never_fitted(step, entries, message):
    form = Form(bench := sw.Workbench()).step(step).fill(entries)
    assert message in form.text
    assert all(form.find(label).value == value for label, value in entries.items())
    form.press("Fit")
    assert bench.fit is None
    assert any(message in fault for fault in form.faults)


def test_runs_say_what_changed_go_stale_and_can_be_gone_back_to(fit):
    form = Form(bench := sw.Workbench(fit))
    assert "Stale" not in form.text
    form.step("Model").fill({"Covariates of CL": "", "Error": "combined", "Initial V": "30"})
    assert "Stale" in form.text
    form.press("Fit").step("Runs")
    for change in "covariates of CL: Weight → none", "error: constant → combined", "initial V":
        assert change in form.text
    assert "not nested" in form.text
    form.step("Model").fill({"Equations": "y = unfinished +"})
    form.step("Runs").press("View run 1").press("Put in the forms")
    assert (bench.fit, bench.model, len(bench.fits)) == (fit, fit.model, 2)
    assert "Stale" not in form.text
    assert form.press("Undo").step("Model").find("Equations").value == "y = unfinished +"


@pytest.mark.long
def test_filters_and_limits_reach_the_data_and_the_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sk.datasets.theophylline().table.assign(**{HOSTILE: [HOSTILE, "b"] * 60}).to_csv(
        "a'b.csv", index=False
    )
    form = Form(bench := sw.Workbench()).fill({"Path": "a'b.csv", "Lower limit": "1"})
    form.press("Add a filter").fill({"Column of filter 1": HOSTILE, "Comparison of filter 1": "=="})
    form.fill(
        {"Value of filter 1": HOSTILE, f"Label of {HOSTILE}": HOSTILE, "Unit of Time": HOSTILE}
    )
    assert "60 observations" in form.text
    assert bench.data.observations["dv"].min() == 1
    form.press("Fit").step("Runs").fill({"Name": HOSTILE, "Notes": HOSTILE}).press("Fit")
    for step in _STEPS:
        assert "<img" not in form.step(step).html
    again = run_code(sw.ExportPanel(bench._analysis).code)
    assert again["fit"].estimates.equals(bench.fit.estimates)


@pytest.mark.long
def test_a_new_regimen_takes_its_doses_and_the_chosen_level(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = sk.datasets.phenobarbital().table
    data = sk.read_data(frame.assign(SIZE=np.where(frame["WT"] > 1.3, "large", "small")))
    parameters = {"V": sk.LogNormal(1, covariates=["SIZE"]), "k": sk.LogNormal(0.005, iiv=False)}
    fit = sk.fit(sk.Model("ddt[A] = -k * A\ny = A / V", parameters), data)
    form = Form(panel := sw.SimulationPanel(fit))
    first = {"Dose": "10", "Number of doses": "2", "SIZE": "small"}
    form.fill({f"{label} of regimen 1": x for label, x in first.items()} | {"To time": "24"})
    assert "Interval of regimen 1 must be a number" in form.faults[0]
    assert (panel.comparison, form.figures) == (None, [])
    form.fill({"Interval of regimen 1": "12"}).press("Simulate data")
    last, v = panel.simulated.table.query("TIME == 24"), fit.estimates
    left = np.exp(-v["k"] * np.array([24, 12]))
    np.testing.assert_allclose(last["true(y)"], 10 * left.sum() / last["true(V)"])
    assert len(sk.read_data("results/trial/simulated.csv").subjects) == 500

    form.press("Add a regimen").fill(
        {"First dose of regimen 2": "20 * WT / WT", "Subjects": "typical"}
    )
    troughs = panel.comparison.table().xs("ctrough", level="measure")["median"]
    volume = v["V"] * np.exp(v["beta(V,SIZE=small)"])
    assert troughs.tolist() == pytest.approx([left @ [10, 10], left @ [20, 10]] / volume)
    form.press("Remove regimen 1")
    assert panel.comparison.table().loc[("Regimen 1", "ctrough"), "median"] == troughs.iloc[1]


@pytest.mark.long
def test_a_target_a_dose_a_forecast_and_their_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = sk.library.pk(1, "bolus").with_covariate("CL", "log(WT)").with_covariate("V", "log(WT)")
    form = Form(panel := sw.SimulationPanel(fit := sk.fit(model, sk.datasets.phenobarbital())))
    assert "Give a target first" in form.press("Find").faults[0]
    assert "Did you mean 'cmin'" in form.fill({"Target": "Cmin > 15"}).faults[0]
    form.fill({"Target": "cmin > 15", "Only where": "WT < 1", "With an interval": True})
    assert panel.comparison.exposure["WT"].max() < 1
    assert "90 % interval" in form.step("Attainment").fill({"By": "APGAR"}).text
    form.fill({"Strengths": "min(WT, 9), 3 * WT, 9 * WT", "Intervals": "24"}).press("Find")
    assert "The least drug that does it is 3 * WT every 24" in form.text
    assert len(form.step("Covariates' effects").figures) == 3
    form.press("Write tables")
    assert {"exposure", "found attainment"} < pd.read_excel(
        "results/doses.xlsx", None, engine="openpyxl"
    ).keys()

    form.fill(
        {"Subjects": "one patient", "Patient": "1", "Dose of regimen 1": "5", "To time": "12"}
    )
    options = {"subject": 1, "between": (112.5, 124.5), "samples": 1000, "target": "cmin > 15"}
    same = sk.forecast(fit, fit.data, {"Regimen 1": sk.Dose(5, 112.5)}, **options)
    assert panel.comparison.table().equals(same.table())
    assert "last record, at 112.5" in form.text


@pytest.mark.long
def test_a_workspace_comes_back_whole_and_is_not_overwritten_by_surprise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    form = Form(bench := sw.Workbench()).press("Fit").step("Uncertainty")
    form.fill({"Refits": 5, "Strata": "Weight", "Draws per chain": 50})
    form.press("Run the bootstrap").press("Sample the posterior")
    form.step("Model").fill({"Equations": "y = unfinished +"})
    Path("taken").write_text("mine")
    assert "exists" in form.step("Export").fill({"File": "taken"}).press("Save workspace").text
    assert Path("taken").read_text() == "mine"
    form.fill({"File": "new"}).press("Save workspace").press("Open workspace")
    assert len(bench.fits) == 2

    again = sw.Workbench.load("new")
    assert Form(again).step("Model").find("Equations").value == "y = unfinished +"
    old, new = bench._analysis.runs[0], again._analysis.run
    for part in "fit", "bootstrap", "posterior":
        assert str(getattr(new, part)) == str(getattr(old, part))
    assert new.bootstrap.data(3) == old.bootstrap.data(3)
    assert new.posterior.draws.equals(old.posterior.draws)
    form = Form(again).step("Uncertainty")
    assert form.figures[-1].file_name == "run-1-bootstrap"
    assert form.step("Posterior").figures[-1].file_name == "run-1-posterior"


def test_a_workspace_of_format_1_opens_and_a_harmed_one_is_refused(tmp_path):
    bench = sw.Workbench.load(FIXTURE)
    assert [round(-2 * fit.loglik) for fit in bench.fits] == [345, 345]
    assert bench._analysis.runs[0].bootstrap.samples.shape == (3, 8)
    assert "Weight → none" in Form(bench).step("Runs").text
    text = FIXTURE.read_text()
    sly = json.loads(text)
    sly["source"]["options"]["a=print(1), b"] = 1
    harmed = {
        "cut short": text[:-9],
        "Upgrade": json.dumps(json.loads(text) | {"format_version": 2}),
    }
    for message, content in (harmed | {"damaged": json.dumps(sly)}).items():
        (tmp_path / "file").write_text(content)
        with pytest.raises(sk.SaemkitError, match=message):
            sw.Workbench.load(tmp_path / "file")


def test_data_made_in_python_are_exported_so_that_they_fit_alike(
    model, data, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    frame = data.table.assign(arm=pd.Categorical(data.table["Id"] % 2, [1, 0]))
    frame["Concentration"] /= 3
    fit = sk.fit(
        model.with_parameter("V", sk.LogNormal(np.exp(3), covariates=["arm"])),
        sk.read_data(frame, loq=0.4),
    )
    Form(sw.ExportPanel(fit)).press("Notebook")
    monkeypatch.chdir("results/run-1")
    cells = json.loads(Path("run.ipynb").read_text())["cells"][1:4]
    assert run_code("\n".join("".join(cell["source"]) for cell in cells))["fit"].estimates.equals(
        fit.estimates
    )


def test_a_panel_refuses_what_is_not_the_librarys_own(data):
    with pytest.raises(sk.SaemkitError, match="read_data first"):
        sw.Workbench(data.table)


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("cp = centrl / V", "central"),
        ("cp = amount / V", "central"),
        ("cp = central / V / Wieght", "Weight"),
    ],
)
def test_a_misspelt_name_is_not_fitted_until_it_is_confirmed(line, meant):
    data = sk.read_data(sk.datasets.phenobarbital().table.rename(columns={"WT": "Weight"}))
    form = Form(bench := sw.Workbench(data, sk.library.pk(1, "bolus"))).step("Model")
    form.fill({"Equations": f"ddt[central] = -CL * central / V\n{line}\ny = cp"}).press("Fit")
    assert bench.fit is None
    assert f"Did you mean {meant}" in form.text
    form.press("Confirm")
    assert len(bench.model.parameters) == 3


@pytest.mark.sweep
@pytest.mark.parametrize("title", LIBRARY)
def test_a_library_model_that_is_typed_in_raises_no_doubt(title):
    form = Form(panel := sw.ModelPanel(sk.datasets.phenobarbital(), sk.library.emax()))
    form.fill({"Equations": (model := LIBRARY[title]()).equations})
    assert set(panel.model.parameters) >= set(model.parameters)


def test_the_comparison_is_of_the_runs_that_are_ticked(fit, model, data):
    simpler = model.with_parameter("CL", sk.LogNormal(0.5))
    fits = fit, sk.fit(simpler, data), sk.fit(simpler.with_error("combined"), data)
    form = Form(sw.Workbench(*fits)).step("Runs")
    assert "Likelihood-ratio test of sigma_prop" in form.text
    assert "Likelihood-ratio" not in form.fill({"Compare run 1": True}).text
    assert "Likelihood-ratio test of beta(CL,Weight)" in form.fill({"Compare run 3": False}).text
    assert "Likelihood-ratio test of beta" not in form.press("Fit").text


@pytest.mark.long
def test_every_form_of_export_runs_and_gives_the_runs_own_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    form = Form(bench := sw.Workbench()).step("Fit").fill({"Seed": "7"}).press("Fit")
    form.step("Uncertainty").fill({"Refits": 4, "Strata": "design", "Draws per chain": 300})
    form.press("Run the bootstrap").press("Sample the posterior").step("Export")
    for button in "Notebook", "Tables", "HTML report":
        assert "Wrote" in form.press(button).text
    run = bench._analysis.run
    assert run_code(sw.ExportPanel(bench._analysis).code)["fit"].estimates.equals(run.fit.estimates)

    monkeypatch.chdir("results/run-1")
    cells = json.loads(Path("run.ipynb").read_text())["cells"][1:]
    with warnings.catch_warnings(action="ignore", category=sk.FitWarning):  # So few draws.
        names = run_code("\n".join("".join(cell["source"]) for cell in cells))
    assert names["bootstrap"].samples.equals(run.bootstrap.samples)
    assert names["posterior"].draws.equals(run.posterior.draws)
    sheets = pd.read_excel("tables.xlsx", sheet_name=None, engine="openpyxl")
    assert sheets["bootstrap samples"]["ka"].tolist() == pytest.approx(
        run.bootstrap.samples["ka"].tolist()
    )
    assert sk.read_model("model.toml") == sk.load("fit.saemkit").model == run.fit.model
    assert f"{-2 * run.fit.loglik:.2f}" in Path("report/fit.html").read_text()


def test_the_options_for_a_rough_file_reach_the_data_the_code_and_the_workspace(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text(
        "ID,TIME,DV,CENS,WT\n1,1,100,0,70\nC1,2,5,0,70\n1,3,1000,2,-99\n1,4,10,1,80\n"
    )
    form = Form(bench := sw.Workbench()).fill({"Path": "a.csv"})
    assert "may mark a comment" in form.text
    form.fill({"Comments start": "with C", "Censoring codes": "1=below, 2=above"})
    form.fill({"Transform to": "log10", "Missing values": "-99", "Carry forward": ("WT",)})
    expected = [[2, 0, 70], [3, -1, 70], [1, 1, 80]]
    assert bench.data.table[["log10(DV)", "CENS", "WT"]].to_numpy().tolist() == expected
    code = sw.ExportPanel(bench._analysis).code.partition("model = ")[0]
    bench.save("work")
    assert run_code(code)["data"] == sw.Workbench.load("work").data == bench.data


@pytest.mark.long
def test_the_vpcs_form_and_the_robust_errors_reach_the_library(fit):
    form = Form(sw.Workbench(fit)).step("Diagnostics").fill({"Plot": "VPC", "Against": "Weight"})
    form.fill({"Prediction-corrected": True, "Variability too": True, "By the": "difference"})
    assert "variability-corrected" in form.figures[0].item
    assert "Weight" in form.figures[0].item
    form.fill({"Strata": "Weight", "And by": "Dose"})
    assert re.search(r"Weight [\d. to]+, Dose", form.figures[0].item)
    robust = fit.with_information("sandwich").se["V"]
    assert f"{robust:.3f}" in form.step("Uncertainty").step("Robust errors").text


def test_a_band_over_many_doses_has_no_false_peaks():
    model = sk.library.pk(1, "bolus").with_initial({"V": 1.4, "CL": 0.006})
    form = Form(panel := sw.SimulationPanel(sk.fit(model, sk.datasets.phenobarbital())))
    doses = {"Dose": "10", "Number of doses": "37", "Interval": "2000"}
    form.fill({f"{label} of regimen 1": x for label, x in doses.items()} | {"To time": "74000"})
    median = panel.comparison.curves().set_index("time")["median"]
    peaks = median.groupby(median.index // 2000).max().head(37)
    assert peaks.tolist() == pytest.approx([peaks[0]] * 37, rel=0.01)


@pytest.mark.long
def test_a_workspace_opens_alike_with_its_keys_sorted_and_never_raises_another_error(tmp_path):
    form = Form(bench := sw.Workbench.load(FIXTURE)).step("Uncertainty")
    form.fill({"Refits": 3, "Draws per chain": 20}).press("Sample the posterior")
    bench.save(path := tmp_path / "work")
    document = json.loads(path.read_text())
    path.write_text(json.dumps(reordered(document, sorted)))
    again = sw.Workbench.load(path)
    assert list(again.model.parameters) == list(bench.model.parameters)
    for old, new in zip(bench._analysis.runs, again._analysis.runs, strict=True):
        for part in "fit", "bootstrap", "posterior":
            assert str(getattr(new, part)) == str(getattr(old, part))
    path.write_text(json.dumps(reordered(json.loads(FIXTURE.read_text()), sorted)))
    with pytest.raises(sk.SaemkitError, match="reordered"):
        sw.Workbench.load(path)

    del document["order"]
    for harmed in damaged(document, 150):
        path.write_text(harmed)
        analysis = Analysis(bench._analysis.source, bench._analysis.draft)
        with suppress(sk.SaemkitError):
            _workspace.open_in(analysis, path)
            assert all(str(x.fit) + str(x.bootstrap) + str(x.posterior) for x in analysis.runs)


@pytest.mark.parametrize(
    ("text", "button", "subjects", "last"),
    [
        ("ID,TIME,DV\n1,1,5\n1,2,4\n2,1,6\n1,1,7\n", "Returning IDs: a new subject", 3, 7),
        ("ID;TIME;DV\n1;1;1.500\n1;2;2.250\n", "Decimal mark: comma", 1, 2250),
        ("ID,TIME,DV\n1,1,5\n1,2,6\nC1,3,7\n", "Comments start: with C", 1, 6),
    ],
)
def test_a_question_about_a_file_is_answered_with_a_button(tmp_path, text, button, subjects, last):
    (tmp_path / "a.csv").write_text(text)
    form = Form(panel := sw.DataPanel()).fill({"Path": str(tmp_path / "a.csv")})
    assert ["=" in fault for fault in form.faults] == [False]
    form.press(button)
    assert (len(panel.data.subjects), panel.data.observations["dv"].iloc[-1]) == (subjects, last)


def test_a_role_that_is_not_found_has_its_field_marked(tmp_path):
    (tmp_path / "a.csv").write_text("cow,time,dv\n1,1,5\n1,2,6\n")
    form = Form(sw.DataPanel()).fill({"Path": str(tmp_path / "a.csv")})
    marked = [x.description for x in form.shown() if "sk-wanted" in x._dom_classes]
    assert (marked, ["“Subject”" in x for x in form.faults]) == (["Subject"], [True])


@pytest.mark.parametrize(
    ("header", "is_kept"),
    [("id,time,Dose", True), ("id,time,Dose (mg)", False), ("cow,time,amt", False)],
)
def test_the_examples_model_passes_only_to_data_with_its_columns(header, is_kept, tmp_path):
    rows = "1,1,9,2.5,60\n1,2,9,1.5,60\n2,1,8,3.5,70\n"
    (tmp_path / "a.csv").write_text(f"{header},dv,Weight\n{rows}")
    Form(bench := sw.Workbench()).step("Data").fill({"Path": str(tmp_path / "a.csv")})
    assert any(x.covariates for x in bench.model.parameters.values()) == is_kept


@pytest.mark.long
def test_labels_and_units_reach_the_plots_of_a_run_that_was_fitted_before(fit):
    form = Form(sw.Workbench(fit)).fill({"Label of Time": "Clock", "Unit of Time": "min"})
    for step in "Data", "Model", "Simulation":
        assert "Clock (min)" in form.step(step).figures[0].item
    for plot in "Individuals", "Residuals", "VPC":
        assert "Clock (min)" in form.step("Diagnostics").fill({"Plot": plot}).figures[0].item
    assert "Stale" not in form.text
