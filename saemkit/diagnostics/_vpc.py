"""The visual predictive check, as tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_count, require_share
from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit._summary import counted
from saemkit.data._censoring import WORD_FOR
from saemkit.data._strata import strata_of
from saemkit.data._study_table import StudyTable
from saemkit.diagnostics._bins import breaks_for
from saemkit.diagnostics._outputs import by_output, on_axis
from saemkit.diagnostics._simulations import simulated_trials
from saemkit.estimation._threads import ThreadPool
from saemkit.results._evaluation import Evaluation, require_evaluation
from saemkit.results._result import problem_of

_ROUNDING = 1e-15  # Relative to an output's largest prediction.


@dataclass(frozen=True, eq=False)
class PredictiveCheck:
    """The tables of a visual predictive check, from `vpc`.

    Attributes:
        bands: A row for each output, stratum, bin and percentile.
        points: The observations, after any prediction correction.
        censored: A row for each bin and side of the limits, with the share of values beyond it.
        notes: Which observations a prediction correction left out.
    """

    bands: pd.DataFrame
    points: pd.DataFrame
    censored: pd.DataFrame
    notes: tuple[str, ...] = ()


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
    output: str | None = None,
    time_after_dose: bool = False,
    log_x: bool = False,
    seed: int | None = 1,
    threads: int | None = None,
    progress: bool = True,
) -> PredictiveCheck:
    """Percentiles of the observations in each bin, and the range of those in simulated trials.

    Each output is checked alone. Simulated values are censored as the data are.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        bins: The most that `method` may make, or else a list of breaks.
        method: "equal" counts, equal "width", or "optimal", which finds clusters of times.
        strata: A column, whose values are checked apart. Many numbers are cut into thirds.
        prediction_corrected: Whether to scale each value to its bin's median prediction.
        percentiles: Those to compare.
        level: The coverage of the band about each.
        simulations: The number of simulated trials.
        subjects: The labels of the subjects to use. By default, all.
        output: The name of one output, if there are several.
        time_after_dose: Whether to bin the time after the last dose.
        log_x: Whether to bin the logarithm of time.
        seed: The same seed gives the same result. With None, one is drawn.
        threads: How many to use. By default, as many as the work repays. The result is the same.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> list(sk.vpc(fit).bands.columns[-5:])
        ['observed', 'lower', 'simulated', 'upper', 'outside']
    """
    require_evaluation(fit)
    require_count("simulations", simulations, 20)
    require_share("level", level)
    if (
        not np.ndim(percentiles)
        or not len(percentiles)
        or not all(0 < p < 100 for p in percentiles)
    ):
        raise SaemkitError(f"percentiles must be a list between 0 and 100, not {percentiles!r}.")
    problem, generator = problem_of(fit), np.random.default_rng(checked_seed(seed))
    simulated = np.empty((simulations, len(problem.observations.rows)), np.float32)
    with ThreadPool(threads, progress) as pool:
        pool.progress.plan({"Simulations": 1})
        for draws in simulated_trials(fit, simulations, generator, pool):
            simulated[:, draws.batch.rows] = draws.as_measured
    table = fit.predictions.assign(record=problem.observations.file_order)
    table = on_axis(
        table[table["id"].isin(problem.table.choose_subjects(subjects))], time_after_dose
    )
    table = pd.concat(by_output(table, output).values()).sort_index()
    table, notes = _scalable(problem.table, table) if prediction_corrected else (table, ())

    bands, points, shares = [], [], []
    marks, flags = [(1 - level) / 2, 0.5, (1 + level) / 2], problem.table.amounts("cens")
    for name, rows in by_output(table, output).items():
        sides = problem.table.assay.sides_of(rows.index)
        for label, places in strata_of(problem.table, strata, rows.index.to_numpy()).items():
            stratum = rows.iloc[places]
            breaks = breaks_for(stratum["time"].to_numpy(), bins, method, log_x)
            for members, start, end in _binned(stratum, breaks):
                typical = members["pred"].to_numpy()
                # Bergstrand, Hooker, Wallin and Karlsson (2011).
                scale = np.median(typical) / typical if prediction_corrected else 1.0
                points.append(members.assign(dv=members["dv"] * scale, stratum=label))
                place = name, label, start, end, members["time"].median(), len(members)
                trials = problem.table.assay.report(simulated[:, members["record"]], members.index)
                observed = np.percentile(points[-1]["dv"], percentiles)
                expected = np.percentile(trials.dv * scale, percentiles, axis=1)
                found = zip(
                    percentiles, observed, *np.quantile(expected, marks, axis=1), strict=True
                )
                bands += [(*place, *row) for row in found]
                for side in sides:
                    share = np.mean(flags[members.index] == side)
                    limits = np.quantile((trials.cens == side).mean(axis=1), marks)
                    shares.append((*place, WORD_FOR[side], share, *limits))
    return PredictiveCheck(
        _table(bands, "percentile", "output" in table),
        pd.concat(points).filter(["id", "time", "dv", "cens", "output", "stratum"]).sort_index(),
        _table(shares, "side", "output" in table),
        notes,
    )


def _scalable(data: StudyTable, table: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The rows that a prediction correction can take, and a note on any others."""
    sizes = table["pred"].abs()
    largest = sizes.groupby(table.get("output", 0 * table["time"])).transform("max")
    is_zero = sizes <= _ROUNDING * largest
    faulty = is_zero if is_zero.all() else ~(table["pred"] > 0) & ~is_zero
    if faulty.any():
        raise SaemkitError(
            "Prediction correction needs population predictions above 0 "
            f"({data.locate(table.index[faulty])}). Leave it off, and compare like with like by "
            "strata=."
        )
    note = (
        f"Left out {counted(is_zero.sum(), 'observation')} whose population prediction is 0, as "
        f"before a dose or its lag: {data.locate(table.index[is_zero])}."
    )
    return table[~is_zero], (note,) * bool(is_zero.any())


def _table(rows: Sequence[tuple[Any, ...]], kind: str, has_outputs: bool) -> pd.DataFrame:
    columns = ["output", "stratum", "start", "end", "time", "n", kind]
    table = pd.DataFrame(rows, columns=[*columns, "observed", "lower", "simulated", "upper"])
    table["outside"] = ~table["observed"].between(table["lower"], table["upper"])
    return table if has_outputs else table.drop(columns="output")


def _binned(rows: pd.DataFrame, breaks: Array) -> Iterator[tuple[pd.DataFrame, float, float]]:
    edges = np.r_[rows["time"].min(), breaks, rows["time"].max()]
    which = np.searchsorted(breaks, rows["time"], side="right")
    for k in np.unique(which):
        yield rows[which == k], edges[k], edges[k + 1]
