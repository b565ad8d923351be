"""Simulated studies of everyday size. `STUDIES[name]()` gives the model and the data."""

from collections.abc import Callable
from functools import partial

import saemkit as sk

Study = tuple[sk.Model, sk.Dataset]
TIMES = [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24, 36]
ORAL = """
ddt[depot] = -ka * depot
ddt[central] = ka * depot - CL * cp
cp = central / V
"""
TWO_COMPARTMENTS = """
ddt[central] = -{} * cp - Q * (cp - peripheral / V2)
ddt[peripheral] = Q * (cp - peripheral / V2)
cp = central / V
y = cp
"""
RESPONSE = """
ddt[R] = kout * (R0 * (1 - cp / (C50 + cp)) - R)
init[R] = R0
y["cp"] = cp
y["R"] = R
"""


def log_normal(**typical: float) -> dict[str, sk.LogNormal]:
    return {name: sk.LogNormal(value) for name, value in typical.items()}


def simulated(model: sk.Model, design: sk.Dataset, **errors: float) -> Study:
    """At the model's own typical values, with SDs of 0.3 between subjects and occasions."""
    values = {f"omega2({name})": 0.09 for name, x in model.parameters.items() if x.iiv}
    values |= {f"gamma2({name})": 0.09 for name, x in model.parameters.items() if x.iov}
    return model, sk.simulate(model, design, values | (errors or {"sigma_prop": 0.15}))


def single_dose(subjects: int) -> sk.Dataset:
    return sk.regimen([sk.Dose(100)], TIMES, subjects=subjects)


def censored() -> Study:
    parameters = log_normal(CL=8, V=10, Q=4, V2=20)
    model = sk.Model(TWO_COMPARTMENTS.format("CL"), parameters, "proportional", [list(parameters)])
    return simulated(model, single_dose(100).censor(0.05))


def saturable() -> Study:
    parameters = log_normal(VM=20, KM=3, V=10, Q=4, V2=20)
    model = sk.Model(TWO_COMPARTMENTS.format("VM / (KM + cp)"), parameters, "proportional")
    design = sk.regimen([sk.Dose(100, time=24 * day) for day in range(4)], TIMES, subjects=120)
    return simulated(model, design)


def response() -> Study:
    parameters = log_normal(ka=1, V=10, CL=0.7, kout=0.1, R0=100, C50=1.5)
    model = sk.Model(ORAL + RESPONSE, parameters, {"cp": "proportional", "R": "constant"})
    design = sk.regimen([sk.Dose(100)], {"cp": TIMES, "R": [0, 6, 12, 24, 48, 72]}, subjects=32)
    return simulated(model, design, **{"sigma_prop(cp)": 0.15, "sigma_add(R)": 4})


def lag(between_occasions: bool) -> Study:
    parameters = log_normal(ka=1, V=10, CL=2)
    parameters["tlag"] = sk.LogNormal(0.4, iiv=False, iov=between_occasions)
    model = sk.Model(ORAL + "lag[depot] = tlag\ny = cp", parameters, "combined")
    design = sk.periods([single_dose(60)] * 2) if between_occasions else single_dose(70)
    return simulated(model, design, sigma_add=0.05, sigma_prop=0.15)


STUDIES: dict[str, Callable[[], Study]] = {
    "censored": censored,
    "lag": partial(lag, False),
    "saturable": saturable,
    "response": response,
    "lag_by_occasion": partial(lag, True),
}
