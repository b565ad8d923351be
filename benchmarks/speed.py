"""Times sk.saem beside pynlme's SAEM, both at their defaults.

    python benchmarks/speed.py [CASE ...] [--folder FOLDER]

FOLDER holds pd1.csv and cow.csv, from the R package saemix. Hydroxyurea takes ten minutes.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")

import argparse
import platform
from pathlib import Path
from typing import Any

import llvmlite.binding
import pandas as pd

import saemkit as sk
from predictions import bare_model, predictions_made
from rivals import CASES, FOLDER, Case
from turns import ours, take_turns


def measure(case: Case, data: sk.Dataset) -> dict[str, str]:
    model = case.model

    def deviance(values: Any) -> float:
        return -2 * sk.evaluate(model, data, values, progress=False).likelihood("quadrature").loglik

    best = sk.fit(model, data, settings=sk.Settings(tolerance=0.002), progress=False)
    runners = {"pynlme": case.rival(data, list(best.estimates.index)), "saem": ours(model, data)}
    runners |= {"fit": ours(model, data, function=sk.fit)}
    seeds = range(1, case.seeds + 1)
    times, results = take_turns(runners, seeds)
    counts = pd.Series([predictions_made(model, data, seed) for seed in seeds])
    alone, made = bare_model(best, int(counts.median()))
    bare = take_turns({"bare": alone}, range(5))[0]["bare"].median() / made
    ratios, lowest = times["pynlme"] / times["saem"], deviance(best.estimates)
    medians = times.median()
    own, theirs = ([deviance(x) - lowest for x in results[k]] for k in ("saem", "pynlme"))
    return {
        "Subjects, observations": f"{len(data.subjects)}, {len(data.observations)}",
        "sk.saem, ms": f"{1000 * medians['saem']:.0f}",
        "pynlme, ms": f"{1000 * medians['pynlme']:.0f}",
        "Times as fast": f"{medians['pynlme'] / medians['saem']:.1f}",
        "On the worst seed": f"{ratios.min():.1f}",
        "sk.saem, -2LL above its minimum": f"at most {max(own):z.3f}",
        "pynlme, -2LL above its minimum": f"{min(theirs):.2f} to {max(theirs):.2f}",
        "Millions of predictions": f"{counts.median() / 1e6:.1f}",
        "ns for each, in sk.saem": f"{1e9 * (times['saem'] / counts).median():.1f}",
        "ns for each, in the bare model": f"{1e9 * bare:.1f}",
        "Time of sk.fit over that of sk.saem": f"{medians['fit'] / medians['saem']:.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[case.name for case in CASES])
    parser.add_argument("--folder", type=Path, default=FOLDER)
    arguments, table = parser.parse_args(), {}
    if unknown := set(arguments.cases) - {case.name for case in CASES}:
        parser.error(f"no case {min(unknown)}. Choose from: {', '.join(x.name for x in CASES)}.")
    print(f"{llvmlite.binding.get_host_cpu_name()}, Python {platform.python_version()}")
    for case in (case for case in CASES if case.name in arguments.cases):
        if (data := case.data(arguments.folder)) is None:
            print(f"Skipped {case.name}. Export it from the R package saemix, and give --folder.")
        else:
            table[case.name] = measure(case, data)
    print(pd.DataFrame(table).to_string())


if __name__ == "__main__":
    main()
