"""Rao's score test of coefficients that a model lacks, from derivatives at its own maximum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation.newton._surface import TypicalDerivatives
from saemkit.problem._covariates import Effect

_COLLINEAR = 1e-8  # The share of a coefficient's information that the others must leave it.


class ScoreTest(NamedTuple):
    """The log-likelihood's slopes, with its observed and its expected information."""

    score: Array
    observed: Array
    expected: Array

    def statistic(self, old: Sequence[int], new: Sequence[int]) -> float:
        """Of the `new` coordinates, with the `old` fitted again. NaN if they add nothing.

        The expected information says how the old ones would follow. With the observed, a variance
        would follow too, by an amount that grows with the score, and small studies would reject
        too often. The curvature along that path is the observed one, which needs no linearising.
        """
        own, count = np.ix_([*old, *new], [*old, *new]), len(old)
        sizes = np.sqrt(np.diag(self.expected[own]))
        if not (np.all(sizes[count:] > 0) and np.isfinite(self.observed[own] + sizes).all()):
            return np.nan
        sizes[sizes == 0] = 1
        expected, observed = (
            x[own] / np.outer(sizes, sizes) for x in (self.expected, self.observed)
        )
        following = np.linalg.pinv(expected[:count, :count], _COLLINEAR) @ expected[:count, count:]
        paths = np.vstack([-following, np.eye(len(new))])
        linear, exact = paths.T @ expected @ paths, paths.T @ observed @ paths
        if np.linalg.eigvalsh(linear)[0] < _COLLINEAR:
            return np.nan
        slopes = self.score[[*old, *new]] / sizes @ paths
        curvature = exact if np.linalg.eigvalsh(exact)[0] > 0 else linear
        return float(slopes @ np.linalg.solve(curvature, slopes))


def in_effects(found: TypicalDerivatives, effects: Sequence[Effect]) -> ScoreTest:
    """By the chain rule, so any number of subjects' covariates cost no more solves."""
    places = np.searchsorted(found.entries, [x.owner for x in effects])
    columns = np.column_stack([x.column for x in effects])
    observed, expected = (
        np.einsum("ij,im,ijm->jm", columns, columns, x[:, places][:, :, places])
        for x in (found.observed, found.expected)
    )
    return ScoreTest((columns * found.scores[:, places]).sum(axis=0), observed, expected)
