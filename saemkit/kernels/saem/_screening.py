"""Random-walk steps that are judged by LL2 (Donnet and Samson 2007, remark 1).

LL2's states are linear in phi. So an anchor holds them at the records in its first row, and in each
other row their slopes in one parameter, followed by that parameter's value.
"""

import math

import numpy as np

from saemkit.kernels.compiler._jit import inline, kernel, routine
from saemkit.kernels.density._derivatives import DIFFERENCE_STEP
from saemkit.kernels.density._likelihood import add_kappas, log_likelihood, observed_density, solve
from saemkit.kernels.density._records import Records, Workspace
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, any_lane, fabs, fma, splat, where
from saemkit.kernels.numerics._maths import is_finite, log_of_positive, minimum
from saemkit.kernels.numerics._random import uniform
from saemkit.kernels.solvers._system import DELAYED, PLAIN, RECORDING, REPLAYING

CURRENT, CANDIDATE = np.arange(2)  # Not literals, for each of which numba would compile anew.


@routine
def anchor(records: Records, subject: int, work: Workspace, which: int, varied: int) -> Lanes:
    """The log-likelihood at `work.phi`, leaving an anchor for its first `varied` parts."""
    history, phi, rows = records.histories[subject], work.phi, work.anchors[which]
    count = history.records * history.size
    history.phase, history.recorded = RECORDING, 0
    value = log_likelihood(records, subject, work, work.outputs)
    for m in range(count):
        rows[0, m] = work.scratch[m]
    history.phase = REPLAYING
    for k in range(varied):
        centre = rows[1 + k, count] = phi[k]
        phi[k] = centre + DIFFERENCE_STEP * (fabs(centre) + records.scale[k])
        solve(records, subject, work)
        per_step, phi[k] = 1.0 / (phi[k] - centre), centre
        for m in range(count):
            slope = (work.scratch[m] - rows[0, m]) * per_step
            rows[1 + k, m] = where(is_finite(slope), slope, 0.0)
    history.phase = PLAIN
    return value


@routine
def _by_ll2(records: Records, subject: int, work: Workspace, which: int, varied: int) -> Lanes:
    """The log-likelihood at `work.phi` by LL2, from an anchor."""
    history, rows = records.histories[subject], work.anchors[which]
    count = history.records * history.size
    for m in range(count):
        state = rows[0, m]
        for k in range(varied):
            state = fma(rows[1 + k, m], work.phi[k] - rows[1 + k, count], state)
        work.scratch[m] = state
    add_kappas(records, subject, work)
    return observed_density(records, subject, work, records.observer.whole, work.outputs)


@routine
def screen(
    records: Records,
    subject: int,
    work: Workspace,
    varied: int,
    before: Lanes,
    prior_rise: Lanes,
    stream: LaneArray,
) -> tuple[Lanes, Lanes]:
    """Which lanes move from the current anchor to `work.phi`, and the log-likelihood there."""
    history = records.histories[subject]
    count = history.records * history.size
    forward = _by_ll2(records, subject, work, CURRENT, varied) - before + prior_rise
    accepted = log_of_positive(uniform(stream)) < forward
    if not any_lane(accepted):
        return accepted, before
    after = anchor(records, subject, work, CANDIDATE, varied)
    accepted *= after > -math.inf
    if history.ll2 == DELAYED:
        # Christen and Fox (2005): the first stage is a proposal, and this is its Hastings ratio.
        for k in range(varied):
            work.phi[k] = work.anchors[CURRENT, 1 + k, count]
        back = _by_ll2(records, subject, work, CANDIDATE, varied) - after - prior_rise
        ratio = (
            after - before + prior_rise + minimum(back, splat(0.0)) - minimum(forward, splat(0.0))
        )
        accepted *= log_of_positive(uniform(stream)) < ratio
    _keep(work.anchors, accepted, varied, count)
    return accepted, after


@inline
def _keep(anchors: LaneArray, accepted: Lanes, varied: int, count: int) -> None:
    for k in range(varied + 1):
        for m in range(count + 1):
            anchors[CURRENT, k, m] = where(
                accepted, anchors[CANDIDATE, k, m], anchors[CURRENT, k, m]
            )


@kernel
def extrapolate(records: Records, phi: LaneArray, work: Workspace, outputs: LaneArray) -> None:
    """The outputs[row] by LL2 at phi[1, subject], from an anchor at phi[0, subject]."""
    for subject in range(phi.shape[1]):
        for k in range(len(work.phi)):
            work.phi[k] = phi[0, subject, k]
        anchor(records, subject, work, CURRENT, len(work.phi))
        for k in range(len(work.phi)):
            work.phi[k] = phi[1, subject, k]
        _by_ll2(records, subject, work, CURRENT, len(work.phi))
        first = records.first[subject]
        for row in range(records.first[subject + 1] - first):
            for k in range(outputs.shape[1]):
                outputs[first + row, k] = work.outputs[row, k]
