"""The differential equations, what happens to a dose, and F."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from saemkit.interchange.expressions._nodes import (
    COLUMN,
    ONE,
    REFUSAL,
    ZERO,
    Node,
    apply,
    choice,
    leaves_of,
    make,
    substituted,
)
from saemkit.interchange.nonmem._problem import NonmemProblem
from saemkit.interchange.nonmem._rows import EventRecords
from saemkit.interchange.nonmem.stream._compartments import Compartments, rates_of_change

_MODELLED = {"dur": ("D", -2), "rate": ("R", -1)}  # Each applies to the doses that have this RATE.


def write_system(
    problem: NonmemProblem, model: Compartments, amounts: list[Node], variables: Mapping[str, Node]
) -> None:
    rows, refuse = problem.rows, partial(problem.source.refuse, model.line)
    _check_records(rows, len(amounts))

    def need(name: str) -> Node:
        if name not in variables:
            refuse(f"ADVAN{model.advan} TRANS{model.trans} needs {name}. Assign it in $PK.")
        return variables[name]

    rates = rates_of_change(model, amounts, variables, need)
    problem.system = {f"ddt[{name}]": x for name, x in zip(model.names, rates, strict=True)}
    starting = {x: ONE for x in rows.meanings if x.label == "A_0FLG"}
    for k, name in enumerate(model.names, 1):
        doses = problem.dosed[name] = rows.is_dose & (rows.compartment == k)
        if initial := variables.get(f"A_0({k})"):
            (problem.system[f"init[{name}]"],) = substituted([initial], starting)
        for kind, theirs in ("lag", f"ALAG{k}"), ("bioav", f"F{k}"):
            if theirs in variables:
                problem.system[f"{kind}[{name}]"] = variables[theirs]
        for kind, (letter, code) in _MODELLED.items():
            if (doses & (rows.item("RATE") == code)).any():
                problem.system[f"{kind}[{name}]"] = need(f"{letter}{k}")
    for k in model.initially_off:
        if substituted([rates[k - 1]], {amounts[k - 1]: ZERO})[0] is not ZERO:
            refuse(f"{model.labels[k - 1]} starts off, and yet a flow fills it. Drop INITIALOFF.")
    if rows.item("ADDL").any():
        _note_additional_doses(problem)


def _check_records(rows: EventRecords, size: int) -> None:
    is_earlier = np.diff(rows.times, prepend=0) < 0
    rows.refuse(rows.item("CMT") < 0, "a negative CMT cannot be translated. Use a reset.")
    rows.refuse(rows.is_dose & (rows.compartment > size), f"the model has {size} compartments.")
    rows.refuse(rows.item("CONT") != 0, "a record cannot be continued. Put its items on one line.")
    rows.refuse(rows.is_dose & (rows.item("SS") == 3), "SS = 3 cannot be translated. Use SS = 1.")
    rows.refuse(is_earlier & ~rows.is_start, "the time goes back with no reset. Sort the records.")


def _note_additional_doses(problem: NonmemProblem) -> None:
    rows = problem.rows
    of_doses = [x for target, x in problem.system.items() if not target.startswith(("ddt", "init"))]
    for column in leaves_of(of_doses, COLUMN):
        is_of_event = column in rows.marks or column is rows.column("RATE")
        if not is_of_event and rows.varies_within(rows.known[column], np.ones(rows.size, bool)):
            problem.notes.append(
                f"An additional dose takes the {column.label} of its own row. If that changes "
                "before the dose is given, NONMEM may differ."
            )


def observed_amount(
    problem: NonmemProblem, model: Compartments, amounts: list[Node], variables: Mapping[str, Node]
) -> Node:
    """F: the amount in the record's compartment, over its scale."""
    rows, column = problem.rows, problem.rows.column("CMT")

    def scaled(k: int) -> Node:
        if not 0 < k <= len(amounts):
            reason = f"{rows.file} observes the output compartment. Give it a DADT of its own."
            return make(REFUSAL, problem.source.message(model.line, reason))
        default = variables.get("SC", ONE) if model.labels[k - 1] == "CENTRAL" else ONE
        return amounts[k - 1] / variables.get(f"S{k}", default)

    observed = np.unique(rows.compartment[rows.is_observed]).astype(int).tolist()
    if column is None or len(observed) > 2 * len(amounts):
        return scaled(observed[-1])
    last = model.observed if model.observed in observed else observed[0]
    others = [(apply("==", column, k), scaled(k)) for k in observed if k != last]
    return choice(others, scaled(last))
