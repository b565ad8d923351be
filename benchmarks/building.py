"""Checks the score test's level, and the covariate search against the classical one.

    python benchmarks/building.py level
    python benchmarks/building.py agreement
    python benchmarks/building.py speed [FOLDER]

The data are simulated. Given a folder with PMX-CovEval's trials strm_*.csv, `speed` searches those
too. Each fit and each search has one core.
"""

import re
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import saemkit as sk
from saemkit._unattended import unattended
from saemkit.model._model import specification_of

ORAL = "y = 300 * ka / (V * ka - CL) * (exp(-CL / V * t) - exp(-ka * t))"
TYPICAL = {"ka": 1.5, "V": 30, "CL": 3}
MODEL = sk.Model(ORAL, {name: sk.LogNormal(x) for name, x in TYPICAL.items()}, "proportional")
SPREADS = {"omega2(ka)": 0.3, "omega2(V)": 0.06, "omega2(CL)": 0.09, "sigma_prop": 0.15}
TIMES = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
EFFECTS = {("CL", "log(X1 / 70)"): 0.9, ("V", "log(X2 / 70)"): 0.8, ("CL", "B1"): 0.35}
_KIDNEY, _BILE = ("CL", "CLCR - 125"), ("CL", "BR - 1.65")
TRUTHS = {
    "1_sm_1_covmodel_3": [_KIDNEY, _BILE],
    "7_sm_1_covmodel_1": [],
    "7_sm_1_covmodel_6": [_KIDNEY, ("CL", "Race")],
    "7_sm_1_covmodel_12": [("CL", "log(CLCR / 125)"), ("CL", "log(BR / 1.65)")],
    "7_sm_1_covmodel_25": [_KIDNEY, _BILE, ("V", "Weight - 78"), ("V", "Albumin - 4.3")],
}


def simulated(seed: int, subjects: int, samples: int, effects: dict[Any, float]) -> sk.Dataset:
    """Twelve numbers whose neighbours are correlated by 0.5, and three that are 0 or 1."""
    generator, places = np.random.default_rng(seed), np.arange(15)
    z = generator.multivariate_normal(0 * places, 0.5 ** abs(places - places[:, None]), subjects)
    columns = {f"X{k + 1}": 70 * np.exp(0.25 * z[:, k]) for k in range(12)}
    columns |= {f"B{k + 1}": 1.0 * (z[:, 12 + k] > 0.4 * k) for k in range(3)}
    times = [np.sort(generator.choice(TIMES, samples, replace=False)) for _ in range(subjects)]
    rows = (
        pd.DataFrame(columns)
        .rename_axis("ID")
        .reset_index()
        .loc[np.repeat(range(subjects), samples)]
    )
    design = sk.read_data(rows.assign(TIME=np.concatenate(times), DV=1.0).reset_index(drop=True))
    truth = MODEL
    for name, text in effects:
        truth = truth.with_covariate(name, text)
    values = SPREADS | {f"beta({name},{text})": x for (name, text), x in effects.items()}
    return sk.simulate(truth, design, values, seed=seed)


def level() -> None:
    for design, subjects, samples in ("Rich", 40, 8), ("Sparse", 80, 2):
        found, shrinkage = [], []
        for seed in range(1000):
            fit = sk.fit(MODEL, simulated(seed, subjects, samples, {}), seed=seed)
            if fit.converged:
                p = sk.proposals(fit, ["X1", "B3"], errors=False).table()["p"]
                found.append(p.rename(lambda x: re.sub(r" / [\d.]+", "", x)))
                shrinkage.append(fit.shrinkage)
        table = pd.DataFrame(found).filter(regex="^(log|B3|corr)").sort_index(axis=1)
        print(f"{design}: {len(found)} of 1000 fits converged. Median shrinkage:")
        print(pd.DataFrame(shrinkage).median().round(2).to_dict())
        rates = {"tested": table.count(), "rejected %": 100 * (table < 0.05).sum() / table.count()}
        print(pd.DataFrame(rates).round(1).to_string(), flush=True)


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - started


def agreement() -> None:
    same = 0
    for seed in range(50):
        fit = sk.fit(MODEL, simulated(seed, 60, 5, EFFECTS))
        first, second = (
            set(specification_of(sk.search_covariates(fit, classical=x).best.model).effects)
            for x in (False, True)
        )
        same += first == second
        print(f"{same} of {seed + 1} are the same model", *first ^ second, flush=True)


def speed(folder: str = "") -> None:
    sk.search_covariates(sk.fit(MODEL, simulated(0, 20, 4, EFFECTS)))  # It compiles.
    times = []
    for seed in range(20):
        fit, one = timed(sk.fit, MODEL, simulated(seed, 60, 5, EFFECTS))
        times.append((one, timed(sk.search_covariates, fit)[1] / one))
    print(pd.DataFrame(times, columns=["fit", "ratio"]).agg(["median", "max"]).round(2), flush=True)
    for name, truth in TRUTHS.items() if folder else ():
        data = sk.read_data(Path(folder, f"strm_{name}.csv"), categorical=["Race", "Sex", "Obese"])
        model = sk.library.pk(1 if name[0] == "1" else 2).with_error("proportional")
        starts = {"ka": 0.75, "CL": 19.2, "V": 628, "Q2": 22.9, "V2": 1900}
        if "Q2" in model.parameters:
            model = model.with_parameter("Q2", sk.LogNormal(iiv=False))
        model = model.with_initial({x: starts[x] for x in model.parameters})
        true = model = model.with_correlated([("V", "CL")])
        for parameter, text in truth:
            true = true.with_covariate(parameter, text)
        target = sk.fit(true, data)  # It compiles.
        fit, one = timed(sk.fit, model, data)
        found, seconds = timed(sk.search_covariates, fit, list(data.table.columns[:15]))
        best, known = (10.83 * x.n_estimated - 2 * x.loglik for x in (found.best, target))
        print(
            f"{name}: {seconds / one:.1f} times a fit of {one:.1f} s, and {best - known:+.2f} from "
            f"the truth's criterion, with {specification_of(found.best.model).effects}",
            flush=True,
        )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), unattended():
        {"level": level, "agreement": agreement, "speed": speed}[sys.argv[1]](*sys.argv[2:])
