"""The link h of each distribution: psi = h(phi), where phi is Gaussian."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from saemkit._arguments import is_finite_number
from saemkit._errors import ModelError


class Link(ABC):
    distribution: str  # Its name, for messages.
    range: tuple[float, float]  # Of psi, without the ends.

    @abstractmethod
    def to_gaussian(self, psi: Any) -> Any: ...

    @abstractmethod
    def to_natural(self, phi: Any) -> Any: ...

    @abstractmethod
    def natural_formula(self, phi: str) -> str:
        """h in the model language, which the compiled model applies."""

    @abstractmethod
    def gaussian_formula(self, psi: str) -> str:
        """The inverse of h, for people to read."""

    def check(self, name: str, value: float) -> None:
        """Refuses a value of psi that is out of range."""
        low, high = self.range
        if not (is_finite_number(value) and low < value < high):
            bounded = f"between {low:g} and {high:g}" if math.isfinite(high) else f"above {low:g}"
            raise ModelError(
                f"{name} is {self.distribution}, so its value must be a finite number"
                f"{' ' + bounded if math.isfinite(low) else ''}, not {value!r}. "
                "Change the value or the distribution."
            )

    def slope(self, phi: float) -> float:
        """The derivative of h."""
        step = 1e-6 * (abs(phi) + 1)
        return float(self.to_natural(phi + step) - self.to_natural(phi - step)) / (2 * step)

    def inside(self, psi: Any) -> Any:
        """The nearest value within the range. Rounding can put an estimate on a bound."""
        low, high = self.range
        return np.clip(psi, np.nextafter(low, high), np.nextafter(high, low))


class Identity(Link):
    distribution, range = "Normal", (-math.inf, math.inf)

    def to_gaussian(self, psi: Any) -> Any:
        return psi

    def to_natural(self, phi: Any) -> Any:
        return phi

    def natural_formula(self, phi: str) -> str:
        return phi

    def gaussian_formula(self, psi: str) -> str:
        return psi


class Rounding(Identity):
    """For a whole number, which the steps of a finite difference must not change."""

    def natural_formula(self, phi: str) -> str:
        return f"floor({phi} + 0.5)"


class Log(Link):
    distribution, range = "LogNormal", (0.0, math.inf)

    def to_gaussian(self, psi: Any) -> Any:
        return np.log(psi)

    def to_natural(self, phi: Any) -> Any:
        return np.exp(phi)

    def natural_formula(self, phi: str) -> str:
        return f"exp({phi})"

    def gaussian_formula(self, psi: str) -> str:
        return f"log({psi})"


class Logit(Link):
    distribution = "LogitNormal"

    def __init__(self, bounds: tuple[float, float]) -> None:
        self.range = bounds

    def to_gaussian(self, psi: Any) -> Any:
        return np.log((psi - self.range[0]) / (self.range[1] - psi))

    def to_natural(self, phi: Any) -> Any:
        low, high = self.range
        return low + (high - low) * special.expit(phi)

    def natural_formula(self, phi: str) -> str:
        low, high = self.range
        return f"{low!r} + {high - low!r} * expit({phi})"

    def gaussian_formula(self, psi: str) -> str:
        low, high = self.range
        if (low, high) == (0, 1):
            return f"logit({psi})"
        above = f"({psi} {'+' if low < 0 else '-'} {abs(low):g})" if low else psi
        return f"logit({above} / {high - low:g})"


class Probit(Link):
    distribution, range = "ProbitNormal", (0.0, 1.0)

    def to_gaussian(self, psi: Any) -> Any:
        return special.ndtri(psi)

    def to_natural(self, phi: Any) -> Any:
        return special.ndtr(phi)

    def natural_formula(self, phi: str) -> str:
        return f"normcdf({phi})"

    def gaussian_formula(self, psi: str) -> str:
        return f"probit({psi})"
