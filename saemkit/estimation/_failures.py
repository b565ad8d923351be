"""The part of the population at which a model has no value, and which the likelihood omits."""

import numpy as np

from saemkit.estimation._given import place_effects
from saemkit.estimation._problem import Problem
from saemkit.kernels._lanes import Array

_DRAWS = 4096  # In all. They show a share of a thousandth 98 times in 100.
_FEWEST_DRAWS = 8  # For each subject.
_MATTERS = 0.1  # In -2LL.


def lost_mass(problem: Problem, values: dict[str, float], sampled: Array) -> list[str]:
    """A caution if the model fails for some of the population, or near some subject's mode.

    `sampled` is the share of each subject's importance samples whose solves failed.
    """
    spreads = np.sqrt([values[effect.variance] for effect in problem.random])
    factor = problem.levels.expanded(problem.factor(values, spreads + 1e-100))
    typical, generator = problem.typical(values), np.random.default_rng(0)
    count = max(_DRAWS // problem.subject_count, _FEWEST_DRAWS)
    shares, reason = np.zeros(problem.subject_count), ""
    for subjects, _, records in problem.batches(count):
        z = generator.standard_normal((count, len(records.histories), len(factor)))
        phi = place_effects(typical[subjects], factor, z)
        failed = problem.outputs(phi, records.uncounted()).failures(records.first)
        shares[subjects] = failed.mean(axis=0)
        for draw, subject in np.argwhere(failed)[: not reason]:
            reason = problem.why_it_fails(phi[draw, subject], subjects.start + subject)
    cost = -2 * np.log1p(-np.minimum(np.maximum(shares, sampled), 1 - 1 / count)).sum()
    if cost < _MATTERS:
        return []
    reason = reason or problem.last_fault(int(sampled.argmax()))
    where = (
        f"for {100 * shares.mean():.3g} % of the population"
        if shares.sum() >= sampled.sum()
        else f"near the parameters of {np.count_nonzero(sampled)} of the subjects"
    )
    return [
        f"The model fails {where}. The likelihood leaves that part out, so -2LL may be about "
        f"{cost:.3g} too high, and estimates biased away from it. {reason}"
    ]
