"""Distributions of individual parameters: psi = h(phi), where phi is Gaussian."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from saemkit._arguments import is_finite_number
from saemkit._errors import ModelError
from saemkit.model._links import Identity, Link, Log, Logit, Probit


@dataclass(frozen=True)
class Parameter(ABC):
    """The distribution of an individual parameter: psi = h(phi), where phi is Gaussian."""

    initial: float | None = None
    iiv: bool = True
    iov: bool = False
    covariates: Sequence[str] = ()
    fixed: bool = False

    def __post_init__(self) -> None:
        kind = type(self).__name__
        covariates = [self.covariates] if isinstance(self.covariates, str) else self.covariates
        if not all(isinstance(text, str) and text.strip() for text in covariates):
            raise ModelError(f"{kind}: each covariate must be a column's name or an expression.")
        object.__setattr__(self, "covariates", tuple(text.strip() for text in covariates))
        for flag in "iiv", "iov", "fixed":
            if not isinstance(getattr(self, flag), bool | np.bool_):
                raise ModelError(
                    f"{kind}: {flag} must be True or False. Variances and coefficients take their "
                    "values from the model, as in Model(..., initial={'omega2(CL)': 0.1})."
                )
        if self.fixed and self.initial is None:
            raise ModelError(f"{kind}: fixed=True needs a value, as in {kind}(0.5, fixed=True).")

    @abstractmethod
    def _link(self) -> Link: ...


class Normal(Parameter):
    """A parameter that may take any value.

    Args:
        initial: The typical value to start from, on the natural scale. A pooled fit finds a None.
        iiv: Whether it has a random effect between subjects.
        iov: Whether it has one between a subject's occasions.
        covariates: Columns or expressions. Each adds `beta * value` on the Gaussian scale.
        fixed: Whether the typical value is held at `initial`.

    Examples:
        >>> slope = sk.Normal(1, covariates=["SEX"])
    """

    def _link(self) -> Link:
        return Identity()


class LogNormal(Parameter):
    """A positive parameter whose logarithm is Gaussian.

    Args:
        initial: The typical value to start from, on the natural scale. A pooled fit finds a None.
        iiv: Whether it has a random effect between subjects.
        iov: Whether it has one between a subject's occasions.
        covariates: Columns or expressions. Each adds `beta * value` on the Gaussian scale.
        fixed: Whether the typical value is held at `initial`.

    Examples:
        >>> clearance = sk.LogNormal(3, covariates=["log(WT / 70)"])
    """

    def _link(self) -> Link:
        return Log()


@dataclass(frozen=True)
class LogitNormal(Parameter):
    """A parameter between two `bounds`, whose logit is Gaussian.

    Args:
        initial: The typical value to start from, on the natural scale. A pooled fit finds a None.
        iiv: Whether it has a random effect between subjects.
        iov: Whether it has one between a subject's occasions.
        covariates: Columns or expressions. Each adds `beta * value` on the Gaussian scale.
        fixed: Whether the typical value is held at `initial`.
        bounds: The lowest and highest values, which it never reaches.

    Examples:
        >>> lag = sk.LogitNormal(0.1, bounds=(0, 0.25))
    """

    bounds: tuple[float, float] = field(default=(0.0, 1.0), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        bounds = tuple(np.ravel(self.bounds))
        if len(bounds) != 2 or not all(map(is_finite_number, bounds)) or bounds[0] >= bounds[1]:
            raise ModelError(f"bounds must be two finite numbers, low then high: {self.bounds}.")
        object.__setattr__(self, "bounds", tuple(map(float, bounds)))

    def _link(self) -> Link:
        return Logit(self.bounds)


class ProbitNormal(Parameter):
    """A parameter between 0 and 1 whose probit is Gaussian.

    Args:
        initial: The typical value to start from, on the natural scale. A pooled fit finds a None.
        iiv: Whether it has a random effect between subjects.
        iov: Whether it has one between a subject's occasions.
        covariates: Columns or expressions. Each adds `beta * value` on the Gaussian scale.
        fixed: Whether the typical value is held at `initial`.

    Examples:
        >>> share = sk.ProbitNormal(0.5, iiv=False)
    """

    def _link(self) -> Link:
        return Probit()


def random_effect(*, iov: bool = False) -> Normal:
    """A random effect that stands alone in the equations: a Normal whose typical value is 0.

    Args:
        iov: Whether it varies between a subject's occasions, and not between subjects.

    Examples:
        >>> parameters = {"A": sk.LogNormal(10, iiv=False), "eta": sk.random_effect()}
        >>> sk.Model("y = A * (1 + eta) * exp(-t)", parameters).fixed
        {'eta': 0.0}
    """
    return Normal(0.0, iiv=not iov, iov=iov, fixed=True)


def link_of(parameter: Parameter) -> Link:
    return parameter._link()
