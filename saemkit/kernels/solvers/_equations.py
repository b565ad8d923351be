"""A system's equations as terms, with the places in memory that generated code works on."""

from typing import NamedTuple

from saemkit.kernels.codegen._functions import Place
from saemkit.kernels.solvers import _system as at
from saemkit.model.dynamics._steps import Vector
from saemkit.model.language._calculus import derivatives
from saemkit.model.language._terms import Term

Stores = dict[Term, Term]  # A place in memory, and its new value.


class Equations(NamedTuple):
    """`slopes` depend on `states` and `time`. The dose rates are to be added."""

    states: Vector
    time: Term
    slopes: Vector
    rates: Vector
    hazards: int  # How many of the last states are their integrals.

    def clock(self, field: int) -> Term:
        return self.time.tape.leaf(Place("memory", offset=field))

    def row(self, row: int, length: int | None = None) -> Vector:
        first = at.CLOCK + row * (len(self.states) + 1)
        return [
            self.clock(first + k) for k in range(len(self.states) if length is None else length)
        ]

    def jacobian(self, variables: Vector) -> list[Vector]:
        columns = (derivatives(self.slopes, variable) for variable in variables)
        return [list(row) for row in zip(*columns, strict=True)]
