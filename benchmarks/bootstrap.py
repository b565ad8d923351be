"""Times 999 refits of the aflibercept model on all cores, and watches the memory.

    python benchmarks/bootstrap.py [FILE]

It uses FILE, or else a simulation of Thai et al.'s frequent design.
"""

import argparse
import threading
import time
from pathlib import Path

import pandas as pd
import psutil

import saemkit as sk

MODEL = sk.Model(
    """
    ddt[central] = -(CL + Q) / V1 * central + Q / V2 * peripheral
    ddt[peripheral] = Q / V1 * central - Q / V2 * peripheral
    y = central / V1
    """,
    {
        "V1": sk.LogNormal(3),
        "V2": sk.LogNormal(3, iiv=False),
        "Q": sk.LogNormal(0.2),
        "CL": sk.LogNormal(0.05),
    },
    error="proportional",
    correlated=[("Q", "CL")],
)


def simulated_trial() -> sk.Dataset:
    values = {"V1": 3.62, "V2": 2.9, "Q": 0.14, "CL": 0.04, "sigma_prop": 0.25, "cov(Q,CL)": 0.16}
    values |= {"omega2(V1)": 0.04, "omega2(Q)": 1.23, "omega2(CL)": 0.084}
    times = [1, 2, 4, 8, 24, 48, 168, 336, 503]
    return sk.simulate(MODEL, sk.regimen(sk.Dose(420, duration=1), times, subjects=30), values)


def megabytes() -> float:
    """Of this process and its workers."""
    own = psutil.Process()
    return sum(x.memory_info().rss for x in [own, *own.children(recursive=True)]) / 1e6


def measure(fit: sk.Fit, method: str, count: int, workers: int | None = None) -> dict[str, float]:
    sizes, done = [0.0], threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            sizes.append(megabytes())

    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    result = sk.bootstrap(fit, method, count, workers=workers, progress=False)
    seconds = time.perf_counter() - started
    done.set()
    row = {"seconds": seconds, "ms each": 1000 * seconds / count}
    return row | {"peak MB": max(sizes), "failed": len(result.failures)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data" / "aflibercept.csv"
    parser.add_argument("file", nargs="?", type=Path, default=beside_checkout)
    path = parser.parse_args().file
    fit = sk.fit(MODEL, sk.read_data(path) if path.exists() else simulated_trial())
    runs = {"case, 199, one core": measure(fit, "case", 199, workers=1)}
    runs["case, 199"] = measure(fit, "case", 199)  # With the start of the workers.
    for method in "case", "residual", "parametric", "conditional":
        runs[f"{method}, 999"] = measure(fit, method, 999)
    table = pd.DataFrame(runs).T
    table["speed over one core"] = table["ms each"].iloc[0] / table["ms each"]
    table["memory over 199"] = (table["peak MB"] / table["peak MB"].iloc[1])[1:]
    print(f"Bootstraps of {fit.data.source}\n{table.round(2).to_string(na_rep='')}")


if __name__ == "__main__":
    main()
