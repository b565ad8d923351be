"""What equations name, before it is known which of those names are parameters."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from saemkit.model._outputs import hazards_in, inputs_of, read_calls, read_outputs
from saemkit.model.dynamics._system import read_system, unused_names
from saemkit.model.families._calls import CALLS
from saemkit.model.language._parser import Parser
from saemkit.model.language._source import equation_text
from saemkit.model.language._spelling import normal


class Outline(NamedTuple):
    names: list[str]  # Read and never assigned: each is a parameter or a column.
    outputs: list[str]
    ordinal: list[str]  # Those of the outputs that have categories.
    errors: dict[str, str]  # For each output that has one.
    assigned: list[str]  # With the states.
    unused: list[str]


def outline(equations: str, errors: Mapping[str, str], declared: Collection[str]) -> Outline:
    """An output that `errors` lacks gets a constant error."""
    parser = Parser(reserved={"t"}, families=CALLS)
    parser.read_statements(text := equation_text(equations))
    parser.reserved = {"t", *declared} - set(parser.scope)
    calls = read_calls(parser)
    system = read_system(parser, hazards_in(calls))
    errors = {name: errors.get(name, "constant") for name, call in calls.items() if not call}
    found = read_outputs(parser, calls, errors)
    taken = {"t", *(term for output in found for term in output.terms.values())}
    inputs = [x for x in (*inputs_of(found), *system.inputs()) if x not in system.variables]
    spellings = {normal(name): name for name in declared}
    names = {spellings.get(x.name, x.name) for x in inputs if x.name.isidentifier()} - taken
    return Outline(
        sorted(names, key=lambda name: (_first_use(normal(name), normal(text)), name)),
        list(calls),
        [output.name for output in found if output.categories],
        errors,
        [name for name in parser.scope if name.isidentifier()],
        list(unused_names(parser, system, inputs_of(found))),
    )


def _first_use(name: str, text: str) -> int:
    words = "".join(x if x.isalnum() or x == "_" else " " for x in text).split()
    return words.index(name) if name in words else len(words)
