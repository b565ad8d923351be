"""Expressions tried on the data's rows, with random values for all that the data do not give.

Code has endless ways to write one formula, so a form is recognised by its values.
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.interchange.expressions._nodes import (
    ESTIMATE,
    STATE,
    TIME,
    Node,
    ancestry,
    evaluate,
)

_TRIALS = 2000  # The fewest values that an expression is tried at.
_TOLERANCE = 1e-9


class Declared(NamedTuple):
    """One of the other program's estimates."""

    initial: float
    is_fixed: bool = False
    low: float = -np.inf
    high: float = np.inf
    label: str = ""
    comment: str = ""


class Probe:
    """`known` holds a value for each row. It may gain entries, and so may `declared`."""

    def __init__(
        self, times: Array, known: dict[Node, Array], declared: Mapping[Node, Declared]
    ) -> None:
        self.known, self._times, self._declared = known, times, declared
        self._shape = max(_TRIALS // len(times), 3), len(times)
        self.choices: dict[Node, Sequence[float]] = {}  # For a leaf that has only these values.

    def is_data(self, node: Node) -> bool:
        return node.leaves <= self.known.keys()

    def data(self, node: Node) -> Array:
        """[row], of a node that `is_data`."""
        return np.broadcast_to(evaluate([node], self.known.__getitem__)[0], self._shape[1:])

    def values(self, nodes: Sequence[Node], given: Mapping[Node, Any] | None = None) -> list[Array]:
        """Each is [trial, row]."""
        return [np.broadcast_to(x, self._shape) for x in evaluate(nodes, self.draw, given)]

    def draw(self, leaf: Node) -> Array:
        """Always the same for one leaf."""
        if leaf in self.known:
            return self.known[leaf]
        generator = np.random.default_rng(zlib.crc32(repr((leaf.head, leaf.label)).encode()))
        if leaf in self.choices:
            return np.asarray(generator.choice(self.choices[leaf], self._shape), float)
        if leaf is TIME:
            return generator.random(self._shape) ** 3 * np.nanmax(self._times)
        scores = generator.standard_normal(self._shape)
        if leaf.head == ESTIMATE and leaf in self._declared:
            initial, _, low, high, *_ = self._declared[leaf]
            return np.clip(initial * np.exp(0.1 * scores) if initial else 0.1 * scores, low, high)
        return np.exp(2 * scores - 2) if leaf.head == STATE else 0.3 * scores

    def reaches(self, root: Node, leaf: Node) -> Array:
        """[row]: whether the leaf is in a branch that is taken, and is not multiplied by 0."""
        path = [node for node in ancestry([root]) if leaf in node.leaves]
        switches = [x.arguments[0] for x in path if x.head == "where"]
        factors = (x for node in path if node.head == "*" for x in node.arguments)
        switches += filter(self.is_data, factors)
        empty = {x: 0.0 for x in root.leaves if x.head == STATE}  # As before the first dose.
        tried = zip(switches, self.values(switches), self.values(switches, empty), strict=True)
        is_on = {node: np.vstack(values) != 0 for node, *values in tried}
        found: dict[Node, Any] = {}
        for node in path:
            own = [found.get(x, False) for x in node.arguments]
            if node.head == "where":
                found[node] = own[0] | np.where(is_on[node.arguments[0]], own[1], own[2])
            elif node.head == "*":
                a, b = (is_on[x] if self.is_data(x) else True for x in node.arguments)
                found[node] = (own[0] & b) | (own[1] & a)
            else:
                found[node] = np.any(np.broadcast_arrays(node is leaf, *own), axis=0)
        is_reached = np.atleast_2d(found.get(root, False)).any(axis=0)
        return np.broadcast_to(is_reached, self._shape[1])


def agree(a: Any, b: Any) -> Array:
    """[row]: whether two [trial, row] have values, and the same ones wherever either has."""
    with np.errstate(all="ignore"):
        same = np.isclose(a, b, rtol=_TOLERANCE, atol=0, equal_nan=True)
    return np.asarray(same.all(axis=0) & np.isfinite(a + 0 * same).any(axis=0))
