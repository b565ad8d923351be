"""The gradient and Fisher information in phi of one subject's log-density."""

import math

from saemkit.kernels.compiler._jit import inline
from saemkit.kernels.density._arrow import gap_before, past_gap
from saemkit.kernels.density._likelihood import with_outputs
from saemkit.kernels.density._records import Records, Workspace, place_in_phi, whole_arrow
from saemkit.kernels.families._families import fisher_product, weigh_slopes
from saemkit.kernels.families._outputs import Differences
from saemkit.kernels.numerics._lanes import Lanes, fabs, splat, total, where
from saemkit.kernels.numerics._maths import is_finite

# Relative. A forward difference is best near the root of the rounding error, which solvers raise.
DIFFERENCE_STEP = 1e-7
_JUMP = 2e-4  # In log-density. Over such a step that is a slope of 2000, which we take for a jump.


@inline
def differentiate(records: Records, subject: int, work: Workspace) -> Lanes:
    """The log-likelihood at `work.phi`, leaving its gradient and Fisher information in `work`.

    Both are zero in lanes where the model fails.
    """
    gradient, sources, (entries, per_step, shifted) = work.gradient, work.sources, work.differences
    value, count = with_outputs(records, subject, work, work.outputs), 0
    for occasion in range(len(work.held)):
        work.held[occasion] = work.parts[occasion]
    for k in range(len(gradient)):
        gradient[k] = splat(0.0)
        sources[k, 0], sources[k, 1], sources[k, 2] = _source_of_slopes(records, subject, k)
    for k in range(len(gradient)):
        if sources[k, 0] == k and sources[k, 1] < sources[k, 2]:
            _difference(records, subject, k, value, work)
            entries[count], count = k, count + 1
    start, stop = records.first[subject], records.first[subject + 1]
    found = Differences(entries[:count], per_step, shifted)
    weigh_slopes(records.family, start, stop, work.imputed, work.outputs, found)
    _fill_information(records, work)
    return value


@inline
def _fill_information(records: Records, work: Workspace) -> None:
    gradient, size = work.gradient, splat(0.0)
    for k in range(len(gradient)):
        work.information[k, k] = _information(records, work, k, k)
        size += fabs(gradient[k]) + work.information[k, k]
    usable, arrow = is_finite(size), whole_arrow(records)
    for k in range(len(gradient)):
        gradient[k], gap = where(usable, gradient[k], 0.0), gap_before(arrow, k)
        work.information[k, k] = where(usable, work.information[k, k], 0.0)
        for count in range(k - gap):
            other = past_gap(arrow, gap, count)
            entry = where(usable, _information(records, work, k, other), 0.0)
            work.information[other, k] = work.information[k, other] = entry


@inline
def _information(records: Records, work: Workspace, k: int, other: int) -> Lanes:
    """The Fisher information between two entries of phi."""
    slopes, sources = work.differences.outputs, work.sources
    start, stop = max(sources[k, 1], sources[other, 1]), min(sources[k, 2], sources[other, 2])
    return fisher_product(
        records.family, slopes[sources[k, 0]], slopes[sources[other, 0]], start, stop
    )


@inline
def _source_of_slopes(records: Records, subject: int, k: int) -> tuple[int, int, int]:
    """Whose slopes are those of phi[k], and in which rows.

    After a washout, a kappa's are its parameter's on that occasion, and so cost nothing.
    """
    history, starts = records.histories[subject], records.occasion_starts
    if not records.between <= k < place_in_phi(records, records.between):
        return k, 0, starts[subject, history.occasions]
    if k >= history.effects:
        return k, 0, 0
    if not history.washout:
        return k, 0, starts[subject, history.occasions]
    occasion, j = divmod(k - records.between, len(records.kappa_parents))
    parent = place_in_phi(records, records.kappa_parents[j])
    return parent, starts[subject, occasion], starts[subject, occasion + 1]


@inline
def _difference(records: Records, subject: int, k: int, value: Lanes, work: Workspace) -> None:
    """Steps in phi[k], for its gradient and that of any kappas which share its slopes."""
    history, phi, differences = records.histories[subject], work.phi, work.differences
    centre = phi[k]
    step = DIFFERENCE_STEP * (fabs(centre) + records.scale[k])
    for _side in range(2):
        phi[k] = centre + step
        change = with_outputs(records, subject, work, differences.outputs[k]) - value
        # A mode can sit against a jump or a failure of the model: then look the other way.
        jumped = (value > -math.inf) * (fabs(change) > _JUMP)
        if total(jumped) == 0:
            break
        step = where(jumped, 0.0 - step, step)
    differences.per_step[k] = per_step = 1.0 / (phi[k] - centre)
    work.gradient[k], phi[k] = change * per_step, centre
    for j, parent in enumerate(records.kappa_parents):
        if history.washout and place_in_phi(records, parent) == k:
            for occasion in range(history.occasions):
                kappa = records.between + occasion * len(records.kappa_parents) + j
                work.gradient[kappa] = (work.parts[occasion] - work.held[occasion]) * per_step
