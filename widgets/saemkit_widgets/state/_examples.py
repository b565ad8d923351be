"""What the forms offer to start from: a study for each paper, and the library's models."""

from collections.abc import Callable
from functools import partial

import saemkit as sk
from saemkit import library

TITLES = {
    "theophylline": "Theophylline: one oral dose",
    "crossover": "Cross-over with occasions (simulated)",
    "hiv": "HIV viral loads, censored (simulated)",
    "hydroxyurea": "Hydroxyurea: saturable (simulated)",
    "aflibercept": "Aflibercept: an infusion (simulated)",
    "phenobarbital": "Phenobarbital: repeated doses",
    "oxboys": "Oxford boys: growth",
}
_ORAL = "y = Dose * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))"

MODELS = {
    "theophylline": sk.Model(
        f"k = CL / V\n{_ORAL}",
        {
            "ka": sk.LogNormal(1),
            "V": sk.LogNormal(20),
            "CL": sk.LogNormal(0.5, covariates=["Weight"]),
        },
    ),
    "crossover": sk.Model(
        f"k = Dose / (AUC * V)\n{_ORAL}",
        {
            "V": sk.LogNormal(1, iov=True),
            "ka": sk.LogNormal(3, iov=True),
            "AUC": sk.LogNormal(50, iov=True, covariates=["TRT"]),
        },
        "sigma_add * (1 + abs(f))",
    ),
    "hiv": library.viral_decay().with_initial({"P1": 1e5, "P2": 1e3, "lambda1": 1, "lambda2": 0.1}),
    "hydroxyurea": sk.Model(
        "ddt[depot] = -ka * depot\nddt[C] = ka * depot / V - Vm * C / (km + C)\ny = C",
        {
            "V": sk.LogNormal(5),
            "ka": sk.LogNormal(5),
            "km": sk.LogNormal(0.5),
            "Vm": sk.LogNormal(0.1),
        },
    ),
    "aflibercept": sk.Model(
        "ddt[central] = -(CL + Q) * y + Q / V2 * peripheral\n"
        "ddt[peripheral] = Q * y - Q / V2 * peripheral\ny = central / V1",
        {
            "V1": sk.LogNormal(3),
            "V2": sk.LogNormal(3, iiv=False),
            "Q": sk.LogNormal(0.2),
            "CL": sk.LogNormal(0.05),
        },
        "proportional",
        [("Q", "CL")],
    ),
    "phenobarbital": sk.Model(
        "ddt[central] = -CL / V * central\ny = central / (V * WT)",
        {"CL": sk.LogNormal(0.005), "V": sk.LogNormal(1)},
        "proportional",
    ),
    "oxboys": sk.Model(
        "y = base + slope * t",
        {"base": sk.LogNormal(140), "slope": sk.Normal(1)},
        correlated=[("base", "slope")],
    ),
}

LIBRARY: dict[str, Callable[[], sk.Model]] = {
    **{
        f"{count} compartment{'s' * (count > 1)}, {words}": partial(library.pk, count, **options)
        for count in (1, 2, 3)
        for words, options in dict[str, dict](
            {
                "bolus or infusion": {"absorption": "bolus"},
                "oral": {},
                "oral with a lag": {"lag": True},
                "zero-order absorption": {"absorption": "zero-order"},
                "transit absorption": {"absorption": "transit"},
                "oral, saturable": {"elimination": "michaelis-menten"},
            }
        ).items()
    },
    "One oral dose, from a column Dose": lambda: sk.Model(
        f"k = CL / V\n{_ORAL}", dict.fromkeys(["ka", "V", "CL"], sk.LogNormal())
    ),
    "Target-mediated disposition": library.tmdd,
    "Target-mediated, quasi-steady state": partial(library.tmdd, "qss"),
    **{
        f"Oral, with a response: {kind}": partial(library.pkpd, library.pk(), kind)
        for kind in ("emax", "effect-compartment", "turnover", "turnover-loss")
    },
    "Emax": library.emax,
    "Emax, sigmoid": partial(library.emax, sigmoid=True),
    **{
        f"Growth, {curve}": partial(library.growth, curve)
        for curve in ("exponential", "logistic", "gompertz", "von-bertalanffy")
    },
    "Viral decay, two phases": library.viral_decay,
    "Viral dynamics": partial(library.viral_decay, "dynamic"),
    "Straight line": lambda: sk.Model("y = a + b * t", dict.fromkeys("ab", sk.Normal())),
}


def first_guess(data: sk.Dataset) -> sk.Model:
    return library.pk() if "amt" in data.roles else LIBRARY["Straight line"]()
