"""The interface of an observation family: all that saemkit knows of how an observation varies.

A family is a named tuple of arrays, each with an entry for every record. Its class has the methods
of `Family`, for NumPy, and the four below that are marked `method`, for the kernels. The engine is
compiled for the class, so a family costs the others no time.
"""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import method
from saemkit.kernels.numerics._lanes import LaneArray, Lanes


class Outputs(NamedTuple):
    """What the model gives. Each is [draw, record], but for the log-likelihood: [draw, subject]."""

    prediction: Array
    mean: Array  # Of the observation, on the family's scale.
    sd: Array
    log_likelihood: Array


class WorkingResiduals(NamedTuple):
    """By record: the Gaussian measurement with the same density, slope and curvature."""

    residuals: Array  # Standardised.
    weights: Array  # The root of its information, as a share of that which its SD implies.
    constants: Array  # -2 log-density, less the residual's square.


class Family(Protocol):
    @property
    def observed(self) -> Array:
        """Each observation, or its limit if it is censored, on the family's scale."""

    @property
    def censored(self) -> Array: ...

    @property
    def on_log_scale(self) -> Array: ...

    def take(self, records: Array | slice) -> Self:
        """The family of these records alone."""

    def measuring(self, values: Array) -> Self:
        """The family if the censored records had been measured, as these values[record]."""

    def can_sample(self, outputs: Outputs) -> Array:
        """[draw, record]: whether the outputs define a distribution."""

    def has_density(self, outputs: Outputs) -> Array:
        """[draw, record]: whether that distribution gives the observation a likelihood."""

    def normal_scores(self, outputs: Outputs, seed: int | np.random.Generator) -> Array:
        """The distribution function at each observation, as a standard normal quantile.

        Where that function jumps, as for a censored record, the score is drawn within the jump.
        """

    def sample(self, outputs: Outputs, scores: Array) -> Array:
        """The values that have these normal scores. Random scores give a simulation."""

    def as_measured(self, values: Array) -> Array:
        """values[..., record] on the data's own scale, from the family's."""

    def log_jacobians(self) -> Array:
        """By record: what makes its log-density that of the observation as measured."""

    def distances(self, outputs: Outputs) -> Array:
        """[draw, record]: how far each mean is from its observation, for starting values."""

    def working_residuals(self, outputs: Outputs) -> WorkingResiduals:
        """At the first draw, for the linearised model."""

    def censored_moments(self, outputs: Outputs) -> Array:
        """[2, draw, censored record]: the mean and mean square of each value, as measured."""


class Differences(NamedTuple):
    """The model's outputs after a small step in each of some entries of phi."""

    entries: Array
    per_step: LaneArray  # [entry]: 1 over its step.
    outputs: LaneArray  # [entry, record, output]


# In the next three, the records from `start` to `stop` are the first rows of the other arrays.


@method
def log_density(
    family: Any, start: int, stop: int, imputed: LaneArray, outputs: LaneArray
) -> Lanes:
    """The records' log-density. It is -inf where the model fails."""


@method
def impute(
    family: Any, start: int, stop: int, imputed: LaneArray, outputs: LaneArray, stream: LaneArray
) -> None:
    """Draws each censored value into `imputed`, after which it counts as measured."""


@method
def weigh_slopes(
    family: Any, start: int, stop: int, imputed: LaneArray, outputs: LaneArray, found: Differences
) -> None:
    """Turns `found.outputs` into the outputs' slopes, times the roots of their Fisher weights."""


@method
def fisher_product(
    family: Any, first: LaneArray, second: LaneArray, start: int, stop: int
) -> Lanes:
    """The Fisher information between two entries of phi, from their slopes[start:stop]."""
