"""Variables that keep their value from one record to the next."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.interchange._likelihoods import family
from saemkit.interchange.expressions._nodes import (
    ASSIGNMENT,
    CARRIED,
    COLUMN,
    ESTIMATE,
    ETA,
    NAME,
    OBSERVED,
    OPERATIONS,
    STATE,
    TIME,
    ZERO,
    Node,
    ancestry,
    evaluate,
    leaves_of,
    make,
    number,
    rewritten,
    substituted,
)
from saemkit.interchange.nonmem._interpreter import UNSET
from saemkit.interchange.nonmem._problem import NonmemProblem


def resolve_carried(problem: NonmemProblem) -> None:
    """All but those that follow from the observations, or from the amounts."""
    of_data = [x for x in _live(problem) if all(_is_data(y) for y in _closure(problem, [x]))]
    problem.probe.known.update(_run_through(problem, of_data, problem.probe.draw))
    for leaf in leaves_of(problem.roots, CARRIED, UNSET):
        if not problem.reached(leaf).any() and not _feeds_another(problem, leaf):
            _replace(problem, lambda x: _without_branch(x, leaf))  # noqa: B023
    problem.substitute(dict.fromkeys(leaves_of([*problem.roots, *problem.following.values()], UNSET), ZERO))
    dv = problem.rows.column("DV")
    for leaf in leaves_of(problem.roots, CARRIED):
        if leaf not in of_data:
            _hold_columns(problem, leaf)
        elif dv not in _closure(problem, [leaf]):
            _make_column(problem, leaf)
    _use_last_dose(problem)


def resolve_previous(problem: NonmemProblem, lines: Mapping[str, int]) -> None:
    """The rest. They become previous(...), once it is known which output reads them."""
    live = _live(problem)
    fixed = {x: _one_trial(problem, x) for x in _closure(problem, live) if x.head != CARRIED}
    values = fixed | _run_through(problem, live, fixed.__getitem__)
    while pending := leaves_of(problem.roots, CARRIED):
        if _make_previous(problem, leaf := pending[0], values):
            continue
        if leaf not in problem.probe.known:
            problem.source.refuse(
                lines.get(leaf.label, 0),
                f"{leaf.label} keeps its value from an earlier record, in a way that cannot be "
                "translated. Assign it on every record, or put it in the data.",
            )
        _make_column(problem, leaf)
        problem.notes.append(f"{leaf.label} follows from the observations, and a simulation does not renew it.")


def _is_data(leaf: Node) -> bool:
    return leaf.head in (COLUMN, CARRIED)


def _closure(problem: NonmemProblem, nodes: list[Node]) -> list[Node]:
    """Their leaves, and all from which the carried ones among those follow."""
    found, pending = dict[Node, None](), list(nodes)
    while pending:
        for leaf in (x for x in ancestry([pending.pop()]) if x in x.leaves and x not in found):
            found[leaf] = None
            pending += [problem.following[leaf]] if leaf.head == CARRIED else []
    return list(found)


def _live(problem: NonmemProblem) -> list[Node]:
    return [x for x in _closure(problem, problem.roots) if x.head == CARRIED]


def _feeds_another(problem: NonmemProblem, leaf: Node) -> bool:
    """Whether it counts, on some row, towards what another variable carries on."""
    others = (problem.following[x] for x in _live(problem) if x is not leaf and problem.reached(x).any())
    return any(problem.probe.reaches(x, leaf).any() for x in others if leaf in x.leaves)


def _run_through(
    problem: NonmemProblem, carried: list[Node], read: Callable[[Node], Any]
) -> dict[Node, Array]:
    """Each one's value as a record is reached. It starts at 0, and goes on into the next subject."""
    size, ends = problem.rows.size, [problem.following[x] for x in carried]
    steps = [x for x in ancestry(ends) if x.arguments and x.has(CARRIED)]
    given = [x for x in {*ends, *(x for step in steps for x in step.arguments)} if not x.has(CARRIED)]
    columns = [np.broadcast_to(x, size).tolist() for x in evaluate(given, read)]
    found, state = np.zeros((len(carried), size)), [0.0] * len(carried)
    with np.errstate(all="ignore"):
        for row in range(size if carried else 0):
            found[:, row] = state
            values = dict(zip([*carried, *given], [*state, *(x[row] for x in columns)], strict=True))
            for step in steps:
                values[step] = float(OPERATIONS[step.head](*(values[x] for x in step.arguments)))
            state = [values[x] for x in ends]
    return dict(zip(carried, found, strict=True))


def _without_branch(node: Node, leaf: Node) -> Node | None:
    if node.head == "where" and leaf in (branches := [x.unnamed for x in node.arguments[1:]]):
        return node.arguments[2 - branches.index(leaf)]
    return None


def _replace(problem: NonmemProblem, change: Callable[[Node], Node | None]) -> None:
    roots = [*problem.roots, *problem.following.values()]
    problem.substitute(dict(zip(roots, rewritten(roots, change), strict=True)))


def _make_column(problem: NonmemProblem, leaf: Node) -> None:
    own = [x for x in ancestry(problem.roots) if x.head == ASSIGNMENT and x.label.name == leaf.label]
    meaning = f"the value that {leaf.label} has there, as the code carries it from row to row"
    for node in [*reversed(own), leaf]:
        if leaf in node.leaves and problem.probe.is_data(node) and node in ancestry(problem.roots):
            column = problem.rows.add(leaf.label, np.array(problem.probe.data(node)), meaning)
            roots = problem.roots
            new = substituted(roots, {node: column})
            following = problem.following  # The next record's values stay as they were found.
            problem.substitute(dict(zip(roots, new, strict=True)))
            problem.following = following


def _hold_columns(problem: NonmemProblem, leaf: Node) -> None:
    """What is computed on some rows alone is the same formula, in those rows' columns."""
    kept = problem.following[leaf]
    (formula,) = rewritten([kept], lambda x: _without_branch(x, leaf))
    switches = [x.arguments[0] for x in ancestry([kept]) if x.head == "where" and leaf in x.leaves]
    is_elsewhere = leaf in ancestry(problem.roots, stop=[kept])
    if is_elsewhere or not formula.has_only(COLUMN, ESTIMATE, ETA) or not all(map(problem.probe.is_data, switches)):
        return
    renewed = ~problem.probe.reaches(kept, leaf)
    has_value = pd.Series(renewed).groupby(problem.rows.subjects).cummax().to_numpy()
    if problem.rows.column("DV") not in formula.leaves and has_value[problem.reached(leaf)].all():
        meaning = f"on the row that last gave {leaf.label} a value"
        held = {x: problem.rows.held(x, renewed, leaf.label, meaning) for x in leaves_of([formula], COLUMN)}
        problem.substitute({kept: substituted([formula], held)[0]})


def _use_last_dose(problem: NonmemProblem) -> None:
    """tad[...] and dose[...] in place of added columns that equal them, so that any design serves."""
    rows, dosed = problem.rows, [name for name, x in problem.dosed.items() if x.any()]
    if len(dosed) != 1 or f"lag[{dosed[0]}]" in problem.system or rows.item("ADDL").any() or rows.item("SS").any():
        return
    moves = ~rows.is_first & (np.diff(rows.times, prepend=0) > 0)
    last = pd.Series(np.where(rows.is_dose, np.arange(rows.size), np.nan))
    before = last.groupby(rows.subjects).ffill().shift()[moves]
    if before.hasnans or (rows.evid == 3).any():
        return
    others = [*(x for k, x in problem.system.items() if not k.startswith("ddt")), *problem.outputs.values()]
    for column in (x for x in leaves_of(problem.roots, COLUMN) if x in rows.meanings):
        values, doses = rows.known[column][moves], before.to_numpy(int)
        if column in leaves_of(others, COLUMN):
            continue
        if np.array_equal(values, rows.times[doses]):
            problem.substitute({TIME - column: make(NAME, f"tad[{dosed[0]}]")})
        elif np.array_equal(values, rows.item("AMT")[doses]):
            problem.substitute({column: make(NAME, f"dose[{dosed[0]}]")})


def _one_trial(problem: NonmemProblem, leaf: Node) -> Any:
    """Values that a subject could have: parameters do not change, and an amount starts at 0."""
    rows, values = problem.rows, problem.probe.draw(leaf)
    if leaf.head != STATE:
        return rows.times if leaf is TIME else values if values.ndim == 1 else values[0, 0]
    is_empty = f"init[{leaf.label}]" not in problem.system and not problem.dosed[leaf.label].any()
    at_start = rows.times == rows.times[rows.is_first][rows.subjects]
    return values[0] * ~(is_empty & at_start)


def _make_previous(problem: NonmemProblem, leaf: Node, values: Mapping[Node, Any]) -> bool:
    """If it is what the last observation of one output left, with a value for the first."""
    parts = {k: [x, problem.errors.get(k, "")] for k, x in problem.outputs.items()}
    readers = [k for k, own in parts.items() if any(isinstance(x, Node) and leaf in x.leaves for x in own)]
    if len(readers) != 1 or leaf in leaves_of(problem.system.values(), CARRIED):
        return False
    own, rows = problem.rows_of[readers[0]], problem.rows
    is_first = np.diff(rows.subjects[own], prepend=-1) > 0
    if (np.diff(rows.times[own]) < 0)[~is_first[1:]].any() and not problem.system:
        return False  # Such rows would be taken in order of time.
    marks = [x for x in rows.known if x.label in ("EVID", "MDV", "CMT", "AMT", "DVID")]
    following = problem.on_rows(problem.following[leaf], own, marks)

    def series(node: Node) -> Array:
        return np.broadcast_to(evaluate([node], values.__getitem__)[0], rows.size)[own]

    resets = [(x, first) for x in ancestry(problem.roots) if (first := _without_branch(x, leaf))]
    for node, first in [*resets, (leaf, number(series(leaf)[0]))]:
        if not (node.leaves | first.leaves) <= values.keys() or first.has(CARRIED):
            continue
        name = make(NAME, problem.new_name(f"{leaf.label}_LAST" if node is leaf else leaf.label))
        expected = np.where(is_first, series(first), np.roll(series(following), 1))
        kept, *roots = substituted([following, *problem.roots], {node: name})
        if leaf not in leaves_of([kept, *roots], CARRIED) and np.allclose(series(node), expected, atol=0):
            renamed = [x for x in ancestry(problem.roots) if x.head == ASSIGNMENT and x.unnamed is node]
            problem.substitute(dict.fromkeys([node, *renamed], name))
            (kept,) = substituted([kept], {rows.column("DV") or OBSERVED: OBSERVED})
            what = [] if kept.unnamed is OBSERVED else [kept]
            problem.definitions[name.label] = family("previous", *what, first=first.unnamed)
            return True
    return False
