"""The likelihood at one population, by importance sampling (saemix guide, 2.4)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import first_few
from saemkit.estimation._settings import Settings
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._allocation import LOWEST_LOG_SIZE, allocate
from saemkit.estimation.likelihood._classes import summed
from saemkit.estimation.likelihood._failures import lost_mass
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.kernels.density._population import Population
from saemkit.kernels.density._records import efforts
from saemkit.kernels.importance._points import count_blocks
from saemkit.kernels.numerics._lanes import WIDTH
from saemkit.problem._problem import Problem

_PAIRS = 4  # Of randomly shifted lattices. Their scatter gives the Monte Carlo error.
_LATTICES = 2 * _PAIRS
_MOST_WORK = 32  # Times `importance_samples`, for the mean subject.
_EXACT_MODE = 1e-12  # In log-density. These modes are the individual estimates that users see.
_IMPRECISE = 0.25  # In -2LL. Beyond this, the error could change a test's verdict.


class Marginal(NamedTuple):
    """The log-likelihood of the data as measured."""

    by_subject: Array
    trace: Array  # [round]: the mean samples for a subject, the total and its Monte Carlo error.
    probabilities: Array  # [subject, class]
    cautions: tuple[str, ...]


def estimate_likelihood(
    sampler: ImportanceSampler, population: Population, settings: Settings, pool: ThreadPool
) -> Marginal:
    """By importance sampling. It leaves the sampler at `population`, with exact modes."""
    coordinates = sampler.coordinates
    problem, histories = coordinates.problem, coordinates.records.histories
    pool.progress.begin("Likelihood", sampler.work(2 * settings.importance_samples))
    sampler.settle_at(population, _EXACT_MODE)
    before = histories.copy()
    trace = []
    for samples, logs in _refinements(sampler, settings):
        by_subject, variances, weights = _pooled(sampler, logs)
        by_subject += log_jacobians(problem)[: len(by_subject)]
        trace.append((samples, float(by_subject.sum()), float(np.sqrt(variances.sum()))))
    failed, solves = (histories[name] - before[name] for name in ("failures", "solves"))
    cautions = lost_mass(problem, coordinates.values(population), failed / np.maximum(solves, 1))
    if (error := 2 * trace[-1][2]) > _IMPRECISE:
        cautions.append(
            f"-2LL has a Monte Carlo error of {error:.2g}, mostly from subject "
            f"{noisiest(problem, variances)}. Raise the setting importance_samples."
        )
    probabilities = weights.reshape(problem.copies, -1).T
    return Marginal(by_subject, np.array(trace), probabilities, tuple(cautions))


def noisiest(problem: Problem, variances: Array) -> str:
    """The fewest subjects who have half of the Monte Carlo variance."""
    order = np.argsort(-variances)
    count = 1 + np.count_nonzero(variances[order].cumsum() < variances.sum() / 2)
    return first_few(problem.table.subject_labels[order[:count]].tolist())


def log_jacobians(problem: Problem) -> Array:
    """What each subject's log-likelihood needs in order to be that of the data as measured."""
    return problem.observations.sum_by_subject(problem.family.constants())


def _refinements(sampler: ImportanceSampler, settings: Settings) -> Iterator[tuple[float, Array]]:
    """Ever better log-likelihoods[subject, replicate], each with its mean number of samples.

    Every subject gets `importance_samples`. Those who keep the error of -2LL above `tolerance` then
    get more, which are pooled with those before.
    """
    wanted = max(math.ceil(math.log2(settings.importance_samples / _LATTICES)), LOWEST_LOG_SIZE)
    pending, costs = sampler.subjects, _LATTICES * efforts(sampler.coordinates.records)
    # The early rounds only shape the proposals, which the costliest of them would not improve.
    for log_size in *range(LOWEST_LOG_SIZE, wanted - 1), wanted:
        log_sizes = np.full(len(pending), log_size)
        logs = sampler.log_likelihoods(pending, log_sizes, _PAIRS)
        counts = _LATTICES * WIDTH * count_blocks(log_sizes)
        yield float(counts.mean()), logs
    budget = sampler.work(_MOST_WORK * settings.importance_samples)
    while True:
        variances, before = _pooled(sampler, logs)[1], log_sizes
        log_sizes = allocate(before, variances, (settings.tolerance / 2) ** 2, costs, budget)
        if not len(pending := np.flatnonzero(log_sizes > before)):
            return
        added = _LATTICES * WIDTH * count_blocks(log_sizes[pending])
        counts[pending] += added
        share = (added / counts[pending])[:, None]
        terms = [sampler.log_likelihoods(pending, log_sizes, _PAIRS), logs[pending]]
        logs[pending] = np.logaddexp(terms[0] + np.log(share), terms[1] + np.log1p(-share))
        yield float(counts.mean()), logs


def _pooled(sampler: ImportanceSampler, logs: Array) -> tuple[Array, Array, Array]:
    """Each subject's log-likelihood, and each copy's Monte Carlo variance and probability."""
    peak = logs.max(axis=1)
    with np.errstate(invalid="ignore"):
        ratios = np.exp(logs - peak[:, None])
    mean = ratios.mean(axis=1)
    variances = ratios.var(axis=1, ddof=1) / mean**2 / logs.shape[1]
    found, weights = summed(sampler.coordinates, sampler.population.beta, peak + np.log(mean))
    return found, np.where(weights > 0, variances * weights**2, 0), weights
