"""The bootstraps' new datasets: Thai et al. (2014), 2.3 and 2.4, and Comets et al. (2021)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit.data._dataset import Dataset
from saemkit.data._study_table import StudyTable
from saemkit.problem._outputs import outputs_at
from saemkit.results._evaluation import phi_of
from saemkit.results._fit import Fit
from saemkit.results._individuals import sampled_phi
from saemkit.results._result import problem_of, values_of
from saemkit.simulation._draws import (
    ModelDistributions,
    require_sampler,
)
from saemkit.simulation._regenerated import Regenerated, as_resample

METHODS = ("case", "residual", "parametric", "conditional")

_MOST_SAMPLES, _FEWEST_SAMPLES = 100, 10  # From each subject's conditional distribution.
# In all. They are sent to every worker, so a large study takes fewer each.
_POOLED_SAMPLES = 20_000
_NO_SPREAD = 1e-12  # Relative to the widest direction.


class GroupedValues(NamedTuple):
    """Values by group. Whatever is in a group draws from that group's values."""

    values: Array
    first: Array  # Of each group's values, then their total.
    group: Array  # Of each subject, or of each record.

    @classmethod
    def of(cls, parts: list[Array], group: Array) -> "GroupedValues":
        return cls(np.concatenate(parts), np.cumsum([0, *map(len, parts)]), group)

    def draw(self, positions: Array, generator: np.random.Generator) -> Array:
        groups = self.group[positions]
        return self.values[generator.integers(self.first[groups], self.first[groups + 1])]


class Empirical(NamedTuple):
    eta: GroupedValues
    kappa: GroupedValues
    epsilon: GroupedValues
    occasions: int

    def effects(self, subjects: Array, generator: np.random.Generator) -> Array:
        eta = self.eta.draw(subjects, generator)
        kappas = [self.kappa.draw(subjects, generator) for _ in range(self.occasions)]
        return np.concatenate([eta, *kappas], axis=-1)

    def errors(self, records: Array, generator: np.random.Generator) -> Array:
        return self.epsilon.draw(records, generator)


@dataclass(frozen=True)
class Cases:
    """Whole subjects. One that is drawn twice becomes two."""

    data: StudyTable
    subjects: GroupedValues

    def __call__(self, generator: np.random.Generator) -> Dataset:
        data, codes = self.data, self.data.subject_codes
        chosen = self.subjects.draw(np.arange(len(data.subject_labels)), generator)
        order = np.argsort(codes, kind="stable")
        first = np.searchsorted(codes[order], np.arange(len(chosen) + 1))
        rows = np.concatenate([order[first[k] : first[k + 1]] for k in chosen])
        # A column of its own, since the equations may read the original IDs.
        column = "resampled_id"
        while column in data.columns:
            column += "_"
        ids = [f"{label}#{k}" for k, label in enumerate(data.subject_labels[chosen], 1)]
        table = data.frame.iloc[rows].reset_index(drop=True)
        table[column] = pd.Series(np.repeat(ids, np.diff(first)[chosen]), dtype=object)
        places = [data.places[row] for row in rows]
        return as_resample(replace(data, roles={**data.roles, "id": column}, places=places), table)


def resampler(fit: Fit, method: str, strata: Array, seed: int) -> Cases | Regenerated:
    """`strata` numbers each subject's stratum from 0."""
    problem = problem_of(fit)
    if method == "case":
        return Cases(problem.table, GroupedValues.of(_members(strata), strata))
    require_sampler(problem, "Use method='case'.")
    if method == "parametric":
        return Regenerated(problem, values_of(fit), ModelDistributions.of(problem, values_of(fit)))
    if problem.specification.latent or problem.specification.groups:
        raise SaemkitError(
            f"The {method} bootstrap pools the subjects' random effects, which here differ by "
            "class or by group. Use method='case' or 'parametric'."
        )
    for output in problem.specification.outputs:
        if not output.error or output.distribution.conditioned:
            raise SaemkitError(
                f"The {method} bootstrap resamples residuals, and "
                f"{'not every observation of ' * bool(output.error)}{output.name} has "
                f"{'one' if output.error else 'none'}. Use method='case' or 'parametric'."
            )
    if method == "residual":
        phi = phi_of(fit, "ipred")[None]
    else:
        count = np.clip(_POOLED_SAMPLES // len(strata), _FEWEST_SAMPLES, _MOST_SAMPLES)
        phi = sampled_phi(fit.conditional(int(count), tolerance=0.1, seed=seed, progress=False))
    # Each output has its own residuals, since their shapes and shrinkages differ.
    kinds = (
        strata[problem.observations.subject_of] * len(fit.model.outputs)
        + problem.observations.output_of
    )
    kinds = np.unique(kinds, return_inverse=True)[1]
    between, omega = problem.layout.between, problem.parameters.omega(values_of(fit))
    eta = phi - problem.parameters.typical(values_of(fit))
    outputs = outputs_at(problem.records, phi)
    kappa = problem.individuals.effects(eta)[..., between:]
    epsilon = problem.family.normal_scores(outputs, seed)

    def pooled(draws: Array, groups: Array, covariance: Array) -> list[Array]:
        """Each group's part of draws[draw, member, effect]."""
        parts = [_centred(np.vstack(list(draws[:, members]))) for members in _members(groups)]
        return [corrected(part, covariance) for part in parts] if method == "residual" else parts

    source = Empirical(
        GroupedValues.of(pooled(eta[..., :between], strata, omega[:between, :between]), strata),
        GroupedValues.of(
            pooled(kappa, strata[problem.individuals.subjects], omega[between:, between:]), strata
        ),
        GroupedValues.of(
            [part[:, 0] for part in pooled(epsilon[..., None], kinds, np.eye(1))], kinds
        ),
        problem.layout.occasions if problem.parameters.kappas else 0,
    )
    return Regenerated(problem, values_of(fit), source)


def corrected(centred: Array, omega: Array) -> Array:
    """centred[subject, effect] with the covariance `omega`: the appendix's eq. A.5.

    That allows any pairing of the two sets of eigenvectors. We take the one that moves the effects
    least (orthogonal Procrustes), in units of their SDs, so that none is turned into another.
    """
    sd = np.sqrt(np.diag(omega))
    unit = np.where(sd > 0, sd, 1.0)
    variances, axes = np.linalg.eigh(omega / np.outer(unit, unit))
    root = (axes * np.sqrt(np.maximum(variances, 0))).T
    white, spreads, _ = np.linalg.svd(centred / unit, full_matrices=False)
    white = white[:, spreads > _NO_SPREAD * spreads.max(initial=0)][:, : len(centred) - 1]
    left, _, right = np.linalg.svd(white.T @ (centred / unit) @ root.T, full_matrices=False)
    return np.asarray(np.sqrt(len(centred) - 1) * _centred(white) @ left @ right @ root * unit)


def _members(groups: Array) -> list[Array]:
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def _centred(rows: Array) -> Array:
    return np.asarray(rows - rows.mean(axis=0))
