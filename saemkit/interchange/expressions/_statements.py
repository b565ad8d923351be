"""Assignments and IF blocks, run once over symbols so that each name has one expression."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import lark

from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._nodes import (
    Line,
    Node,
    apply,
    choice,
    make,
    named,
    number,
)

SYMBOL, CALL = "symbol", "call"  # Nodes that the interpreter has yet to give a meaning.
DEEPEST = 50  # Brackets within brackets, and blocks within blocks.
TOO_DEEP = f"blocks are nested beyond {DEEPEST} levels. Flatten them."


class Assign(NamedTuple):
    target: Any
    value: Any
    line: int


class Branch(NamedTuple):
    test: Node | None  # None for ELSE.
    body: list["Statement"]
    line: int


class Block(NamedTuple):
    branches: list[Branch]


class Command(NamedTuple):
    """Anything else, which each language treats in its own way."""

    content: Any
    line: int


Statement: TypeAlias = Assign | Block | Command

# Each language defines the terminals, and adds to `atom`.
ARITHMETIC = r"""
?expression: conjunction | expression _OR conjunction -> either
?conjunction: negation | conjunction _AND negation -> both
?negation: comparison | _NOT negation -> opposite
?comparison: sum | sum RELATION sum
?sum: term | sum SIGN term -> binary
?term: factor | term TIMES factor -> binary
?factor: power | SIGN factor -> signed
?power: atom | atom _POWER factor
?atom: NUMBER -> number | NAME -> name | "(" expression ")"
"""
RELATIONS = {"EQ": "==", "NE": "!=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">="}
RELATIONS |= {"EQN": "==", "NEN": "!=", "/=": "!=", "~=": "!=", "=": "=="}


@lark.v_args(inline=True)
class Arithmetic(lark.Transformer[lark.Token, Any]):
    def either(self, a: Node, b: Node) -> Node:
        return apply("or", a, b)

    def both(self, a: Node, b: Node) -> Node:
        return apply("and", a, b)

    def opposite(self, a: Node) -> Node:
        return apply("not", a)

    def comparison(self, a: Node, relation: str, b: Node) -> Node:
        return apply(RELATIONS.get(symbol := relation.strip(". \t\n"), symbol), a, b)

    def binary(self, a: Node, symbol: str, b: Node) -> Node:
        return apply(symbol.strip(), a, b)

    def signed(self, sign: str, a: Node) -> Node:
        return -a if sign.strip() == "-" else a

    def power(self, a: Node, b: Node) -> Node:
        return a**b

    def number(self, text: str) -> Node:
        return number(float(text.upper().replace("D", "E")))

    def name(self, text: str) -> Node:
        return make(SYMBOL, str(text))


@cache
def _parser(grammar: str, builder: type[lark.Transformer[lark.Token, Any]]) -> lark.Lark:
    return lark.Lark(grammar, parser="lalr", transformer=builder(), maybe_placeholders=True)


def parse(
    grammar: str,
    builder: type[lark.Transformer[lark.Token, Any]],
    text: str,
    source: SourceText,
    line: int,
) -> Any:
    """`text` starts on this line of the source, and its tokens' lines count from 1 there."""
    depth = 0
    for bracket in re.finditer(r"[(){}]", text):
        if (depth := depth + (1 if bracket[0] in "({" else -1)) > DEEPEST:
            at = line + text.count("\n", 0, bracket.start())
            source.refuse(at, f"brackets are nested beyond {DEEPEST} levels. Split the expression.")
    try:
        return _parser(grammar, builder).parse(text)
    except lark.UnexpectedInput as error:
        found = str(getattr(error, "token", None) or getattr(error, "char", "")).strip()
        fault = f"{found[:30]!r} cannot stand here" if found else "it ends too soon"
        source.refuse(line + max(error.line, 1) - 1, f"{fault}. Check its spelling and brackets.")


class Interpreter(ABC):
    def __init__(self, source: SourceText) -> None:
        self.source = source
        self.variables: dict[str, Node] = {}
        self._depth = 0

    @abstractmethod
    def value(self, expression: Node, line: int) -> Node:
        """With the meaning that its names have at this point."""

    @abstractmethod
    def assign(self, statement: Assign) -> None: ...

    @abstractmethod
    def command(self, statement: Command) -> None: ...

    @abstractmethod
    def unassigned(self, name: str, values: Sequence[Node]) -> Node:
        """The value where no branch has given one. `values` are those of the other branches."""

    @property
    def is_conditional(self) -> bool:
        return self._depth > 0

    def store(self, name: str, value: Node, line: int) -> None:
        self.variables[name] = named(Line(name, line, self.source.comment(line)), value)

    def run(self, statements: Sequence[Statement]) -> None:
        for statement in statements:
            if isinstance(statement, Assign):
                self.assign(statement)
            elif isinstance(statement, Block):
                self._run_block(statement)
            else:
                self.command(statement)

    def _run_block(self, block: Block) -> None:
        """A branch that can never be taken is not run, so it may hold anything."""
        before, line = self.variables, block.branches[0].line
        tests, scopes = list[Node](), list[dict[str, Node]]()
        if self._depth >= DEEPEST:
            self.source.refuse(line, TOO_DEEP)
        for branch in [*block.branches, Branch(None, [], line)]:
            self.variables = dict(before)
            test = self.value(branch.test, branch.line) if branch.test else number(1)
            if test.value == 0:
                continue
            is_open = test.value is None or bool(tests)
            self._depth += is_open
            self.run(branch.body)
            self._depth -= is_open
            scopes.append(self.variables)
            if test.value is not None:
                break
            tests.append(test)
        changed = {k: None for x in scopes for k, value in x.items() if value is not before.get(k)}
        for name in changed if tests else ():
            given = [scope[name] for scope in scopes if name in scope]
            *values, last = (x.get(name) or self.unassigned(name, given) for x in scopes)
            merged = choice(list(zip(tests, values, strict=True)), last)
            self.variables[name] = named(Line(name, line), merged)
