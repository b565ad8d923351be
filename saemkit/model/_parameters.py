"""Distributions of individual parameters: psi = h(phi), where phi is Gaussian."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from saemkit._arguments import is_finite_number
from saemkit._errors import ModelError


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

    @property
    def _range(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _check(self, name: str, value: float) -> None:
        low, high = self._range
        if not (is_finite_number(value) and low < value < high):
            bounded = f"between {low:g} and {high:g}" if math.isfinite(high) else f"above {low:g}"
            raise ModelError(
                f"{name} is {type(self).__name__}, so its value must be a finite number"
                f"{' ' + bounded if math.isfinite(low) else ''}, not {value!r}. "
                "Change the value or the distribution."
            )

    def _inside(self, psi: Any) -> Any:
        """Rounding can put an estimate on a bound, where no value may be."""
        low, high = self._range
        return np.clip(psi, np.nextafter(low, high), np.nextafter(high, low))

    @abstractmethod
    def _to_gaussian(self, psi: Any) -> Any: ...

    @abstractmethod
    def _to_natural(self, phi: Any) -> Any: ...

    @abstractmethod
    def _natural_formula(self, phi: str) -> str:
        """h in the model language, which the compiled model applies."""

    @abstractmethod
    def _gaussian_formula(self, psi: str) -> str:
        """The inverse of h, for people to read."""


class Normal(Parameter):
    """A parameter that may take any value."""

    def _to_gaussian(self, psi: Any) -> Any:
        return psi

    def _to_natural(self, phi: Any) -> Any:
        return phi

    def _natural_formula(self, phi: str) -> str:
        return phi

    def _gaussian_formula(self, psi: str) -> str:
        return psi


class LogNormal(Parameter):
    """A positive parameter whose logarithm is Gaussian."""

    @property
    def _range(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _to_gaussian(self, psi: Any) -> Any:
        return np.log(psi)

    def _to_natural(self, phi: Any) -> Any:
        return np.exp(phi)

    def _natural_formula(self, phi: str) -> str:
        return f"exp({phi})"

    def _gaussian_formula(self, psi: str) -> str:
        return f"log({psi})"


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

    @property
    def _range(self) -> tuple[float, float]:
        return self.bounds

    def _to_gaussian(self, psi: Any) -> Any:
        return np.log((psi - self.bounds[0]) / (self.bounds[1] - psi))

    def _to_natural(self, phi: Any) -> Any:
        low, high = self.bounds
        return low + (high - low) * special.expit(phi)

    def _natural_formula(self, phi: str) -> str:
        low, high = self.bounds
        return f"{low!r} + {high - low!r} * expit({phi})"

    def _gaussian_formula(self, psi: str) -> str:
        low, high = self.bounds
        if (low, high) == (0, 1):
            return f"logit({psi})"
        above = f"({psi} {'+' if low < 0 else '-'} {abs(low):g})" if low else psi
        return f"logit({above} / {high - low:g})"


class ProbitNormal(Parameter):
    """A parameter between 0 and 1 whose probit is Gaussian."""

    @property
    def _range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _to_gaussian(self, psi: Any) -> Any:
        return special.ndtri(psi)

    def _to_natural(self, phi: Any) -> Any:
        return special.ndtr(phi)

    def _natural_formula(self, phi: str) -> str:
        return f"normcdf({phi})"

    def _gaussian_formula(self, psi: str) -> str:
        return f"probit({psi})"
