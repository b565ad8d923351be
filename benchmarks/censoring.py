"""Times Samson, Lavielle and Mentré's 40-subject fit in both forms, warm, on one thread.

Each form also runs without Newton's steps, to show how near its own iterations come.
"""

import time
import warnings

import numpy as np
import pandas as pd

import saemkit as sk

START = {"P1": 1e5, "P2": 1e3, "lambda1": 1, "lambda2": 0.1}
TRUTH = {"P1": np.exp(12), "P2": np.exp(8), "lambda1": 0.5, "lambda2": 0.05, "sigma_add": 0.065}
TRUTH |= {f"omega2({name})": 0.3 for name in START}
MODEL = sk.library.viral_decay().with_initial(START)
DESIGN = sk.regimen([], [1, 3, 7, 14, 28, 56], subjects=40).censor(np.log10(400))
TRIALS = 20


def measure(data: sk.Dataset, form: str) -> dict[str, float]:
    options, row = {"threads": 1, "progress": False}, {}
    for function in sk.saem, sk.fit:
        started = time.perf_counter()
        result = function(MODEL, data, settings=sk.Settings(censoring=form), **options)
        row[f"sk.{function.__name__}, s"] = time.perf_counter() - started
    with warnings.catch_warnings(action="ignore", category=sk.FitWarning):
        alone = sk.saem(
            MODEL, data, settings=sk.Settings(censoring=form, newton_steps=0), **options
        )
    row["-2LL"] = -2 * result.loglik
    row["-2LL without Newton"] = -2 * sk.evaluate(alone, data, **options).loglik
    return row


def main() -> None:
    sk.fit(MODEL, sk.simulate(MODEL, DESIGN, TRUTH), progress=False)
    rows = {
        (seed, form): measure(sk.simulate(MODEL, DESIGN, TRUTH, seed=seed), form)
        for seed in range(1, TRIALS + 1)
        for form in ("integrate", "impute")
    }
    table = pd.DataFrame(rows).T
    best = table["-2LL"].groupby(level=0).transform("min")
    table.iloc[:, 2:] = table.iloc[:, 2:].sub(best, axis=0)
    print(f"Over {TRIALS} simulated trials. -2LL is above the lower of the two forms' fits.")
    print(table.groupby(level=1, sort=False).agg(["median", "max"]).T.round(3).to_string())


if __name__ == "__main__":
    main()
