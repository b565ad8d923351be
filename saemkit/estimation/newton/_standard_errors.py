"""The stage of a fit that gives the covariance of its estimates."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._settings import Settings, patience
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._linearisation import Linearisation
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.estimation.newton._boundary import find_boundaries, no_boundaries
from saemkit.estimation.newton._bounds import crowded_bounds
from saemkit.estimation.newton._information import (
    expected_information,
    invert,
    is_in_doubt,
    observed_information,
)
from saemkit.estimation.newton._mixture import surface_of
from saemkit.estimation.newton._separation import find_separation

# Relative. With more Monte Carlo error, a standard error has under one good digit.
_IMPRECISE = 0.15
_USUAL_SOLVES = 300  # For each subject. It only paces the progress bar.


class StandardErrors(NamedTuple):
    covariances: dict[str, Array]  # From each kind of information.
    undetermined: tuple[str, ...]
    cautions: tuple[str, ...]
    notes: tuple[str, ...]
    shifts: Array  # [subject, estimate]: the change, to first order, if the subject were left out.


def standard_errors(
    sampler: ImportanceSampler,
    values: dict[str, float],
    converged: bool,
    settings: Settings,
    pool: ThreadPool,
) -> StandardErrors:
    """At the sampler's population, which has these `values`."""
    problem, phi = sampler.coordinates.problem, sampler.modes.phi
    pool.progress.begin("Standard errors", sampler.work(_USUAL_SOLVES))
    sampler.log_sizes = np.maximum(sampler.log_sizes - 2, sampler.usual_sizes())
    surface = surface_of(sampler, patience(settings))
    boundaries = find_boundaries(surface) if converged else no_boundaries(surface)
    owners = sampler.coordinates.design.owner
    surface = surface_of(sampler, patience(settings), owners[boundaries.held[: len(owners)]])
    expected = expected_information(surface, Linearisation(problem, values, phi))
    observed, error = observed_information(surface, boundaries)
    louis, linear = (invert(surface, x, expected, boundaries) for x in (observed, expected))
    cautions = [*boundaries.cautions, *crowded_bounds(problem, phi, boundaries.names)]
    separation = find_separation(sampler.coordinates, values)
    undetermined = dict.fromkeys([*louis.uninformed, *separation.names])
    louis, linear = (x.without(separation.names, list(values)) for x in (louis, linear))
    cautions += separation.cautions
    if converged:
        cautions += louis.cautions
        if error > _IMPRECISE:
            cautions.append(
                f"Standard errors have Monte Carlo errors up to {error:.0%}. Compare seeds, or "
                "raise the setting importance_samples."
            )
    covariances = {"louis": louis.covariance, "linearisation": linear.covariance}
    scores = surface.subject_scores()
    shifts = (scores.mean(axis=0) - scores) @ louis.responses
    return StandardErrors(
        covariances, tuple(undetermined), tuple(cautions), tuple(boundaries.notes), shifts
    )


def may_be_undetermined(sampler: ImportanceSampler, values: dict[str, float]) -> bool:
    """A cheap check by the linearised model. Only the standard errors can settle it."""
    problem, phi = sampler.coordinates.problem, sampler.modes.phi
    if crowded_bounds(problem, phi, []) or find_separation(sampler.coordinates, values).cautions:
        return True
    return problem.copies > 1 or is_in_doubt(
        surface_of(sampler), Linearisation(problem, values, phi)
    )
