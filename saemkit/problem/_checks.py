"""What must hold before a likelihood is worth computing."""

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import DataError, ModelError
from saemkit.kernels.numerics._lanes import WIDTH
from saemkit.model._outputs import Output
from saemkit.problem._classes import classes_by_lot
from saemkit.problem._faults import require_solution
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem


def check_observations(problem: Problem) -> None:
    data = problem.table
    if "dv" not in data.roles:
        raise DataError("The data were read with dv=False, so there is nothing to fit.")
    if (bad := ~np.isfinite(problem.family.observed)).any():
        raise DataError(
            "Exponential error needs positive observations and limits "
            f"({data.locate(problem.observations.rows[bad])}). Leave those rows out, "
            "or use error='combined'."
        )
    for k, output in enumerate(problem.specification.outputs):
        if output.family or output.is_markov:
            _check_family(problem, output, problem.observations.output_of == k)


def _check_family(problem: Problem, output: Output, own: Array) -> None:
    data, rows, values = problem.table, problem.observations.rows[own], problem.family.observed[own]
    name, counted = output.name, problem.observations.counted[own]

    def refuse(bad: Array, fault: str, remedy: str) -> None:
        if bad.any():
            raise DataError(f"{fault} ({data.locate(rows[bad])}). {remedy}")

    refuse(
        problem.family.censored[own],
        f"{name} is censored, which only a Gaussian error with no previous(...) or ar1 allows",
        "A follow-up with no event ends in a row with 0. If the flag means that, pass cens=False."
        if output.event
        else "Use such an error, or leave those rows out.",
    )
    if output.family:
        allowed, wanted = output.family.allows(values), output.family.values
        if categories := problem.categories.get(name):
            allowed = np.isin(values, categories)
            wanted = f"one of the categories {', '.join(f'{x:g}' for x in categories)}"
        fault = f"{name} must be {wanted}, and is {values[allowed.argmin()]:g}" if len(rows) else ""
        refuse(~allowed, fault, "Correct it, or leave the cell empty if it is unknown.")
    if output.residual.is_autocorrelated:
        refuse(
            (problem.observations.ranks[own] > 0)
            & ~(np.diff(data.role("time")[rows], prepend=0) > 0),
            f"With an ar1 error, each sample of {name} must be later than the one before",
            "Samples at one time would have one residual. Average them, or use another error.",
        )
    if output.event:
        refuse(
            ~counted & (values != 0),
            f"A subject's first row of {name} starts its follow-up, so it must be 0",
            "Add such a row. For a table with one row for each subject, name its column of events "
            "with status= in read_data.",
        )
        refuse(
            counted & (np.roll(values, 1) > 0) & (not output.event.is_repeated),
            f"{name} allows one event, and a subject has a row after it",
            "Leave those rows out, or write event(..., repeated=True).",
        )
    if len(rows) and not counted.any():
        raise DataError(
            f"No subject has enough rows of {name}: the first is not counted. "
            + (
                "Add one at the start of each follow-up."
                if output.event
                else "Give previous a first=."
            )
        )


def possible_classes(problem: Problem, values: dict[str, float], scale: Array) -> Array:
    """A class for each subject, by lot, but one in which its data can occur."""
    count, each = (
        1 + len(problem.specification.shares),
        np.arange(problem.observations.subject_count),
    )
    is_possible = np.empty((count, len(each)), bool)
    for k in range(count):
        phi = near_typical(problem.in_classes(k + 0 * each), values, scale)
        usable = problem.family.has_density(outputs_at(problem.records, phi)).any(axis=0)
        is_possible[k] = np.logical_and.reduceat(usable, problem.observations.first[:-1])
    wanted = classes_by_lot(len(each), count)
    return np.where(is_possible[wanted, each], wanted, is_possible.argmax(axis=0))


def check_predictions(problem: Problem, values: dict[str, float], scale: Array) -> None:
    if problem.parameters.is_mixture:
        problem = problem.in_classes(possible_classes(problem, values, scale))
    outputs = outputs_at(problem.records, near_typical(problem, values, scale))
    usable = problem.family.has_density(outputs)
    if usable.any(axis=0).all():
        return
    bad = ~usable.any(axis=0)
    first = bad.argmax()
    output = problem.specification.outputs[problem.observations.output_of[first]]
    prediction, sd = outputs.prediction[0, first], outputs.sd[0, first]
    subject = problem.table.subject_labels[problem.observations.subject_of[first]]
    where = f"for subject {subject} ({problem.table.locate(problem.observations.rows[bad])})"
    if output.family:
        require_solution(problem, problem.parameters.typical(values))
        needs = output.family.requirement
        raise ModelError(f"At the initial values {output.name} has no likelihood {where}. {needs}")
    if not np.isfinite(prediction):
        require_solution(problem, problem.parameters.typical(values))
        raise ModelError(
            f"At the initial values the prediction is {prediction} {where}. Look for a division "
            "by zero, an overflow, or the log or root of a negative number, and check the units."
        )
    fault = f"an SD of {sd:g}" if np.isfinite(outputs.mean[0, first]) else "no logarithm"
    raise ModelError(
        f"At the initial values the prediction is {prediction:g} {where}, so the error "
        f"{output.error!r} has {fault} there. Leave those rows out, as for a sample before "
        "the dose, or use error='combined', or change the initial values."
    )


def near_typical(problem: Problem, values: dict[str, float], scale: Array) -> Array:
    """The typical values and some beside them, since a start such as ka = k is harmless."""
    phi = np.repeat(problem.parameters.typical(values)[None], WIDTH, axis=0)
    size = problem.layout.size
    offsets = np.sin(np.outer(np.arange(WIDTH), np.arange(1, size + 1)))
    phi[:, :, :size] += 0.1 * scale[:size] * offsets[:, None]
    return phi
