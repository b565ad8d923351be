"""How a model's differential equations are solved."""

from dataclasses import dataclass

from saemkit._arguments import is_finite_number, require_choice, require_count
from saemkit._errors import ModelError
from saemkit.model.dynamics._steps import STEPS

LINEARISING = ("ll", "ll2", "ll2-delayed")
METHODS = ("auto", "exact", *STEPS, *LINEARISING)


@dataclass(frozen=True)
class Solver:
    """How a model's differential equations are solved. Neither tolerance depends on units.

    Args:
        method: "auto" is exact for a linear system, and otherwise explicit until that proves stiff.
            The others are "exact", "explicit", "stiff", "ll", "ll2" and "ll2-delayed".
        rtol: The error allowed in a step, as a share of each state's value.
        atol: Added to that, as a share of the largest value that the state has had.
        max_steps: The most steps between two events.
        step: The fixed step of local linearisation. By default, a 200th of a subject's history.

    Examples:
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
