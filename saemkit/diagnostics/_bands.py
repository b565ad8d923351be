"""A predictive check's rows: a statistic of the real trial, and its range in simulated ones."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array

PLACE = ["output", "stratum", "start", "end", "time", "n"]


def limits(values: Array, level: float) -> Array:
    """[4, ...] from values[trial, ...]: the first trial's, then the others' range and median."""
    return np.r_[values[:1], quantiles(values[1:], [(1 - level) / 2, 0.5, (1 + level) / 2])]


def quantiles(values: Array, shares: Sequence[float] | Array) -> Array:
    """Along the first axis, of those that are not NaN."""
    function: Any = np.nanquantile if np.isnan(values).any() else np.quantile
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(function(values, shares, axis=0))


def band_table(rows: Sequence[tuple[Any, ...]], kinds: list[str]) -> pd.DataFrame:
    """Each row has a PLACE, the `kinds` and the `limits`."""
    table = pd.DataFrame(rows, columns=[*PLACE, *kinds, "observed", "lower", "simulated", "upper"])
    observed = table["observed"]
    return table.assign(outside=(observed < table["lower"]) | (observed > table["upper"]))
