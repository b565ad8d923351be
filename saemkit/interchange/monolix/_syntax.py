"""Mlxtran's sections, and the statements in them."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import lark

from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._nodes import NUMBER, TEXT, Node, make
from saemkit.interchange.expressions._statements import (
    ARITHMETIC,
    CALL,
    SYMBOL,
    Arithmetic,
    Assign,
    Block,
    Branch,
    Command,
    Statement,
    parse,
)

PROBABILITY = "probability"  # A leaf, whose label is what stands in P(...).
# An operator takes the blanks after it, so a line may end in one.
_GRAMMAR = rf"""{ARITHMETIC}
%extend atom: NAME _OPEN (argument (_COMMA argument)*)? ")" -> call
    | QUOTED -> text | CHANCE -> chance
argument: [KEY] expression
?start: items
items: (_COMMA | _LINE)* (item (_COMMA | _LINE)+)* item?
?item: value EQUALS value -> assign | value -> bare | block
?value: expression | "{{" items "}}"
block: IF expression items (ELSEIF expression items)* [ELSE items] "end"
IF: "if"
ELSEIF: "elseif"
ELSE: "else"
KEY.3: /[A-Za-z_]\w*\s*=(?!=)\s*/
CHANCE.3: /P *\([^()\n]*[<>=][^()\n]*\)/
NAME: /no-variability|[^\W\d]\w*/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([Ee][-+]?[0-9]+)?/
QUOTED: /'[^'\n]*'|"[^"\n]*"/
RELATION.2: /(==|[!~]=|[<>]=?)\s*/
EQUALS: /=\s*/
SIGN: /[-+]\s*/
TIMES: /[*\/]\s*/
_POWER: /\^\s*/
_OR: /\|\|?\s*/
_AND: /&&?\s*/
_NOT: /[!~]/
_OPEN: /\(\s*/
_COMMA: /,\s*/
_LINE: /\n(?![ \t]*[-+*\/^),])/
%ignore /[ \t]+|\n(?=[ \t]*[-+*\/^),])/
""".replace('"(" expression', "_OPEN expression")
_HEADING = re.compile(r"\s*(?:<([A-Z_]+)>|\[([A-Z_]+)\]|([A-Z_]+) *:)")


class Section(NamedTuple):
    """Such as MODEL, INDIVIDUAL and DEFINITION, for <MODEL>, [INDIVIDUAL] and DEFINITION:."""

    part: str
    name: str
    block: str
    line: int
    text: str
    source: SourceText

    def statements(self) -> list[Statement]:
        padded = "\n" * (self.line - 1) + self.text  # So that tokens know their own lines.
        return list(parse(_GRAMMAR, _Statements, padded, self.source, 1))


@lark.v_args(inline=True)
class _Statements(Arithmetic):
    def items(self, *items: Statement) -> list[Statement]:
        return list(items)

    def assign(self, target: Any, sign: lark.Token, value: Any) -> Assign:
        return Assign(target, value, sign.line or 0)

    def bare(self, value: Any) -> Command:
        line = value.label[2] if isinstance(value, Node) and value.head == CALL else 0
        return Command(value, line)

    def call(self, name: lark.Token, *arguments: tuple[str, Node]) -> Node:
        keys = tuple(key for key, _ in arguments)
        return make(CALL, (str(name), keys, name.line), [x for _, x in arguments])

    def argument(self, key: str | None, value: Node) -> tuple[str, Node]:
        return (key or "").rstrip("= \t\n"), value

    def text(self, quoted: str) -> Node:
        return make(TEXT, quoted[1:-1])

    def chance(self, text: str) -> Node:
        return make(PROBABILITY, "".join(text.split())[2:-1])

    def block(self, *parts: Any) -> Block:
        branches, rest = [], iter(filter(lambda x: x is not None, parts))
        for word in rest:
            test = None if word == "else" else next(rest)
            branches.append(Branch(test, next(rest), word.line))
        return Block(branches)


def sections(source: SourceText, part: str = "") -> Iterator[Section]:
    path, start, lines = [part, "", ""], 1, list[str]()
    for line in range(1, len(source.lines) + 1):
        text = source.code(line)
        while found := _HEADING.match(text):
            if path[2] == "DESCRIPTION" and found[3]:  # Its prose may hold anything.
                break
            yield Section(path[0], path[1], path[2], start, "\n".join(lines), source)
            level = (found.lastindex or 1) - 1
            path[level:] = [found[level + 1], *[""] * (2 - level)]
            start, lines, text = line, [], text[found.end() :]
        lines.append(text)
    yield Section(path[0], path[1], path[2], start, "\n".join(lines), source)


def word(value: Any) -> str:
    """A name, a quotation or a number, as text. Anything else is empty."""
    value = value.content if isinstance(value, Command) else value
    if not isinstance(value, Node):
        return ""
    if value.head == NUMBER:
        return f"{value.label:.15g}"
    return str(value.label) if value.head in (SYMBOL, TEXT) else ""


def listed(value: Any) -> list[Any]:
    """The items within braces, or else the one value."""
    if not isinstance(value, list):
        return [] if value is None else [value]
    return [x.content for x in value if isinstance(x, Command)]


def words(value: Any) -> list[str]:
    return [word(x) for x in listed(value)]


def fields(items: Any) -> dict[str, Any]:
    """What is assigned to plain names, by the names in small letters."""
    own = items if isinstance(items, list) else []
    return {
        word(x.target).casefold(): x.value for x in own if isinstance(x, Assign) and word(x.target)
    }


def assignments_in(value: Any) -> list[Assign]:
    return [x for x in value if isinstance(x, Assign)] if isinstance(value, list) else []
