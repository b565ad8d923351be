"""Our predictions beside those in the run's own tables, at the run's own estimates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.model._names import RandomEffect
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem

MISREAD = "so THE DATA MAY HAVE BEEN MISREAD, or have changed since the run."
TOLERANCE = 1e-3  # Tables have five digits, and a solver's error adds to their rounding.
# Near 0 a prediction has no relative error, so a difference is at least a share of this much of
# its output's median.
_FLOOR = 0.05
COLUMNS = ["rows", "difference", "tolerance", "id", "time", "theirs", "ours"]


class Tabulated(NamedTuple):
    """By row of the data. NaN where the run gives nothing."""

    population: Array
    individual: Array
    is_likelihood: Array  # Where those are the likelihood of the observation.
    effects: Mapping[RandomEffect, Array]


def proof_table(
    problem: Problem, values: dict[str, float], theirs: Tabulated, tolerance: float
) -> pd.DataFrame:
    """A row for each kind of prediction that can be compared, with its largest difference."""
    rows, found = problem.observations.rows, {}
    effects, is_likelihood = _effects(problem, theirs.effects), theirs.is_likelihood[rows]
    for kind, wanted, eta in (
        ("population", theirs.population[rows], 0 * np.nan_to_num(effects)),
        ("individual", theirs.individual[rows], effects),
    ):
        is_known = np.isfinite(wanted) & problem.observations.counted
        is_known &= np.isfinite(eta[problem.observations.subject_of]).all(axis=1)
        if is_known.any():
            wanted = np.where(is_known, wanted, np.nan)
            ours, gaps = _nearest(problem, values, np.nan_to_num(eta), wanted, is_likelihood)
            row = rows[worst := gaps.argmax()]
            place = problem.table.ids[row], problem.table.role("time")[row]
            found[kind] = is_known.sum(), gaps[worst], tolerance, *place, wanted[worst], ours[worst]
    return pd.DataFrame.from_dict(found, "index", columns=COLUMNS).rename_axis("predictions")


def _effects(problem: Problem, given: Mapping[RandomEffect, Array]) -> Array:
    """[subject, entry of phi]."""
    between, within, _ = layout = problem.layout
    subjects, occasions = problem.table.subject_codes, problem.occasions.of_row
    eta = np.zeros((problem.observations.subject_count, layout.size))
    for k, effect in enumerate(problem.parameters.random):
        values = given.get(effect, np.full(len(subjects), np.nan))
        places = k + within * occasions * (k >= between)
        # A row with no occasion of its own has an effect of 0, which must not hide the others'.
        for rows in subjects >= 0, (subjects >= 0) & (values != 0):
            eta[subjects[rows], places[rows]] = values[rows]
    return eta


def _nearest(
    problem: Problem, values: dict[str, float], eta: Array, wanted: Array, is_likelihood: Array
) -> tuple[Array, Array]:
    """Our predictions and their differences. With latent classes, in each subject's nearest."""
    observations = problem.observations
    classes = np.arange(1 + len(problem.specification.shares))[:, None] + 0 * observations.first[1:]
    phi = problem.parameters.typical_in(values, classes)
    phi[:, :, : eta.shape[1]] += eta
    outputs, family = outputs_at(problem.records, phi), problem.family
    sizes = pd.Series(np.abs(wanted)).replace(0, np.nan).groupby(observations.output_of)
    floors = _FLOOR * sizes.transform("median").fillna(1).to_numpy()
    with np.errstate(all="ignore"):
        likelihood = np.exp(family.log_densities(outputs) + family.constants())
        ours = np.where(is_likelihood, likelihood, outputs.prediction)
        gaps = np.abs(ours - wanted) / np.maximum(np.abs(wanted), floors)
    gaps = np.where(np.isnan(wanted), 0, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf))
    best = np.maximum.reduceat(gaps, observations.first[:-1], axis=1).argmin(axis=0)
    chosen = best[observations.subject_of], np.arange(len(wanted))
    return ours[chosen], gaps[chosen]
