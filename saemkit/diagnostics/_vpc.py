"""The visual predictive check, as tables."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_count, require_share
from saemkit._errors import DataError, SaemkitError
from saemkit.data._dataset import Dataset
from saemkit.data._roles import require_column
from saemkit.diagnostics._bins import breaks_for
from saemkit.diagnostics._draws import as_measured, draw, require_evaluation
from saemkit.estimation._results import Evaluation
from saemkit.kernels._lanes import Array

_MOST_STRATA = 12
_GROUPS_OF_A_NUMBER = 3


class PredictiveCheck(NamedTuple):
    """`bands` has a row for each stratum, bin and percentile. `points` are the observations."""

    bands: pd.DataFrame
    points: pd.DataFrame


def vpc(
    fit: Evaluation,
    *,
    bins: int | Sequence[float] = 10,
    method: Literal["equal", "width", "optimal"] = "equal",
    strata: str | None = None,
    prediction_corrected: bool = False,
    percentiles: Sequence[float] = (5, 50, 95),
    level: float = 0.95,
    simulations: int = 500,
    subjects: Sequence[Any] | None = None,
    log_x: bool = False,
    seed: int | None = 1,
) -> PredictiveCheck:
    """Percentiles of the observations in each bin, and the range of those in simulated trials.

    `bins` is the most that `method` may make, or else a list of breaks. `strata` is a column.

    >>> list(sk.vpc(fit).bands.columns[-5:])
    ['observed', 'lower', 'simulated', 'upper', 'outside']
    """
    require_evaluation(fit)
    require_count("simulations", simulations, 20)
    require_share("level", level)
    if not np.ndim(percentiles) or not len(percentiles) or not all(0 < p < 100 for p in percentiles):
        raise SaemkitError(f"percentiles must be a list between 0 and 100, not {percentiles!r}.")
    problem, generator = fit._problem, np.random.default_rng(checked_seed(seed))
    points = fit.predictions.iloc[np.argsort(problem.file_order)]
    times, observed, typical = (points[name].to_numpy(copy=True) for name in ("time", "dv", "pred"))
    simulated = np.empty((simulations, len(times)), np.float32)
    for draws in draw(problem, fit._values, simulations, generator):
        simulated[:, draws.batch.rows] = as_measured(problem, draws.observed)
    chosen = points["id"].isin(fit.data._choose_subjects(subjects)).to_numpy()
    if prediction_corrected and not (typical[chosen] > 0).all():
        rows = fit.data._locate(problem.rows[chosen & ~(typical > 0)])
        raise SaemkitError(f"Prediction correction needs population predictions above 0 ({rows}).")

    labels, bands = np.full(len(times), "", object), []
    for label, members in _strata(fit.data, strata, problem.rows, chosen):
        labels[members] = label
        for rows, start, end in _binned(members, times, breaks_for(times[members], bins, method, log_x)):
            # Bergstrand, Hooker, Wallin and Karlsson (2011).
            scale = np.median(typical[rows]) / typical[rows] if prediction_corrected else 1.0
            observed[rows] *= scale
            trials = np.percentile(simulated[:, rows] * scale, percentiles, axis=1)
            limits = np.quantile(trials, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1)
            place = label, start, end, np.median(times[rows]), len(rows)
            found = zip(percentiles, np.percentile(observed[rows], percentiles), *limits, strict=True)
            bands += [(*place, *row) for row in found]
    columns = ["stratum", "start", "end", "time", "n", "percentile"]
    table = pd.DataFrame(bands, columns=[*columns, "observed", "lower", "simulated", "upper"])
    table["outside"] = ~table["observed"].between(table["lower"], table["upper"])
    points = points[["id", "time"]].assign(dv=observed, stratum=labels)[chosen].sort_index()
    return PredictiveCheck(table, points)


def _binned(members: Array, times: Array, breaks: Array) -> Iterator[tuple[Array, float, float]]:
    edges = np.r_[times[members].min(), breaks, times[members].max()]
    which = np.searchsorted(breaks, times[members], side="right")
    for k in np.unique(which):
        yield members[which == k], edges[k], edges[k + 1]


def _strata(
    data: Dataset, name: str | None, rows: Array, chosen: Array
) -> Iterator[tuple[str, Array]]:
    """A column with many different numbers is cut into thirds."""
    if name is None:
        yield "", np.flatnonzero(chosen)
        return
    column = require_column(name, data._columns, "strata=")
    cells = data._table[column]
    by_subject = cells.groupby(data._subject_codes)
    cells = cells.fillna(by_subject.transform("first").where(by_subject.transform("nunique") == 1))
    cells = cells.iloc[rows[chosen]]
    if cells.isna().any():
        raise DataError(f"{column} is missing ({data._locate(cells.index[cells.isna()])}). Fill it in.")
    if cells.nunique() <= _MOST_STRATA // 2 or cells.dtype != float:
        groups = cells
    else:
        groups = pd.qcut(cells, _GROUPS_OF_A_NUMBER, labels=False, duplicates="drop")
    if groups.nunique() > _MOST_STRATA:
        raise DataError(f"{column} has {groups.nunique()} levels. Group them into {_MOST_STRATA} or fewer.")
    for _, places in sorted(cells.groupby(groups, observed=True).indices.items(), key=lambda x: x[0]):
        values = cells.iloc[places]
        ends = [f"{x:g}" for x in (values.min(), values.max())] if cells.dtype == float else [str(values.iloc[0])]
        yield f"{column} {' to '.join(dict.fromkeys(ends))}", np.flatnonzero(chosen)[places]
