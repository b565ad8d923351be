"""A model of the library as separate choices, and those choices read back from its equations."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import saemkit as sk
from saemkit import library
from saemkit.library._structures import Kinetics
from saemkit_widgets.state._worker import attempt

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
    return guess if (guess := _guess(equations)).model().equations == equations else None


def _first(equations: str, signs: dict[str, Any], otherwise: Any) -> Any:
    return next((choice for sign, choice in signs.items() if sign in equations), otherwise)


def _guess(equations: str) -> Structure:
    first = partial(_first, equations)
    responses = {"ddt[ce]": "effect-compartment", "action * R": "turnover-loss"}
    return Structure(
        first({"depot": "first-order", "Tk0": "zero-order"}, "bolus"),
        first({"Tlag": "lag", "transit1": "transit", "MTT": "gamma"}, "none"),
        first({"peripheral3": 3, "peripheral2": 2}, 1),
        first({"CL * cp - Vm": "mixed", "Vm": "michaelis-menten"}, "linear"),
        first(responses | {"ddt[R]": "turnover", "E0": "emax"}, "none"),
        first({"Imax": "inhibits"}, "stimulates") + first({"hill": ", Hill"}, ""),
    )


CONCENTRATION = "cp"  # As a driver, it brings a pharmacokinetic model with it.
# For each family of outcomes: its title, and what shows it in the equations. The first sign counts.
FAMILIES = {
    "logistic": ("Response, logistic", "bernoulli("),
    "ordinal": ("Scores, proportional odds", "ordinal("),
    "poisson": ("Counts, Poisson", "poisson("),
    "negative-binomial": ("Counts, negative binomial", "negative_binomial("),
    "log-logistic": ("Events, log-logistic", "** shape)"),
    "weibull": ("Events, Weibull", "(shape - 1)"),
    "gompertz": ("Events, Gompertz", "growth"),
    "exponential": ("Events, exponential", "event("),
}


@dataclass(frozen=True)
class OutcomeParts:
    family: Any
    driver: str = "t"
    effect: Any = "linear"
    zeros: bool = False
    repeated: bool = False
    interval: bool = False
    categories: int = 3
    kinetics: Structure = Structure()

    @property
    def options(self) -> list[str]:
        """The parts that apply to its family."""
        own = {"logistic": [], "ordinal": [], "poisson": ["zeros"], "negative-binomial": ["zeros"]}
        driving = ["driver", *["effect"] * bool(self.driver)]
        return driving + own.get(self.family, ["repeated", "interval"])

    def model(self) -> sk.Model:
        options = {name: getattr(self, name) for name in self.options}
        options["driver"] = (
            self.kinetics.model() if self.driver == CONCENTRATION else self.driver or None
        )
        if self.family == "logistic":
            return library.logistic(**options)
        if self.family == "ordinal":
            return library.proportional_odds(self.categories, **options)
        make: Any = library.counts if "zeros" in options else library.hazard
        return make(self.family, **options)


@lru_cache(maxsize=32)
def outcome_of(equations: str) -> OutcomeParts | None:
    """The same as `structure_of`, for the models of outcomes."""
    family = _first(equations, {sign: name for name, (_, sign) in FAMILIES.items()}, None)
    parts = OutcomeParts(
        family,
        "",
        _first(equations, {"EC50": "emax"}, "linear"),
        "zeros=" in equations,
        "repeated=" in equations,
        "interval=" in equations,
        2 + len(set(re.findall(r"gap\d+", equations))),
        replace(_guess(equations), response="none", action="stimulates"),
    )
    term = re.search(r"(?:slope|Emax) \* (.*)", equations)
    rest = term[1] if term else ""
    # A driver is a name, or else it is in brackets, of which any may be its last.
    drivers = [*re.findall(r"^\w*", rest), *(rest[1 : x.start()] for x in re.finditer(r"\)", rest))]
    guesses = (replace(parts, driver=x) for x in drivers if family)
    return next(
        (x for x in guesses if getattr(attempt(x.model).value, "equations", 0) == equations), None
    )
