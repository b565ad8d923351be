"""The order in which each subject's rows take place."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saemkit._errors import DataError, first_few
from saemkit.data import _cells
from saemkit.data._role_table import RoleTable
from saemkit.data._washouts import Washouts

_TIE = 1e-14  # Relative, as in the solvers.

Rows = NDArray[np.intp]


class Timeline(NamedTuple):
    """The rows that have a time, grouped by subject. Those of one time keep the file's order."""

    rows: Rows
    restarts: NDArray[np.bool_]  # At each subject's first row, and wherever its time starts again.
    notes: tuple[str, ...]
    doubtful: list[Any]  # Subjects whose washouts are only a guess.


def arrange(data: RoleTable) -> Timeline:
    times, codes = data.role("time"), data.subject_codes
    rows = np.flatnonzero(~np.isnan(times) & (codes >= 0))
    rows = rows[np.argsort(codes[rows], kind="stable")]
    restarts = np.diff(codes[rows], prepend=-1) > 0
    first = np.r_[np.flatnonzero(restarts), len(rows)]
    runs = np.zeros(len(times), np.intp)  # Within one, time never goes back.
    back = (np.diff(times[rows], prepend=0) < 0) & ~restarts
    runs[rows] = np.cumsum(back)

    reordered, washed_out, doubtful, washouts = [], [], [], Washouts(data)
    for subject in np.unique(codes[rows[back | _returning_occasions(data, rows)]]):
        part, label = slice(*first[subject : subject + 2]), data.subject_labels[subject]
        by_occasion, is_certain = washouts.periods(rows[part])
        doubtful += [label] * (not is_certain)
        periods = [x for group in by_occasion for x in _split_at_resets(data, group, times)]
        ordered = [period[np.argsort(times[period], kind="stable")] for period in periods]
        reordered += [label] * (not np.array_equal(np.concatenate(ordered), rows[part]))
        washed_out += [label] * (len(by_occasion) > 1)
        rows[part] = np.concatenate(ordered)
        restarts[part] = np.isin(rows[part], [period[0] for period in ordered])
    occasions = pd.factorize(filled_occasions(data, rows, restarts))[0]
    _refuse_repeated_doses(data, rows, restarts, runs * (occasions.max() + 1) + occasions)

    notes = {
        "Rows were taken in order of time": reordered,
        "Time starts again on a new occasion, which was read as a washout": washed_out,
    } | _readings(data, rows, restarts, occasions)
    found = (f"{text}: subject {first_few(labels)}." for text, labels in notes.items() if labels)
    return Timeline(rows, restarts, tuple(found), doubtful)


def filled_occasions(data: RoleTable, rows: Rows, restarts: NDArray[np.bool_]) -> "pd.Series[Any]":
    """Each row's label. A gap is filled from its own period in order of events, if it can be."""
    labels = data.labels("occasion").copy()
    if "occasion" in data.roles and (labels == "").any():
        labels[rows] = _cells.filled_labels(labels[rows], np.cumsum(restarts))
        labels = _cells.filled_labels(labels, data.ids)
    return pd.Series(labels)


def _returning_occasions(data: RoleTable, rows: Rows) -> NDArray[np.bool_]:
    """Where a subject's occasion comes back after another, as in a cross-over sorted by time."""
    if "occasion" not in data.roles:
        return np.zeros(len(rows), bool)
    keys = pd.DataFrame({"id": data.ids[rows], "label": data.labels("occasion")[rows]})
    keys = keys[keys["label"] != ""]
    returns = keys.duplicated() & (keys != keys.shift()).any(axis=1)
    return np.isin(np.arange(len(rows)), keys.index[returns])


def time_after_dose(data: RoleTable, timeline: Timeline) -> NDArray[np.float64]:
    """For each row, since the last dose as recorded. NaN before the first, and after a reset.

    A placebo counts where no drug came before it, so a dose that was skipped does not.
    """
    since = _time_after(data, timeline, data.is_dose)
    if data.is_placebo.any():
        since = np.where(np.isnan(since), _time_after(data, timeline, data.is_placebo), since)
    return since


def _time_after(
    data: RoleTable, timeline: Timeline, doses: NDArray[np.bool_]
) -> NDArray[np.float64]:
    rows, restarts, *_ = timeline
    times, is_dose = data.role("time")[rows], doses[rows]
    emptied = restarts | data.resets[rows]
    spells = np.cumsum(emptied)
    latest = pd.Series(np.where(is_dose, times, np.nan)).groupby(spells).ffill().to_numpy(copy=True)
    additional, intervals = (data.amounts(role)[rows] for role in ("addl", "ii"))
    for k in np.flatnonzero(is_dose & (additional > 0) & (intervals > 0)):
        later = slice(k, np.searchsorted(spells, spells[k], side="right"))
        elapsed = times[later] - times[k] - _TIE * (np.abs(times[later]) + abs(times[k]))
        given = np.clip(np.floor(elapsed / intervals[k]), 0, additional[k])
        latest[later] = np.maximum(latest[later], times[k] + given * intervals[k])
    by_row = np.full(len(data.frame), np.nan)
    by_row[rows] = times - latest
    return by_row


def _readings(
    data: RoleTable, rows: Rows, restarts: NDArray[np.bool_], occasions: NDArray[Any]
) -> dict[str, list[Any]]:
    """The subjects whose occasions are parted by a reset, and those whose run on."""
    if "occasion" not in data.roles:
        return {}
    resets = data.resets[rows]
    emptied = resets | np.r_[False, (resets & ~data.is_dose[rows])[:-1]]
    changes = (np.diff(occasions[rows], prepend=0) != 0) & ~restarts
    readings = {
        "A new occasion starts with a reset, which is a washout": changes & emptied,
        "With no washout, the amounts carry over into a new occasion": changes & ~emptied,
    }
    return {text: pd.unique(data.ids[rows[x]]).tolist() for text, x in readings.items()}


def _split_at_resets(data: RoleTable, rows: Rows, times: NDArray[Any]) -> list[Rows]:
    back = np.diff(times[rows], prepend=-np.inf) < 0
    at_reset = back & np.isin(data.role("evid")[rows], (3, 4))
    if at_reset.any() and (elsewhere := back & ~at_reset).any():
        raise DataError(
            f"Subject {data.ids[rows[0]]}'s time starts again at a reset, and also goes back "
            f"without one ({data.locate(rows[elsewhere])}). Put its rows in order of events, or "
            "number the periods in an occasion column."
        )
    return np.split(rows, np.flatnonzero(at_reset))


def _refuse_repeated_doses(
    data: RoleTable, rows: Rows, restarts: NDArray[np.bool_], runs: NDArray[Any]
) -> None:
    """Two doses that only sorting brought together are more likely those of two periods."""
    is_dose, first_runs = data.is_dose[rows], dict[tuple[Any, ...], Any]()
    doses, periods = rows[is_dose], np.cumsum(restarts)[is_dose]
    times, states = data.role("time")[doses], data.labels("cmt")[doses]
    for row, period, time, state in zip(doses, periods, times, states, strict=True):
        if first_runs.setdefault((period, time, state), runs[row]) != runs[row]:
            raise DataError(
                f"Subject {data.ids[row]} has a second dose at time {time:g} "
                f"({data.locate([row])}), after its time or occasion has moved on. If a new period "
                "begins there, give that row EVID 4, or list the periods one after the other with "
                "an occasion column. If not, put the rows in order of time."
            )
