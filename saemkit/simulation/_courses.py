"""A design's events without its samples, so that an output can be had at any times.

A course is a subject's events for as long as its time runs on. Courses with the same events are
of one kind, and the engine solves as many of those at once as it has lanes.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError, ModelError, first_few, warn
from saemkit.kernels.density._records import Records
from saemkit.kernels.families._families import Families
from saemkit.kernels.families._outputs import Outputs
from saemkit.kernels.numerics._lanes import WIDTH
from saemkit.kernels.solvers import _system as field
from saemkit.model._outputs import OUTPUT, RANK
from saemkit.problem._faults import reason_for
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem, whole_records
from saemkit.problem.events._histories import with_events
from saemkit.problem.events._table import mark_loads, sample_events

_JUST = 4e-13  # Of the times: beyond what the solvers take for a tie.


class Blocks(NamedTuple):
    """Draws of courses, as many to a block as there are lanes."""

    kinds: Array  # [block]
    phi: Array  # [lane, block, entry]
    places: Array  # [lane, block]: in a flat array of [draw, course]. Spare lanes repeat one.

    def take(self, blocks: Array | slice) -> "Blocks":
        return Blocks(self.kinds[blocks], self.phi[:, blocks], self.places[:, blocks])


@dataclass(frozen=True, eq=False)
class Courses:
    problem: Problem
    records: Records  # With a history for each kind.
    subjects: Array  # [course]
    kinds: Array  # [course]
    events: Array  # Those of kind k run from first[k] to first[k + 1].
    first: Array
    inputs: Array  # [event, column]: what the output reads from then on.
    output: int

    @property
    def labels(self) -> "pd.Index[Any]":
        ids = self.problem.table.subjects[self.subjects]
        if ids.is_unique:
            return ids
        periods = np.arange(len(ids)) - np.searchsorted(self.subjects, self.subjects) + 1
        return pd.MultiIndex.from_arrays([ids, periods], names=["id", "period"])

    def just(self, start: float, end: float) -> float:
        """A time so far from a dose is before it, or after it."""
        return _JUST * max(abs(start), abs(end), np.abs(self.events[:, field.TIME]).max())

    def blocks(self, phi: Array, chosen: slice = slice(None)) -> Blocks:
        """For the chosen courses, from phi[draw, subject, entry]."""
        kinds = np.tile(self.kinds[chosen], len(phi))
        order, counts = np.argsort(kinds, kind="stable"), np.bincount(kinds)
        owners, ranks = spread(-(-counts // WIDTH))
        lanes = np.minimum(ranks * WIDTH + np.c_[: min(counts.max(), WIDTH)], counts[owners] - 1)
        places = order[(np.cumsum(counts) - counts)[owners] + lanes]
        draws, courses = np.divmod(places, len(kinds) // len(phi))
        return Blocks(owners, phi[draws, self.subjects[chosen][courses]], places)

    def events_of(self, kinds: Array) -> tuple[Array, Array]:
        """Each event of each of these kinds: its place in `kinds`, and in `events`."""
        owners, ranks = spread(np.diff(self.first)[kinds])
        return owners, self.first[kinds][owners] + ranks

    def family(self, size: int) -> Families:
        """For so many samples of the output."""
        record = np.argmax(self.problem.observations.output_of == self.output)
        return self.records.family.take(np.full(size, record))

    def solve(self, blocks: Blocks, owners: Array, times: Array) -> Outputs:
        """[lane, sample]. The samples are in order of block and time, and each block has some."""
        records, numbers = self._sampled(blocks, owners, times)
        found = outputs_at(records, blocks.phi)
        return found.of_records(numbers) if self.problem.parameters.kappas else found

    def why_it_fails(self, phi: Array, course: int, end: float) -> str:
        """For a course that has no value somewhere before `end`, at its subject's phi[entry]."""
        everyone = np.broadcast_to(phi, (1, self.subjects[-1] + 1, len(phi)))
        blocks = self.blocks(everyone, slice(course, course + 1))
        records = self._sampled(blocks, np.zeros(1, np.intp), np.array([end]))[0]
        records.histories["failures"] = 0
        outputs_at(records, blocks.phi)
        return reason_for(self.problem, records.histories[0], everyone[0], self.subjects[course])

    def _sampled(self, blocks: Blocks, owners: Array, times: Array) -> tuple[Records, Array]:
        """Records with a subject for each block, and each sample's place among them."""
        problem, kinds = self.problem, blocks.kinds[owners]
        after = np.searchsorted(self._keys, kinds + 1j * times, side="right")
        is_backward = problem.table.conventions.carry == "backward"
        in_force = np.minimum(after - 1 + is_backward, self.first[kinds + 1] - 1)
        occasions = self.events[in_force, field.OCCASION].astype(np.intp)
        first = np.searchsorted(owners, np.arange(len(blocks.kinds) + 1))
        # The engine wants a block's records in order of occasion.
        order = np.lexsort((occasions, owners)) if problem.parameters.kappas else slice(None)
        numbers = np.empty_like(owners)
        numbers[order] = np.arange(len(owners))
        is_time = [problem.columns.is_time(item) for item in problem.columns.items]
        records = self.records._replace(
            first=first,
            inputs=np.where(is_time, times[:, None], self.inputs[in_force])[order],
            family=self.family(len(times)),
            occasion_starts=problem.occasions.starts(owners, occasions),
            histories=self.records.histories[blocks.kinds],
        )
        if problem.has_solver:
            of_events, events = self.events_of(blocks.kinds)
            starts = np.searchsorted(of_events, np.arange(len(first)))
            is_sample = np.zeros(len(events) + len(times), bool)
            is_sample[after - self.first[kinds] + starts[owners] + np.arange(len(times))] = True
            sources = np.empty(len(is_sample), np.intp)
            sources[is_sample], sources[~is_sample] = in_force + len(self.events), events
            table = self._events_then_samples.take(sources, axis=0)
            table[is_sample, field.TIME] = times
            table[is_sample, field.RECORD] = numbers - first[owners]
            mark_loads(table, problem.table)
            records = records._replace(
                **with_events(records.histories, table, starts + first)._asdict()
            )
        return records, numbers

    @cached_property
    def _keys(self) -> Array:
        """Complex numbers sort by kind, and then by time."""
        return np.asarray(spread(np.diff(self.first))[0] + 1j * self.events[:, field.TIME])

    @cached_property
    def _events_then_samples(self) -> Array:
        return np.vstack([self.events, _undosed(self.events)])


def spread(counts: Array) -> tuple[Array, Array]:
    """For so many items of each group: every item's group, and its rank within that."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def courses_over(
    problem: Problem, output: int, start: float, end: float, *, last_only: bool = False
) -> Courses:
    """They can be sampled from `start` to `end`. `last_only` leaves out all the others."""
    own = problem.specification.outputs[output]
    if not (own.has_curve and own.can_be_drawn):
        cause = "loglik(...)" if own.has_curve else "previous(...) or hidden states"
        raise ModelError(
            f"With {cause}, {own.name} has no value between its observations. Use sk.simulate or "
            "sk.predict on a design, or choose another output."
        )
    records = whole_records(problem)
    events, subjects, inputs, opens = _all_events(problem, records, output)
    changes = np.diff(np.c_[events[:, field.OCCASION :], inputs], axis=0, prepend=0).any(axis=1)
    changes &= ~opens
    # With values carried backward, the event before a change says when that begins.
    kept = changes | np.r_[changes[1:], False] | (events[:, field.STATE] >= 0)
    kept |= events[:, field.RESET] > 0
    kept = opens | (kept & (np.roll(events[:, field.TIME], 1) <= end))
    kept[: np.flatnonzero(opens)[-1] * last_only] = False
    events, subjects, inputs, opens = (x[kept] for x in (events, subjects, inputs, opens))

    late = np.flatnonzero(opens & (events[:, field.TIME] > start))
    _require_known_before(problem, events[late], subjects[late], start)
    early = _undosed(events[late])
    early[:, field.TIME], early[:, field.RESET], opens[late] = start, field.RESTARTS, False
    events, inputs = np.insert(events, late, early, 0), np.insert(inputs, late, inputs[late], 0)
    subjects, opens = np.insert(subjects, late, subjects[late]), np.insert(opens, late, True)
    events[:, [field.RECORD, field.RUN]] = -1, 0
    events[:, field.SPAN] = np.maximum(events[:, field.SPAN], end - start)

    firsts, whole = np.r_[np.flatnonzero(opens), len(events)], np.c_[events, inputs]
    text, width = np.c_[whole, records.histories["occasions"][subjects]].tobytes(), whole.shape[1]
    edges = (firsts * 8 * (width + 1)).tolist()
    known: dict[bytes, int] = {}
    texts = (text[a:b] for a, b in pairwise(edges))
    kinds = np.array([known.setdefault(x, len(known)) for x in texts])
    examples = np.unique(kinds, return_index=True)[1]
    owners, ranks = spread(counts := np.diff(firsts)[examples])
    rows, subjects = firsts[examples][owners] + ranks, subjects[opens]
    records = records._replace(histories=records.histories[subjects[examples]])
    first = np.r_[0, np.cumsum(counts)]
    return Courses(problem, records, subjects, kinds, events[rows], first, inputs[rows], output)


def _all_events(problem: Problem, records: Records, output: int) -> tuple[Array, ...]:
    """The events, their subjects, the output's inputs, and which of them open a course."""
    read: Array
    table, columns, observations = problem.table, problem.columns, problem.observations
    if problem.has_solver:
        events = records.events
        subjects = spread(records.histories["last"] - records.histories["first"])[0]
        numbers = events[:, field.RECORD]
        read = np.where(numbers < 0, np.nan, records.first[subjects] + numbers)
    else:
        rows, times = observations.rows, table.role("time")[observations.rows]
        read = np.lexsort((times, table.occasion_codes[rows], observations.subject_of))
        events = np.pad(sample_events(times[read], -1), ((0, 0), (0, len(columns.items))))
        events[:, field.OCCASION] = problem.occasions.of_row[rows[read]]
        subjects = observations.subject_of[read]
    opens = (np.diff(subjects, prepend=-1) > 0) | (np.diff(events[:, field.TIME], prepend=0) < 0)
    filled, ways = pd.Series(read), ["ffill", "bfill"]
    for groups in np.cumsum(opens), subjects:
        for way in ways[:: -1 if table.conventions.carry == "backward" else 1]:
            filled = getattr(filled.groupby(groups), way)() if filled.hasnans else filled
    inputs = records.inputs[filled.to_numpy(np.intp)]
    own = problem.specification.outputs[output].distribution.program.inputs
    is_autocorrelated = problem.specification.outputs[output].residual.is_autocorrelated
    for k, item in enumerate(columns.items):
        if columns.is_time(item) or item == OUTPUT:
            inputs[:, k] = output
        elif item == RANK and is_autocorrelated:  # Each sample stands alone.
            inputs[:, k] = 0
        elif "ddt" in columns.readers(item):
            inputs[:, k] = events[:, field.FIELDS + k]
        elif item in own and item.name in table.columns and np.diff(inputs[:, k])[~opens[1:]].any():
            warn(f"{item.name} is known only at the samples, so it is held between them.")
    return events, subjects, inputs, opens


def _undosed(events: Array) -> Array:
    """Events with the same occasions and columns, at which nothing happens."""
    bare = events.copy()
    bare[:, field.RESET : field.OCCASION] = sample_events(np.zeros(1), -1)[0, field.RESET : -1]
    return bare


def _require_known_before(problem: Problem, firsts: Array, subjects: Array, start: float) -> None:
    """Before its first event, a system is known only if it is empty until a dose."""
    if not (problem.model.states and len(firsts)):
        return
    if (
        unknown := (firsts[:, field.STEADY] > 0) | (not problem.specification.system.is_inert)
    ).any():
        labels = problem.table.subject_labels[np.unique(subjects[unknown])].tolist()
        raise DataError(
            f"The window starts at {start:g}, before anything is known of subject "
            f"{first_few(labels)}. Start it at {firsts[unknown, field.TIME].max():g} or later."
        )
