"""Checks how often the search for a model finds the structure that the data were simulated from.

    python benchmarks/structures.py [FIRST_SEED END]

Each structure has six studies, of 30 subjects with 13 samples, on three doses. In every other
study all of the library's parameters vary, and in the rest Q2 and V2 do not.
"""

import sys
import time
import warnings

import pandas as pd

import saemkit as sk
from saemkit.library._structures import Kinetics

TYPICAL = {"ka": 1.0, "Tk0": 2.5, "Tlag": 0.7, "MTT": 1.2, "V": 30, "CL": 4}
TYPICAL |= {"Q2": 8, "V2": 60, "Vm": 25, "Km": 2.5}
TIMES = [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24, 36]
STRUCTURES = [
    Kinetics("bolus", "none", 1, "linear"),
    Kinetics("bolus", "none", 2, "linear"),
    Kinetics("bolus", "none", 1, "michaelis-menten"),
    Kinetics("first-order", "none", 1, "linear"),
    Kinetics("first-order", "none", 2, "linear"),
    Kinetics("first-order", "lag", 1, "linear"),
    Kinetics("first-order", "lag", 2, "linear"),
    Kinetics("first-order", "transit", 1, "linear"),
    Kinetics("first-order", "none", 1, "michaelis-menten"),
    Kinetics("zero-order", "none", 1, "linear"),
]


def truth_of(kinetics: Kinetics, seed: int) -> tuple[sk.Model, dict[str, float]]:
    model = kinetics.model()
    for name in {"Q2", "V2"} & model.parameters.keys() if seed % 2 else ():
        model = model.with_parameter(name, sk.LogNormal(iiv=False))
    values = {f"omega2({name})": 0.09 for name, x in model.parameters.items() if x.iiv}
    starts = {name: TYPICAL[name] for name in model.parameters}
    return model.with_initial(starts), values | {"sigma_add": 0.03, "sigma_prop": 0.12}


def study(kinetics: Kinetics, seed: int) -> dict[str, float]:
    truth, values = truth_of(kinetics, seed)
    arms = {str(x): sk.regimen(sk.Dose(x), TIMES, subjects=10) for x in (100, 300, 900)}
    data = sk.simulate(truth, sk.arms(arms), values, seed=seed)
    started = time.perf_counter()
    found = sk.search_models(data, progress=False)
    seconds, target = time.perf_counter() - started, sk.fit(truth, data, progress=False)
    is_true = found.best.model.equations == truth.equations
    row = {"true": is_true, "true or lower BIC": is_true or found.best.bic < target.bic}
    gap, table = found.best.bicc - target.bicc, found.table()
    chosen = table[table["taken"]].iloc[-1]["structure"]
    print(f"{kinetics}, seed {seed}: {chosen}, BICc {gap:+.1f}, {seconds:.0f} s", flush=True)
    return row | {"BICc within 2 or lower": gap < 2, "models": len(table), "seconds": seconds}


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:] or ["10", "16"]))
    with warnings.catch_warnings(action="ignore"):
        rows = {(str(x), seed): study(x, seed) for seed in seeds for x in STRUCTURES}
    table = pd.DataFrame.from_dict(rows, "index")
    print(table.groupby(level=0, sort=False).mean().round(2).to_string(), table.mean(), sep="\n")
