"""A study's rows with the order of their events, their occasions and their assay."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saemkit._errors import first_few
from saemkit.data import _cells
from saemkit.data._assay import Assay
from saemkit.data._role_table import RoleTable
from saemkit.data._timeline import Timeline, arrange, filled_occasions, time_after_dose


@dataclass(frozen=True, eq=False, repr=False)
class StudyTable(RoleTable):
    """What a Dataset holds. The rest of saemkit reads the data through this."""

    @property
    def observations(self) -> pd.DataFrame:
        rows = self.observed_rows
        columns = {"id": self.ids, "time": self.role("time"), "dv": self.role("dv", np.nan)}
        if len(self.censored_rows):
            columns["cens"] = self.amounts("cens").astype(np.int64)
        if len(self.dose_rows) or self.is_placebo.any():
            columns["tad"] = self.time_after_dose
        return pd.DataFrame({name: values[rows] for name, values in columns.items()}, index=rows)

    @cached_property
    def checksum(self) -> str:
        if self.file_checksum:
            return self.file_checksum
        return hashlib.sha256(self.frame.to_csv(lineterminator="\n").encode()).hexdigest()

    @property
    def notes(self) -> tuple[str, ...]:
        """Whatever was guessed or left out."""
        notes = list(self.reading_notes)
        unused = ~self.resets & ~self.is_placebo
        unused[self.observed_rows] = unused[self.dose_rows] = False
        if unused.any():
            notes.append(f"Not fitted (no observation, MDV or EVID): {self.locate(unused)}.")
        if (dropped := unused & self.is_censored).any():
            notes.append(f"Censored, but left out by MDV or EVID: {self.locate(dropped)}.")
        notes += self.assay.notes
        if absent := pd.unique(self.ids[self.subject_codes < 0]).tolist():
            notes.append(f"Left out, having no observations: subject {first_few(absent)}.")
        unlabelled = ~unused & (self.labels("occasion") == "")
        if "occasion" in self.roles and unlabelled.any():
            notes.append(f"No occasion, so given the row before's: {self.locate(unlabelled)}.")
        if not len(self.dose_rows):
            return tuple(notes)
        if undosed := np.setdiff1d(
            np.arange(len(self.subjects)), self.subject_codes[self.is_dose | self.is_placebo]
        ).tolist():
            notes.append(f"Given no dose: subject {first_few(self.subjects[undosed].tolist())}.")
        if (idle := (self.amounts("amt") > 0) & ~self.is_dose).any():
            notes.append(f"Amounts that EVID does not mark as doses: {self.locate(idle)}.")
        if (mixed := self.is_dose & (self.amounts("dv") != 0)).any():
            notes.append(f"Values on dose rows are not observations: {self.locate(mixed)}.")
        return (*notes, *self.timeline.notes)

    @cached_property
    def timeline(self) -> Timeline:
        return arrange(self)

    @cached_property
    def occasion_labels(self) -> NDArray[Any]:
        """A row without one has that of the subject's event before, or else after."""
        labels = pd.Series(self.labels("occasion"))
        if "occasion" in self.roles and (labels == "").any():
            labels = filled_occasions(self, self.timeline.rows, self.timeline.restarts)
        return _cells.whole_if_all(labels.replace("", "1")).to_numpy()

    @cached_property
    def occasion_codes(self) -> NDArray[np.intp]:
        if "occasion" not in self.roles:
            return np.zeros(len(self.frame), np.intp)
        return pd.factorize(self.occasion_labels)[0]

    @cached_property
    def time_after_dose(self) -> NDArray[np.float64]:
        return time_after_dose(self, self.timeline)

    @cached_property
    def assay(self) -> Assay:
        return Assay.of(self)
