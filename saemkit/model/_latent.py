"""Latent classes: a categorical covariate that nobody has observed."""

import keyword
from collections.abc import Collection, Mapping
from typing import NamedTuple

from saemkit._arguments import is_count
from saemkit._errors import ModelError
from saemkit.model._links import Link, Rounding
from saemkit.model._parameters import Parameter

MOST_CLASSES = 6  # Each adds the cost of a whole fit, and the local maxima multiply.


class Latent(NamedTuple):
    name: str
    classes: int

    @property
    def levels(self) -> list[str]:
        """But for the first, which is the reference."""
        return [str(k) for k in range(2, self.classes + 1)]

    @property
    def shares(self) -> list[str]:
        return [f"share({self.name}={level})" for level in self.levels]


class ClassNumber(Parameter):
    """The entry of phi from which the equations read the class."""

    def _link(self) -> Link:
        return Rounding()


def checked_latent(latent: Mapping[str, int] | None, parameters: Collection[str]) -> Latent | None:
    if not isinstance(latent, Mapping | None):
        raise ModelError('latent gives a name its number of classes, as in {"GROUP": 2}.')
    if not latent:
        return None
    if len(latent) > 1:
        raise ModelError("A model has one latent covariate. Give it a class for each combination.")
    ((name, count),) = latent.items()
    is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    if not is_name or name in ("t", "y", *parameters):
        raise ModelError(f"{name!r} cannot name the latent classes. Use a name of their own.")
    if not is_count(count, 2) or count > MOST_CLASSES:
        raise ModelError(
            f"{name} must have from 2 to {MOST_CLASSES} classes, not {count!r}. "
            "For one class, leave latent out."
        )
    return Latent(name, int(count))


def check_shares(latent: Latent, values: Mapping[str, float], held: Collection[str]) -> None:
    given = [values[name] for name in latent.shares if name in values]
    if min(given, default=1) <= 0 or sum(given) >= 1:
        raise ModelError(
            f"Each share of {latent.name} must be above 0, and they must leave some for class 1."
        )
    if len({name in held for name in latent.shares}) > 1:
        raise ModelError(f"Fix all the shares of {latent.name}, or none.")
