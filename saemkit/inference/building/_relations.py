"""The covariates that could be added to a fit, and the columns that cannot be used."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._arguments import require_choices
from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit.data._covariates import Covariates
from saemkit.data._roles import find_column, require_column
from saemkit.data._study_table import StudyTable
from saemkit.inference.building._forms import forms_of
from saemkit.model._model import Model, specification_of
from saemkit.model.language._parser import parse_expression
from saemkit.results._fit import Fit
from saemkit.results._result import problem_of

Names = str | Sequence[str] | None

_COPY = 0.9999  # The correlation of a column with itself in other units, after rounding.
_MOST_CODES = 6  # So few whole numbers may well be the codes of groups.


class Relation(NamedTuple):
    parameter: str
    column: str
    text: str  # The covariate, as the model takes it.

    def __str__(self) -> str:
        return f"{self.text} on {self.parameter}"


class Candidates(NamedTuple):
    forms: dict[str, list[str]]  # The texts to try, by column.
    parameters: list[str]
    notes: list[str]

    def beside(self, model: Model, table: StudyTable) -> list[Relation]:
        """A column acts on a parameter in one form at most."""
        return [
            Relation(name, column, text)
            for name in self.parameters
            for taken in [columns_in(model.parameters[name].covariates, table)]
            for column, texts in self.forms.items()
            for text in texts * (column not in taken)
        ]


def candidates_for(fit: Fit, covariates: Names, parameters: Names) -> Candidates:
    table, model, forms, notes = problem_of(fit).table, fit.model, dict[str, list[str]](), []
    spans: dict[str, Array] = {}
    for column in _columns(model, table, covariates):
        texts = list(forms_of(table, column).values())
        if not (reason := _unusable(table, column, texts)):
            span = _span(table, column)
            reason = next(
                (f"It is a copy of {k}." for k, x in spans.items() if _is_copy(span, x)), ""
            )
        if reason:
            notes.append(f"{column} is set aside. {reason}")
            continue
        spans[column] = span
        forms[column], values = texts, table.frame[column].dropna()
        if texts != [column] and 2 < values.nunique() <= _MOST_CODES and (values % 1 == 0).all():
            notes.append(
                f"{column} is tried as a number. If it labels groups, pass categorical=[{column!r}]"
                " to read_data."
            )
    if parameters is None:
        return Candidates(forms, [x for x in model.parameters if x not in model.fixed], notes)
    return Candidates(
        forms, require_choices("parameters", parameters, list(model.parameters)), notes
    )


def columns_in(texts: Iterable[str], table: StudyTable) -> set[str | None]:
    return {
        find_column(name, table.columns)
        for text in texts
        for name in (
            [text] if text in table.columns else (x.name for x in parse_expression(text, "").inputs)
        )
    }


def likeness(table: StudyTable, first: str, second: str) -> float:
    """The largest canonical correlation over the observations, so that labels have one too."""
    return float(np.linalg.norm(_span(table, first).T @ _span(table, second), 2))


def _span(table: StudyTable, column: str) -> Array:
    """An orthonormal basis[observation, coefficient] of what the column can explain."""
    values = _values(table, column).T
    return np.linalg.qr(values - values.mean(axis=0))[0]


def _is_copy(span: Array, other: Array) -> bool:
    return span.shape == other.shape and bool(np.linalg.norm(span.T @ other, -2) > _COPY)


def _values(table: StudyTable, column: str) -> Array:
    """[coefficient, observation]"""
    levels: list[str | None] = [*table.levels_in_use(column)] or [None]
    read, rows = Covariates(table).for_rows, table.observed_rows
    return np.array([read(column, x, rows) for x in levels[1:] or levels])


def _columns(model: Model, table: StudyTable, covariates: Names) -> list[str]:
    if covariates is None:
        read = [find_column(x.name, table.columns) for x in specification_of(model).inputs]
        return [x for x in table.columns_without_role if x not in read]
    given = [covariates] if isinstance(covariates, str) else covariates
    if not isinstance(given, Sequence | pd.Index) or not len(given):
        raise SaemkitError('covariates must list one or more columns, as in ["WT", "SEX"].')
    return list(dict.fromkeys(require_column(x, table.columns, "covariates=") for x in given))


def _unusable(table: StudyTable, column: str, texts: list[str]) -> str:
    """A model without some rows could not be compared with the others, so a gap is final."""
    levels = table.levels_in_use(column)
    lacking = table.frame[column].isna().groupby(table.ids).all()[table.subject_labels]
    if column in (table.roles["dv"], table.roles["id"]):
        return "It is the observation, or the subject's label."
    if lacking.any():
        return (
            f"It is missing for {lacking.sum()} of {len(lacking)} subjects. Fill it in to try it."
        )
    try:
        values = _values(table, column)
    except SaemkitError as error:
        return str(error)
    if not np.ptp(values, axis=1).any():
        return "It is the same for every subject."
    return f"It has {len(levels)} levels, which is too many." * (not texts)
