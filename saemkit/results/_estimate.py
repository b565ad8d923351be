"""Estimating a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from saemkit._arguments import checked_seed
from saemkit._errors import ModelError, first_few, warn
from saemkit.data._dataset import Dataset
from saemkit.estimation._search import Maximum, search
from saemkit.estimation._settings import Settings, checked_settings
from saemkit.estimation._start import starting_point
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.classes._labels import class_cautions
from saemkit.estimation.likelihood._marginal import estimate_likelihood
from saemkit.estimation.newton._standard_errors import may_be_undetermined, standard_errors
from saemkit.model._model import Model, changed, specification_of
from saemkit.model._priors import Prior
from saemkit.problem._problem import Problem, build_problem, check_arguments
from saemkit.results._estimation import Estimation
from saemkit.results._evaluation import subject_fields
from saemkit.results._fit import Fit
from saemkit.results._likelihood import sampled_likelihood

# The stages, with their usual shares of the time for the progress bar.
_SEARCH = {"SAEM": 2, "Newton steps": 3}
STAGES = _SEARCH | {"Likelihood": 2, "Standard errors": 3}


def saem(
    model: Model,
    data: Dataset,
    *,
    priors: Mapping[Any, Prior] | Fit | None = None,
    seed: int | None = 1,
    threads: int | None = None,
    settings: Settings | None = None,
    progress: bool = True,
) -> Estimation:
    """Finds the maximum-likelihood estimates alone: the same values that `fit` gives.

    Args:
        model: The model to fit.
        data: The data, from `read_data`.
        priors: Those of `sk.priors` by the names of estimates, or an earlier fit, in place of the
            model's own. The estimates are then the mode of the posterior.
        seed: The same seed gives the same result. With None, one is drawn.
        threads: How many to use. By default, as many as the work repays. The result is the same.
        settings: An `sk.Settings`. The defaults need no tuning.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> result = sk.saem(model, data)
        >>> result.converged, round(float(result.estimates["V"]), 1)
        (True, 31.6)
    """
    problem = build_problem(_with_priors(model, data, priors), data)
    seed = checked_seed(seed)
    settings = checked_settings(settings)
    with ThreadPool(threads, progress) as pool:
        pool.progress.plan(_SEARCH)
        maximum = find_maximum(problem, settings, seed, pool)
        fields = _estimation_fields(maximum, settings, seed)
        if maximum.converged and may_be_undetermined(maximum.sampler, maximum.values):
            whole = complete_fit(maximum, settings, seed, pool)
            fields |= {name: getattr(whole, name) for name in ("warnings", "notes", "undetermined")}
    result = Estimation(**fields)
    warn(*result.warnings)
    return result


def fit(
    model: Model,
    data: Dataset,
    *,
    priors: Mapping[Any, Prior] | Fit | None = None,
    seed: int | None = 1,
    threads: int | None = None,
    settings: Settings | None = None,
    progress: bool = True,
) -> Fit:
    """Fits a model: estimates, standard errors, individual parameters and the likelihood.

    Its stages are starting values, SAEM, Newton's method, the likelihood and the standard errors.

    Args:
        model: The model to fit.
        data: The data, from `read_data`.
        priors: Those of `sk.priors` by the names of estimates, or an earlier fit, in place of the
            model's own. The estimates are then the mode of the posterior.
        seed: The same seed gives the same result. With None, one is drawn.
        threads: How many to use. By default, as many as the work repays. The result is the same.
        settings: An `sk.Settings`. The defaults need no tuning.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> round(-2 * sk.fit(model, data).loglik)
        345
    """
    problem = build_problem(_with_priors(model, data, priors), data)
    seed = checked_seed(seed)
    settings = checked_settings(settings)
    with ThreadPool(threads, progress) as pool:
        pool.progress.plan(STAGES)
        maximum = find_maximum(problem, settings, seed, pool)
        result = complete_fit(maximum, settings, seed, pool)
    warn(*result.warnings)
    return result


def starting_values(model: Model, data: Dataset) -> dict[str, float]:
    """Finds the parameters that fit all subjects' data pooled, whatever the initial values.

    Args:
        model: The model to fit.
        data: The data, from `read_data`.

    Examples:
        >>> line = sk.Model("y = a + b * t", {"a": sk.Normal(), "b": sk.Normal()})
        >>> round(sk.starting_values(line, sk.datasets.oxboys())["a"])
        149
    """
    check_arguments(model, data)
    free = {k: x if x.fixed else replace(x, initial=None) for k, x in model.parameters.items()}
    start = starting_point(build_problem(changed(model, parameters=free), data))
    warn(*start.cautions)
    return {name: start.values[name] for name in model.parameters}


def _with_priors(model: Model, data: Dataset, priors: Mapping[Any, Prior] | Fit | None) -> Model:
    check_arguments(model, data)
    if priors is None:
        return model
    if isinstance(priors, Fit):
        known = {name: specification_of(model).spelling(name) for name in priors.se.dropna().index}
        if not (names := [k for k, own in known.items() if own and own not in model.fixed]):
            raise ModelError("The earlier fit has no standard error for any of these estimates.")
        if priors.data.checksum == data.checksum:
            warn("The prior is a fit of these same data, so they count twice.")
        priors = priors.as_prior(names)
    model = model.with_priors(priors)
    if held := [name for name in specification_of(model).penalty.centres if name in model.fixed]:
        raise ModelError(f"{first_few(held)} is fixed, so its prior would do nothing. Keep one.")
    return model


def find_maximum(problem: Problem, settings: Settings, seed: int, pool: ThreadPool) -> Maximum:
    """The first three stages of a fit: starting values, SAEM and Newton's method."""
    return search(problem, settings, np.random.default_rng(seed), pool)


def least_objective(
    model: Model, data: Dataset, settings: Settings, seed: int
) -> tuple[Maximum, float, float]:
    """A fit without standard errors: -2LL with any penalty, and its Monte Carlo error."""
    with ThreadPool(None, False) as pool:
        found = find_maximum(build_problem(model, data), settings, seed, pool)
        marginal = estimate_likelihood(found.sampler, found.population, settings, pool)
    _, loglik, se = marginal.trace[-1].tolist()
    return found, float(specification_of(model).penalty(found.values)) - 2 * loglik, 2 * se


def complete_fit(maximum: Maximum, settings: Settings, seed: int, pool: ThreadPool) -> Fit:
    """The last two stages of a fit: the likelihood and the standard errors."""
    sampler = maximum.sampler
    likelihood = estimate_likelihood(sampler, maximum.population, settings, pool)
    errors = standard_errors(sampler, maximum.values, maximum.converged, settings, pool)
    fields = _estimation_fields(maximum, settings, seed)
    of_classes = class_cautions(maximum.problem, likelihood.probabilities)
    fields["warnings"] += (*of_classes, *likelihood.cautions, *errors.cautions)
    fields["notes"] += errors.notes
    fields["undetermined"] = errors.undetermined
    return Fit(
        **fields,
        information="louis",
        _likelihood=sampled_likelihood(maximum.problem.data, likelihood),
        _covariances=errors.covariances,
        **subject_fields(sampler, likelihood),
    )


def _estimation_fields(maximum: Maximum, settings: Settings, seed: int) -> dict[str, Any]:
    problem, (solves, failed) = maximum.problem, maximum.solves
    return {
        "model": problem.model,
        "data": problem.data,
        "settings": settings,
        "seed": seed,
        "converged": maximum.converged,
        "undetermined": (),
        "warnings": maximum.cautions,
        "notes": maximum.notes,
        "solves": solves,
        "failed_solves": failed,
        "_values": maximum.values,
        "_built": problem,
        "_trace": maximum.trace,
        "_phases": maximum.phases,
    }
