"""Variables that one observation leaves to the next, as previous(...)."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from saemkit._arrays import Array
from saemkit.interchange._likelihoods import family
from saemkit.interchange.expressions._nodes import (
    CARRIED,
    NAME,
    OBSERVED,
    STATE,
    TIME,
    Node,
    ancestry,
    evaluate,
    leaves_of,
    make,
    number,
    substituted,
)
from saemkit.interchange.nonmem._problem import NonmemProblem
from saemkit.interchange.nonmem.stages._carried import (
    all_carried,
    make_column,
    other_branch,
    run_through,
)

_NOT_RENEWED = "{} follows from the observations, and a simulation does not renew it."


def resolve_previous(problem: NonmemProblem, lines: Mapping[str, int]) -> None:
    """One that is not simply previous(...) becomes a column, if the data alone give it."""
    carried = run_through(problem, all_carried(problem), partial(_one_trial, problem))
    read = partial(_value, problem, carried)
    while pending := leaves_of(problem.roots, CARRIED):
        if _make_previous(problem, leaf := pending[0], read):
            continue
        if leaf not in problem.probe.known:
            problem.source.refuse(
                lines.get(leaf.label, 0),
                f"{leaf.label} keeps its value from an earlier record, in a way that cannot be "
                "translated. Assign it on every record, or put it in the data.",
            )
        make_column(problem, leaf)
        problem.notes.append(_NOT_RENEWED.format(leaf.label))
    if (dv := problem.rows.dv) in ancestry(
        problem.roots
    ):  # It cannot predict itself, but a copy can.
        copy = problem.rows.add("DV_SEEN", problem.rows.known[dv], "a copy, which the code reads")
        problem.substitute({dv: copy})
        problem.notes.append(_NOT_RENEWED.format(copy.label))


def _value(problem: NonmemProblem, carried: Mapping[Node, Array], leaf: Node) -> Any:
    return carried[leaf] if leaf in carried else _one_trial(problem, leaf)


def _one_trial(problem: NonmemProblem, leaf: Node) -> Any:
    """Values that a subject could have: parameters do not change, and an amount starts at 0."""
    rows, values = problem.rows, problem.probe.draw(leaf)
    if leaf.head != STATE:
        return rows.times if leaf is TIME else values if values.ndim == 1 else values[0, 0]
    is_empty = f"init[{leaf.label}]" not in problem.system and not problem.dosed[leaf.label].any()
    at_start = rows.times == rows.times[rows.is_first][rows.subjects]
    return values[0] * ~(is_empty & at_start)


def _rows_that_read(problem: NonmemProblem, leaf: Node) -> Array | None:
    """Those of the one output that does, if nothing else does."""
    parts = [*problem.outputs.items(), *problem.errors.items(), *problem.system.items()]
    readers = {name for name, x in parts if isinstance(x, Node) and leaf in x.leaves}
    return problem.rows_of.get(readers.pop()) if len(readers) == 1 else None


def _make_previous(problem: NonmemProblem, leaf: Node, read: Callable[[Node], Any]) -> bool:
    """If it is what the last observation of its output left, with a value for the first."""
    if (own := _rows_that_read(problem, leaf)) is None:
        return False
    rows = problem.rows
    is_first = np.diff(rows.subjects[own], prepend=-1) > 0
    if not rows.model and (np.diff(rows.times[own]) < 0)[~is_first[1:]].any():
        return False  # Such rows would be taken in order of time.
    following = problem.on_rows(problem.following[leaf], own, rows.marks)

    def series(node: Node) -> Array:
        return np.broadcast_to(evaluate([node], read)[0], rows.size)[own]

    # What is replaced is the IF that gives a subject its first value, or else the variable itself.
    resets = [(x, other_branch(leaf, x)) for x in ancestry(problem.roots)]
    for node, first in [*resets, (leaf, number(series(leaf)[0]))]:
        if first is None or first.has(CARRIED):
            continue
        name = make(NAME, problem.new_name(f"{leaf.label}_LAST" if node is leaf else leaf.label))
        expected = np.where(is_first, series(first), np.roll(series(following), 1))
        kept, *roots = substituted([following, *problem.roots], {node: name})
        if leaf not in ancestry([kept, *roots]) and np.allclose(series(node), expected, atol=0):
            problem.substitute({x: name for x in ancestry(problem.roots) if x.unnamed is node})
            (kept,) = substituted([kept], {rows.dv: OBSERVED})
            what = [] if kept.unnamed is OBSERVED else [kept]
            problem.definitions[name.label] = family("previous", *what, first=first.unnamed)
            return True
    return False
