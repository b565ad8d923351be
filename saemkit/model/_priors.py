"""Prior distributions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from saemkit._arguments import is_finite_number
from saemkit._errors import ModelError


@dataclass(frozen=True)
class Gaussian:
    """A prior for a typical value, a coefficient or an error term.

    For a log-normal parameter, the example says that it is about 30, give or take 10 %.

    Args:
        median: On the natural scale.
        sd: On the Gaussian scale.

    Examples:
        >>> prior = sk.priors.Gaussian(30, 0.1)
    """

    median: float
    sd: float

    def __post_init__(self) -> None:
        if not is_finite_number(self.median):
            raise ModelError(f"A prior's median must be a finite number, not {self.median!r}.")
        _require_positive(sd=self.sd)


@dataclass(frozen=True)
class Gamma:
    """A prior for the precision 1 / omega2 of a random effect, or 1 / sigma**2 of an error term.

    The example is worth 10 subjects whose variance is 0.09.

    Args:
        shape: Half the number of values that it is worth.
        rate: The shape, times the variance of those values.

    Examples:
        >>> prior = sk.priors.Gamma(shape=10 / 2, rate=10 * 0.09 / 2)
    """

    shape: float
    rate: float

    def __post_init__(self) -> None:
        _require_positive(shape=self.shape, rate=self.rate)


@dataclass(frozen=True)
class Wishart:
    """A prior for the precision matrix of a block of correlated random effects.

    Args:
        df: About the number of subjects that it is worth.
        covariance: The inverse of its mean, in the order of the names that it is given for.

    Examples:
        >>> priors = {("V", "CL"): sk.priors.Wishart(5, [[0.04, 0.02], [0.02, 0.09]])}
    """

    df: float
    covariance: Any

    def __post_init__(self) -> None:
        _require_positive(df=self.df)
        matrix = _checked_covariance(self.covariance, "Wishart")
        if self.df <= len(matrix) - 1:
            raise ModelError(
                f"For {len(matrix)} random effects, df must be above {len(matrix) - 1}."
            )
        object.__setattr__(self, "covariance", matrix)


@dataclass(frozen=True)
class Joint:
    """A prior for several estimates, from their values and covariance in an earlier analysis.

    It is Gaussian on their Gaussian scales, by the delta method. `Fit.as_prior` makes one.

    Args:
        estimates: On the natural scale, in the order of the names that it is given for.
        covariance: Theirs, on the natural scale too.

    Examples:
        >>> priors = {("V", "CL"): sk.priors.Joint([30, 3], [[4, 0.1], [0.1, 0.04]])}
    """

    estimates: Any
    covariance: Any

    def __post_init__(self) -> None:
        matrix, values = _checked_covariance(self.covariance, "Joint"), np.ravel(self.estimates)
        if len(values) != len(matrix) or not all(map(is_finite_number, values)):
            raise ModelError(f"This Joint prior needs {len(matrix)} finite estimates.")
        object.__setattr__(self, "estimates", tuple(map(float, values)))
        object.__setattr__(self, "covariance", matrix)

    def marginal(self, places: Sequence[int]) -> "Joint":
        """The prior of some of its estimates alone.

        Args:
            places: Their positions, from 0.

        Examples:
            >>> sk.priors.Joint([30, 3], [[4, 0.1], [0.1, 0.04]]).marginal([1])
            Joint(estimates=(3.0,), covariance=((0.04,),))
        """
        covariance = np.array(self.covariance)[np.ix_(places, places)]
        return Joint([self.estimates[k] for k in places], covariance)


Prior = Gaussian | Gamma | Wishart | Joint


def _checked_covariance(covariance: Any, kind: str) -> tuple[tuple[float, ...], ...]:
    try:
        matrix = np.atleast_2d(np.array(covariance, dtype=float))
        valid = np.allclose(matrix, matrix.T, atol=0) and np.linalg.cholesky(matrix).ndim == 2
    except (TypeError, ValueError):
        valid = False
    if not valid or not np.isfinite(matrix).all():
        raise ModelError(f"A {kind} prior's covariance must be symmetric and positive definite.")
    return tuple(map(tuple, matrix.tolist()))


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not (is_finite_number(value) and value > 0):
            raise ModelError(f"A prior's {name} must be a number above 0, not {value!r}.")
