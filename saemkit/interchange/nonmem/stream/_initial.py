"""$THETA, $OMEGA and $SIGMA, in all their forms."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import lark
import numpy as np

from saemkit._arrays import Array
from saemkit._limits import PARAMETERS
from saemkit.interchange.expressions._probe import Declared
from saemkit.interchange.expressions._statements import parse
from saemkit.interchange.nonmem.stream._records import ControlStream, Record, abbreviates

_GRAMMAR = r"""
start: item*
?item: part | REPEAT | LABEL | "(" part* ")" -> group
?part: NUMBER | WORD | COMMA
NUMBER.2: /[-+]?((\d+\.?\d*|\.\d+)([ED][-+]?\d+)?|INF(INITY|IN|TY)?\b)/i
REPEAT.2: /X\s*\d+\b(?!\s*=)/i
LABEL.3: /[A-Z]\w*\s*=/i
WORD: /[A-Z]\w*/i
COMMA: ","
%ignore /\s+/
"""
_INFINITE = 1e6  # NONMEM takes a bound of this size for none.
_MOST = 5 * PARAMETERS  # Old streams list their priors among the THETAs and OMEGAs.
_FORMS = ("FIXED", "STANDARD", "VARIANCE", "CORRELATION", "COVARIANCE", "CHOLESKY")


class VarianceBlock(NamedTuple):
    matrix: Array
    is_fixed: bool
    is_same: bool  # As the block before.
    labels: list[str]  # Given by name, for each effect.
    comments: list[str]
    line: int


class _Items(lark.Transformer[lark.Token, Any]):
    def start(self, items: list[Any]) -> list[Any]:
        return items

    group = start


class _Value(NamedTuple):
    """A number or a bracket, with the words that go with it."""

    numbers: list[float | None]  # None stands for the gap in (low,,high).
    words: set[str]
    label: str
    line: int


def thetas(stream: ControlStream, name: str = "THETA") -> list[Declared]:
    found = []
    for record in stream.named(name):
        values, _ = _values(stream, record)
        for value in values:
            comment = _comment(stream, value, values)
            found.append(_theta(stream, value)._replace(label=value.label, comment=comment))
        _require_few(stream, len(found), record.line)
    return found


def _comment(stream: ControlStream, value: _Value, others: list[_Value]) -> str:
    """One that follows several values is about none of them."""
    is_alone = sum(x.line == value.line for x in others) == 1
    return stream.source.comment(value.line) if is_alone else ""


def _theta(stream: ControlStream, value: _Value) -> Declared:
    numbers = [None, *value.numbers] if len(value.numbers) == 1 else value.numbers
    least, initial, most = [*numbers, None][:3] if len(numbers) in (2, 3) else [None] * 3
    low = -np.inf if least is None or abs(least) >= _INFINITE else least
    high = np.inf if most is None or abs(most) >= _INFINITE else most
    if initial is None and np.isfinite([low, high]).all():
        initial = (low + high) / 2  # NONMEM searches between them for its start.
    if initial is None or not np.isfinite(initial) or not low <= initial <= high:
        stream.source.refuse(value.line, "write a THETA as (low, initial, high), in rising order.")
    return Declared(initial, "FIXED" in value.words or low == high, low, high)


def variance_blocks(stream: ControlStream, name: str) -> list[VarianceBlock]:
    """Each variance of a diagonal record is a block of its own."""
    blocks: list[VarianceBlock] = []
    for record in stream.named(name):
        values, options = _values(stream, record)
        if "SAME" in options:
            size = len(blocks[-1].matrix) if blocks else 0
            if not size or values or options.get("BLOCK") not in (None, [], [size]):
                stream.source.refuse(record.line, "SAME needs a block of its size just before it.")
            count = _count(stream, options["SAME"] or [1], record.line)
            labels = _labels(options, [""] * size)
            same = blocks[-1]._replace(is_same=True, labels=labels, line=record.line)
            blocks += [same] * count
        elif "BLOCK" in options:
            blocks.append(_block(stream, record, values, options))
        else:
            diagonal = [x._replace(numbers=[number]) for x in values for number in x.numbers]
            for value in diagonal:
                block = _block(stream, record, [value], {"BLOCK": [1]})
                blocks.append(block._replace(comments=[_comment(stream, value, diagonal)]))
        _require_few(stream, sum(len(x.matrix) for x in blocks), record.line)
    return blocks


def _block(
    stream: ControlStream, record: Record, values: list[_Value], options: dict[str, list[Any]]
) -> VarianceBlock:
    size = _count(stream, options["BLOCK"], record.line)
    values = [x._replace(numbers=[number]) for x in values for number in x.numbers]
    rows, columns = np.tril_indices(size)
    if len(pair := options.get("VALUES", [])) == 2 and not values:
        values = [_Value([pair[int(x)]], set(), "", record.line) for x in rows != columns]
    numbers = [x.numbers[0] for x in values]
    if len(numbers) != len(rows) or not all(isinstance(x, float) for x in numbers):
        fault = f"a block of {size} needs {len(rows)} numbers, and has {len(numbers)}"
        stream.source.refuse(record.line, f"{fault}. Give its lower triangle, row by row.")
    words, lower = {*options, *(word for x in values for word in x.words)}, np.zeros((size, size))
    lower[rows, columns] = numbers
    with np.errstate(all="ignore"):
        matrix = _covariance(lower, words)
    if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] < -1e-9 * matrix.max():
        stream.source.refuse(values[0].line, "this variance is not positive definite. Correct it.")
    diagonal = [x for x, is_own in zip(values, rows == columns, strict=True) if is_own]
    labels = _labels(options, [x.label for x in diagonal])
    comments = [_comment(stream, x, diagonal) for x in diagonal]
    return VarianceBlock(matrix, "FIXED" in words, False, labels, comments, diagonal[0].line)


def _covariance(lower: Array, words: set[str]) -> Array:
    if "CHOLESKY" in words:
        return np.asarray(lower @ lower.T)
    variances = np.diag(lower) ** (2 if "STANDARD" in words else 1)
    off = np.tril(lower, -1)
    if "CORRELATION" in words:
        off *= np.sqrt(np.outer(variances, variances))
    return np.asarray(off + off.T + np.diag(variances))


def _labels(options: dict[str, list[Any]], given: list[str]) -> list[str]:
    names = [*map(str, options.get("NAMES", [])), *[""] * len(given)]
    return [own or name for own, name in zip(given, names, strict=False)]


def _values(stream: ControlStream, record: Record) -> tuple[list[_Value], dict[str, list[Any]]]:
    """Its values, and the options that are the whole record's, with their arguments."""
    items = parse(_GRAMMAR, _Items, record.text, stream.source, record.line)
    values, options, early = list[_Value](), dict[str, list[Any]](), set[str]()
    label, takes_arguments, repeated = "", "", 1
    for item, following in zip(items, [*items[1:], None], strict=False):
        tokens = item if isinstance(item, list) else [item]
        line = record.line + (tokens[0].line - 1 if tokens else 0)
        if takes_arguments:
            options[takes_arguments] = [_read(x) for x in tokens if x.type != "COMMA"]
            takes_arguments = ""
        elif isinstance(item, list) or item.type == "NUMBER":
            words = {_word(stream, x, line) for x in tokens if x.type == "WORD"} | early
            if not abbreviates(label, "NUMBERPOINTS", 6) and label not in ("NUM", "NUMPTS"):
                values.append(_Value(list(_numbers(tokens)), words, label, line))
            label, early, repeated = "", set(), 1
        elif item.type == "LABEL":
            label = item[:-1].strip().upper()
        elif item.type == "REPEAT" and values:
            repeated = _count(stream, [float(item[1:])], line)
            values += [values[-1]] * (repeated - 1)
            _require_few(stream, len(values) // 100, line)
        elif item.type != "COMMA" and (word := _word(stream, item, line)) in _FORMS:
            (values[-1].words if values else early).add(word)
            options.setdefault(word, [])
        elif item.type != "COMMA":
            options[word] = []
            is_bracketed = isinstance(following, list) and word != "ABORT"
            takes_arguments = word if is_bracketed else ""
    if "BLOCK" not in options:
        names = _labels(options, [x.label for x in values])
        values = [x._replace(label=name) for x, name in zip(values, names, strict=True)]
    return values, options


def _numbers(tokens: list[lark.Token]) -> Iterator[float | None]:
    for token, before in zip(tokens, [None, *tokens], strict=False):
        if token.type == "NUMBER":
            yield _read(token)
        elif token.type == "COMMA" and before is not None and before.type == "COMMA":
            yield None


def _read(token: lark.Token) -> Any:
    text = token.upper()
    return float(re.sub("INF.*", "INF", text).replace("D", "E")) if token.type == "NUMBER" else text


def _word(stream: ControlStream, token: str, line: int) -> str:
    text = {"SD": "STANDARD", "UNINT": "FIXED"}.get(token.upper(), token.upper())
    known = *_FORMS, "BLOCK", "DIAGONAL", "SAME", "VALUES", "NAMES", "ABORT"
    text = re.sub("^NOABORT(FIRST)?$", "ABORT", text)
    if found := next((x for x in known if abbreviates(text, x)), None):
        return found
    return stream.source.refuse(line, f"{token} is not an option here. Put a ; before a comment.")


def _count(stream: ControlStream, arguments: list[Any], line: int) -> int:
    if len(arguments) != 1 or arguments[0] not in range(1, PARAMETERS + 1):
        stream.source.refuse(line, f"a size or a count must be from 1 to {PARAMETERS}.")
    return int(arguments[0])


def _require_few(stream: ControlStream, count: int, line: int) -> None:
    if count > _MOST:
        stream.source.refuse(line, f"a stream may declare up to {_MOST:,} of these. Simplify it.")
