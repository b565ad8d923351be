"""Why the model fails at given parameters, in words."""

from typing import Any

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem
from saemkit.problem.events._failures import describe_fault, listed


def require_solution(problem: Problem, phi: Array) -> None:
    """Refuses phi[subject, parameter] if the solver fails there, with its reason."""
    histories = _histories_at(problem, phi)
    for subject in np.flatnonzero(histories["failures"])[:1]:
        raise ModelError(reason_for(problem, histories[subject], phi, subject))


def why_it_fails(problem: Problem, phi: Array, subject: int) -> str:
    """The reason, for a subject at whose phi[parameter] the model has no value."""
    everyone = np.tile(phi, (problem.observations.subject_count, 1))
    return reason_for(problem, _histories_at(problem, everyone)[subject], everyone, subject)


def reason_for(problem: Problem, history: Any, phi: Array, subject: int) -> str:
    """From the subject's history after a solve at phi[subject, parameter]."""
    label, natural = problem.table.subject_labels[subject], _natural(problem, phi, subject)
    if history["failures"]:
        return describe_fault(history, label, natural)
    return (
        f"Subject {label}: the prediction or its SD has no value ({listed(natural)}). Choose "
        "distributions that keep each parameter where the equations are defined."
    )


def last_fault(problem: Problem, subject: int) -> str:
    """The reason for the last of this subject's solves that failed."""
    label = problem.table.subject_labels[subject]
    return describe_fault(problem.records.histories[subject], label, {})


def _histories_at(problem: Problem, phi: Array) -> Array:
    records = problem.records.uncounted()
    records.histories["failures"] = 0
    outputs_at(records, phi[None])
    return records.histories


def _natural(problem: Problem, phi: Array, subject: int) -> dict[str, float]:
    first = np.searchsorted(problem.individuals.subjects, subject)
    return {name: column[first] for name, column in problem.individuals.natural(phi).items()}
