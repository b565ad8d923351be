"""The structures that a dataset allows, and where the fit of each is to start."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from saemkit._arguments import require_choices
from saemkit._errors import DataError, SaemkitError, first_few
from saemkit.data._study_table import StudyTable
from saemkit.kernels.solvers._system import MODELLED_DURATION, MODELLED_RATE
from saemkit.library._structures import Kinetics

CHOICES: dict[str, tuple[Any, ...]] = {
    "absorption": ("first-order", "zero-order", "bolus"),
    "delay": ("none", "lag", "transit"),
    "compartments": (1, 2, 3),
    "elimination": ("linear", "michaelis-menten", "mixed"),
}
_DELAYS = {"first-order": CHOICES["delay"], "zero-order": ("none", "lag"), "bolus": ("none",)}


class Scales(NamedTuple):
    """What the data say of sizes that a simpler fit lacks."""

    time: float  # Of the early samples, after a dose.
    concentration: float

    @classmethod
    def of(cls, data: StudyTable) -> "Scales":
        after, levels = (x[data.observed_rows] for x in (data.time_after_dose, data.role("dv")))
        if not (informative := (after > 0) & (levels > 0)).any():
            raise DataError("No concentration after a dose is above 0, so there is nothing to fit.")
        return cls(np.quantile(after[informative], 0.1), np.median(levels[informative]))


def allowed_structures(
    data: StudyTable, chosen: Mapping[str, Any]
) -> tuple[list[Kinetics], list[str]]:
    """The simplest first, and notes on what the data rule out. None chooses all of a part."""
    parts = {part: _checked(part, chosen[part]) for part in CHOICES}
    routes, why = _routes(data)
    if chosen["absorption"] is None:
        parts["absorption"] = routes[:1] if routes[0] == "bolus" else routes
    elif barred := [x for x in parts["absorption"] if x not in routes]:
        raise DataError(f"{why} So absorption cannot be {first_few(barred)}. Leave it out.")
    every = (Kinetics(*x) for x in product(*parts.values()))
    if not (found := [x for x in every if x.delay in _DELAYS[x.absorption]]):
        raise SaemkitError(
            "No model has that absorption and delay. A bolus has no delay, and transit "
            "compartments lead into first-order absorption."
        )
    return found, [why] * bool(why and chosen["absorption"] is None)


def starts_for(kinetics: Kinetics, known: Mapping[str, float], scales: Scales) -> dict[str, float]:
    """Values that keep another model's mean absorption time, total volume and clearance.

    A pooled fit would often put a part that is not needed out of reach, as with a V2 of 1e10.
    """
    names, starts = kinetics.model().parameters, dict[str, float]()
    level = scales.concentration
    clearance = known.get("CL", 0) + known.get("Vm", 0) / (known.get("Km", 0) + level)
    lasting = known.get("Tlag", 0) + known.get("MTT", 0)
    lasting += 1 / known.get("ka", np.inf) + known.get("Tk0", 0) / 2
    if lasting < scales.time / 4:  # It is over before the samples, so a fit could not move it.
        known = {name: x for name, x in known.items() if name not in ("Tlag", "MTT", "ka", "Tk0")}
        lasting = scales.time
    delay = lasting / 3 * (kinetics.delay != "none")
    saturable = clearance / (1 + ("CL" in names)) * ("Vm" in names)
    for guesses in (
        {"Tlag": delay, "MTT": delay, "ka": 1 / (lasting - delay), "Tk0": 2 * (lasting - delay)},
        {"CL": clearance - saturable, "Vm": 2 * level * saturable, "Km": level},
        _disposition(known, kinetics.compartments, clearance),
    ):
        own = guesses.keys() & names.keys()
        is_same = own == (guesses.keys() & known.keys())
        starts |= {name: (known if is_same else guesses)[name] for name in own}
    return {name: starts[name] for name in names}


def _disposition(known: Mapping[str, float], count: int, clearance: float) -> dict[str, float]:
    """A new compartment takes half of the last one's volume, and is slower."""
    volumes = [known[x] for x in ("V", "V2", "V3") if x in known]
    flows = [known[x] for x in ("Q2", "Q3") if x in known]
    while len(volumes) < count:
        volumes[-1:] = [volumes[-1] / 2] * 2
        flows.append(flows[-1] / 4 if flows else clearance)
    while len(volumes) > count:
        volumes[-2:], flows = [sum(volumes[-2:])], flows[:-1]
    found = dict(zip(("V", "V2", "V3"), volumes, strict=False))
    found |= dict(zip(("Q2", "Q3"), flows, strict=False))
    return dict.fromkeys(("V2", "V3", "Q2", "Q3"), np.nan) | found


def _checked(part: str, chosen: Any) -> list[Any]:
    if chosen is None:
        return list(CHOICES[part])
    listed = require_choices(part, chosen, CHOICES[part])
    return [x for x in CHOICES[part] if x in listed]


def _routes(data: StudyTable) -> tuple[list[str], str]:
    """The absorptions that would read the doses as they are meant, and why there are no more."""
    rows = data.dose_rows[data.amounts("amt")[data.dose_rows] > 0]
    if not len(rows):
        raise DataError(
            "The search is over pharmacokinetic models, and the data hold no doses. Give them in "
            "a column AMT, or name yours with amt=."
        )
    places = sorted({"1" if x in ("", "0") else x for x in data.labels("cmt")[rows]})
    if len(places) > 1:
        raise DataError(
            f"Doses go into {data.roles['cmt']} {first_few(places)}, and the search knows one "
            "route. Keep the subjects of one route, or write the model yourself."
        )
    if places != ["1"]:
        raise DataError(
            f"Doses go into {data.roles['cmt']} {places[0]}, which is another state in each "
            "model. Read the data with cmt=False, so that they go into the first."
        )
    rates, routes = data.amounts("rate")[rows], list(CHOICES["absorption"])
    if (rates == MODELLED_RATE).any():
        raise DataError("RATE is -1, and no model of the search has a rate to estimate. Use -2.")
    if (rates == MODELLED_DURATION).any():
        return ["zero-order"], "RATE is -2, which asks for zero-order absorption."
    if (rates > 0).any() or (data.amounts("tinf")[rows] > 0).any():
        return [
            "bolus",
            "first-order",
        ], "Some doses are infusions, so all are taken as into a vein."
    if "rate" in data.roles:
        return routes[::2], "RATE is 0, which rules out zero-order absorption."
    return routes, ""
