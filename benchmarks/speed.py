"""Times sk.saem beside pynlme's SAEM: both at their defaults, warm, on one thread, taking turns.

    python benchmarks/speed.py [FOLDER]

FOLDER holds the saemix guide's theophylline.csv, pd1.csv and cow.csv.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")

import argparse
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np
import pandas as pd
import pynlme

import saemkit as sk

SEEDS = range(1, 12)


def oral(psi: np.ndarray, x: np.ndarray, _: object = None) -> np.ndarray:
    ka, volume, k = psi[..., 0], psi[..., 1], psi[..., 2] / psi[..., 1]
    return x[:, 1] * ka / (volume * (ka - k)) * (np.exp(-k * x[:, 0]) - np.exp(-ka * x[:, 0]))


def emax(psi: np.ndarray, x: np.ndarray, _: object = None) -> np.ndarray:
    return psi[..., 0] + psi[..., 1] * x[:, 0] / (psi[..., 2] + x[:, 0])


def growth(psi: np.ndarray, x: np.ndarray, _: object = None) -> np.ndarray:
    return psi[..., 0] * (1 - psi[..., 1] * np.exp(-psi[..., 2] * x[:, 0]))


class Case(NamedTuple):
    columns: list[str]  # The subject, the observation, the time, then other regressors.
    equations: str
    function: Callable[..., np.ndarray]
    start: dict[str, float]
    covariate: str | None  # On the last parameter.


CASES = {
    "theophylline": Case(
        ["Id", "Concentration", "Time", "Dose"],
        "k = CL / V\ny = Dose * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))",
        oral, {"ka": 1, "V": 20, "CL": 0.5}, "Weight",
    ),
    "pd1": Case(
        ["subject", "response", "dose"], "y = E0 + Emax * t / (EC50 + t)",
        emax, {"E0": 20, "Emax": 300, "EC50": 20}, "gender",
    ),
    "cow": Case(
        ["cow", "weight", "time"], "y = A * (1 - B * exp(-k * t))",
        growth, {"A": 700, "B": 0.9, "k": 0.02}, None,
    ),
}  # fmt: skip


def rival(case: Case, frame: pd.DataFrame, names: list[str]) -> Callable[[int], dict[str, float]]:
    subject, dv, *regressors = case.columns
    x, y, group = frame[regressors].to_numpy(float), frame[dv].to_numpy(), frame[subject].to_numpy()
    start, options = np.log(list(case.start.values())), {}
    if case.covariate:
        values = frame.groupby(subject)[case.covariate].first().to_numpy()
        design = np.repeat(np.eye(3, 4)[:, :, None], len(values), axis=2)
        design[2, 3] = values
        start, options = np.append(start, 0), {"FEGroupDesign": design}

    def run(seed: int) -> dict[str, float]:
        beta, omega, stats, _ = pynlme.nlmefitsa(
            x, y, group, None, case.function, start,
            ParamTransform=[1, 1, 1], Vectorization="Full", random_state=seed, **options,
        )  # fmt: skip
        found = [*np.exp(beta[:3]), *beta[3:], *np.diag(omega), *np.ravel(stats.errorparam)]
        return dict(zip(names, found, strict=True))

    return run


def measure(case: Case, path: Path) -> dict[str, Any]:
    subject, dv, clock = case.columns[:3]
    data = sk.read_data(path, id=subject, time=clock, dv=dv)
    model = sk.Model(case.equations, {k: sk.LogNormal(v) for k, v in case.start.items()})
    model = model.with_covariate(list(case.start)[-1], case.covariate) if case.covariate else model

    def ours(function: Any, threads: int) -> Callable[[int], Any]:
        return lambda seed: (
            function(model, data, seed=seed, threads=threads, progress=False).estimates
        )

    def deviance(values: Any) -> float:
        return -2 * sk.evaluate(model, data, values, progress=False).likelihood("quadrature").loglik

    best = sk.saem(model, data, settings=sk.Settings(tolerance=0.001), progress=False).estimates
    runners = {"pynlme": rival(case, pd.read_csv(path), list(best.index)), "saem": ours(sk.saem, 1)}
    runners |= {"fit": ours(sk.fit, 1), "two threads": ours(sk.saem, 2)}
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    results: dict[str, list[Any]] = {name: [] for name in runners}
    for seed in [0, *SEEDS]:  # Seed 0 warms up.
        for name, run in runners.items():
            started = time.perf_counter()
            results[name].append(run(seed))
            seconds[name].append(time.perf_counter() - started)
    times, lowest = pd.DataFrame(seconds).iloc[1:], deviance(best)
    ratios = times["pynlme"] / times["saem"]
    own, theirs = ([deviance(x) - lowest for x in results[k][1:]] for k in ("saem", "pynlme"))
    return {
        "sk.saem, ms": f"{1000 * times['saem'].median():.0f}",
        "pynlme, ms": f"{1000 * times['pynlme'].median():.0f}",
        "Times as fast (median)": f"{ratios.median():.1f}",
        "Times as fast (worst seed)": f"{ratios.min():.1f}",
        "sk.saem, -2LL above its minimum": f"at most {max(own):z.3f}",
        "pynlme, -2LL above its minimum": f"{min(theirs):.2f} to {max(theirs):.2f}",
        "sk.fit / sk.saem": f"{(times['fit'] / times['saem']).median():.1f}",
        "One thread / two": f"{(times['saem'] / times['two threads']).median():.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("folder", nargs="?", type=Path, default=beside_checkout)
    folder = parser.parse_args().folder
    paths = {name: folder / f"{name}.csv" for name in CASES}
    if not paths["theophylline"].exists():
        paths["theophylline"] = Path(sk.datasets.__file__).with_name("theophylline.csv")
    for path in paths.values():
        if not path.exists():
            print(f"Skipped: there is no {path}. Export it from the R package saemix.")
    print(f"{llvmlite.binding.get_host_cpu_name()}, Python {platform.python_version()}")
    table = {name: measure(CASES[name], path) for name, path in paths.items() if path.exists()}
    print(pd.DataFrame(table).to_string())


if __name__ == "__main__":
    main()
