"""Times sk.fit on studies of everyday size, beside an earlier commit's.

    python benchmarks/everyday.py [STUDY ...] [--folder FOLDER] [--baseline COMMIT]

FOLDER has a studies.py, whose STUDIES are like those of stand_ins.py. Without one, it uses those.
"""

import argparse
import importlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT.parent / "shared" / "studies"
FIRST_RELEASE = "774fb5a"
SEEDS = range(1, 5)
BASELINE_SECONDS = 40  # On a study, after which the baseline gets no more seeds.
QUIET: dict[str, Any] = {"threads": 1, "progress": False}

Fitter = Callable[[str, int], dict[str, Any]]


def studies_in(folder: Path) -> dict[str, Any]:
    sys.path.append(str(folder))
    name = "studies" if (folder / "studies.py").exists() else "stand_ins"
    return dict(importlib.import_module(name).STUDIES)


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    command = ["git", "-C", str(ROOT), "archive", commit, "saemkit", "templates"]
    if (archive := subprocess.run(command, capture_output=True, check=False)).returncode:
        sys.exit(f"git has no commit {commit} here. Clone with the whole history.")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def serve(folder: Path) -> None:
    """Fits each study and seed that it reads, with whichever saemkit is on the path."""
    import saemkit as sk

    warnings.simplefilter("ignore", sk.FitWarning)
    studies, warm = studies_in(folder), set()
    for line in sys.stdin:
        name, seed = json.loads(line)
        model, data = studies[name]()
        if name not in warm:  # Two subjects compile all that the rest need.
            few = data.table[data.table[data.roles["id"]].isin(data.subjects[:2])]
            with suppress(sk.SaemkitError):
                sk.fit(model, sk.read_data(few, **data.roles), **QUIET)
            warm.add(name)
        started = time.perf_counter()
        fit = sk.fit(model, data, seed=seed, **QUIET)
        row = {"s": time.perf_counter() - started, "-2LL": -2 * fit.loglik, "data": data.checksum}
        if seed == SEEDS[0] and "threads" in (sk.residuals.__kwdefaults__ or {}):
            started = time.perf_counter()
            sk.residuals(fit, **QUIET)
            row["residuals"] = (time.perf_counter() - started) / row["s"]
        print(json.dumps(row | {"error": 2 * fit.likelihood().se}), flush=True)


@contextmanager
def fitter(source: Path, folder: Path) -> Iterator[Fitter]:
    """Fits in a process that imports saemkit from `source`."""
    environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    command, pipe = [sys.executable, __file__, "--serve", "--folder", str(folder)], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment) as process:

        def fit(name: str, seed: int) -> dict[str, Any]:
            assert process.stdin is not None
            assert process.stdout is not None
            print(json.dumps([name, seed]), file=process.stdin, flush=True)
            return dict(json.loads(process.stdout.readline()))

        yield fit


def compare(name: str, fit_now: Fitter, fit_before: Fitter) -> dict[str, Any]:
    ours, theirs = [], list[dict[str, Any]]()
    for seed in SEEDS:
        ours.append(fit_now(name, seed))
        if sum(row["s"] for row in theirs) < BASELINE_SECONDS:
            theirs.append(fit_before(name, seed))
    now, before = pd.DataFrame(ours), pd.DataFrame(theirs)
    if now["data"][0] != before["data"][0]:
        sys.exit(f"The two commits read or simulate {name} differently, so their times differ.")
    return {
        "s": round(now["s"].median(), 2),
        "s before": round(before["s"].median(), 2),
        "times as fast": round(before["s"].median() / now["s"].median(), 1),
        "-2LL": f"{now['-2LL'].min():.2f} to {now['-2LL'].max():.2f}",
        "its error": round(now["error"].median(), 3),
        "-2LL before": f"{before['-2LL'].min():.2f} to {before['-2LL'].max():.2f}",
        "residuals over fit": round(now["residuals"][0], 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--folder", type=Path, default=FOLDER)
    parser.add_argument("--baseline", default=FIRST_RELEASE, help="By default, the first release.")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments, rows = parser.parse_args(), {}
    if arguments.serve:
        serve(arguments.folder)
        return
    known = studies_in(arguments.folder)
    if unknown := set(arguments.studies) - set(known):
        parser.error(f"no study {min(unknown)}. Choose from: {', '.join(known)}.")
    with checked_out(arguments.baseline) as earlier:
        folder = arguments.folder.resolve()
        with fitter(ROOT, folder) as fit_now, fitter(earlier, folder) as fit_before:
            for name in arguments.studies or known:
                rows[name] = compare(name, fit_now, fit_before)
                print(f"{name}: {rows[name]['times as fast']} times as fast", flush=True)
    table = pd.DataFrame(rows).T
    print(table.to_string())
    gains = (table["s before"] / table["s"]).iloc[:7]
    print(f"Geometric mean of the first {len(gains)}: {gains.prod() ** (1 / len(gains)):.1f}")


if __name__ == "__main__":
    main()
