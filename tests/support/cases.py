"""The reference cases, each written twice: for saemkit, and in NumPy for the quadrature."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saemkit as sk
from support import quadrature

SHARED = Path(__file__).resolve().parents[3] / "shared"
ORAL = """
k = CL / V
y = Dose * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))
"""


def shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the reference file {name} is not in a folder `shared` beside the checkout")
    return SHARED / name


def exact(key):
    return json.loads(shared_file("reference/exact.json").read_text())[key]


@dataclass
class Case:
    file: str
    roles: tuple[str, str, str]
    model: sk.Model
    predict: Callable
    sd: Callable = field(default=lambda values, f: values["sigma_add"])

    @property
    def data(self):
        subject, time, dv = self.roles
        return sk.read_data(shared_file(f"data/{self.file}"), id=subject, time=time, dv=dv)

    def score(self, estimates, frame=None, nodes=9):
        """-2LL at these estimates."""
        values = dict(estimates)
        frame = pd.read_csv(shared_file(f"data/{self.file}")) if frame is None else frame
        names = [name for name in self.model.parameters if values.get(f"omega2({name})", 0) > 0]
        subjects = [
            {column: rows[column].to_numpy() for column in rows}
            for _, rows in frame.groupby(self.roles[0])
        ]

        def log_density(rows, eta):
            effects = dict.fromkeys(self.model.parameters, 0) | dict(zip(names, eta, strict=True))
            f = self.predict(rows, values, effects)
            return quadrature.gaussian(rows[self.roles[2]], f, self.sd(values, f))

        omega = quadrature.covariance(values, names)
        return quadrature.minus_two_log_likelihood(log_density, subjects, omega, nodes)


def oral(rows, values, eta):
    ka, volume, clearance = (values[name] * np.exp(eta[name]) for name in ("ka", "V", "CL"))
    k = clearance * np.exp(values.get("beta(CL,Weight)", 0) * rows["Weight"]) / volume
    decay = np.exp(-k * rows["Time"]) - np.exp(-ka * rows["Time"])
    return rows["Dose"] * ka / (volume * (ka - k)) * decay


def emax(rows, values, eta):
    base, top, half = (values[name] * np.exp(eta[name]) for name in ("E0", "Emax", "EC50"))
    half = half * np.exp(values["beta(EC50,gender)"] * rows["gender"])
    return base + top * rows["dose"] / (half + rows["dose"])


def line(rows, values, eta):
    return values["base"] * np.exp(eta["base"]) + (values["slope"] + eta["slope"]) * rows["age"]


def growth(rows, values, eta):
    a, b, k = (values[name] * np.exp(eta[name]) for name in "ABk")
    return a * (1 - b * np.exp(-k * rows["time"]))


def theophylline(error="constant", **changes):
    parameters = {"ka": sk.LogNormal(1), "V": sk.LogNormal(20), "CL": sk.LogNormal(0.5)}
    model = sk.Model(ORAL, parameters | changes, error)
    return Case("theophylline.csv", ("Id", "Time", "Concentration"), model, oral)


def dose_response(file):
    parameters = {"E0": sk.LogNormal(20), "Emax": sk.LogNormal(300)}
    parameters["EC50"] = sk.LogNormal(20, covariates=["gender"])
    model = sk.Model("y = E0 + Emax * dose / (EC50 + dose)", parameters)
    return Case(file, ("subject", "dose", "response"), model, emax)


CASES = {
    "theophylline": theophylline(CL=sk.LogNormal(0.5, covariates=["Weight"])),
    "theophylline_no_eta_on_V": theophylline(V=sk.LogNormal(20, iiv=False)),
    "theophylline_combined": theophylline("combined"),
    "theophylline_flip_flop": theophylline(
        ka=sk.LogNormal(0.1, iiv=False),
        V=sk.LogNormal(2),
        CL=sk.LogNormal(2, covariates=["Weight"]),
    ),
    "pd1": dose_response("pd1.csv"),
    "pd2": dose_response("pd2.csv"),
    "oxboys": Case(
        "oxboys.csv",
        ("Subject", "age", "height"),
        sk.Model(
            "y = base + slope * age",
            {"base": sk.LogNormal(140), "slope": sk.Normal(1)},
            correlated=[("base", "slope")],
        ),
        line,
    ),
    "cow": Case(
        "cow.csv",
        ("cow", "time", "weight"),
        sk.Model(
            "y = A * (1 - B * exp(-k * time))",
            {"A": sk.LogNormal(700), "B": sk.LogNormal(0.9), "k": sk.LogNormal(0.02)},
        ),
        growth,
    ),
}
CASES["theophylline_combined"].sd = lambda v, f: v["sigma_add"] + v["sigma_prop"] * np.abs(f)
