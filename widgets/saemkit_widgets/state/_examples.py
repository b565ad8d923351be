"""What the forms offer to start from: a study for each paper, and the library's models."""

from collections.abc import Callable
from functools import partial

import saemkit as sk
from saemkit import library
from saemkit._arrays import Array
from saemkit.data._dataset import table_of
from saemkit.data._outcomes import Kind, kind_of
from saemkit.diagnostics._outputs import by_output
from saemkit.plots._parts import labelled
from saemkit_widgets.state._structure import CONCENTRATION, OutcomeParts

TITLES = {
    "theophylline": "Theophylline: one oral dose",
    "crossover": "Cross-over with occasions (simulated)",
    "hiv": "HIV viral loads, censored (simulated)",
    "hydroxyurea": "Hydroxyurea: saturable (simulated)",
    "aflibercept": "Aflibercept: an infusion (simulated)",
    "phenobarbital": "Phenobarbital: repeated doses",
    "oxboys": "Oxford boys: growth",
    "seizures": "Seizures: counts (simulated)",
    "toxicity": "Toxicity: a joint model (simulated)",
}
_FAMILIES = {"binary": "logistic", "category": "ordinal", "count": "negative-binomial"}
_FAMILIES |= {"event": "weibull", "repeated event": "weibull"}
_ORAL = "y = Dose * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))"

MODELS = {
    "theophylline": sk.Model(
        f"k = CL / V\n{_ORAL}",
        {
            "ka": sk.LogNormal(1),
            "V": sk.LogNormal(20),
            "CL": sk.LogNormal(2, covariates=["Weight - 70"]),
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
    "seizures": library.counts("negative-binomial", "DOSE * (t > 0)").with_initial(
        {"base": 5, "slope": 0, "size": 2}
    ),
    "toxicity": library.hazard("weibull", library.pk(1, "bolus"))
    .with_error({"cp": "proportional"})
    .with_initial({"V": 3, "CL": 0.5, "Te": 300, "shape": 1, "slope": 0}),
}

# Beside the pharmacokinetic models, which are put together from their parts.
LIBRARY: dict[str, Callable[[], sk.Model]] = {
    "One oral dose, from a column Dose": lambda: sk.Model(
        f"k = CL / V\n{_ORAL}", dict.fromkeys(["ka", "V", "CL"], sk.LogNormal())
    ),
    "Target-mediated disposition": library.tmdd,
    "Target-mediated, quasi-steady state": partial(library.tmdd, "qss"),
    "Emax": library.emax,
    "Emax, sigmoid": partial(library.emax, sigmoid=True),
    **{
        f"Growth, {curve}": partial(library.growth, curve)
        for curve in ("exponential", "logistic", "gompertz", "von-bertalanffy")
    },
    "Viral decay, two phases": library.viral_decay,
    "Viral dynamics": partial(library.viral_decay, "dynamic"),
    "Hidden states, counts": library.hidden_markov,
    "Hidden states, measurements": partial(library.hidden_markov, "normal"),
    "Straight line": lambda: sk.Model("y = a + b * t", dict.fromkeys("ab", sk.Normal())),
}


def kinds_in(data: sk.Dataset) -> list[tuple[Kind, Array]]:
    """What each output looks like, with its rows."""
    parts = (x.index.to_numpy() for x in by_output(labelled(data)).values())
    return [(kind_of(table_of(data), rows), rows) for rows in parts]


def guessed_outcome(data: sk.Dataset) -> OutcomeParts | None:
    """For the first output that is no measurement."""
    for kind, rows in kinds_in(data):
        if family := _FAMILIES.get(kind):
            is_joint = "amt" in data.roles and len(kinds_in(data)) > 1
            driver = CONCENTRATION if is_joint else "" if "event" in kind else "t"
            count = len(set(table_of(data).role("dv")[rows])) if kind == "category" else 3
            return OutcomeParts(family, driver, repeated="repeated" in kind, categories=count)
    return None


def first_guess(data: sk.Dataset | None) -> sk.Model:
    """`data` is None while a file cannot yet be read."""
    if data is None:
        return library.pk()
    if outcome := guessed_outcome(data):
        return outcome.model()
    if "amt" not in data.roles:
        return LIBRARY["Straight line"]()
    outputs = set(table_of(data).labels("dvid")[table_of(data).observed_rows])
    return library.pkpd(library.pk()) if len(outputs) == 2 else library.pk()
