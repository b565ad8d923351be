"""The reference cases, each written twice: for saemkit, and in NumPy for the quadrature."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saemkit as sk
from support import quadrature

SHARED = Path(__file__).resolve().parents[3] / "shared"
MAXIMA = Path(__file__).parents[1] / "fixtures" / "exact-maxima.json"
ORAL = """
k = CL / V
y = Dose * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))
"""


def shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the reference file {name} is not in a folder `shared` beside the checkout")
    return SHARED / name


def exact(key):
    """A case's exact maximum: from scripts/exact_maxima.py, or else from the folder `shared`."""
    own = json.loads(MAXIMA.read_text())
    return own[key] if key in own else listed(key)


def listed(key):
    return json.loads(shared_file("reference/exact.json").read_text())[key]


def shared(name):
    return lambda: pd.read_csv(shared_file(f"data/{name}.csv"), na_values=".")


def bundled(name, **renamed):
    return lambda: getattr(sk.datasets, name)().table.rename(columns=renamed)


@dataclass
class Case:
    frame: Callable
    roles: tuple[str, str, str]
    model: sk.Model
    predict: Callable
    sd: Callable = field(default=lambda values, f: values["sigma_add"])

    @property
    def data(self):
        subject, time, dv = self.roles
        return sk.read_data(self.frame(), id=subject, time=time, dv=dv)

    def score(self, estimates, frame=None, nodes=9):
        """-2LL at these estimates."""
        values = dict(estimates)
        frame = self.frame() if frame is None else frame
        names = [name for name in self.model.parameters if values.get(f"omega2({name})", 0) > 0]
        subjects = [
            {column: rows[column].to_numpy() for column in rows}
            for _, rows in frame.groupby(self.roles[0])
        ]

        def log_density(rows, eta):
            effects = dict.fromkeys(self.model.parameters, 0) | dict(zip(names, eta, strict=True))
            f = self.predict(rows, values, effects)
            observed = rows[self.roles[2]]
            observed = observed[~(rows["AMT"] > 0)] if "AMT" in rows else observed
            return quadrature.gaussian(observed, f, self.sd(values, f))

        omega = quadrature.covariance(values, names)
        return quadrature.deviances(log_density, subjects, omega, nodes).sum()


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
    return Case(bundled("theophylline"), ("Id", "Time", "Concentration"), model, oral)


def emax_frame():
    """Simulated in NumPy on the guide's sparse design: 100 subjects at three doses."""
    generator, subject = np.random.default_rng(0), np.repeat(np.arange(100), 3)
    rows = pd.DataFrame(
        {"subject": subject, "dose": np.tile([0, 10, 90], 100), "gender": subject % 2}
    )
    values = {"E0": 24, "Emax": 100, "EC50": 12, "beta(EC50,gender)": 0.3}
    eta = {name: generator.normal(0, 0.35, 100)[subject] for name in ("E0", "Emax", "EC50")}
    return rows.assign(response=emax(rows, values, eta) + generator.normal(0, 4, 300))


def growth_frame():
    """Simulated in NumPy: 40 cows, each weighed ten times."""
    generator, cow = np.random.default_rng(0), np.repeat(np.arange(40), 10)
    rows = pd.DataFrame({"cow": cow, "time": np.tile(np.linspace(0, 1500, 10), 40)})
    eta = {
        name: generator.normal(0, sd, 40)[cow]
        for name, sd in {"A": 0.1, "B": 0.05, "k": 0.15}.items()
    }
    mean = growth(rows, {"A": 750, "B": 0.94, "k": 0.0016}, eta)
    return rows.assign(weight=mean + generator.normal(0, 25, 400))


def dose_response(frame):
    parameters = {"E0": sk.LogNormal(20), "Emax": sk.LogNormal(300)}
    parameters["EC50"] = sk.LogNormal(20, covariates=["gender"])
    model = sk.Model("y = E0 + Emax * dose / (EC50 + dose)", parameters)
    return Case(frame, ("subject", "dose", "response"), model, emax)


CASES = {
    "theophylline": theophylline(CL=sk.LogNormal(0.5, covariates=["Weight"])),
    "theophylline_no_eta_on_V": theophylline(V=sk.LogNormal(20, iiv=False)),
    "theophylline_combined": theophylline("combined"),
    "theophylline_flip_flop": theophylline(
        ka=sk.LogNormal(0.1, iiv=False),
        V=sk.LogNormal(2),
        CL=sk.LogNormal(2, covariates=["Weight"]),
    ),
    "pd1": dose_response(shared("pd1")),
    "pd2": dose_response(shared("pd2")),
    "simulated_emax": dose_response(emax_frame),
    "oxboys": Case(
        bundled("oxboys"),
        ("Subject", "age", "height"),
        sk.Model(
            "y = base + slope * age",
            {"base": sk.LogNormal(140), "slope": sk.Normal(1)},
            correlated=[("base", "slope")],
        ),
        line,
    ),
    "cow": Case(
        shared("cow"),
        ("cow", "time", "weight"),
        sk.Model(
            "y = A * (1 - B * exp(-k * time))",
            {"A": sk.LogNormal(700), "B": sk.LogNormal(0.9), "k": sk.LogNormal(0.02)},
        ),
        growth,
    ),
}
CASES["simulated_growth"] = replace(CASES["cow"], frame=growth_frame)
CASES["theophylline_combined"].sd = lambda v, f: v["sigma_add"] + v["sigma_prop"] * np.abs(f)


def log_normal(**starts):
    return {name: sk.LogNormal(value) for name, value in starts.items()}


def repeated_boluses(rows, values, eta):
    volume = values["V"] * np.exp(eta["V"]) * (1 + values["apgar"] * (rows["APGR"][0] < 5))
    k, dosed = values["CL"] * np.exp(eta["CL"]) / volume, rows["AMT"] > 0
    total = 0
    for row in np.flatnonzero(dosed):
        since = np.where(np.arange(len(dosed)) > row, rows["TIME"] - rows["TIME"][row], np.inf)
        total = total + rows["AMT"][row] * np.exp(-k * since[~dosed])
    return total / (volume * rows["WGT"][0])


def infusion(rows, values, eta):
    v1, v2, q, cl = (values[name] * np.exp(eta[name]) for name in ("V1", "V2", "Q", "CL"))
    total, product, t = (cl + q) / v1 + q / v2, cl / v1 * q / v2, rows["TIME"][1:]
    slow, fast = ((total + sign * np.sqrt(total**2 - 4 * product)) / 2 for sign in (-1, 1))
    return sum(
        420 / v1 * (a - q / v2) / (a - b) * -np.expm1(-a) / a * np.exp(-a * (t - 1))
        for a, b in [(slow, fast), (fast, slow)]
    )


def saturable(rows, values, eta):
    """Donnet and Samson's eq. 3, by the classical Runge-Kutta method."""
    volume, ka, km, vm = (values[name] * np.exp(eta[name]) for name in ("V", "ka", "km", "Vm"))

    def slope(t, c):
        return ka * 13.8 / volume * np.exp(-ka * t) - vm * c / (km + c)

    c, found = 0 * volume, []
    for start, end in pairwise(rows["TIME"]):
        h = (end - start) / 5
        for t in start + h * np.arange(5):
            middle = slope(t + h / 2, c + h / 2 * (first := slope(t, c)))
            better = slope(t + h / 2, c + h / 2 * middle)
            c = c + h / 6 * (first + 2 * middle + 2 * better + slope(t + h, c + h * better))
        found.append(c)
    return np.hstack(found)


def proportional(values, f):
    return values["sigma_prop"] * np.abs(f)


PHENOBARBITAL = """
volume = V * WGT * (1 + apgar * (APGR < 5))
ddt[central] = -CL * WGT / volume * central
y = central / volume
"""
TWO_COMPARTMENTS = """
ddt[central] = -(CL + Q) / V1 * central + Q / V2 * peripheral
ddt[peripheral] = Q / V1 * central - Q / V2 * peripheral
y = central / V1
"""
HYDROXYUREA = """
ddt[depot] = -ka * depot
ddt[C] = ka * depot / V - Vm * C / (km + C)
y = C
"""
DOSED = {
    "phenobarbital": Case(
        bundled("phenobarbital", WT="WGT", APGAR="APGR"),
        ("ID", "TIME", "DV"),
        sk.Model(
            PHENOBARBITAL,
            log_normal(CL=0.005, V=1) | {"apgar": sk.Normal(0.1, iiv=False)},
            "proportional",
        ),
        repeated_boluses,
        proportional,
    ),
    "aflibercept": Case(
        shared("aflibercept"),
        ("ID", "TIME", "DV"),
        sk.Model(
            TWO_COMPARTMENTS,
            log_normal(V1=3, V2=3, Q=0.2, CL=0.05) | {"V2": sk.LogNormal(3, iiv=False)},
            "proportional",
            [("Q", "CL")],
        ),
        infusion,
        proportional,
    ),
    "hydroxyurea": Case(
        shared("hydroxyurea"),
        ("ID", "TIME", "DV"),
        sk.Model(HYDROXYUREA, log_normal(V=5, ka=5, km=0.5, Vm=0.1)),
        saturable,
    ),
}


DOSED["simulated_aflibercept"] = replace(DOSED["aflibercept"], frame=bundled("aflibercept"))
# For the quadrature of each. A correlated pair of wide effects needs the most.
NODES = dict.fromkeys(CASES, 9) | {"phenobarbital": 11, "hydroxyurea": 7}
NODES |= dict.fromkeys(["aflibercept", "simulated_aflibercept"], 15)


SHARED_DATA = {"pd1", "pd2", "cow", "aflibercept", "hydroxyurea"}


def keys(cases):
    """As parameters of a test. A case that needs `shared` has a simulated twin, so it can wait."""
    return [pytest.param(key, marks=[pytest.mark.long] * (key in SHARED_DATA)) for key in cases]
