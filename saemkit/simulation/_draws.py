"""Observations drawn from a model, a few subjects at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError, warn
from saemkit.kernels.density._records import Records
from saemkit.kernels.families._family import Outputs
from saemkit.problem._faults import require_solution, why_it_fails
from saemkit.problem._outputs import Batch, batches, failures, outputs_at
from saemkit.problem._problem import Problem

REDRAWN = "The model failed for"  # How the warning starts. Checkpoints hold only its words.
_MOST_REDRAWS = 100  # A subject that fails this often fails at nearly any parameters.


class Draws(NamedTuple):
    batch: Batch
    phi: Array  # [draw, subject, parameter]
    outputs: Outputs
    observed: Array  # [draw, record], on the family's scale.

    @property
    def as_measured(self) -> Array:
        return self.batch.records.family.as_measured(self.observed)


class RandomSource(Protocol):
    """A random effect for each of some subjects, and a normal score for each record."""

    def effects(self, subjects: Array, generator: np.random.Generator) -> Array: ...

    def errors(self, records: Array, generator: np.random.Generator) -> Array: ...


class ModelDistributions(NamedTuple):
    """The model's own distributions."""

    factor: Array

    @classmethod
    def of(cls, problem: Problem, values: dict[str, float]) -> "ModelDistributions":
        spreads = np.sqrt([values[effect.variance] for effect in problem.parameters.random])
        return cls(problem.layout.expanded(problem.parameters.factor(values, spreads + 1e-100)))

    def effects(self, subjects: Array, generator: np.random.Generator) -> Array:
        return generator.standard_normal((*subjects.shape, len(self.factor))) @ self.factor.T

    def errors(self, records: Array, generator: np.random.Generator) -> Array:
        return np.asarray(generator.standard_normal(records.shape))


@dataclass
class Redraws:
    """Counts the subjects at whose parameters the model failed, and warns of them on leaving."""

    drawn: int = 0
    failed: int = 0
    reason: str = ""

    def __enter__(self) -> "Redraws":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self.failed and failure is None:
            warn(
                f"{REDRAWN} {self.failed:,} of {self.drawn:,} simulated subjects, who were drawn "
                f"again. The result leaves such subjects out, and may be biased. {self.reason}"
            )


def draw(
    problem: Problem,
    values: dict[str, float],
    count: int,
    generator: np.random.Generator,
    redraws: Redraws,
    source: RandomSource | None = None,
    solve: Callable[[Records, Array], Outputs] = outputs_at,
) -> Iterator[Draws]:
    """`count` draws of every subject. Those at which the model fails are drawn again."""
    typical = problem.parameters.typical(values)
    source = source or ModelDistributions.of(problem, values)
    for batch in batches(problem.records, count):
        subjects, records = (np.tile(np.r_[x], (count, 1)) for x in (batch.subjects, batch.rows))
        eta = source.effects(subjects, generator)
        redraws.drawn += subjects.size
        for attempt in range(_MOST_REDRAWS):
            phi = typical[subjects]
            phi[:, :, : problem.layout.size] += eta
            outputs = solve(batch.records, phi)
            if not (failed := failures(batch.records, outputs)).any():
                break
            redraws.failed += int(failed.sum()) * (attempt == 0)
            if not redraws.reason:
                redraws.reason = why_it_fails(problem, phi[failed][0], subjects[failed][0])
            eta[failed] = source.effects(subjects[failed], generator)
        else:
            require_solution(problem, typical)
            subject = problem.table.subject_labels[batch.subjects][failed.any(axis=0)][0]
            raise ModelError(
                f"The model gives no finite prediction and SD for subject {subject} at most of "
                "the parameters drawn. Check the equations and the values."
            )
        scores = source.errors(records, generator)
        yield Draws(batch, phi, outputs, batch.records.family.sample(outputs, scores))
