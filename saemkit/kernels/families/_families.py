"""The distribution of every record's observation, whatever its family.

The Gaussian has kernels of its own, for speed and for censoring. Any other family's log-density is
compiled into the model, so the engine is the same for all of them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from saemkit._arrays import Array
from saemkit.kernels.codegen._observer import INFORMATION, LOG_DENSITY
from saemkit.kernels.compiler._jit import inline
from saemkit.kernels.families import _gaussian
from saemkit.kernels.families._gaussian import GaussianFamily
from saemkit.kernels.families._outputs import Differences, Outputs
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, fma, splat, where
from saemkit.kernels.numerics._maths import is_finite
from saemkit.model.families._calls import FAMILIES
from saemkit.model.families._family import Family

GAUSSIAN = -1
_LEAST_SHARE = 1e-300  # It keeps a normal score finite.


class Families(NamedTuple):
    """Each array has an entry for every record."""

    gaussian: GaussianFamily
    kinds: Array  # A place in FAMILIES, or GAUSSIAN.
    counted: Array  # Not if it is conditioned on, or starts the follow-up for an event.
    has_gaussian: bool
    arguments_at: int  # The column after the information. 0 if the model is plainly Gaussian.

    @property
    def observed(self) -> Array:
        """Each observation, or its limit if it is censored, on the family's scale."""
        return self.gaussian.observed

    @property
    def censored(self) -> Array:
        return self.gaussian.censored

    @property
    def on_log_scale(self) -> Array:
        return self.gaussian.on_log_scale

    def take(self, records: Array | slice) -> Self:
        """Those of these records alone."""
        kinds, counted = self.kinds[records], self.counted[records]
        return self._replace(gaussian=self.gaussian.take(records), kinds=kinds, counted=counted)

    def others(self) -> Iterator[tuple[Family, Array]]:
        """Each family but the Gaussian, with its counted records."""
        for kind in np.unique(self.kinds[self.kinds != GAUSSIAN]):
            yield FAMILIES[kind], np.flatnonzero((self.kinds == kind) & self.counted)

    def arguments(self, outputs: Outputs, records: Array | slice) -> Array:
        """[argument, draw, record], for their family's methods."""
        return np.moveaxis(outputs.columns[:, records, self.arguments_at :], -1, 0)

    def information(self, outputs: Outputs) -> tuple[Array, Array]:
        """[draw, record, quantity]: the quantities and weights of each family's Density."""
        pairs = outputs.columns[:, :, INFORMATION : self.arguments_at]
        return pairs[:, :, ::2], pairs[:, :, 1::2]

    def log_densities(self, outputs: Outputs) -> Array:
        """[draw, record], without their constants. They are 0 for Gaussian records."""
        return outputs.columns[:, :, LOG_DENSITY] if self.arguments_at else 0 * outputs.sd

    def can_sample(self, outputs: Outputs) -> Array:
        """[draw, record]: whether the outputs define a distribution."""
        is_number = np.isfinite(outputs.sd) & (outputs.mean < np.inf)
        found = np.where(self.kinds == GAUSSIAN, self.gaussian.can_sample(outputs), is_number)
        return np.asarray(found | ~self.counted)

    def has_density(self, outputs: Outputs) -> Array:
        """[draw, record]: whether that distribution gives the observation a likelihood."""
        is_finite = np.isfinite(self.log_densities(outputs))
        found = np.where(self.kinds == GAUSSIAN, self.gaussian.has_density(outputs), is_finite)
        return np.asarray(found | ~self.counted)

    def tails(self, outputs: Outputs) -> Array:
        """[2, draw, record]: the chances of a lower value and of a higher. NaN if Gaussian."""
        found = np.full((2, *outputs.sd.shape), np.nan)
        with np.errstate(all="ignore"):
            for family, own in self.others():
                found[:, :, own] = family.tails(self.observed[own], self.arguments(outputs, own))
        return found

    def normal_scores(self, outputs: Outputs, seed: int | np.random.Generator) -> Array:
        """The distribution function at each observation, as a standard normal quantile.

        Where that function jumps, the score is drawn within the jump (Dunn and Smyth 1996).
        """
        scores = np.where(self.counted, self.gaussian.normal_scores(outputs, seed), np.nan)
        if (others := self.kinds != GAUSSIAN).any():
            below, above = self.tails(outputs)[:, :, others]
            scores[:, others] = scores_between(below, above, np.random.default_rng(seed))
        return scores

    def sample(self, outputs: Outputs, scores: Array) -> Array:
        """The values that have these normal scores. Random scores give a simulation.

        A record that is not counted keeps its value, which for an event's first is 0.
        """
        with np.errstate(all="ignore"):
            drawn = self.gaussian.sample(outputs, scores)
            values = np.where(self.counted, drawn, np.nan_to_num(self.observed))
            for family, own in self.others():
                values[:, own] = family.quantile(ndtr(scores[:, own]), self.arguments(outputs, own))
        return values

    def constants(self) -> Array:
        """By record: what makes its log-density the whole one, of the observation as measured."""
        found = self.gaussian.log_jacobians() * self.counted
        for family, records in self.others():
            found[records] += family.constants(self.observed[records])
        return np.asarray(found)


def scores_between(below: Array, above: Array, generator: np.random.Generator) -> Array:
    """Standard normal values, drawn from between tails that have these probabilities."""
    jump, share = np.maximum(1 - below - above, 0), generator.random(below.shape)
    low, high = below + share * jump, above + (1 - share) * jump
    return np.asarray(np.sign(high - low) * ndtri(np.minimum(low, high).clip(_LEAST_SHARE)))


# In the next two, the records from `start` to `stop` are the first rows of the other arrays.


@inline
def log_density(
    families: Families, start: int, stop: int, imputed: LaneArray, outputs: LaneArray
) -> Lanes:
    """The records' log-density. It is -inf where the model fails."""
    value = splat(0.0)
    if families.has_gaussian:
        value = _gaussian.log_density(families.gaussian.bounds[start:stop], imputed, outputs)
    for row in range(stop - start if families.arguments_at else 0):
        value += outputs[row, LOG_DENSITY]
    return where(is_finite(value), value, -math.inf)


@inline
def weigh_slopes(
    families: Families,
    start: int,
    stop: int,
    imputed: LaneArray,
    outputs: LaneArray,
    found: Differences,
) -> None:
    """Turns `found.outputs` into the outputs' slopes, times the roots of their Fisher weights."""
    _gaussian.weigh_slopes(families.gaussian.bounds[start:stop], imputed, outputs, found)
    entries, per_step, slopes = found
    for column in range(INFORMATION, families.arguments_at, 2):
        for row in range(stop - start):
            quantity, weight = outputs[row, column], outputs[row, column + 1]
            for k in entries:
                slope = (slopes[k, row, column] - quantity) * weight * per_step[k]
                slopes[k, row, column] = where(is_finite(slope), slope, 0.0)


@inline
def fisher_product(
    families: Families, first: LaneArray, second: LaneArray, start: int, stop: int
) -> Lanes:
    """The Fisher information between two entries of phi, from their slopes[start:stop]."""
    value = _gaussian.fisher_product(first, second, start, stop)
    for column in range(INFORMATION, families.arguments_at, 2):
        for row in range(start, stop):
            value = fma(first[row, column], second[row, column], value)
    return value
