"""Checks on the arguments of public functions."""

import math
import secrets
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from saemkit._errors import SaemkitError


def is_finite_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def is_count(value: Any, least: int = 0) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def require_count(name: str, value: Any, least: int) -> None:
    if not is_count(value, least):
        raise SaemkitError(f"{name} must be a whole number from {least}, not {value!r}.")


def require_share(name: str, value: Any) -> None:
    if not (is_finite_number(value) and 0 < value < 1):
        raise SaemkitError(f"{name} must lie between 0 and 1, not {value!r}.")


def require_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        raise SaemkitError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_choices(name: str, values: Any, choices: Sequence[Any]) -> list[Any]:
    """One choice or several, as a list."""
    is_one = isinstance(values, str) or not isinstance(values, Iterable)
    values = [values] if is_one else list(values)
    for value in values or [None]:
        require_choice(name, value, choices)
    return values


def checked_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbelow(2**31)
    require_count("seed", seed, 0)
    return int(seed)
