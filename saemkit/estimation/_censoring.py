"""What a model says of its censored records, each of which is known only to lie in an interval."""

from copy import copy
from typing import NamedTuple

import numpy as np

from saemkit.estimation._problem import Outputs, Problem
from saemkit.kernels._lanes import WIDTH, Array, LaneArray, blocks_for
from saemkit.kernels._random import new_streams
from saemkit.kernels._truncated import describe

APPROXIMATE = (
    "With censored data, linearisation is a rougher approximation: it takes each censored value "
    "for a measurement with a wider error. Prefer the default method."
)


class Truncated(NamedTuple):
    """Of a standard normal variable, given that it lies in an interval."""

    log_probability: Array
    mean: Array
    kept: Array  # 1 less the variance.
    draw: Array


def truncated(low: Array, high: Array, seed: int | np.random.Generator = 0) -> Truncated:
    if not low.size:
        return Truncated(*[low] * 4)
    blocks = blocks_for(low.size)
    ends = np.stack([np.resize(end, (blocks, WIDTH)) for end in (low, high)], axis=1)
    found = LaneArray.zeros(blocks, len(Truncated._fields))
    describe(LaneArray.of(ends), new_streams(np.random.default_rng(seed), 1)[0], found)
    parts = found.numbers.transpose(1, 0, 2)
    return Truncated(*(part.ravel()[: low.size].reshape(low.shape) for part in parts))


def intervals(problem: Problem, outputs: Outputs) -> tuple[Array, Array]:
    """[draw, censored record]: the ends between which each standardised error lies."""
    mean, sd = outputs.mean[:, problem.censored], outputs.sd[:, problem.censored]
    with np.errstate(all="ignore"):
        low, high = ((end - mean) / sd for end in problem.bounds[problem.censored].T)
    # With an SD of 0, or a mean of log 0, a value at an end is inside.
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def errors(problem: Problem, outputs: Outputs, seed: int | np.random.Generator) -> Array:
    """[draw, record], standardised. A censored record's is drawn from its interval."""
    with np.errstate(all="ignore"):
        found = (problem.observed - outputs.mean) / outputs.sd
    found[:, problem.censored] = truncated(*intervals(problem, outputs), seed).draw
    return np.asarray(found)


def completed(problem: Problem, phi: Array, seed: int | np.random.Generator) -> Problem:
    """As if values drawn at phi[subject, parameter] had been measured, and none were censored."""
    outputs, whole = problem.outputs(phi[None]), copy(problem)
    (drawn,) = outputs.mean + outputs.sd * errors(problem, outputs, seed)
    whole.observed = np.where(problem.censored, drawn, problem.observed)
    whole.bounds = np.column_stack([whole.observed] * 2)
    whole.censored = np.zeros_like(problem.censored)
    whole.records = problem.records._replace(bounds=whole.bounds)
    return whole


def expectations(problem: Problem, outputs: Outputs) -> Array:
    """[2, draw, censored record]: the mean and the mean square of each value, as it is measured."""
    low, high = intervals(problem, outputs)
    mean, sd = outputs.mean[:, problem.censored], outputs.sd[:, problem.censored]
    error, logs = truncated(low, high), problem.on_log_scale[problem.censored]
    with np.errstate(all="ignore"):
        first = mean + sd * error.mean
        found = np.stack([first, first**2 + sd**2 * (1 - error.kept)])
        for power in (1, 2) if logs.any() else ():
            tilt = power * sd
            ratio = truncated(low - tilt, high - tilt).log_probability - error.log_probability
            found[power - 1][:, logs] = np.exp(power * mean + tilt**2 / 2 + ratio)[:, logs]
    return found


def distances(mean: Array, bounds: Array) -> Array:
    """How far mean[draw, record] is from each observation, or from the interval that it is in."""
    nearest = np.clip(mean, *bounds.T)
    return np.subtract(mean, nearest, out=np.zeros_like(mean), where=mean != nearest)
