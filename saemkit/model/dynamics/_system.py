"""A model's differential equations: ddt, init, and what happens to a dose."""

from collections.abc import Iterable
from typing import NamedTuple

from saemkit._errors import ModelError, suggest
from saemkit.model.language._parser import Parser
from saemkit.model.language._program import Input, Program
from saemkit.model.language._terms import Tape, Term

# What may be assigned for each state, and its value otherwise. The order is the kernels'.
DEFAULTS = {"init": 0.0, "lag": 0.0, "bioav": 1.0, "dur": 0.0, "rate": 0.0}
# What may be read of the last dose into a state: the time since it began, and its amount.
LAST_DOSE = ("tad", "dose")


class System(NamedTuple):
    """Each program has a result for each state."""

    states: tuple[str, ...]
    programs: tuple[tuple[str, Program], ...]  # For ddt, then for each of DEFAULTS.
    assigned: frozenset[tuple[str, str]]  # Such as ("dur", "central").

    def program(self, kind: str) -> Program:
        return dict(self.programs)[kind]

    @property
    def variables(self) -> list[Input]:
        """What the solver knows, and the data do not."""
        return [state_input(state, kind) for kind in ("state", *LAST_DOSE) for state in self.states]

    @property
    def is_inert(self) -> bool:
        """Whether every state plainly stays at 0 until there is a dose."""
        tape = Tape()
        terms = [x for kind in ("ddt", "init") for x in tape.run(self.program(kind), tape.leaf)]
        empty = {tape.leaf(item): tape.zero for item in self.variables}
        return all(term.is_zero for term in tape.substitute(terms, empty))

    def inputs(self, *kinds: str) -> list[Input]:
        """Parameters, columns and the time."""
        programs = [program for kind, program in self.programs if kind in kinds or not kinds]
        variables = set(self.variables)
        return [item for program in programs for item in program.inputs if item not in variables]


def state_input(state: str, kind: str = "state") -> Input:
    return Input(f"the {kind} of {state}")


def refuse_last_dose(used: Iterable[Input], states: tuple[str, ...], place: str) -> None:
    if {state_input(state, kind) for kind in LAST_DOSE for state in states} & set(used):
        raise ModelError(f"{place}: only ddt may use tad[...] and dose[...]. A dose's row has AMT.")


def read_system(parser: Parser) -> System:
    """Also gives the states their meaning in the parser's scope."""
    entries = {key: place for key, place in parser.subscripts.items() if key[0] != "y"}
    states = tuple(state for kind, state in entries if kind == "ddt")
    for (kind, state), place in entries.items():
        if kind in LAST_DOSE:
            raise ModelError(f"{place}: {kind}[...] comes from the doses, and cannot be assigned.")
        if state not in states:
            hint = suggest(state, states) or f"Add a line `ddt[{state}] = ...`."
            raise ModelError(f"{place}: there is no state {state!r}. {hint}")
        if kind == "ddt" and (state in parser.scope or state in parser.reserved):
            raise ModelError(
                f"{place}: {state} is a state, and also a parameter, the time or an assignment. "
                f"Rename one. A state's first value is given as init[{state}]."
            )
    parser.scope |= {state: parser.load(state_input(state)) for state in states}
    of_doses = {f"{kind}[{x}]": state_input(x, kind) for kind in LAST_DOSE for x in states}
    parser.scope |= {name: parser.load(item) for name, item in of_doses.items()}
    programs = {
        kind: parser.program(
            *(parser.scope.get(f"{kind}[{state}]", parser.load(default)) for state in states)
        )
        for kind, default in ({"ddt": 0.0} | DEFAULTS).items()
    }
    for (kind, state), place in entries.items():
        used = parser.program(parser.scope[f"{kind}[{state}]"]).inputs
        if kind != "ddt" and (others := [x for x in states if state_input(x) in used]):
            raise ModelError(
                f"{place}: {kind} cannot depend on the state {others[0]}. "
                f"Use parameters, columns, or init[{others[0]}]."
            )
        if kind != "ddt":
            refuse_last_dose(used, states, place)
    return System(states, tuple(programs.items()), frozenset(entries))


def unused_names(parser: Parser, system: System, outputs: Program) -> dict[str, frozenset[Input]]:
    """The assignments and states that no output depends on, with the names that the first read."""
    tape = Tape()
    slopes = dict(zip(system.states, tape.run(system.program("ddt"), tape.leaf), strict=True))
    reached, idle = tape.run(outputs, tape.leaf), list(system.states)
    while needed := [x for x in idle if any(term.uses(_leaves(tape, x)) for term in reached)]:
        reached, idle = [slopes[x] for x in needed], [x for x in idle if x not in needed]
    assignments = {k: x for k, x in parser.unused().items() if k not in system.states}
    return assignments | dict.fromkeys(idle, frozenset())


def _leaves(tape: Tape, state: str) -> list[Term]:
    return [tape.leaf(state_input(state, kind)) for kind in ("state", *LAST_DOSE)]
