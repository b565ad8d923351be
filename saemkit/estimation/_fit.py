"""Estimating a model."""

from dataclasses import fields, replace

from saemkit._errors import warn
from saemkit.data._dataset import Dataset
from saemkit.estimation._bounds import crowded_bounds
from saemkit.estimation._edges import find_edges, no_edges
from saemkit.estimation._evaluate import sharpen
from saemkit.estimation._linearisation import Linearisation
from saemkit.estimation._problem import Problem, check_arguments
from saemkit.estimation._results import Estimation, Fit
from saemkit.estimation._search import STAGES, Search, search
from saemkit.estimation._settings import Settings
from saemkit.estimation._start import starting_point
from saemkit.estimation._surface import Surface
from saemkit.estimation._team import Team
from saemkit.estimation._uncertainty import (
    expected_information,
    invert,
    is_in_doubt,
    observed_information,
)
from saemkit.model._model import Model

_IMPRECISE_SE = 0.15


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
        team.plan({name: STAGES[name] for name in ("SAEM", "Newton steps")})
        result = _judged(search(Problem(model, data), settings, seed, team), team)
    warn(*result.warnings)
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

    >>> round(-2 * sk.fit(model, data).loglik)
    345
    """
    with Team(threads, progress) as team:
        team.plan(STAGES)
        result = complete(search(Problem(model, data), settings, seed, team), team)
    warn(*result.warnings)
    return result


def starting_values(model: Model, data: Dataset) -> dict[str, float]:
    """The parameters that fit all subjects' data pooled, whatever the model's initial values.

    >>> line = sk.Model("y = a + b * t", {"a": sk.Normal(), "b": sk.Normal()})
    >>> round(sk.starting_values(line, sk.datasets.oxboys())["a"])
    149
    """
    check_arguments(model, data)
    free = {k: x if x.fixed else replace(x, initial=None) for k, x in model.parameters.items()}
    start = starting_point(Problem(model._changed(parameters=free), data))
    warn(*start.cautions)
    return {name: start.values[name] for name in model.parameters}


def _judged(found: Search, team: Team) -> Estimation:
    """The linearised model cheaply shows whether any estimate is in doubt. A full fit decides."""
    estimation, coordinates, conditional, _ = found
    problem, surface = coordinates.problem, Surface(coordinates, conditional)
    linearisation = Linearisation(problem, estimation._values, conditional.modes.phi)
    cautions = crowded_bounds(problem, conditional.modes.phi, [])
    if not (estimation.converged and (cautions or is_in_doubt(surface, linearisation))):
        return estimation
    whole = complete(found, team)
    return Estimation(**{field.name: getattr(whole, field.name) for field in fields(estimation)})


def complete(found: Search, team: Team) -> Fit:
    estimation, coordinates, conditional, population = found
    problem = coordinates.problem
    likelihood, cautions = sharpen(coordinates, conditional, population, estimation.settings, team)

    team.begin("Standard errors", 3 * conditional.work_of_curvatures(len(coordinates.owners)))
    surface = Surface(coordinates, conditional)
    edges = find_edges(surface) if estimation.converged else no_edges(surface)
    linearisation = Linearisation(problem, estimation._values, conditional.modes.phi)
    expected = expected_information(surface, linearisation)
    observed, error = observed_information(surface, edges)
    louis, linear = (invert(surface, matrix, expected, edges) for matrix in (observed, expected))
    cautions += [*edges.cautions, *crowded_bounds(problem, conditional.modes.phi, edges.names)]
    if estimation.converged:
        cautions += louis.cautions
        if error > _IMPRECISE_SE:
            cautions += [
                f"Standard errors have Monte Carlo errors up to {error:.0%}. Compare seeds, or "
                "raise the setting importance_samples."
            ]

    parts = {field.name: getattr(estimation, field.name) for field in fields(estimation)}
    parts["warnings"] += tuple(cautions)
    parts["undetermined"] = tuple(louis.uninformed)
    parts["notes"] += tuple(edges.notes)
    return Fit(
        **parts,
        information="louis",
        _likelihood=likelihood,
        _covariances={"louis": louis.covariance, "linearisation": linear.covariance},
        _eta=conditional.eta,
    )
