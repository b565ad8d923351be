"""A study's records, checked, with the part that each column plays."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saemkit._errors import DataError, first_few
from saemkit._summary import Summarised, Summary, counted
from saemkit.data import _cells, _naive
from saemkit.data._assay import Assay
from saemkit.data._censoring import Limits, with_censoring, with_limits
from saemkit.data._roles import MEANINGS, OF_DOSES
from saemkit.data._timeline import Timeline, arrange, filled_occasions, time_after_dose


class Conventions(NamedTuple):
    carry: str = "forward"
    start: str = "zero"
    washouts: bool = True  # Whether occasions that overlap in time can be separate periods.

    def stated(self) -> dict[str, Any]:
        """Without a default that is newer than the first stored files and their digests."""
        return {k: x for k, x in self._asdict().items() if (k, x) != ("washouts", True)}


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Summarised):
    """Made by `read_data`. Tables and dictionaries taken from it are copies."""

    _table: pd.DataFrame  # Floats, text, or pandas categories. Rows are numbered from 0.
    _roles: Mapping[str, str]
    _units: Mapping[str, str]
    _places: Sequence[object]  # Each row's line in the file, or its label in the DataFrame.
    _place_noun: str
    source: str
    _reading_notes: tuple[str, ...]
    _file_checksum: str | None = None
    _conventions: Conventions = Conventions()  # noqa: RUF009 (It is immutable.)

    @property
    def table(self) -> pd.DataFrame:
        """Every row and column, in the order given."""
        return self._table.copy()

    @property
    def roles(self) -> dict[str, str]:
        return dict(self._roles)

    @property
    def units(self) -> dict[str, str]:
        return dict(self._units)

    @property
    def observations(self) -> pd.DataFrame:
        """id, time and dv of the rows to fit, in the order given and indexed as in `table`.

        Data with doses also have `tad`, the time after the last one. Censored data have `cens`,
        which is 1 or -1 where `dv` is a limit that the value is below or above.
        """
        rows = self._observed_rows
        columns = {"id": self._ids, "time": self._role("time"), "dv": self._role("dv", np.nan)}
        if len(self._censored_rows):
            columns["cens"] = self._amounts("cens").astype(np.int64)
        if len(self._dose_rows) or self._is_placebo.any():
            columns["tad"] = self._time_after_dose
        return pd.DataFrame({name: values[rows] for name, values in columns.items()}, index=rows)

    @property
    def subjects(self) -> "pd.Index[Any]":
        """The subjects who have observations, in order of appearance."""
        return pd.Index(self._subject_labels, name="id")

    @cached_property
    def checksum(self) -> str:
        """SHA-256 of the file that was read, or else of the table as CSV."""
        if self._file_checksum:
            return self._file_checksum
        return hashlib.sha256(self._table.to_csv(lineterminator="\n").encode()).hexdigest()

    @property
    def notes(self) -> tuple[str, ...]:
        """Whatever was guessed or left out."""
        notes = list(self._reading_notes)
        unused = ~self._resets & ~self._is_placebo
        unused[self._observed_rows] = unused[self._dose_rows] = False
        if unused.any():
            notes.append(f"Not fitted (no observation, MDV or EVID): {self._locate(unused)}.")
        if (dropped := unused & self._is_censored).any():
            notes.append(f"Censored, but left out by MDV or EVID: {self._locate(dropped)}.")
        notes += self._assay.notes
        if absent := pd.unique(self._ids[self._subject_codes < 0]).tolist():
            notes.append(f"Left out, having no observations: subject {first_few(absent)}.")
        unlabelled = ~unused & (self._labels("occasion") == "")
        if "occasion" in self._roles and unlabelled.any():
            notes.append(f"No occasion, so given the row before's: {self._locate(unlabelled)}.")
        if not len(self._dose_rows):
            return tuple(notes)
        if undosed := np.setdiff1d(
            np.arange(len(self.subjects)), self._subject_codes[self._is_dose | self._is_placebo]
        ).tolist():
            notes.append(f"Given no dose: subject {first_few(self.subjects[undosed].tolist())}.")
        if (idle := (self._amounts("amt") > 0) & ~self._is_dose).any():
            notes.append(f"Amounts that EVID does not mark as doses: {self._locate(idle)}.")
        if (mixed := self._is_dose & (self._amounts("dv") != 0)).any():
            notes.append(f"Values on dose rows are not observations: {self._locate(mixed)}.")
        return (*notes, *self._timeline.notes)

    def censor(self, loq: Limits | None = None, uloq: Limits | None = None) -> "Dataset":
        """As an assay with these limits would report it. Simulations of a design obey them.

        >>> int(data.censor(loq=1).observations["cens"].sum())
        4
        """
        limits = {k: x for k, x in {"loq": loq, "uloq": uloq}.items() if x is not None}
        if not limits:
            raise DataError("Give loq, uloq or both, as in data.censor(loq=0.05).")
        return replace(with_censoring(with_limits(self, limits)), _file_checksum=None)

    def omit_censored(self) -> "Dataset":
        """Without the censored values: the method M1, which is biased.

        >>> len(data.censor(loq=1).omit_censored().observations)
        116
        """
        return _naive.omit(self)

    def impute_censored(self, value: float | None = None) -> "Dataset":
        """A subject's first censored value becomes `value`, or half its limit, and the rest go.

        This is the method M2, which is biased. Each output and occasion has its own first.

        >>> float(data.censor(loq=1).impute_censored().observations["dv"].min())
        0.5
        """
        return _naive.impute(self, value)

    def summary(self) -> Summary:
        counts = np.bincount(self._subject_codes[self._observed_rows])
        each = f"{counts.min()} to {counts.max()}" if np.ptp(counts) else f"{counts[0]}"
        title = (
            f"{self.source}: {counted(len(counts), 'subject')}, "
            f"{counted(counts.sum(), 'observation')} ({each} each)"
        )
        if len(self._dose_rows):
            title += f", {counted(int((self._amounts('addl')[self._dose_rows] + 1).sum()), 'dose')}"
        if len(self._censored_rows):
            title += f", {len(self._censored_rows)} censored"
        meanings = {column: MEANINGS[role] for role, column in self._roles.items()}
        columns = pd.DataFrame(
            [(meanings.get(name, "covariate"), self._describe(name)) for name in self._columns],
            index=pd.Index([self._label(name) for name in self._columns], name="Column"),
            columns=["Role", "Values"],
        )
        return Summary(title, (columns, *self.notes))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Dataset):
            return NotImplemented
        own, others = ((x._roles, x._units, x._conventions) for x in (self, other))
        return own == others and self._table.equals(other._table)

    def __hash__(self) -> int:
        return hash((self._table.shape, *self._columns))

    @property
    def _columns(self) -> list[str]:
        return list(self._table.columns)

    @property
    def _covariate_columns(self) -> list[str]:
        """Columns with no role that are constant within subjects, and differ between them."""
        table = self._table.drop(columns=list(self._roles.values()))[self._subject_codes >= 0]
        within = table.groupby(self._subject_codes[self._subject_codes >= 0]).nunique().max()
        usable = (within == 1) & (table.nunique() > 1)
        return [name for name in table.columns[usable] if not name.startswith("true(")]

    def _label(self, column: str) -> str:
        return f"{column} ({self._units[column]})" if column in self._units else column

    def _locate(self, rows: Any) -> str:
        """Rows, given by position or as a mask, as the user would look them up."""
        places = [self._places[row] for row in np.sort(np.arange(len(self._places))[rows])]
        return f"{self._place_noun}{'s' if len(places) > 1 else ''} {first_few(places)}"

    def _choose_subjects(self, chosen: Any) -> list[Any]:
        """The subjects with these labels, or all for None. 7 and "7" are the same."""
        known = {str(label): label for label in self._subject_labels.tolist()}
        if chosen is None:
            return list(known.values())
        wanted = [_cells.as_label(x) for x in ([chosen] if np.isscalar(chosen) else chosen)]
        if not wanted or any(label not in known for label in wanted):
            absent = first_few([label for label in wanted if label not in known]) or "in the list"
            raise DataError(f"There is no subject {absent}. Choose from {first_few(list(known))}.")
        return [known[label] for label in dict.fromkeys(wanted)]

    def _numbers(self, column: str) -> NDArray[np.float64]:
        """A column as floats, NaN where missing. Text in it is refused."""
        cells = self._table[column]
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
                f"({self._locate(bad)}). Correct it, or leave the cell empty if it is unknown."
            )
        return values

    def _levels(self, column: str) -> list[str] | None:
        """A categorical column's levels, the reference first. None for a column of numbers."""
        cells = self._table[column]
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return list(cells.dtype.categories)
        if cells.dtype == float:
            return None
        levels = _cells.in_natural_order(_cells.labels(cells).dropna().unique())
        # Numbers mixed with words are more often a typing slip than categories.
        return levels if np.isnan(_cells.as_number(levels[0])) else None

    def _levels_in_use(self, column: str) -> list[str]:
        """Those of subjects who have observations."""
        used = set(_cells.labels(self._table[column][self._subject_codes >= 0]))
        return [level for level in self._levels(column) or [] if level in used]

    def _role(self, role: str, absent: float = 0.0) -> NDArray[np.float64]:
        if role not in self._roles:
            return np.full(len(self._table), absent)
        return self._numbers(self._roles[role])

    def _amounts(self, role: str) -> NDArray[np.float64]:
        """A role's numbers, with 0 for an empty cell."""
        return np.nan_to_num(self._role(role))

    def _labels(self, role: str) -> NDArray[Any]:
        """A role's labels, with "" for an empty cell."""
        if role not in self._roles:
            return np.full(len(self._table), "", object)
        return self._table[self._roles[role]].to_numpy(object, na_value="")

    @cached_property
    def _ids(self) -> NDArray[Any]:
        return self._table[self._roles["id"]].to_numpy()

    @cached_property
    def _dose_rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(self._is_dose)

    @cached_property
    def _is_dose(self) -> NDArray[np.bool_]:
        """With no amount, a steady state is that of a constant infusion, or of the body alone."""
        allowed = np.isin(np.nan_to_num(self._role("evid", absent=1), nan=1), (1, 4))
        infused = (self._role("rate") > 0) | (self._role("rate") == -1)
        steady, sampled = self._amounts("ss") > 0, ~np.isnan(self._role("dv"))
        # With no EVID to say so, SS may only flag the samples that were taken at steady state.
        samples = sampled & ~(self._role("amt") > 0) & (self._amounts("mdv") == 0)
        is_event = np.isin(self._role("evid"), (1, 4)) | (not (steady & samples).any())
        return np.asarray(allowed & ((self._role("amt") > 0) | (steady & (infused | is_event))))

    @cached_property
    def _is_placebo(self) -> NDArray[np.bool_]:
        """A dose of 0. With no EVID, it shows only where the samples' amounts are empty."""
        nothing = (self._role("amt", np.nan) == 0) & ~self._is_dose
        if "evid" in self._roles:
            return np.asarray(nothing & np.isin(self._role("evid"), (1, 4)))
        return np.asarray(nothing & (not nothing[self._observed_rows].any()))

    @cached_property
    def _resets(self) -> NDArray[np.bool_]:
        """The rows at which the system is emptied."""
        at_steady_state = self._is_dose & (self._role("ss") == 1)
        return np.asarray(np.isin(self._role("evid"), (3, 4)) | at_steady_state)

    @cached_property
    def _occasion_labels(self) -> NDArray[Any]:
        """A row without one has that of the subject's event before, or else after."""
        labels = pd.Series(self._labels("occasion"))
        if "occasion" in self._roles and (labels == "").any():
            labels = filled_occasions(self, self._timeline.rows, self._timeline.restarts)
        return _cells.whole_if_all(labels.replace("", "1")).to_numpy()

    @cached_property
    def _occasion_codes(self) -> NDArray[np.intp]:
        if "occasion" not in self._roles:
            return np.zeros(len(self._table), np.intp)
        return pd.factorize(self._occasion_labels)[0]

    @cached_property
    def _timeline(self) -> Timeline:
        return arrange(self)

    @cached_property
    def _time_after_dose(self) -> NDArray[np.float64]:
        return time_after_dose(self)

    @cached_property
    def _observed_rows(self) -> NDArray[np.intp]:
        flagged = self._amounts("evid") + self._amounts("mdv") > 0
        observed = ~flagged & (~np.isnan(self._role("dv")) | self._is_censored)
        observed[self._dose_rows] = False
        return np.flatnonzero(observed)

    @cached_property
    def _is_censored(self) -> NDArray[np.bool_]:
        return np.asarray((self._amounts("cens") != 0) & ("dv" in self._roles))

    @cached_property
    def _assay(self) -> Assay:
        return Assay.of(self)

    @cached_property
    def _output_labels(self) -> NDArray[Any]:
        """With no model to name the outputs, they go by DVID, or else by CMT."""
        return self._labels("dvid" if "dvid" in self._roles else "cmt")

    @property
    def _censored_rows(self) -> NDArray[np.intp]:
        return self._observed_rows[self._is_censored[self._observed_rows]]

    @cached_property
    def _subject_labels(self) -> NDArray[Any]:
        return np.asarray(pd.unique(self._ids[self._observed_rows]))

    @cached_property
    def _subject_codes(self) -> NDArray[np.intp]:
        """Each row's position in `subjects`, or -1."""
        return self.subjects.get_indexer(pd.Index(self._ids))

    def _describe(self, column: str) -> str:
        cells = self._table[column]
        if column == self._roles.get("dv"):
            cells = cells.iloc[self._observed_rows]
        elif column in [self._roles.get(role) for role in ("amt", *OF_DOSES) if role != "cmt"]:
            cells = cells.iloc[self._dose_rows].fillna(0)
        present = cells.dropna()
        if present.empty:
            return "empty"
        if cells.dtype == float and present.nunique() > 4:
            text = f"{present.min():.7g} to {present.max():.7g}"
        elif cells.dtype == float:
            text = first_few([f"{value:.7g}" for value in np.unique(present)])
        else:
            distinct = self._levels(column) or _cells.in_natural_order(
                _cells.labels(present).unique()
            )
            text = first_few(distinct)
        gaps = len(cells) - len(present)
        return f"{text}; {gaps} missing" if gaps else text
