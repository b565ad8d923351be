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
    """`initial` is on the natural scale, and `fixed` holds it there. A pooled fit finds a None.

    `iiv` and `iov` give it a random effect for each subject, and for each occasion of a subject.
    Each covariate, a column or an expression, adds `beta * value` on the Gaussian scale.
    """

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
    """A parameter that may take any value."""

    def _link(self) -> Link:
        return Identity()


class LogNormal(Parameter):
    """A positive parameter whose logarithm is Gaussian."""

    def _link(self) -> Link:
        return Log()


@dataclass(frozen=True)
class LogitNormal(Parameter):
    """A parameter between two `bounds`, whose logit is Gaussian."""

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
    """A parameter between 0 and 1 whose probit is Gaussian."""

    def _link(self) -> Link:
        return Probit()


def link_of(parameter: Parameter) -> Link:
    return parameter._link()
