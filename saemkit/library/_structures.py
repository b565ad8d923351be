"""A pharmacokinetic model as four separate choices."""

from typing import Any, NamedTuple

from saemkit._summary import counted
from saemkit.library._kinetics import pk
from saemkit.model._model import Model

TRANSITS = {"transit": 3, "gamma": None}  # These delays lead into first-order absorption.


class Kinetics(NamedTuple):
    absorption: Any
    delay: str  # "none", "lag" or one of `TRANSITS`.
    compartments: int
    elimination: Any

    def __str__(self) -> str:
        words = [self.absorption, *[self.delay] * (self.delay != "none")]
        words.append(counted(self.compartments, "compartment"))
        return ", ".join([*words, *[self.elimination] * (self.elimination != "linear")])

    def model(self) -> Model:
        is_transit = self.absorption == "first-order" and self.delay in TRANSITS
        return pk(
            self.compartments,
            "transit" if is_transit else self.absorption,
            self.elimination,
            lag=self.delay == "lag",
            transits=TRANSITS.get(self.delay),
        )
