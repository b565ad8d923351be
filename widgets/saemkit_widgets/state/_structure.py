"""A pharmacokinetic model as separate choices, and those choices read back from its equations."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import saemkit as sk
from saemkit import library
from saemkit.library._structures import Kinetics

# For each part: its label, and its choices in words.
PARTS: dict[str, tuple[str, dict[Any, str]]] = {
    "route": (
        "Route",
        {"bolus": "bolus or infusion", "first-order": "oral", "zero-order": "zero-order"},
    ),
    "delay": (
        "Delay",
        {"none": "none", "lag": "lag", "transit": "3 transits", "gamma": "fitted transits"},
    ),
    "compartments": ("Compartments", {1: "1", 2: "2", 3: "3"}),
    "elimination": (
        "Elimination",
        {"linear": "linear", "michaelis-menten": "saturable", "mixed": "mixed"},
    ),
    "response": (
        "Response",
        {"none": "none", "emax": "direct", "effect-compartment": "effect site"}
        | {"turnover": "turnover: input", "turnover-loss": "turnover: loss"},
    ),
    "action": (
        "The drug",
        {x: x for x in ("stimulates", "inhibits", "stimulates, Hill", "inhibits, Hill")},
    ),
}


@dataclass(frozen=True)
class Structure:
    route: Any = "first-order"
    delay: str = "none"
    compartments: int = 1
    elimination: Any = "linear"
    response: Any = "none"
    action: str = "stimulates"

    @property
    def words(self) -> str:
        own = {part: choices[getattr(self, part)] for part, (_, choices) in PARTS.items()}
        words = [own["route"], *[own["delay"]] * (self.delay != "none")]
        words += [f"{self.compartments} compartment{'s' * (self.compartments > 1)}"]
        words += [own["elimination"]] * (self.elimination != "linear")
        words += [f"{own['response']} ({self.action})"] * (self.response != "none")
        return ", ".join(words)

    def model(self) -> sk.Model:
        kinetics = Kinetics(self.route, self.delay, self.compartments, self.elimination).model()
        if self.response == "none":
            return kinetics
        inhibits, sigmoid = (word in self.action for word in ("inhibits", "Hill"))
        return library.pkpd(kinetics, self.response, inhibits=inhibits, sigmoid=sigmoid)


@lru_cache(maxsize=32)
def structure_of(equations: str) -> Structure | None:
    """None for equations that no choice of the parts gives, letter for letter."""

    def first(signs: dict[str, Any], otherwise: Any) -> Any:
        return next((choice for sign, choice in signs.items() if sign in equations), otherwise)

    responses = {"ddt[ce]": "effect-compartment", "action * R": "turnover-loss"}
    guess = Structure(
        first({"depot": "first-order", "Tk0": "zero-order"}, "bolus"),
        first({"Tlag": "lag", "transit1": "transit", "MTT": "gamma"}, "none"),
        first({"peripheral3": 3, "peripheral2": 2}, 1),
        first({"CL * cp - Vm": "mixed", "Vm": "michaelis-menten"}, "linear"),
        first(responses | {"ddt[R]": "turnover", "E0": "emax"}, "none"),
        first({"Imax": "inhibits"}, "stimulates") + first({"hill": ", Hill"}, ""),
    )
    return guess if guess.model().equations == equations else None
