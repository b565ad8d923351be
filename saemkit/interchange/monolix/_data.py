"""A project's data: the columns' uses, and each line as a dose, an observation or both."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError, first_few
from saemkit.data import _cells
from saemkit.data.reading.files._formats import Reading, sheet_in
from saemkit.interchange.expressions._printing import unique_name
from saemkit.interchange.monolix._project import MonolixProject
from saemkit.interchange.monolix._syntax import fields, word, words

OF_DOSES = ("amt", "rate", "tinf", "addl", "ii", "ss")
# By Monolix's `use`. All but "adm" and "ignored" are roles of `read_data`.
_ROLES = {"identifier": "id", "time": "time", "observation": "dv", "observationtype": "dvid"}
_ROLES |= {"amount": "amt", "censored": "cens", "limit": "limit", "occasion": "occasion"}
_ROLES |= {"eventidentifier": "evid", "missingdependentvariable": "mdv", "administration": "adm"}
_ROLES |= {"rate": "rate", "infusiontime": "tinf", "steadystate": "ss", "additionaldose": "addl"}
_ROLES |= {"interdoseinterval": "ii", "ignoredline": "ignored", "ignoredobservation": "mdv"}
_ROLES |= {"infusionrate": "rate", "infusionduration": "tinf", "additionaldoses": "addl"}
_WITHOUT_ROLE = ("covariate", "regressor", "nominaltime", "ignore", "")
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " "}
_MISSING = (".", "", "NA", "NaN")


class MonolixData:
    """`frame` is indexed by the file's lines, so an index recurs where a line became two rows."""

    def __init__(self, project: MonolixProject, file: tuple[str, bytes], notes: list[str]) -> None:
        self._file, self.notes = file[0], notes
        self.frame = _cells_of(project, *file)
        self.roles: dict[str, str] = {}
        self.content: dict[str, dict[str, Any]] = {}  # What is said of each role's column.
        self.regressors, self.categorical = list[str](), list[str]()
        self._read_uses(project)
        self.frame = self.frame[self.numbers("ignored") == 0]
        self.roles.pop("ignored", None)
        if "time" not in self.roles:
            self.put("time", self.frame[self.regressors[0]] if self.regressors else 0.0)

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def is_dose(self) -> Array:
        return np.isin(self.numbers("evid"), (1, 4))

    def numbers(self, role: str) -> Array:
        """With 0 for an empty cell."""
        if role not in self.roles:
            return np.zeros(len(self.frame))
        cells = self.frame[self.roles[role]]
        values = cells.map(_cells.as_number, "ignore").to_numpy(float)
        if (bad := np.isnan(values) & cells.notna().to_numpy()).any():
            raise DataError(
                f"{self._file} has {str(cells[bad].iloc[0])[:30]!r} as {cells.name}, which is no "
                f"number (line {first_few(cells.index[bad].tolist())}). Correct it."
            )
        return np.nan_to_num(values)

    def labels(self, column: str) -> "pd.Series[Any]":
        return _cells.labels(self.frame[column])

    def add(self, name: str, values: Any) -> str:
        """A new column, by a name that is free."""
        self.frame[column := unique_name(name, self.columns)] = values
        return column

    def put(self, role: str, values: Any) -> None:
        if role in self.roles:
            self.frame[self.roles[role]] = values
        else:
            self.roles[role] = self.add(role.upper(), values)

    def rows(self, chosen: Array, **changes: Any) -> pd.DataFrame:
        """A copy of those rows, with other values for such of these roles as there are."""
        own = {self.roles[role]: x for role, x in changes.items() if role in self.roles}
        return self.frame.assign(**own)[chosen]

    def join(self, *parts: pd.DataFrame) -> None:
        """They become the table, in the order of the lines and then of the parts."""
        self.frame = pd.concat([x.astype(object) for x in parts]).sort_index(kind="stable")

    def keep_outputs(self, names: Mapping[str, str]) -> None:
        """`names` has our name for each observation identifier that is fitted."""
        evid = self.numbers("evid")
        has_value = self.frame[self.roles["dv"]].notna().to_numpy()
        is_kept = has_value = has_value & (self.numbers("mdv") == 0) & (evid == 0)
        if "dvid" in self.roles:
            outputs = self.labels(self.roles["dvid"]).map(names).where(has_value)
            self.put("dvid", outputs.to_numpy())
            is_kept = outputs.notna().to_numpy()
        if count := (has_value & ~is_kept).sum():
            self.notes.append(
                f"{count:,} observations of outputs that are not fitted are left out."
            )
        if "evid" not in self.roles:
            evid = 1.0 * (self.numbers("amt") != 0)
        self.put("evid", np.where(evid == 0, 2, evid))
        self.roles.pop("mdv", None)
        observed = self.rows(is_kept, evid=0, **dict.fromkeys(OF_DOSES))
        self.join(self.rows((evid != 0) | ~is_kept, dv=None), observed)

    def in_order(self) -> pd.DataFrame:
        """A dose comes before an observation of the same time, as in Monolix."""
        names = [self.roles[x] for x in ("id", "occasion") if x in self.roles]
        keys = [self.labels(x).ffill().to_numpy() for x in names]
        times, evid = self.numbers("time"), self.numbers("evid")
        restarts = (
            pd.Series((evid >= 3) & (np.diff(times, prepend=0) < 0)).groupby(keys[0]).cumsum()
        )
        moments = pd.Series(range(len(times))).groupby([*keys, restarts, times], dropna=False)
        return self.frame.iloc[np.lexsort([evid == 0, moments.transform("min")])]

    def _read_uses(self, project: MonolixProject) -> None:
        for (target, value, line), source in project.assignments("CONTENT", ""):
            name, said = word(target), fields(value)
            use = word(said.get("use")).casefold()
            if name not in self.frame:
                source.refuse(line, f"the header has no column {name}. Check its spelling.")
            if use not in (*_ROLES, *_WITHOUT_ROLE):
                source.refuse(line, "a column of this use cannot be translated. Ignore it.")
            if _ROLES.get(use) in self.roles:
                source.refuse(line, "saemkit takes one column of this use. Join the two.")
            if use in _ROLES:
                self.roles[_ROLES[use]], self.content[_ROLES[use]] = name, said
            elif use == "regressor":
                self.regressors.append(name)
            elif use == "covariate" and word(said.get("type")) == "categorical":
                self.categorical.append(name)
        if not self.roles.keys() >= {"id", "dv"}:
            project.refuse("CONTENT", "one column must be the identifier, and one the observation.")
        self.regressors.sort(key=self.columns.index)


def _cells_of(project: MonolixProject, name: str, content: bytes) -> pd.DataFrame:
    """The project's header names the columns, by their order."""
    info = project.settings("FILEINFO")
    separator, page = _SEPARATORS.get(word(info.get("delimiter"))), word(info.get("sheet"))
    sheet = sheet_in(content, name, Reading(separator, None, page or None, False))
    header = words(info.get("header")) or list(sheet.cells.columns)
    own = list(sheet.cells.columns)
    is_shuffled = header != own and sorted(header) == sorted(own)
    if not len({*header}) == len(header) == len(own) or is_shuffled:
        raise DataError(
            f"{name} has the columns {first_few(own, 8)}, and the project has "
            f"{first_few(header, 8)}. Give the project's own file, with its delimiter."
        )
    if sheet.cells.empty:
        raise DataError(f"{name} has no rows. Give the project's own file.")
    cells = sheet.cells.set_axis(header, axis=1).set_axis(list(sheet.lines)).astype(object)
    return cells.mask(cells.isin(_MISSING))
