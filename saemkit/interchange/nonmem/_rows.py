"""A run's records as events, with the columns that its translation adds."""

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError, first_few
from saemkit.interchange.expressions._nodes import COLUMN, Node, make
from saemkit.interchange.expressions._printing import unique_name
from saemkit.interchange.nonmem.stream._compartments import Compartments
from saemkit.interchange.nonmem.stream._data import DataRecords

_OF_DOSES = ("AMT", "RATE", "SS", "II", "ADDL", "CMT")


class EventRecords:
    """NONMEM reads an empty item as 0, and so does `known`."""

    def __init__(self, records: DataRecords, model: Compartments | None) -> None:
        self._records, self.model, self.file = records, model, records.file
        self.lines, self.size = records.numbers.index.to_numpy(), len(records.numbers)
        self.known: dict[Node, Array] = {
            make(COLUMN, name): x.fillna(0).to_numpy() for name, x in records.numbers.items()
        }
        self.meanings: dict[Node, str] = {}  # Of the columns that were added.
        self.roles: dict[str, Node] = {}  # Those that were added, by `read_data`'s names.
        self.limits: Array | None = None  # The observations, if censored ones are to be limits.
        self.is_first = np.diff(self.item("ID"), prepend=np.nan) != 0
        self.subjects = np.cumsum(self.is_first) - 1
        self.evid = self._event_types()
        self.is_observed = (self.item("MDV") == 0) & (self.evid == 0)
        self.is_dose = np.isin(self.evid, (1, 4))
        self.is_start = self.is_first | (self.evid >= 3)  # The amounts start afresh.
        self.times = self.item("TIME") if self.column("TIME") else self.counts - 1.0
        default = np.where(self.is_dose, model.dose, model.observed) if model else 0
        self.compartment = np.where(self.item("CMT") == 0, default, self.item("CMT"))

    @property
    def counts(self) -> Array:
        """Each record's number within its subject, from 1."""
        return np.asarray(np.arange(self.size) + 1 - np.flatnonzero(self.is_first)[self.subjects])

    @property
    def dv(self) -> Node:
        return make(COLUMN, self._records.names["DV"])

    @property
    def marks(self) -> set[Node]:
        """The columns that say what kind of row it is."""
        given = (self.column(x) for x in ("CMT", "DVID", "AMT", "DV", "EVID", "MDV"))
        return {*filter(None, given), *(x for x in self.meanings if x.label in ("EVID", "MDV"))}

    def column(self, label: str) -> Node | None:
        name = self._records.names.get(label)
        return make(COLUMN, name) if name else None

    def item(self, label: str) -> Array:
        return self.known[leaf] if (leaf := self.column(label)) else np.zeros(self.size)

    def add(self, name: str, values: Array, meaning: str) -> Node:
        """The table gets it only if it has a role, or the model reads it."""
        for leaf in (x for x, text in self.meanings.items() if text == meaning):
            if np.array_equal(self.known[leaf], values):
                return leaf
        taken = {*(x.label for x in self.known if x.head == COLUMN), *self._records.dropped}
        leaf = make(COLUMN, unique_name(name, taken))
        self.known[leaf], self.meanings[leaf] = values, meaning
        return leaf

    def implied(self, name: str) -> Node | None:
        """What NONMEM knows of a record, beside its items."""
        match name:
            case "EVID":
                values, meaning = self.evid, ""
            case "MDV":
                values, meaning = ~self.is_observed, "1 where there is no observation"
            case "NEWIND":
                values = np.where(self.is_first, self.subjects > 0, 2)
                meaning = "2 but on a subject's first row"
            case "A_0FLG":
                values, meaning = self.is_start, "1 where the amounts start"
            case "NIREC":
                values, meaning = self.subjects + 1, "the subject's number"
            case "NDREC":
                values, meaning = self.counts, "the row's number within its subject"
            case "LIREC":
                values = np.bincount(self.subjects)[self.subjects]
                meaning = "the subject's number of rows"
            case _:
                return None
        return self.add(name, values.astype(float), meaning)

    def held(self, column: Node, renewed: Array, suffix: str, meaning: str) -> Node:
        """The column as it last stood on one of these rows."""
        values = self.known[column][np.maximum.accumulate(np.arange(self.size) * renewed)]
        if np.array_equal(values, self.known[column]):
            return column
        return self.add(f"{column.label}_{suffix}", values, f"{column.label} {meaning}")

    def varies_within(self, values: Array, rows: Array) -> bool:
        return bool(pd.Series(values[rows]).groupby(self.subjects[rows]).nunique().max() > 1)

    def refuse(self, rows: Array, fault: str) -> None:
        if rows.any():
            raise DataError(f"{self.file}, line {first_few(self.lines[rows].tolist())}: {fault}")

    def table(self, read: set[Node], notes: list[str]) -> tuple[pd.DataFrame, dict[str, str]]:
        """For `read_data`, with its roles. `read` are the columns that the model reads."""
        roles, numbers, dv = self._roles(read), self._records.numbers, self.dv.label
        wanted = read | {*roles.values()}
        frame = numbers.assign(**{x.label: own for x, own in self.known.items() if x in wanted})
        frame[dv] = frame[dv] if self.limits is None else self.limits
        frame[dv] = frame[dv].mask(~self.is_observed & (numbers[dv].isna() | self.is_dose))
        is_unflagged = numbers[dv].isna() & self.is_observed & (frame[dv] == 0)
        covariates = {x.label for x in read - {*roles.values()}}
        nulls = {"observation that MDV does not flag": is_unflagged}
        nulls |= {name: numbers[name].isna() for name in numbers.columns if name in covariates}
        for what, rows in nulls.items():
            if lines := self.lines[rows].tolist():
                notes.append(f"An empty {what} counts as 0, as in NONMEM: line {first_few(lines)}.")
        for leaf, meaning in self.meanings.items():
            if meaning and leaf in wanted:
                notes.append(f"The column {leaf.label} was added: {meaning}.")
        return frame.join(self._records.dropped), {role: x.label for role, x in roles.items()}

    def _roles(self, read: set[Node]) -> dict[str, Node]:
        roles = {label.lower(): self.column(label) for label in ("ID", "TIME", "DV", "MDV")}
        roles["time"] = roles["time"] or self.add("TIME", self.times, "the record's number, from 0")
        if self.model:
            roles |= {x.lower(): self.column(x) for x in _OF_DOSES if self.column("AMT")}
            roles["evid"] = self.column("EVID") or self.implied("EVID")
            roles["cmt"] = self._dosed_compartment(read)
        return {role: leaf for role, leaf in (roles | self.roles).items() if leaf}

    def _event_types(self) -> Array:
        """As NM-TRAN infers them. Only PREDPP knows of doses."""
        if not self.model:
            return np.zeros(self.size)
        if self.column("EVID"):
            return self.item("EVID")
        is_dose = np.any([self.item(x) != 0 for x in ("AMT", "RATE", "SS")], axis=0)
        return np.where(is_dose, 1.0, 2.0 * (self.item("MDV") != 0))

    def _dosed_compartment(self, read: set[Node]) -> Node | None:
        """The file's own CMT, if saemkit would read it as NONMEM does."""
        own, doses = self.column("CMT"), self.is_dose
        is_right = (np.maximum(self.item("CMT"), 1) == self.compartment)[doses].all()
        is_single = len({*self.item("CMT")[self.is_observed]}) < 2
        if is_right and (is_single or "dvid" in self.roles or own in read):
            return own if self.column("AMT") else None
        meaning = "the number of the state that gets each dose"
        return self.add("INTO", self.compartment * doses, meaning)
