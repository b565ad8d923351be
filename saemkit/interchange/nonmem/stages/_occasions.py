"""ETAs that share a variance through SAME, or whose variance the code reads."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.interchange.expressions._nodes import (
    COLUMN,
    ESTIMATE,
    ETA,
    ZERO,
    Node,
    ancestry,
    apply,
    choice,
    leaves_of,
    make,
)
from saemkit.interchange.expressions._probe import agree
from saemkit.interchange.nonmem._problem import Eta, NonmemProblem, element
from saemkit.interchange.nonmem.stream._initial import VarianceBlock


def resolve_etas(problem: NonmemProblem, blocks: Sequence[VarianceBlock]) -> None:
    """SAME blocks of which one counts on each row are one block between occasions."""
    etas = sorted(leaves_of(problem.roots, ETA), key=lambda x: x.label)
    problem.etas, occasions = {x: Eta(x.label, x) for x in etas}, np.zeros(problem.rows.size, int)
    for copies, line in _families(blocks):
        are_several = sum(bool(problem.etas.keys() & {*copy}) for copy in copies) > 1
        if are_several:
            active = np.array([[*map(problem.reached, copy)] for copy in copies]).any(axis=1)
            numbers = active.any(axis=0) * (1 + active.argmax(axis=0))
            within = problem.rows.varies_within(numbers, numbers > 0)
            if active.sum(axis=0).max() <= 1 and (not within or _are_alike(numbers, occasions)):
                _join(problem, copies, numbers, within)
                occasions = np.where((occasions == 0) & within, numbers, occasions)
                continue
        variance = element("OMEGA", first := copies[0][0].label, first)
        if are_several or variance in leaves_of(problem.roots, ESTIMATE):
            _standardise(problem, copies, line)
    if occasions.any():
        problem.rows.roles["occasion"] = _occasion_column(problem, occasions)


def _families(blocks: Sequence[VarianceBlock]) -> list[tuple[list[list[Node]], int]]:
    """The ETAs of each block and of its copies, with its line."""
    found: list[tuple[list[list[Node]], int]] = []
    count = 0
    for block in blocks:
        etas = [make(ETA, count + k + 1) for k in range(len(block.matrix))]
        count += len(etas)
        if block.is_same:
            found[-1][0].append(etas)
        else:
            found.append(([etas], block.line))
    return found


def _are_alike(a: Array, b: Array) -> bool:
    """Whether two numberings part the rows in the same way. 0 is no number."""
    if not b.any():
        return True
    pairs = pd.DataFrame({"a": a, "b": b})[(a > 0) & (b > 0)].drop_duplicates()
    return len(pairs) == pairs["a"].nunique() == pairs["b"].nunique() == len({*a[a > 0]})


def _join(problem: NonmemProblem, copies: list[list[Node]], numbers: Array, within: bool) -> None:
    column = problem.rows.add("ACTIVE", 1.0 * numbers, "")
    for etas in zip(*copies, strict=True):
        if not problem.etas.keys() & {*etas}:
            continue
        kappa = etas[0]
        problem.substitute(dict.fromkeys(etas, kappa))
        problem.etas = {k: x for k, x in problem.etas.items() if k not in etas}
        theirs = choice([(apply("==", column, k), x) for k, x in enumerate(etas, 1)], ZERO)
        problem.etas[kappa] = Eta(kappa.label, theirs, within)
        # The code that chose among them is now the effect itself, if every row has one.
        known = problem.probe.known.keys()
        parts = [x for x in ancestry(problem.roots) if x.leaves - known == {kappa}]
        value, *values = problem.probe.values([kappa, *parts])
        counts = problem.reached(kappa) | problem.rows.is_observed | problem.rows.is_dose
        same = (x for x, own in zip(parts, values, strict=True) if agree(own, value)[counts].all())
        problem.substitute(dict.fromkeys(same, kappa))


def _standardise(problem: NonmemProblem, copies: list[list[Node]], line: int) -> None:
    """Each becomes an SD, which is a parameter, times an effect whose variance is 1."""
    index = copies[0][0].label
    if problem.declared[variance := element("OMEGA", index, index)].is_fixed:
        return
    if len(copies[0]) > 1:
        problem.source.refuse(
            line,
            "this block can be translated only if its copies are occasions, of which one counts on "
            "each row, and if the code does not read OMEGA. Split it into single variances.",
        )
    sd = apply("sqrt", variance)
    for (eta,) in (x for x in copies if x[0] in problem.etas):
        problem.substitute({eta: sd * eta, element("OMEGA", eta.label, eta.label): variance})
        problem.etas[eta] = Eta(0, eta / sd)


def _occasion_column(problem: NonmemProblem, occasions: Array) -> Node:
    """The data's own, if one of their columns numbers the occasions."""
    rows = problem.rows
    for leaf, values in rows.known.items():
        is_free = leaf.head == COLUMN and leaf not in rows.meanings and "OCC" in leaf.label
        if is_free and occasions.all() and _are_alike(pd.factorize(values)[0] + 1, occasions):
            return leaf
    filled = pd.Series(occasions).replace(0, np.nan).groupby(rows.subjects).ffill()
    filled = filled.groupby(rows.subjects).bfill().fillna(1)
    return rows.add("OCCASION", filled.to_numpy(), "which of the SAME blocks counts on the row")
