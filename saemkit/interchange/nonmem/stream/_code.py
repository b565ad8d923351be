"""Abbreviated code as statements, after the replacements that $ABBREVIATED asks for."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import lark

from saemkit._limits import CHARACTERS
from saemkit.interchange.expressions._nodes import Node, make
from saemkit.interchange.expressions._statements import (
    ARITHMETIC,
    CALL,
    DEEPEST,
    TOO_DEEP,
    Arithmetic,
    Assign,
    Block,
    Branch,
    Command,
    Statement,
    parse,
)
from saemkit.interchange.nonmem.stream._records import Argument, ControlStream, Record, abbreviates

_GRAMMAR = rf"""{ARITHMETIC}
%extend atom: NAME "(" expression ("," expression)* ")" -> call
?start: simple
    | "IF" "(" expression ")" simple -> guarded
    | "IF" "(" expression ")" "THEN" -> opening
    | ELSEIF "(" expression ")" "THEN" -> turning
    | WHILE "(" expression ")" -> turning
    | (ELSE | ENDIF | ENDDO) -> turning
simple: NAME ["(" expression ("," expression)* ")"] "=" expression -> assign | COMMAND -> command
ELSEIF.3: /ELSE\s*IF\b/
WHILE.3: /DO\s*WHILE\b/
ENDIF.3: /END\s*IF$/
ENDDO.3: /END\s*DO$/
ELSE.2: /ELSE$/
COMMAND.2: /(CALL|WRITE|PRINT|EXIT|RETURN|OPEN|CLOSE|REWIND|INCLUDE)\b(?!\s*=).*/
NAME: /[A-Z][A-Z0-9_]*/
NUMBER: /([0-9]+(\.(?![A-Z]{{2,}}\.)[0-9]*)?|\.[0-9]+)([ED][-+]?[0-9]+)?/
RELATION.2: /\.(EQN?|NEN?|[GL][TE])\.|==|\/=|[<>]=?/
SIGN: /[-+]/
TIMES: /[*\/]/
_POWER.2: "**"
_OR: ".OR."
_AND: ".AND."
_NOT: ".NOT."
%ignore /\s+/
"""
# Verbatim lines that only let NONMEM's solver take more steps.
_OF_THE_SOLVER = re.compile(
    r'"\s*(FIRST|USE\s+PR(DATA|COM_INT)\b.*|(COMMON\s*/PRCOMG/|INTEGER)(\s*,?\s*(IDUM\d|IMAX))+'
    r"|(MXSTP0\d|IMAX)\s*=\s*\d{3,})?$"
)
_LINES = 5000


class Loop(NamedTuple):
    test: Node
    body: list[Statement]


class Abbreviations(NamedTuple):
    replacements: dict[str, str]
    protects: bool


class _Turn(NamedTuple):
    """A line that opens, parts or closes a block."""

    kind: str
    test: Node | None = None


@lark.v_args(inline=True)
class _Statements(Arithmetic):
    def call(self, name: str, *arguments: Node) -> Node:
        return make(CALL, str(name), arguments)

    def assign(self, name: str, *parts: Node | None) -> Assign:
        *subscripts, value = parts
        return Assign((str(name), [x for x in subscripts if x]), value, 0)

    def command(self, text: str) -> Command:
        return Command(str(text), 0)

    def guarded(self, test: Node, statement: Assign | Command) -> Branch:
        return Branch(test, [statement], 0)

    def opening(self, test: Node) -> _Turn:
        return _Turn("IF", test)

    def turning(self, word: lark.Token, test: Node | None = None) -> _Turn:
        return _Turn(word.type, test)


def abbreviations(
    stream: ControlStream, labels: Mapping[str, list[str]], compartments: list[str]
) -> Abbreviations:
    """`labels` are those of the THETAs, ETAs and EPSs, so that THETA(CL) is one declared as CL=."""
    arrays = {**labels, "ERR": labels["EPS"], **dict.fromkeys(["A", "A_0", "DADT"], compartments)}
    replacements, protects = dict[str, str](), False
    for array, own in arrays.items():
        replacements |= {f"{array}({x})": f"{array}({k})" for k, x in enumerate(own, 1)}
    for name in "S", "F", "R", "D", "ALAG":
        replacements |= {f"{name}({x})": f"{name}{k}" for k, x in enumerate(compartments, 1)}
    for record in stream.named("ABBREVIATED"):
        is_replacing = False
        for key, value in stream.options(record):
            protects |= abbreviates(key.word, "PROTECT")
            if is_replacing and value:
                replacements |= _replacements(stream, key, value)
            is_replacing = abbreviates(key.word, "REPLACE") or (is_replacing and bool(value))
            is_replacing &= not any(abbreviates(key.word, x, 5) for x in ("DERIV2", "COMRES"))
    return Abbreviations(replacements, protects)


def _replacements(stream: ControlStream, key: Argument, value: Argument) -> dict[str, str]:
    word, labels = key.word.upper(), re.findall(r"\w+", key.group.upper())
    whole = f"{value.word}({value.group})".upper() if value.group else value.word.upper()
    if not labels or value.word.upper() != word:
        return {f"{word}({','.join(labels)})" if labels else word: whole}
    indices = [f"{word}({k})" for k in _indices(stream, value)]
    if len(labels) == len(indices):
        return {f"{word}({x})": text for x, text in zip(labels, indices, strict=True)}
    # ETA(OCC_CL)=ETA(3,5,7) chooses by the data item OCC, whose value 1 takes the first.
    inputs = stream.options(*stream.named("INPUT"))
    label, columns = labels[0], {x.word.upper() for option in inputs for x in option if x}
    item = next((x for x in [label, *label.split("_")] if x in columns), None)
    if len(labels) > 1 or item is None:
        stream.source.refuse(key.line, "give a label for each number, or one that is a column's.")
    terms = (f"({item}=={k})*{text}" for k, text in enumerate(indices, 1))
    return {f"{word}({label})": f"({'+'.join(terms)})"}


def _indices(stream: ControlStream, value: Argument) -> Iterator[int]:
    """Such as 1,3 or 4:8 or 4 TO 8 BY 2."""
    for part in filter(str.strip, value.group.upper().split(",")):
        texts = re.split(r":|TO|BY", part)
        first, *rest = (stream.whole_number(x, value.line, 999) for x in texts[:3])
        yield from range(first, (rest or [first])[0] + 1, max(rest[1:] or [1]) or 1)


def statements(stream: ControlStream, name: str, replacements: dict[str, str]) -> list[Statement]:
    source, found = stream.source, list[Statement]()
    opened: list[Block | Command] = []
    bodies = [found]
    for line, text in (x for record in stream.named(name) for x in _lines(stream, record)):
        if text.startswith('"'):
            if not _OF_THE_SOLVER.match(text):
                source.refuse(line, "verbatim FORTRAN is never run. Write it as abbreviated code.")
            bodies[-1].append(Command("VERBATIM", line))
        elif text.startswith("("):  # The calling protocol, in words.
            bodies[-1].append(Command(text, line))
        else:
            text = _replaced(stream, text, replacements, line)
            _add(stream, parse(_GRAMMAR, _Statements, text, source, line), line, opened, bodies)
    for block in opened[-1:]:
        line = block.line if isinstance(block, Command) else block.branches[0].line
        source.refuse(line, "this block never ends. Add its ENDIF or ENDDO.")
    return found


def _add(
    stream: ControlStream,
    item: Any,
    line: int,
    opened: list[Block | Command],
    bodies: list[list[Statement]],
) -> None:
    last = opened[-1] if opened else None
    match item:
        case Assign() | Command():
            bodies[-1].append(item._replace(line=line))
        case Branch(test, [Assign() | Command() as only]):
            bodies[-1].append(Block([Branch(test, [only._replace(line=line)], line)]))
        case _Turn("IF" | "WHILE" as kind, Node() as test):
            body: list[Statement] = []
            branch, loop = Block([Branch(test, body, line)]), Command(Loop(test, body), line)
            block = branch if kind == "IF" else loop
            if len(opened) >= DEEPEST:
                stream.source.refuse(line, TOO_DEEP)
            bodies[-1].append(block)
            opened.append(block)
            bodies.append(body)
        case _Turn("ELSEIF" | "ELSE", test) if isinstance(last, Block) and last.branches[-1].test:
            bodies[-1] = []
            last.branches.append(Branch(test, bodies[-1], line))
        case _Turn(kind) if last and kind == ("ENDIF" if isinstance(last, Block) else "ENDDO"):
            opened.pop()
            bodies.pop()
        case _:
            stream.source.refuse(line, "no block is open for this line. Check the IFs above it.")


def _lines(stream: ControlStream, record: Record) -> Iterator[tuple[int, str]]:
    """In capitals. One that ends in & goes on in the next."""
    start, text, count = 0, "", 0
    for line, part in enumerate(record.text.upper().split("\n"), record.line):
        start, text = start or line, text + part.strip().removeprefix("&" * bool(text))
        if text.endswith("&"):
            text = text[:-1]
        elif text:
            if (count := count + 1) > _LINES:
                stream.source.refuse(line, f"a record may have up to {_LINES:,} lines of code.")
            yield start, text
            start, text = 0, ""
        else:
            start = 0
    if text:
        yield start, text


def _replaced(stream: ControlStream, text: str, replacements: dict[str, str], line: int) -> str:
    def replace(found: re.Match[str]) -> str:
        return replacements.get("".join(found[0].split()), found[0])

    longest = max(map(len, replacements.values()), default=0)
    for pattern in r"\b[A-Z]\w*\s*\(\s*[A-Z]\w*\s*\)", r"\b[A-Z]\w*":
        if len(text) > CHARACTERS or len(text) * longest > 100 * CHARACTERS:
            stream.source.refuse(line, f"a statement may have up to {CHARACTERS:,} characters.")
        text = re.sub(pattern, replace, text)
    return text
