"""Proposals that are fitted to each subject, after Karimi, Lavielle and Moulines (2020).

Theirs linearise the model at a mode. SAEM already differentiates it at every draw, so ours average
those derivatives into a quadratic, at no cost in evaluations.
"""

import math

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import routine
from saemkit.kernels.density._arrow import gap_before, past_gap, solve_transpose, times_transpose
from saemkit.kernels.density._laplace import Laplace, Quadratic, is_far, laplace_approximation
from saemkit.kernels.density._likelihood import log_likelihood
from saemkit.kernels.density._population import set_phi
from saemkit.kernels.density._records import Records, Workspace, arrow_of, whole_arrow
from saemkit.kernels.numerics._lanes import WIDTH, any_lane, splat, total
from saemkit.kernels.numerics._maths import log_of_positive
from saemkit.kernels.numerics._random import normal, uniform
from saemkit.kernels.saem._metropolis import CRANK_NICOLSON, ChainBlock, Tuning, accept, adapt

# Above a random walk's rate, since a good approximation has nearly every step accepted.
_ACCEPTANCE = 0.5
_LONG_STEP = 0.7  # From here a step renews half of z's variance. At 1 it is an independent draw.


@routine
def crank_nicolson(
    records: Records,
    subject: int,
    factor: Array,
    chain: ChainBlock,
    tuning: Tuning,
    quadratic: Quadratic,
    laplace: Laplace,
) -> bool:
    """Proposes u' = sqrt(1 - s^2) u + s e, where u is z standardised by the Laplace approximation.

    That keeps the approximation (Cotter et al. 2013), so only its error can reject a step. Says
    whether it is good enough to replace the sweeps.
    """
    work, arrow = chain.work, arrow_of(records, subject)
    z, proposal = chain.z[: arrow.size], chain.proposal[: arrow.size]
    laplace_approximation(quadratic, 1.0, chain.typical, factor, arrow, laplace)
    step = tuning.scales[CRANK_NICOLSON]
    kept, prior, distance, new_distance = math.sqrt(1 - step**2), splat(0.0), splat(0.0), splat(0.0)
    for k in range(len(z)):
        proposal[k] = z[k] - laplace.mean[k]
        prior -= 0.5 * z[k] * z[k]
    times_transpose(arrow, laplace.root, proposal)
    for k in range(len(z)):
        distance += proposal[k] * proposal[k]
        proposal[k] = kept * proposal[k] + step * normal(tuning.stream)
        new_distance += proposal[k] * proposal[k]
    solve_transpose(arrow, laplace.root, proposal)
    for k in range(len(z)):
        proposal[k] += laplace.mean[k]
    threshold = log_of_positive(uniform(tuning.stream)) + 0.5 * (distance - new_distance)
    of_prior = set_phi(chain.typical, factor, records.between, proposal, work.phi)
    threshold += prior - of_prior
    of_data = log_likelihood(records, subject, work, work.outputs)
    accepted = threshold < of_data - chain.log_likelihood[0]
    accept(chain, proposal, accepted, of_data, of_prior)
    adapt(tuning, CRANK_NICOLSON, accepted, _ACCEPTANCE)
    step = tuning.scales[CRANK_NICOLSON] = min(tuning.scales[CRANK_NICOLSON], 1.0)
    # A chain in a tail that is heavier than the approximation's would refuse every step.
    return step > _LONG_STEP and not any_lane(is_far(distance, len(z)) * (1.0 - accepted))


@routine
def update_quadratic(
    records: Records, work: Workspace, weight: float, quadratic: Quadratic
) -> None:
    """Mixes in the derivatives in `work`, as a quadratic about phi = 0. Overwrites its gradient."""
    arrow, gradient, phi = whole_arrow(records), work.gradient, work.phi
    for k in range(len(gradient)):
        gap = gap_before(arrow, k)
        for count in range(k + 1 - gap):
            other = past_gap(arrow, gap, count)
            entry, old = work.information[k, other], quadratic.information[k, other]
            gradient[k] += entry * phi[other]
            if other < k:
                gradient[other] += entry * phi[k]
            new = old + weight * (total(entry) * (1 / WIDTH) - old)
            quadratic.information[k, other] = quadratic.information[other, k] = new
    for k in range(len(gradient)):
        quadratic.gradient[k] += weight * (total(gradient[k]) * (1 / WIDTH) - quadratic.gradient[k])
