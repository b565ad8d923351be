"""A run of NONMEM or Monolix in the workbench."""

import json
import re
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import saemkit as sk
import saemkit_widgets as sw
from saemkit.inference.replicates._fingerprint import fingerprint
from saemkit_widgets._shell import Shell
from saemkit_widgets.controls._panel import analysis_for
from saemkit_widgets.state._folder import Heading
from saemkit_widgets.state._project import Project
from support import lab
from support.cases import shared_file
from support.documents import damaged
from support.forms import Form
from support.runs import SHARED_RUNS, write_finished_run, write_project

FIXTURE = Path(__file__).parents[1] / "fixtures" / "imported-1.saemkit-workspace"


def upload(form, *paths):
    about = {"type": "", "size": 0, "last_modified": datetime.now().astimezone()}
    files = [about | {"name": x.name, "content": memoryview(x.read_bytes())} for x in paths]
    return form.fill({"Upload": files})


def zipped(folder):
    files = list(folder.iterdir())
    with zipfile.ZipFile(path := folder / "runs.zip", "w") as archive:
        for file in files:
            archive.write(file, f"study/{file.name}")
    return path


def window(folder):
    project = Project(folder, lambda: analysis_for([]), Heading("Study"), "a")
    return project.analysis, Form(Shell(project.analysis))


@pytest.mark.long
def test_a_run_is_proved_refitted_and_compared_and_all_of_it_is_saved(tmp_path):
    run = sk.read_nonmem(path := write_finished_run(tmp_path))
    analysis, form = window(tmp_path / "project")
    assert run.verdicts[0] in form.fill({"Path": str(path)}).text
    assert (analysis.model, analysis.data) == (run.model, run.data)
    verdict = run.compare(form.press("Fit") and analysis.fit).verdict
    assert verdict in form.step("Fit").step("Beside NONMEM").text
    form.step("Export").fill({"File": str(tmp_path / "kept")}).press("Save workspace")
    form.press("For xpose")
    assert len(list(tmp_path.glob("project/exports/run-1/??tab1"))) == 3
    path.unlink()
    other = Form(sw.Workbench()).step("Export").fill({"File": str(tmp_path / "kept")})
    for again in window(tmp_path / "project")[1], other.press("Open workspace"):
        assert run.verdicts[0] in again.step("Data").text
        assert verdict in again.step("Fit").text
    other.step("Model").fill({"Error": "constant"}).press("Fit")
    assert "NONMEM" not in other.step("Fit").text


def test_a_stored_workspace_keeps_its_run(tmp_path):
    form = Form(sw.Workbench()).step("Export").fill({"File": str(FIXTURE)}).press("Open workspace")
    assert sk.read_nonmem(write_finished_run(tmp_path)).verdicts[0] in form.step("Data").text
    assert re.search(r"CL +THETA\(1\) +1.800 +0.200", " ".join(form.step("Fit").text.split()))


def test_a_mismatch_is_shown_and_stays(tmp_path):
    path = write_finished_run(tmp_path, ERROR="IPRED = 2 * F\nY = IPRED * (1 + EPS(1))")
    window(tmp_path / "project")[1].fill({"Path": str(path)})
    form = window(tmp_path / "project")[1].press("Fit")
    assert "run1.mod MAY HAVE BEEN MISREAD" in form.step("Data").text


def test_files_are_uploaded_together_or_zipped_and_one_of_several_runs_is_chosen(tmp_path):
    run = sk.read_nonmem(path := write_finished_run(tmp_path))
    form = Form(panel := sw.DataPanel())
    assert "data.csv is missing" in upload(form, path).faults[0]
    assert len(panel.data.subjects) == 12
    assert "Upload one data file" in upload(form, *tmp_path.glob("[ds]*")).faults[0]
    assert run.verdicts[0] in upload(form, *tmp_path.iterdir()).text
    project = write_project(tmp_path, {"V": 20, "Cl": 2}, "EQUATION:\nCc = pkmodel(V, Cl)")
    assert "These files hold 2 runs" in upload(form, zipped(tmp_path)).text
    assert "Monolix run run.mlxtran" in form.fill({"Run": "study/run.mlxtran"}).text
    assert panel.model == sk.read_monolix(project).model
    assert "Monolix" not in form.fill({"Example": "Oxford boys: growth"}).text


@pytest.mark.long
def test_a_damaged_record_of_a_run_is_refused_or_shown_as_a_fault(tmp_path):
    form = Form(sw.Workbench()).fill({"Path": str(write_finished_run(tmp_path))})
    form.step("Export").fill({"File": str(file := tmp_path / "kept")}).press("Save workspace")
    whole = json.loads(file.read_text())
    for part in damaged(whole["source"]["imported"], 60):
        source = whole["source"] | {"imported": json.loads(part)}
        file.write_text(json.dumps(whole | {"source": source}))
        assert "unexpectedly" not in form.step("Export").press("Open workspace").text
        assert "unexpectedly" not in form.step("Data").text


@pytest.mark.long
@pytest.mark.parametrize("path", SHARED_RUNS, ids=lambda x: x.parts[1])
def test_other_peoples_runs_come_back_whole_from_a_project(path, tmp_path):
    run = sk.read_run(path := shared_file(path))
    window(tmp_path)[1].fill({"Path": str(path)})
    analysis, form = window(tmp_path)
    assert (form.faults, analysis.model) == ([], run.model)
    assert fingerprint(analysis.data) == fingerprint(run.data)
    assert np.array_equal(analysis.source.run.proof["difference"], run.proof["difference"])


@pytest.mark.long
def test_a_zipped_run_goes_from_an_upload_to_its_comparison(tmp_path):
    (folder := tmp_path / "run").mkdir()
    write_finished_run(folder)
    with lab.server(tmp_path) as server, lab.opened(server.address) as user:
        user.upload(zipped(folder))
        user.sees("our predictions are within")
        user.drawn(1)
        deviance = user.fit(1)
        user.step("Beside NONMEM")
        user.sees("the refit is better by")
        assert f"{deviance:.2f}" in user.bench.get_by_role("row", name="Exact").inner_text()
