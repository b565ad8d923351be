"""How a model's differential equations are solved."""

from dataclasses import dataclass

from saemkit._arguments import is_finite_number, require_choice, require_count
from saemkit._errors import ModelError
from saemkit.model.dynamics._steps import STEPS

LINEARISING = ("ll", "ll2", "ll2-delayed")
METHODS = ("auto", "exact", *STEPS, *LINEARISING)


@dataclass(frozen=True)
class Solver:
    """The default is exact for a linear system, and otherwise explicit until that proves stiff.

    A step's error in a state is kept below `rtol` times its value plus `atol` times the largest
    value that it has had, so neither depends on units. `max_steps` is for each gap between events.
    Local linearisation has a fixed `step`, by default a 200th of each subject's history.

    >>> sk.Solver("stiff", rtol=1e-8)
    Solver(method='stiff', rtol=1e-08, atol=1e-10, max_steps=10000, step=None)
    """

    method: str = "auto"
    rtol: float = 1e-6
    atol: float = 1e-10
    max_steps: int = 10_000
    step: float | None = None

    def __post_init__(self) -> None:
        require_choice("The solver's method", self.method, METHODS)
        require_count("max_steps", self.max_steps, 1)
        for name, value, least in ("rtol", self.rtol, 1e-13), ("atol", self.atol, 1e-30):
            if not (is_finite_number(value) and least <= value <= 0.1):
                raise ModelError(f"{name} must lie between {least:g} and 0.1, not {value!r}.")
        if self.step is not None and self.method not in LINEARISING:
            raise ModelError(
                f"The {self.method} solver chooses its own steps. Set rtol, or use 'll'."
            )
        if self.step is not None and not (is_finite_number(self.step) and self.step > 0):
            raise ModelError(f"step must be a time above 0, not {self.step!r}.")


def checked_solver(solver: Solver | str) -> Solver:
    return solver if isinstance(solver, Solver) else Solver(solver)
