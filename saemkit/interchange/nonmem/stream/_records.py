"""A control stream as records, and a record as options."""

import re
from typing import Any, NamedTuple

import lark

from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._statements import parse

# An abbreviation of three letters or more stands for the first of these that it begins.
_RECORDS = (
    *("PROBLEM", "INPUT", "DATA", "SUBROUTINES", "ABBREVIATED", "MODEL", "PK", "DES", "ERROR"),
    *("PRED", "MIX", "INFN", "THETA", "OMEGA", "SIGMA", "PRIOR", "THETAP", "THETAPV", "OMEGAP"),
    *("OMEGAPD", "SIGMAP", "SIGMAPD", "ESTIMATION", "SIMULATION", "TABLE", "TOL"),
)
_SYNONYMS = {"INFILE": "DATA", "INPT": "INPUT", "SUBS": "SUBROUTINES", "ESTM": "ESTIMATION"}
_SYNONYMS |= {"ESTIMATE": "ESTIMATION", "SIML": "SIMULATION", "SIMULATE": "SIMULATION"}
_SYNONYMS |= {"THETAS": "THETA", "THTA": "THETA", "OMEGAS": "OMEGA", "SIGMAS": "SIGMA"}
_SYNONYMS |= {"COVR": "COVARIANCE", "THI": "THETAI", "THR": "THETAR"}
# These steer NONMEM's algorithms or its output, and say nothing of the model.
_IDLE = ("COVARIANCE", "SIZES", "SCATTERPLOT", "WARNINGS", "DEFAULT", "ETAS", "PHIS", "ANNEAL")
_FURTHER_TASKS = ("NONPARAMETRIC", "DESIGN", "CHAIN", "RCOV", "RCOVI")
_REFUSED = {
    "LEVEL": "saemkit has no level of random effects above the subjects",
    "MSFI": "a model specification file is binary. Write its values as $THETA, $OMEGA and $SIGMA",
    "AESINITIAL": "algebraic equations cannot be solved. Write their solution in $DES",
    "BIND": "it changes which record's values $PK sees. Put those values in the data",
    "CONTR": "it serves a FORTRAN routine, which is never run",
    "OMIT": "it serves a FORTRAN routine, which is never run",
    "INDEX": "it serves a FORTRAN routine, which is never run",
    "THETAI": "write the transformation of the THETAs in the code",
    "THETAR": "write the transformation of the THETAs in the code",
    "SUPER": "a superproblem has no single model. Keep one $PROBLEM",
    "INCLUDE": "paste that file's text in its place",
    "OLKJDF": "saemkit has no such prior",
    "TTDF": "saemkit has no such prior",
}

_OPTIONS = r"""
start: option*
option: term ["=" term]
term: WORD [GROUP] | QUOTED -> quoted | GROUP -> group
WORD: /[^\s,()='"][^\s,()=]*/
QUOTED: /"[^"\n]*"|'[^'\n]*'/
GROUP: /\((?:[^()]|\([^()]*\))*\)/
%ignore /[\s,]+|=,(?=\s|$)/  // The second is a delimiter, as in DELIM=,
"""


class Argument(NamedTuple):
    """A word, what stands in brackets after it, or both."""

    word: str = ""
    group: str = ""
    line: int = 0


class Option(NamedTuple):
    key: Argument
    value: Argument | None

    def abbreviates(self, keyword: str, least: int = 3) -> bool:
        return abbreviates(self.key.word, keyword, least)


class Record(NamedTuple):
    name: str
    line: int
    text: str  # Without its name and its comments.


@lark.v_args(inline=True)
class _Options(lark.Transformer[lark.Token, Any]):
    def start(self, *options: Option) -> list[Option]:
        return list(options)

    option = staticmethod(Option)

    def term(self, word: lark.Token, group: str | None) -> Argument:
        return Argument(str(word), (group or "")[1:-1], word.line or 1)

    def quoted(self, text: lark.Token) -> Argument:
        return Argument(text[1:-1], "", text.line or 1)

    def group(self, text: lark.Token) -> Argument:
        return Argument("", text[1:-1], text.line or 1)


class ControlStream:
    """Its first problem."""

    def __init__(self, source: SourceText, notes: list[str]) -> None:
        self.source, self.records = source, list[Record]()
        found = (re.match(r"\s*\$([A-Za-z]*)", x) for x in source.lines)
        starts = [(line, x) for line, x in enumerate(found, 1) if x]
        if not starts:
            source.refuse(0, "this is not a NONMEM control stream: it has no $ record.")
        ends = [line for line, _ in starts[1:]] + [len(source.lines) + 1]
        for (line, start), end in zip(starts, ends, strict=True):
            name = self._record_name(start[1].upper(), line)
            if name == "PROBLEM" and self.named(name):
                notes.append(f"Only the first $PROBLEM was read. The next starts on line {line}.")
                break
            if name in _FURTHER_TASKS:
                notes.append(f"${name}, on line {line}, is a task that saemkit does not repeat.")
            text = "\n".join(map(source.code, range(line, end)))[start.end() :]
            self.records.append(Record(name, line, text))

    @property
    def title(self) -> str:
        return " ".join(word for x in self.named("PROBLEM") for word in x.text.split())

    def named(self, *names: str) -> list[Record]:
        return [x for x in self.records if x.name in names]

    def required(self, name: str) -> list[Record]:
        return self.named(name) or self.source.refuse(0, f"it has no ${name} record. Add one.")

    def options(self, *records: Record) -> list[Option]:
        def placed(x: Argument | None, first: int) -> Any:
            return x and x._replace(line=first + x.line - 1)

        return [
            Option(*(placed(x, record.line) for x in option))
            for record in records
            for option in parse(_OPTIONS, _Options, record.text, self.source, record.line)
        ]

    def whole_number(self, text: str, line: int, most: int = 10**9) -> int:
        if not re.fullmatch(r"[0-9]{1,10}", text.strip()) or int(text) > most:
            self.source.refuse(line, f"{text[:30]!r} must be a whole number, up to {most:,}.")
        return int(text)

    def _record_name(self, given: str, line: int) -> str:
        given, known = _SYNONYMS.get(given, given), (*_RECORDS, *_IDLE, *_FURTHER_TASKS, *_REFUSED)
        name = given if given in known else next((x for x in known if abbreviates(given, x)), "")
        if not name:
            self.source.refuse(
                line, f"${given} is not a record that saemkit knows. Check its name."
            )
        if name in _REFUSED:
            self.source.refuse(line, f"${name} cannot be translated: {_REFUSED[name]}.")
        return name


def abbreviates(word: str, keyword: str, least: int = 3) -> bool:
    return len(word) >= min(least, len(keyword)) and keyword.startswith(word.upper())


def with_values(options: list[Option], *keywords: str) -> list[Option]:
    """These keywords take a value, before which the equals sign may be left out."""
    found, rest = [], iter(options)
    for option in rest:
        if option.value is None and any(map(option.abbreviates, keywords)):
            own = option.key._replace(word="")
            value = own if own.group else next(rest, Option(own, None)).key
            option = Option(option.key._replace(group=""), value)
        found.append(option)
    return found


def setting(options: list[Option], keyword: str) -> Argument | None:
    """The last value that an option was given."""
    values = [x.value for x in with_values(options, keyword) if x.abbreviates(keyword)]
    return values[-1] if values else None
