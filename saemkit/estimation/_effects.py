"""Covariates as columns of the design, with one value for each subject."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saemkit._errors import DataError, ModelError, first_few, suggest
from saemkit.data import _cells
from saemkit.data._covariates import Covariates
from saemkit.data._dataset import Dataset
from saemkit.kernels._lanes import Array
from saemkit.model._model import Model
from saemkit.model._names import coefficient_name, level_in
from saemkit.model._parser import parse_expression
from saemkit.model._program import Input


class Effect(NamedTuple):
    name: str
    owner: int
    column: Array


def require_column(item: Input, data: Dataset, other_names: Sequence[str] = ()) -> str:
    """The column that a name in the model stands for."""
    time = data._roles["time"]
    if item.name == "t" and "t" in data._columns and time != "t":
        raise DataError(f"t means the time, {time!r}, but is also a column. Rename the column.")
    column = time if item.name == "t" else item.name
    if column not in data._columns:
        hint = suggest(column, dict.fromkeys([*data._columns, *other_names, "t"]))
        kinds = "a parameter, an assignment or a column" if other_names else "a column"
        raise ModelError(f"{item.place}: {column!r} is not {kinds} of the data. {hint}")
    if column == data._roles.get("dv"):
        raise ModelError(f"{item.place}: {column} is the observation, so it cannot predict itself.")
    if item.level is not None:
        level, levels = _cells.as_label(item.level), data._levels(column)
        # With a single level the data may be one group's, in which another is rightly absent.
        if levels is None or (level not in levels and len(levels) > 1):
            hint = (
                suggest(level, levels) if levels else "Compare a column of numbers with a number."
            )
            raise DataError(f"{item.place}: {column} is never {level!r}. {hint}")
    return column


def covariate_effects(model: Model, order: list[str], covariates: Covariates) -> list[Effect]:
    return [
        Effect(coefficient_name(name, text, level), order.index(name), column)
        for name, parameter in model.parameters.items()
        for text in parameter.covariates
        for level, column in _columns(model, name, text, covariates).items()
    ]


def _columns(model: Model, name: str, text: str, covariates: Covariates) -> dict[str | None, Array]:
    data = covariates.data
    levels = data._levels_in_use(text) if text in data._columns else []
    named = [level for given in model.initial if (level := level_in(given, name, text))]
    if not levels:
        if named:
            raise ModelError(
                f"{coefficient_name(name, text, named[0])} needs {text} to be categorical. "
                f"Read the data with categorical=[{text!r}]."
            )
        return {None: _continuous(text, f"Covariate `{text}` of {name}", covariates)}
    if coefficient_name(name, text) in model.initial:
        raise ModelError(
            f"{text} is categorical, so each level has its own coefficient, as in "
            f"{coefficient_name(name, text, levels[-1])}. Name the level."
        )
    absent = [level for level in named if level not in levels]
    if absent and len(set(levels) - set(named)) > 1:
        raise ModelError(f"{text} has no level {absent[0]!r}. {suggest(absent[0], levels)}")
    # A level that has a coefficient is not the reference, even in data that hold no other.
    levels = [*levels, *absent]
    reference = next((level for level in levels if level not in named), None)
    return {level: covariates.for_subjects(text, level) for level in levels if level != reference}


def _continuous(text: str, place: str, covariates: Covariates) -> Array:
    data = covariates.data

    def read(item: Input) -> Array:
        return covariates.for_subjects(require_column(item, data), item.level)

    if text in data._columns:
        return read(Input(text, None, place))
    (values,) = parse_expression(text, place).evaluate(read)
    values = np.broadcast_to(values, len(data._subject_labels))
    if not np.isfinite(values).all():
        subjects = data._subject_labels[~np.isfinite(values)].tolist()
        raise DataError(
            f"{place} is not a finite number for subject {first_few(subjects)}. "
            "Check their values, or change the expression."
        )
    return values
