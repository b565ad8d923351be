import re
import urllib.error
import urllib.request

import nbformat
import pandas as pd
import pytest
from playwright.sync_api import expect

import saemkit as sk
from saemkit._lab import copy_notebooks
from saemkit.reports._run import execute
from support import lab
from support.cases import shared_file

pytestmark = pytest.mark.long

HOSTILE = "<img src=x onerror=alert(1)>$$x$$"
_SELECTED = """() => [...Bokeh.index].filter(x => x.parent === null && x.el.offsetWidth).map(
    root => [...new Set([...root.model.references()].filter(x => x.data?.id).flatMap(
        source => [...source.selected.indices].map(k => source.data.id[k])))])"""
_SAYS = """text => [...Bokeh.index].some(root => [...root.model.references()].some(
    x => typeof x.text == "string" && x.text.includes(text)))"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("jupyter")


@pytest.fixture(scope="module")
def address(folder):
    with lab.server(folder) as found:
        yield found


def test_the_server_wants_its_token(address):
    with pytest.raises(urllib.error.HTTPError, match="403"):
        urllib.request.urlopen(re.match(r"http://[^/]+", address)[0] + "/api/contents")


def test_a_whole_analysis_from_an_upload_to_a_notebook(address, folder, data, model, fit):
    frame = data.table.assign(**{HOSTILE: HOSTILE})
    frame.to_csv(folder / "good.csv", index=False)
    frame.astype({"Time": object}).replace({"Time": {3.82: "late"}}).to_csv(
        folder / "bad.csv", index=False
    )
    with lab.opened(address) as user:
        user.drawn(1)
        assert user.fit(1) == pytest.approx(-2 * fit.loglik, abs=0.006)
        user.sees("beta(CL,Weight)")
        user.drawn(1)

        user.step("Data")
        user.upload(folder / "bad.csv")
        user.sees("has 'late' (line 6)")
        expect(user.bench.locator("tr.marked")).to_contain_text("late")
        user.press("Fit")
        user.sees("Mend the data first")
        user.upload(folder / "good.csv")
        user.sees("good.csv: 12 subjects")
        user.field("Colour by").select_option(HOSTILE)
        user.drawn(1)
        assert user.bench.locator("img").count() == 0

        user.step("Model")
        user.field("Equations").fill(broken := model.equations + " +")
        user.sees("Line 2")
        expect(user.field("Equations")).to_have_value(broken)
        user.field("Equations").fill(model.equations + " + base")
        user.enter("Initial base", "0.1")
        user.field("base varies between subjects").uncheck()
        user.drawn(1)
        expect(user.status).to_contain_text("Stale")
        second = user.fit(2)
        expect(user.status).not_to_contain_text("Stale")

        user.step("Diagnostics")
        user.drawn(1)
        user.page.mouse.click(*user.place_of("5"))
        expect(user.field("Subject")).to_have_value(re.compile(r"\d"))
        chosen = user.field("Subject").input_value()
        user.press("Residuals")
        user.drawn(3)
        assert user.page.evaluate(_SELECTED).count([chosen]) == 2

        user.step("Runs")
        user.sees("added base")
        user.press("Compare")
        user.sees("BIC - best")
        user.press("Test nested models")
        user.sees("Likelihood-ratio test of base")

        user.step("Uncertainty")
        user.field("Refits").fill("100000")
        user.press("Run the bootstrap")
        expect(user.status).to_contain_text(re.compile(r"bootstrap: [1-9]"))
        user.press("Stop")
        expect(user.status).to_contain_text("Stopped")
        user.press("Simulate")
        user.drawn(1)

        user.step("Fit")
        user.bench.get_by_text("Settings", exact=True).click()
        user.enter("Phases", "[(5000000, 0)]")
        user.press("Fit")
        user.drawn(2)  # The live traces, above those of the last run.
        user.press("Stop")
        expect(user.status).to_contain_text(re.compile("Run 2:.*Stopped"))
        expect(user.status).to_be_in_viewport()

        user.step("Export")
        for button, written in [
            ("Notebook", "run.ipynb"),
            ("Tables", "tables.xlsx"),
            ("HTML report", "fit.html"),
        ]:
            user.press(button)
            user.sees(written)
        user.press("Save workspace")
        user.sees("Saved")

    results = folder / "lab" / "notebooks" / "results" / "run-2"
    saved = sk.load(results / "fit.saemkit")
    assert -2 * saved.loglik == pytest.approx(second, abs=0.006)
    notebook = nbformat.read(results / "run.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("fit.save('again.saemkit')"))
    nbformat.write(notebook, results / "checked.ipynb")
    execute(results / "checked.ipynb", {}, results)
    assert sk.load(results / "again.saemkit").estimates.equals(saved.estimates)
    names = pd.read_excel(results / "tables.xlsx", engine="openpyxl")["name"]
    assert names.tolist() == saved.estimates.index.tolist()


def test_copying_the_notebooks_overwrites_nothing(tmp_path):
    copy_notebooks(tmp_path)
    (tmp_path / "notebooks" / "workbench.ipynb").write_text("mine")
    (tmp_path / "templates" / "hiv.ipynb").unlink()
    copy_notebooks(tmp_path)
    assert (tmp_path / "notebooks" / "workbench.ipynb").read_text() == "mine"
    assert (tmp_path / "templates" / "hiv.ipynb").exists()


def test_warfarin_goes_from_an_upload_through_a_lag_model_to_a_notebook_that_runs(tmp_path):
    source = shared_file("data/warfarin.csv")
    with lab.server(tmp_path) as own_address, lab.opened(own_address) as user:
        user.upload(source)
        user.sees("warfarin.csv: 32 subjects")
        user.press("Add a filter")
        user.field("Keep").select_option("dvid")
        user.enter("Value", "2")
        user.sees("Left out by the filter dvid != 2")

        user.step("Model")
        lagged = sk.library.pk(lag=True).equations
        user.field("Library").select_option(label="1 compartment, oral with a lag")
        user.sees("Tlag")
        user.field("Equations").fill(lagged.replace("central / V", "centrl / V"))
        user.sees("Did you mean central?")
        user.field("Equations").fill(lagged)
        for name, value in {"Tlag": "0.8", "ka": "1", "V": "8", "CL": "0.1"}.items():
            user.enter(f"Initial {name}", value)
        assert user.fit(1) < 659  # Monolix reports 657.36.

        user.step("Diagnostics")
        user.press("VPC")
        user.field("Prediction-corrected").check()
        user.page.wait_for_function(_SAYS, arg="population prediction is 0", polling=200)
        user.drawn(2)

        user.step("Uncertainty")
        user.field("Refits").fill("6")
        user.press("Run the bootstrap")
        user.sees("6 replicates with seed 1")
        user.step("Export")
        user.press("Notebook")
        user.sees("run.ipynb")

    results = tmp_path / "lab" / "notebooks" / "results" / "run-1"
    last = execute(results / "run.ipynb", {}, results).cells[-1]
    assert "6 replicates with seed 1" in str(last.outputs)
