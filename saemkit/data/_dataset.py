"""A study's records, as users hold them."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from saemkit._errors import DataError
from saemkit._summary import Summarised, Summary
from saemkit.data import _naive
from saemkit.data._censoring import Limits, with_censoring, with_limits
from saemkit.data._display import describe_data
from saemkit.data._study_table import StudyTable


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Summarised):
    """A study's records, checked, with the part that each column plays.

    `read_data`, `regimen` and `simulate` make one. It never changes, and the tables and
    dictionaries taken from it are copies.

    Examples:
        >>> data.roles["dv"], len(data.subjects)
        ('Concentration', 12)
    """

    _study: StudyTable

    @property
    def source(self) -> str:
        """The file's name, or where else the data came from."""
        return self._study.source

    @property
    def table(self) -> pd.DataFrame:
        """Every row and column, in the order given."""
        return self._study.frame.copy()

    @property
    def roles(self) -> dict[str, str]:
        """The column that plays each role, such as "id", "time" or "amt"."""
        return dict(self._study.roles)

    @property
    def units(self) -> dict[str, str]:
        """The units of each column that has them."""
        return dict(self._study.units)

    @property
    def labels(self) -> dict[str, str]:
        """What plots call each column or output that has been given a label."""
        return dict(self._study.axis_names)

    @property
    def observations(self) -> pd.DataFrame:
        """id, time and dv of the rows to fit, in the order given and indexed as in `table`.

        Data with doses also have `tad`, the time after the last one. Censored data have `cens`,
        which is 1 or -1 where `dv` is a limit that the value is below or above.
        """
        return self._study.observations

    @property
    def subjects(self) -> "pd.Index[Any]":
        """The subjects who have observations, in order of appearance."""
        return self._study.subjects

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that differ only between subjects, but for text with over 20 levels."""
        columns, levels = self._study.covariate_columns, self._study.levels
        return tuple(x for x in columns if len(levels(x) or ()) <= 20)

    @property
    def checksum(self) -> str:
        """SHA-256 of the file that was read, or else of the table as CSV."""
        return self._study.checksum

    @property
    def notes(self) -> tuple[str, ...]:
        """Whatever was guessed or left out."""
        return self._study.notes

    def censor(self, loq: Limits | None = None, uloq: Limits | None = None) -> "Dataset":
        """The data as an assay with these limits would report them. Simulations obey them too.

        Args:
            loq: The lower limit of quantification, or a dictionary of them by output.
            uloq: The upper limit, in the same way.

        Examples:
            >>> int(data.censor(loq=1).observations["cens"].sum())
            4
        """
        limits = {k: x for k, x in {"loq": loq, "uloq": uloq}.items() if x is not None}
        if not limits:
            raise DataError("Give loq, uloq or both, as in data.censor(loq=0.05).")
        censored = with_censoring(with_limits(self._study, limits))
        return Dataset(replace(censored, file_checksum=None))

    def omit_censored(self) -> "Dataset":
        """The data without their censored values: the method M1, which is biased.

        Examples:
            >>> len(data.censor(loq=1).omit_censored().observations)
            116
        """
        return Dataset(_naive.omit(self._study))

    def impute_censored(self, value: float | None = None) -> "Dataset":
        """The data with a subject's first censored value imputed, and the rest omitted.

        This is the method M2, which is biased. Each output and occasion has its own first.

        Args:
            value: What to impute. By default it is half the limit.

        Examples:
            >>> float(data.censor(loq=1).impute_censored().observations["dv"].min())
            0.5
        """
        return Dataset(_naive.impute(self._study, value))

    def summary(self) -> Summary:
        """The counts, each column's role and range, and the notes."""
        return describe_data(self._study)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Dataset):
            return NotImplemented
        own, others = (
            (x.roles, x.units, x.axis_names, x.conventions) for x in (self._study, other._study)
        )
        return own == others and self._study.frame.equals(other._study.frame)

    def __hash__(self) -> int:
        return hash((self._study.frame.shape, *self._study.columns))


def table_of(data: Dataset) -> StudyTable:
    """What the dataset holds, for the rest of saemkit. Nothing of it is copied."""
    return data._study
