"""A Monolix project on its way to being a model."""

from dataclasses import dataclass, field
from typing import Any

from saemkit.interchange._translation import Translation
from saemkit.interchange.expressions._nodes import ESTIMATE, Node, make
from saemkit.interchange.expressions._probe import Declared
from saemkit.interchange.monolix._data import MonolixData
from saemkit.interchange.monolix._project import MonolixProject, Refuse
from saemkit.interchange.monolix._syntax import fields, word
from saemkit.model._names import RandomEffect


@dataclass(kw_only=True)
class MonolixModel(Translation):
    data: MonolixData
    categories: dict[str, list[str]] = field(default_factory=dict)  # Of each categorical covariate.
    meanings: dict[str, Node] = field(default_factory=dict)  # Of the names that equations may read.
    effects: dict[RandomEffect, str] = field(default_factory=dict)  # Monolix's names for them.
    is_solved_roughly: bool = False  # By Monolix's default solver.

    def estimate(self, value: Any, refuse: Refuse) -> Node:
        """A number, or the name of one in <PARAMETER>."""
        if isinstance(value, Node) and value.value is not None:
            return value
        if (leaf := make(ESTIMATE, word(value))) not in self.declared:
            refuse(f"<PARAMETER> gives no value for {word(value) or 'one of these'}. Add it.")
        return leaf

    def is_fixed(self, node: Node) -> bool:
        return all(self.declared[x].is_fixed for x in node.leaves)


def declared(project: MonolixProject) -> dict[Node, Declared]:
    found = {}
    for statement, source in project.assignments("PARAMETER", ""):
        said = fields(statement.value)
        value, method = said.get("value", statement.value), word(said.get("method")).upper()
        if not isinstance(value, Node) or value.value is None:
            source.refuse(statement.line, "this needs a number as its value.")
        found[make(ESTIMATE, word(statement.target))] = Declared(value.value, method == "FIXED")
    return found
