"""Y as outputs: which rows are of which, which are censored, and which have a likelihood."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.interchange._likelihoods import recognised
from saemkit.interchange.expressions._nodes import (
    ASSIGNMENT,
    COLUMN,
    ESTIMATE,
    STATE,
    Node,
    ancestry,
    apply,
    leaves_of,
    without_names,
)
from saemkit.interchange.expressions._probe import Probe
from saemkit.interchange.nonmem._problem import FLAG, PREDICTED, NonmemProblem
from saemkit.interchange.nonmem.stages._errors import Measurement, measurement

_MOST_OUTPUTS = 12
_FLOOR = 1.001e-4  # The most that a run may add to M3's probability to keep it above 0.


class _Part(NamedTuple):
    rows: Array
    y: Node
    flag: float
    label: str


def part_outputs(problem: NonmemProblem) -> tuple[Array, Array]:
    """It gives each row's F_FLAG, and whether it is censored."""
    rows, probe = problem.rows, problem.probe
    y, flag = problem.outputs.pop(PREDICTED), problem.outputs.pop(FLAG)
    if not probe.is_data(flag):
        problem.source.refuse(_line(flag), "F_FLAG must depend on the data alone.")
    flags = np.where(rows.is_observed, probe.data(flag), np.nan)
    rows.refuse(rows.is_observed & ~np.isin(flags, (0, 1, 2)), "F_FLAG must be 0, 1 or 2 there.")
    columns = _marks(problem, y, flag)
    parts = _parts(problem, y, flags == 0, 0, columns)
    measured = [measurement(problem, x.y, _line(y)) for x in parts]
    chance = problem.on_rows(y, flags == 1, columns)
    censored = _censor(problem, chance, flags == 1, parts, measured)
    for kind in 1, 2:
        parts += _parts(problem, y, (flags == kind) & ~censored, kind, columns)
    for k, part in enumerate(parts):
        name = _output_name(part, parts)
        problem.rows_of[name] = part.rows
        if part.flag:
            problem.outputs[name] = _likelihood(problem, name, part)
        else:
            problem.outputs[name], problem.errors[name] = measured[k]
    if len(parts) > 1:
        names = np.select(list(problem.rows_of.values()), list(problem.rows_of), "").astype(object)
        rows.roles["dvid"] = rows.add("OUTPUT", names, "the output that the row observes")
    return flags, censored


def _line(node: Node) -> int:
    return int(node.label.number) if node.head == ASSIGNMENT else 0


def _marks(problem: NonmemProblem, y: Node, flag: Node) -> set[Node]:
    """The columns that say what kind of row it is, and whose tests an output therefore settles."""
    own = [x for x in ancestry([y]) if x.head == ASSIGNMENT and x.label.name == PREDICTED]
    tests = [x.unnamed.arguments[0] for x in own if x.unnamed.head == "where"]
    return {*problem.rows.marks, *leaves_of([flag, *filter(problem.probe.is_data, tests)], COLUMN)}


def _parts(
    problem: NonmemProblem, y: Node, rows: Array, flag: float, marks: set[Node]
) -> list[_Part]:
    """Those rows are several outputs if one column changes both the prediction and the error."""
    if not rows.any():
        return []
    whole = _Part(rows.copy(), problem.on_rows(y, rows, marks), flag, "")
    declared = {problem.rows.column(x) for x in ("CMT", "DVID")}
    for column in leaves_of([whole.y], COLUMN):
        values = problem.rows.known[column]
        levels = np.unique(values[rows])
        is_candidate = column in declared or (not flag and problem.rows.varies_within(values, rows))
        if not (is_candidate and 1 < len(levels) <= _MOST_OUTPUTS) or column is problem.rows.dv:
            continue
        parts: dict[Node, _Part] = {}
        for level in levels:
            own = problem.on_rows(whole.y, rows & (values == level), {*marks, column})
            part = _Part(np.zeros_like(rows), own, flag, f"{column.label}{level:g}")
            parts.setdefault(without_names([own])[0], part).rows[rows & (values == level)] = True
        if len(parts) > 1 and (flag or _differ(problem, list(parts.values()))):
            return list(parts.values())
    return [whole]


def _differ(problem: NonmemProblem, parts: list[_Part]) -> bool:
    found = [measurement(problem, x.y, _line(x.y)) for x in parts]
    predictions = set(without_names([x.prediction for x in found]))
    terms = {frozenset(leaves_of([x.sd], ESTIMATE)) - x.prediction.leaves for x in found}
    return len(predictions) > 1 and len(terms) > 1


def _output_name(part: _Part, parts: list[_Part]) -> str:
    """That of the only state which it reads, or else the value that marks its rows."""

    def state(x: _Part) -> str:
        states = leaves_of([x.y], STATE)
        return states[0].label if len(states) == 1 and not x.flag else ""

    if len(parts) == 1:
        return "y"
    if state(part) and sum(state(x) == state(part) for x in parts) == 1:
        return state(part)
    if part.label and sum(x.label == part.label for x in parts) == 1:
        return part.label
    return ("measured", "likelihood", "deviance")[int(part.flag)] + part.label


def _censor(
    problem: NonmemProblem, y: Node, rows: Array, parts: list[_Part], measured: list[Measurement]
) -> Array:
    """M3: a row is censored where Y is the chance that a measurement lies beyond a limit."""
    sides, limits, floor = np.zeros(len(rows)), problem.rows.item("DV").copy(), 0.0
    for part, own in zip(parts, measured if rows.any() else [], strict=False):
        for side, limit, gap in _tails(problem.probe, y, own):
            found = rows & (sides == 0) & (gap <= _FLOOR)
            sides[found], floor = side, gap[found].max(initial=floor)
            limits[found] = [float(f"{x:.10g}") for x in limit[found]]
            part.rows[found] = True
    if sides.any():
        meaning = "1 below a limit and -1 above, as the code's M3 method has it"
        problem.rows.limits = limits
        problem.rows.roles["cens"] = problem.rows.add("CENS", sides, meaning)
    if floor > 1e-9:
        problem.notes.append(f"The run adds {floor:.2g} to M3's probability, and saemkit does not.")
    return np.asarray(sides != 0)


def _tails(probe: Probe, y: Node, measured: Measurement) -> Iterator[tuple[int, Array, Array]]:
    """For each way in which a PHI could be its tail: the side, each row's limit, and Y's misfit."""
    mean, sd = probe.values(measured)
    for tail in (x for x in ancestry([y]) if x.head == "normcdf"):
        share = 0.5 + 0.4 * np.tanh(probe.draw(tail))
        (chance,), (z,) = probe.values([y], {tail: share}), probe.values(tail.arguments)
        for sign, side in product((1, -1), (1, -1)):
            with np.errstate(all="ignore"):
                limit = mean + sign * sd * z
                is_level = np.abs(limit - limit[0]) <= 1e-9 * (np.abs(mean) + np.abs(limit[0]))
                gap = np.abs(chance - (share if side == sign else 1 - share)).max(axis=0)
                gap, limit = np.where(is_level.all(axis=0), gap, np.inf), np.median(limit, axis=0)
            yield side, limit, gap


def _likelihood(problem: NonmemProblem, name: str, part: _Part) -> Node:
    y, dv = part.y, problem.rows.dv
    y = y.arguments[0] if y.head == ASSIGNMENT and y.label.name == PREDICTED else y
    log_density = apply("log", y) if part.flag == 1 else y * -0.5
    node, categories = recognised(log_density, dv, part.rows, problem.probe)
    if categories:
        problem.options.setdefault("categories", {})[name] = categories
    return node
