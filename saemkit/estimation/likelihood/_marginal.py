"""The likelihood at one population, by importance sampling or quadrature (saemix guide, 2.4)."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._settings import Settings
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._allocation import LOWEST_LOG_SIZE
from saemkit.estimation.likelihood._conditional import ConditionalChains
from saemkit.estimation.likelihood._failures import lost_mass
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.kernels.density._population import Population
from saemkit.kernels.importance._points import count_blocks
from saemkit.kernels.numerics._lanes import WIDTH
from saemkit.problem._outputs import batches, outputs_at, place_effects
from saemkit.problem._problem import Problem

_REPLICATES = 8  # Random shifts of each lattice. Their scatter gives the Monte Carlo error.
_MOST_REFINEMENTS = 4  # Each at most doubles the samples of the noisier subjects.
_EXACT_MODE = 1e-12  # In log-density. These modes are the individual estimates that users see.
_IMPRECISE = 0.25  # In -2LL. Beyond this, the error could change a test's verdict.
_MOST_NODES = 200_000  # For each subject. It allows the usual 12 nodes in up to four dimensions.


class Marginal(NamedTuple):
    """The log-likelihood of the data as measured."""

    by_subject: Array
    trace: Array  # [round]: the mean samples for a subject, the total and its Monte Carlo error.
    cautions: tuple[str, ...] = ()


def estimate_likelihood(
    coordinates: Coordinates,
    sampler: ImportanceSampler,
    population: Population,
    settings: Settings,
    pool: ThreadPool,
) -> Marginal:
    """By importance sampling. It leaves the sampler at `population`, with exact modes."""
    problem, histories = coordinates.problem, coordinates.records.histories
    pool.progress.begin("Likelihood", sampler.allocation.work(settings.importance_samples))
    sampler.move_to(population, _EXACT_MODE)
    before = histories.copy()
    found = _importance_sampling(problem, sampler, settings)
    failed, solves = (histories[name] - before[name] for name in ("failures", "solves"))
    cautions = lost_mass(problem, coordinates.values(population), failed / np.maximum(solves, 1))
    if (error := 2 * found.trace[-1, 2]) > _IMPRECISE:
        remedy = "Raise the setting importance_samples."
        cautions.append(f"-2LL has a Monte Carlo error of {error:.2g}. {remedy}")
    return found._replace(cautions=tuple(cautions))


def log_jacobians(problem: Problem) -> Array:
    """What each subject's log-likelihood needs in order to be that of the data as measured."""
    return problem.observations.sum_by_subject(problem.family.log_jacobians())


def quadrature(
    problem: Problem, chains: ConditionalChains, settings: Settings, nodes: int
) -> Array:
    """Each subject's log-likelihood by Gauss-Hermite, on its conditional mean and covariance."""
    size = problem.layout.size
    if nodes**size > _MOST_NODES or nodes > 200:
        cause = ", counting each occasion's," * bool(problem.parameters.kappas)
        raise SaemkitError(
            f"Quadrature with {nodes} nodes in {size} dimensions{cause} needs {nodes}**{size} "
            "points for each subject. Use fewer nodes, or method='importance'."
        )
    sampler = chains.importance_sampler()
    _importance_sampling(problem, sampler, settings)  # It sharpens the moments.
    mean, root = sampler.proposals.moments()
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(product(range(nodes), repeat=size)), dtype=np.intp)
    grid, log_weights = x[picks], (np.log(w / w.sum()) + x**2 / 2)[picks].sum(axis=1)
    by_subject = np.linalg.slogdet(root)[1]
    for subjects, _, records in batches(problem.records, len(grid)):
        z = mean[subjects] + np.einsum("iab,kb->kia", root[subjects], grid)
        phi = place_effects(chains.typical[subjects], chains.factor, z)
        terms = outputs_at(records, phi).log_likelihood - (z**2).sum(axis=2) / 2
        by_subject[subjects] += logsumexp(terms + log_weights[:, None], axis=0)
    return np.asarray(by_subject + log_jacobians(problem))


def _importance_sampling(
    problem: Problem, sampler: ImportanceSampler, settings: Settings
) -> Marginal:
    trace = []
    for samples, logs in _refinements(sampler, settings.importance_samples, settings.tolerance):
        by_subject, variances = _pooled(logs)
        by_subject += log_jacobians(problem)
        trace.append((samples, float(by_subject.sum()), float(np.sqrt(variances.sum()))))
    return Marginal(by_subject, np.array(trace))


def _refinements(
    sampler: ImportanceSampler, samples: int, tolerance: float
) -> Iterator[tuple[float, Array]]:
    """Ever better log-likelihoods[subject, replicate], each with its mean number of samples.

    The samples grow until every subject has `samples`. Then they at most double, only for the
    subjects who keep the error of -2LL above `tolerance`, and are pooled with those before.
    """
    wanted = enough = max(math.ceil(math.log2(samples / _REPLICATES)), LOWEST_LOG_SIZE)
    doublings = sampler.allocation.affordable_doublings(wanted, 8 * _REPLICATES)
    pending, counts = np.arange(len(doublings)), np.zeros(len(doublings))
    logs = np.zeros((len(pending), _REPLICATES))
    # The early rounds only shape the proposals, which the costliest of them would not improve.
    early, late = range(LOWEST_LOG_SIZE, wanted - 1), range(wanted, wanted + _MOST_REFINEMENTS + 1)
    for usual in *early, *late:
        log_sizes = sampler.allocation.doubled(min(usual, enough), doublings)
        found = sampler.sample_afresh(pending, log_sizes, _REPLICATES)
        added = _REPLICATES * WIDTH * count_blocks(log_sizes[pending])
        counts[pending] = added + counts[pending] * (usual > wanted)
        share = (added / counts[pending])[:, None]
        terms = [found.log_likelihoods[pending, :, 0], logs[pending]]
        logs[pending] = logsumexp(terms, axis=0, b=[share, 1 - share])
        sampler.proposals.match_moments(pending, found)
        yield float(counts.mean()), logs
        if usual >= wanted:
            variances = _pooled(logs)[1]
            if not (error := 2 * np.sqrt(variances.sum())) > tolerance:
                return
            pending = np.flatnonzero(variances >= min(variances.mean(), variances.max()))
            # They make about half the variance, so they need about twice the excess in samples.
            excess = (error / tolerance) ** 2 - 1
            so_far = (counts / 2.0**doublings)[pending].mean() / _REPLICATES
            enough = max(math.ceil(math.log2(2 * excess * so_far)), wanted)


def _pooled(logs: Array) -> tuple[Array, Array]:
    """Each subject's log-likelihood from its replicates, and the Monte Carlo variance of that."""
    peak = logs.max(axis=1)
    ratios = np.exp(logs - peak[:, None])
    mean = ratios.mean(axis=1)
    return peak + np.log(mean), ratios.var(axis=1, ddof=1) / mean**2 / logs.shape[1]
