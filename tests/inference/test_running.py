"""Where and when replicates run changes nothing."""

import importlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import active_children
from pathlib import Path

import pandas as pd
import pytest

import saemkit as sk
from support.cluster import two_workers
from support.documents import damaged

COUNT = 150
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def alone(fit):
    return sk.bootstrap(fit, n=COUNT, seed=5, workers=1).samples


@pytest.fixture(scope="module")
def client():
    with two_workers() as client:
        yield client


def finished(folder):
    log = folder / "replicates.jsonl"
    return log.read_text().count('"replicate"') if log.exists() else 0


def wait_until_under_way(folder):
    deadline = time.monotonic() + 180
    while finished(folder) < 5:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("method", ["case", "residual", "parametric", "conditional"])
@pytest.mark.long
def test_a_seed_gives_the_same_samples_on_one_core_two_and_a_cluster(fit, client, method):
    own = sk.bootstrap(fit, method, 12, seed=3, workers=1).samples
    for workers in 2, client, client.scheduler.address:
        assert sk.bootstrap(fit, method, 12, seed=3, workers=workers).samples.equals(own)
    other = sk.bootstrap(fit, method, 12, seed=4, workers=1).samples
    assert not other["V"].isin(own["V"]).any()


@pytest.mark.long
def test_a_study_with_its_own_function_is_the_same_everywhere(fit, client):
    assert len(fit.predictions)  # The fit now holds compiled code, which must not travel.

    def analysis(data, seed):
        assert len(fit.predictions)
        return sk.bootstrap(sk.fit(fit.model, data, seed=seed), "residual", 3, seed=seed)

    own, *others = (sk.study(fit, fit.data, analysis, 4, workers=x) for x in (1, 2, client))
    assert all(other.records().equals(own.records()) for other in others)


@pytest.mark.long
def test_workers_run_a_module_as_it_was_last_edited(fit, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for volume in 30, 31.5:
        (tmp_path / "my_analysis.py").write_text(
            "import saemkit as sk\n"
            "def test(data, seed):\n"
            f"    return sk.HypothesisTest('Test', 'V = {volume}', 0, 1, 1, '')"
        )
        module = importlib.reload(importlib.import_module("my_analysis"))
        study = sk.study(fit, fit.data, module.test, 4, workers=2)
        assert study.tests().index.tolist() == [("test", f"Test of V = {volume}")]


@pytest.mark.parametrize("place", ["cluster", "machine"])
@pytest.mark.long
def test_killing_a_worker_changes_nothing(fit, alone, client, place, tmp_path):
    workers = client if place == "cluster" else 2
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(
            sk.bootstrap, fit, n=COUNT, seed=5, workers=workers, checkpoint=tmp_path
        )
        wait_until_under_way(tmp_path)
        local = [x.pid for x in active_children() if x.name.startswith("Loky")]
        victim, *_ = client.run(os.getpid).values() if place == "cluster" else local
        os.kill(victim, signal.SIGKILL)
        assert finished(tmp_path) < COUNT
        assert run.result().samples.equals(alone)
    assert finished(tmp_path) == COUNT


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_samples(fit, alone, tmp_path):
    fit.save(tmp_path / "fit.saemkit")
    script = "import saemkit as sk\n"  # With no __main__ guard.
    script += f"sk.bootstrap(sk.load('fit.saemkit'), n={COUNT}, seed=5, checkpoint='run')"
    (tmp_path / "script.py").write_text(script)
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, process_group=0) as run:
        wait_until_under_way(tmp_path / "run")
        os.killpg(run.pid, signal.SIGKILL)
    assert finished(tmp_path / "run") < COUNT
    log = tmp_path / "run" / "replicates.jsonl"
    log.write_bytes(log.read_bytes()[:-40])  # As if it died in the middle of a line.
    assert sk.bootstrap(fit, n=COUNT, seed=5, checkpoint=tmp_path / "run").samples.equals(alone)
    assert finished(tmp_path / "run") == COUNT + 1


@pytest.mark.long
def test_a_finished_run_is_extended_without_repeating_anything(fit, alone, tmp_path):
    for count, total in (4, 4), (9, 9), (6, 9):
        result = sk.bootstrap(fit, n=count, seed=5, workers=1, checkpoint=tmp_path)
        assert result.samples.equals(alone[:count])
        assert finished(tmp_path) == total


def test_a_checkpoint_of_another_run_is_refused_and_left_alone(fit, model, data, tmp_path):
    sk.bootstrap(fit, n=2, workers=1, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    edited = data.table
    edited.loc[7, "Concentration"] += 1e-9
    others = {
        r"seed \(1, not 2\)": {"seed": 2},
        "method": {"method": "residual"},
        "model": {"fit": sk.fit(model.with_error("combined"), data)},
        "dataset": {"fit": sk.fit(model, sk.read_data(edited))},
        "fit": {"fit": sk.fit(model, data, seed=2)},
    }
    for cause, changes in others.items():
        with pytest.raises(sk.SaemkitError, match=f"from another {cause}"):
            sk.bootstrap(**{"fit": fit, "n": 3, "checkpoint": tmp_path} | changes)
    with pytest.raises(sk.SaemkitError, match="another kind of run"):
        sk.study(fit, data, checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_studys_checkpoint_notices_what_its_function_reads(fit, data, tmp_path):
    def run(source, **names):
        names |= {"sk": sk, "unread": object()}
        exec(f"def analysis(data, seed):\n return {source}", names)
        return sk.study(fit, data, names["analysis"], 2, workers=1, checkpoint=tmp_path)

    first = run("sk.fit(model, data)", model=fit.model)
    again = run("sk.fit(model, data)  # Reworded.", model=fit.model.with_initial({}))
    pd.testing.assert_frame_equal(again.records(), first.records())
    assert finished(tmp_path) == 2
    other = fit.model.with_initial({"V": 21})
    for source, model in ("sk.saem(model, data)", fit.model), ("sk.fit(model, data)", other):
        with pytest.raises(sk.SaemkitError, match="another analysis"):
            run(source, model=model)


def test_checkpoints_of_format_1_still_resume(tmp_path):
    shutil.copytree(FIXTURES / "checkpoints-1", tmp_path, dirs_exist_ok=True)
    fit = sk.load(FIXTURES / "format-1.saemkit")
    result = sk.bootstrap(fit, "parametric", 3, workers=1, checkpoint=tmp_path / "bootstrap")
    study = sk.study(fit, fit.data, n=3, workers=1, checkpoint=tmp_path / "study")
    bootstrap, trial = (
        json.loads((FIXTURES / "checkpoints-1" / x / "replicates.jsonl").read_text().split("\n")[1])
        for x in ("bootstrap", "study")
    )
    assert result.samples.loc[1].to_dict() == bootstrap["result"]["estimates"]
    stored = trial["result"]["findings"]["fit"]["estimates"]
    first = study.records().query("replicate == 1")
    assert first["estimate"].tolist() == [x["estimate"] for x in stored.values()]
    assert finished(tmp_path / "bootstrap") == finished(tmp_path / "study") == 3


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("{", "damaged"),
        ('{"format": "saemkit checkpoint", "format_version": 2, "identity": {}}', "Upgrade"),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_refused(fit, tmp_path, header, message):
    (tmp_path / "run.json").write_text(header)
    with pytest.raises(sk.SaemkitError, match=message):
        sk.bootstrap(fit, n=2, checkpoint=tmp_path)


@pytest.mark.long
def test_a_replicate_that_always_kills_its_worker_ends_the_run(fit):
    with pytest.raises(sk.SaemkitError, match="Workers died 3 times"):
        sk.study(fit, fit.data, lambda data, seed: os._exit(1), 1, workers=2)


def test_an_address_with_no_scheduler_is_named(fit, monkeypatch):
    monkeypatch.setattr("saemkit.inference.replicates._workers._CONNECTING_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(sk.SaemkitError, match="No Dask scheduler answers"):
            sk.bootstrap(fit, n=2, workers=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


def test_progress_shows_the_time_left(fit, capsys):
    def slow(data, seed):
        time.sleep(0.6)
        return sk.saem(fit.model, data)

    sk.study(fit, fit.data, slow, 3, workers=1)
    assert re.search(r"Trials: .* \d/3 \[\d\d:\d\d, \d\d:\d\d left\]", capsys.readouterr().err)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["bootstrap", "study"])
def test_a_checkpoint_that_is_sorted_or_damaged_resumes_alike(fit, tmp_path, kind):
    def run():
        if kind == "bootstrap":
            return str(sk.bootstrap(fit, n=2, workers=1, checkpoint=tmp_path))
        return str(sk.study(fit, fit.data, n=2, workers=1, checkpoint=tmp_path))

    expected, log = run(), tmp_path / "replicates.jsonl"
    first, second = map(json.loads, log.read_text().split("\n")[1:])
    log.write_text("\n".join(json.dumps(x, sort_keys=True) for x in (first, second)))
    assert run() == expected
    log.write_text(json.dumps(first) + '\n{"replicate": 2, "result": null}')
    assert run() == expected
    for harmed in damaged({"replicate": 2, "result": second["result"]}, 25):
        log.write_text(json.dumps(first) + "\n" + harmed)
        with warnings.catch_warnings(action="ignore"):
            assert run()
