"""Simulation studies behind docs/validation.md. They take a few minutes on two cores.

python benchmarks/validation.py [error_rates] [starts]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd

import saemkit as sk
from problems import ORAL, PROBLEMS

TRIALS, DATASETS = 1000, 20
QUIET = {"threads": 1, "progress": False}
THOROUGH = sk.Settings(tolerance=0.003, schedule=[(200, 0), (100, 0.3)])
TRUTH = {"ka": 1.5, "V": 20, "CL": 2, "sigma_prop": 0.15}
TRUTH |= {"omega2(ka)": 0.25, "omega2(CL)": 0.09}


def null_trial(seed: int, subjects: int = 100) -> dict[str, bool]:
    """One simulated trial with no effect of the group, and no variability in V."""
    warnings.simplefilter("ignore", sk.FitWarning)
    parameters = {"ka": sk.LogNormal(1), "V": sk.LogNormal(30, iiv=False), "CL": sk.LogNormal(1)}
    null = sk.Model(ORAL, parameters, "proportional")
    ids = np.repeat(np.arange(subjects), 6)
    design = pd.DataFrame({"id": ids, "time": [0.5, 1, 2, 6, 12, 24] * subjects, "group": ids % 2})
    data = sk.simulate(null, sk.read_data(design, dv=False), TRUTH, seed=seed)
    base, grouped, varied = (
        sk.fit(model, data, seed=seed, **QUIET)
        for model in (
            null,
            null.with_covariate("CL", "group"),
            null.with_parameter("V", sk.LogNormal(30)),
        )
    )
    npde = sk.npde_tests(sk.residuals(sk.evaluate(null, data, TRUTH, **QUIET), seed=seed + TRIALS))
    table = base.table()
    return {
        "Wald test of a coefficient": sk.wald(grouped, "beta(CL,group)").p < 0.05,
        "Likelihood ratio, a coefficient": sk.likelihood_ratio(base, grouped).p < 0.05,
        "Likelihood ratio, a variance": sk.likelihood_ratio(base, varied).p < 0.05,
        **{f"npde, {name}": p < 0.05 for name, p in npde["p"].items()},
        **{
            f"95 % interval misses {name}": not table["lower"][name] < value < table["upper"][name]
            for name, value in TRUTH.items()
        },
        "Any fit unconverged": not (base.converged and grouped.converged and varied.converged),
    }


def shortfall(name: str, factor: float, seed: int) -> float:
    """-2LL from a scattered start, less that of a thorough fit from the true values."""
    warnings.simplefilter("ignore", sk.FitWarning)
    problem, generator = PROBLEMS[name], np.random.default_rng(seed)
    data, size = problem.simulate(generator), len(problem.truth)
    best = sk.fit(problem.model(np.ones(size)), data, settings=THOROUGH, **QUIET)
    model = problem.model(factor ** generator.uniform(-1, 1, size))
    return 2 * (best.loglik - sk.fit(model, data, seed=seed, **QUIET).loglik)


def error_rates(pool: ProcessPoolExecutor) -> None:
    rates = pd.DataFrame(pool.map(null_trial, range(TRIALS), chunksize=10)).mean()
    error = np.sqrt(rates * (1 - rates) / TRIALS)
    print((100 * pd.DataFrame({"%": rates, "Monte Carlo error": error})).round(1), end="\n\n")


def starts(pool: ProcessPoolExecutor) -> None:
    cases = product(PROBLEMS, (3, 10), range(DATASETS))
    runs = pd.DataFrame(cases, columns=["problem", "off", "seed"])
    runs["excess"] = list(pool.map(shortfall, *runs.T.to_numpy()))
    runs["reached"] = runs["excess"] < 0.3
    print(f"Of {DATASETS} fits from starts up to this many times off, those that reach the best:")
    print(runs.pivot_table("reached", "problem", "off", "sum", sort=False))
    print(runs[~runs["reached"]])


if __name__ == "__main__":
    with ProcessPoolExecutor() as processes:
        for study in error_rates, starts:
            if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
                study(processes)
