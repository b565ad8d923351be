"""The limits at which each observation is censored, for simulated values to be censored alike."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from saemkit.data._censoring import LIMIT_OF, WORD_FOR, with_role
from saemkit.data._role_table import AnyTable, RoleTable

Floats = NDArray[np.float64]


class Report(NamedTuple):
    """What an assay reports, by role."""

    dv: Floats
    cens: Floats
    limit: Floats


class Assay(NamedTuple):
    """By side: each row's limit, and the other end of its interval. NaN where there is none."""

    ends: dict[int, tuple[Floats, Floats]]
    notes: list[str]

    @classmethod
    def of(cls, data: RoleTable) -> "Assay":
        found = {side: _ends(data, side) for side in LIMIT_OF}
        ends = {side: (x[0], x[1]) for side, x in found.items() if not np.isnan(x[0]).all()}
        notes = [
            f"Values are censored {WORD_FOR[side]} several limits. For simulation, a measured row "
            f"takes its subject's, or else the commonest. Pass {LIMIT_OF[side]}= a column to say."
            for side, (*_, guessed) in found.items()
            if guessed
        ]
        return cls(ends, notes)

    def sides_of(self, rows: Any) -> list[int]:
        return [side for side, (limits, _) in self.ends.items() if not np.isnan(limits[rows]).all()]

    def report(self, values: NDArray[Any], rows: Any) -> Report:
        """Of values[..., row] that were measured without limits."""
        dv = values.astype(float)
        flags = np.zeros(values.shape)
        ends = np.broadcast_to(np.nan, values.shape)
        for side, (limits, others) in self.ends.items():
            limit, other = limits[rows], others[rows]
            beyond = side * (limit - values) > 0
            # No laboratory reports an amount below 0.
            past = (side * (other - values) > 0) & (other != 0)
            dv = np.where(beyond, np.where(past, other, limit), dv)
            flags[beyond], ends = side, np.where(beyond & ~past, other, ends)
        return Report(dv, flags, ends)

    def fill(self, data: AnyTable, values: Floats) -> AnyTable:
        """`data` is one or more copies of the assay's rows, and values[copy, row] their values."""
        dv, flags, ends = self.report(values, slice(None))
        data = with_role(data, "dv", dv.ravel())
        if self.ends or "cens" in data.roles:
            data = with_role(data, "cens", flags.ravel())
        if "limit" in data.roles:
            given = data.role("limit")  # A measured row keeps its own, for the next simulation.
            data = with_role(data, "limit", np.where(flags.ravel(), ends.ravel(), given))
        return data


def _ends(data: RoleTable, side: int) -> tuple[Floats, Floats, bool]:
    """The limits, their other ends, and whether any limit had to be chosen from several."""
    limits, others = data.role(LIMIT_OF[side], np.nan).copy(), data.role("limit", np.nan)
    others = np.where(data.amounts("cens") == -side, np.nan, others)
    rows, guessed = data.observed_rows, False
    if "dv" in data.roles and (data.amounts("cens")[rows] == side).any():
        columns = {"id": data.subject_codes, "value": side * data.role("dv")}
        columns |= {"flag": side * data.amounts("cens"), "other": side * others}
        table = pd.DataFrame(columns).iloc[rows]
        for _, output in table.groupby(data.output_labels[rows]):
            donors = _donors(output)
            own = donors.index == donors
            unknown = np.isnan(limits[donors.index])
            guessed |= bool(output["value"][donors].nunique() > 1 and (unknown & ~own).any())
            taken = unknown | own
            limits[donors.index[taken]] = side * output["value"][donors[taken]]
            lacking = ~(side * (limits - others) > 0)[donors.index]
            others[donors.index[lacking]] = side * output["other"][donors[lacking]]
    return limits, np.where(side * (limits - others) > 0, others, np.nan), guessed


def _donors(rows: pd.DataFrame) -> "pd.Series[int]":
    """For each row of one output, a row that is censored below the limit which it would have."""
    censored = rows[(rows["flag"] > 0) & ~rows["value"].isin(rows["other"].dropna())]
    donors = pd.Series(censored.index, censored.index, dtype=float).reindex(rows.index)
    subjects, measured = rows["id"], rows["value"].where(rows["flag"] == 0, np.inf)
    donors = donors.groupby(subjects).bfill().groupby(subjects).ffill()
    # A value that was measured cannot have been below its limit.
    donors = donors.mask(donors.map(rows["value"]) > measured)
    firsts = pd.Series(censored.index, censored["value"]).groupby(level=0).first()
    for least in measured.groupby(subjects).transform("min"), measured:
        for value in censored["value"].value_counts().index:
            if not donors.hasnans:
                break
            donors = donors.mask(donors.isna() & (value <= least), firsts[value])
    return donors.dropna().astype(int)
