"""A NONMEM problem on its way to being a model. Each stage changes it in place."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.interchange._translation import Numbers, Translation
from saemkit.interchange.expressions._nodes import (
    ESTIMATE,
    TESTS,
    Node,
    evaluate,
    make,
    number,
    rewritten,
    substituted,
)
from saemkit.interchange.expressions._probe import Probe
from saemkit.interchange.nonmem._rows import EventRecords

PREDICTED, FLAG = "Y", "F_FLAG"  # The outputs, until they are parted.


class Eta(NamedTuple):
    """A random effect that the equations read."""

    place: int  # In OMEGA. 0 if its variance is 1.
    theirs: Node  # Its value, from NONMEM's ETAs.
    within: bool = False
    name: str = ""  # Its parameter's.


@dataclass(kw_only=True)
class NonmemProblem(Translation):
    rows: EventRecords
    probe: Probe
    final: Numbers | None
    with_priors: set[Node] = field(default_factory=set)
    dosed: dict[str, Array] = field(default_factory=dict)  # The rows of each state's doses.
    following: dict[Node, Node] = field(default_factory=dict)  # What a record leaves to the next.
    etas: dict[Node, Eta] = field(default_factory=dict)
    rows_of: dict[str, Array] = field(default_factory=dict)  # By output.

    @property
    def points(self) -> list[Numbers]:
        """A form must hold at both the initial and the final estimates."""
        return [self.initial, *filter(None, [self.final])]

    @property
    def everything(self) -> list[Node]:
        return [*self.roots, *self.following.values()]

    def lies_within(self, node: Node, low: float, high: float) -> bool:
        return all(low < evaluate([node], x.__getitem__)[0] < high for x in self.points)

    def substitute(self, replacements: Mapping[Node, Node]) -> None:
        super().substitute(replacements)
        new = substituted(list(self.following.values()), replacements)
        self.following = dict(zip(self.following, new, strict=True))

    def reached(self, leaf: Node) -> Array:
        """[row]: whether the leaf counts there."""
        rows, found = self.rows, np.zeros(self.rows.size, bool)
        needed = {"ddt": ~rows.is_first | rows.is_dose, "init": rows.is_start}
        for target, root in [*self.system.items(), *self.outputs.items()]:
            if leaf in root.leaves:
                kind, _, state = target.removesuffix("]").partition("[")
                own = needed.get(kind, self.dosed.get(state, rows.is_observed))
                found |= self.probe.reaches(root, leaf) & own
        return found

    def on_rows(self, node: Node, rows: Array, columns: Collection[Node]) -> Node:
        """With each of these columns, and each test of them, that is constant on the rows."""

        def settle(x: Node) -> Node | None:
            is_test = x.head in TESTS and x.leaves <= {*columns}
            if not is_test and (x not in columns or x is self.rows.dv):
                return None
            values = np.unique(self.probe.data(x)[rows])
            return number(values[0]) if len(values) == 1 else None

        return rewritten([node], settle)[0]


def element(matrix: str, row: int, column: int) -> Node:
    return make(ESTIMATE, f"{matrix}({max(row, column)},{min(row, column)})")
