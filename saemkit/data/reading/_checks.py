"""What a table's rows must satisfy, whatever the model."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from saemkit import _limits
from saemkit._errors import DataError, first_few
from saemkit.data._study_table import StudyTable

_TOTALS = re.compile(r"((grand |sub)?totals?|sum|mean|median|average):?", re.IGNORECASE)
_CODES = {"evid": (0, 1, 2, 3, 4), "mdv": (0, 1, 100, 101), "cens": (-1, 0, 1), "ss": (0, 1, 2)}
_SHOWN = 5  # Problems in one error. More would hide the first.


def check_records(data: StudyTable) -> None:
    refuse_all(chain(_record_faults(data), _dose_faults(data)))


def check_washouts(data: StudyTable) -> None:
    if len(data.dose_rows) and (subjects := data.timeline.doubtful):
        raise DataError(
            f"The occasions of subject {first_few(subjects)} overlap in time, and do not plainly "
            "start again. Pass washouts=False if each subject has one clock and the amounts carry "
            "over, or washouts=True if each of those occasions starts from nothing."
        )


def refuse_all(problems: Iterable[str]) -> None:
    """The first several together, so that a file need not be mended one error at a time."""
    if found := list(filter(None, problems)):
        more = [f"There are {len(found) - _SHOWN} more problems."] * (len(found) > _SHOWN)
        raise DataError("\n".join(found[:_SHOWN] + more))


def _record_faults(data: StudyTable) -> Iterator[str]:
    yield _fault(data, pd.isna(data.ids), "id", "is empty", "Give every row its subject.")
    totals = np.array([bool(_TOTALS.fullmatch(str(label))) for label in data.ids])
    remedy = "Delete that row, or rename the subject."
    yield _fault(data, totals, "id", "names a summary, not a subject", remedy)
    for role, codes in _CODES.items():
        other = ~np.isin(data.amounts(role), codes)
        remedy = 'Say what its codes mean, as in cens_codes={2: "above"}.' * (role == "cens")
        yield _fault(data, other, role, f"holds a value other than {first_few(codes)}", remedy)
    # NONMEM passes over these rows when it estimates, and not otherwise.
    unsure = (data.amounts("mdv") >= 100) & (data.is_dose | data.resets)
    yield _fault(data, unsure, "mdv", "hides a dose or a reset", "Delete that row, or make it 1.")
    yield _fault(
        data, data.role("amt") < 0, "amt", "is negative", "If it is not a dose, pass amt=False."
    )
    if not len(data.observed_rows):
        yield (
            f"{data.source} has no observations: every row is a dose, is flagged, or has no "
            f"value. If one of these roles is wrong, name another column or False: {data.roles}."
        )
    timed = data.resets.copy()
    timed[data.observed_rows] = timed[data.dose_rows] = True
    remedy = "Give every observation, dose and reset its time."
    yield _fault(data, timed & np.isnan(data.role("time")), "time", "is empty", remedy)


def _dose_faults(data: StudyTable) -> Iterator[str]:
    amount, rate, length, extra, interval, steady = (
        data.amounts(role) * data.is_dose for role in ("amt", "rate", "tinf", "addl", "ii", "ss")
    )
    yield _fault(
        data, (rate < 0) & ~np.isin(rate, (-1, -2)), "rate", "is negative, and not -1 or -2"
    )
    yield _fault(data, length < 0, "tinf", "is negative")
    yield _fault(data, interval < 0, "ii", "is negative")
    uncountable = (extra < 0) | (extra % 1 > 0) | (extra > _limits.DOSES_IN_A_ROW)
    yield _fault(
        data, uncountable, "addl", f"is not a whole number from 0 to {_limits.DOSES_IN_A_ROW:,}"
    )
    unknown = (data.role("evid") == 1) & np.isnan(data.role("amt"))
    unknown &= ~data.is_dose | ((interval > 0) & (rate == 0))
    yield _fault(data, unknown, "amt", "is empty on a dose's row", "Give it, or 0 for a placebo.")
    remedy = "For long dosing, use a steady state."
    excess = (extra * ~uncountable).cumsum() > _limits.DOSES
    yield _fault(data, excess, "addl", f"adds up to over {_limits.DOSES:,} doses", remedy)
    remedy = "Give the time between doses in a column II."
    yield _fault(
        data, (extra > 0) & (interval == 0), "addl", "repeats a dose with no interval", remedy
    )
    unspaced = (steady > 0) & (interval == 0) & (amount > 0)
    yield _fault(data, unspaced, "ss", "asks for a steady state with no interval", remedy)
    remedy = "For a constant infusion leave out II and ADDL. Otherwise give the amount."
    unmeasured = (amount == 0) & (interval > 0) & ((rate > 0) | (rate == -1))
    yield _fault(data, unmeasured, "ss", "has an interval and no amount", remedy)
    disagree = (rate != 0) & (length > 0) & ~np.isclose(rate * length, amount, rtol=1e-2, atol=0)
    yield _fault(
        data, disagree, "tinf", "disagrees with the rate", "Pass rate=False or tinf=False."
    )


def _fault(data: StudyTable, rows: Any, role: str, fault: str, remedy: str = "") -> str:
    if not np.any(rows):
        return ""
    remedy = remedy or f"If it means something else, pass {role}=False."
    return f"Column {data.roles[role]!r} {fault} ({data.locate(rows)}). {remedy}"
