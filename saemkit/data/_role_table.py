"""A table whose columns have roles, and what each row is: an observation, a dose or neither."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saemkit._errors import DataError, first_few
from saemkit.data import _cells


class Conventions(NamedTuple):
    carry: str = "forward"
    start: str = "zero"
    washouts: bool = True  # Whether occasions that overlap in time can be separate periods.

    def stated(self) -> dict[str, Any]:
        """Without a default that is newer than the first stored files and their digests."""
        return {k: x for k, x in self._asdict().items() if (k, x) != ("washouts", True)}


@dataclass(frozen=True, eq=False, repr=False)
class RoleTable:
    """Nothing may change its fields. `dataclasses.replace` gives a table with others."""

    frame: pd.DataFrame  # Floats, text, or pandas categories. Rows are numbered from 0.
    roles: Mapping[str, str]
    units: Mapping[str, str]
    places: Sequence[object]  # Each row's line in the file, or its label in the DataFrame.
    place_noun: str
    source: str
    reading_notes: tuple[str, ...]
    file_checksum: str | None = None
    conventions: Conventions = Conventions()  # noqa: RUF009 (It is immutable.)
    axis_names: Mapping[str, str] = field(default_factory=dict)  # The user's `labels`.

    @property
    def subjects(self) -> "pd.Index[Any]":
        """The subjects who have observations, in order of appearance."""
        return pd.Index(self.subject_labels, name="id")

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def covariate_columns(self) -> list[str]:
        """Columns with no role that are constant within subjects, and differ between them."""
        table = self.frame[self.columns_without_role][self.subject_codes >= 0]
        within = table.groupby(self.subject_codes[self.subject_codes >= 0]).nunique().max()
        usable = (within == 1) & (table.nunique() > 1)
        return list(table.columns[usable])

    @property
    def columns_without_role(self) -> list[str]:
        """A simulation's true values are left out too."""
        roles = self.roles.values()
        return [x for x in self.columns if x not in roles and not x.startswith("true(")]

    def label(self, key: str, name: str = "") -> str:
        """A column or an output on an axis, with its unit. `name` is for one with no label."""
        return self.axis_names.get(key, name or key) + self.unit_after(key)

    def unit_after(self, key: str) -> str:
        return f" ({self.units[key]})" if key in self.units else ""

    def output_key(self, row: int) -> str:
        """How `units` and `labels` name a row's output, as in DVID=2."""
        return f"{self.roles.get('dvid') or self.roles.get('cmt')}={self.output_labels[row]}"

    def observed_key(self, output: str, row: int) -> str:
        """The unit of the observations' column cannot be that of several outputs."""
        key = self.output_key(row)
        return key if output or key in {*self.units, *self.axis_names} else self.roles.get("dv", "")

    def axis_labels(self, output: str, row: int) -> dict[str, str]:
        """`output` is empty if there is only one, and `row` is any of its rows."""
        dv = self.roles.get("dv", "Prediction")
        name = output or self.axis_names.get(dv, dv)
        return {
            "time": self.label(self.roles["time"]),
            "dv": self.label(self.observed_key(output, row), name),
        }

    def keeping(self, kept: NDArray[np.bool_]) -> Self:
        """These rows alone, each still known by its place in the source."""
        places = [self.places[row] for row in np.flatnonzero(kept).tolist()]
        return replace(self, frame=self.frame[kept].reset_index(drop=True), places=places)

    def locate(self, rows: Any) -> str:
        """Rows, given by position or as a mask, as the user would look them up."""
        each = (self.places[row] for row in np.sort(np.arange(len(self.places))[rows]))
        places = list(dict.fromkeys(each))  # A survival table's row is there twice.
        return f"{self.place_noun}{'s' if len(places) > 1 else ''} {first_few(places)}"

    def choose_subjects(self, chosen: Any) -> list[Any]:
        """The subjects with these labels, or all for None. 7 and "7" are the same."""
        known = {str(label): label for label in self.subject_labels.tolist()}
        if chosen is None:
            return list(known.values())
        wanted = [_cells.as_label(x) for x in ([chosen] if np.isscalar(chosen) else chosen)]
        if not wanted or any(label not in known for label in wanted):
            absent = first_few([label for label in wanted if label not in known]) or "in the list"
            raise DataError(f"There is no subject {absent}. Choose from {first_few(list(known))}.")
        return [known[label] for label in dict.fromkeys(wanted)]

    def numbers(self, column: str) -> NDArray[np.float64]:
        """A column as floats, NaN where missing. Text in it is refused."""
        cells = self.frame[column]
        if cells.dtype == float:
            values = cells.to_numpy()
            bad = np.isinf(values)
        else:
            codes, distinct = pd.factorize(cells)
            values = np.array([*map(_cells.as_number, distinct), np.nan])[codes]
            bad = np.isnan(values) & cells.notna().to_numpy()
        if bad.any():
            raise DataError(
                f"Column {column!r} must hold numbers, but has {str(cells[bad].iloc[0])!r} "
                f"({self.locate(bad)}). Correct it, or leave the cell empty if it is unknown."
            )
        return values

    def levels(self, column: str) -> list[str] | None:
        """A categorical column's levels, the reference first. None for a column of numbers."""
        cells = self.frame[column]
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return list(cells.dtype.categories)
        if cells.dtype == float:
            return None
        levels = _cells.in_natural_order(_cells.labels(cells).dropna().unique())
        # Numbers mixed with words are more often a typing slip than categories.
        return levels if np.isnan(_cells.as_number(levels[0])) else None

    def levels_in_use(self, column: str) -> list[str]:
        """Those of subjects who have observations."""
        if not (levels := self.levels(column)):
            return []
        used = set(_cells.labels(self.frame[column][self.subject_codes >= 0]))
        return [level for level in levels if level in used]

    def role(self, role: str, absent: float = 0.0) -> NDArray[np.float64]:
        if role not in self.roles:
            return np.full(len(self.frame), absent)
        return self.numbers(self.roles[role])

    def amounts(self, role: str) -> NDArray[np.float64]:
        """A role's numbers, with 0 for an empty cell."""
        return np.nan_to_num(self.role(role))

    def labels(self, role: str) -> NDArray[Any]:
        """A role's labels, with "" for an empty cell."""
        if role not in self.roles:
            return np.full(len(self.frame), "", object)
        return self.frame[self.roles[role]].to_numpy(object, na_value="")

    @cached_property
    def ids(self) -> NDArray[Any]:
        return self.frame[self.roles["id"]].to_numpy()

    @cached_property
    def dose_rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.is_dose)

    @cached_property
    def is_dose(self) -> NDArray[np.bool_]:
        """With no amount, a steady state is that of a constant infusion, or of the body alone."""
        allowed = np.isin(np.nan_to_num(self.role("evid", absent=1), nan=1), (1, 4))
        infused = (self.role("rate") > 0) | (self.role("rate") == -1)
        steady, sampled = self.amounts("ss") > 0, ~np.isnan(self.role("dv"))
        # With no EVID to say so, SS may only flag the samples that were taken at steady state.
        samples = sampled & ~(self.role("amt") > 0) & (self.amounts("mdv") == 0)
        is_event = np.isin(self.role("evid"), (1, 4)) | (not (steady & samples).any())
        return np.asarray(allowed & ((self.role("amt") > 0) | (steady & (infused | is_event))))

    @cached_property
    def is_placebo(self) -> NDArray[np.bool_]:
        """A dose of 0. With no EVID, it shows only where the samples' amounts are empty."""
        nothing = (self.role("amt", np.nan) == 0) & ~self.is_dose
        if "evid" in self.roles:
            return np.asarray(nothing & np.isin(self.role("evid"), (1, 4)))
        return np.asarray(nothing & (not nothing[self.observed_rows].any()))

    @cached_property
    def resets(self) -> NDArray[np.bool_]:
        """The rows at which the system is emptied."""
        at_steady_state = self.is_dose & (self.role("ss") == 1)
        return np.asarray(np.isin(self.role("evid"), (3, 4)) | at_steady_state)

    @cached_property
    def observed_rows(self) -> NDArray[np.intp]:
        flagged = self.amounts("evid") + self.amounts("mdv") > 0
        observed = ~flagged & (~np.isnan(self.role("dv")) | self.is_censored)
        observed[self.dose_rows] = False
        return np.flatnonzero(observed)

    @cached_property
    def is_censored(self) -> NDArray[np.bool_]:
        return np.asarray((self.amounts("cens") != 0) & ("dv" in self.roles))

    @cached_property
    def output_labels(self) -> NDArray[Any]:
        """With no model to name the outputs, they go by DVID, or else by CMT."""
        return self.labels("dvid" if "dvid" in self.roles else "cmt")

    @property
    def censored_rows(self) -> NDArray[np.intp]:
        return self.observed_rows[self.is_censored[self.observed_rows]]

    @cached_property
    def subject_labels(self) -> NDArray[Any]:
        return np.asarray(pd.unique(self.ids[self.observed_rows]))

    @cached_property
    def subject_codes(self) -> NDArray[np.intp]:
        """Each row's position in `subjects`, or -1."""
        return self.subjects.get_indexer(pd.Index(self.ids))


AnyTable = TypeVar("AnyTable", bound=RoleTable)
