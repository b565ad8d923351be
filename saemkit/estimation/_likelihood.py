"""The likelihood, by importance sampling, quadrature or linearisation (saemix guide, 2.4)."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from saemkit._errors import SaemkitError
from saemkit.estimation._conditional import Conditional, pooled
from saemkit.estimation._given import Given, place_effects
from saemkit.estimation._problem import Problem
from saemkit.estimation._settings import Settings
from saemkit.kernels._lanes import Array

_MOST_NODES = 200_000


@dataclass(frozen=True, eq=False)
class Likelihood:
    """That of the data as given, with its constants. `se` is the Monte Carlo error of `loglik`."""

    method: str
    loglik: float
    se: float
    _subjects: "pd.Index[Any]" = field(repr=False)
    _by_subject: Array = field(repr=False)
    _trace: Array = field(repr=False)

    @property
    def by_subject(self) -> "pd.Series[float]":
        return pd.Series(self._by_subject, self._subjects, name="loglik", copy=True)

    @property
    def trace(self) -> pd.DataFrame:
        """For importance sampling: `loglik` and `se` against the mean `samples` for a subject."""
        return pd.DataFrame(self._trace, columns=["samples", "loglik", "se"], copy=True)


def without_sampling(problem: Problem, method: str, by_subject: Array) -> Likelihood:
    by_subject = by_subject + problem.log_jacobian
    subjects = problem.data.subjects
    return Likelihood(method, float(by_subject.sum()), 0.0, subjects, by_subject, np.empty((0, 3)))


def importance_sampling(
    problem: Problem, conditional: Conditional, settings: Settings
) -> Likelihood:
    trace = []
    for samples, logs in conditional.refinements(settings.importance_samples, settings.tolerance):
        by_subject, variances = pooled(logs)
        by_subject += problem.log_jacobian
        trace.append((samples, float(by_subject.sum()), float(np.sqrt(variances.sum()))))
    _, loglik, se = trace[-1]
    return Likelihood("importance", loglik, se, problem.data.subjects, by_subject, np.array(trace))


def quadrature(problem: Problem, given: Given, settings: Settings, nodes: int) -> Likelihood:
    """Gauss-Hermite, on each subject's conditional mean and covariance."""
    size = problem.levels.size
    if nodes**size > _MOST_NODES or nodes > 200:
        cause = ", counting each occasion's," * bool(problem.kappas)
        raise SaemkitError(
            f"Quadrature with {nodes} nodes in {size} dimensions{cause} needs {nodes}**{size} "
            "points for each subject. Use fewer nodes, or method='importance'."
        )
    conditional = given.locate()
    importance_sampling(problem, conditional, settings)  # It sharpens the moments.
    mean, root = conditional.moments()
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(product(range(nodes), repeat=size)), dtype=np.intp)
    grid, log_weights = x[picks], (np.log(w / w.sum()) + x**2 / 2)[picks].sum(axis=1)
    by_subject = np.linalg.slogdet(root)[1]
    for subjects, _, records in problem.batches(len(grid)):
        z = mean[subjects] + np.einsum("iab,kb->kia", root[subjects], grid)
        phi = place_effects(given.typical[subjects], given.factor, z)
        terms = problem.outputs(phi, records).log_likelihood - (z**2).sum(axis=2) / 2
        by_subject[subjects] += logsumexp(terms + log_weights[:, None], axis=0)
    return without_sampling(problem, "quadrature", by_subject)
