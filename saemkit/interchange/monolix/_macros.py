"""The PK macros and pkmodel, as differential equations."""

import re
from collections.abc import Callable
from typing import NamedTuple

from saemkit._limits import STATES
from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._nodes import (
    NAME,
    ONE,
    ZERO,
    Line,
    Node,
    apply,
    make,
    named,
)
from saemkit.interchange.expressions._printing import unique_name
from saemkit.interchange.expressions._statements import SYMBOL
from saemkit.interchange.monolix._code import Mlxtran
from saemkit.interchange.monolix._syntax import word

_OF_DOSES = ("adm", "type", "Tlag", "p")
_OF_ABSORPTION = (*_OF_DOSES, "Tk0", "ka", "Ktr", "Mtt")
_OF_ELIMINATION = ("k", "Cl", "Vm", "Km")
_ARGUMENTS = {
    "compartment": ("cmt", "amount", "volume", "concentration"),
    "peripheral": ("amount", "volume", "concentration"),
    "effect": ("cmt", "ke0", "concentration"),
    "transfer": ("from", "to", "kt"),
    "elimination": ("cmt", "V", *_OF_ELIMINATION),
    "iv": ("cmt", *_OF_DOSES),
    "absorption": ("cmt", *_OF_ABSORPTION),
    "oral": ("cmt", *_OF_ABSORPTION),
    "depot": ("target", *_OF_ABSORPTION),
    "pkmodel": ("V", "ke0", *_OF_ABSORPTION[2:], *_OF_ELIMINATION),
}
_RATE = re.compile(r"k(\d)(\d)|k_?(\d+)_(\d+)")

Arguments = dict[str, Node]


class DoseRoute(NamedTuple):
    """Where the doses of one administration go. Several routes may share it."""

    administration: int
    state: str
    lag: Node
    share: Node
    duration: Node | None
    takes_infusions: bool


class _Compartment(NamedTuple):
    state: str
    volume: Node


class Macros:
    """`flows` are the terms of each state's rate of change. States are symbols until resolved."""

    def __init__(self, source: SourceText, notes: list[str]) -> None:
        self.code, self._notes = Mlxtran(source, self._run), notes
        self.flows: dict[str, list[Node]] = {}
        self.routes: list[DoseRoute] = []
        self._compartments: dict[int, _Compartment] = {}
        self.is_nonlinear, self._line = False, 0

    def _run(self, call: Node, results: list[str]) -> None:
        name, keys, self._line = call.label
        if name not in _ARGUMENTS:
            self._refuse(
                f"the macro {name} cannot be translated. For a reset, use an EVID of 3 or 4"
            )
        given = {key or word(x): x for key, x in zip(keys, call.arguments, strict=True)}
        for key in given:
            if key not in _ARGUMENTS[name] and not (
                _RATE.fullmatch(key) and name in ("peripheral", "pkmodel")
            ):
                self._refuse(f"{name} has no argument {key!r}. Check its spelling")
        if name == "pkmodel":
            self._pkmodel(given, results)
        else:
            run: Callable[[Arguments], None] = getattr(self, f"_{name}", self._absorption)
            run(given)
        if len(self.flows) > STATES:
            self._refuse(f"a model may have up to {STATES} states. Simplify it")

    def _refuse(self, reason: str) -> None:
        self.code.source.refuse(self._line, f"{reason}.")

    def _value(self, given: Arguments, key: str, default: Node | None = None) -> Node:
        if key not in given and default is None:
            self._refuse(f"this macro needs {key}. Add it")
        return self.code.value(given.get(key) or default or ZERO, self._line)

    def _number(self, given: Arguments, key: str) -> int:
        if (value := given.get(key, ONE).value) not in range(1, 1000):
            self._refuse(f"{key} must be a whole number from 1")
        return int(value or 0)

    def _at(self, given: Arguments, key: str = "cmt") -> _Compartment:
        if (number := self._number(given, key)) not in self._compartments:
            self._refuse(f"no compartment {number} is defined above this line. Add it")
        return self._compartments[number]

    def _state(self, wanted: str) -> str:
        self.flows[name := unique_name(wanted, self.flows)] = []
        return name

    def _move(self, source: str, target: str | None, flow: Node) -> None:
        self.flows[source].append(-flow)
        if target:
            self.flows.setdefault(target, []).append(flow)

    def _compartment(self, given: Arguments, number: int = 0, name: str = "") -> None:
        number = number or self._number(given, "cmt")
        if state := word(given.get("amount")):
            self.flows.setdefault(state, [])
        else:
            state = self._state(name or ("central" if number == 1 else f"compartment{number}"))
        self._compartments[number] = _Compartment(
            state, volume := self._value(given, "volume", ONE)
        )
        if concentration := word(given.get("concentration")):
            self.code.store(concentration, make(SYMBOL, state) / volume, self._line)

    def _peripheral(self, given: Arguments) -> None:
        rates = {
            tuple(int(x) for x in found.groups() if x): key
            for key in given
            if (found := _RATE.fullmatch(key))
        }
        pair = next(
            (x for x in rates if x[0] in self._compartments and x[1] not in self._compartments),
            None,
        )
        if not pair or set(rates) != {pair, pair[::-1]}:
            self._refuse("give the two rates between a compartment and a new one, as in (k12, k21)")
        assert pair
        self._compartment(given, pair[1], "peripheral")
        for (a, b), key in rates.items():
            source, target = self._compartments[a].state, self._compartments[b].state
            self._move(source, target, self._value(given, key) * make(SYMBOL, source))

    def _effect(self, given: Arguments) -> None:
        (state, volume), own = self._at(given), word(given.get("concentration")) or "Ce"
        self.flows[own] = [
            self._value(given, "ke0") * (make(SYMBOL, state) / volume - make(SYMBOL, own))
        ]

    def _transfer(self, given: Arguments) -> None:
        source, target = self._at(given, "from").state, self._at(given, "to").state
        self._move(source, target, self._value(given, "kt") * make(SYMBOL, source))

    def _elimination(self, given: Arguments) -> None:
        state, volume = self._at(given)
        amount, volume = make(SYMBOL, state), self._value(given, "V") if "V" in given else volume
        if "k" in given:
            self._move(state, None, self._value(given, "k") * amount)
        if "Cl" in given:
            self._move(state, None, self._value(given, "Cl") / volume * amount)
        if given.keys() & {"Vm", "Km"} or not given.keys() & {"k", "Cl"}:
            self.is_nonlinear = True
            self._move(
                state,
                None,
                self._value(given, "Vm") * amount / (volume * self._value(given, "Km") + amount),
            )

    def _absorption(self, given: Arguments) -> None:
        """Or iv, oral or depot: they differ only in the arguments that they allow."""
        state = word(given["target"]) if "target" in given else self._at(given).state
        share = self._value(given, "p", ONE)
        if given.keys() & {"ka", "Ktr", "Mtt"}:
            target, state = state, self._state("depot")
            if given.keys() & {"Ktr", "Mtt"}:
                self.flows[state].append(share * self._transit(given, state))
                share = ZERO
            self._move(state, target, self._value(given, "ka") * make(SYMBOL, state))
        duration = self._value(given, "Tk0") if "Tk0" in given else None
        administration = self._number(given, "adm" if "adm" in given else "type")
        lag = self._value(given, "Tlag", ZERO)
        self.routes.append(
            DoseRoute(administration, state, lag, share, duration, not given.keys() & {"ka", "Tk0"})
        )

    def _transit(self, given: Arguments, state: str) -> Node:
        """The gamma-shaped input of Savic et al. (2007)."""
        self._notes.append(
            "With transit compartments, each dose must be absorbed before the next is given."
        )
        self.is_nonlinear, rate = True, self._value(given, "Ktr")
        count = named(Line("transits", self._line), self._value(given, "Mtt") * rate - 1)
        passed = named(Line("passed", self._line), rate * make(NAME, f"tad[{state}]"))
        shape = apply("exp", count * apply("log", passed) - passed - apply("lgamma", count + 1))
        return named(
            Line("arrival", self._line),
            apply("where", apply(">", passed, 0), make(NAME, f"dose[{state}]") * rate * shape, 0),
        )

    def _pkmodel(self, given: Arguments, results: list[str]) -> None:
        if not 0 < len(results) <= 2 or self._compartments:
            self._refuse("write Cc = pkmodel(...), once and with no other macro")
        self._compartment(
            {"volume": given.get("V", ONE), "concentration": make(SYMBOL, results[0])}
        )
        self._absorption({k: x for k, x in given.items() if k in _OF_ABSORPTION})
        self._elimination({k: x for k, x in given.items() if k in _OF_ELIMINATION})
        for k in "23":
            if rates := {key: x for key, x in given.items() if key in (f"k1{k}", f"k{k}1")}:
                self._peripheral(rates)
        if "ke0" in given:
            self._effect({"ke0": given["ke0"], "concentration": make(SYMBOL, [*results, "Ce"][1])})
