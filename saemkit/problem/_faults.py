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
    if reason := _solver_fault(problem, phi):
        raise ModelError(reason)


def why_it_fails(problem: Problem, phi: Array, subject: int) -> str:
    """The reason, for a subject at whose phi[parameter] the model has no value."""
    everyone = np.tile(phi, (problem.observations.subject_count, 1))
    return _solver_fault(problem, everyone, [subject]) or (
        f"Subject {problem.table.subject_labels[subject]}: the prediction or its SD has no value "
        f"({listed(_natural(problem, everyone, subject))}). Choose distributions that keep each "
        "parameter where the equations are defined."
    )


def last_fault(problem: Problem, subject: int) -> str:
    """The reason for the last of this subject's solves that failed."""
    label = problem.table.subject_labels[subject]
    return describe_fault(problem.records.histories[subject], label, {})


def _solver_fault(problem: Problem, phi: Array, subjects: Any = slice(None)) -> str:
    records = problem.records.uncounted()
    histories = records.histories
    histories["failures"] = 0
    outputs_at(records, phi[None])
    for subject in np.arange(len(histories))[subjects][histories["failures"][subjects] > 0][:1]:
        label = problem.table.subject_labels[subject]
        return describe_fault(histories[subject], label, _natural(problem, phi, subject))
    return ""


def _natural(problem: Problem, phi: Array, subject: int) -> dict[str, float]:
    first = np.searchsorted(problem.individuals.subjects, subject)
    return {name: column[first] for name, column in problem.individuals.natural(phi).items()}
