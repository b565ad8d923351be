"""A control stream and its data as a model, by the stages in `stages`."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.interchange.expressions._nodes import (
    CARRIED,
    COLUMN,
    EPS,
    ESTIMATE,
    ETA,
    REFUSAL,
    STATE,
    TIME,
    ZERO,
    Line,
    Node,
    apply,
    leaves_of,
    make,
    named,
    number,
)
from saemkit.interchange.expressions._probe import Declared, Probe
from saemkit.interchange.nonmem._interpreter import CLASS, PAST, AbbreviatedCode, pasts
from saemkit.interchange.nonmem._problem import FLAG, PREDICTED, NonmemProblem, element
from saemkit.interchange.nonmem._rows import EventRecords
from saemkit.interchange.nonmem.stages._carried import resolve_carried, resolve_previous
from saemkit.interchange.nonmem.stages._errors import name_errors
from saemkit.interchange.nonmem.stages._occasions import resolve_etas
from saemkit.interchange.nonmem.stages._outputs import part_outputs
from saemkit.interchange.nonmem.stages._parameters import make_parameters
from saemkit.interchange.nonmem.stages._population import (
    Population,
    add_classes,
    add_priors,
    class_count,
    population,
)
from saemkit.interchange.nonmem.stages._system import observed_amount, write_system
from saemkit.interchange.nonmem.stream._code import abbreviations, statements
from saemkit.interchange.nonmem.stream._compartments import Compartments, compartments
from saemkit.interchange.nonmem.stream._data import DataRecords
from saemkit.interchange.nonmem.stream._records import ControlStream
from saemkit.interchange.nonmem.stream._results import Estimates


class Translated(NamedTuple):
    problem: NonmemProblem
    variables: dict[str, Node]  # As the code leaves them, which is what a table prints.
    system: list[Node]  # The equations as the code gave them.
    flags: Array  # Each row's F_FLAG.
    is_censored: Array
    tolerance: float  # Of NONMEM's solver.


def translate(
    stream: ControlStream, records: DataRecords, file: str, final: Estimates | None, notes: list[str]
) -> Translated:
    given = population(stream)
    model = None if stream.named("PRED") else compartments(stream)
    problem = _problem(stream, given, EventRecords(records, model, file), final, notes)
    code, mixture = _run_code(stream, problem, given, model)
    system = list(problem.system.values())
    _settle_leaves(problem, code)
    resolve_carried(problem)
    resolve_etas(problem, given.omegas)
    flags, is_censored = part_outputs(problem)
    resolve_previous(problem, code.first_read)
    problem.refuse_what_is_needed()
    _refuse_correlated_records(problem, stream)
    name_errors(problem)
    _tell_times_apart(problem)
    if stream.named("MIX"):
        add_classes(problem, mixture, stream.named("MIX")[0].line)
    make_parameters(problem)
    if given.prior:
        add_priors(problem, given)
    _note_what_is_left_out(problem, code, given)
    return Translated(problem, code.variables, system, flags, is_censored, model.tolerance if model else 0)


def _problem(
    stream: ControlStream, given: Population, rows: EventRecords, final: Estimates | None, notes: list[str]
) -> NonmemProblem:
    for label in (x for x in ("ID", "DV", *["TIME"] * bool(rows.model)) if not rows.column(x)):
        stream.source.refuse(stream.required("INPUT")[0].line, f"the data need a column {label}.")
    if not rows.is_observed.any():
        rows.refuse(rows.is_first, "no subject has an observation. Check $INPUT, MDV and EVID.")
    declared = {make(ESTIMATE, f"THETA({k})"): x for k, x in enumerate(given.thetas, 1)}
    declared |= dict(_variances(stream, "OMEGA", given)) | dict(_variances(stream, "SIGMA", given))
    numbers = None
    if final:
        numbers = {leaf: final.values.get(leaf.label, x.initial if x.is_fixed else np.nan) for leaf, x in declared.items()}
        if not np.isfinite(list(numbers.values())).all():
            notes.append(f"{final.file} lacks some of this stream's estimates, so it was not used.")
            numbers = None
    count = len(given.prior.means) if given.prior else 0
    return NonmemProblem(
        stream.source,
        declared,
        notes=notes,
        heading=[stream.title] * bool(stream.title),
        rows=rows,
        probe=Probe(rows.times, rows.known, declared),
        final=numbers,
        with_priors=[leaf for leaf in list(declared)[:count] if not declared[leaf].is_fixed],
    )


def _variances(stream: ControlStream, name: str, given: Population) -> Iterator[tuple[Node, Declared]]:
    """Every element. A covariance that starts at 0 stays there, as in a band matrix."""
    start = 0
    for block in given.omegas if name == "OMEGA" else given.sigmas:
        for j, row in enumerate(block.matrix.tolist()):
            comment = stream.source.comment(block.lines[j]) * (block.lines.count(block.lines[j]) == 1)
            for k in range(start + j + 1):
                value = row[k - start] if k >= start else 0.0
                low = 0.0 if k == start + j else -np.inf
                own = Declared(value, block.is_fixed or value == 0, low, label=block.labels[j], comment=comment * (k == start + j))
                yield element(name, start + j + 1, k + 1), own
        start += len(block.matrix)


def _run_code(
    stream: ControlStream, problem: NonmemProblem, given: Population, model: Compartments | None
) -> tuple[AbbreviatedCode, dict[str, Node]]:
    """It leaves the equations in the problem, and gives $MIX's variables beside the others."""
    replacements, protects = abbreviations(stream)
    labels = {"THETA": [x.label for x in given.thetas]}
    labels |= {k: [x for block in own for x in block.labels] for k, own in (("ETA", given.omegas), ("EPS", given.sigmas))}
    replacements = _labelled(labels, model) | replacements
    amounts = [make(STATE, name) for name in model.names] if model else []
    counts = {name: len(x) for name, x in labels.items()}
    code = AbbreviatedCode(stream.source, problem.rows, counts, amounts, protects, problem.notes)

    def run(name: str) -> None:
        before = code.variables
        code.variables = dict(before)
        code.enter(name)
        code.run(statements(stream, name, replacements))
        if name == "ERROR" and code.calls is not None:
            is_run = problem.rows.add("OBSERVED", 1.0 * code.calls, "1 where $ERROR is run")
            for key in (k for k, x in code.variables.items() if x is not before.get(k)):
                leaf = make(CARRIED, key)
                problem.following[leaf] = apply("where", is_run, code.variables[key], before.get(key, leaf))

    for code.constants["ICALL"] in 0, 1:
        run("INFN")
        for x in code.variables.values():
            stream.source.refuse(x.label.number, "$INFN runs before the fit, and cannot be translated. Move this to $PK.")
    code.constants["ICALL"] = 2
    run("MIX")
    mixture, code.variables = code.variables, {}
    if stream.named("MIX"):
        problem.probe.choices[CLASS] = range(1, 1 + class_count(problem, mixture, stream.named("MIX")[0].line))
    if model:
        run("PK")
        run("DES")
        write_system(problem, model, amounts, code.variables)
        code.variables["F"] = named(Line("F", stream.required("ERROR")[0].line), observed_amount(problem, model, amounts, code.variables))
    run("ERROR" if model else "PRED")
    if PREDICTED not in code.variables:
        stream.source.refuse(stream.required("ERROR" if model else "PRED")[0].line, "the code must assign Y.")
    problem.outputs = {PREDICTED: code.variables[PREDICTED], FLAG: code.variables.get(FLAG, _flag(stream))}
    return code, mixture


def _labelled(labels: Mapping[str, list[str]], model: Compartments | None) -> dict[str, str]:
    """THETA(CL) for a THETA that was declared as CL=, and A(DEPOT) for a compartment."""
    found = {f"{array}({x})": f"{array}({k})" for array, own in labels.items() for k, x in enumerate(own, 1)}
    found |= {key.replace("EPS", "ERR", 1): x for key, x in found.items() if key.startswith("EPS")}
    for k, label in enumerate(model.labels if model else [], 1):
        found |= {f"{x}({label})": f"{x}({k})" for x in ("A", "A_0", "DADT")}
        found |= {f"{x}({label})": f"{x}{k}" for x in ("S", "F", "R", "D", "ALAG")}
    return found


def _flag(stream: ControlStream) -> Node:
    """What F_FLAG would be, for the options that make every Y a likelihood."""
    options = [x for x in stream.options(*stream.named("ESTIMATION")) if not x.value]
    if any(x.abbreviates("-2LOGLIKELIHOOD") or x.abbreviates("-2LLIKELIHOOD") for x in options):
        return number(2)
    return number(any(x.abbreviates("LIKELIHOOD") for x in options))


def _settle_leaves(problem: NonmemProblem, code: AbbreviatedCode) -> None:
    """Those whose meaning is known only once all the code has been read."""
    source, variables = problem.source, code.variables
    problem.following = {make(CARRIED, k): x for k, x in variables.items()} | problem.following
    everything = [*problem.roots, *problem.following.values()]
    problem.substitute(pasts(variables, leaves_of(everything, PAST)))
    new: dict[Node, Node] = {}
    for leaf in leaves_of(everything, CARRIED):
        if leaf not in problem.following:
            reason = f"{leaf.label} is never assigned, and is not in $INPUT. Check its spelling."
            new[leaf] = make(REFUSAL, source.message(code.first_read.get(leaf.label, 0), reason))
    for leaf in leaves_of(everything, ETA):
        if problem.declared[element("OMEGA", leaf.label, leaf.label)].initial == 0:
            new[leaf] = ZERO
    if CLASS not in problem.probe.choices:
        new[CLASS] = make(REFUSAL, source.message(code.first_read.get("MIXNUM", 0), "MIXNUM needs a $MIX record."))
    problem.substitute(new)
    problem.refuse_what_is_needed()
    if leaves_of(problem.system.values(), EPS, PAST):
        source.refuse(0, "the amounts cannot depend on an EPS, nor an MTIME on MPAST. Correct the code.")


def _refuse_correlated_records(problem: NonmemProblem, stream: ControlStream) -> None:
    """L2 lets several records share their EPSs."""
    rows = problem.rows
    if rows.column("L2"):
        groups = np.cumsum(rows.is_first | (np.diff(rows.item("L2"), prepend=np.nan) != 0))
        sigmas = [{x for x in leaves_of([sd], ESTIMATE) if x.label.startswith("SIGMA")} for sd in problem.errors.values() if isinstance(sd, Node)]
        is_shared = any(np.bincount(groups[x]).max() > 1 for x in problem.rows_of.values()) or len(set().union(*sigmas)) < sum(map(len, sigmas)) or not all(sigmas)
        is_correlated = any(re.fullmatch(r"SIGMA\((\d+),(?!\1\))\d+\)", k.label) and x.initial for k, x in problem.declared.items())
        if np.bincount(groups[rows.is_observed]).max() > 1 and (is_shared or is_correlated):
            stream.source.refuse(stream.named("INPUT")[0].line, "L2 correlates the errors of several records, and saemkit cannot. Write L2=DROP to fit them as independent.")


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


def _note_what_is_left_out(problem: NonmemProblem, code: AbbreviatedCode, given: Population) -> None:
    used = {leaf for node in problem.estimates.values() for leaf in node.leaves}
    copies = np.repeat([x.is_same for x in given.omegas], [len(x.matrix) for x in given.omegas])
    same = {element("OMEGA", j + 1, k + 1) for j in np.flatnonzero(copies).tolist() for k in range(j + 1)}
    idle = [k.label for k, x in problem.declared.items() if k not in used | same and not x.is_fixed]
    if idle:
        problem.notes.append(f"No prediction depends on {', '.join(idle)}, so the model has no such estimate.")
    problem.notes.append(
        "Code that no prediction depends on, such as that for tables, is left out."
    )
