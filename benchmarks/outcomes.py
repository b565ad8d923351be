"""Fits the cases of a folder of outcomes: their accuracy and times, and those of R beside them.

    python benchmarks/outcomes.py [--folder FOLDER] [--rscript PATH]

FOLDER has the data, their exact.json and a quadrature.py that scores any estimates. R needs the
packages lme4 and ordinal.
"""

import argparse
import importlib
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import saemkit as sk
from turns import ours, take_turns

ROOT = Path(__file__).resolve().parents[1]
SEEDS = range(1, 6)
# Each reads the data, fits once to warm up, and prints the seconds of a second fit with its errors.
_R = """
suppressMessages(library({})); d <- read.csv(commandArgs(TRUE)); run <- function() summary({})
invisible(run()); cat(system.time(run())[["elapsed"]])
"""
RIVALS = {
    "toenail": ("lme4", "glmer(y ~ time + time:treatment + (1 | id), d, binomial, nAGQ = 25)"),
    "knee": ("ordinal", "clmm(factor(y) ~ time + time:treatment + (1 | id), data = d, nAGQ = 25)"),
}


def seconds_in_r(rscript: str, name: str, folder: Path, _: int) -> float:
    command = [rscript, "-e", _R.format(*RIVALS[name]), str(folder / f"{name}.csv")]
    return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def measure(name: str, folder: Path, rscript: str | None) -> dict[str, Any]:
    model, data, exact = importlib.import_module("support.outcomes").shared_case(name, folder)
    ours(model, data, function=sk.fit)
    runners: dict[str, Any] = {
        "ours": lambda x: sk.fit(model, data, seed=x, threads=1, progress=False)
    }
    if rscript and name in RIVALS:
        runners["R"] = partial(seconds_in_r, rscript, name, folder)
    seconds, results = take_turns(runners, SEEDS)
    fits, score = results["ours"], importlib.import_module("quadrature").m2ll
    scored = [score(name, x.estimates.rename({"sigma_add(logbili)": "sigma_add"})) for x in fits]
    row = {
        "above the minimum": max(scored) - exact["m2ll"],
        "error of -2LL": max(abs(2 * x.loglik + y) for x, y in zip(fits, scored, strict=True)),
        "error of any SE": max((x.se / pd.Series(exact["se"]) - 1).abs().max() for x in fits),
        "s": seconds["ours"].median(),
    }
    theirs = pd.Series(results.get("R", []), dtype=float).median()
    return row | {"s in R": theirs, "times as fast": theirs / row["s"]}


def seconds_by_doses(count: int) -> float:
    """The bundled joint model on 150 subjects, with its total dose given in so many parts."""
    model = sk.library.hazard("weibull", sk.library.pk(1, "bolus")).with_error("proportional")
    truth = {"V": 4, "CL": 0.3, "Te": 500, "shape": 1.3, "slope": 0.04, "sigma_prop(cp)": 0.15}
    doses = [sk.Dose(x / count, every=168 / count, count=count) for x in (400, 800, 1600)]
    times = {"cp": [0.1, 7, 20, 62], "event": [0, 168]}
    design = sk.arms({k: sk.regimen(x, times, subjects=50) for k, x in enumerate(doses)})
    data = sk.simulate(model, design, truth | {"omega2(V)": 0.04, "omega2(CL)": 0.16})
    sk.evaluate(model, data, truth | {"omega2(V)": 0.04, "omega2(CL)": 0.16}, progress=False)
    started = time.perf_counter()
    sk.fit(model.with_initial(truth), data, threads=1, progress=False)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=ROOT.parent / "shared" / "outcomes")
    parser.add_argument("--rscript", default=shutil.which("Rscript"))
    arguments = parser.parse_args()
    sys.path += [str(arguments.folder), str(ROOT / "tests")]
    if (arguments.folder / "exact.json").exists():
        names = importlib.import_module("support.outcomes").MODELS
        rows = {name: measure(name, arguments.folder, arguments.rscript) for name in names}
        print(pd.DataFrame(rows).T.round(3).to_string(na_rep=""))
    for count in 8, 168:
        print(f"A joint model with {count} doses: {seconds_by_doses(count):.1f} s")


if __name__ == "__main__":
    main()
