import re
import resource
import urllib.error
import urllib.request

import nbformat
import numpy as np
import pandas as pd
import psutil
import pytest
from PIL import Image
from playwright.sync_api import expect

import saemkit as sk
from saemkit._lab import copy_notebooks
from saemkit.reports._run import execute
from support import lab

pytestmark = pytest.mark.long

HOSTILE = "<img src=x onerror=alert(1)>$$x$$"
_SELECTED = """() => [...Bokeh.index].filter(x => x.parent === null && x.el.offsetWidth).map(
    root => [...new Set([...root.model.references()].filter(x => x.data?.id).flatMap(
        source => [...source.selected.indices].map(k => source.data.id[k])))])"""
_SAYS = """text => [...Bokeh.index].some(root => root.parent === null
    && root.el.checkVisibility({opacityProperty: true})
    && [...root.model.references()].some(x => x.text === text))"""
_TRUTH = {"Tlag": 0.8, "ka": 1.2, "V": 8, "CL": 0.13, "E0": 100, "kout": 0.05, "IC50": 1.2}


def kernel_of(user):
    """The process behind a page."""
    return psutil.Process(int(user.page.request.get(f"{user.page.url}/process").json()["process"]))


def test_a_run_outlives_a_killed_server(tmp_path, fit):
    with lab.server(tmp_path) as server, lab.opened(server.address) as user:
        assert user.fit(1) == pytest.approx(-2 * fit.loglik, abs=0.02)
        first = user.deviance_of(1)
        user.step("Model")
        user.enter("Initial V", "33")
        expect(user.status).to_contain_text("Stale")
        server.kill()
        expect(user.page.get_by_text("Your work is saved")).to_be_visible()
    with lab.server(tmp_path) as server, lab.opened(server.address) as user:
        assert user.deviance_of(1) == first
        expect(user.field("Initial V")).to_have_value("33")
        user.step("Diagnostics")
        user.drawn(1)


def test_a_file_of_two_outputs_goes_from_an_upload_to_a_report(tmp_path):
    model = sk.library.pkpd(sk.library.pk(lag=True), "turnover", inhibits=True)
    times = {"cp": [1, 1.5, 3, 8, 24, 72], "effect": [0, 24, 48, 72, 96, 144]}
    values = _TRUTH | {
        "Imax": 0.9,
        "sigma_add(cp)": 0.3,
        "sigma_prop(cp)": 0.1,
        "sigma_add(effect)": 3,
    }
    constant = ["Tlag", "ka", "E0", "IC50", "kout"]
    values |= {"omega2(V)": 0.04, "omega2(CL)": 0.04} | {f"omega2({x})": 0 for x in constant}
    simulated = sk.simulate(model, sk.regimen(sk.Dose(100), times, subjects=16), values).table
    simulated.filter(regex="^(?!true)").to_csv(tmp_path / "simulated.csv", index=False)
    with lab.server(tmp_path) as server, lab.opened(server.address) as user:
        user.upload(tmp_path / "simulated.csv")
        user.sees("simulated.csv: 16 subjects")
        user.step("Labels")
        user.enter("Label of DVID=effect", "Prothrombin activity")
        user.step("Model")
        for part in ("Route", "oral"), ("Delay", "lag"), ("Response", "turnover: input"):
            user.choose(*part)
        user.choose("The drug", "inhibits")
        user.sees("IC50")
        for name in constant:
            user.field(f"{name} varies between subjects").uncheck()
        user.enter("Initial Tlag", "0.5")
        deviance = user.fit(1)
        user.step("Export")
        user.press("HTML report")
        with user.page.expect_popup() as report:
            user.field("Open fit.html").click()
        expect(report.value.get_by_text(f"{deviance:.2f}").first).to_be_visible()
        assert "Prothrombin activity" in user.download("Download fit.html", tmp_path).read_text()
        found = sk.load(user.download("Download fit.saemkit", tmp_path))
    assert (found.converged, found.model.equations) == (True, model.equations)
    errors = [(found.estimates[name] - x) / found.se[name] for name, x in _TRUTH.items()]
    assert np.abs(errors).max() < 4


def test_nothing_is_lost_to_a_reload_a_second_tab_a_full_disk_or_a_dead_kernel(tmp_path):
    with lab.server(tmp_path) as server, lab.browser() as tab:
        (one := tab(server.address)).fit(1)
        (two := tab(server.address)).step("Model")
        two.choose("Error", "combined")
        second = two.fit(2)
        one.step("Runs")
        one.sees("error: constant → combined")
        one.step("Model")
        expect(one.field("Error")).to_have_value("constant")
        two.page.close()

        (kernel := kernel_of(one)).rlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        one.choose("Error", "proportional")
        third = one.fit(3)
        one.sees("Not saved")
        kernel.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        expect(one.bench.get_by_text("Not saved")).to_be_hidden()

        one.step("Settings")
        one.enter("Iterations of phase 1", "5000000")
        one.press("Fit")
        expect(one.status).to_contain_text("Exploration")
        one.page.reload()
        expect(one.status).to_contain_text("Exploration")
        with one.page.expect_navigation():
            kernel.kill()
        assert one.deviance_of(3) == third
        expect(one.field("Iterations of phase 1")).to_have_value("5000000")
        one.choose("Run in view", "Run 2")
        assert one.deviance_of(2) == second


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("jupyter")


@pytest.fixture(scope="module")
def address(folder):
    with lab.server(folder) as server:
        yield server.address


def test_nothing_is_served_without_the_token(address):
    root, window = (
        re.match(r"http://[^/]+", address)[0],
        "-".join("0" * k for k in (8, 4, 4, 4, 12)),
    )
    token = re.search(r"token=\w+", address)[0]
    served = ["api/contents", "files/notebooks/workbench.ipynb", f"workbench/{window}/process"]
    served += ["workbench/static/voila.js", "workbench/themes/theme-dark-extension/index.css"]
    for path in served:
        assert "login" not in urllib.request.urlopen(f"{root}/{path}?{token}").url
    for path in *served, "workbench", f"workbench/{window}", "voila/render/notebooks":
        try:
            assert "/login?" in urllib.request.urlopen(f"{root}/{path}").url
        except urllib.error.HTTPError as error:
            assert error.code in (403, 404)


def test_a_changed_dose_redraws_the_curves_and_is_there_after_a_reload(tmp_path):
    peak = "Math.max(...Bokeh.documents.at(-1).get_model_by_name('regimen 1').data.median)"
    with lab.server(tmp_path) as server, lab.opened(server.address) as user:
        user.fit(1)
        user.step("Simulation")
        user.enter("Dose of regimen 1", "300")
        user.press("Add a regimen")
        user.enter("Target", "cmax > 8")
        user.sees("The target is cmax > 8")
        user.drawn(1)
        before = user.page.wait_for_function(f"try {{ {peak} }} catch {{}}").json_value()
        user.enter("Dose of regimen 2", "150")
        user.page.wait_for_function(f"Math.abs({peak} / {before} - 0.5) < 1e-4")
        user.sees("Dose is 150 here, far beyond the fitted")
        user.page.reload()
        expect(user.field("Dose of regimen 2")).to_have_value("150")
        user.sees("2 regimens for 1,000 simulated subjects")


def test_a_notebooks_cell_can_be_run_again_and_keeps_its_runs(address):
    with lab.opened(address) as user:
        with user.page.expect_popup() as opened:
            user.page.get_by_role("link", name="Notebooks").click()
        page = opened.value
        expect(page.get_by_text("| Idle")).to_be_visible()
        for first in True, False:
            page.locator(".jp-CodeCell .cm-content").first.click()
            page.keyboard.press("Control+Enter")
            expect(page.locator(".jp-InputPrompt").first).to_have_text(f"[{2 - first}]:")
            (notebook := lab.Lab(page)).step("Projects")
            if first:
                notebook.field("Its name").fill("In a notebook")
                notebook.press("Start")
                notebook.sees("Theophylline: one oral dose")
                expect(notebook.bench.locator(".sk-brand")).to_contain_text("In a notebook")
                deviance = notebook.fit(1)
        assert notebook.deviance_of(1) == deviance
        notebook.step("Diagnostics")
        notebook.drawn(1)


def test_a_whole_analysis_from_an_upload_to_a_notebook(address, folder, data, model):
    frame = data.table.assign(**{HOSTILE: HOSTILE})
    frame.to_csv(folder / "good.csv", index=False)
    frame.astype({"Time": object}).replace({"Time": {3.82: "late"}}).to_csv(
        folder / "bad.csv", index=False
    )
    with lab.opened(address) as user:
        user.step("Projects")
        user.field("Its name").fill(HOSTILE)
        user.press("Start")
        expect(user.bench.locator(".sk-brand")).to_contain_text(HOSTILE)
        user.drawn(1)
        user.fit(1)
        user.sees("beta(CL,Weight - 70)")
        user.drawn(1)

        user.step("Data")
        user.upload(folder / "bad.csv")
        user.sees("has 'late' (line 6)")
        expect(user.bench.locator("tr.sk-marked")).to_contain_text("late")
        user.press("Fit")
        user.sees("Mend the data first")
        user.upload(folder / "good.csv")
        user.sees("good.csv: 12 subjects")
        user.choose("Colour by", HOSTILE)
        user.drawn(1)
        assert user.bench.locator("img").count() == 0

        user.step("Model")
        user.field("Equations").fill(model.equations)
        user.field("Equations").press_sequentially(" + base * (1 +", delay=15)
        user.sees("Line 2")
        expect(user.bench.locator(".sk-wrong")).to_contain_text("+ base * (1 +")
        user.field("Equations").fill(model.equations + " + base")
        user.enter("Initial base", "0.1")
        user.field("base varies between subjects").uncheck()
        user.drawn(1)
        expect(user.status).to_contain_text("Stale")
        second = user.fit(2)
        expect(user.status).not_to_contain_text("Stale")

        user.step("Diagnostics")
        # For a moment the step may still show run 1. It has caught up once it answers a choice.
        user.press("VPC")
        expect(user.field("Bins")).to_be_visible()
        user.press("Predictions")
        expect(user.field("Bins")).to_be_hidden()
        user.page.wait_for_function(_SAYS, arg="Individual prediction", polling=200)
        user.drawn(1)
        user.page.mouse.click(*user.place_of("5"))
        user.drawn(2)
        chosen = user.field("Subject").input_value()
        user.press("Residuals")
        user.page.wait_for_function(_SAYS, arg="CWRES", polling=200)
        user.drawn(2)
        assert [chosen] in user.page.evaluate(_SELECTED)
        user.press("VPC")
        expect(user.field("Bins")).to_be_visible()
        user.drawn(2)
        assert "median" in user.download("Download as SVG", folder).read_text()  # In the legend.
        picture = Image.open(user.download("Download as PNG", folder))
        assert picture.width / (170 / 25.4) > 300  # Dots per inch, across a page of 170 mm.

        user.step("Runs")
        user.sees("added base")
        user.sees("Likelihood-ratio test of base")

        user.step("Uncertainty")
        user.field("Refits").fill("100000")
        user.press("Run the bootstrap")
        expect(user.status).to_contain_text(re.compile(r"bootstrap: [1-9]"))
        user.press("Stop")
        expect(user.status).to_contain_text("Stopped")

        user.step("Export")
        user.press("Notebook")
        user.sees("run.ipynb")
        user.press("Tables")
        tables = user.download("Download tables.xlsx", folder)

    (results,) = folder.glob("lab/projects/img-*/exports/run-2")
    saved = sk.load(results / "fit.saemkit")
    assert -2 * saved.loglik == pytest.approx(second, abs=0.006)
    notebook = nbformat.read(results / "run.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("fit.save('again.saemkit')"))
    nbformat.write(notebook, results / "checked.ipynb")
    execute(results / "checked.ipynb", {}, results)
    assert sk.load(results / "again.saemkit").estimates.equals(saved.estimates)
    assert pd.read_excel(tables, engine="openpyxl")["name"].tolist() == list(saved.estimates.index)


def test_copying_the_notebooks_overwrites_nothing(tmp_path):
    copy_notebooks(tmp_path)
    (tmp_path / "notebooks" / "workbench.ipynb").write_text("mine")
    (tmp_path / "templates" / "hiv.ipynb").unlink()
    copy_notebooks(tmp_path)
    assert (tmp_path / "notebooks" / "workbench.ipynb").read_text() == "mine"
    assert (tmp_path / "templates" / "hiv.ipynb").exists()
