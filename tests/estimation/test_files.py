import json
import os
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import saemkit as sk
from support.documents import damaged, reordered

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1.saemkit"


@pytest.fixture(scope="module")
def awkward(model, data):
    frame = data.table.assign(
        Id=lambda x: "=é" + x["Id"].astype(str),
        G=lambda x: x["Weight"] // 70,
        remark=["NA?", None, "nan!", "x"] * 30,
    )
    frame.loc[5, "Concentration"] = None
    model = model.with_parameter("ka", sk.LogitNormal(1, bounds=(0, 20), covariates=["G"]))
    model = model.with_correlated([("CL", "ka")]).with_fixed({"omega2(V)": 0.02})
    data = sk.read_data(frame, categorical={"G": 1}, units={"Time": "h"})
    return sk.fit(model, data, settings=sk.Settings(chains=5)).with_information("linearisation")


def test_a_saved_fit_comes_back_whole(awkward, tmp_path):
    awkward.save(tmp_path / "fit")
    loaded = sk.load(tmp_path / "fit")
    for name in "model", "data", "settings", "seed", "loglik", "information":
        assert getattr(loaded, name) == getattr(awkward, name)
    for name, table in awkward.tables().items():
        pd.testing.assert_frame_equal(loaded.tables()[name], table, check_exact=True)
    assert repr(loaded) == repr(awkward)
    assert sk.residuals(loaded).equals(sk.residuals(awkward))
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_a_fit_without_random_effects_is_saved_too(data, tmp_path):
    fit = sk.fit(sk.Model("y = a", {"a": sk.Normal(1, iiv=False)}), data)
    fit.save(tmp_path / "fit")
    assert sk.residuals(sk.load(tmp_path / "fit")).equals(sk.residuals(fit))


def test_a_file_of_format_1_opens():
    fit = sk.load(FORMAT_1)
    assert fit.estimates.to_dict() == json.loads(FORMAT_1.read_text())["estimates"]
    assert sk.evaluate(fit, fit.data).loglik == pytest.approx(fit.loglik, abs=0.02)
    pd.testing.assert_frame_equal(sk.evaluate(fit, fit.data).individual, fit.individual, atol=1e-4)


def test_a_sorted_file_of_format_1_that_states_its_order_opens():
    fit, same = sk.load(FORMAT_1), sk.load(FORMAT_1.with_stem("format-1-sorted"))
    for name, table in fit.tables().items():
        pd.testing.assert_frame_equal(same.tables()[name], table)


def test_a_failed_save_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(sk.SaemkitError, match="No space left"):
        fit.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-50], "cut short"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "Upgrade"),
        (lambda text: text.replace('"eta"', '"ate"'), "damaged"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_the_reason(tmp_path, damage, message):
    (tmp_path / "fit").write_text(damage(FORMAT_1.read_text()))
    with pytest.raises(sk.SaemkitError, match=message):
        sk.load(tmp_path / "fit")


def test_tables_export_with_text_kept_as_text(awkward, tmp_path):
    tables = awkward.tables() | {"odd": pd.DataFrame({"=name": ["{=1+1}", "-5", "-2+A1"]})}
    sk.write_tables(tables, tmp_path / "book.xlsx")
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    assert book["individual"]["A2"].value == "=é1"
    assert {cell.data_type for name in ("individual", "odd") for cell in book[name]["A"]} == {"s"}
    assert book["estimates"]["B2"].value == pytest.approx(awkward.estimates["ka"], rel=1e-14)

    sk.write_tables(tables, tmp_path)
    assert (tmp_path / "odd.csv").read_text().split() == ["'=name", "{=1+1}", "-5", "'-2+A1"]
    estimates = pd.read_csv(tmp_path / "estimates.csv", index_col=0)
    assert estimates["estimate"].to_dict() == pytest.approx(awkward.estimates.to_dict(), 1e-12)


@pytest.mark.parametrize("order", [sorted, reversed])
def test_the_order_of_a_files_keys_changes_nothing(awkward, tmp_path, order):
    awkward.save(path := tmp_path / "fit")
    path.write_text(json.dumps(reordered(json.loads(path.read_text()), order)))
    loaded = sk.load(path)
    assert (repr(loaded), loaded.data) == (repr(awkward), awkward.data)
    for name, table in awkward.tables().items():
        pd.testing.assert_frame_equal(loaded.tables()[name], table, check_exact=True)


def test_a_file_that_states_no_order_is_refused_once_it_has_lost_its_own(tmp_path):
    document = json.loads(FORMAT_1.read_text())
    partly = document | {"estimates": dict(sorted(document["estimates"].items()))}
    for changed, message in (reordered(document, sorted), "reordered"), (partly, "their order"):
        (tmp_path / "fit").write_text(json.dumps(changed))
        with pytest.raises(sk.SaemkitError, match=message):
            sk.load(tmp_path / "fit")


@pytest.mark.long
def test_no_damage_to_a_saved_fit_gives_another_error_than_ours(awkward, tmp_path):
    awkward.save(path := tmp_path / "fit")
    refused = 0
    for harmed in damaged(json.loads(path.read_text()), 400):
        path.write_text(harmed)
        try:
            loaded = sk.load(path)
            assert repr(loaded) and loaded.tables()
        except sk.SaemkitError:
            refused += 1
    assert refused > 200


def test_saving_keeps_permissions_and_spares_a_read_only_file(fit, tmp_path):
    writers = {
        "fit": fit.save,
        "model.toml": lambda path: sk.write_model(fit.model, path),
        "book.xlsx": lambda path: sk.write_tables({"a": fit.table()}, path),
        "a.csv": lambda path: sk.write_tables({"a": fit.table()}, path.parent),
    }
    for name, write in writers.items():
        (path := tmp_path / name).write_text("earlier")
        path.chmod(0o440)
        with pytest.raises(sk.SaemkitError, match="read-only"):
            write(path)
        assert path.read_text() == "earlier"
        path.chmod(0o640)
        write(path)
        assert (path.stat().st_mode & 0o777, path.read_bytes() != b"earlier") == (0o640, True)


def test_signed_text_is_guarded_in_csv_and_signed_numbers_are_not(tmp_path):
    sk.write_tables({"t": pd.DataFrame({"x": ["+ve", "-ve", "+A1", "-1e-3", "+.5"]})}, tmp_path)
    assert (tmp_path / "t.csv").read_text().split()[1:] == ["'+ve", "'-ve", "'+A1", "-1e-3", "+.5"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"long": pd.DataFrame({"x": range(2**20)})}, "too large"),
        ({"text": pd.DataFrame({"x": ["a" * 40_000]})}, "too large"),
        ({"cl": pd.DataFrame({"x": [1]}), "CL": pd.DataFrame({"x": [2]})}, "letter case"),
    ],
)
def test_tables_that_a_workbook_cannot_hold_are_refused(tmp_path, tables, message):
    with pytest.raises(sk.SaemkitError, match=message):
        sk.write_tables(tables, tmp_path / "book.xlsx")
