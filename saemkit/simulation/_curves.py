"""Predictions between the observations, for drawing individual fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.data._dataset import Dataset, table_of
from saemkit.model._model import Model
from saemkit.problem._faults import require_solution
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem
from saemkit.problem.events._sampling import Course, courses_of, sampled_at
from saemkit.results._evaluation import Evaluation, phi_of
from saemkit.results._own_effects import typical_phi
from saemkit.results._result import Result, Values, problem_at, problem_of
from saemkit.simulation._grids import following, refined

_POINTS = 150  # To start with. Corners get more.
_MOST_DOSES = 5000  # Beyond this the doses are far closer than a plot's pixels.


def curves(
    model: Model | Result,
    data: Dataset,
    values: Values | None = None,
    *,
    subjects: Sequence[Any] | None = None,
) -> pd.DataFrame:
    """Predicts as `predict` does, but at many times between the observations, to draw a line.

    Args:
        model: A model, or a result whose estimates are to be used.
        data: The data or design, whose doses the curves follow.
        values: Values by name, to use in place of the model's initial ones or the fit's estimates.
        subjects: The labels of the subjects to use. By default, all.

    Examples:
        >>> sk.curves(fit, data, subjects=[1]).columns.tolist()
        ['id', 'output', 'time', 'pred']
    """
    problem = problem_at(model, data, values)
    known = problem.parameters.require_values(problem.model.parameters)
    phis = {"pred": typical_phi(problem, known)}
    parts = []
    places = {label: k for k, label in enumerate(data.subjects.tolist())}
    for label in table_of(data).choose_subjects(subjects):
        subject = places[label]
        for output in np.unique(
            problem.observations.output_of[problem.observations.subject_of == subject]
        ):
            line = _curve(problem, phis, subject, output)
            parts.append(line.assign(id=label, output=problem.model.outputs[output]))
    table = pd.concat(parts, ignore_index=True)
    if table["pred"].isna().any():
        require_solution(problem, phis["pred"])
    return table[["id", "output", "time", "pred"]]


def curve(fit: Evaluation, subject: int, output: int, predictions: Sequence[str]) -> pd.DataFrame:
    return _curve(
        problem_of(fit), {name: phi_of(fit, name) for name in predictions}, subject, output
    )


def _curve(problem: Problem, phis: Mapping[str, Array], subject: int, output: int) -> pd.DataFrame:
    """time, tad, the occasion's number and the predictions, in order of events.

    If the output reads a column that is known only at the observations, so is the curve.
    """
    own = np.flatnonzero(
        (problem.observations.subject_of == subject) & (problem.observations.output_of == output)
    )
    lines, inputs = [own], problem.records.inputs[own][:, _is_column(problem)]
    if not problem.has_solver and (problem.parameters.kappas or np.ptp(inputs, axis=0).any()):
        occasions = problem.table.occasion_codes[problem.observations.rows[own]]
        lines = [own[occasions == code] for code in pd.unique(occasions)]
    return pd.concat([_line(problem, phis, subject, x) for x in lines], ignore_index=True)


def _is_time(problem: Problem) -> Array:
    return np.array([problem.columns.is_time(item) for item in problem.columns.items], bool)


def _is_column(problem: Problem) -> Array:
    is_data = [problem.columns.is_data(item) for item in problem.columns.items]
    return np.array(is_data, bool) & ~_is_time(problem)


def _line(problem: Problem, phis: Mapping[str, Array], subject: int, own: Array) -> pd.DataFrame:
    items, phi = problem.columns.items, np.stack([x[[subject]] for x in phis.values()])
    is_time = _is_time(problem)
    carried = np.array(["ddt" in problem.columns.readers(item) for item in items], bool) & ~is_time
    inputs, rows = problem.records.inputs[own], problem.observations.rows[own]
    times, tad = problem.table.role("time")[rows], problem.table.time_after_dose[rows]
    output = problem.specification.outputs[problem.observations.output_of[own[0]]]
    if not output.has_curve or np.ptp(inputs[:, _is_column(problem) & ~carried], axis=0).any():
        everyone = outputs_at(problem.records, np.stack(list(phis.values()))).prediction
        columns = dict(zip(phis, everyone[:, own], strict=True))
        table = pd.DataFrame(
            {"time": times, "tad": tad, "occasion": problem.occasions.of_row[rows], **columns}
        )
        return table.iloc[np.lexsort((times, problem.table.occasion_codes[rows]))]

    def at(grids: list[Array]) -> pd.DataFrame:
        if problem.has_solver:
            histories, times, tad, occasions, values = sampled_at(
                problem.records, subject, grids, problem.table
            )
            records = problem.records._replace(**histories._asdict())
            given = np.where(carried, values, inputs[0])
        else:
            records = problem.records._replace(histories=problem.records.histories[[subject]])
            times, given, tad = grids[0], inputs[0], np.full(len(grids[0]), np.nan)
            occasions = np.full(len(times), problem.occasions.of_row[rows[0]])
        order = np.argsort(occasions, kind="stable")
        records = records._replace(
            first=np.array([0, len(times)]),
            inputs=np.where(is_time, times[:, None], given)[order],
            family=problem.family.take(np.full(len(times), own[0])),  # Its likelihood is not used.
            occasion_starts=problem.occasions.starts(np.zeros_like(occasions), occasions),
        )
        found = outputs_at(records, phi).prediction[:, np.argsort(order)]
        found[np.isinf(found) & bool(output.event)] = np.nan  # A hazard may be infinite at entry.
        columns = dict(zip(phis, found, strict=True))
        return pd.DataFrame({"time": times, "tad": tad, "occasion": occasions, **columns})

    if problem.has_solver:
        grids = _first_grids(courses_of(problem.records, subject))
    else:
        start = 0 if 0 < times.min() < np.ptp(times) / 4 else times.min()
        grids = [np.union1d(times, following(times[:0], start, times.max(), _POINTS, 1))]
    return at(refined(grids, lambda grids: at(grids)[list(phis)].to_numpy().T))


def _first_grids(courses: list[Course]) -> list[Array]:
    grids = []
    for course, after in zip(courses, [*courses[1:], courses[-1]], strict=True):
        end = max(course.times[-1], after.times[0])
        grid = following(course.dose_times, course.times[0], end, _POINTS, _MOST_DOSES)
        grids.append(np.union1d(grid, course.undosed_times))
    return grids
