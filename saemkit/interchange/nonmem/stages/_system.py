"""The differential equations, what happens to a dose, and F."""

from collections.abc import Mapping

import numpy as np

from saemkit.interchange.expressions._nodes import (
    ONE,
    REFUSAL,
    ZERO,
    Node,
    apply,
    choice,
    make,
    substituted,
)
from saemkit.interchange.nonmem._problem import NonmemProblem
from saemkit.interchange.nonmem.stream._compartments import Compartments, rates_of_change

_MODELLED = {"dur": ("D", -2), "rate": ("R", -1)}  # Each applies to the doses that have this RATE.


def write_system(
    problem: NonmemProblem, model: Compartments, amounts: list[Node], variables: Mapping[str, Node]
) -> None:
    rows, source = problem.rows, problem.source
    rows.refuse(rows.item("CMT") < 0, "a negative CMT turns a compartment off, which saemkit cannot. Use a reset.")
    beyond = rows.is_dose & (rows.compartment > len(amounts))
    rows.refuse(beyond, f"the model has {len(amounts)} compartments, and this dose goes into another.")
    rows.refuse(rows.item("CONT") != 0, "a record cannot be continued. Put its items on one line.")
    rows.refuse(rows.is_dose & (rows.item("SS") == 3), "SS = 3 cannot be translated. Use SS = 1.")
    backwards = ~rows.is_first & (np.diff(rows.times, prepend=0) < 0) & (rows.evid < 3)
    rows.refuse(backwards, "the time goes back with no reset, which NONMEM refuses too.")

    def need(name: str) -> Node:
        if name not in variables:
            source.refuse(model.line, f"ADVAN{model.advan} TRANS{model.trans} needs {name}. Assign it in $PK.")
        return variables[name]

    rates = rates_of_change(model, amounts, variables, need)
    problem.system = {f"ddt[{name}]": x for name, x in zip(model.names, rates, strict=True)}
    starting = {x: ONE for x in rows.meanings if x.label == "A_0FLG"}
    for k, name in enumerate(model.names, 1):
        doses = problem.dosed[name] = rows.is_dose & (rows.compartment == k)
        given = {"init": variables.get(f"A_0({k})"), "lag": variables.get(f"ALAG{k}"), "bioav": variables.get(f"F{k}")}
        given["init"] = given["init"] and substituted([given["init"]], starting)[0]
        for kind, (letter, code) in _MODELLED.items():
            given[kind] = need(f"{letter}{k}") if (doses & (rows.item("RATE") == code)).any() else None
        problem.system |= {f"{kind}[{name}]": x for kind, x in given.items() if x}
        if k in model.initially_off and substituted([rates[k - 1]], {amounts[k - 1]: ZERO})[0] is not ZERO:
            source.refuse(model.line, f"{model.labels[k - 1]} starts off, and yet is filled by a flow. Take INITIALOFF out.")
    varying = [x for k, x in problem.system.items() if not k.startswith(("ddt", "init")) and rows.item("ADDL").any()]
    for column in {x for node in varying for x in node.leaves if x in rows.known}:
        if rows.varies_within(rows.known[column], np.ones(rows.size, bool)) and column.label not in ("AMT", "CMT", "EVID", "RATE"):
            problem.notes.append(
                f"An additional dose takes the {column.label} of its own row. If that changes before "
                "the dose is given, NONMEM may differ."
            )


def observed_amount(
    problem: NonmemProblem, model: Compartments, amounts: list[Node], variables: Mapping[str, Node]
) -> Node:
    """F: the amount in the record's compartment, over its scale."""
    rows = problem.rows

    def scaled(k: int) -> Node:
        if not 0 < k <= len(amounts):
            reason = f"{rows.file} observes the output compartment, which saemkit lacks. Give it a DADT of its own."
            return make(REFUSAL, problem.source.message(model.line, reason))
        is_central = model.labels[k - 1] == "CENTRAL"
        return amounts[k - 1] / variables.get(f"S{k}", variables.get("SC", ONE) if is_central else ONE)

    observed, column = np.unique(rows.compartment[rows.is_observed]).astype(int).tolist(), rows.column("CMT")
    if column is None or len(observed) > 2 * len(amounts):
        return scaled(observed[-1])
    last = model.observed if model.observed in observed else observed[0]
    return choice([(apply("==", column, k), scaled(k)) for k in observed if k != last], scaled(last))
