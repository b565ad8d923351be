"""Subjects' covariates, for a design."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_count
from saemkit._arrays import Array
from saemkit._errors import DataError, first_few, suggest
from saemkit.data import _cells
from saemkit.data._dataset import Dataset, table_of
from saemkit.data._roles import require_column
from saemkit.model.language._parser import parse_expression
from saemkit.model.language._program import Input


def population(
    data: Dataset,
    subjects: int | None = None,
    *,
    columns: Sequence[str] | None = None,
    seed: int | None = 1,
) -> pd.DataFrame:
    """Virtual subjects' covariates. Whole subjects are resampled, which keeps the correlations.

    A covariate that changes with time has its first value.

    Args:
        data: The data whose subjects to draw from.
        subjects: How many to draw. By default, the data's own, once each and with their labels.
        columns: Those to take. By default, all that have no role.
        seed: The same seed gives the same result. With None, one is drawn.

    Examples:
        >>> people = sk.population(data, 1000)
        >>> people.shape, round(people["Weight"].median())
        ((1000, 2), 70)
    """
    if not isinstance(data, Dataset):
        raise DataError(f"The data must come from sk.read_data, not be a {type(data).__name__}.")
    table = table_of(data)
    names = table.columns_without_role if columns is None else np.ravel(columns).tolist()
    names = [require_column(name, table.columns, "columns=") for name in dict.fromkeys(names)]
    rows = table.timeline.rows
    firsts = table.frame.loc[rows, names].groupby(table.subject_codes[rows]).first()
    people = firsts.reindex(range(len(table.subjects))).set_axis(table.subjects)
    if subjects is None:
        return people
    require_count("subjects", subjects, 1)
    chosen = np.random.default_rng(checked_seed(seed)).integers(len(people), size=subjects)
    return people.iloc[chosen].set_axis(pd.RangeIndex(1, subjects + 1))


def by_subject(formula: str | float, people: pd.DataFrame, what: str) -> Array:
    """A number, or an expression in the people's columns. `what` starts an error's message."""
    if not isinstance(formula, str):
        return np.full(len(people), float(formula))
    program = parse_expression(formula, f"{what} `{formula}`")
    (values,) = program.evaluate(lambda item: read_column(people, item))
    return np.broadcast_to(values, len(people))


def read_column(people: pd.DataFrame, item: Input) -> Array:
    if item.name not in people:
        hint = suggest(item.name, map(str, people.columns)) or "Give it as a covariate."
        raise DataError(f"{item.place}: there is no column {item.name!r}. {hint}")
    cells = people[item.name]
    if cells.hasnans:
        absent = first_few(people.index[cells.isna()].tolist())
        raise DataError(f"{item.place}: subject {absent} has no {item.name}. Fill it in.")
    if item.level is not None:
        labels, level = _cells.labels(cells), _cells.as_label(item.level)
        if labels.nunique() > 1 and level not in set(labels):
            hint = suggest(level, labels.unique())
            raise DataError(f"{item.place}: {item.name} is never {level!r}. {hint}")
        return np.asarray(labels == level, float)
    if (numbers := pd.to_numeric(cells.astype(object), errors="coerce")).hasnans:
        raise DataError(f'{item.place}: {item.name} holds text. Compare it, as in SEX == "F".')
    return numbers.to_numpy(float)
