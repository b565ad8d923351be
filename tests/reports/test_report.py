import hashlib
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import nbformat
import pandas as pd
import pytest

import saemkit as sk
from saemkit.cli import main
from saemkit.reports._html import as_html
from saemkit.reports._run import execute
from support.browser import opened
from support.calculus import assert_within
from support.cases import shared_file
from support.cluster import two_workers
from support.runs import write_finished_run
from support.word_and_pdf import check_documents, word_text

ROOT = Path(__file__).parents[2]
EVERY_FORMAT = "--format=html,docx,pdf"


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def install(route, folder):
    """Into a new environment, which borrows only the dependencies from this one."""
    source = folder / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    pip = [sys.executable, "-m", "pip"]
    alone = ["--no-deps", "--no-index", "--no-build-isolation"]
    if route == "wheel":
        run(*pip, "wheel", *alone, "--wheel-dir", folder, source)
        (target,) = folder.glob("*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]:
            run(*git, *step)
        target = f"git+{source.as_uri()}"
    venv.create(folder / "env")
    python = folder / "env" / "bin" / "python"
    packages = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(python, "-m", "pip", "install", *alone, "--ignore-installed", target)
    shutil.rmtree(source)
    assert run(python, "-c", "import saemkit; print(saemkit.__file__)", cwd=folder).startswith(
        str(packages)
    )
    return python.with_name("saemkit")


def check_page(path, figures, *phrases):
    with opened(path, figures) as page:
        text = page.inner_text("main")
        for expected in sk.__version__, *phrases:
            assert expected in text
        assert page.locator("math").count() > 3
        assert "import saemkit" not in text
        page.get_by_label("Show the code").check()
        assert "import saemkit" in page.inner_text("main")


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    return install("wheel", tmp_path_factory.mktemp("wheel"))


@pytest.mark.long
def test_an_installed_saemkit_writes_a_report_that_needs_no_network(fit, tmp_path):
    """The other papers' reports are written from the wheel."""
    command = install("git", tmp_path)
    (decoy := tmp_path / "jupyter" / "kernels" / "python3").mkdir(parents=True)
    (decoy / "kernel.json").write_text(json.dumps({"argv": ["false"], "display_name": "broken"}))
    outside = {"JUPYTER_PATH": str(tmp_path / "jupyter")}
    arguments = "report", "theophylline", "-o", "a {b}", EVERY_FORMAT
    run(command, *arguments, cwd=tmp_path, env=os.environ | outside)

    folder = tmp_path / "a {b}"
    estimates = pd.read_csv(folder / "estimates.csv", index_col=0)["estimate"]
    assert estimates.to_dict() == pytest.approx(fit.estimates.to_dict())
    notebook = nbformat.read(folder / "theophylline.ipynb", as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    check_page(
        folder / "theophylline.html", 12, "Guide's estimate", fit.data.checksum, "fits better"
    )
    check_documents(folder / "theophylline.html")


@pytest.mark.long
def test_the_wheel_has_the_workbench_and_the_course(from_wheel, tmp_path):
    run(from_wheel, "lab", "desk", "--version", cwd=tmp_path)
    assert (tmp_path / "desk" / "notebooks" / "course" / "README.md").exists()
    python = from_wheel.with_name("python")
    run(python, "-c", "import saemkit_widgets as w; w.Workbench()", cwd=tmp_path)


@pytest.fixture
def at_defaults(from_wheel, tmp_path):
    def report(name, figures, *phrases):
        run(from_wheel, "report", name, "-o", ".", EVERY_FORMAT, cwd=tmp_path)
        check_page(tmp_path / f"{name}.html", figures, "simulated", *phrases)
        check_documents(tmp_path / f"{name}.html")
        return tmp_path

    return report


@pytest.mark.long
def test_the_default_hydroxyurea_report_finds_what_it_simulated(at_defaults):
    folder = at_defaults("hydroxyurea", 10, "barely determined")
    table = pd.read_csv(folder / "table_1.csv", index_col=0)
    truth = table.loc["Simulated from", ["V", "ka", "sigma2"]]
    for method, error in ("SAEM", "SAEM, SE"), ("Gibbs", "Gibbs, SD"):
        assert_within(table.loc[method, truth.index], truth, table.loc[error, truth.index], 3)


@pytest.mark.long
def test_the_default_aflibercept_report_has_like_errors_by_every_method(at_defaults):
    folder = at_defaults("aflibercept", 7, "cannot rank methods")
    errors = pd.read_csv(folder / "table_3.csv", index_col=[0, 1]).xs("CL", level=1)["se"]
    assert len(errors) == 8
    assert errors.between(errors["asymptotic"] / 2, 2 * errors["asymptotic"]).all()


@pytest.mark.long
def test_the_default_crossover_report_agrees_with_the_paper(at_defaults):
    folder = at_defaults("crossover", 8, "Bioequivalence is shown")
    rmse = pd.read_csv(folder / "table_1.csv", index_col=[0, 1]).loc["RMSE, 24 subjects"]
    assert ((rmse["value"] - rmse["paper"]).abs() < 4 * rmse["error"]).all()


@pytest.mark.long
def test_the_default_hiv_report_agrees_with_the_paper(at_defaults):
    folder = at_defaults("hiv", 7, "TRIANON", "Nothing failed")
    bias = pd.read_csv(folder / "table_1.csv", index_col=[0, 1]).loc["Bias, M2"]
    assert ((bias["value"].abs() - bias["paper"]).abs() < 4 * bias["error"]).all()


@pytest.mark.long
def test_the_hiv_report_takes_a_file_and_a_limit(tmp_path):
    frame = pd.read_csv(shared_file("data/actg315.csv")).drop(columns="CENS")
    frame.to_csv(tmp_path / "mine.csv", index=False)
    parameters = {"data_path": tmp_path / "mine.csv", "loq": 2, "replicates": 3, "trianon": 0}
    given = [str(x) for pair in parameters.items() for x in ("-p", *pair)]
    assert main(["report", "hiv", "-o", str(tmp_path), *given]) == 0
    check_page(tmp_path / "hiv.html", 6, "mine.csv", "329 observations, 29 are censored")


@pytest.mark.long
def test_the_crossover_report_takes_a_file_with_doses_and_named_treatments(tmp_path):
    frame = pd.read_csv(shared_file("data/crossover.csv"))
    doses = frame.drop_duplicates(["ID", "OCC"]).assign(TIME=0, DV=None, AMT=4)
    frame = pd.concat([doses, frame]).sort_values(["ID", "OCC", "TIME"])
    frame["drug"] = frame.pop("TRT").map({0: "<b>old", 1: "new"})
    frame.to_csv(tmp_path / "mine.csv", index=False)
    parameters = {"data_path": tmp_path / "mine.csv", "treatment_column": "drug", "replicates": 3}
    given = [str(x) for pair in parameters.items() for x in ("-p", *pair)]
    assert main(["report", "crossover", "-o", str(tmp_path), *given]) == 0
    check_page(tmp_path / "crossover.html", 8, "mine.csv", "TRT new to <b>old")
    ratio = pd.read_csv(tmp_path / "bioequivalence.csv", index_col=0).loc["AUC"]
    assert ratio["lower"] < 0.95 < ratio["upper"]


@pytest.mark.long
def test_the_aflibercept_report_takes_a_file_a_design_a_cluster_and_a_checkpoint(tmp_path):
    parameters = {"data_path": shared_file("data/aflibercept.csv"), "design": "unbalanced"}
    parameters |= {"K": 3, "B": 3, "methods": "stratified residual, conditional"}
    parameters |= {"checkpoint_path": tmp_path / "kept"}
    with two_workers() as client:
        parameters["scheduler"] = client.scheduler.address
        given = [str(x) for pair in parameters.items() for x in ("-p", *pair)]
        assert main(["report", "aflibercept", "-o", str(tmp_path / "first"), *given]) == 0
    # The cluster is gone, so everything must now come from the checkpoint.
    assert main(["report", "aflibercept", "-o", str(tmp_path / "again"), *given]) == 0
    for name in "samples.csv", "records.csv":
        assert (tmp_path / "first" / name).read_text() == (tmp_path / "again" / name).read_text()
    check_page(tmp_path / "again" / "aflibercept.html", 7, "aflibercept.csv", "unbalanced design")


@pytest.mark.long
def test_the_hydroxyurea_report_takes_a_file_without_doses(tmp_path):
    frame = pd.read_csv(shared_file("data/hydroxyurea.csv")).query("EVID == 0 and ID <= 8")
    frame[["ID", "TIME", "DV"]].rename(columns={"DV": "<b>c"}).to_csv(
        tmp_path / "mine.csv", index=False
    )
    parameters = {"data_path": tmp_path / "mine.csv", "dv_column": "<b>c", "draws": 100}
    given = [str(x) for pair in parameters.items() for x in ("-p", *pair)]
    assert main(["report", "hydroxyurea", "-o", str(tmp_path), *given]) == 0
    checksum = hashlib.sha256((tmp_path / "mine.csv").read_bytes()).hexdigest()
    check_page(tmp_path / "hydroxyurea.html", 10, checksum, "<b>c", "was given 13.8 at time 0")


@pytest.mark.long
def test_a_report_takes_other_data_columns_and_seed(fit, tmp_path, monkeypatch):
    names = {"Id": "2024", "Time": "hours", "Concentration": "</script> 'c'"}
    names |= {"Dose": "dose (mg)", "Weight": "<b>kg"}
    frame = sk.simulate(fit, replicates=2).table[list(names)].rename(columns=names)
    frame.to_csv(tmp_path / "mine.csv", index=False)
    keys = ["id_column", "time_column", "dv_column", "dose_column", "weight_column"]
    parameters = dict(zip(keys, names.values(), strict=True)) | {
        "data_path": "mine.csv",
        "seed": "7",
    }
    monkeypatch.chdir(tmp_path)
    assert (
        main(
            [
                "report",
                "theophylline",
                "-o",
                "out",
                *(x for p in parameters.items() for x in ("-p", *p)),
            ]
        )
        == 0
    )

    assert sk.load("out/theophylline.saemkit").seed == 7
    with opened(tmp_path / "out" / "theophylline.html", figures=12) as page:
        text = page.inner_text("main")
        assert hashlib.sha256((tmp_path / "mine.csv").read_bytes()).hexdigest() in text
        assert "beta(CL,<b>kg)" in text
        assert "not the guide's data" in text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["theofylline"], "Did you mean 'theophylline'"),
        (["theophylline", "-p", "sead", "2"], "Did you mean 'seed'"),
        (["theophylline", "-p", "seed", "two"], "whole number"),
        (["theophylline", "-p", "seed", "--two"], "'--two'"),
        (["theophylline", "-p", "data_path", "absent.csv"], "absent.csv"),
        pytest.param(
            ["theophylline", "-p", "weight_column", "Wieght"],
            "Did you mean 'Weight'",
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_failure_gives_its_cause_briefly_and_harms_nothing(arguments, cause, tmp_path, capfd):
    (tmp_path / "theophylline.html").write_text("earlier")
    assert main(["report", *arguments, "-o", str(tmp_path)]) == 1
    error = capfd.readouterr().err
    assert cause in error
    assert len(error.splitlines()) <= 3
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("name", "files", "expected"),
    [
        ("oxboys", {}, "725.968"),
        ("emax", {}, "simulated data"),
        ("cow", {}, "simulated data"),
        ("yield", {}, "simulated data"),
        ("joint", {}, "Risk by day 168"),
        ("emax", {"data_path": "pd1", "null_data_path": "pd2"}, "-2LL 2452.4"),
        ("cow", {"data_path": "cow"}, "-2LL 53720.3"),
        ("yield", {"data_path": "yield"}, "fit to yield.csv"),
    ],
)
@pytest.mark.long
def test_an_example_notebook_runs(name, files, expected, tmp_path):
    parameters = {key: str(shared_file(f"data/{file}.csv")) for key, file in files.items()}
    notebook = execute(ROOT / "notebooks" / "examples" / f"{name}.ipynb", parameters, tmp_path)
    (path := tmp_path / "example.html").write_text(as_html(notebook), encoding="utf-8")
    with opened(
        path, figures=sum(cell.source.count("sk.plots.") for cell in notebook.cells)
    ) as page:
        assert expected in page.inner_text("main")


@pytest.mark.long
@pytest.mark.parametrize(
    ("call", "figures", "expected"),
    [
        ("event(1 / Te)", 4, "The npde show"),
        ("loglik(-(observed() - log(Te))**2)", 2, "no residuals"),
    ],
)
def test_the_general_report_leaves_out_what_a_family_lacks(call, figures, expected, tmp_path):
    rows = sk.datasets.toxicity().table.query("DVID == 'event'")[["ID", "TIME", "DV"]]
    model = sk.Model(f"y = {call}", {"Te": sk.LogNormal(99, iiv=False)})
    sk.fit(model, sk.read_data(rows)).save(path := tmp_path / "run")
    assert main(["report", "fit", "-o", str(tmp_path), "-p", "fit_path", str(path)]) == 0
    with opened(tmp_path / "fit.html", figures=figures) as page:
        assert expected in page.inner_text("main")


@pytest.mark.long
def test_the_general_report_takes_a_run_of_nonmem(tmp_path):
    path, report = write_finished_run(tmp_path), tmp_path / "report"
    assert main(["report", "fit", "-o", str(report), "-p", "run_path", str(path)]) == 0
    assert pd.read_csv(report / "comparison.csv", index_col=0).loc["CL", "theirs"] == 1.8
    with opened(report / "fit.html", figures=10) as page:
        text = page.inner_text("main")
    assert text.count(sk.read_nonmem(path).verdicts[0]) == text.count("refit is better by") == 2


@pytest.mark.long
def test_the_general_report_takes_data_and_a_model_file(model, data, fit, tmp_path, capfd):
    frame = pd.concat([data.table, data.table.query("Id == 1").assign(Id=13)])
    frame.rename(columns={"Time": "<b>h"}).to_csv(tmp_path / "<i>mine.csv", index=False)
    sk.write_model(model, tmp_path / "model.toml")
    parameters = {"data_path": tmp_path / "<i>mine.csv", "model_path": tmp_path / "model.toml"}
    parameters |= {"time_column": "<b>h", "read_options": 'keep=[("Id", "<", 13)]'}
    parameters |= {"title": "A *b* $c$", "author": "<u>Us", "units": 'CL="L/h"', "refits": 39}
    parameters["dose_options"] = 'regimens={"low": {"Dose": 99}}, between=(0, 9), target="cmax<99"'
    given = [str(x) for pair in parameters.items() for x in ("-p", *pair)]
    assert main(["report", "fit", "-o", str(tmp_path), EVERY_FORMAT, *given]) == 0
    assert sk.load(tmp_path / "fit.saemkit").estimates.equals(fit.estimates)
    check_documents(tmp_path / "fit.html")
    for text in "A *b* $c$", "<u>Us", "CL 1.62 L/h", "By bootstrap", "100% with low", "1 to 12":
        assert text in word_text(tmp_path / "fit.docx")
    with opened(tmp_path / "fit.html", figures=13) as page:
        assert "from <i>mine.csv, give -2LL 344.7" in page.inner_text("main")
    (tmp_path / "model.toml").write_text("import os")
    assert main(["report", "fit", "-o", str(tmp_path), *given]) == 1
    assert "is not a model file" in capfd.readouterr().err
