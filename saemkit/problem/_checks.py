"""What must hold before a likelihood is worth computing."""

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import DataError, ModelError
from saemkit.kernels.numerics._lanes import WIDTH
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


def check_predictions(problem: Problem, values: dict[str, float], scale: Array) -> None:
    outputs = outputs_at(problem.records, near_typical(problem, values, scale))
    usable = problem.family.has_density(outputs)
    if usable.any(axis=0).all():
        return
    bad = ~usable.any(axis=0)
    first = bad.argmax()
    prediction, sd = outputs.prediction[0, first], outputs.sd[0, first]
    subject = problem.table.subject_labels[problem.observations.subject_of[first]]
    where = f"for subject {subject} ({problem.table.locate(problem.observations.rows[bad])})"
    if not np.isfinite(prediction):
        require_solution(problem, problem.parameters.typical(values))
        raise ModelError(
            f"At the initial values the prediction is {prediction} {where}. Look for a division "
            "by zero, an overflow, or the log or root of a negative number, and check the units."
        )
    fault = f"an SD of {sd:g}" if np.isfinite(outputs.mean[0, first]) else "no logarithm"
    error = problem.specification.outputs[problem.observations.output_of[first]].error
    raise ModelError(
        f"At the initial values the prediction is {prediction:g} {where}, so the error "
        f"{error!r} has {fault} there. Leave those rows out, as for a sample before "
        "the dose, or use error='combined', or change the initial values."
    )


def near_typical(problem: Problem, values: dict[str, float], scale: Array) -> Array:
    """The typical values and some beside them, since a start such as ka = k is harmless."""
    phi = np.repeat(problem.parameters.typical(values)[None], WIDTH, axis=0)
    size = problem.layout.size
    offsets = np.sin(np.outer(np.arange(WIDTH), np.arange(1, size + 1)))
    phi[:, :, :size] += 0.1 * scale[:size] * offsets[:, None]
    return phi
