"""Named regimens, each joined to a model and the same subjects."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from saemkit._errors import DataError
from saemkit.data._dataset import Dataset
from saemkit.data._population import by_subject
from saemkit.data._regimen import Dose, regimen
from saemkit.model._model import Model, specification_of
from saemkit.model.language._parser import parse_expression
from saemkit.model.language._spelling import normal
from saemkit.problem._names import names_read

Part = Dose | Mapping[str, Any]
Regimens = Mapping[str, Part | Sequence[Part]]

_FORM = (
    'Give the regimens by name, as in {"low": sk.Dose(100), "high": [sk.Dose(400), sk.Dose(200, '
    '12)]}. For a model that reads its dose from a column, write {"low": {"Dose": 100}}.'
)


class Regimen(NamedTuple):
    doses: list[Dose]
    columns: dict[str, Any]  # What it sets for every subject.

    def start(self, window_start: float) -> float:
        """Where its curve begins."""
        return min(
            [window_start, *(dose.time for dose in self.doses)] if self.doses else [window_start, 0]
        )

    def cautions(self, name: str, start: float, end: float) -> list[str]:
        """A steady state says what came before a dose, and is easily taken to go on after it."""
        if not self.doses or not (last := max(self.doses, key=lambda x: x.time)).steady_state:
            return []
        stop = last.time + (last.every or 0)
        return [
            f"{name} has its last dose at time {last.time:g}, so from {stop:g} on it is no longer "
            "at steady state. For doses throughout the window, give their number."
        ] * (last.count == 1 and end > stop + 1e-9 * (end - start))

    def applied(self, people: pd.DataFrame) -> pd.DataFrame:
        return people.assign(**{k: _column(k, x, people) for k, x in self.columns.items()})

    def covariates(self, model: Model, people: pd.DataFrame) -> pd.DataFrame:
        """Only those that are read, since a design checks every column that it is given."""
        read = names_read(specification_of(model), [*people.columns, *self.columns])
        for name in (x for x in self.columns if not {x, normal(x)} & read):
            raise DataError(f"A regimen sets {name}, which the model does not read. Take it out.")
        for text in (x.amount for x in self.doses if isinstance(x.amount, str)):
            read |= {item.name for item in parse_expression(text, "").inputs}
        people = self.applied(people)
        return people[[x for x in people.columns if {x, normal(x)} & read]]

    def design(self, model: Model, people: pd.DataFrame, output: int, end: float) -> Dataset:
        times: Any = {model.outputs[output]: [end]} if len(model.outputs) > 1 else [end]
        covariates = self.covariates(model, people)
        return regimen(self.doses, times, subjects=people.index.tolist(), covariates=covariates)


def read_regimens(regimens: Regimens) -> dict[str, Regimen]:
    if not isinstance(regimens, Mapping) or not regimens:
        raise DataError(_FORM)
    found = {}
    for name, given in regimens.items():
        parts = list(given) if isinstance(given, list | tuple) else [given]
        if not all(isinstance(x, Dose | Mapping) for x in parts):
            raise DataError(_FORM)
        columns = {
            str(k): x for part in parts if isinstance(part, Mapping) for k, x in part.items()
        }
        found[str(name)] = Regimen([x for x in parts if isinstance(x, Dose)], columns)
    return found


def _column(name: str, value: Any, people: pd.DataFrame) -> Any:
    """Text is a label, unless it is an expression in the people's columns."""
    if not isinstance(value, str):
        return value
    is_labelled = name in people and not pd.api.types.is_numeric_dtype(people[name])
    return (
        value
        if is_labelled or (value.isidentifier() and value not in people)
        else by_subject(value, people, name)
    )
