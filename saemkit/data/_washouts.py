"""Whether a subject's occasions are one course of events, or periods whose time starts again."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saemkit.data import _cells
from saemkit.data._role_table import RoleTable

# A period starts again if it begins within this share of the span of the one before. Later than
# that, it may only overlap, as when a trough is labelled with the dose that it follows.
_EARLY = 0.25

Rows = NDArray[np.intp]


class Periods(NamedTuple):
    rows: list[Rows]
    is_certain: bool = True


class Washouts:
    def __init__(self, data: RoleTable) -> None:
        self._data, self._times, self._labels = data, data.role("time"), data.labels("occasion")
        self._is_dose = data.is_dose | data.is_placebo
        self._is_observed = np.isin(np.arange(len(self._times)), data.observed_rows)

    def periods(self, rows: Rows) -> Periods:
        """Of one subject's rows, in the file's order."""
        labelled = rows[self._labels[rows] != ""]
        if not self._data.conventions.washouts or self._are_apart(labelled):
            return Periods([rows])
        labels, is_placed = self._placed(rows)
        changes, order = labels[1:] != labels[:-1], list(pd.unique(labels))
        is_mixed = bool(changes.sum() >= len(order))
        occasions = [
            rows[labels == x] for x in (_cells.in_natural_order(order) if is_mixed else order)
        ]
        goes_back = (np.diff(self._times[rows]) < 0)[changes].any()
        if is_mixed and not goes_back and not self._start_together(occasions):
            return Periods([rows])  # Labels that recur, such as morning and evening.
        periods = self._joined(occasions)
        if not self._data.is_dose[rows].any():
            return Periods(periods)
        restarts = all(self._starts_again(*pair) for pair in pairwise(periods))
        return Periods(periods, is_placed and restarts and self._keep_doses(periods, is_mixed))

    def _are_apart(self, rows: Rows) -> bool:
        """Whether each occasion ends before the next begins."""
        labels, times = self._labels[rows], self._times[rows]
        spans = sorted((times[labels == x].min(), times[labels == x].max()) for x in set(labels))
        return all(a[1] <= b[0] and a[0] < b[0] for a, b in pairwise(spans))

    def _placed(self, rows: Rows) -> tuple[NDArray[Any], bool]:
        """A row with no label takes a neighbour's from which, or to which, time runs on."""
        runs = np.cumsum(np.diff(self._times[rows], prepend=0) < 0)
        labels = _cells.filled_labels(self._labels[rows], runs)
        return _cells.filled_labels(labels, 0 * runs), "" not in labels

    def _start_together(self, occasions: list[Rows]) -> bool:
        """Whether two have their first dose, or their first sample of one output, at one time.

        A dose with no label may be the first of any of them.
        """
        starts, routes = [], self._data.labels("cmt")
        for rows in occasions:
            doses = rows[self._is_dose[rows]]
            unlabelled = doses[self._labels[doses] == ""]
            starts += [
                ("dose", x) for x in np.sort(self._times[np.setdiff1d(doses, unlabelled)])[:1]
            ]
            starts += [(f"dose {routes[row]}", self._times[row]) for row in unlabelled]
            for row in sorted(rows[self._is_observed[rows]], key=self._times.__getitem__)[:1]:
                starts.append((f"sample {self._data.output_labels[row]}", self._times[row]))
        return len(set(starts)) < len(starts)

    def _joined(self, occasions: list[Rows]) -> list[Rows]:
        """An occasion whose time runs on from the one before belongs to its period."""
        periods = occasions[:1]
        for rows in occasions[1:]:
            before = self._times[periods[-1]]
            if self._times[rows].min() < before.max() or not np.ptp(before):
                periods.append(rows)
            else:
                periods[-1] = np.sort(np.r_[periods[-1], rows])
        return periods

    def _starts_again(self, earlier: Rows, later: Rows) -> bool:
        before, first = self._times[earlier], later[self._times[later].argmin()]
        is_early = self._times[first] <= before.min() + _EARLY * np.ptp(before)
        return bool(is_early or self._data.resets[first])

    def _keep_doses(self, periods: list[Rows], is_mixed: bool) -> bool:
        """Whether no samples lose their doses. A period with none must look like a baseline."""
        dosed = [x for x in periods if self._is_dose[x].any()]
        sampled = [x[self._is_observed[x]] for x in periods if not self._is_dose[x].any()]
        if not any(map(len, sampled)):
            return True
        rows, outputs = np.concatenate(dosed), self._data.output_labels
        usual = set(outputs[rows[self._is_observed[rows]]])
        return (
            not is_mixed
            and "" not in self._labels[rows[self._is_dose[rows]]]
            and all(usual & set(outputs[x]) for x in sampled if len(x))
        )
