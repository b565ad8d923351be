"""The data file by NM-TRAN's rules, which are not those of `read_data`."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError, first_few
from saemkit.data.reading.files._delimited import decoded
from saemkit.data.reading.files._rows import require_few_cells
from saemkit.interchange.expressions._nodes import OPERATIONS
from saemkit.interchange.expressions._statements import RELATIONS
from saemkit.interchange.nonmem.stream._cells import DATES, days, fortran_number, hours
from saemkit.interchange.nonmem.stream._records import (
    Argument,
    ControlStream,
    Option,
    setting,
    with_values,
)

_OF_EVENTS = ("EVID", "AMT", "RATE", "SS", "II", "ADDL", "CMT", "PCMT", "CALL", "CONT")
RESERVED = ("ID", "L1", "L2", "DV", "MDV", "TIME", *_OF_EVENTS, *DATES)
_DROPPED = ("DROP", "SKIP")
_COUNTS = ("RECORDS", "NRECORDS", "NRECS")
_WITH_VALUES = (
    "IGNORE",
    "ACCEPT",
    "NULL",
    "TRANSLATE",
    "LAST20",
    "LRECL",
    "MISDAT",
    "REPL",
    *_COUNTS,
)
_IDLE = (
    "NOWIDE",
    "WIDE",
    "CHECKOUT",
    "CHECKDATA",
    "NOOPEN",
    "REWIND",
    "NOREWIND",
    "BLANKOK",
    "NOFDATACSV",
    "FDATACSV",
    "PRED_IGNORE_DATA",
)
_CONDITION = re.compile(
    r"[\s,]*(\w+)\s*(?:\.(EQN?|NEN?|[GL][TE])\.|(==|/=|[<>]=?|=)|\s)"
    r"""\s*("[^"]*"|'[^']*'|[^\s,]+)""",
    re.IGNORECASE,
)


class Item(NamedTuple):
    """A column, as $INPUT declares it."""

    name: str  # The modeller's own, where there are two.
    reserved: str
    is_dropped: bool


class DataRecords(NamedTuple):
    """Those that NM-TRAN passes on. Both tables are indexed by the lines of the file."""

    file: str
    numbers: pd.DataFrame  # NaN for a null item.
    dropped: pd.DataFrame  # As text.
    names: dict[str, str]  # The column of every label and synonym.
    doubts: list[str]  # NM-TRAN would read these in silence, though hardly as they were meant.


def data_path(stream: ControlStream) -> Argument:
    record = stream.required("DATA")[0]
    found = re.match(r"""\s*(?:"([^"\n]*)"|'([^'\n]*)'|([^\s,(]+))""", record.text)
    if not found:
        stream.source.refuse(record.line, "$DATA must start with the name of the data file.")
    return Argument(found[found.lastindex or 0], record.text[found.end() :], record.line)


def read_records(stream: ControlStream, name: str, content: bytes, notes: list[str]) -> DataRecords:
    items, options = _items(stream), _options(stream)
    names = {label: x.name for x in items for label in (x.name, x.reserved) if label}
    cells = _cells(text := decoded(content, name, None, []), items, options, name)
    if count := next(filter(None, (setting(options, x) for x in _COUNTS)), None):
        cells = _first_records(stream, cells, count, names)
    cells = _filtered(stream, cells, options, names, name, notes)
    if cells.empty:
        raise DataError(f"{name} has no records left. Check the file, and IGNORE and ACCEPT.")
    null = (setting(options, "NULL") or Argument("0")).word.strip()
    cells = cells.replace(["", "."], null) if null.isdigit() and null != "0" else cells
    date = next((x.reserved for x in items if x.reserved in DATES), None)
    kept = [x for x in items if not x.is_dropped and x.reserved not in DATES]
    clocked = {x.name for x in kept if x.reserved in ("TIME", "II")}
    columns = {
        x.name: _numbers(cells[x.name], name, hours if x.name in clocked else fortran_number)
        for x in kept
    }
    numbers = pd.DataFrame(columns, cells.index)
    for option in (x.value for x in options if x.abbreviates("MISDAT") and x.value):
        numbers = numbers.replace(fortran_number(option.word), np.nan)
    if (time := names.get("TIME")) in clocked and (date or cells[time].str.contains(":").any()):
        pivot = fortran_number((setting(options, "LAST20") or Argument("50")).word)
        day = days(cells[names[date]], date, pivot, name) if date else 0
        clock = numbers[time].fillna(0) + 24 * day
        ids, evid = (numbers.get(names.get(x, ""), 0 * clock).fillna(0) for x in ("ID", "EVID"))
        starts = ((ids != ids.shift()) | evid.isin((3, 4))).cumsum()
        numbers[time] = (clock - clock.groupby(starts).transform("first")).round(8)
        notes.append(f"{time} is in hours from each subject's first record, as NM-TRAN makes it.")
    if divisors := setting(options, "TRANSLATE"):
        _translate_times(stream, numbers, divisors, names)
    dropped = cells[[x for x in cells.columns if x not in numbers and not x.startswith(" ")]]
    names = {label: column for label, column in names.items() if column in numbers}
    return DataRecords(name, numbers, dropped, names, [*_doubts(name, text, items, numbers, names)])


def _doubts(
    file: str, text: str, items: list[Item], numbers: pd.DataFrame, names: dict[str, str]
) -> Iterator[str]:
    header, labels = re.findall(r"\w+", text.partition("\n")[0].upper()), [x.name for x in items]
    if header != labels and sorted(header) == sorted(labels):
        yield f"The header of {file} is in another order than $INPUT, and only $INPUT's counts."
    if "ID" in names and (lines := numbers.index[numbers[names["ID"]].isna()].tolist()):
        yield f"{file} has no ID on line {first_few(lines)}, so that is a subject 0. Delete it."


def _items(stream: ControlStream) -> list[Item]:
    items: list[Item] = []
    for key, value in stream.options(*stream.required("INPUT")):
        given = [x.word.upper() for x in (key, value) if x]
        labels = [x for x in given if x not in _DROPPED]
        is_dropped = len(labels) < len(given)
        reserved = next((x.replace("L1", "ID") for x in labels if x in RESERVED), "")
        name = next((x for x in labels if x not in RESERVED), next(iter(labels), ""))
        taken = {label for x in items for label in x[:2]}
        if not is_dropped and not (re.fullmatch(r"[A-Z]\w*", name, re.ASCII) and not key.group):
            stream.source.refuse(key.line, f"{name!r} is no label. Use letters and digits.")
        if len(labels) > 1 and not reserved:
            stream.source.refuse(key.line, "of two synonyms, one must be reserved, as in CONC=DV.")
        if taken & {name, reserved} - {""} and not is_dropped:
            clashes = [k for k, x in enumerate(items) if {name, reserved} & set(x[:2]) - {""}]
            if not all(items[k].is_dropped for k in clashes):
                stream.source.refuse(key.line, f"{name} labels two columns. Rename or drop one.")
            items = [Item(f" {k}", "", True) if k in clashes else x for k, x in enumerate(items)]
        elif not name or taken & {name, reserved} - {""}:
            name, reserved = f" {len(items)}", ""  # It can then be told apart, but not read.
        items.append(Item(name, reserved, is_dropped))
    return items


def _options(stream: ControlStream) -> list[Option]:
    first, *others = stream.named("DATA")
    options = stream.options(first._replace(text=data_path(stream).group), *others)
    options = with_values(options, *_WITH_VALUES)
    for option in options:
        line, is_known = option.key.line, any(map(option.abbreviates, _WITH_VALUES + _IDLE))
        if not option.key.word:
            stream.source.refuse(line, "a FORTRAN format cannot be used. Part the items by commas.")
        if not is_known or (option.abbreviates("REPL") and (option.value or ("",))[0] != "1"):
            stream.source.refuse(line, f"{option.key.word} cannot be translated. Take it out.")
    return options


def _cells(text: str, items: list[Item], options: list[Option], name: str) -> pd.DataFrame:
    marks = {x.value.word for x in options if x.abbreviates("IGNORE") and x.value} - {""}
    starts = "|".join([*(r"[ \t]*[A-Za-z@#]" if x == "@" else re.escape(x) for x in marks), "#"])
    is_comment, separator = re.compile(starts).match, re.compile(r" *[,\t] *| +")
    lines = {k: x for k, x in enumerate(text.split("\n"), 1) if x.strip() and not is_comment(x)}
    require_few_cells(len(lines) * len(items), name)
    padding = [""] * len(items)
    rows = [separator.split(x.strip(" "), len(items)) + padding for x in lines.values()]
    rows = [x[: len(items)] for x in rows]
    return pd.DataFrame(rows, list(lines), [x.name for x in items], dtype=object)


def _first_records(
    stream: ControlStream, cells: pd.DataFrame, count: Argument, names: dict[str, str]
) -> pd.DataFrame:
    """A number of them, or those that share the first one's value of a label."""
    label = re.sub("^(IR|INDREC|INDIVIDUALRECORD)$", "ID", count.word.upper())
    if label in names and len(column := cells[names[label]]):
        return cells[(column == column.iloc[0]).cummin()]
    return cells.iloc[: stream.whole_number(count.word, count.line)]


def _filtered(
    stream: ControlStream,
    cells: pd.DataFrame,
    options: list[Option],
    names: dict[str, str],
    file: str,
    notes: list[str],
) -> pd.DataFrame:
    """A list means "or". Its conditions apply in order, so one may remove the next one's text."""
    lists = {
        keyword: [x.value for x in options if x.abbreviates(keyword) and x.value and x.value.group]
        for keyword in ("IGNORE", "ACCEPT")
    }
    if all(lists.values()):
        stream.source.refuse(lists["ACCEPT"][0].line, "give ACCEPT or IGNORE a list, not both.")
    rest = cells
    for _, text, line in lists["IGNORE"] + lists["ACCEPT"]:
        if _CONDITION.sub("", text).strip(", \t\n") or re.search(r"(?i)\.(AND|OR)\.", text):
            stream.source.refuse(line, "write the conditions as in (WT.GT.50, SEX.EQ.1).")
        for label, word, symbol, value in _CONDITION.findall(text):
            if (column := names.get(label.upper())) is None:
                stream.source.refuse(line, f"$INPUT has no label {label}. Check its spelling.")
            relation, value = word.upper() or symbol or "=", value.strip("\"'")
            holds, texts = OPERATIONS[RELATIONS.get(relation, relation)], rest[column]
            if relation in ("EQ", "NE", "==", "=", "/="):  # NM-TRAN compares these as text.
                others = (x for x in texts.unique() if x != value)
                if alike := [x for x in others if fortran_number(x) == fortran_number(value)]:
                    notes.append(
                        f"Line {line} compares {label} with {value} as text, as NM-TRAN does, so "
                        f"{alike[0]} is another value."
                    )
                rest = rest[~holds(texts, value).astype(bool)]
            elif np.isnan(limit := fortran_number(value)):
                stream.source.refuse(line, f"{value} must be a number, to be compared in this way.")
            else:
                rest = rest[~holds(np.nan_to_num(_numbers(texts, file, hours)), limit)]
    kept = cells.drop(rest.index) if lists["ACCEPT"] else rest
    if len(kept) < len(cells):
        word = "ACCEPT" if lists["ACCEPT"] else "IGNORE"
        notes.append(f"{word} left out {len(cells) - len(kept):,} of {len(cells):,} records.")
    return kept


def _numbers(texts: "pd.Series[Any]", file: str, read: Any) -> Array:
    codes, distinct = pd.factorize(texts)
    values = np.array([read(x) for x in distinct], float)[codes]
    if (bad := ~np.isfinite(values) & ~texts.isin(["", "."]).to_numpy()).any():
        raise DataError(
            f"{file} has {texts[bad].iloc[0][:30]!r} as {texts.name}, which is no number "
            f"(line {first_few(texts.index[bad].tolist())}). Give $DATA an IGNORE for a header or "
            f"a comment, or write {texts.name}=DROP in $INPUT."
        )
    return np.asarray(values)


def _translate_times(
    stream: ControlStream, numbers: pd.DataFrame, given: Argument, names: dict[str, str]
) -> None:
    """TIME/24/3 divides by 24, and keeps three decimals. TIME/24.000 does the same."""
    for text in re.split(r"[\s,]+", given.group.strip().upper()):
        found = re.fullmatch(r"(TIME|II)/(\d*[1-9]\d*(?:\.(\d*))?)(?:/(\d))?", text, re.ASCII)
        if not found or names.get(found[1]) not in numbers:
            stream.source.refuse(given.line, "write it as in TRANSLATE=(TIME/24, II/24).")
        digits = int(found[4] or len(found[3] or "")) or 2
        numbers[names[found[1]]] = (numbers[names[found[1]]] / float(found[2])).round(digits)
