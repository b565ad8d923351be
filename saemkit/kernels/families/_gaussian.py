"""A Gaussian observation, which may be censored. `_families.py` says what each method does."""

import math
from typing import NamedTuple, Self

import numpy as np

from saemkit._arrays import Array
from saemkit.kernels.codegen._observer import MEAN, WEIGHT
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.families._outputs import Differences, Outputs, WorkingResiduals
from saemkit.kernels.numerics._lanes import (
    LaneArray,
    Lanes,
    any_lane,
    fabs,
    fma,
    splat,
    sqrt,
    where,
)
from saemkit.kernels.numerics._maths import is_finite, log_of_parts, split_exponent
from saemkit.kernels.numerics._truncated import moments, probability, truncated, truncated_normal


class GaussianFamily(NamedTuple):
    observed: Array
    # [record, end]: the interval that it lies in. A measurement's ends are equal. They are reversed
    # for a record that is passed over, since it is of another family or is not counted.
    bounds: Array
    censored: Array
    on_log_scale: Array

    @classmethod
    def of(cls, values: Array, sides: Array, limits: Array, on_log_scale: Array) -> Self:
        """`sides` is 1 or -1 for below or above the value. `limits` are the other ends, or NaN."""
        with np.errstate(all="ignore"):
            observed, other = (np.where(on_log_scale, np.log(x), x) for x in (values, limits))
        other = np.where(np.isnan(other), np.copysign(np.inf, -sides), other)
        bounds = np.sort(np.column_stack([observed, np.where(sides, other, observed)]))
        return cls(observed, bounds, sides != 0, on_log_scale)

    def passing_over(self, records: Array) -> Self:
        return self._replace(bounds=np.where(records[:, None], [np.inf, -np.inf], self.bounds))

    @property
    def is_used(self) -> Array:
        return np.asarray(~(self.bounds[:, 0] > self.bounds[:, 1]))

    def take(self, records: Array | slice) -> Self:
        return type(self)(*(array[records] for array in self))

    def measuring(self, values: Array) -> Self:
        """The family if the censored records had been measured, as these values[record]."""
        observed = np.where(self.censored, values, self.observed)
        bounds = np.where(self.censored[:, None], observed[:, None], self.bounds)
        return type(self)(observed, bounds, np.zeros_like(self.censored), self.on_log_scale)

    def can_sample(self, outputs: Outputs) -> Array:
        # A prediction of 0 is possible under any error, though it has no logarithm.
        is_number = (outputs.mean < np.inf) & np.isfinite(outputs.prediction + outputs.sd)
        return np.asarray(is_number & (outputs.sd >= 0))

    def has_density(self, outputs: Outputs) -> Array:
        is_regular = np.isfinite(outputs.mean) & np.isfinite(outputs.sd) & (outputs.sd > 0)
        # A prediction of 0 is sure to be below a limit, whatever the error.
        is_sure = self.censored & (self.distances(outputs) == 0) & (outputs.sd >= 0)
        return np.asarray(is_regular | is_sure)

    def normal_scores(self, outputs: Outputs, seed: int | np.random.Generator) -> Array:
        with np.errstate(all="ignore"):
            scores = (self.observed - outputs.mean) / outputs.sd
        scores[:, self.censored] = truncated(*self._intervals(outputs), seed).draw
        return np.asarray(scores)

    def sample(self, outputs: Outputs, scores: Array) -> Array:
        return np.asarray(outputs.mean + outputs.sd * scores)

    def as_measured(self, values: Array) -> Array:
        """values[..., record] on the data's own scale, from the family's."""
        return np.exp(values, out=values.copy(), where=self.on_log_scale)

    def log_jacobians(self) -> Array:
        return -np.where(self.on_log_scale & ~self.censored, self.observed, 0.0)

    def distances(self, outputs: Outputs) -> Array:
        """[draw, record]: how far each mean is from its observation, for starting values."""
        mean = outputs.mean
        nearest = np.where(self.censored, np.clip(mean, *self.bounds.T), self.observed)
        return np.subtract(mean, nearest, out=np.zeros_like(mean), where=mean != nearest)

    def working_residuals(self, outputs: Outputs) -> WorkingResiduals:
        """At the first draw, for the linearised model."""
        mean, sd = outputs.mean[0], outputs.sd[0]
        with np.errstate(all="ignore"):
            residuals, constants = (self.observed - mean) / sd, np.log(2 * np.pi * sd**2)
        error, weights = truncated(*(x[0] for x in self._intervals(outputs))), np.ones(len(mean))
        weights[self.censored] = weight = np.sqrt(error.kept)
        residual = np.divide(error.mean, weight, out=0 * weight, where=weight > 0)
        residuals[self.censored] = residual
        constants[self.censored] = -2 * error.log_probability - residual**2
        found = (np.where(self.is_used, x, 0.0) for x in (residuals, weights, constants))
        return WorkingResiduals(*found)

    def censored_moments(self, outputs: Outputs) -> Array:
        """[2, draw, censored record]: the mean and mean square of each value, as measured."""
        low, high = self._intervals(outputs)
        mean, sd = outputs.mean[:, self.censored], outputs.sd[:, self.censored]
        error, logs = truncated(low, high), self.on_log_scale[self.censored]
        with np.errstate(all="ignore"):
            first = mean + sd * error.mean
            found = np.stack([first, first**2 + sd**2 * (1 - error.kept)])
            for power in (1, 2) if logs.any() else ():  # The truncated log-normal's moments.
                tilt = power * sd
                ratio = truncated(low - tilt, high - tilt).log_probability - error.log_probability
                found[power - 1][:, logs] = np.exp(power * mean + tilt**2 / 2 + ratio)[:, logs]
        return found

    def _intervals(self, outputs: Outputs) -> tuple[Array, Array]:
        """[draw, censored record]: the ends between which each standardised error lies."""
        mean, sd = outputs.mean[:, self.censored], outputs.sd[:, self.censored]
        with np.errstate(all="ignore"):
            low, high = ((end - mean) / sd for end in self.bounds[self.censored].T)
        # With an SD of 0, or a mean of log 0, a value at an end is inside.
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


# In the next three, `bounds` are those of the records that are the first rows of the other arrays.


@inline
def log_density(bounds: Array, imputed: LaneArray, outputs: LaneArray) -> Lanes:
    squares, product, exponents, count = splat(0.0), splat(1.0), splat(0.0), len(bounds)
    for row in range(len(bounds)):
        low, high = bounds[row, 0], bounds[row, 1]
        mean, weight = outputs[row, MEAN], outputs[row, WEIGHT]
        if low == high:
            residual, factor = where(weight > 0.0, (low - mean) * weight, math.nan), weight
            squares = fma(residual, residual, squares)
        elif low < high:
            square, factor = _censored_term(low, high, imputed[row], mean, weight)
            squares += where(weight > 0.0, square, math.nan)
        else:
            count -= 1
            continue
        # One logarithm for all the factors: their product, kept in range.
        product, exponent = split_exponent(product * factor)
        exponents += exponent
    return log_of_parts(product, exponents) - 0.5 * (squares + count * math.log(2 * math.pi))


@inline
def impute(bounds: Array, imputed: LaneArray, outputs: LaneArray, stream: LaneArray) -> None:
    """Draws each censored value into `imputed`, after which it counts as measured."""
    for row in range(len(bounds)):
        if bounds[row, 0] < bounds[row, 1]:
            mean, weight = outputs[row, MEAN], outputs[row, WEIGHT]
            low, high = _standardised(bounds[row, 0], bounds[row, 1], mean, weight)
            value = mean + truncated_normal(low, high, stream) / weight
            # A value that the model leaves no doubt about, as before a dose, is not drawn.
            imputed[row] = where(is_finite(value * weight), value, math.nan)


@inline
def weigh_slopes(bounds: Array, imputed: LaneArray, outputs: LaneArray, found: Differences) -> None:
    entries, per_step, slopes = found
    for row in range(len(bounds)):
        if bounds[row, 0] > bounds[row, 1]:
            for k in entries:
                slopes[k, row, MEAN] = slopes[k, row, WEIGHT] = splat(0.0)
            continue
        mean, weight = outputs[row, MEAN], outputs[row, WEIGHT]
        sd = 1.0 / weight
        for k in entries:
            slopes[k, row, MEAN] = (slopes[k, row, MEAN] - mean) * weight * per_step[k]
            slopes[k, row, WEIGHT] = (slopes[k, row, WEIGHT] - weight) * (per_step[k] * sd)
        if bounds[row, 0] < bounds[row, 1]:
            _weigh_censored(bounds[row], imputed[row], outputs[row], found, row)


@inline
def fisher_product(first: LaneArray, second: LaneArray, start: int, stop: int) -> Lanes:
    of_mean, of_sd = splat(0.0), splat(0.0)
    for row in range(start, stop):
        of_mean = fma(first[row, MEAN], second[row, MEAN], of_mean)
        of_sd = fma(first[row, WEIGHT], second[row, WEIGHT], of_sd)
    return of_mean + 2.0 * of_sd


@routine
def _censored_term(
    low: float, high: float, value: Lanes, mean: Lanes, weight: Lanes
) -> tuple[Lanes, Lanes]:
    """q and m, for m exp(-q / 2) / sqrt(2 pi): a probability, or an imputed value's density."""
    square, factor = (value - mean) * weight * (value - mean) * weight, weight
    if any_lane(value != value):
        start, stop = _standardised(low, high, mean, weight)
        distance, mass = probability(start, stop)
        square = where(value == value, square, where(mean == mean, distance, math.nan))
        factor = where(value == value, factor, math.sqrt(2 * math.pi) * mass)
    return square, factor


@inline
def _standardised(low: float, high: float, mean: Lanes, weight: Lanes) -> tuple[Lanes, Lanes]:
    """The ends in SDs from the mean. With an SD of 0 or a mean of log 0, an end is inside."""
    start, stop = (low - mean) * weight, (high - mean) * weight
    return where(start == start, start, -math.inf), where(stop == stop, stop, math.inf)


@routine
def _weigh_censored(
    ends: Array, imputed: Lanes, outputs: LaneArray, found: Differences, row: int
) -> None:
    """A censored record informs only on how many SDs the mean is from its nearer limit."""
    low, high = _standardised(ends[0], ends[1], outputs[MEAN], outputs[WEIGHT])
    slopes = found.outputs
    share, nearer = sqrt(moments(low, high)[1]), where(fabs(low) < fabs(high), low, high)
    for k in found.entries:
        of_mean, of_weight = slopes[k, row, MEAN], slopes[k, row, WEIGHT]
        slope = share * (of_mean - nearer * of_weight)
        slope = where(is_finite(slope), slope, 0.0)
        slopes[k, row, MEAN] = where(imputed == imputed, of_mean, slope)
        slopes[k, row, WEIGHT] = where(imputed == imputed, of_weight, 0.0)
