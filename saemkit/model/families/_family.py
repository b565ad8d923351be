"""The interface of a family: all that saemkit knows of how its observations vary.

A family writes its log-density as terms, which are compiled into the model. The rest is NumPy.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.model.language._terms import Term


class Density(NamedTuple):
    """One observation's. Where the arguments define none, `log_density` and `sd` are NaN."""

    log_density: Term  # Without the family's `constants`.
    prediction: Term
    mean: Term
    sd: Term
    # Quantities q and weights w, such that the sum of w^2 dq dq' is the Fisher information. It
    # shapes steps and proposals alone, so it may be approximate.
    information: list[tuple[Term, Term]]
    arguments: list[Term]  # What `tails` and `quantile` are given.
    # For any of its arguments that is a previous(...): the value for the next row.
    carried: Mapping[Term, Term] = {}


@dataclass(frozen=True)
class Family:
    """Its arrays are [draw, record], and `arguments` has one for each of a Density's."""

    usage: ClassVar[str]  # The call in the equations, with any defaults.
    meaning: ClassVar[str]  # For a model's summary.
    needs: ClassVar[str]  # What its arguments must satisfy.
    values: ClassVar[str] = "a number"  # What an observation may be.
    is_discrete: ClassVar[bool] = True
    # The places of any arguments at whose limit it becomes a simpler family.
    edges: ClassVar[tuple[int, ...]] = ()

    @property
    def requirement(self) -> str:
        call = self.usage.partition("(")[0]
        return f"{call}(...) needs {self.needs}. Check the equations, the values and those rows."

    def density(self, y: Term, *arguments: Term) -> Density:
        raise NotImplementedError

    def allows(self, y: Array) -> Array:
        return np.isfinite(y)

    def constants(self, y: Array) -> Array:
        """The part of the log-density that depends on the observation alone."""
        return np.zeros_like(y)

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        """The probabilities of a value below y, and of one above it. NaN if they are unknown."""
        unknown = np.full_like(arguments[0], np.nan)
        return unknown, unknown

    def quantile(self, shares: Array, arguments: Array) -> Array:
        """The least value at which the distribution function reaches each share, or NaN.

        Only simulation needs it, so any values will do that have the right distribution.
        """
        return np.full_like(shares, np.nan)


def is_count(y: Array) -> Array:
    return np.asarray((y >= 0) & (y == np.floor(y)))
