"""The parameters' covariates: columns of the design, or else effects that change with time."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import DataError, ModelError, first_few, suggest
from saemkit.data import _cells
from saemkit.data._covariates import Covariates
from saemkit.data._study_table import StudyTable
from saemkit.model._latent import Latent
from saemkit.model._names import RandomEffect, coefficient_name, level_in
from saemkit.model._specification import Specification
from saemkit.model.language._parser import parse_expression
from saemkit.model.language._program import Input, Program
from saemkit.model.language._spelling import normal


class Effect(NamedTuple):
    """A coefficient whose covariate is constant in a subject. It adds to phi[owner]."""

    name: str
    owner: int
    column: Array


class TimeVaryingEffect(NamedTuple):
    """A coefficient that is an entry of phi, which the compiled model applies row by row."""

    name: str
    parameter: str
    program: Program
    place: str

    @property
    def column(self) -> Input:
        return Input(f"the covariate of {self.name}")

    def values(self, covariates: Covariates, rows: Array) -> Array:
        data = covariates.data
        (values,) = self.program.evaluate(
            lambda item: covariates.for_rows(require_column(item, data), item.level, rows)
        )
        if (bad := ~np.isfinite(values)).any():
            raise DataError(
                f"{self.place} is not a finite number ({data.locate(rows[bad])}). "
                "Check the values there, or change the expression."
            )
        return values


def require_column(item: Input, data: StudyTable, other_names: Sequence[str] = ()) -> str:
    """The column that a name in the model stands for."""
    time = data.roles["time"]
    if item.name == "t" and "t" in data.columns and time != "t":
        raise DataError(f"t means the time, {time!r}, but is also a column. Rename the column.")
    column = time if item.name == "t" else item.name
    if column not in data.columns:
        column = next((x for x in data.columns if normal(x) == column), column)
    if column not in data.columns:
        hint = suggest(column, dict.fromkeys([*data.columns, *other_names, "t"]))
        kinds = "a parameter, an assignment or a column" if other_names else "a column"
        raise ModelError(f"{item.place}: {column!r} is not {kinds} of the data. {hint}")
    if column == data.roles.get("dv"):
        raise ModelError(f"{item.place}: {column} is the observation, so it cannot predict itself.")
    # A level with no place is not the user's text but a coefficient's, which the data may lack.
    if item.level is not None and item.place:
        level, levels = _cells.as_label(item.level), data.levels(column)
        # With a single level the data may be one group's, in which another is rightly absent.
        is_one_group = levels and len(levels) == 1 and levels[0].casefold() != level.casefold()
        if levels is None or not (level in levels or is_one_group):
            hint = (
                suggest(level, levels) if levels else "Compare a column of numbers with a number."
            )
            raise DataError(f"{item.place}: {column} is never {level!r}. {hint}")
    return column


def covariate_effects(
    relations: Iterable[tuple[str, str]],
    initial: Collection[str],
    covariates: Covariates,
    order: list[str],
    latent: Latent | None = None,
) -> list[Effect | TimeVaryingEffect]:
    """One for each coefficient. `initial` names those with values, and `order` phi's entries.

    The column of one that reads the latent covariate is [class, subject].
    """
    data, effects = covariates.data, list[Effect | TimeVaryingEffect]()
    for name, text in relations:
        place = f"Covariate `{text}` of {name}"
        is_class = latent and text == latent.name
        for level in latent.levels if latent and is_class else _levels(initial, name, text, data):
            coefficient = coefficient_name(name, text, level)
            if is_class or text in data.columns:
                program = Program((Input(text, level, "" if level else place),), (0,))
            else:
                program = parse_expression(text, place)
            observed = [x for x in program.inputs if not latent or x.name != latent.name]
            if not any(covariates.changes(require_column(x, data), x.level) for x in observed):
                column = _by_subject(program, place, covariates, latent)
                effects.append(Effect(coefficient, order.index(name), column))
            elif observed == program.inputs:
                effects.append(TimeVaryingEffect(coefficient, name, program, place))
            else:
                raise ModelError(
                    f"{place} has both the latent class and a column that changes with time. "
                    "Write that effect in the equations."
                )
    return effects


def _levels(
    initial: Collection[str], name: str, text: str, data: StudyTable
) -> Sequence[str | None]:
    """Those that have a coefficient, or None alone for a number."""
    levels = data.levels_in_use(text) if text in data.columns else []
    named = [level for given in initial if (level := level_in(given, name, text))]
    if not levels:
        if named and text not in data.columns:
            raise DataError(f"{name} depends on {text}, and the data have no such column. Add it.")
        if named:
            raise ModelError(
                f"{coefficient_name(name, text, named[0])} needs {text} to be categorical. "
                f"Read the data with categorical=[{text!r}]."
            )
        return [None]
    if coefficient_name(name, text) in initial:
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
    return [level for level in levels if level != reference]


def group_effects(model: Specification, covariates: Covariates) -> list[TimeVaryingEffect]:
    """The eta of a group is like a coefficient of belonging to it."""
    data, effects = covariates.data, []
    for name, (column, levels) in model.groups.items():
        place = f"variance_by of {name}"
        cells = data.frame[require_column(Input(column, None, place), data)]
        found = set(_cells.labels(cells[data.subject_codes >= 0]).dropna())
        if others := sorted(found - set(map(_cells.as_label, levels))):
            raise DataError(
                f"{column} is {first_few(others)} for some subjects, and {name} has no variance "
                "for them. Add those levels to variance_by."
            )
        for level in levels:
            if (effect := RandomEffect(name, False, f"{column}={level}")) in model.random:
                program = Program((Input(column, level),), (0,))
                effects.append(TimeVaryingEffect(effect.entry, name, program, place))
    return effects


def _by_subject(
    program: Program, place: str, covariates: Covariates, latent: Latent | None
) -> Array:
    def read(item: Input) -> Array:
        if not latent or item.name != latent.name:
            return covariates.for_subjects(require_column(item, data), item.level)
        classes = np.c_[1 : latent.classes + 1]
        return classes if item.level is None else classes.astype(str) == item.level

    data = covariates.data
    (values,) = program.evaluate(read)
    values = np.broadcast_to(values, (*values.shape[:-1], len(data.subject_labels)))
    if not np.isfinite(values).all():
        subjects = data.subject_labels[~np.isfinite(np.atleast_2d(values)).all(axis=0)].tolist()
        raise DataError(
            f"{place} is not a finite number for subject {first_few(subjects)}. "
            "Check their values, or change the expression."
        )
    return values
