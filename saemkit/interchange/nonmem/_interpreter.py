"""What the names in abbreviated code mean."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from saemkit._arrays import Array
from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._nodes import (
    CARRIED,
    EPS,
    ESTIMATE,
    ETA,
    NAME,
    REFUSAL,
    STATE,
    TIME,
    Node,
    apply,
    make,
    number,
    rewritten,
)
from saemkit.interchange.expressions._statements import (
    CALL,
    SYMBOL,
    Assign,
    Command,
    Interpreter,
    Statement,
)
from saemkit.interchange.nonmem._rows import EventRecords
from saemkit.interchange.nonmem.stream._code import Loop

UNSET, PAST = "unset", "past"  # Leaves: a random variable that no branch assigns, and MPAST.
CLASS = make(NAME, "MIXNUM")
_TINY = 2.8e-103  # NONMEM's SMALLZ, which its protected functions use.
_ROUNDS = 2000  # Of all loops together.


def _whole(x: Node) -> Node:
    return apply("where", apply("<", x, 0), apply("ceil", x), apply("floor", x))


def _not_zero(x: Node) -> Node:
    return apply("where", apply("<", apply("fabs", x), _TINY), _TINY, x)


_PLAIN = {x: x.lower() for x in ("EXP", "LOG", "LOG10", "SQRT", "SIN", "COS", "TAN", "TANH")}
_PLAIN |= {x: x.lower() for x in ("ASIN", "ACOS", "ATAN", "SINH", "COSH")}
_PLAIN |= {"ABS": "fabs", "PHI": "normcdf", "GAMLN": "lgamma"}
_COMPOSED: dict[str, Callable[[Node], Node]] = {
    "INT": _whole,
    "PLOG": lambda x: apply("log", apply("maximum", x, _TINY)),
    "PLOG10": lambda x: apply("log10", apply("maximum", x, _TINY)),
    "PSQRT": lambda x: apply("sqrt", apply("maximum", x, 0)),
    "PEXP": lambda x: apply("exp", apply("minimum", x, 100)),
    "PDZ": lambda x: number(1) / _not_zero(x),
    "PZR": _not_zero,
    "PNP": lambda x: apply("maximum", x, _TINY),
    "PHE": lambda x: apply("minimum", x, 100),
    "PNG": lambda x: apply("maximum", x, 0),
}
# While NONMEM estimates. Code for its other tasks is then never reached.
_WHILE_ESTIMATING = {"ICALL": 2, "COMACT": 0, "NPDE_MODE": 0, "IREP": 0, "NREP": 0, "IPROB": 1}
_UNKNOWABLE = {
    "MIXEST": "the estimated class is no part of a model. Use MIXNUM",
    "DOSTIM": "saemkit does not run $PK at additional or lagged doses. List each dose in the data",
    "DOSREC": "saemkit does not run $PK at additional or lagged doses. List each dose in the data",
    "MNOW": "write it with MPAST",
    "MNEXT": "write it with MPAST",
}
# To assign one of these asks for something that no equation can say.
_REFUSED = {
    "YLO|YUP|CTLO|CTUP": "a truncated error cannot be translated. Use the M3 method",
    "I_SS": "a steady state at the start cannot be translated. Give each A_0",
    r"A_U\(.*|A_UFLG": "an amount cannot be set in the course of time. Use a dose or a reset",
    "XSCALE|TSCALE": "scale the rate constants in the code instead",
    "MTDIFF": "an MTIME that moves cannot be translated. Write it with T in $DES",
    r"CORRL2\(.*": "fit it here with error='ar1(...)'",
    "PRED_IGNORE_DATA|RPTO|RPTON|PRDFL": "leave those records out with IGNORE in $DATA",
}


class AbbreviatedCode(Interpreter):
    """One pass through the code, for any record. What is read before it is assigned is CARRIED."""

    def __init__(
        self,
        source: SourceText,
        rows: EventRecords,
        counts: Mapping[str, int],
        amounts: Sequence[Node],
        protects: bool,
        notes: list[str],
    ) -> None:
        """`counts` are those of the THETAs, ETAs and EPSs."""
        super().__init__(source)
        self._rows, self._counts, self._amounts = rows, counts, amounts
        self._protects, self._notes, self._rounds = protects, notes, 0
        self._record, self._constants = "", dict(_WHILE_ESTIMATING)
        self.calls: Array | None = None  # The rows at which this record is run, if not at all.
        self.first_read: dict[str, int] = {}

    def run_record(self, record: str, code: Sequence[Statement], task: int) -> dict[str, Node]:
        """`task` is ICALL. It gives all the variables so far."""
        self._record, self.calls, self._constants["ICALL"] = record, None, task
        self.variables = dict(self.variables)
        self.run(code)
        return self.variables

    def value(self, expression: Node, line: int) -> Node:
        def meaning(node: Node) -> Node | None:
            if node.head == SYMBOL:
                return self._name(node.label, line)
            return self._call(node.label, node.arguments, line) if node.head == CALL else None

        return rewritten([expression], meaning)[0]

    def assign(self, statement: Assign) -> None:
        (name, subscripts), expression, line = statement
        name = self._subscripted(name, [self.value(x, line) for x in subscripts], line)
        value = self.value(expression, line)
        for pattern, reason in _REFUSED.items():
            if re.fullmatch(pattern, name) and value.value != 0:
                self.source.refuse(line, f"{reason}.")
        if name == "CALLFL":
            self._set_calls(value.value)
        self.store(name, value, line)

    def command(self, statement: Command) -> None:
        content, line = statement
        if isinstance(content, Loop):
            self._loop(content, line)
        elif content.startswith("("):
            phrases = {"ONCE": 1, "NEW": 0, "OBS": 0, "NON": -2, "EVERY": -1, "ADDITIONAL": -2}
            known = next((x for word, x in phrases.items() if word in content), None)
            if known is None:
                self.source.refuse(line, "this is neither a statement nor a calling protocol.")
            self._set_calls(known)
        elif re.match("CALL|RETURN|INCLUDE(?!.*NONMEM_RESERVED)", content):
            self.source.refuse(line, "this cannot be translated. Write it as assignments and IFs.")
        elif content.startswith("EXIT"):
            self._notes.append(f"The EXIT on line {line} is left out, so it rejects no parameters.")
        elif content != "VERBATIM" and not content.startswith("INCLUDE"):
            self._notes.append(f"Line {line} only writes output, and is left out.")

    def unassigned(self, name: str, values: Sequence[Node]) -> Node:
        """NM-TRAN gives a random variable 0 here, and lets any other keep its last value."""
        if any(x.has(ETA, EPS, STATE) for x in values):
            return make(UNSET, name)
        self.first_read.setdefault(name, values[0].label.number)
        return make(CARRIED, name)

    def _set_calls(self, flag: float | None) -> None:
        rows = self._rows
        if self._record == "PK" and flag in (0, 1):
            is_later = np.diff(rows.times, prepend=np.nan) != 0
            self.calls = rows.is_first | (is_later & (flag == 0))
        elif self._record == "ERROR" and flag in (0, 1):
            self.calls = rows.evid == 0

    def _loop(self, loop: Loop, line: int) -> None:
        while (test := self.value(loop.test, line).value) != 0:
            self._rounds += 1 + len(loop.body) // 10
            if test is None or self._rounds > _ROUNDS:
                self.source.refuse(line, "a loop must have a small, fixed count. Write it out.")
            self.run(loop.body)

    def _refusal(self, line: int, reason: str) -> Node:
        return make(REFUSAL, self.source.message(line, f"{reason}."))

    def _name(self, name: str, line: int) -> Node:
        if name in self.variables:
            return self.variables[name]
        if name == "T" and self._record == "DES":
            return TIME
        if column := self._rows.column(name) or self._rows.implied(name):
            if self._record == "PK" and self.calls is not None:
                return self._rows.held(column, self.calls, "PK", "as it was when $PK was last run")
            return column
        if name in self._constants:
            return number(self._constants[name])
        if name in _UNKNOWABLE:
            return self._refusal(line, _UNKNOWABLE[name])
        self.first_read.setdefault(name, line)
        return CLASS if name == "MIXNUM" else make(CARRIED, name)

    def _call(self, name: str, arguments: Sequence[Node], line: int) -> Node:
        known = {*_PLAIN, *_COMPOSED, "MIN", "MAX", "MOD"}
        function = name if name in known else re.sub(r"^[DA]|(?<=MIN|MAX)1$", "", name)
        match function, arguments:
            case "LOG" | "LOG10" | "SQRT", [x] if self._protects and x.has(STATE):
                return _COMPOSED["P" + function](x)
            case _, [x] if function in _PLAIN:
                return apply(_PLAIN[function], x)
            case _, [x] if function in _COMPOSED:
                return _COMPOSED[function](x)
            case "MIN" | "MAX", [a, *others] if others:
                for x in others:
                    a = apply("minimum" if function == "MIN" else "maximum", a, x)
                return a
            case "MOD", [a, b]:
                return a - _whole(a / b) * b
        if name in _UNKNOWABLE:
            return self._refusal(line, _UNKNOWABLE[name])
        if function in known or any(x.value is None for x in arguments):
            return self._refusal(line, f"no function {name} takes these. FORTRAN is never run")
        element = self._subscripted(name, arguments, line)
        return self._element(name, element, [int(x.value or 0) for x in arguments], line)

    def _element(self, array: str, name: str, indices: list[int], line: int) -> Node:
        array = "EPS" if array == "ERR" else array
        counts = {**self._counts, "A": len(self._amounts), "MPAST": 10**6}
        counts |= {"OMEGA": counts["ETA"], "SIGMA": counts["EPS"]}
        if array not in counts:
            return self._name(name, line)
        is_matrix = array in ("OMEGA", "SIGMA")
        if len(indices) > 1 + is_matrix or not 0 < min(indices) <= max(indices) <= counts[array]:
            return self._refusal(line, f"the stream declares no {name}. Check its number")
        if is_matrix:
            return make(ESTIMATE, f"{array}({max(indices)},{min(indices)})")
        if array == "THETA":
            return make(ESTIMATE, name)
        if array != "A":
            return make({"ETA": ETA, "EPS": EPS, "MPAST": PAST}[array], indices[0])
        if self._record not in ("DES", "ERROR"):
            return self._refusal(line, "only $DES and $ERROR know an amount. Move this there")
        return self._amounts[indices[0] - 1]

    def _subscripted(self, name: str, subscripts: Sequence[Node], line: int) -> str:
        values = [x.value if x.value is not None else np.nan for x in subscripts]
        if not all(float(x).is_integer() for x in values):
            self.source.refuse(line, f"the subscript of {name} must be a fixed whole number.")
        return f"{name}({','.join(f'{x:.0f}' for x in values)})" if values else name
