"""Times of events, where the integral of the hazard reaches levels that are drawn at random."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError
from saemkit.problem._observations import periods_of
from saemkit.problem._problem import Problem
from saemkit.simulation._courses import Blocks, Courses, courses_over, spread
from saemkit.simulation._follow_ups import FollowUps, drawn_ends, ends_the_study, follow_ups_in

# Shares of a follow-up. The first ones follow a hazard that is infinite at entry.
_GRID = np.r_[0, np.geomspace(1e-11, 3e-3, 12), np.linspace(0.01, 1, 100)]
_CUTS, _ROUNDS = np.linspace(0, 1, 17), 3  # They narrow a cell of the grid 4096 times.
_SAMPLES = 50_000  # At once, which bounds the memory.
_MOST_EVENTS = 10_000_000


class DrawnEvents(NamedTuple):
    """Of one output, as its rows would report them. The last four have an entry for each event."""

    follow_ups: FollowUps
    ends: Array  # [draw, follow-up]
    draws: Array
    follow_up_of: Array
    earliest: Array  # If it is known only to an interval: the visit before.
    times: Array


class DrawnOutcomes(NamedTuple):
    events: dict[int, DrawnEvents]  # By output.
    stops: Array  # [draw, period]: when an event ends all observation, or infinity.
    notes: tuple[str, ...]

    def are_observed(self, problem: Problem) -> Array:
        """[draw, record]: not after such an event."""
        rows = problem.observations.rows
        stops = self.stops[:, periods_of(problem.table)[rows]]
        return np.asarray(problem.table.role("time")[rows] <= stops)


def draw_events(
    problem: Problem, phi: Array, generator: np.random.Generator, *, rough: bool = False
) -> DrawnOutcomes:
    """At phi[draw, subject, entry]. Rough times are within a hundredth of the follow-up."""
    followed = {k: x for k, x in follow_ups_in(problem).items() if x.event.has_times}
    if not followed:
        return DrawnOutcomes({}, np.zeros((len(phi), 0)), ())
    count = int(periods_of(problem.table).max()) + 1
    final = [k for k, follow_ups in followed.items() if ends_the_study(problem, follow_ups)]
    stopped: Array = np.full(count, np.inf)
    stops = np.full((len(phi), count), np.inf)
    for follow_ups in map(followed.__getitem__, final):
        stopped[follow_ups.periods[follow_ups.has_event]] = follow_ups.lasts[follow_ups.has_event]
    levels, found, notes = generator.exponential(size=stops.shape), {}, list[str]()
    for k, follow_ups in followed.items():
        is_cut = follow_ups.has_event | (stopped[follow_ups.periods] <= follow_ups.lasts)
        ends = drawn_ends(follow_ups, is_cut, levels[:, follow_ups.periods])
        found[k] = own = _events(problem, k, follow_ups, ends, phi, generator, rough)
        if k in final:
            np.minimum.at(stops, (own.draws, follow_ups.periods[own.follow_up_of]), own.times)
        notes += _notes(problem, problem.model.outputs[k], bool(is_cut.any()), k in final)
    events = {k: _until(x, stops[:, x.follow_ups.periods]) for k, x in found.items()}
    return DrawnOutcomes(events, stops, tuple(dict.fromkeys(notes)))


def _notes(problem: Problem, name: str, is_cut: bool, is_final: bool) -> Iterator[str]:
    if is_cut:
        yield (
            "Where an event cut a follow-up short, its length is drawn from the other subjects'."
            + " Only the doses in the data are given, so list all that were planned."
            * bool(len(problem.table.dose_rows))
        )
    if is_final and len(problem.model.outputs) > 1:
        yield f"Nothing was observed after {name}, so nothing is simulated after it."


def _until(events: DrawnEvents, stops: Array) -> DrawnEvents:
    kept = events.times <= stops[events.draws, events.follow_up_of]
    return DrawnEvents(
        events.follow_ups, np.minimum(events.ends, stops), *(x[kept] for x in events[2:])
    )


def _events(
    problem: Problem,
    output: int,
    follow_ups: FollowUps,
    ends: Array,
    phi: Array,
    generator: np.random.Generator,
    rough: bool,
) -> DrawnEvents:
    courses = courses_over(problem, output, follow_ups.entries.max(), follow_ups.lasts.max())
    draws, owners, levels, brackets = _bracketed(courses, follow_ups, ends, phi, generator)
    chosen = follow_ups.periods[owners]
    each = Blocks(courses.kinds[chosen], phi[None, draws, courses.subjects[chosen]], owners[None])
    for _ in range(0 if rough or not len(levels) else _ROUNDS):
        times = brackets[:, :1] + np.diff(brackets[:, :2]) * _CUTS
        inner = np.vstack([x[0] for _, x in _integrals(courses, each, times[:, 1:-1])])
        integrals = np.c_[brackets[:, 2], inner, brackets[:, 3]]
        brackets = _cells(times, integrals, np.arange(len(levels)), levels)
    early, late, low, high = brackets.T
    times = early + (late - early) * (levels - low) / (high - low)
    kept = times <= ends[draws, owners]
    draws, owners, times = draws[kept], owners[kept], times[kept]
    earliest = times
    if follow_ups.event.is_interval:
        earliest, times = _visits(problem, follow_ups, owners, times)
        times = np.minimum(times, ends[draws, owners])
    if not follow_ups.event.is_repeated:
        ends[draws, owners] = times
    return DrawnEvents(follow_ups, ends, draws, owners, earliest, times)


def _bracketed(
    courses: Courses, follow_ups: FollowUps, ends: Array, phi: Array, generator: np.random.Generator
) -> tuple[Array, ...]:
    """Each event's draw, follow-up and level, and the cell of the grid in which it lies."""
    output, kinds = courses.problem.specification.outputs[courses.output], courses.kinds
    follow_up_of = np.full(len(kinds), -1)
    follow_up_of[follow_ups.periods] = np.arange(len(follow_ups.periods))
    first, last = np.full((2, kinds.max() + 1), -np.inf)
    first[kinds[follow_ups.periods]] = follow_ups.entries
    np.maximum.at(last, kinds[follow_ups.periods], ends.max(axis=0))
    blocks = courses.blocks(phi)
    blocks = blocks.take(np.isfinite(first[blocks.kinds]))
    grids = first[blocks.kinds, None] + (last[blocks.kinds] - first[blocks.kinds])[:, None] * _GRID
    parts, total = [], 0
    for part, integrals in _integrals(courses, blocks, grids):
        places, own = np.unique(blocks.places[:, part], return_index=True)  # Spare lanes repeat.
        times = grids[part][own % integrals.shape[1]]
        integrals = integrals.reshape(-1, len(_GRID))[own]
        integrals[:, 0] = 0
        if follow_ups.event.is_repeated:
            _require_few(total := total + integrals[:, -1].sum(), output.name)
            which = spread(generator.poisson(integrals[:, -1]))[0]
            levels = integrals[which, -1] * (1 - generator.random(len(which)))
        else:
            levels = generator.exponential(size=len(places))
            which = np.flatnonzero(levels < integrals[:, -1])
            levels = levels[which]
        draws, periods = np.divmod(places[which], len(kinds))
        parts.append(
            (draws, follow_up_of[periods], levels, _cells(times, integrals, which, levels))
        )
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _integrals(courses: Courses, blocks: Blocks, times: Array) -> Iterator[tuple[slice, Array]]:
    """Some blocks, and the hazard's integral[lane, block, time] up to their times[block, time]."""
    step = 1 + _SAMPLES // (times.shape[1] * len(blocks.phi))
    for first in range(0, len(times), step):
        own = times[part := slice(first, first + step)]
        owners = np.repeat(np.arange(len(own)), own.shape[1])
        outputs = courses.solve(blocks.take(part), owners, own.ravel())
        found = courses.records.family.arguments(outputs, slice(None))[1].reshape(-1, *own.shape)
        for lane, block, _ in np.argwhere(~np.isfinite(found))[:1]:
            course = int(np.argmax(courses.kinds == blocks.kinds[part][block]))
            reason = courses.why_it_fails(blocks.phi[lane, first + block], course, own[block, -1])
            raise ModelError(f"The hazard has no value within a follow-up. {reason}")
        yield part, found


def _cells(times: Array, integrals: Array, which: Array, levels: Array) -> Array:
    """[level]: the two times between which row `which` reaches it, and the integrals there."""
    keys = np.arange(len(times))[:, None] + 1j * np.maximum.accumulate(integrals, axis=1)
    after = np.searchsorted(keys.ravel(), which + 1j * levels)
    return np.column_stack([x.ravel()[after - k] for x in (times, keys.imag) for k in (1, 0)])


def _visits(
    problem: Problem, follow_ups: FollowUps, owners: Array, times: Array
) -> tuple[Array, Array]:
    """The rows before and after each time. Past the last row they go on as far apart."""
    visits = problem.table.role("time")[follow_ups.rows]
    keys = np.sort(
        np.r_[
            follow_ups.follow_up_of + 1j * visits,
            np.arange(len(follow_ups.starts)) + 1j * follow_ups.entries,
        ]
    )
    after = np.searchsorted(keys, owners + 1j * np.minimum(times, follow_ups.lasts[owners]))
    lasts, gaps = follow_ups.lasts[owners], follow_ups.gaps[owners]
    with np.errstate(all="ignore"):
        later = lasts + gaps * (np.ceil((times - lasts) / gaps) - np.c_[[1, 0]])
    before, visit = np.where(times > lasts, later, keys.imag[after - np.c_[[1, 0]]])
    return before, visit


def _require_few(expected: float, name: str) -> None:
    if expected > _MOST_EVENTS:
        raise ModelError(
            f"The hazard of {name} gives over {_MOST_EVENTS:,} events. Check its values and "
            "units, or count the events with interval=True."
        )
