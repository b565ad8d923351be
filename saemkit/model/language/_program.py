"""Parsed equations: a list of steps, each of which uses only those before it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from saemkit.model.language._functions import FUNCTIONS, OPERATORS


@dataclass(frozen=True)
class Input:
    """A parameter, `t` or a column. With a level, it is 1 where the column equals that level."""

    name: str
    level: str | None = None
    place: str = field(default="", compare=False)


class Operation(NamedTuple):
    function: str
    arguments: tuple[int, ...]


Step = float | Input | Operation


@dataclass(frozen=True)
class Program:
    steps: tuple[Step, ...]
    results: tuple[int, ...]
    names_pi: bool = field(default=False, compare=False)  # Bare, where a column could be meant.

    @property
    def inputs(self) -> list[Input]:
        return [step for step in self.steps if isinstance(step, Input)]

    def evaluate(self, read: Callable[[Input], NDArray[np.float64]]) -> list[NDArray[np.float64]]:
        """The results in NumPy. Covariates use this; models are compiled."""
        operations: Mapping[str, Callable[..., Any]] = FUNCTIONS | OPERATORS
        values: list[NDArray[np.float64]] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, Operation):
                    value = operations[step.function](*(values[k] for k in step.arguments))
                else:
                    value = read(step) if isinstance(step, Input) else step
                values.append(np.asarray(value, dtype=float))
        return [values[index] for index in self.results]
