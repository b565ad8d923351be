"""The bootstraps' new datasets: Thai et al. (2014), 2.3 and 2.4, and Comets et al. (2021)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit.data._dataset import Dataset
from saemkit.diagnostics._draws import Gaussian, Redraws, Source, as_measured, draw
from saemkit.estimation._censoring import errors
from saemkit.estimation._problem import Problem
from saemkit.estimation._results import Fit
from saemkit.kernels._lanes import Array

METHODS = ("case", "residual", "parametric", "conditional")

_MOST_SAMPLES, _FEWEST_SAMPLES = 100, 10  # From each subject's conditional distribution.
_POOLED_SAMPLES = 20_000
_NO_SPREAD = 1e-12  # Relative to the widest direction.


class Pool(NamedTuple):
    """Values by group. Whatever is in a group draws from that group's values."""

    values: Array
    first: Array  # Of each group's values, then their total.
    group: Array  # Of each subject, or of each record.

    @classmethod
    def of(cls, parts: list[Array], group: Array) -> "Pool":
        return cls(np.concatenate(parts), np.cumsum([0, *map(len, parts)]), group)

    def draw(self, positions: Array, generator: np.random.Generator) -> Array:
        groups = self.group[positions]
        return self.values[generator.integers(self.first[groups], self.first[groups + 1])]


class Empirical(NamedTuple):
    eta: Pool
    kappa: Pool
    epsilon: Pool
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

    data: Dataset
    subjects: Pool

    def __call__(self, generator: np.random.Generator) -> Dataset:
        data, codes = self.data, self.data._subject_codes
        chosen = self.subjects.draw(np.arange(len(data._subject_labels)), generator)
        order = np.argsort(codes, kind="stable")
        first = np.searchsorted(codes[order], np.arange(len(chosen) + 1))
        rows = np.concatenate([order[first[k] : first[k + 1]] for k in chosen])
        # A column of its own, since the equations may read the original IDs.
        column = "resampled_id"
        while column in data._columns:
            column += "_"
        ids = [f"{label}#{k}" for k, label in enumerate(data._subject_labels[chosen], 1)]
        table = data._table.iloc[rows].reset_index(drop=True)
        table[column] = pd.Series(np.repeat(ids, np.diff(first)[chosen]), dtype=object)
        places = [data._places[row] for row in rows]
        return _derived(replace(data, _roles=data.roles | {"id": column}, _places=places), table)


@dataclass(frozen=True)
class Regenerated:
    """New observations on the same design, from drawn random effects and residuals."""

    problem: Problem
    values: dict[str, float]
    source: Source

    def __call__(self, generator: np.random.Generator) -> Dataset:
        problem, data = self.problem, self.problem.data
        with Redraws() as redraws:
            batches = list(draw(problem, self.values, 1, generator, redraws, self.source))
        observed = np.full(len(data._table), np.nan)
        observed[problem.rows] = np.hstack([as_measured(problem, draws) for draws in batches])[0]
        filled = data._assay.fill(data, observed)
        return _derived(filled, filled._table)


def _derived(data: Dataset, table: pd.DataFrame) -> Dataset:
    return replace(data, _table=table, source=f"a resample of {data.source}", _file_checksum=None)


def resampler(fit: Fit, method: str, strata: Array, seed: int) -> Cases | Regenerated:
    """`strata` numbers each subject's stratum from 0."""
    problem = fit._problem
    if method == "case":
        return Cases(fit.data, Pool.of(_members(strata), strata))
    if method == "parametric":
        return Regenerated(problem, fit._values, Gaussian.of(problem, fit._values))
    if method == "residual":
        phi = fit._phi("ipred")[None]
    else:
        count = np.clip(_POOLED_SAMPLES // len(strata), _FEWEST_SAMPLES, _MOST_SAMPLES)
        phi = fit.conditional(int(count), tolerance=0.1, seed=seed, progress=False)._samples
    # Each output has its own residuals, since their shapes and shrinkages differ.
    kinds = strata[problem.subject_of] * len(fit.model.outputs) + problem.output_of
    kinds = np.unique(kinds, return_inverse=True)[1]
    between, omega = problem.levels.between, problem.omega(fit._values)
    eta, outputs = phi - problem.typical(fit._values), problem.outputs(phi)
    kappa = problem.units.effects(eta)[..., between:]
    epsilon = errors(problem, outputs, seed)

    def pooled(draws: Array, groups: Array, covariance: Array) -> list[Array]:
        """Each group's part of draws[draw, member, effect]."""
        parts = [_centred(np.vstack(list(draws[:, members]))) for members in _members(groups)]
        return [corrected(part, covariance) for part in parts] if method == "residual" else parts

    source = Empirical(
        Pool.of(pooled(eta[..., :between], strata, omega[:between, :between]), strata),
        Pool.of(pooled(kappa, strata[problem.units.subjects], omega[between:, between:]), strata),
        Pool.of([part[:, 0] for part in pooled(epsilon[..., None], kinds, np.eye(1))], kinds),
        problem.levels.occasions if problem.kappas else 0,
    )
    return Regenerated(problem, fit._values, source)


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
