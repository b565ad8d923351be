"""Where each observation of a family lies in its predictive distribution, as a normal score.

A rank among simulated values would be coarse, so the family's own distribution function is averaged
over draws of the random effects. A discrete value's score is drawn within that function's jump.
"""

from itertools import pairwise

import numpy as np
from scipy.special import softmax

from saemkit._arrays import Array
from saemkit.kernels.families._families import scores_between
from saemkit.kernels.families._outputs import Outputs
from saemkit.problem._observations import periods_of
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem
from saemkit.simulation._draws import Draws


def predictive_scores(
    problem: Problem, draws: Draws, conditional: Array, generator: np.random.Generator
) -> Array:
    """[2, record]: by itself, and given the subject's earlier observations of the same output.

    Scores of the second kind are independent (Rosenblatt 1952). They serve as the first kind too
    for an output that looks back, since its past is then part of the condition anyway.

    The draws are joined by conditional[subject, entry], one given the data. Under the model that
    cannot be told from the true effects, so the scores are exact however few draws fit a subject.
    """
    records, rows = draws.batch.records, problem.observations.rows[draws.batch.rows]
    phi = conditional[None, draws.batch.subjects]
    if problem.specification.is_markov:  # The draws' outputs follow their own observations.
        outputs = outputs_at(records, np.r_[draws.phi, phi])
    else:
        outputs = Outputs(
            *map(np.concatenate, zip(draws.outputs, outputs_at(records, phi), strict=True))
        )
    tails, logs = records.family.tails(outputs), records.family.log_densities(outputs)
    alone, given = tails.mean(axis=1), np.full((2, len(rows)), np.nan)
    keys = problem.table.role("time")[rows], periods_of(problem.table)[rows]
    for k, output in enumerate(problem.specification.outputs):
        own = problem.observations.output_of[draws.batch.rows] == k
        if output.error or (output.event and not output.event.is_repeated):
            given[:, own] = alone[:, own]
            continue
        for first, last in pairwise(records.first):
            series = first + np.lexsort([x[first:last] for x in keys])
            series = series[own[series]]
            earlier = np.nan_to_num(logs[:, series], nan=-1e100, neginf=-1e100)
            weights = softmax(np.pad(earlier, ((0, 0), (1, 0))).cumsum(axis=1)[:, :-1], axis=0)
            given[:, series] = (weights * tails[:, :, series]).sum(axis=1)
        if output.distribution.previous:
            alone[:, own] = given[:, own]
    below, above = np.stack([alone, given], axis=1)
    return scores_between(below, above, generator)
