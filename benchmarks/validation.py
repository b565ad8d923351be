"""Simulation studies behind docs/validation.md. They take about 20 minutes on two cores.

python benchmarks/validation.py [error_rates] [starts] [stated_errors]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import censoring
import numpy as np
import pandas as pd
import stand_ins

import saemkit as sk
from problems import ORAL, PROBLEMS
from rivals import HYDROXYUREA

TRIALS, DATASETS, SEEDS = 1000, 20, 20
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
    truth = sk.evaluate(null, data, TRUTH, **QUIET)
    npde = sk.npde_tests(sk.residuals(truth, seed=seed + TRIALS, **QUIET))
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


def sparse_carry_over() -> tuple[sk.Model, sk.Dataset]:
    """Ten daily doses with two samples each, and a rate that varies widely between days."""
    parameters = {"V": sk.LogNormal(10), "k": sk.LogNormal(0.1, iiv=False, iov=True)}
    model = sk.Model("ddt[x] = -k * x\ny = x / V", parameters, "proportional")
    table = sk.periods([sk.regimen([sk.Dose(100)], [1, 8], subjects=12)] * 10).table
    table["TIME"] += 24 * (table["OCCASION"].astype(int) - 1)
    values = {"omega2(V)": 0.1, "gamma2(k)": 0.3, "sigma_prop": 0.15}
    return model, sk.simulate(model, sk.read_data(table, dv=False), values)


def censored_trial() -> tuple[sk.Model, sk.Dataset]:
    return censoring.MODEL, sk.simulate(censoring.MODEL, censoring.DESIGN, censoring.TRUTH)


NOISY = {
    "sparse occasions with carry-over": sparse_carry_over,
    "censored viral loads": censored_trial,
    "hydroxyurea": lambda: (HYDROXYUREA.model, sk.datasets.hydroxyurea()),
    "a lag": stand_ins.STUDIES["lag"],
    "a lag by occasion": stand_ins.STUDIES["lag_by_occasion"],
}


def seeded_fit(name: str, seed: int) -> dict[str, float]:
    """A fit's -2LL and stated error, beside the -2LL at its estimates from far more samples."""
    warnings.simplefilter("ignore", sk.FitWarning)
    model, data = NOISY[name]()
    fit, many = sk.fit(model, data, seed=seed, **QUIET), sk.Settings(importance_samples=2**16)
    again = sk.evaluate(model, data, fit.estimates, seed=seed + SEEDS, settings=many, **QUIET)
    return {"fit": -2 * fit.loglik, "stated": 2 * fit.likelihood().se, "again": -2 * again.loglik}


def stated_errors(pool: ProcessPoolExecutor) -> None:
    rows = {}
    for name in NOISY:
        runs = pd.DataFrame(pool.map(seeded_fit, [name] * SEEDS, range(SEEDS)))
        rows[name] = {
            "stated error": np.sqrt((runs["stated"] ** 2).mean()),
            "actual error": np.sqrt(((runs["fit"] - runs["again"]) ** 2).mean()),
            "worst above the best": np.ptp(runs["again"]),
        }
    print(f"-2LL over {SEEDS} seeds:\n{pd.DataFrame(rows).T.round(3).to_string()}")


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
        for study in error_rates, starts, stated_errors:
            if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
                study(processes)
