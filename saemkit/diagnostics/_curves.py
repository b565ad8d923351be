"""Predictions between the observations, for drawing individual fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saemkit.data._dataset import Dataset
from saemkit.diagnostics._grids import following, refined
from saemkit.estimation._evaluate import Values, problem_at
from saemkit.estimation._events import mark_loads, sample_events
from saemkit.estimation._histories import with_events
from saemkit.estimation._problem import Problem
from saemkit.estimation._results import Evaluation, Result
from saemkit.kernels._density import Records
from saemkit.kernels._lanes import Array
from saemkit.kernels.solvers import _system as field
from saemkit.model._model import Model

_POINTS, _MOST_DOSES = 150, 5000


def curves(
    model: Model | Result,
    data: Dataset,
    values: Values | None = None,
    *,
    subjects: Sequence[Any] | None = None,
) -> pd.DataFrame:
    """As `predict`, but at many times between each subject's observations, to draw a line.

    >>> sk.curves(fit, data, subjects=[1]).columns.tolist()
    ['id', 'output', 'time', 'pred']
    """
    problem = problem_at(model, data, values)
    phis, parts = {"pred": problem.typical(problem.require_values(problem.model.parameters))}, []
    places = {label: k for k, label in enumerate(data.subjects.tolist())}
    for label in data._choose_subjects(subjects):
        subject = places[label]
        for output in np.unique(problem.output_of[problem.subject_of == subject]):
            line = _curve(problem, phis, subject, output)
            parts.append(line.assign(id=label, output=problem.model.outputs[output]))
    table = pd.concat(parts, ignore_index=True)
    if table["pred"].isna().any():
        problem.require_solution(phis["pred"])
    return table[["id", "output", "time", "pred"]]


def curve(fit: Evaluation, subject: int, output: int, predictions: Sequence[str]) -> pd.DataFrame:
    return _curve(fit._problem, {name: fit._phi(name) for name in predictions}, subject, output)


def _curve(problem: Problem, phis: Mapping[str, Array], subject: int, output: int) -> pd.DataFrame:
    """time, tad, the occasion's number and the predictions, in order of events.

    If the output reads a column that is known only at the observations, so is the curve.
    """
    own = np.flatnonzero((problem.subject_of == subject) & (problem.output_of == output))
    courses, inputs = [own], problem.records.inputs[own][:, ~_is_time(problem)]
    if not problem.model.states and (problem.kappas or np.ptp(inputs, axis=0).any()):
        occasions = problem.data._occasion_codes[problem.rows[own]]
        courses = [own[occasions == code] for code in pd.unique(occasions)]
    return pd.concat([_course(problem, phis, subject, x) for x in courses], ignore_index=True)


def _is_time(problem: Problem) -> Array:
    return np.array([problem.columns.is_time(item) for item in problem.columns.items], bool)


def _course(problem: Problem, phis: Mapping[str, Array], subject: int, own: Array) -> pd.DataFrame:
    items, phi = problem.columns.items, np.stack([x[[subject]] for x in phis.values()])
    is_time = _is_time(problem)
    carried = np.array(["ddt" in problem.columns.readers(item) for item in items], bool) & ~is_time
    inputs, rows = problem.records.inputs[own], problem.rows[own]
    times, tad = problem.data._role("time")[rows], problem.data._time_after_dose[rows]
    if np.ptp(inputs[:, ~is_time & ~carried], axis=0).any():
        everyone = problem.outputs(np.stack(list(phis.values()))).prediction
        columns = dict(zip(phis, everyone[:, own], strict=True))
        table = pd.DataFrame(
            {"time": times, "tad": tad, "occasion": problem.occasions.of_row[rows], **columns}
        )
        return table.iloc[np.lexsort((times, problem.data._occasion_codes[rows]))]

    def at(grids: list[Array]) -> pd.DataFrame:
        if problem.model.states:
            records, samples, tad = _through_events(problem, subject, grids)
            times, occasions = samples[:, field.TIME], samples[:, field.OCCASION].astype(np.intp)
            given = np.where(carried, samples[:, field.FIELDS :], inputs[0])
        else:
            records = problem.records._replace(histories=problem.records.histories[[subject]])
            times, given, tad = grids[0], inputs[0], np.full(len(grids[0]), np.nan)
            occasions = np.full(len(times), problem.occasions.of_row[rows[0]])
        order = np.argsort(occasions, kind="stable")
        records = records._replace(
            first=np.array([0, len(times)]),
            inputs=np.where(is_time, times[:, None], given)[order],
            bounds=np.zeros((len(times), 2)),
            cuts=problem.occasions.cuts(np.zeros_like(occasions), occasions),
        )
        found = problem.outputs(phi, records).prediction[:, np.argsort(order)]
        columns = dict(zip(phis, found, strict=True))
        return pd.DataFrame({"time": times, "tad": tad, "occasion": occasions, **columns})

    if problem.model.states:
        grids = _first_grids(_spells(problem, subject))
    else:
        start = 0 if 0 < times.min() < np.ptp(times) / 4 else times.min()
        grids = [np.union1d(times, following(times[:0], start, times.max(), _POINTS, 1))]
    return at(refined(grids, lambda grids: at(grids)[list(phis)].to_numpy().T))


def _spells(problem: Problem, subject: int) -> list[Array]:
    """The subject's events from each reset to the next, with no records."""
    history = problem.records.histories[subject]
    events = problem.records.events[history["first"] : history["last"]].copy()
    events[:, field.RECORD] = -1
    return np.split(events, np.flatnonzero(events[:, field.RESET])[1:])


def _first_grids(spells: list[Array]) -> list[Array]:
    grids = []
    for spell, following_one in zip(spells, [*spells[1:], spells[-1]], strict=True):
        times = spell[:, field.TIME]
        end = max(times[-1], following_one[0, field.TIME])
        grid = following(_dose_times(spell), times[0], end, _POINTS, _MOST_DOSES)
        grids.append(np.union1d(grid, times[spell[:, field.STATE] < 0]))
    return grids


def _through_events(
    problem: Problem, subject: int, grids: list[Array]
) -> tuple[Records, Array, Array]:
    """The subject's records with samples at these times, those samples, and their tad."""
    backward = problem.data._conventions.carry == "backward"
    parts, tads = [], []
    for spell, grid in zip(_spells(problem, subject), grids, strict=True):
        times, given = spell[:, field.TIME], _dose_times(spell)
        places = np.searchsorted(times, grid, side="right")
        samples = spell[
            np.minimum(places - 1 + backward * (grid > times[places - 1]), len(spell) - 1)
        ]
        samples[:, : field.OCCASION] = sample_events(grid, 0)[:, : field.OCCASION]
        samples[:, field.SPAN] = spell[0, field.SPAN]
        parts.append(np.insert(spell, places, samples, axis=0))
        tads.append(grid - np.r_[np.nan, given][np.searchsorted(given, grid, side="right")])
    table = np.vstack(parts)
    is_sample = table[:, field.RECORD] >= 0
    table[is_sample, field.RECORD] = np.argsort(
        np.argsort(table[is_sample, field.OCCASION], kind="stable")
    )
    mark_loads(table, problem.data)
    histories = with_events(problem.records.histories[[subject]], table, np.array([0, len(table)]))
    return problem.records._replace(**histories._asdict()), table[is_sample], np.concatenate(tads)


def _dose_times(events: Array) -> Array:
    trains = events[:, [field.TIME, field.INTERVAL, field.COUNT]]
    return np.sort(np.concatenate([time + gap * np.arange(count) for time, gap, count in trains]))
