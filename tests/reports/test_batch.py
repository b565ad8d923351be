from pathlib import Path

import pandas as pd
import pytest
from bs4 import BeautifulSoup

import saemkit as sk
from saemkit.cli import main
from saemkit.reports._batch import files_among


@pytest.mark.long
def test_a_batch_compares_its_fits_and_outlives_a_failure(model, data, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.table.to_csv("study.csv", index=False)
    Path("models").mkdir()
    Path("models/a broken.toml").write_text("[")
    sk.write_model(model, "models/b <i>#1.toml")
    sk.write_model(combined := model.with_error("combined"), "models/c.toml")
    given = ["-p", "data_path", "study.csv", "--each", "model_path", "models"]
    assert main(["report", "fit", "-o", "out", *given]) == 1

    index = pd.read_csv("out/index.csv", index_col=0)
    assert "is not a model file" in index.loc["a broken", "status"]
    expected = pd.Series([fit.bicc, sk.fit(combined, data).bicc])
    assert index["above best"][1:].tolist() == pytest.approx(list(expected - expected.min()))
    page = BeautifulSoup(Path("out/index.html").read_text("utf-8"), "html.parser")
    links = {x.get_text(): x["href"] for x in page.select("main a")}
    assert links == {"b <i>#1": "b%20%3Ci%3E%231/fit.html", "c": "c/fit.html"}
    assert Path("out/b <i>#1/fit.html").exists()


def test_files_of_one_name_get_folders_of_their_own(tmp_path):
    for name in "a/run.csv", "a/RUN.xlsx", "a/.hidden", "b/run.csv", "kept/project.json":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = files_among([tmp_path / x for x in ("a", "b", "kept")])
    assert list(found) == ["RUN", "run-2", "run-3", "kept"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["seed", "."], "such as model_path"),
        (["modle_path", "."], "Did you mean 'model_path'"),
        (["model_path", "absent"], "There is no absent"),
        (["model_path", "."], "found no file"),
        (["model_path", ".", "--workers", "0"], "--workers"),
    ],
)
def test_a_batch_that_cannot_start_says_why(options, cause, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    assert main(["report", "fit", "-o", "out", "--each", *options]) == 1
    assert cause in capfd.readouterr().err
