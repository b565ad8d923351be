import errno
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import saemkit as sk
import saemkit_widgets as sw
from saemkit_widgets._shell import Shell
from saemkit_widgets.controls._panel import analysis_for
from saemkit_widgets.state._folder import Heading
from saemkit_widgets.state._project import Project
from saemkit_widgets.state._source import Source
from support.documents import damaged, reordered
from support.forms import Form

FIXTURE = Path(__file__).parents[1] / "fixtures" / "project-1"


def window(folder, name="a"):
    """The project as a new process would open it."""
    return Project(folder, lambda: analysis_for([]), Heading("Study"), name)


def form_of(project):
    return Form(Shell(project.analysis))


def files_in(folder):
    return {x: (x.stat().st_ino, x.read_bytes()) for x in folder.rglob("*") if x.is_file()}


@pytest.mark.long
def test_runs_bootstraps_and_unfinished_forms_come_back(tmp_path):
    form = form_of(old := window(tmp_path)).press("Fit").step("Uncertainty")
    form.fill({"Refits": 3}).press("Run the bootstrap")
    form.step("Model").fill({"Error": "combined"}).press("Fit")
    form.step("Runs").fill({"Name": "two terms", "Notes": "Ask about\nsubject 1."})
    form.press("View run 1").step("Diagnostics").fill({"Plot": "VPC", "Bins": "4", "Subject": "7"})
    form.step("Model").fill({"Kind": "Straight line", "Equations": "y = unfinished +"})

    form = form_of(new := window(tmp_path))
    assert form.find("Equations").value == "y = unfinished +"
    assert [(x.name, x.notes, x.parent) for x in new.analysis.runs] == [
        ("", "", None),
        ("two terms", "Ask about\nsubject 1.", 1),
    ]
    for before, after in zip(old.analysis.runs, new.analysis.runs, strict=True):
        assert after.fit.estimates.equals(before.fit.estimates)
    assert new.analysis.run.bootstrap.samples.equals(old.analysis.run.bootstrap.samples)
    form.step("Diagnostics")
    assert [form.find(x).value for x in ("Plot", "Bins", "Subject")] == ["VPC", 4, "7"]
    assert form.press("Undo").step("Model").find("Error").value == "combined"


@pytest.mark.long
def test_a_profile_and_the_influence_come_back_from_a_project_and_a_workspace(tmp_path, fit):
    form = Form(bench := sw.Workbench(fit, project=tmp_path / "p")).step("Uncertainty")
    form.fill({"Of": "omega2(V)"}).press("Profile the likelihood")
    form.press("Find each subject's influence")
    bench.save(tmp_path / "file")
    expected = {"profile": sk.profile(fit, "omega2(V)", workers=1), "influence": sk.influence(fit)}
    for analysis in window(tmp_path / "p").analysis, sw.Workbench.load(tmp_path / "file")._analysis:
        for kind, result in expected.items():
            assert analysis.run.result(kind).table().equals(result.table())


@pytest.mark.long
def test_a_proposal_and_a_search_become_runs_that_come_back(tmp_path):
    base = sk.fit(sk.library.pk(1, "bolus"), sk.datasets.phenobarbital())
    (project := window(tmp_path)).analysis.add(base)
    form = form_of(project).step("Build").press("Fit with log(WT / 1.3) on V")
    assert project.analysis.fit.model.parameters["V"].covariates == ("log(WT / 1.3)",)
    assert "is a test's level" in form.fill({"In at": "5"}).press("Search").faults[0]
    form.fill({"In at": "0.05", "Search APGAR on V": "force"}).press("Search")
    again = window(tmp_path).analysis
    assert [(x.number, x.parent) for x in again.runs] == [(1, None), (2, 1), (3, 2), (4, 3)]
    assert (again.number, again.is_stale) == (4, False)
    log = again.run.result("search").table()
    assert log.equals(project.analysis.run.result("search").table())
    taken = log.query("taken")
    assert taken["parameter"].tolist() == ["V", "CL"]
    assert taken["reason"].iloc[0] == "Forced."


@pytest.mark.long
def test_a_model_search_needs_no_run_and_its_steps_come_back(tmp_path):
    project = window(tmp_path)
    project.analysis.change(source=Source.of_example("phenobarbital"))
    form = form_of(project).step("Build")
    form.fill(dict.fromkeys(["first-order", "zero-order", "saturable", "mixed", "linear"], False))
    assert "Tick at least one choice of elimination" in form.press("Search for a model").faults[0]
    assert "near tie" in form.fill({"linear": True}).press("Search for a model").text
    again = window(tmp_path).analysis
    assert [x.name for x in again.runs] == [*["from a search"] * 3, "a near tie"]
    assert (again.number, again.is_stale, again.runs[-1].parent) == (3, False, 3)
    assert repr(again.run.result("models")) == repr(project.analysis.run.result("models"))
    assert "bolus, 2 compartments" in form.fill({"Show every step": True}).text


def test_an_upload_is_kept_when_its_file_is_gone(tmp_path, data):
    data.table.head(50).to_csv(file := tmp_path / "mine.csv", index=False)
    form_of(window(tmp_path / "project")).fill({"Path": str(file), "Unit of Time": "min"})
    file.unlink()
    again = window(tmp_path / "project").analysis.data
    assert (len(again.observations), again.units["Time"]) == (50, "min")


def test_a_run_is_saved_and_found_without_touching_the_others(tmp_path, fit, monkeypatch):
    project = window(tmp_path)
    for _ in range(20):
        project.analysis.add(fit)
    before = files_in(tmp_path)
    project.analysis.add(fit)
    changed = [x for x, file in files_in(tmp_path).items() if before.get(x) != file]
    assert sorted(x.relative_to(tmp_path).as_posix() for x in changed) == [
        "forms/a.json",
        "runs/21/fit.saemkit",
        "runs/21/run.json",
    ]
    before, loaded, load = files_in(tmp_path), [], sk.load
    monkeypatch.setattr(sk, "load", lambda path: loaded.append(path.parent.name) or load(path))
    assert "Run 13" in form_of(window(tmp_path)).step("Runs").text
    assert sorted(loaded) == ["20", "21"]  # The one in view, and its parent for the comparison.
    assert all(x.parent.name == "forms" for x, y in files_in(tmp_path).items() if before[x] != y)


@pytest.mark.long
def test_two_windows_keep_their_own_forms_and_share_their_runs(tmp_path):
    one, two = window(tmp_path, "a"), window(tmp_path, "b")
    form_of(one).step("Model").fill({"Error": "combined"})
    form_of(two).step("Model").fill({"Error": "proportional"})
    form_of(one).press("Fit")
    form_of(two).press("Fit")  # It has not heard of run 1.
    one.analysis.amend(1, name="from a")
    two.analysis.amend(1, notes="from b")
    for name, error, number in ("a", "combined", 1), ("b", "proportional", 2):
        again = window(tmp_path, name).analysis
        assert (again.model.error, again.number) == (error, number)
        assert [x.fit.model.error for x in again.runs] == ["combined", "proportional"]
        assert (again.runs[0].name, again.runs[0].notes) == ("from a", "from b")


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(5))
def test_no_order_of_work_in_three_windows_loses_a_run_or_a_note(tmp_path, fit, seed):
    generator, projects = np.random.default_rng(seed), [window(tmp_path, x) for x in "abc"]
    notes = {}
    for step in range(20):
        analysis = projects[generator.integers(3)].analysis
        if analysis.runs and generator.random() < 0.5:
            run = analysis.runs[generator.integers(len(analysis.runs))]
            analysis.amend(run.number, notes=str(step))
            notes[run.fit.seed] = str(step)
        else:
            analysis.add(replace(fit, seed=step))
            notes[step] = ""
    runs = window(tmp_path, "d").analysis.runs
    assert [(x.fit.seed, x.notes) for x in runs] == list(notes.items())
    assert [x.number for x in runs] == list(range(1, len(notes) + 1))


@pytest.mark.long
def test_a_full_disk_is_shown_harms_nothing_and_is_made_up_for(tmp_path, monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    form = form_of(project := window(tmp_path)).press("Fit")
    before = files_in(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", refuse)
        form.step("Model").fill({"Error": "combined"}).press("Fit")
        assert ["Not saved" in x and "No space left" in x for x in form.faults] == [True]
        assert len(project.analysis.runs) == 2
        assert files_in(tmp_path) == before
    earlier = window(tmp_path).analysis
    assert (len(earlier.runs), earlier.model.error, earlier.unread) == (1, "constant", ())
    project.save()
    assert form.faults == []
    assert [x.fit.model.error for x in window(tmp_path).analysis.runs] == ["constant", "combined"]


def test_a_folder_that_is_taken_away_gets_back_all_that_had_been_read(tmp_path, fit):
    for _ in range(2):
        window(tmp_path / "p").analysis.add(fit)
    (project := window(tmp_path / "p")).analysis.add(fit)
    shutil.rmtree(tmp_path / "p")
    project.save()
    form = form_of(again := window(tmp_path / "p")).step("Runs")
    assert all(x.fit.estimates.equals(fit.estimates) for x in again.analysis.runs[1:])
    assert str(Path("runs/1/fit.saemkit")) in form.press("View run 1").faults[0]


@pytest.mark.long
def test_a_deleted_run_leaves_the_lists_and_can_be_restored(tmp_path, fit):
    for _ in range(3):
        window(tmp_path).analysis.add(fit)
    form_of(window(tmp_path)).step("Runs").press("View run 2").press("Delete")
    form = form_of(project := window(tmp_path))
    assert [x.number for x in project.analysis.kept_runs] == [1, 3]
    form.press("Fit").press("Restore run 2")
    assert [x.number for x in window(tmp_path).analysis.kept_runs] == [1, 2, 3, 4]


def test_projects_are_started_named_listed_and_reopened(tmp_path, fit):
    form = Form(bench := sw.Workbench(fit, project=tmp_path / "first")).step("Projects")
    form.fill({"Name": "<b>Adults</b>"}).press("Start")
    assert form.faults == ["Give the new project a name."]
    form.fill({"Its name": "../First"}).press("Start")
    assert (bench.fits, sorted(x.name for x in tmp_path.iterdir())) == ([], ["first", "first-2"])
    assert "&lt;b&gt;Adults" in form.step("Projects").html
    form.press("Open first")
    assert bench.fits == [fit]


def test_a_cell_that_is_run_again_keeps_its_runs_and_takes_a_changed_model(tmp_path, data, model):
    Form(sw.Workbench(data, model, project=tmp_path)).step("Model").fill(
        {"Error": "combined"}
    ).press("Fit")
    again = sw.Workbench(data, model, project=tmp_path)
    assert (len(again.fits), again.model.error) == (1, "combined")
    again = sw.Workbench(data, other := model.with_error("proportional"), project=tmp_path)
    assert (len(again.fits), again.model) == (1, other)


def test_a_script_writes_nothing_unless_it_names_a_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Form(sw.Workbench()).press("Fit")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.long
def test_a_bootstrap_carries_on_from_its_refits_so_far(tmp_path, fit):
    window(tmp_path).analysis.add(fit)
    for count in 3, 5, 2:
        form = form_of(project := window(tmp_path)).step("Uncertainty")
        assert form.fill({"Refits": count}).press("Run the bootstrap").faults == []
        expected = sk.bootstrap(fit, "case", count, seed=fit.seed, progress=False)
        assert project.analysis.run.bootstrap.samples.equals(expected.samples)
    (lines,) = tmp_path.glob("checkpoints/*/replicates.jsonl")
    assert lines.read_text().count("replicate") == 5


def test_a_project_of_format_1_opens_whole_also_with_its_keys_sorted(tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    for _ in range(2):
        analysis = window(tmp_path).analysis
        assert (analysis.name, analysis.unread, analysis.number) == ("Theophylline", (), 1)
        assert [(x.name, x.parent, x.is_deleted) for x in analysis.runs] == [
            ("with weight", None, False),
            ("", 1, True),
        ]
        assert [round(-2 * x.fit.loglik) for x in analysis.runs] == [345, 345]
        assert analysis.run.bootstrap.samples.shape == (3, 8)
        assert len(analysis.run.posterior.draws) == 8 * 20
        assert list(analysis.model.parameters) == ["ka", "V", "CL"]
        assert analysis.data.labels == {"Time": "Time since the dose"}
        for file in tmp_path.rglob("*.json"):
            file.write_text(json.dumps(reordered(json.loads(file.read_text()), sorted)))


@pytest.mark.sweep
@pytest.mark.parametrize("harmed", ["runs/2/run.json", "runs/1/fit.saemkit", "forms/a.json"])
def test_a_file_that_is_cut_short_is_named_and_costs_nothing_else(tmp_path, fit, harmed):
    for _ in range(3):
        window(tmp_path).analysis.add(fit)
    (tmp_path / harmed).write_text(cut := (tmp_path / harmed).read_text()[:-9])
    form = form_of(project := window(tmp_path, "b")).step("Runs").press("View run 1")
    assert str(Path(harmed)) in form.text
    form.press("Put in the forms").press("Fit")
    assert (project.analysis.number, project.analysis.unsaved) == (4, "")
    assert (tmp_path / harmed).read_text() == cut


def test_a_newer_project_is_refused_and_left_alone(tmp_path):
    (tmp_path / "project.json").write_text('{"format": "saemkit project", "format_version": 2}')
    before = files_in(tmp_path)
    with pytest.raises(sk.SaemkitError, match="Upgrade"):
        sw.Workbench(project=tmp_path)
    assert files_in(tmp_path) == before


@pytest.mark.long
@pytest.mark.parametrize("name", ["runs/1/run.json", "forms/a.json"])
def test_no_damage_to_a_project_stops_it_from_opening(tmp_path, name):
    for k, text in enumerate(damaged(json.loads((FIXTURE / name).read_text()), 30)):
        (shutil.copytree(FIXTURE, tmp_path / str(k)) / name).write_text(text)
        form = form_of(window(tmp_path / str(k)))
        assert not [x for x in form.faults if "unexpectedly" in x], text


def test_a_project_or_a_workspace_is_read_for_a_report_and_left_as_it_was(tmp_path, fit):
    wider = sk.fit(fit.model.with_error("combined"), fit.data)
    sw.Workbench(fit, wider, project=tmp_path / "p").save(tmp_path / "file")
    before = files_in(tmp_path)
    for path in tmp_path / "p", tmp_path / "file":
        stored = sw.read_project(path)
        assert stored.fit.estimates.equals(wider.estimates)
        assert stored.log["change"][2] == pytest.approx(2 * (fit.loglik - wider.loglik))
        assert sw.read_project(path, 1).fit.estimates.equals(fit.estimates)
        with pytest.raises(sk.SaemkitError, match="has no run 3"):
            sw.read_project(path, 3)
    assert files_in(tmp_path) == before
    assert sw.read_project(FIXTURE).results["bootstrap"].samples.shape == (3, 8)


def test_a_report_gets_the_doses_that_the_simulation_step_shows(tmp_path, fit):
    form = Form(bench := sw.Workbench(fit, project=tmp_path)).step("Simulation")
    assert "doses" not in sw.read_project(tmp_path).results
    form.fill({"Dose of regimen 1": "280", "Target": "cmax > 8", "Only where": "Weight < 70"})
    found = sw.read_project(tmp_path).results["doses"]
    assert found.exposure["Weight"].max() < 70
    assert f"{found.attainment()['share'].item():.1%}" in form.text
    assert found.notes[-2:] == ("Regimen 1. Dose: 280.", "The subjects have Weight < 70.")
    form.fill({"Subjects": "typical", "How many": 40})
    assert len(sw.read_project(tmp_path).results["doses"].exposure) == 40
    form.fill({"Target": "cmax >"})
    with pytest.warns(sk.FitWarning, match="Simulation step is left out"):
        assert sw.read_project(tmp_path).fit.estimates.equals(bench.fit.estimates)
