"""Checks how often a forecast's 90 % bands hold a simulated patient's future level.

    python benchmarks/forecasts.py

Each of 1000 patients has two levels after three oral doses. The future is a new occasion, on
another dose, and its level is a trough two days on.
"""

import warnings

import numpy as np
import pandas as pd

import saemkit as sk

VALUES = {"ka": 1, "V": 30, "CL": 3, "omega2(ka)": 0.3, "omega2(V)": 0.06, "omega2(CL)": 0.16}
VALUES |= {"gamma2(CL)": 0.02, "sigma_add": 0.1, "sigma_prop": 0.15}
MODEL = sk.library.pk().with_parameter("CL", sk.LogNormal(iov=True)).with_initial(VALUES)
COURSE = {"TIME": [0, 26, 35, 36, 83.5], "AMT": [300, 0, 0, 200, 0], "OCC": [1, 1, 1, 2, 2]}
COURSE |= {"II": [12, 0, 0, 12, 0], "ADDL": [2, 0, 0, 3, 0]}
FUTURE = {"next": sk.Dose(200, 36, every=12, count=4)}


def covered(past: pd.DataFrame, level: float, truth: float, seed: int) -> list[bool]:
    found = sk.forecast(MODEL, sk.read_data(past), FUTURE, between=(72, 84), seed=seed)
    bands = (found.curves([83.5], error=x).iloc[0] for x in (True, False))
    return [x["lower"] < y < x["upper"] for x, y in zip(bands, (level, truth), strict=True)]


if __name__ == "__main__":
    rows = pd.DataFrame({"ID": range(1000)}).merge(pd.DataFrame(COURSE), how="cross")
    trial = sk.simulate(MODEL, sk.read_data(rows, dv=False)).table
    with warnings.catch_warnings(record=True, action="always") as caught:
        inside = [
            covered(own.iloc[:3], *own[["DV", "true(y)"]].iloc[-1], seed=seed)
            for seed, (_, own) in enumerate(trial.groupby("ID"))
        ]
    levels, curves = np.mean(inside, axis=0)
    print(f"Measured levels: {levels:.1%}. True curves: {curves:.1%}. Warnings: {len(caught)}.")
