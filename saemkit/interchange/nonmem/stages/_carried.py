"""Variables that keep their value from one record to the next, as columns of the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.interchange.expressions._nodes import (
    ASSIGNMENT,
    CARRIED,
    COLUMN,
    ESTIMATE,
    ETA,
    NAME,
    OPERATIONS,
    REFUSAL,
    TIME,
    ZERO,
    Node,
    ancestry,
    evaluate,
    leaves_of,
    make,
    rewritten,
    substituted,
)
from saemkit.interchange.nonmem._interpreter import UNSET
from saemkit.interchange.nonmem._problem import NonmemProblem


def resolve_carried(problem: NonmemProblem) -> None:
    """All but those that follow from the observations, or from the amounts."""
    sources = {x: _sources(problem, [x]) for x in all_carried(problem)}
    problem.refuse_what_is_needed(x for own in sources.values() for x in own if x.head == REFUSAL)
    of_data = [k for k, own in sources.items() if all(x.head in (COLUMN, CARRIED) for x in own)]
    problem.probe.known.update(run_through(problem, of_data, problem.probe.draw))
    for leaf in leaves_of(problem.roots, CARRIED, UNSET):
        if not _counts(problem, leaf):  # Its IFs cover every row, as those of a category do.
            new = rewritten(everything := problem.everything, partial(other_branch, leaf))
            problem.substitute(dict(zip(everything, new, strict=True)))
    problem.substitute(dict.fromkeys(leaves_of(problem.everything, UNSET), ZERO))
    for leaf in leaves_of(problem.roots, CARRIED):
        if leaf not in of_data:
            _hold_columns(problem, leaf)
        elif problem.rows.column("DV") not in sources[leaf]:
            make_column(problem, leaf)
    _use_last_dose(problem)


def all_carried(problem: NonmemProblem) -> list[Node]:
    """Those that the equations read, and those from which they follow."""
    return [x for x in _sources(problem, problem.roots) if x.head == CARRIED]


def run_through(
    problem: NonmemProblem, carried: list[Node], read: Callable[[Node], Any]
) -> dict[Node, Array]:
    """Their values as each record is reached. They start at 0, and pass to the next subject."""
    size, ends = problem.rows.size, [problem.following[x] for x in carried]
    steps = [x for x in ancestry(ends) if x.arguments and x.has(CARRIED)]
    parts = {*ends, *(x for step in steps for x in step.arguments)}
    given = [x for x in parts if not x.has(CARRIED)]
    columns = [np.broadcast_to(x, size).tolist() for x in evaluate(given, read)]
    found, values = np.zeros((len(carried), size)), dict.fromkeys(carried, 0.0)
    with np.errstate(all="ignore"):
        for row in range(size if carried else 0):
            found[:, row] = [values[x] for x in carried]
            values.update(zip(given, (x[row] for x in columns), strict=True))
            for step in steps:
                values[step] = float(OPERATIONS[step.head](*(values[x] for x in step.arguments)))
            values.update(zip(carried, [values[x] for x in ends], strict=True))
    return dict(zip(carried, found, strict=True))


def other_branch(leaf: Node, node: Node) -> Node | None:
    """If the node chooses between this leaf and something else."""
    if node.head == "where" and leaf in (branches := [x.unnamed for x in node.arguments[1:]]):
        return node.arguments[2 - branches.index(leaf)]
    return None


def make_column(problem: NonmemProblem, leaf: Node) -> None:
    """Its latest value that the data alone give, and any earlier one that is still read."""
    own = [x for x in ancestry(problem.roots) if x.head == ASSIGNMENT and leaf in x.leaves]
    meaning = f"the value that {leaf.label} has there, as the code carries it from row to row"
    for node in [*(x for x in reversed(own) if x.label.name == leaf.label), leaf]:
        if problem.probe.is_data(node) and node in ancestry(problem.roots):
            values = np.array(problem.probe.data(node))
            problem.substitute({node: problem.rows.add(leaf.label, values, meaning)})


def _sources(problem: NonmemProblem, nodes: list[Node]) -> list[Node]:
    """Their leaves, and all from which the carried ones among those follow."""
    found, pending = dict[Node, None](), list(nodes)
    while pending:
        for leaf in (x for x in ancestry([pending.pop()]) if x in x.leaves and x not in found):
            found[leaf] = None
            pending += [problem.following[leaf]] if leaf.head == CARRIED else []
    return list(found)


def _counts(problem: NonmemProblem, leaf: Node) -> bool:
    """On any row: in the equations, or in what another variable that counts carries on."""
    others = (x for x in all_carried(problem) if x is not leaf)
    feeds = (x for x in others if problem.probe.reaches(problem.following[x], leaf).any())
    return any(problem.reached(x).any() for x in [leaf, *feeds])


def _hold_columns(problem: NonmemProblem, leaf: Node) -> None:
    """What is computed on some rows alone is the same formula, in those rows' columns."""
    rows, kept = problem.rows, problem.following[leaf]
    (formula,) = rewritten([kept], partial(other_branch, leaf))
    tests = [x.arguments[0] for x in ancestry([kept]) if x.head == "where" and leaf in x.leaves]
    is_plain = formula.has_only(COLUMN, ESTIMATE, ETA) and rows.column("DV") not in formula.leaves
    is_read_before = leaf in ancestry(problem.roots, stop=[kept])
    if is_read_before or not (is_plain and all(map(problem.probe.is_data, tests))):
        return
    renewed = ~problem.probe.reaches(kept, leaf)
    has_value = pd.Series(renewed).groupby(rows.subjects).cummax().to_numpy()
    if has_value[problem.reached(leaf)].all():
        meaning = f"on the row that last gave {leaf.label} a value"
        held = {x: rows.held(x, renewed, leaf.label, meaning) for x in leaves_of([formula], COLUMN)}
        problem.substitute({kept: substituted([formula], held)[0]})


def _use_last_dose(problem: NonmemProblem) -> None:
    """tad[...] and dose[...] for added columns that equal them, so that any design will serve."""
    rows, dosed = problem.rows, [name for name, x in problem.dosed.items() if x.any()]
    has_other_doses = rows.item("ADDL").any() or rows.item("SS").any() or (rows.evid == 3).any()
    if len(dosed) != 1 or f"lag[{dosed[0]}]" in problem.system or has_other_doses:
        return
    moves = ~rows.is_first & (np.diff(rows.times, prepend=0) > 0)
    doses = pd.Series(np.where(rows.is_dose, np.arange(rows.size), np.nan))
    if (before := doses.groupby(rows.subjects).ffill().shift()[moves]).hasnans:
        return
    rates = [x for target, x in problem.system.items() if target.startswith("ddt")]
    elsewhere = leaves_of([x for x in problem.roots if x not in rates], COLUMN)
    for column in (
        x for x in leaves_of(rates, COLUMN) if x in rows.meanings and x not in elsewhere
    ):
        if np.array_equal(rows.known[column][moves], rows.times[before.to_numpy(int)]):
            problem.substitute({TIME - column: make(NAME, f"tad[{dosed[0]}]")})
        elif np.array_equal(rows.known[column][moves], rows.item("AMT")[before.to_numpy(int)]):
            problem.substitute({column: make(NAME, f"dose[{dosed[0]}]")})
