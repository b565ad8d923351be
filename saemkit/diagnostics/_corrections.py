"""Corrections of a VPC's values for what differs within a bin (Bergstrand and others 2011)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._arguments import is_finite_number, require_choice
from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit._summary import counted
from saemkit.data._study_table import StudyTable

_ROUNDING = 1e-15  # Relative to an output's largest prediction.


class Correction(NamedTuple):
    for_prediction: bool
    for_variability: bool
    scale: str
    lower_bound: float

    def checked(self) -> "Correction":
        require_choice("scale", self.scale, ["ratio", "log", "difference"])
        if not is_finite_number(self.lower_bound):
            raise SaemkitError(f"lower_bound must be a number, not {self.lower_bound!r}.")
        is_on = self.for_prediction or self.for_variability
        if not is_on and (self.scale != "ratio" or self.lower_bound):
            raise SaemkitError("scale and lower_bound go with prediction_corrected=True.")
        if self.scale == "difference" and self.lower_bound:
            raise SaemkitError("A difference needs no lower bound. Leave that out.")
        return self._replace(for_prediction=is_on)

    def usable(self, data: StudyTable, table: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """The rows that it can take, and a note on any others."""
        if not self.for_prediction or self.scale == "difference":
            return table, ()
        heights, bound = table["pred"] - self.lower_bound, f"{self.lower_bound:g}"
        largest = table["pred"].abs().groupby(table.get("output", 0 * heights)).transform("max")
        is_zero = heights.abs() <= _ROUNDING * largest
        faulty = is_zero if is_zero.all() else ~(heights > 0) & ~is_zero
        if faulty.any():
            raise SaemkitError(
                f"Prediction correction needs population predictions above {bound} "
                f"({data.locate(table.index[faulty])}). Give a lower_bound, correct by the "
                "difference, or leave it off and compare like with like by strata=."
            )
        note = (
            f"Left out {counted(is_zero.sum(), 'observation')} whose population prediction is "
            f"{bound}, as before a dose or its lag: {data.locate(table.index[is_zero])}."
        )
        return table[~is_zero], (note,) * bool(is_zero.any())

    def applied(self, values: Array, typical: Array) -> Array:
        """To one bin's values[trial, record], of which the first trial is the real one."""
        if not self.for_prediction:
            return values
        values, typical = values - self.lower_bound, typical - self.lower_bound
        centre = np.median(typical)
        values = (
            values + centre - typical if self.scale == "difference" else values * centre / typical
        )
        if self.for_variability and self.scale == "log":
            if (values <= 0).any():
                raise SaemkitError(
                    f"Some observed or simulated values are not above {self.lower_bound:g}, so "
                    "they have no logarithm. Give a lower lower_bound, or correct by the ratio."
                )
            values = np.exp(_equally_spread(np.log(values), np.log(centre)))
        elif self.for_variability:
            values = _equally_spread(values, centre)
        return values + self.lower_bound


def _equally_spread(values: Array, centre: float) -> Array:
    """A record whose simulations are all censored has no spread, and stays as it is."""
    simulated = pd.DataFrame(values[1:])  # It passes over what was not observed.
    spreads, varies = (
        simulated.std(ddof=0).to_numpy(),
        (simulated.max() > simulated.min()).to_numpy(),
    )
    factors = np.median(spreads[varies]) / np.where(varies, spreads, 1) if varies.any() else 1
    return np.asarray(centre + (values - centre) * np.where(varies, factors, 1))
