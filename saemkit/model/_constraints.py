"""Bounds on estimates, and fixed covariances."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, Protocol

import numpy as np

from saemkit._arguments import is_finite_number
from saemkit._errors import ModelError, first_few
from saemkit.model._names import COVARIANCES, SHARES, RandomEffect
from saemkit.model._parameters import Parameter, link_of

Bounds = dict[str, tuple[float, float]]


class Named(Protocol):
    """What bounds and priors need to know of a model."""

    blocks: tuple[tuple[RandomEffect, ...], ...]

    @property
    def error_terms(self) -> list[str]: ...

    def estimate_name(self, given: str) -> str: ...

    def distribution_of(self, estimate: str) -> Parameter: ...


def checked_bounds(given: Mapping[str, Any] | None, model: Named) -> Bounds:
    usage = 'bounds gives an estimate a low and a high end, or None, as in {"ka": (0.5, None)}.'
    if not isinstance(given, Mapping | None):
        raise ModelError(usage)
    found = {}
    for key, ends in (given or {}).items():
        if (name := model.estimate_name(key)).startswith(COVARIANCES + SHARES):
            raise ModelError(f"{name} cannot have bounds. Fix it, or give it a prior.")
        if not isinstance(ends, Sequence | np.ndarray) or len(ends) != 2:
            raise ModelError(usage)
        pairs = list(zip(ends, (-math.inf, math.inf), strict=True))
        if not all(x in (None, side) or is_finite_number(x) for x, side in pairs):
            raise ModelError(usage)
        low, high = (side if x is None else float(x) for x, side in pairs)
        if low >= high:
            raise ModelError(
                f"The bounds of {name} are {low:g} and {high:g}. Put the lower first, or fix it."
            )
        least, most = link_of(model.distribution_of(name)).range
        if high <= least or low >= most:
            raise ModelError(
                f"{name} lies between {least:g} and {most:g}, so its bounds leave it no value. "
                "Change them, or its distribution."
            )
        found[name] = low, high
    return found


def clipped(bounds: Bounds, values: Mapping[str, float]) -> dict[str, float]:
    return {
        k: min(max(x, bounds[k][0]), bounds[k][1]) if k in bounds else x for k, x in values.items()
    }


def at_bounds(bounds: Bounds, values: Mapping[str, float]) -> dict[str, float]:
    """The bound of each estimate that has reached or passed one."""
    return {k: x for k, x in clipped(bounds, values).items() if x in bounds.get(k, ())}


def check_fixed_blocks(
    blocks: Iterable[Sequence[RandomEffect]], fixed: Mapping[str, float]
) -> None:
    """Each pair, and each block, that is wholly fixed must be positive definite."""
    for part in (x for block in blocks for x in [*combinations(block, 2), block]):
        matrix = np.diag([fixed.get(x.variance, np.nan) for x in part])
        for (j, a), (k, b) in combinations(enumerate(part), 2):
            matrix[j, k] = matrix[k, j] = fixed.get(a.covariance(b), np.nan)
        varies = np.diag(matrix) != 0
        is_valid = not np.nan_to_num(matrix[~varies]).any()
        if not np.isnan(matrix := matrix[np.ix_(varies, varies)]).any():
            is_valid &= is_definite(matrix)
        if not is_valid:
            raise ModelError(
                f"The fixed block of {first_few([x.label for x in part], 12)} is not positive "
                "definite: it implies a correlation of 1 or beyond. Make its covariances smaller, "
                "and check that they are not correlations."
            )


def is_definite(matrix: Any) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
