"""What the names in Mlxtran's equations mean."""

import math
from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._nodes import (
    REFUSAL,
    ZERO,
    Node,
    apply,
    leaves_of,
    make,
    number,
    rewritten,
    substituted,
)
from saemkit.interchange.expressions._statements import CALL, SYMBOL, Assign, Command, Interpreter
from saemkit.interchange.monolix._syntax import PROBABILITY, word

_PLAIN = {"exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin"}
_PLAIN |= {"acos", "atan", "floor", "ceil", "logit", "normcdf"}
_RENAMED = {"abs": "fabs", "invlogit": "expit", "gammaln": "lgamma", "ln": "log"}
_FUNCTIONS: dict[tuple[str, int], Callable[..., Node]] = {
    ("min", 2): lambda a, b: apply("minimum", a, b),
    ("max", 2): lambda a, b: apply("maximum", a, b),
    ("pow", 2): lambda a, b: a**b,
    ("rem", 2): lambda a, b: a - apply("floor", a / b) * b,
    ("factln", 1): lambda x: apply("lgamma", x + 1),
    ("factorial", 1): lambda x: apply("gamma", x + 1),
    ("wsmm", 4): lambda a, p, b, q: a * p + b * q,
    ("wsmm", 6): lambda a, p, b, q, c, r: a * p + b * q + c * r,
}
_REFUSED = {"delay": "saemkit has no delay equations"}
_REFUSED |= {"bsmm": "write this mixture of models with a latent covariate and an if"}


class Mlxtran(Interpreter):
    """A name that has no value yet stays a symbol, since a state is used above its equation."""

    def __init__(
        self, source: SourceText, macro: Callable[[Node, list[str]], None] | None = None
    ) -> None:
        super().__init__(source)
        self._macro = macro
        self.places: dict[Node, str] = {}  # Where each symbol was first read.

    def value(self, expression: Node, line: int) -> Node:
        if not isinstance(expression, Node):
            self.source.refuse(line, "a list cannot stand here. Give one value.")
        own = leaves_of([expression], SYMBOL)
        for leaf in own:
            self.places.setdefault(leaf, self.source.message(line, ""))
        (called,) = rewritten(
            [expression], lambda x: self._call(x, line) if x.head in (CALL, PROBABILITY) else None
        )
        return substituted(
            [called], {x: self.variables[x.label] for x in own if x.label in self.variables}
        )[0]

    def assign(self, statement: Assign) -> None:
        target, value, line = statement
        if isinstance(value, Node) and value.head == CALL and value.label[0] == "pkmodel":
            self._run_macro(
                value,
                [word(x) for x in target] if isinstance(target, list) else [word(target)],
                line,
            )
        elif name := word(target) or probability_name(target):
            self.store(name, self.value(value, line), line)
        else:
            self.source.refuse(line, "this assigns to no name. Correct its left side.")

    def command(self, statement: Command) -> None:
        content, line = statement
        if not (isinstance(content, Node) and content.head == CALL):
            self.source.refuse(
                line, f"{word(content) or 'a value'} stands alone. Assign it to a name."
            )
        self._run_macro(content, [], line)

    def unassigned(self, name: str, values: Sequence[Node]) -> Node:
        return ZERO

    def resolved(self, roots: Sequence[Node], meanings: Mapping[str, Node]) -> list[Node]:
        """With no symbol left. `meanings` are those of the inputs and the states."""
        known = {"pi": number(math.pi), **self.variables, **meanings}
        needs, pending = dict[Node, list[Node]](), leaves_of(roots, SYMBOL)
        while pending:
            if (leaf := pending.pop()) not in needs:
                needs[leaf] = leaves_of([known[leaf.label]], SYMBOL) if leaf.label in known else []
                pending += needs[leaf]
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as cycle:
            return [
                self._refusal(cycle.args[1][0], "depends on itself. Give it another name")
            ] * len(roots)
        found: dict[Node, Node] = {}
        for leaf in order:
            own = known.get(leaf.label) or self._refusal(
                leaf, "has no value that saemkit knows. Check its spelling"
            )
            (found[leaf],) = substituted([own], {x: found[x] for x in needs[leaf]})
        return substituted(roots, found)

    def _refusal(self, leaf: Node, fault: str) -> Node:
        return make(
            REFUSAL, f"{self.places.get(leaf) or self.source.message(0, '')}{leaf.label} {fault}."
        )

    def _run_macro(self, call: Node, results: list[str], line: int) -> None:
        if self._macro is None or self.is_conditional:
            self.source.refuse(line, "a macro cannot stand here. Move it to the PK block.")
        self._macro(call, results)

    def _call(self, node: Node, line: int) -> Node:
        if node.head == PROBABILITY:
            return make(SYMBOL, probability_name(node))
        name, arguments = node.label[0], node.arguments
        if len(arguments) == 1 and (name in _PLAIN or name in _RENAMED):
            return apply(_RENAMED.get(name, name), *arguments)
        if function := _FUNCTIONS.get((name, len(arguments))):
            return function(*arguments)
        reason = _REFUSED.get(name, f"{name} is not a function that takes these arguments")
        return make(REFUSAL, self.source.message(line, f"{reason}."))


def probability_name(target: object) -> str:
    """Such as logit P(y<=1), for what a discrete observation's definition assigns."""
    if not isinstance(target, Node):
        return ""
    if (
        target.head == CALL
        and len(target.arguments) == 1
        and target.arguments[0].head == PROBABILITY
    ):
        return f"{target.label[0]} {probability_name(target.arguments[0])}"
    return f"P({target.label})" if target.head == PROBABILITY else ""
