"""The names of estimates."""

import re
from typing import NamedTuple

# How the names start. A model that lacks such an estimate has it at 0.
VARIANCES, COVARIANCES, COEFFICIENTS = ("omega2(", "gamma2("), ("cov(", "cov_iov("), ("beta(",)
SHARES = ("share(",)


class RandomEffect(NamedTuple):
    """A parameter's eta, which varies between subjects, or its kappa, `within` them."""

    parameter: str
    within: bool = False
    group: str = ""  # Such as SEX=F, if only those subjects have it.

    @property
    def name(self) -> str:
        return f"{'kappa' if self.within else 'eta'}({self._whose})"

    @property
    def label(self) -> str:
        """Where only random effects are listed, an eta goes by its parameter's name."""
        return self.name if self.within else self.entry

    @property
    def entry(self) -> str:
        """An eta's in phi. That of a group has its own, which is added to its parameter's."""
        return self.name if self.group else self.parameter

    @property
    def variance(self) -> str:
        return f"{VARIANCES[self.within]}{self._whose})"

    @property
    def _whose(self) -> str:
        return f"{self.parameter},{self.group}" if self.group else self.parameter

    @property
    def flag(self) -> str:
        return "iov" if self.within else "iiv"

    def covariance(self, other: "RandomEffect") -> str:
        return f"{COVARIANCES[self.within]}{self.parameter},{other.parameter})"


def sorted_name(name: str) -> str:
    """The same for a covariance, whichever of its parameters comes first."""
    if name.startswith(COVARIANCES) and (parts := re.fullmatch(r"(\w+)\((\w+),(\w+)\)", name)):
        return f"{parts[1]}({','.join(sorted(parts.groups()[1:]))})"
    return name


def coefficient_name(parameter: str, covariate: str, level: str | None = None) -> str:
    return f"beta({parameter},{covariate}{'' if level is None else '=' + level})"


def level_in(name: str, parameter: str, covariate: str) -> str | None:
    """The level, if `name` is that of a coefficient of this categorical covariate."""
    prefix = coefficient_name(parameter, covariate, "")[:-1]
    return name[len(prefix) : -1] if name.startswith(prefix) and name.endswith(")") else None
