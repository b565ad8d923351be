"""Functions of the estimates, such as a half-life or a correlation."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import SaemkitError, suggest
from saemkit.model._names import sorted_name
from saemkit.model.language._parser import parse_expression

Formula = str | Callable[[Mapping[str, float]], float]
Quantities = Formula | Sequence[str] | Mapping[str, Formula] | None

_BRACKETED_NAME = re.compile(r"\b(beta|share|omega2|gamma2|cov|cov_iov|sigma\w*)\(")


class AbsentEstimate(SaemkitError):
    """A quantity needs an estimate that the model does not have."""


class Estimates(Mapping[str, Any]):
    """Values by name, whatever the spaces in it or the order within cov()."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values, self._names = values, {_key(name): name for name in values}

    def __getitem__(self, name: str) -> Any:
        if (known := self.spelling(name)) is None:
            raise AbsentEstimate(f"There is no estimate {name!r}. {suggest(name, self._values)}")
        return self._values[known]

    def __contains__(self, name: object) -> bool:
        return self.spelling(str(name)) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def spelling(self, name: str) -> str | None:
        return name if name in self._values else self._names.get(_key(name))


class Quantity(NamedTuple):
    label: str
    formula: Formula

    def estimate_among(self, names: Iterable[str]) -> str | None:
        """Its name, if it is just one of these estimates."""
        is_text = isinstance(self.formula, str)
        return Estimates(dict.fromkeys(names)).spelling(str(self.formula)) if is_text else None

    def over(self, names: Sequence[str], rows: Array) -> Array:
        """Its value for each of rows[row, estimate]."""
        if not isinstance(self.formula, str):
            return np.array([self.at(Estimates(dict(zip(names, x, strict=True)))) for x in rows])
        return np.broadcast_to(self.at(Estimates(dict(zip(names, rows.T, strict=True)))), len(rows))

    def at(self, estimates: Estimates) -> Any:
        if not isinstance(self.formula, str):
            return float(self.formula(estimates))
        if self.formula in estimates:
            return estimates[self.formula]
        text, names = _with_plain_names(self.formula)
        program = parse_expression(text, f"The quantity `{self.formula}`")
        return program.evaluate(lambda item: estimates[names.get(item.name, item.name)])[0]


def read_quantities(quantities: Quantities, default: Iterable[str]) -> list[Quantity]:
    """From one formula, a list of them, or a dictionary of them by label."""
    given: Any = list(default) if quantities is None else quantities
    if isinstance(given, str) or callable(given):
        given = {getattr(given, "__name__", given): given}
    if not isinstance(given, Mapping) and isinstance(given, Iterable):
        given = {str(text): text if isinstance(text, str) else None for text in given}
    formulas = given.values() if isinstance(given, Mapping) else [None]
    if not all(isinstance(formula, str) or callable(formula) for formula in formulas):
        raise SaemkitError(
            'quantities must be names or expressions, as in ["CL", "V / CL"], or a dictionary '
            'that labels expressions or functions, as in {"half-life": "log(2) * V / CL"}.'
        )
    if quantities is not None and not given:
        raise SaemkitError("quantities is empty. Name one or more, or leave it out.")
    return [Quantity(str(label), formula) for label, formula in given.items()]


def _key(name: str) -> str:
    return sorted_name(str(name).replace(" ", ""))


def _with_plain_names(text: str) -> tuple[str, dict[str, str]]:
    """Names such as omega2(V) would be read as calls, so each is replaced by an identifier."""
    names: dict[str, str] = {}
    while match := _BRACKETED_NAME.search(text):
        depths = accumulate((c == "(") - (c == ")") for c in text[match.end() - 1 :])
        length = next((k for k, depth in enumerate(depths) if depth == 0), None)
        if length is None:
            break  # The parser names the open bracket.
        plain, end = f"estimate_{len(names)}_", match.end() + length
        names[plain] = text[match.start() : end]
        text = text[: match.start()] + plain + text[end:]
    return text, names
