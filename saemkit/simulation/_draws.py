"""Observations drawn from a model, a few subjects at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import DataError, ModelError, warn
from saemkit.kernels.density._records import Records
from saemkit.kernels.families._outputs import Outputs
from saemkit.problem._faults import require_solution, why_it_fails
from saemkit.problem._outputs import Batch, batches, failures, outputs_at
from saemkit.problem._problem import Problem

REDRAWN = "The model failed for"  # How the warning starts. Checkpoints hold only its words.
_MOST_REDRAWS = 100  # A subject that fails this often fails at nearly any parameters.

Solve = Callable[[Records, Array, Array | None], Outputs]  # As `outputs_at`.


class Draws(NamedTuple):
    batch: Batch
    phi: Array  # [draw, subject, parameter]
    outputs: Outputs
    scores: Array  # [draw, record]

    @property
    def observed(self) -> Array:
        """On the family's scale."""
        return self.batch.records.family.sample(self.outputs, self.scores)

    @property
    def as_measured(self) -> Array:
        return self.batch.records.family.gaussian.as_measured(self.observed)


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
    solve: Solve = outputs_at,
) -> Iterator[Draws]:
    """`count` draws of every subject. Those at which the model fails are drawn again."""
    typical = problem.parameters.drawn_typical(values, count, generator)
    source = source or ModelDistributions.of(problem, values)
    for batch in batches(problem.records, count):
        subjects, records = (np.tile(np.r_[x], (count, 1)) for x in (batch.subjects, batch.rows))
        eta, scores = source.effects(subjects, generator), source.errors(records, generator)
        redraws.drawn += subjects.size
        for attempt in range(_MOST_REDRAWS):
            phi = typical[:, batch.subjects].copy()
            phi[:, :, : problem.layout.size] += eta
            outputs = _outputs(problem, batch.records, phi, scores, solve)
            if not (failed := failures(batch.records, outputs)).any():
                break
            redraws.failed += int(failed.sum()) * (attempt == 0)
            if not redraws.reason:
                redraws.reason = why_it_fails(problem, phi[failed][0], subjects[failed][0])
            eta[failed] = source.effects(subjects[failed], generator)
        else:
            require_solution(problem, typical[0].copy())
            subject = problem.table.subject_labels[batch.subjects][failed.any(axis=0)][0]
            record = batch.rows.start + (~batch.records.family.can_sample(outputs)).any(0).argmax()
            family = problem.specification.outputs[problem.observations.output_of[record]].family
            raise ModelError(
                f"The model gives no finite prediction and SD for subject {subject} at most of "
                "the parameters drawn. "
                + (family.requirement if family else "Check the equations and the values.")
            )
        yield Draws(batch, phi, outputs, scores)


def _outputs(
    problem: Problem, records: Records, phi: Array, scores: Array, solve: Solve
) -> Outputs:
    """With previous(), each pass settles at least one more of a subject's observations."""
    if not problem.specification.is_markov:
        return solve(records, phi, None)
    family = records.family
    values = np.tile(np.nan_to_num(family.observed), (len(phi), 1))
    for _ in range(np.diff(records.first).max() + 1):
        outputs, before = solve(records, phi, family.gaussian.as_measured(values)), values
        values = np.where(family.can_sample(outputs), family.sample(outputs, scores), np.nan)
        if np.array_equal(values, before, equal_nan=True):
            break
    return outputs


def require_sampler(problem: Problem, alternative: str = "") -> None:
    """Refuses a model whose observations cannot be simulated on this design."""
    observations = problem.observations
    for k, output in enumerate(problem.specification.outputs):
        own = observations.output_of == k
        if own.any() and not output.can_be_drawn:
            raise ModelError(
                f"loglik(...) does not say how to draw {output.name}, so it cannot be simulated. "
                + (alternative or "Write it with one of the other families.")
            )
        lacking = own & ~observations.counted & np.isnan(problem.family.observed)
        if output.is_markov and lacking.any():
            raise DataError(
                f"{output.name} follows from a first observation, which the design lacks "
                f"({problem.table.locate(observations.rows[lacking])}). Give previous a first=."
            )
