"""The log-density of one subject's observations."""

import math
from typing import NamedTuple

import numpy as np

from saemkit.kernels._arrow import Arrow
from saemkit.kernels._codegen import MEAN, OUTPUTS, WEIGHT, call
from saemkit.kernels._jit import inline, kernel, routine
from saemkit.kernels._lanes import WIDTH, Array, LaneArray, Lanes, any_lane, fma, splat, where
from saemkit.kernels._maths import is_finite, log_of_parts, split_exponent
from saemkit.kernels._truncated import probability, truncated_normal
from saemkit.kernels.solvers._system import EXACT

_STEPPING_EFFORT = 30


class Records(NamedTuple):
    """The rows of subject i run from first[i] to first[i + 1]."""

    model: int
    first: Array
    inputs: Array
    bounds: Array  # [record, end], on the error's scale. The ends of a measurement are equal.
    cuts: Array  # [subject]: where each occasion's rows start among its own, and the last ends.
    between: int  # The number of random effects between subjects.
    varied: Array  # For each kappa of an occasion: its parameter's place, not counting the kappas.
    tied: int  # The kappas that meet in the data: an occasion's, if all are apart.
    scale: Array  # The size of each parameter's phi: 1, unless it has units.
    histories: Array  # For each subject, as in solvers/_system.py.
    events: Array
    scratch: int  # The lanes that a solve needs.

    @property
    def effects(self) -> int:
        """The length of z, for a subject with the most occasions."""
        return int(self.between + len(self.varied) * (self.cuts.shape[1] - 1))

    def uncounted(self) -> "Records":
        """For solves that the fit's tally should not include."""
        return self._replace(histories=self.histories.copy())


def efforts(records: Records) -> Array:
    """Roughly what each subject costs, in predictions of a closed form."""
    histories = records.histories
    each = np.where(histories["method"] == EXACT, 1, _STEPPING_EFFORT)
    return np.asarray(np.diff(records.first) + each * (histories["last"] - histories["first"]))


@inline
def arrow_of(records: Records, subject: int) -> Arrow:
    return Arrow(int(records.histories[subject].effects), records.between, records.tied)


@inline
def whole_arrow(records: Records) -> Arrow:
    """With room for the most occasions that any subject has."""
    return Arrow(place_in_phi(records, records.between), records.between, records.tied)


class Workspace(NamedTuple):
    """One thread's arrays for evaluating the model at `phi`."""

    phi: LaneArray
    by_occasion: LaneArray  # [occasion]: the parameters with their kappas added.
    parts: LaneArray  # [occasion]: its share of the last log-likelihood.
    held: LaneArray  # Earlier parts.
    scratch: LaneArray
    anchors: LaneArray  # For LL2, as in _screening.py.
    outputs: LaneArray
    imputed: LaneArray  # [record]: a censored one's value in the Gibbs step, and otherwise NaN.
    sds: LaneArray
    slopes: LaneArray
    reach: Array  # [parameter]: whose slopes are its own, from which row, and up to which.
    gradient: LaneArray
    information: LaneArray


def new_workspace(records: Records) -> Workspace:
    size, rows = len(records.scale), int((records.first[1:] - records.first[:-1]).max())
    histories, states = records.histories, int(records.histories["size"].max())
    occasions, phi = records.cuts.shape[1] - 1, LaneArray.zeros(1, size)
    own = size - occasions * len(records.varied)
    return Workspace(
        phi[0],
        phi if own == size else LaneArray.zeros(occasions, own),
        LaneArray.zeros(occasions),
        LaneArray.zeros(occasions),
        LaneArray.zeros(records.scratch),
        LaneArray.zeros(2, size + 1, 1 + rows * states * bool(histories["walk"].any())),
        LaneArray.zeros(rows, OUTPUTS),
        LaneArray.of(np.full((rows, WIDTH), np.nan)),
        LaneArray.zeros(rows),
        LaneArray.zeros(size, rows, OUTPUTS),
        np.zeros((size, 3), np.intp),
        LaneArray.zeros(size),
        LaneArray.zeros(size, size),
    )


@inline
def log_density(bounds: Array, imputed: LaneArray, outputs: LaneArray) -> Lanes:
    """Every likelihood comes from here. It is -inf where the model fails."""
    squares, product, exponents = splat(0.0), splat(1.0), splat(0.0)
    for row in range(len(bounds)):
        low, high, mean, weight = (
            bounds[row, 0],
            bounds[row, 1],
            outputs[row, MEAN],
            outputs[row, WEIGHT],
        )
        if low < high:
            square, factor = _censored_term(low, high, imputed[row], mean, weight)
            squares += where(weight > 0.0, square, math.nan)
        else:
            residual, factor = where(weight > 0.0, (low - mean) * weight, math.nan), weight
            squares = fma(residual, residual, squares)
        # One logarithm for all the factors: their product, kept in range.
        product, exponent = split_exponent(product * factor)
        exponents += exponent
    constant = len(bounds) * math.log(2 * math.pi)
    value = log_of_parts(product, exponents) - 0.5 * (squares + constant)
    return where(is_finite(value), value, -math.inf)


@routine
def _censored_term(
    low: float, high: float, value: Lanes, mean: Lanes, weight: Lanes
) -> tuple[Lanes, Lanes]:
    """q and m, for m exp(-q / 2) / sqrt(2 pi): a probability, or an imputed value's density."""
    square, factor = (value - mean) * weight * (value - mean) * weight, weight
    if any_lane(value != value):
        start, stop = standardised(low, high, mean, weight)
        distance, mass = probability(start, stop)
        square = where(value == value, square, where(mean == mean, distance, math.nan))
        factor = where(value == value, factor, math.sqrt(2 * math.pi) * mass)
    return square, factor


@inline
def standardised(low: float, high: float, mean: Lanes, weight: Lanes) -> tuple[Lanes, Lanes]:
    """With an SD of 0, or a mean of log 0, a value at an end of the interval is inside it."""
    start, stop = (low - mean) * weight, (high - mean) * weight
    return where(start == start, start, -math.inf), where(stop == stop, stop, math.inf)


@routine
def impute(records: Records, subject: int, work: Workspace, stream: LaneArray) -> Lanes:
    """The Gibbs step of Samson, Lavielle and Mentré (2006), from `work.outputs`. Gives the new fit.

    A value that the model leaves no doubt about, as before the first dose, is not drawn.
    """
    bounds = records.bounds[records.first[subject] : records.first[subject + 1]]
    for row in range(len(bounds)):
        if bounds[row, 0] < bounds[row, 1]:
            mean, weight = work.outputs[row, MEAN], work.outputs[row, WEIGHT]
            start, stop = standardised(bounds[row, 0], bounds[row, 1], mean, weight)
            value = mean + truncated_normal(start, stop, stream) / weight
            work.imputed[row] = where(is_finite(value * weight), value, math.nan)
    return log_density(bounds, work.imputed, work.outputs)


@inline
def log_likelihood(records: Records, subject: int, work: Workspace, outputs: LaneArray) -> Lanes:
    """At `work.phi`."""
    solve(records, subject, work)
    return observed_density(records, subject, work, outputs)


@inline
def solve(records: Records, subject: int, work: Workspace) -> None:
    """Leaves in `work` each occasion's parameters, and the states at each record."""
    history = records.histories[subject]
    add_kappas(records, subject, work)
    if history.solve:
        call(history.solve, (history, records.events, work.by_occasion, work.scratch))


@inline
def add_kappas(records: Records, subject: int, work: Workspace) -> None:
    """With none, `by_occasion` is the same memory as `phi`."""
    within = len(records.varied)
    for occasion in range(records.histories[subject].occasions if within else 0):
        own = work.by_occasion[occasion]
        for k in range(len(own)):
            own[k] = work.phi[place_in_phi(records, k)]
        for j in range(within):
            own[records.varied[j]] += work.phi[records.between + occasion * within + j]


@inline
def place_in_phi(records: Records, parameter: int) -> int:
    kappas = len(records.varied) * (records.cuts.shape[1] - 1)
    return parameter + kappas * (parameter >= records.between)


@inline
def observed_density(records: Records, subject: int, work: Workspace, outputs: LaneArray) -> Lanes:
    """The log-likelihood, from what `solve` left in `work`."""
    history, first, value = records.histories[subject], records.first[subject], splat(0.0)
    for occasion in range(history.occasions):
        start, stop = records.cuts[subject, occasion], records.cuts[subject, occasion + 1]
        inputs, states = records.inputs[first + start :], work.scratch[start * history.size :]
        own = outputs[start:]
        call(records.model, (stop - start, work.by_occasion[occasion], inputs, states, own))
        part = log_density(records.bounds[first + start : first + stop], work.imputed[start:], own)
        work.parts[occasion] = part
        value += part
    return value


@kernel
def evaluate(
    records: Records, phi: LaneArray, work: Workspace, outputs: LaneArray, values: LaneArray
) -> None:
    """From phi[block, subject], the outputs[block, row] and log-likelihoods[block, subject]."""
    for block in range(len(phi)):
        for subject in range(phi.shape[1]):
            for k in range(len(work.phi)):
                work.phi[k] = phi[block, subject, k]
            rows = outputs[block, records.first[subject] :]
            values[block, subject] = log_likelihood(records, subject, work, rows)
