"""A model's differential equations: ddt, init, and what happens to a dose."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from saemkit._errors import ModelError, suggest
from saemkit.model.language._parser import OBSERVED, Parser
from saemkit.model.language._program import Input, Program
from saemkit.model.language._terms import Tape, ancestry

# What may be assigned for each state, and its value otherwise. The order is the kernels'.
DEFAULTS = {"init": 0.0, "lag": 0.0, "bioav": 1.0, "dur": 0.0, "rate": 0.0}
# What may be read of the last dose into a state: the time since it began, and its amount.
LAST_DOSE = ("tad", "dose")


class System(NamedTuple):
    """Each program has a result for each state. The last states are the integrals of hazards."""

    states: tuple[str, ...]
    programs: tuple[tuple[str, Program], ...]  # For ddt, then for each of DEFAULTS.
    assigned: frozenset[tuple[str, str]]  # Such as ("dur", "central").
    entries: tuple[Input, ...]  # For each hazard: the time from which it is integrated.

    def program(self, kind: str) -> Program:
        return dict(self.programs)[kind]

    @property
    def declared(self) -> tuple[str, ...]:
        """The states that the equations name."""
        return self.states[: len(self.states) - len(self.entries)]

    @property
    def variables(self) -> list[Input]:
        """What the solver knows, and the data do not."""
        return [state_input(state, kind) for kind in ("state", *LAST_DOSE) for state in self.states]

    @property
    def is_inert(self) -> bool:
        """Whether every declared state plainly stays at 0 until there is a dose."""
        tape, count = Tape(), len(self.declared)
        rows = (tape.run(self.program(kind), tape.leaf)[:count] for kind in ("ddt", "init"))
        empty = {tape.leaf(item): tape.zero for item in self.variables}
        return all(x.is_zero for row in rows for x in tape.substitute(row, empty))

    def inputs(self, *kinds: str) -> list[Input]:
        """Parameters, columns and the time."""
        programs = [program for kind, program in self.programs if kind in kinds or not kinds]
        variables = set(self.variables)
        found = [item for program in programs for item in program.inputs if item not in variables]
        return [*found, *(self.entries if "ddt" in kinds or not kinds else ())]

    def behind(self, inputs: Iterable[Input]) -> set[Input]:
        """These, and all on which the states among them depend."""
        tape, found, idle = Tape(), set(inputs), list(self.states)
        rows = [tape.run(program, tape.leaf) for _, program in self.programs]
        while needed := [x for x in idle if found & set(_variables_of(x))]:
            terms = ancestry(row[self.states.index(x)] for row in rows for x in needed)
            found |= {x.head for x in terms if isinstance(x.head, Input)}
            idle = [x for x in idle if x not in needed]
        return found


def hazard_state(output: str) -> str:
    return f"the cumulative hazard of {output}"


def entry_input(output: str) -> Input:
    return Input(f"the time of entry for {output}")


def state_input(state: str, kind: str = "state") -> Input:
    return Input(f"the {kind} of {state}")


def refuse_last_dose(used: Iterable[Input], states: tuple[str, ...], place: str) -> None:
    if {state_input(state, kind) for kind in LAST_DOSE for state in states} & set(used):
        raise ModelError(f"{place}: only ddt may use tad[...] and dose[...]. A dose's row has AMT.")


def read_system(parser: Parser, hazards: Mapping[str, int]) -> System:
    """Also gives the states their meaning in the parser's scope. `hazards` are steps, by output."""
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
            *(parser.scope.get(f"{kind}[{state}]", parser.load(default)) for state in states),
            *(x if kind == "ddt" else parser.load(default) for x in hazards.values()),
        )
        for kind, default in ({"ddt": 0.0} | DEFAULTS).items()
    }
    for item in {OBSERVED, *parser.carried} & {x for p in programs.values() for x in p.inputs}:
        raise ModelError(
            f"{item.place or 'The equations'}: a hazard or a state holds between the rows, so it "
            "cannot use previous(...) or observed(). Put that value in a column of the data."
        )
    for (kind, state), place in entries.items():
        used = parser.program(parser.scope[f"{kind}[{state}]"]).inputs
        if kind != "ddt" and (others := [x for x in states if state_input(x) in used]):
            raise ModelError(
                f"{place}: {kind} cannot depend on the state {others[0]}. "
                f"Use parameters, columns, or init[{others[0]}]."
            )
        if kind != "ddt":
            refuse_last_dose(used, states, place)
    states += tuple(map(hazard_state, hazards))
    return System(
        states, tuple(programs.items()), frozenset(entries), tuple(map(entry_input, hazards))
    )


def unused_names(
    parser: Parser, system: System, read: Iterable[Input]
) -> dict[str, frozenset[Input]]:
    """The assignments and states that no output depends on, with the names that the first read."""
    reached = system.behind(read)
    idle = [x for x in system.declared if not reached & set(_variables_of(x))]
    assignments = {k: x for k, x in parser.unused().items() if k not in system.states}
    return assignments | dict.fromkeys(idle, frozenset())


def _variables_of(state: str) -> list[Input]:
    return [state_input(state, kind) for kind in ("state", *LAST_DOSE)]
