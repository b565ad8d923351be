"""The visual predictive check, as tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_count, require_share
from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit.data._censoring import WORD_FOR
from saemkit.data._covariates import Covariates
from saemkit.data._roles import require_column
from saemkit.data._strata import strata_of
from saemkit.data._study_table import StudyTable
from saemkit.diagnostics._bands import band_table, limits, quantiles
from saemkit.diagnostics._bins import binned, breaks_for
from saemkit.diagnostics._corrections import Correction
from saemkit.diagnostics._event_curves import event_curves
from saemkit.diagnostics._outputs import by_output, on_axis
from saemkit.diagnostics._shares import Classes, classes_of, shares
from saemkit.diagnostics._simulations import WholeTrials, whole_trials
from saemkit.estimation._threads import ThreadPool
from saemkit.model._outputs import Output
from saemkit.problem._problem import Problem
from saemkit.results._evaluation import Evaluation, require_evaluation, split_by
from saemkit.results._result import problem_of
from saemkit.simulation._draws import require_sampler
from saemkit.simulation._follow_ups import follow_ups_in


@dataclass(frozen=True, eq=False)
class PredictiveCheck:
    """The tables of a visual predictive check, from `vpc`.

    Attributes:
        bands: A row for each output, stratum, bin and percentile. Categories, counts and events
            have a `statistic` in place of a percentile.
        points: The observations, after any prediction correction.
        censored: A row for each bin and side of the limits, with the share of values beyond it.
        notes: What was left out, and what the simulation assumed.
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

    Each output is checked alone. Simulated values are censored as the data are. Categories and
    counts are checked by their shares, and events by their Kaplan-Meier curve or their mean number.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        bins: The most that `method` may make, or else a list of breaks. By default there are 10,
            and "equal" ones are cut further where time grows by half, to show the absorption.
        method: "equal" counts, equal "width", or "optimal", which finds clusters of times.
        strata: One column or several, whose values are checked apart. Many numbers are cut into
            thirds. A latent covariate will do too.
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
    fit = split_by(fit, strata)
    problem, generator = problem_of(fit), np.random.default_rng(checked_seed(seed))
    table = fit.predictions.assign(record=problem.observations.file_order)
    table = table[table["id"].isin(problem.table.choose_subjects(subjects))]
    parts, notes = _checked_outputs(problem, table, output)
    if (correction.for_prediction or x or time_after_dose) and all(k.event for k, _ in parts):
        raise SaemkitError("Events are checked against time, with no correction. Use strata=.")
    if correction.for_prediction and not any(k.error for k, _ in parts):
        raise SaemkitError("Categories and counts take no prediction correction. Use strata=.")
    with ThreadPool(threads, progress) as pool:
        pool.progress.plan({"Simulations": 1})
        trials = whole_trials(fit, simulations, generator, pool)
    found = _Rows([], [table.iloc[:0].assign(stratum="")], [])
    for own, rows in parts:
        if own.event:
            found.bands.extend(_of_events(problem, own.name, rows, strata, trials, level))
            continue
        rows = _against(problem, on_axis(rows, time_after_dose), x)
        rows = rows[problem.family.counted[rows["record"]]]
        rows, left_out = correction.usable(problem.table, rows) if own.error else (rows, ())
        notes += left_out
        classes = classes_of(own, problem.categories, rows["dv"].to_numpy())
        sides = problem.table.assay.sides_of(rows.index)
        statistics = _Statistics(percentiles, correction, classes, sides, level)
        for label, places in strata_of(problem.table, strata, rows.index.to_numpy()).items():
            stratum = rows.iloc[places].assign(stratum=label)
            breaks = breaks_for(stratum["time"].to_numpy(), bins, method, log_x)
            for members, start, end in binned(stratum, breaks):
                place = own.name, label, start, end, members["time"].median(), len(members)
                statistics.add(problem.table, members, trials.values, place, found)
    unused = ["output"] * ("output" not in table)
    bands = band_table(found.bands, ["percentile", "statistic"]).drop(columns=unused)
    points = pd.concat(found.points[1:] or found.points).sort_index()
    return PredictiveCheck(
        bands.drop(columns=["statistic"] * all(x.error for x, _ in parts)),
        points.filter(["id", "time", "dv", "cens", "output", "stratum"]),
        band_table(found.censored, ["side"]).drop(columns=unused),
        (*notes, *trials.outcomes.notes),
    )


class _Rows(NamedTuple):
    bands: list[tuple[Any, ...]]
    points: list[pd.DataFrame]
    censored: list[tuple[Any, ...]]


class _Statistics(NamedTuple):
    """What is compared in each of an output's bins: the classes' shares, or else percentiles."""

    percentiles: Sequence[float]
    correction: Correction
    classes: Classes
    sides: list[int]
    level: float

    def add(
        self, data: StudyTable, rows: pd.DataFrame, drawn: Array, place: Any, found: _Rows
    ) -> None:
        reported = data.assay.report(drawn[:, rows["record"]], rows.index)
        values = np.vstack([rows["dv"], reported.dv])
        for name, x in shares(values, self.classes).items():
            found.bands.append((*place, np.nan, name, *limits(x, self.level)))
        if not self.classes:
            values = self.correction.applied(values, rows["pred"].to_numpy())
            each = quantiles(values.T, np.divide(self.percentiles, 100))
            for percentile, x in zip(self.percentiles, each, strict=True):
                found.bands.append((*place, percentile, "percentile", *limits(x, self.level)))
        found.points.append(rows.assign(dv=values[0]))
        flags = np.vstack([data.amounts("cens")[rows.index], reported.cens])
        beyond: Classes = {WORD_FOR[side]: (side - 0.5, side + 0.5) for side in self.sides}
        for word, x in shares(np.where(np.isnan(values), np.nan, flags), beyond).items():
            found.censored.append((*place, word, *limits(x, self.level)))


def _checked_outputs(
    problem: Problem, table: pd.DataFrame, chosen: str | None
) -> tuple[list[tuple[Output, pd.DataFrame]], tuple[str, ...]]:
    """Those that can be simulated, each with its rows, and a note on any others."""
    parts = [(problem.output_named(k), rows) for k, rows in by_output(table, chosen).items()]
    if not (kept := [x for x in parts if x[0].can_be_drawn]):
        require_sampler(problem)
    others = (x.name for x, _ in parts if not x.can_be_drawn)
    return kept, tuple(f"Left out {name}, as loglik(...) cannot be simulated." for name in others)


def _of_events(
    problem: Problem,
    name: str,
    rows: pd.DataFrame,
    strata: str | Sequence[str] | None,
    trials: WholeTrials,
    level: float,
) -> Iterator[tuple[Any, ...]]:
    """A row for each time on each curve. A follow-up is in the stratum of the row that opens it."""
    output, observations = problem.model.outputs.index(name), problem.observations
    follow_ups, own = follow_ups_in(problem)[output], observations.output_of == output
    drawn = trials.outcomes.events.get(output, trials.values[:, own & observations.counted])
    shown = np.flatnonzero(np.isin(follow_ups.starts, rows.index))
    for label, places in strata_of(problem.table, strata, follow_ups.starts[shown]).items():
        statistic, *columns, curves = event_curves(problem.table, follow_ups, shown[places], drawn)
        for time, count, *found in zip(*columns, *limits(curves, level), strict=True):
            yield name, label, time, time, time, count, np.nan, statistic, *found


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
