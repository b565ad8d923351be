"""Proposals that are fitted to each subject, after Karimi, Lavielle and Moulines (2020).

Theirs linearise the model at a mode. SAEM already differentiates it at every draw, so ours average
those tangents, at no cost in evaluations.
"""

import math

from saemkit.kernels._arrow import gap_before, past_gap, solve_transpose, times_transpose
from saemkit.kernels._density import Records, Workspace, arrow_of, log_likelihood, whole_arrow
from saemkit.kernels._jit import routine
from saemkit.kernels._lanes import WIDTH, Array, any_lane, splat, total, where
from saemkit.kernels._maths import log_of_positive
from saemkit.kernels._mcmc import LEAP, Gait, Walker
from saemkit.kernels._modes import Guess, Tangent, gaussian_guess
from saemkit.kernels._population import place
from saemkit.kernels._random import normal, uniform

_ACCEPTANCE = 0.5
_LONG_LEAP = 0.7  # Where 1 gives independent draws.


@routine
def learn(records: Records, work: Workspace, weight: float, tangent: Tangent) -> None:
    """Mixes in the derivatives in `work`, as a tangent at phi = 0. That spoils its gradient."""
    arrow, gradient, phi = whole_arrow(records), work.gradient, work.phi
    for k in range(len(gradient)):
        gap = gap_before(arrow, k)
        for count in range(k + 1 - gap):
            other = past_gap(arrow, gap, count)
            entry, old = work.information[k, other], tangent.information[k, other]
            gradient[k] += entry * phi[other]
            if other < k:
                gradient[other] += entry * phi[k]
            new = old + weight * (total(entry) * (1 / WIDTH) - old)
            tangent.information[k, other] = tangent.information[other, k] = new
    for k in range(len(gradient)):
        tangent.gradient[k] += weight * (total(gradient[k]) * (1 / WIDTH) - tangent.gradient[k])


@routine
def leap(
    records: Records,
    subject: int,
    factor: Array,
    walker: Walker,
    gait: Gait,
    tangent: Tangent,
    guess: Guess,
) -> bool:
    """A step that keeps the Gaussian guess (Cotter et al. 2013). Says whether the guess is good."""
    (work, typical, _, _, fit, _), arrow = walker, arrow_of(records, subject)
    z, proposal = walker.z[: arrow.size], walker.proposal[: arrow.size]
    gaussian_guess(tangent, 1.0, typical, factor, arrow, guess)
    step = gait.steps[LEAP]
    kept, prior, distance, new_distance = math.sqrt(1 - step**2), splat(0.0), splat(0.0), splat(0.0)
    for k in range(len(z)):
        proposal[k] = z[k] - guess.mean[k]
        prior -= 0.5 * z[k] * z[k]
    times_transpose(arrow, guess.root, proposal)
    for k in range(len(z)):
        distance += proposal[k] * proposal[k]
        proposal[k] = kept * proposal[k] + step * normal(gait.stream)
        new_distance += proposal[k] * proposal[k]
    solve_transpose(arrow, guess.root, proposal)
    for k in range(len(z)):
        proposal[k] += guess.mean[k]
    needed = log_of_positive(uniform(gait.stream)) + 0.5 * (distance - new_distance)
    needed += prior - place(typical, factor, records.between, proposal, work.phi)
    new_fit = log_likelihood(records, subject, work, work.outputs)
    accepted = needed < new_fit - fit[0]
    for k in range(len(z)):
        z[k] = where(accepted, proposal[k], z[k])
    fit[0] = where(accepted, new_fit, fit[0])
    step *= 1.0 + gait.adaptation * (total(accepted) / WIDTH - _ACCEPTANCE)
    gait.steps[LEAP] = min(step, 1.0)
    # A chain in a tail that is heavier than the guess's would refuse every leap.
    return step > _LONG_LEAP and not any_lane((distance > 2 * len(z) + 16) * (1.0 - accepted))
