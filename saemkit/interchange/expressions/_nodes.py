"""Expressions as a graph that keeps the names and comments of the code that they came from."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from saemkit.model.language._functions import COMPARISONS, FUNCTIONS, OPERATORS

NUMBER, ASSIGNMENT = "number", "assignment"
# The kinds of leaf. A NAME is printed as it stands, and a REFUSAL's label is its message.
COLUMN, STATE, NAME, TEXT, REFUSAL = "column", "state", "name", "text", "refusal"
ESTIMATE, ETA, EPS, CARRIED = "estimate", "eta", "eps", "carried"

TESTS = (*COMPARISONS, "and", "or", "not")
OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **OPERATORS,
    "negative": np.negative,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    ASSIGNMENT: np.asarray,
}
Operand: TypeAlias = "Node | float"


class Line(NamedTuple):
    """The label of an assignment."""

    name: str
    number: int = 0
    comment: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """Equal nodes are the same object."""

    head: str
    label: Any
    arguments: tuple["Node", ...]
    below: frozenset["Node"]  # The leaves under it.
    value: float | None  # If it is constant.
    size: int  # Of the tree that it would be, with no node shared.

    @property
    def leaves(self) -> frozenset["Node"]:
        return self.below if self.arguments or self.head == NUMBER else frozenset([self])

    @property
    def unnamed(self) -> "Node":
        node = self
        while node.head == ASSIGNMENT:
            (node,) = node.arguments
        return node

    def has(self, *kinds: str) -> bool:
        return any(x.head in kinds for x in self.leaves)

    def has_only(self, *kinds: str) -> bool:
        return all(x.head in kinds for x in self.leaves)

    def __add__(self, other: Operand) -> "Node":
        return apply("+", self, other)

    def __sub__(self, other: Operand) -> "Node":
        return apply("-", self, other)

    def __mul__(self, other: Operand) -> "Node":
        return apply("*", self, other)

    def __truediv__(self, other: Operand) -> "Node":
        return apply("/", self, other)

    def __pow__(self, other: Operand) -> "Node":
        return apply("power", self, other)

    def __neg__(self) -> "Node":
        return apply("negative", self)


_NODES = WeakValueDictionary[tuple[Any, ...], Node]()


def make(head: str, label: Any = None, arguments: Sequence[Node] = ()) -> Node:
    """A leaf, or a node as it is written."""
    if (node := _NODES.get(key := (head, label, *arguments))) is None:
        value = label if head == NUMBER else None
        if head in OPERATIONS and all(x.value is not None for x in arguments):
            with np.errstate(all="ignore"):
                value = float(OPERATIONS[head](*(x.value for x in arguments)))
        below = reduce(lambda a, b: a if b <= a else a | b, (x.leaves for x in arguments), _NONE)
        size = min(1 + sum(x.size for x in arguments), 10**9)
        node = _NODES[key] = Node(head, label, tuple(arguments), below, value, size)
    return node


def number(value: float) -> Node:
    return make(NUMBER, float(value) + 0.0)


def named(line: Line, value: Node) -> Node:
    return make(ASSIGNMENT, line, [value])


_NONE = frozenset[Node]()
ZERO, ONE = number(0), number(1)
TIME, OBSERVED = make(NAME, "t"), make(NAME, "observed()")


def apply(head: str, *operands: Operand) -> Node:
    """An operation, without its zeros and ones, and without branches that cannot be taken."""
    terms = [x if isinstance(x, Node) else number(x) for x in operands]
    node, literals = make(head, None, terms), [x.label if x.head == NUMBER else x for x in terms]
    if node.value is not None and math.isfinite(node.value):
        is_whole = node.value.is_integer() and all(x.head == NUMBER for x in terms)
        if head in TESTS or is_whole or (head == "negative" and terms[0].head == NUMBER):
            return number(node.value)
    match head, *literals:
        case ("*" | "/", 0.0, _) | ("*", _, 0.0):
            return ZERO
        case ("+" | "-", _, 0.0) | ("*" | "/" | "power", _, 1.0):
            return terms[0]
        case "power", _, 0.0:
            return ONE
        case ("+", 0.0, _) | ("*", 1.0, _):
            return terms[1]
        case "-", 0.0, _:
            return -terms[1]
        case "negative", Node("negative", _, (x,)):
            return x
        case "expit", Node("logit", _, (x,)):
            return x
        case "where", *_ if terms[0].value is not None or terms[1] is terms[2]:
            return terms[1] if terms[0].value else terms[2]
        case "and" | "or", *_ if any(x.value is not None for x in terms):
            constant, other = sorted(terms, key=lambda x: x.value is None)
            if bool(constant.value) == (head == "or"):
                return number(head == "or")
            return other if other.unnamed.head in TESTS else apply("!=", other, 0)
    return _logistic(node) or node


def _logistic(node: Node) -> Node | None:
    """The usual spellings of expit and logit, which then have one form and lose no precision."""
    match node.head, *(x.unnamed for x in node.arguments):
        case "/", Node() as top, Node("+", _, (a, b)) if 1 in (a.value, b.value):
            other = (b if a.value == 1 else a).unnamed
            if other.head == "exp" and (top is other or top.value == 1):
                (x,) = other.arguments
                return apply("expit", x if top is other else -x)
            if other.head == "/" and top.value == other.arguments[0].value == 1:
                odds = other.arguments[1].unnamed
                return apply("expit", *odds.arguments) if odds.head == "exp" else None
        case "log", Node("/", _, (top, bottom)) if bottom.unnamed is make("-", None, [ONE, top]):
            return apply("logit", top)
    return None


def total(terms: Iterable[Node]) -> Node:
    """Their sum, in which a negative term is subtracted."""

    def add(a: Node, b: Node) -> Node:
        return a - b.arguments[0] if b.head == "negative" and a is not ZERO else a + b

    return reduce(add, terms, ZERO)


def product(factors: Iterable[Node]) -> Node:
    """Their product, in which a reciprocal divides."""

    def times(a: Node, b: Node) -> Node:
        return a / b.arguments[1] if b.head == "/" and b.arguments[0] is ONE else a * b

    return reduce(times, factors, ONE)


def choice(branches: Sequence[tuple[Node, Node]], otherwise: Node) -> Node:
    """The value of the first branch whose test holds."""
    return reduce(lambda rest, x: apply("where", *x, rest), reversed(branches), otherwise)


def ancestry(roots: Iterable[Node], stop: Collection[Node] = ()) -> list[Node]:
    """These nodes and all that they need, each after its arguments. It does not enter `stop`."""
    found: dict[Node, None] = {}
    pending = [(node, False) for node in reversed(list(roots))]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            found[node] = None
        elif node not in found:
            pending.append((node, True))
            pending += [(x, False) for x in reversed(node.arguments) if node not in stop]
    return list(found)


def leaves_of(roots: Iterable[Node], *kinds: str) -> list[Node]:
    """In the order in which the code reads them."""
    return [node for node in ancestry(roots) if node.head in kinds]


def rewritten(roots: Sequence[Node], change: Callable[[Node], Node | None]) -> list[Node]:
    """`change` sees each node from the leaves up, with its arguments already rewritten."""
    return _rebuilt(roots, {}, change)


def substituted(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    return _rebuilt(roots, replacements, lambda _: None)


def without_names(roots: Sequence[Node]) -> list[Node]:
    return rewritten(roots, lambda node: node.unnamed)


def _rebuilt(
    roots: Sequence[Node], given: Mapping[Node, Node], change: Callable[[Node], Node | None]
) -> list[Node]:
    new = dict(given)
    for node in ancestry(roots, stop=given):
        if node not in given:
            fresh = _with_arguments(node, tuple(new[x] for x in node.arguments))
            new[node] = change(fresh) or fresh
    return [new[node] for node in roots]


def _with_arguments(node: Node, arguments: tuple[Node, ...]) -> Node:
    if arguments == node.arguments:
        return node
    if node.head not in OPERATIONS:
        return make(node.head, node.label, arguments)
    if node.head != ASSIGNMENT:
        return apply(node.head, *arguments)
    # A name is no longer needed for what has become a constant, or another value of that name.
    (value,) = arguments
    if value.value is not None and math.isfinite(value.value):
        return number(value.value)
    is_alias = value.head == ASSIGNMENT and value.label.name == node.label.name
    return value if is_alias else named(node.label, value)


def evaluate(
    roots: Sequence[Node], read: Callable[[Node], Any], given: Mapping[Node, Any] | None = None
) -> list[Any]:
    """In NumPy. `read` gives the leaves, and `given` overrules any node."""
    values = dict(given or {})
    with np.errstate(all="ignore"):
        for node in ancestry(roots, stop=given or ()):
            if node in values:
                continue
            if node.value is not None:
                values[node] = node.value
            elif node.arguments:
                found = OPERATIONS[node.head](*(values[x] for x in node.arguments))
                values[node] = np.asarray(found, float)
            else:
                values[node] = read(node)
    return [values[node] for node in roots]
