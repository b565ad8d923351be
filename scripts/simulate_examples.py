"""Writes the simulated example data, most from the designs and values of four papers."""

from pathlib import Path

import numpy as np

import saemkit as sk
from saemkit_widgets.state._examples import MODELS

FOLDER = Path(sk.datasets.__file__).parent


def variances(prefix: str, **values: float) -> dict[str, float]:
    return {f"{prefix}({name})": value for name, value in values.items()}


def periods(*treatments: str) -> sk.Dataset:
    times = [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]
    given = [{"Dose": 4, "TRT": name} for name in treatments]
    return sk.periods([sk.regimen([], times, subjects=12, covariates=x) for x in given])


def cycles(dose: float) -> sk.Dataset:
    times = {"cp": [0.1, 7, 20, 62], "event": [0, 168]}
    return sk.regimen(sk.Dose(dose, every=21, count=8), times, subjects=50)


STUDIES = {
    "hydroxyurea": (
        sk.regimen(sk.Dose(13.8), [0.5, 1, 1.5, *range(2, 13)], subjects=20),
        {"V": 12.2, "ka": 2.72, "km": 0.37, "Vm": 0.082, "sigma_add": 0.1}
        | variances("omega2", V=0.04, ka=0.04, km=0.04, Vm=0.04),
    ),
    "aflibercept": (
        sk.regimen(sk.Dose(420, duration=1), [1, 2, 4, 8, 24, 48, 168, 336, 503], subjects=30),
        {"V1": 3.62, "V2": 2.9, "Q": 0.14, "CL": 0.04, "sigma_prop": 0.25}
        | variances("omega2", V1=0.2**2, Q=1.11**2, CL=0.29**2)
        | {"cov(Q,CL)": 0.5 * 1.11 * 0.29},
    ),
    "crossover": (
        sk.arms({"RT": periods("R", "T"), "TR": periods("T", "R")}, "SEQUENCE"),
        {"V": np.exp(-0.73), "ka": np.exp(0.39), "AUC": np.exp(4.61), "sigma_add": 0.1}
        | variances("omega2", V=0.01, ka=0.04, AUC=0.04)
        | variances("gamma2", V=0.0025, ka=0.01, AUC=0.01),
    ),
    "hiv": (
        sk.regimen([], [1, 3, 7, 14, 28, 56], subjects=40).censor(2.602),
        {"P1": np.exp(12), "P2": np.exp(8), "lambda1": 0.5, "lambda2": 0.05, "sigma_add": 0.065}
        | variances("omega2", P1=0.3, P2=0.3, lambda1=0.3, lambda2=0.3),
    ),
    "seizures": (
        sk.arms({x: sk.regimen([], range(5), subjects=40) for x in (0, 100, 200)}, "DOSE"),
        {"base": 8, "slope": -0.004, "size": 4, "omega2(base)": 0.5},
    ),
    "toxicity": (
        sk.arms({x: cycles(x) for x in (50, 100, 200)}, "DOSE"),
        {"V": 4, "CL": 0.3, "Te": 500, "shape": 1.3, "slope": 0.04, "sigma_prop(cp)": 0.15}
        | variances("omega2", V=0.04, CL=0.16),
    ),
}

if __name__ == "__main__":
    for name, (design, values) in STUDIES.items():
        table = sk.simulate(MODELS[name], design, values).table.filter(regex=r"^(?!true\()")
        table = table if "AMT" in table else table.drop(columns="EVID")
        table.to_csv(FOLDER / f"{name}-simulated.csv", index=False, float_format="%.4g")
