"""A control stream and its data as a model, by the stages in `stages`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.interchange.expressions._nodes import (
    COLUMN,
    EPS,
    ESTIMATE,
    TIME,
    Node,
    leaves_of,
    make,
)
from saemkit.interchange.expressions._probe import Declared, Probe
from saemkit.interchange.nonmem._problem import NonmemProblem, element
from saemkit.interchange.nonmem._rows import EventRecords
from saemkit.interchange.nonmem.stages._carried import resolve_carried
from saemkit.interchange.nonmem.stages._code import run_code
from saemkit.interchange.nonmem.stages._errors import name_errors, require_independent_records
from saemkit.interchange.nonmem.stages._occasions import resolve_etas
from saemkit.interchange.nonmem.stages._outputs import part_outputs
from saemkit.interchange.nonmem.stages._parameters import make_parameters
from saemkit.interchange.nonmem.stages._population import add_classes, add_priors
from saemkit.interchange.nonmem.stages._previous import resolve_previous
from saemkit.interchange.nonmem.stream._compartments import compartments
from saemkit.interchange.nonmem.stream._data import DataRecords
from saemkit.interchange.nonmem.stream._initial import VarianceBlock
from saemkit.interchange.nonmem.stream._priors import Declarations, declarations
from saemkit.interchange.nonmem.stream._records import ControlStream
from saemkit.interchange.nonmem.stream._results import FinalEstimates


class Translated(NamedTuple):
    problem: NonmemProblem
    variables: dict[str, Node]  # As the code leaves them, which is what a table prints.
    system: list[Node]  # The equations as the code gave them.
    flags: Array  # Each row's F_FLAG.
    is_censored: Array


def translate(
    stream: ControlStream, records: DataRecords, final: FinalEstimates | None, notes: list[str]
) -> Translated:
    given = declarations(stream)
    rows = EventRecords(records, None if stream.named("PRED") else compartments(stream))
    problem = _problem(stream, given, rows, final, notes)
    code = run_code(problem, stream, given)
    resolve_carried(problem)
    resolve_etas(problem, given.omegas)
    flags, is_censored = part_outputs(problem)
    resolve_previous(problem, code.first_read)
    problem.refuse_what_is_needed()
    if leaves_of(problem.roots, EPS):
        stream.source.refuse(0, "an EPS may only give Y its error. Take it out of the rest.")
    require_independent_records(problem, stream.required("INPUT")[0].line)
    name_errors(problem)
    _tell_times_apart(problem)
    for record in stream.named("MIX")[:1]:
        add_classes(problem, code.mixture, record.line)
    make_parameters(problem)
    if given.prior:
        add_priors(problem, given)
    _note_what_is_left_out(problem, given.omegas)
    return Translated(problem, code.variables, code.system, flags, is_censored)


def _problem(
    stream: ControlStream,
    given: Declarations,
    rows: EventRecords,
    final: FinalEstimates | None,
    notes: list[str],
) -> NonmemProblem:
    for label in (x for x in ("ID", "DV", *["TIME"] * bool(rows.model)) if not rows.column(x)):
        stream.source.refuse(stream.required("INPUT")[0].line, f"the data need a column {label}.")
    if not rows.is_observed.any():
        rows.refuse(rows.is_first, "no subject has an observation. Check $INPUT, MDV and EVID.")
    declared = {make(ESTIMATE, f"THETA({k})"): x for k, x in enumerate(given.thetas, 1)}
    with_priors = list(declared)[: len(given.prior.means) if given.prior else 0]
    declared.update([*_elements("OMEGA", given.omegas), *_elements("SIGMA", given.sigmas)])
    return NonmemProblem(
        stream.source,
        declared,
        notes=notes,
        heading=[stream.title] * bool(stream.title),
        rows=rows,
        probe=Probe(rows.times, rows.known, declared),
        final=final and _final(declared, final, notes),
        with_priors={leaf for leaf in with_priors if not declared[leaf].is_fixed},
    )


def _elements(name: str, blocks: list[VarianceBlock]) -> Iterator[tuple[Node, Declared]]:
    """All of the matrix. A covariance that starts at 0 stays there, as in a band."""
    start = 0
    for block in blocks:
        for j, row in enumerate(block.matrix.tolist()):
            *covariances, variance = [0.0] * start + row[: j + 1]
            for k, x in enumerate(covariances, 1):
                yield element(name, start + j + 1, k), Declared(x, block.is_fixed or x == 0)
            own = Declared(variance, block.is_fixed or variance == 0, 0.0, np.inf, block.labels[j])
            yield element(name, *[start + j + 1] * 2), own._replace(comment=block.comments[j])
        start += len(block.matrix)


def _final(
    declared: dict[Node, Declared], final: FinalEstimates, notes: list[str]
) -> dict[Node, float] | None:
    fixed = {leaf.label: x.initial for leaf, x in declared.items() if x.is_fixed}
    numbers = {leaf: final.values.get(leaf.label, np.nan) for leaf in declared}
    numbers |= {leaf: fixed[leaf.label] for leaf in declared if leaf.label in fixed}
    if np.isfinite(list(numbers.values())).all():
        return numbers
    notes.append(f"{final.file} lacks some of this stream's estimates, so it was not used.")
    return None


def _tell_times_apart(problem: NonmemProblem) -> None:
    """TIME is the record's, and holds over the interval before it. In our ddt the time runs on."""
    if (time := problem.rows.column("TIME")) is None:
        return
    rates = [x for target, x in problem.system.items() if target.startswith("ddt")]
    if time in leaves_of(rates, COLUMN):
        meaning = "a copy of the time, which holds between the rows as NONMEM's TIME does"
        problem.substitute({time: problem.rows.add("ROW_TIME", problem.rows.times, meaning)})
    else:
        problem.substitute({time: TIME})


def _note_what_is_left_out(problem: NonmemProblem, omegas: list[VarianceBlock]) -> None:
    used = {leaf for node in problem.estimates.values() for leaf in node.leaves}
    is_copy = [x.is_same for x in omegas for _ in x.labels]
    for j in (j for j, x in enumerate(is_copy, 1) if x):
        used |= {element("OMEGA", j, k) for k in range(1, j + 1)}
    if idle := [k.label for k, x in problem.declared.items() if k not in used and not x.is_fixed]:
        problem.notes.append(f"No prediction depends on {', '.join(idle)}, which is left out.")
    problem.notes.append("Code that no prediction depends on, as for tables, is left out.")
