"""The likelihood by Gauss-Hermite quadrature (saemix guide, 2.4)."""

from itertools import product

import numpy as np
from scipy.special import logsumexp

from saemkit._arrays import Array
from saemkit._errors import SaemkitError, first_few, warn
from saemkit.estimation.likelihood._classes import summed
from saemkit.estimation.likelihood._marginal import log_jacobians
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.problem._outputs import batches, outputs_at
from saemkit.problem._problem import Problem

_MOST_NODES = 200_000  # For each subject. It allows the usual 12 nodes in up to four dimensions.
_LOG_SIZES = 7, 9  # Of the rounds of samples that sharpen the moments.
_DISAGREEMENT = 0.05  # In a subject's log-likelihood. Those samples' own error is far smaller.


def check_nodes(problem: Problem, nodes: int) -> None:
    size = problem.layout.size
    if nodes**size > _MOST_NODES or nodes > 200:
        cause = ", counting each occasion's," * bool(problem.parameters.kappas)
        raise SaemkitError(
            f"Quadrature with {nodes} nodes in {size} dimensions{cause} needs {nodes}**{size} "
            "points for each subject. Use fewer nodes, or method='importance'."
        )


def quadrature(sampler: ImportanceSampler, nodes: int) -> Array:
    """Each subject's log-likelihood, on the conditional mean and covariance at its highest mode."""
    problem = sampler.coordinates.problem
    for log_size in _LOG_SIZES:
        logs = sampler.log_likelihoods(
            sampler.subjects, np.full_like(sampler.subjects, log_size), 4
        )
    mean, root = sampler.moments()
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(product(range(nodes), repeat=problem.layout.size)), dtype=np.intp)
    grid, log_weights = x[picks], (np.log(w / w.sum()) + x**2 / 2)[picks].sum(axis=1)
    by_subject = np.linalg.slogdet(root)[1]
    for subjects, _, records in batches(problem.records, len(grid)):
        z = mean[subjects] + np.einsum("iab,kb->kia", root[subjects], grid)
        terms = outputs_at(records, sampler.phi_at(z, subjects)).log_likelihood
        by_subject[subjects] += logsumexp(
            terms - (z**2).sum(axis=2) / 2 + log_weights[:, None], axis=0
        )
    if (
        missed := (sampler.mode_counts > 1) & (logs.mean(axis=1) > by_subject + _DISAGREEMENT)
    ).any():
        warn(
            "Quadrature covers one mode, and misses another of subject "
            f"{first_few(problem.table.subject_labels[missed].tolist())}. Use method='importance'."
        )
    by_subject += log_jacobians(problem)
    return summed(sampler.coordinates, sampler.population.beta, by_subject)[0]
