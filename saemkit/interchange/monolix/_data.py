"""A project's data, with Monolix's rules for them written out as rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError
from saemkit.data import _cells
from saemkit.data.reading.files._formats import Reading, sheet_in
from saemkit.interchange.expressions._printing import unique_name
from saemkit.interchange.monolix._macros import DoseRoute
from saemkit.interchange.monolix._project import MonolixProject
from saemkit.interchange.monolix._syntax import fields, word, words

_ROLES = {"identifier": "id", "time": "time", "observation": "dv", "observationtype": "dvid"}
_ROLES |= {"amount": "amt", "censored": "cens", "limit": "limit", "occasion": "occasion"}
_ROLES |= {"eventidentifier": "evid", "missingdependentvariable": "mdv", "administration": "adm"}
_ROLES |= {"rate": "rate", "infusiontime": "tinf", "steadystate": "ss", "additionaldose": "addl"}
_ROLES |= {"interdoseinterval": "ii", "ignoredline": "ignored", "ignoredobservation": "mdv"}
_ROLES |= {"infusionrate": "rate", "infusionduration": "tinf", "additionaldoses": "addl"}
_WITHOUT_ROLE = ("covariate", "regressor", "nominaltime", "ignore", "")
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " "}
_MISSING = (".", "", "NA", "NaN")
_STEADY_DOSES = 5  # Monolix's default, which it writes in the project.


class MonolixData:
    """`frame` is indexed by the file's lines, so an index recurs where a line became two rows."""

    def __init__(self, project: MonolixProject, file: tuple[str, bytes], notes: list[str]) -> None:
        self._project, self._file, self._notes = project, file[0], notes
        self.frame = _cells_of(project, *file)
        self.roles: dict[str, str] = {}
        self.regressors, self.categorical = list[str](), list[str]()
        self.content: dict[str, dict[str, Any]] = {}  # What is said of each role's column.
        for statement, source in project.assignments("CONTENT", ""):
            name, said = word(statement.target), fields(statement.value)
            use = word(said.get("use")).casefold()
            if name not in self.frame:
                source.refuse(statement.line, f"the header has no column {name}. Check its spelling.")
            if use not in (*_ROLES, *_WITHOUT_ROLE) or _ROLES.get(use) in self.roles:
                source.refuse(statement.line, f"a {'second ' * (use in _ROLES)}column of this use cannot be translated.")
            if use in _ROLES:
                self.roles[_ROLES[use]], self.content[_ROLES[use]] = name, said
            self.regressors += [name] * (use == "regressor")
            self.categorical += [name] * (use == "covariate" and word(said.get("type")) == "categorical")
        for role in (x for x in ("id", "dv") if x not in self.roles):
            project.refuse("CONTENT", f"no column is the {'identifier' if role == 'id' else 'observation'}.")
        self.regressors.sort(key=list(self.frame).index)
        self.frame = self.frame[self.numbers("ignored") == 0]
        self.roles.pop("ignored", None)
        if "time" not in self.roles:
            self.add("time", "time", self.frame[self.regressors[0]] if self.regressors else 0.0)

    def numbers(self, role: str) -> Array:
        """With 0 for an empty cell."""
        if role not in self.roles:
            return np.zeros(len(self.frame))
        return np.nan_to_num(self.frame[self.roles[role]].map(_cells.as_number).to_numpy(float))

    def labels(self, column: str) -> "pd.Series[Any]":
        return _cells.labels(self.frame[column])

    def add(self, role: str, name: str, values: Any) -> str:
        """In the role's own column, if there is one."""
        column = self.roles.get(role) or unique_name(name, list(self.frame))
        self.frame[column] = values
        self.roles |= {role: column} if role else {}
        return column

    def keep_outputs(self, names: dict[str, str]) -> None:
        """`names` has our name for each observation identifier that is fitted."""
        dv, dvid = self.roles["dv"], self.roles.get("dvid")
        is_dose = (self.numbers("amt") != 0) & np.isin(self.numbers("evid"), (1, 4) if "evid" in self.roles else 0)
        has_value = self.labels(dv).notna().to_numpy() & (self.numbers("mdv") == 0) & (self.numbers("evid") == 0)
        outputs = self.labels(dvid).map(names) if dvid else pd.Series(next(iter(names.values())), self.frame.index)
        is_kept = has_value & outputs.notna().to_numpy()
        if (count := (has_value & ~is_kept).sum()):
            self._notes.append(f"{count:,} observations are of outputs that the project does not fit, and are left out.")
        if dvid:
            self.frame[dvid] = outputs.where(is_kept).to_numpy()
        events = np.where(is_dose, 1, 2) if "evid" not in self.roles else np.where(self.numbers("evid") == 0, 2, self.numbers("evid"))
        self.add("evid", "EVID", events)
        others = self.frame[is_dose | (events > 2) | (~is_kept & (bool(self.regressors) | ("occasion" in self.roles)))].assign(**{dv: None})
        observed = self.frame[is_kept].assign(**{self.roles["evid"]: 0})
        observed = observed.assign(**{self.roles[x]: None for x in ("amt", "ss", "addl", "ii", "rate", "tinf") if x in self.roles})
        self.roles.pop("mdv", None)
        self._join(others, observed)

    def route_doses(self, routes: Sequence[DoseRoute], states: dict[str, str]) -> str | None:
        """A row for each route that a dose takes. It gives a column that numbers them, if needed."""
        is_dose = np.isin(self.numbers("evid"), (1, 4))
        kinds = self.numbers("adm") if "adm" in self.roles else np.ones(len(is_dose))
        self.roles.pop("adm", None)
        if is_dose.any() and "ss" in self.roles:
            self._reach_steady_states()
        if (lost := is_dose & ~np.isin(kinds, [x.administration for x in routes])).any():
            self._notes.append(f"The model takes no doses of administration {kinds[lost][0]:g}, so those are left out.")
            self.add("evid", "EVID", np.where(lost, np.where(self.numbers("evid") == 4, 3, 2), self.numbers("evid")))
        if not (is_dose & ~lost).any():
            self.roles = {k: x for k, x in self.roles.items() if k not in ("amt", "rate", "tinf", "addl", "ii")}
            return None
        into = self.add("cmt", "INTO", None)
        shared = len({x.state for x in routes}) < len(routes)
        column = self.add("", "ROUTE", 0.0) if shared else None
        if any(x.duration for x in routes):
            self.add("rate", "RATE", self.numbers("rate"))
        parts, seen = [], set[int]()
        for k, route in enumerate(routes, 1):
            part = self.frame[is_dose & (kinds == route.administration)].assign(**{into: states[route.state]})
            changes: dict[str, Any] = {column: float(k)} if column else {}
            changes |= {self.roles["evid"]: 1} if route.administration in seen else {}  # One reset is enough.
            changes |= {self.roles[x]: 0.0 for x in ("rate", "tinf") if x in self.roles and not route.takes_infusions}
            changes |= {self.roles["rate"]: -2.0} if route.duration else {}
            parts.append(part.assign(**changes))
            seen.add(route.administration)
        self._join(*parts, self.frame[~is_dose | lost])
        return column

    def in_order(self) -> pd.DataFrame:
        """A dose comes before an observation of the same time, as in Monolix."""
        keys = {role: self.labels(self.roles[role]).ffill().to_numpy() for role in ("id", "occasion") if role in self.roles}
        times = self.numbers("time")
        restarts = pd.Series(np.isin(self.numbers("evid"), (3, 4)) & (np.diff(times, prepend=0) < 0)).groupby(keys["id"]).cumsum()
        groups = pd.DataFrame(keys | {"restarts": restarts.to_numpy(), "time": times})
        firsts = pd.Series(np.arange(len(times))).groupby([groups[x] for x in groups], dropna=False).transform("min")
        return self.frame.iloc[np.lexsort([self.numbers("evid") == 0, firsts])]

    def _join(self, *parts: pd.DataFrame) -> None:
        self.frame = pd.concat([x.astype(object) for x in parts]).sort_index(kind="stable")

    def _reach_steady_states(self) -> None:
        """Monolix empties the system, and gives a few doses before the one in the data."""
        count = int(np.clip(np.nan_to_num(_cells.as_number(word(self.content["ss"].get("nbdoses"))), nan=_STEADY_DOSES), 0, 1000))
        is_steady = np.isin(self.numbers("evid"), (1, 4)) & (self.numbers("ss") > 0)
        if is_steady.any():
            resets = is_steady & (self.numbers("ss") == 1)
            self.add("time", "", np.where(is_steady, self.numbers("time") - count * self.numbers("ii"), self.frame[self.roles["time"]]))
            self.add("addl", "ADDL", self.numbers("addl") + count * is_steady)
            self.add("evid", "EVID", np.where(resets, 4, self.numbers("evid")))
            self._notes.append(f"As in Monolix, a steady state is {count} earlier doses, so its row starts that much sooner.")
        self.frame = self.frame.drop(columns=self.roles.pop("ss"))


def _cells_of(project: MonolixProject, name: str, content: bytes) -> pd.DataFrame:
    """The project's header names the columns, by their order."""
    info = project.settings("FILEINFO")
    separator = _SEPARATORS.get(word(info.get("delimiter")))
    sheet = sheet_in(content, name, Reading(separator, None, word(info.get("sheet")) or None, False))
    header = words(info.get("header")) or list(sheet.cells)
    if len(header) != len(sheet.cells.columns) or len({*header}) < len(header) or sheet.cells.empty:
        raise DataError(
            f"{name} has {len(sheet.cells.columns)} columns, and the project's header names "
            f"{len({*header})}. Check that it is the project's file."
        )
    return sheet.cells.set_axis(header, axis=1).set_axis(list(sheet.lines)).astype(object).pipe(lambda x: x.mask(x.isin(_MISSING)))
