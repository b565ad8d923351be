"""Individual parameters, as users see them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saemkit.kernels._lanes import Array

if TYPE_CHECKING:
    from saemkit.estimation._problem import Problem


class Units:
    """What has its own parameters: a subject, or with `iov` an occasion that has observations.

    Methods take phi[..., subject, :], and give arrays of [..., unit].
    """

    def __init__(self, problem: "Problem") -> None:
        self._problem, subjects = problem, problem.subject_of
        occasions = problem.occasions.of_row[problem.rows]
        opens = (np.diff(subjects, prepend=-1) != 0) | (np.diff(occasions, prepend=0) != 0)
        self.subjects, self.of_record = subjects[opens], np.cumsum(opens) - 1
        self._occasions, self._first_rows = occasions[opens], problem.rows[opens]

    @property
    def labels(self) -> "pd.Index[Any]":
        data = self._problem.data
        if not self._problem.kappas:
            return data.subjects
        levels: list[Any] = [data.subjects[self.subjects], data._occasion_labels[self._first_rows]]
        return pd.MultiIndex.from_arrays(levels, names=["id", "occasion"])

    def columns(self, values: Mapping[str, float], phi: Array) -> dict[str, Array]:
        """Parameters on their natural scale, then random effects."""
        eta = self.effects(phi - self._problem.typical(values))
        return self.natural(phi) | {x.name: eta[..., k] for k, x in enumerate(self._problem.random)}

    def effects(self, phi: Array) -> Array:
        """[..., unit, effect]: the entries of its subject's etas, and of its own kappas."""
        between, within, _ = self._problem.levels
        rows = np.arange(between + within)
        places = rows + within * np.outer(self._occasions, rows >= between)
        return np.asarray(phi[..., self.subjects[:, None], places])

    def natural(self, phi: Array) -> dict[str, Array]:
        declared, gaussian = self._problem.model.parameters.items(), self.gaussian(phi)
        return {name: item._to_natural(gaussian[name]) for name, item in declared}

    def gaussian(self, phi: Array) -> dict[str, Array]:
        """With its kappas added, and the covariates that change as at its first observation."""
        problem, effects = self._problem, self.effects(phi)
        places = (x for x in enumerate(problem.parameters) if x[1] not in problem.kappas)
        own = {name: phi[..., self.subjects, k] for k, name in places}
        for k, effect in enumerate(problem.random):
            if effect.within:
                own[effect.parameter] += effects[..., k]
        for shift in problem.shifts:
            covariate = problem.columns.at(shift.column, self._first_rows)
            own[shift.parameter] += own[shift.name] * covariate
        return own
