"""From a control stream and the files beside it to a run."""

import os

import numpy as np

from saemkit.data._dataset import Dataset
from saemkit.interchange._comparison import Reported
from saemkit.interchange._folders import Folder, data_file
from saemkit.interchange._proof import TOLERANCE
from saemkit.interchange._run import ImportedRun, as_dataset, imported
from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._nodes import COLUMN
from saemkit.interchange.nonmem._tabulated import by_record, tabulated
from saemkit.interchange.nonmem._translate import Translated, translate
from saemkit.interchange.nonmem.stream._data import data_path, read_records
from saemkit.interchange.nonmem.stream._records import ControlStream
from saemkit.interchange.nonmem.stream._results import (
    FinalEstimates,
    beside,
    final_estimates,
    last_step,
    output_tables,
)
from saemkit.model._model import specification_of
from saemkit.problem._names import names_read

PROGRAM = "NONMEM"
_OF_THREE_DIGITS = 0.03  # Each estimate is off by up to 0.5 %, and a prediction by several such.
_SIMULATED = "The run fitted observations that it simulated. The data here are the file's own."
_NO_INTERACTION = (
    "The run had no INTERACTION. Here an error that depends on the prediction follows the "
    "individual one."
)


def read_stream(
    source: SourceText, folder: Folder, data: str | os.PathLike[str] | None
) -> ImportedRun:
    stream = ControlStream(source, notes := list[str]())
    path, final = data_path(stream), final_estimates(stream, folder)
    file = data_file(folder, path.word, data, source.message(path.line, "").rstrip(), notes)
    run = translate(stream, records := read_records(stream, *file, notes), final, notes)
    problem, reported, theirs = run.problem, _reported(run, stream, final), None
    is_simulated, is_estimated = bool(stream.named("SIMULATION")), bool(stream.named("ESTIMATION"))
    cautions = records.doubts + [_SIMULATED] * (is_simulated and is_estimated)
    if reported or not is_estimated:
        tables = output_tables(stream, folder, notes)
        columns = by_record(tables, problem.rows, is_simulated, cautions)
        step = last_step(folder.text(key)) if (key := beside(stream, folder, "phi")) else None
        numbers = problem.final or problem.initial
        theirs = tabulated(run, columns, step[1] if step else None, numbers)
    tolerance = max(TOLERANCE, 10 * problem.rows.model.tolerance if problem.rows.model else 0)
    if not reported:
        notes.append("The run has no final estimates.")
    elif final and final.digits == 3:
        tolerance = max(tolerance, _OF_THREE_DIGITS)
        notes.append(f"With no .ext file, the estimates are {final.file}'s, to three digits.")
    return imported(problem, _dataset(run, file), reported, theirs, tolerance, PROGRAM, cautions)


def _dataset(run: Translated, file: tuple[str, bytes]) -> Dataset:
    problem = run.problem
    columns = [x for x in problem.rows.known if x.head == COLUMN]
    read = names_read(specification_of(problem.model()), [x.label for x in columns])
    frame, roles = problem.rows.table({x for x in columns if x.label in read}, problem.notes)
    return as_dataset(
        frame, roles, file, carry="backward", start="first", washouts=False, repeated_ids="split"
    )


def _reported(
    run: Translated, stream: ControlStream, final: FinalEstimates | None
) -> Reported | None:
    problem = run.problem
    if not (final and problem.final):
        return None
    errors = {leaf: final.errors.get(leaf.label, np.nan) for leaf in problem.declared}
    method, is_constant = final.method.casefold(), {*problem.errors.values()} <= {"constant"}
    if "first order" in method and "interaction" not in method and not is_constant:
        problem.notes.append(_NO_INTERACTION)
    return Reported(
        PROGRAM,
        final.method,
        problem.origins(),
        problem.values(problem.final),
        problem.standard_errors(problem.final, errors),
        np.nan if stream.named("PRIOR") else final.objective,  # It includes a prior's constants.
        float(np.log(2 * np.pi) * (run.flags == 0).sum()),
    )
