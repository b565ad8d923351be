"""The two ways to estimate a model."""

import warnings
from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from saemkit._errors import FitWarning
from saemkit.data._dataset import Dataset
from saemkit.estimation._conditional import pooled
from saemkit.estimation._edges import find_edges, no_edges
from saemkit.estimation._linearisation import Linearisation
from saemkit.estimation._problem import Problem
from saemkit.estimation._results import Estimation, Fit
from saemkit.estimation._search import Search, search
from saemkit.estimation._settings import Settings
from saemkit.estimation._surface import Surface
from saemkit.estimation._team import Team
from saemkit.estimation._uncertainty import expected_information, invert, observed_information
from saemkit.model._model import Model


def saem(
    model: Model,
    data: Dataset,
    *,
    seed: int | None = 1,
    threads: int | None = None,
    settings: Settings | None = None,
    progress: bool = True,
) -> Estimation:
    """The maximum-likelihood estimates alone: the same values that `fit` gives.

    >>> result = sk.saem(model, data)
    >>> result.converged, round(float(result.estimates["V"]), 1)
    (True, 31.6)
    """
    with Team(threads, progress) as team:
        result = search(Problem(model, data), settings, seed, team).estimation
    _warn(result)
    return result


def fit(
    model: Model,
    data: Dataset,
    *,
    seed: int | None = 1,
    threads: int | None = None,
    settings: Settings | None = None,
    progress: bool = True,
) -> Fit:
    """Estimates, standard errors, individual parameters and the likelihood.

    A seed gives the same result on any number of threads. With `seed=None` one is drawn, and
    kept in the result.

    >>> round(-2 * sk.fit(model, data).loglik, 1)
    344.7
    """
    with Team(threads, progress) as team:
        result = _complete(search(Problem(model, data), settings, seed, team), team)
    _warn(result)
    return result


def _complete(found: Search, team: Team) -> Fit:
    estimation, coordinates, conditional, population = found
    problem = coordinates.problem

    team.report("Likelihood")
    conditional.follow(population, tolerance=1e-12)
    settings = estimation.settings
    logs = conditional.refined_log_likelihoods(settings.importance_samples, settings.tolerance)
    by_subject, variances = pooled(logs)

    team.report("Standard errors")
    surface = Surface(coordinates, conditional)
    edges = find_edges(surface) if estimation.converged else no_edges(surface)
    linearisation = Linearisation(problem, conditional.modes.phi, population.factor, surface.scale)
    observed, se_error = observed_information(surface)
    uncertainty = invert(surface, observed, expected_information(surface, linearisation), edges)

    parts = {field.name: getattr(estimation, field.name) for field in fields(estimation)}
    parts["warnings"] += (*uncertainty.cautions, *_imprecisions(variances.sum(), se_error))
    parts["notes"] += tuple(edges.notes)
    return Fit(
        **parts,
        loglik=float((by_subject + problem.log_jacobian).sum()),
        loglik_se=float(np.sqrt(variances.sum())),
        _covariance=uncertainty.covariance,
        _modes=conditional.modes.phi,
    )


def _imprecisions(loglik_variance: float, se_error: float) -> Iterator[str]:
    if (error := 2 * np.sqrt(loglik_variance)) > 0.25:
        yield f"-2LL has a Monte Carlo error of {error:.2g}. Raise the setting importance_samples."
    if se_error > 0.15:
        yield f"Standard errors have Monte Carlo errors of up to {se_error:.0%}. Compare seeds."


def _warn(result: Estimation) -> None:
    for text in result.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
