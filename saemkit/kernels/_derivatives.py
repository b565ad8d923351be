"""The gradient and Fisher information in phi of one subject's log-density."""

import math

from saemkit.kernels._arrow import gap_before, past_gap
from saemkit.kernels._codegen import MEAN, WEIGHT
from saemkit.kernels._density import (
    Records,
    Workspace,
    log_likelihood,
    place_in_phi,
    standardised,
    whole_arrow,
)
from saemkit.kernels._jit import inline, routine
from saemkit.kernels._lanes import Array, LaneArray, Lanes, fabs, fma, splat, sqrt, total, where
from saemkit.kernels._maths import is_finite
from saemkit.kernels._truncated import moments

_DIFFERENCE_STEP = 1e-7
_JUMP = 2e-4


@inline
def differentiate(records: Records, subject: int, work: Workspace) -> Lanes:
    """The log-likelihood at `work.phi`, leaving its gradient and Fisher information in `work`.

    Both are zero in lanes where the model fails.
    """
    gradient, slopes, reach = work.gradient, work.slopes, work.reach
    bounds = records.bounds[records.first[subject] : records.first[subject + 1]]
    value = log_likelihood(records, subject, work, work.outputs)
    for occasion in range(len(work.held)):
        work.held[occasion] = work.parts[occasion]
    for row in range(len(bounds)):
        work.sds[row] = 1.0 / work.outputs[row, WEIGHT]
    for k in range(len(gradient)):
        gradient[k] = splat(0.0)
        reach[k, 0], reach[k, 1], reach[k, 2] = _reach(records, subject, k)
    for k in range(len(gradient)):
        if reach[k, 0] == k and reach[k, 1] < reach[k, 2]:
            _difference(records, subject, k, value, work)
    for row in range(len(bounds)):
        if bounds[row, 0] < bounds[row, 1]:
            _discount(bounds[row], work.imputed[row], work.outputs[row], slopes, row)
    size = splat(0.0)
    for k in range(len(gradient)):
        work.information[k, k] = _product(work, k, k)
        size += fabs(gradient[k]) + work.information[k, k]
    usable = is_finite(size)
    arrow = whole_arrow(records)
    for k in range(len(gradient)):
        gradient[k], gap = where(usable, gradient[k], 0.0), gap_before(arrow, k)
        work.information[k, k] = where(usable, work.information[k, k], 0.0)
        for count in range(k - gap):
            other = past_gap(arrow, gap, count)
            entry = where(usable, _product(work, k, other), 0.0)
            work.information[other, k] = work.information[k, other] = entry
    return value


@inline
def _product(work: Workspace, k: int, other: int) -> Lanes:
    """The information between two entries of phi."""
    slopes, reach = work.slopes, work.reach
    a, b, of_mean, of_sd = reach[k, 0], reach[other, 0], splat(0.0), splat(0.0)
    for row in range(max(reach[k, 1], reach[other, 1]), min(reach[k, 2], reach[other, 2])):
        of_mean = fma(slopes[a, row, MEAN], slopes[b, row, MEAN], of_mean)
        of_sd = fma(slopes[a, row, WEIGHT], slopes[b, row, WEIGHT], of_sd)
    return of_mean + 2.0 * of_sd


@routine
def _discount(ends: Array, imputed: Lanes, outputs: LaneArray, slopes: LaneArray, row: int) -> None:
    """A censored record informs only on how many SDs the mean is from its nearer limit."""
    low, high = standardised(ends[0], ends[1], outputs[MEAN], outputs[WEIGHT])
    share, nearer = sqrt(moments(low, high)[1]), where(fabs(low) < fabs(high), low, high)
    for k in range(len(slopes)):
        of_mean, of_weight = slopes[k, row, MEAN], slopes[k, row, WEIGHT]
        slope = share * (of_mean - nearer * of_weight)
        slope = where(is_finite(slope), slope, 0.0)
        slopes[k, row, MEAN] = where(imputed == imputed, of_mean, slope)
        slopes[k, row, WEIGHT] = where(imputed == imputed, of_weight, 0.0)


@inline
def _reach(records: Records, subject: int, k: int) -> tuple[int, int, int]:
    """Whose slopes are those of phi[k], and in which rows.

    Where occasions are apart, a kappa's are its parameter's on that occasion, and so cost nothing.
    """
    history, cuts = records.histories[subject], records.cuts
    if not records.between <= k < place_in_phi(records, records.between):
        return k, 0, cuts[subject, history.occasions]
    if k >= history.effects:
        return k, 0, 0
    if not history.apart:
        return k, 0, cuts[subject, history.occasions]
    occasion, j = divmod(k - records.between, len(records.varied))
    parent = place_in_phi(records, records.varied[j])
    return parent, cuts[subject, occasion], cuts[subject, occasion + 1]


@inline
def _difference(records: Records, subject: int, k: int, value: Lanes, work: Workspace) -> None:
    """The gradient and the slopes in phi[k], and the gradient in any kappas that share them."""
    history, phi, outputs, slopes = records.histories[subject], work.phi, work.outputs, work.slopes
    centre = phi[k]
    step = _DIFFERENCE_STEP * (fabs(centre) + records.scale[k])
    for _side in range(2):
        phi[k] = centre + step
        change = log_likelihood(records, subject, work, slopes[k]) - value
        # A mode can sit against a jump or a failure of the model: then look the other way.
        jumped = (value > -math.inf) * (fabs(change) > _JUMP)
        if total(jumped) == 0:
            break
        step = where(jumped, 0.0 - step, step)
    per_step = 1.0 / (phi[k] - centre)
    work.gradient[k], phi[k] = change * per_step, centre
    for row in range(records.cuts[subject, history.occasions]):
        weight = outputs[row, WEIGHT]
        slopes[k, row, MEAN] = (slopes[k, row, MEAN] - outputs[row, MEAN]) * weight * per_step
        slopes[k, row, WEIGHT] = (slopes[k, row, WEIGHT] - weight) * (per_step * work.sds[row])
    for j, parent in enumerate(records.varied):
        if history.apart and place_in_phi(records, parent) == k:
            for occasion in range(history.occasions):
                kappa = records.between + occasion * len(records.varied) + j
                work.gradient[kappa] = (work.parts[occasion] - work.held[occasion]) * per_step
