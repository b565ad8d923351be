"""The records of abbreviated code, run in the order in which NONMEM calls them."""

from typing import NamedTuple

from saemkit.interchange.expressions._nodes import (
    CARRIED,
    COLUMN,
    ESTIMATE,
    ETA,
    REFUSAL,
    STATE,
    TESTS,
    TIME,
    ZERO,
    Line,
    Node,
    ancestry,
    apply,
    leaves_of,
    make,
    named,
    number,
)
from saemkit.interchange.nonmem._interpreter import CLASS, PAST, AbbreviatedCode
from saemkit.interchange.nonmem._problem import FLAG, PREDICTED, NonmemProblem, element
from saemkit.interchange.nonmem.stages._population import class_count
from saemkit.interchange.nonmem.stages._system import observed_amount, write_system
from saemkit.interchange.nonmem.stream._code import abbreviations, statements
from saemkit.interchange.nonmem.stream._priors import Declarations
from saemkit.interchange.nonmem.stream._records import ControlStream

_MOST_OPERATIONS = 10_000  # More could not be written within our limit on equations.


class CodeRun(NamedTuple):
    variables: dict[str, Node]
    mixture: dict[str, Node]  # Those of $MIX.
    system: list[Node]
    first_read: dict[str, int]  # The line of each variable that is read before it has a value.


def run_code(problem: NonmemProblem, stream: ControlStream, given: Declarations) -> CodeRun:
    """It leaves the equations, Y and F_FLAG in the problem."""
    model, labels = problem.rows.model, given.labels
    replacements, protects = abbreviations(stream, labels, model.labels if model else [])
    amounts = [make(STATE, name) for name in model.names] if model else []
    counts = {name: len(x) for name, x in labels.items()}
    code = AbbreviatedCode(stream.source, problem.rows, counts, amounts, protects, problem.notes)

    def run(record: str, task: int = 2) -> dict[str, Node]:
        return code.run_record(record, statements(stream, record, replacements), task)

    for node in (run("INFN", 0) | run("INFN", 1)).values():
        stream.source.refuse(node.label.number, "$INFN cannot be translated. Move this to $PK.")
    mixture = run("MIX")
    for record in stream.named("MIX"):
        problem.probe.choices[CLASS] = range(1, 1 + class_count(problem, mixture, record.line))
    code.variables = {FLAG: _flag(stream)}
    last = stream.required("ERROR" if model else "PRED")[0]
    if model:
        run("PK")
        write_system(problem, model, amounts, run("DES"))
        amount = observed_amount(problem, model, amounts, code.variables)
        code.variables["F"] = named(Line("F", last.line), amount)
    before = dict(code.variables)
    if PREDICTED not in (variables := run(last.name)):
        stream.source.refuse(last.line, "the code must assign Y.")
    problem.outputs = {name: variables[name] for name in (PREDICTED, FLAG)}
    problem.following = {make(CARRIED, name): x for name, x in variables.items()}
    if code.calls is not None:  # With CALLFL, $ERROR leaves its variables alone on other records.
        is_run = problem.rows.add("OBSERVED", 1.0 * code.calls, "1 where $ERROR is run")
        for leaf, x in problem.following.items():
            problem.following[leaf] = apply("where", is_run, x, before.get(leaf.label, leaf))
    found = CodeRun(variables, mixture, list(problem.system.values()), code.first_read)
    _settle_leaves(problem, found)
    return found


def _flag(stream: ControlStream) -> Node:
    """F_FLAG, unless the code sets it. Some options make every Y a likelihood."""
    options = [x for x in stream.options(*stream.named("ESTIMATION")) if not x.value]
    if any(x.abbreviates("-2LOGLIKELIHOOD") or x.abbreviates("-2LLIKELIHOOD") for x in options):
        return number(2)
    return number(any(x.abbreviates("LIKELIHOOD") for x in options))


def _settle_leaves(problem: NonmemProblem, code: CodeRun) -> None:
    """Those whose meaning is known only once all the code has been read."""

    def refusal(name: str, reason: str) -> Node:
        return make(REFUSAL, problem.source.message(code.first_read.get(name, 0), reason))

    everything, new = problem.everything, dict[Node, Node]()
    for leaf in leaves_of(everything, PAST):
        time = code.variables.get(name := f"MTIME({leaf.label})")
        new[leaf] = apply(">", TIME, time or ZERO)
        if not time or time.has(PAST):
            new[leaf] = refusal("", f"MPAST({leaf.label}) needs an {name} that has no MPAST in it.")
    problem.substitute(new)
    new = {} if CLASS in problem.probe.choices else {CLASS: refusal("MIXNUM", "it needs a $MIX.")}
    for leaf in (x for x in leaves_of(everything, CARRIED) if x not in problem.following):
        reason = f"{leaf.label} is never assigned, and is not in $INPUT. Check its spelling."
        new[leaf] = refusal(leaf.label, reason)
    for leaf in leaves_of(everything, ETA):
        if problem.declared[element("OMEGA", leaf.label, leaf.label)].initial == 0:
            new[leaf] = ZERO
    problem.substitute(new | _thresholds(problem))
    problem.refuse_what_is_needed()
    if len(ancestry(problem.roots)) > _MOST_OPERATIONS:
        problem.source.refuse(0, f"a model may have up to {_MOST_OPERATIONS:,} operations.")


def _thresholds(problem: NonmemProblem) -> dict[Node, Node]:
    """A fixed THETA that the data are compared with. As a parameter, rounding could part a tie."""
    tests = [x for x in ancestry(problem.everything) if x.head in TESTS and x.has(COLUMN)]
    leaves = leaves_of([x for x in tests if x.has_only(COLUMN, CARRIED, ESTIMATE)], ESTIMATE)
    return {x: number(problem.declared[x].initial) for x in leaves if problem.declared[x].is_fixed}
