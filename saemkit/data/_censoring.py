"""From the many ways of writing censored values to one: a flag, and the limit as the observation.

The flag is 1 below the limit and -1 above it. The role `limit` holds an interval's other end.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from saemkit._arguments import is_finite_number, require_choice
from saemkit._errors import DataError, first_few
from saemkit.data import _cells
from saemkit.data._role_table import AnyTable, RoleTable
from saemkit.data._roles import NAMES

Limits: TypeAlias = float | Mapping[Any, float]

BELOW, ABOVE = 1, -1
LIMIT_OF = {BELOW: "loq", ABOVE: "uloq"}
WORD_FOR = {BELOW: "below", ABOVE: "above"}

_ROUNDING = 5e-5  # Relative. A limit such as log10(400) is written to about five digits.


def with_role(data: AnyTable, role: str, values: Any) -> AnyTable:
    """In the role's own column, or else a new one. A column of the user's is never overwritten."""
    column = data.roles.get(role, role.upper())
    while role not in data.roles and column.casefold() in map(str.casefold, data.columns):
        column += "_"
    table = data.frame.assign(**{column: np.asarray(values, float)})
    return replace(data, frame=table, roles={**data.roles, role: column})


def noted(data: AnyTable, text: str, rows: Any) -> AnyTable:
    notes = (f"{text}: {data.locate(rows)}.",) if np.any(rows) else ()
    return replace(data, reading_notes=(*data.reading_notes, *notes))


def flagged_only(data: RoleTable, is_guess: bool) -> Any:
    """The rows that a column such as BLQ flags. Unlike CENS, it does not put the limit in dv."""
    names = NAMES["cens"][1:] if is_guess else ("blq", "bql", "bloq")
    if "dv" not in data.roles or data.roles.get("cens", "").casefold() not in names:
        return False
    has_text = [bool(_cells.as_censored(cell)) for cell in data.frame[data.roles["dv"]]]
    return (data.role("cens") == BELOW) & ~np.array(has_text)


def with_flags_from_codes(data: AnyTable, codes: Mapping[Any, str]) -> AnyTable:
    """An empty cell or 0 is measured, unless the codes say otherwise."""
    flags = {word: float(side) for side, word in WORD_FOR.items()} | {"measured": 0.0}
    if "cens" not in data.roles or not isinstance(codes, Mapping):
        raise DataError('cens_codes= needs a column as cens=, and a form like {2: "above"}.')
    known = {"0": 0.0}
    for code, word in codes.items():
        require_choice("What a censoring code means", word, list(flags))
        label = _cells.as_label(code).casefold()
        known[_cells.FLAGS.get(label, label)] = flags[word]
    labels = _cells.labels(data.frame[data.roles["cens"]]).fillna("0")
    values = labels.str.casefold().map(known)
    fault = f"cens_codes= has no entry for {next(iter(labels[values.isna()]), '')}"
    _refuse(data, values.isna().to_numpy(), fault, "Say what every code but 0 means.")
    return with_role(data, "cens", values)


def with_flags_from_text(data: AnyTable) -> AnyTable:
    """<0.05 becomes its number and a flag, and BLQ a flag alone."""
    column = data.roles.get("dv")
    if column is None or data.frame[column].dtype == float:
        return data
    cells = data.frame[column].astype(object)
    marks = [_cells.as_censored(cell) for cell in cells]
    if not (marked := np.array([mark is not None for mark in marks])).any():
        return data
    flags = data.role("cens").copy()
    flags[marked], cells[marked] = np.transpose([mark for mark in marks if mark])
    data = replace(data, frame=data.frame.assign(**{column: cells}))
    return with_role(data, "cens", flags)


def with_limits(data: AnyTable, limits: Mapping[str, Limits]) -> AnyTable:
    """A column for each of loq and uloq that is given as one number, or as one for each output."""
    for role, given in limits.items():
        labels = data.output_labels
        known = _cells.in_natural_order(set(labels[data.observed_rows]))
        by_label = given if isinstance(given, Mapping) else dict.fromkeys(known, given)
        if not by_label or not all(map(is_finite_number, by_label.values())):
            raise DataError(f"{role}= must be a number, or a dictionary of them by output.")
        by_label = {_cells.as_label(label): float(x) for label, x in by_label.items()}
        if unknown := [label for label in by_label if label not in known]:
            raise DataError(
                f"{role}= names the output {first_few(unknown)}, and the data have "
                f"{first_few(known) or 'no column of outputs'}. Use those labels, or one number."
            )
        data = with_role(data, role, pd.Series(labels).map(by_label))
    return data


def with_censoring(data: AnyTable, unknown: Any = False) -> AnyTable:
    """Censors what lies beyond loq or uloq, and gives every censored row its limit.

    On the rows in `unknown`, the observation is not to be taken for the limit.
    """
    if "dv" not in data.roles or not data.roles.keys() & {"cens", "loq", "uloq"}:
        return data
    _refuse(data, data.role("loq") >= data.role("uloq", np.nan), "loq is not below uloq")
    is_flagged, observed = "cens" in data.roles, np.zeros(len(data.frame), bool)
    observed[data.observed_rows] = True
    flags, values = data.amounts("cens"), data.role("dv").copy()
    for side, role in LIMIT_OF.items():
        limits, flagged = data.role(role, np.nan), observed & (flags == side)
        gaps, slack = side * (limits - values), _ROUNDING * np.abs(limits)
        # Where nothing is flagged, a value at the limit stands for one beyond it.
        beyond = observed & (flags == 0) & (gaps > slack if is_flagged else gaps >= -slack)
        placeholder = np.isnan(values) | ((values == 0) & _lacks_negatives(data)) | unknown
        # Beside LIMIT, a value beyond loq is a second limit, such as that of detection.
        moved = flagged & (gaps > slack) & ("limit" not in data.roles)
        moved |= flagged & placeholder & ~(gaps <= slack)
        fault = f"An observation is censored {WORD_FOR[side]} a limit that is not given"
        remedy = (
            f"Pass {role}= a number or a column, or give the limit as dv, beside a column CENS."
        )
        _refuse(data, moved & np.isnan(limits), fault, remedy)
        text = f"{WORD_FOR[side].capitalize()} {role}{'' if is_flagged else ' or at it'}"
        data = noted(data, f"{text}, so censored", beyond)
        data = noted(data, f"Censored at {role}, not at the value given", moved & (gaps > slack))
        flags[beyond], values[beyond | moved] = side, limits[beyond | moved]
    other = data.role("limit", np.nan)
    _refuse(
        data,
        observed & (flags != 0) & (flags * (values - other) <= 0),
        f"{data.roles.get('limit')} is on the wrong side of the observation",
        "It is the interval's other end: lower where the flag is 1, and higher where it is -1.",
    )
    return with_role(with_role(data, "dv", values), "cens", flags)


def _lacks_negatives(data: RoleTable) -> Any:
    """By row: whether 0 is an unlikely limit for its output."""
    lowest = pd.Series(np.fmin(data.role("dv"), data.role("limit", np.nan)))
    return ~(lowest.groupby(data.output_labels).transform("min") < 0).to_numpy()


def _refuse(data: RoleTable, rows: Any, fault: str, remedy: str = "Correct it.") -> None:
    if np.any(rows):
        raise DataError(f"{fault} ({data.locate(rows)}). {remedy}")
