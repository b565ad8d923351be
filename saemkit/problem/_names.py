"""A model's names against a dataset's: slips that would pass unseen, and the levels of new data."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from saemkit._errors import DataError, ModelError, first_few
from saemkit.data import _cells
from saemkit.data._study_table import StudyTable
from saemkit.model._specification import Specification
from saemkit.model.language._parser import parse_expression
from saemkit.model.language._program import Input, Program
from saemkit.model.language._spelling import is_slip, normal

_FAR = 0.5  # Of the fitted range, in the numbers or in their logarithms.


def check_names(model: Specification, data: StudyTable) -> None:
    programs = [
        *(x.distribution.program for x in model.outputs),
        *dict(model.system.programs).values(),
        *_covariates(model, data.columns),
    ]
    if "pi" in data.columns and any(x.names_pi for x in programs):
        raise ModelError(
            'pi is a column of the data, and a constant too. Write column("pi") or math.pi.'
        )
    for column in (x.name for x in model.inputs if x.name in data.columns):
        for name, inputs in model.unused.items():
            is_read = column not in model.parameters and Input(column) not in inputs
            if is_read and is_slip(column, name):
                raise ModelError(
                    f"{name} is never used, and {column} is read from the data. If they are the "
                    f"same, spell them alike. If not, take {name} out."
                )


def name_notes(model: Specification, data: StudyTable) -> tuple[str, ...]:
    found = {
        "Nothing that is predicted depends on": list(model.unused),
        "The equations assign, and so do not read, the column": [
            name for name in model.assigned if name in data.columns and name != "y"
        ],
    }
    return tuple(f"{text} {first_few(names)}." for text, names in found.items() if names)


def with_levels_of(fitted: StudyTable, model: Specification, data: StudyTable) -> StudyTable:
    """New data take the categories of the data that were fitted, and may have no others."""
    read = _inputs(model, fitted.columns)
    whole = {text for _, text in model.effects}
    names = {x.name for x in read if x.level is not None} | whole
    table = data.frame
    for column in sorted(names & set(fitted.columns) if data is not fitted else []):
        if column not in data.columns:
            raise DataError(f"The fit needs {column}, and these data have no such column. Add it.")
        known, labels = fitted.levels_in_use(column), _cells.labels(table[column])
        used = labels[data.subject_codes >= 0].dropna().unique() if known else []
        if unseen := [x for x in (*used, *data.levels_in_use(column)) if x not in known]:
            raise DataError(
                f"The fit has no coefficient for {column} = {first_few(sorted(set(unseen)))}. "
                f"It knows {first_few(known) or 'only numbers there'}."
            )
        if known and data.levels(column) != known:
            levels = [*known, *sorted(set(labels.dropna()) - set(known))]
            kind = pd.CategoricalDtype(pd.Index(levels, dtype=object))
            table = table.assign(**{column: labels.astype(kind)})
    return data if table is data.frame else replace(data, frame=table)


def names_read(model: Specification, columns: Collection[str]) -> set[str]:
    """By the equations or as covariates, from data that have these columns."""
    names = {x.name for x in _inputs(model, columns)} | {text for _, text in model.effects}
    names |= {x.column for x in model.groups.values()}
    return names - {*model.parameters, "t"}


def columns_read(model: Specification, data: StudyTable) -> list[str]:
    """But for the time."""
    names = names_read(model, data.columns)
    return [x for x in data.columns if {x, normal(x)} & names and x != data.roles["time"]]


def extrapolations(model: Specification, fitted: StudyTable, data: StudyTable) -> list[str]:
    """A caution for each number that lies far beyond those that were fitted."""
    cautions = []
    for column in (x for x in columns_read(model, fitted) if x in data.columns):
        if fitted.levels(column) is None and column not in fitted.roles.values():
            known, new = (x.numbers(column)[x.subject_codes >= 0] for x in (fitted, data))
            ends = np.array([f(x) for x in (known, new) for f in (np.nanmin, np.nanmax)])
            scales = [ends, *([np.log(ends)] if ends.min() > 0 else [])]
            if any(max(a - c, d - b) > _FAR * (b - a) + 1e-9 * abs(b) for a, b, c, d in scales):
                a, b, c, d = (f"{x:.4g}" for x in ends)
                cautions.append(
                    f"{column} is {c if c == d else f'{c} to {d}'} here, far beyond the fitted "
                    f"{a if a == b else f'{a} to {b}'}. The model may not hold there."
                )
    return cautions


def _inputs(model: Specification, columns: Collection[str]) -> list[Input]:
    return [*model.inputs, *(x for program in _covariates(model, columns) for x in program.inputs)]


def _covariates(model: Specification, columns: Collection[str]) -> list[Program]:
    """Those that are expressions, and not a column's name."""
    return [
        parse_expression(text, f"Covariate `{text}` of {name}")
        for name, text in model.effects
        if text not in columns
    ]
