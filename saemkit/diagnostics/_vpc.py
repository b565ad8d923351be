"""The visual predictive check, as tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_count, require_share
from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit.data._censoring import WORD_FOR
from saemkit.data._covariates import Covariates
from saemkit.data._roles import require_column
from saemkit.data._strata import strata_of
from saemkit.diagnostics._bins import breaks_for
from saemkit.diagnostics._corrections import Correction
from saemkit.diagnostics._outputs import by_output, on_axis
from saemkit.diagnostics._simulations import simulated_trials
from saemkit.estimation._threads import ThreadPool
from saemkit.problem._problem import Problem
from saemkit.results._evaluation import Evaluation, require_evaluation
from saemkit.results._result import problem_of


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
    bins: int | Sequence[float] | None = None,
    method: Literal["equal", "width", "optimal"] = "equal",
    strata: str | Sequence[str] | None = None,
    x: str | None = None,
    prediction_corrected: bool = False,
    variability_corrected: bool = False,
    scale: Literal["ratio", "log", "difference"] = "ratio",
    lower_bound: float = 0.0,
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
        bins: The most that `method` may make, or else a list of breaks. By default there are 10,
            and "equal" ones are cut further where time grows by half, to show the absorption.
        method: "equal" counts, equal "width", or "optimal", which finds clusters of times.
        strata: One column or several, whose values are checked apart. Many numbers are cut into
            thirds.
        x: A column, or "pred", to bin in place of time. The tables still call it `time`.
        prediction_corrected: Whether to move each value to its bin's median prediction.
        variability_corrected: Whether to give each value its bin's median spread as well.
        scale: "ratio" multiplies the values, "log" corrects their logarithms, and "difference"
            adds to them, which suits data that are logarithms already.
        lower_bound: The least that a value could be, from which ratios are taken.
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
    if x is not None and time_after_dose:
        raise SaemkitError("The x axis is either the time after dose or a column. Choose one.")
    correction = Correction(
        prediction_corrected, variability_corrected, scale, lower_bound
    ).checked()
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
    table, notes = correction.usable(problem.table, _against(problem, table, x))

    bands, points, shares = [], [], []
    marks, flags = [(1 - level) / 2, 0.5, (1 + level) / 2], problem.table.amounts("cens")
    for name, rows in by_output(table, output).items():
        sides = problem.table.assay.sides_of(rows.index)
        for label, places in strata_of(problem.table, strata, rows.index.to_numpy()).items():
            stratum = rows.iloc[places]
            breaks = breaks_for(stratum["time"].to_numpy(), bins, method, log_x)
            for members, start, end in _binned(stratum, breaks):
                trials = problem.table.assay.report(simulated[:, members["record"]], members.index)
                values = np.vstack([members["dv"], trials.dv])
                values = correction.applied(values, members["pred"].to_numpy())
                points.append(members.assign(dv=values[0], stratum=label))
                place = name, label, start, end, members["time"].median(), len(members)
                observed = np.percentile(values[0], percentiles)
                expected = np.percentile(values[1:], percentiles, axis=1)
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


def _against(problem: Problem, table: pd.DataFrame, x: str | None) -> pd.DataFrame:
    """With a column, or the population prediction, in place of the time."""
    if x is None:
        return table
    if x == "pred" and x not in problem.table.columns:
        return table.assign(time=table["pred"])
    column = require_column(x, [*problem.table.columns, "pred"], "x=")
    if problem.table.levels(column):
        raise SaemkitError(f"{column} holds labels, so it cannot be the x axis. Use it as strata=.")
    return table.assign(
        time=Covariates(problem.table).for_rows(column, None, table.index.to_numpy())
    )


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
