"""The cores that are used, and the progress that is shown."""

import math
import os

import pytest
from tqdm import auto, notebook

import saemkit as sk
from saemkit import _cores
from saemkit._progress import watched


@pytest.mark.parametrize(
    ("group", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000"}, 2),
        (
            "3:cpu,cpuacct:/x",
            {"cpu/cpu.cfs_quota_us": "5000", "cpu/cpu.cfs_period_us": "10000"},
            0.5,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, group, files, quota):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _cores.cpu_quota(tmp_path) == quota
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(_cores, "cpu_quota", lambda _: quota)
    assert _cores.cores() == {0.5: 1, 1.5: 2, 2: 2, math.inf: 64}[quota]


def test_every_stage_of_a_fit_moves_the_bar_on(model, data):
    reports = []
    with watched(reports.append):
        sk.fit(model, data)
    shares = [x.done / x.total for x in reports if x.total]
    assert shares == sorted(shares)
    for stage in "Newton steps", "Likelihood", "Standard errors":
        own = [x.done / x.total for x in reports if x.stage == stage]
        assert own[0] < 0.75
        assert own[-1] > own[0]


def test_a_notebooks_bar_does_not_end_red(model, data, monkeypatch):
    bars = []

    def shown_at_once(**options):
        bars.append(notebook.tqdm(**options | {"delay": 0}))
        return bars[-1]

    monkeypatch.setattr(auto, "tqdm", shown_at_once)
    result = sk.fit(model, data)
    sk.evaluate(result, data), sk.saem(model, data), result.conditional()
    sk.bootstrap(result, n=2, workers=1)
    assert len(bars) == 5
    assert all(x.n == x.total and x.container.children[1].bar_style != "danger" for x in bars)
