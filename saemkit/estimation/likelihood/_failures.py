"""The part of the population at which a model has no value, and which the likelihood omits."""

import numpy as np

from saemkit._arrays import Array
from saemkit.problem._faults import last_fault, why_it_fails
from saemkit.problem._outputs import batches, failures, outputs_at, place_effects
from saemkit.problem._problem import Problem

_DRAWS = 4096  # In all. They show a share of a thousandth 98 times in 100.
_FEWEST_DRAWS = 8  # For each subject: one block of lanes.
_MATTERS = 0.1  # In -2LL. It is the precision that a fit is held to.


def lost_mass(problem: Problem, values: dict[str, float], sampled: Array) -> list[str]:
    """A caution if the model fails for some of the population, or near some subject's mode.

    `sampled` is the share of each subject's importance samples whose solves failed.
    """
    spreads = np.sqrt([values[effect.variance] for effect in problem.parameters.random])
    factor = problem.layout.expanded(problem.parameters.factor(values, spreads + 1e-100))
    typical, generator = problem.parameters.typical(values), np.random.default_rng(0)
    count = max(_DRAWS // problem.observations.subject_count, _FEWEST_DRAWS)
    shares, reason = np.zeros(problem.observations.subject_count), ""
    for subjects, _, records in batches(problem.records, count):
        z = generator.standard_normal((count, len(records.histories), len(factor)))
        phi = place_effects(typical[subjects], factor, z)
        failed = failures(records, outputs_at(records.uncounted(), phi))
        shares[subjects] = failed.mean(axis=0)
        for draw, subject in np.argwhere(failed)[: not reason]:
            reason = why_it_fails(problem, phi[draw, subject], subjects.start + subject)
    cost = -2 * np.log1p(-np.minimum(np.maximum(shares, sampled), 1 - 1 / count)).sum()
    if cost < _MATTERS:
        return []
    reason = reason or last_fault(problem, int(sampled.argmax()))
    where = (
        f"for {100 * shares.mean():.3g} % of the population"
        if shares.sum() >= sampled.sum()
        else f"near the parameters of {np.count_nonzero(sampled)} of the subjects"
    )
    return [
        f"The model fails {where}. The likelihood leaves that part out, so -2LL may be about "
        f"{cost:.3g} too high, and estimates biased away from it. {reason}"
    ]
