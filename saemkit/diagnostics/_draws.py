"""Observations drawn from a model, a few subjects at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from saemkit._errors import ModelError, warn
from saemkit.estimation._problem import Batch, Outputs, Problem
from saemkit.estimation._results import Evaluation
from saemkit.kernels._lanes import Array

REDRAWN = "The model failed for"  # How the warning starts.
_MOST_REDRAWS = 100


class Draws(NamedTuple):
    batch: Batch
    phi: Array  # [draw, subject, parameter]
    outputs: Outputs
    observed: Array  # [draw, record], on the error's scale.


class Source(Protocol):
    """A random effect for each of some subjects, and a standardised residual for each record."""

    def effects(self, subjects: Array, generator: np.random.Generator) -> Array: ...

    def errors(self, records: Array, generator: np.random.Generator) -> Array: ...


class Gaussian(NamedTuple):
    """The model's own distributions."""

    factor: Array

    @classmethod
    def of(cls, problem: Problem, values: dict[str, float]) -> "Gaussian":
        spreads = np.sqrt([values[effect.variance] for effect in problem.random])
        return cls(problem.levels.expanded(problem.factor(values, spreads + 1e-100)))

    def effects(self, subjects: Array, generator: np.random.Generator) -> Array:
        return generator.standard_normal((*subjects.shape, len(self.factor))) @ self.factor.T

    def errors(self, records: Array, generator: np.random.Generator) -> Array:
        return np.asarray(generator.standard_normal(records.shape))


def require_evaluation(fit: object) -> None:
    if not isinstance(fit, Evaluation):
        raise ModelError(
            f"This needs the result of sk.fit or sk.evaluate, not a {type(fit).__name__}."
        )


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
    source: Source | None = None,
) -> Iterator[Draws]:
    """Parameters at which the model fails are drawn again, as the likelihood excludes them."""
    typical, source = problem.typical(values), source or Gaussian.of(problem, values)
    for batch in problem.batches(count):
        subjects, records = (np.tile(np.r_[x], (count, 1)) for x in (batch.subjects, batch.rows))
        eta = source.effects(subjects, generator)
        redraws.drawn += subjects.size
        for attempt in range(_MOST_REDRAWS):
            phi = typical[subjects]
            phi[:, :, : problem.levels.size] += eta
            outputs = problem.outputs(phi, batch.records)
            if not (failed := outputs.failures(batch.records.first)).any():
                break
            redraws.failed += int(failed.sum()) * (attempt == 0)
            if not redraws.reason:
                redraws.reason = problem.why_it_fails(phi[failed][0], subjects[failed][0])
            eta[failed] = source.effects(subjects[failed], generator)
        else:
            problem.require_solution(typical)
            subject = problem.data._subject_labels[batch.subjects][failed.any(axis=0)][0]
            raise ModelError(
                f"The model gives no finite prediction and SD for subject {subject} at most of "
                "the parameters drawn. Check the equations and the values."
            )
        noise = outputs.sd * source.errors(records, generator)
        yield Draws(batch, phi, outputs, outputs.mean + noise)


def as_measured(problem: Problem, draws: Draws) -> Array:
    on_log_scale = problem.on_log_scale[draws.batch.rows]
    return np.exp(draws.observed, out=draws.observed.copy(), where=on_log_scale)
