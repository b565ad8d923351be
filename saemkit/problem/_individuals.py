"""Individual parameters, as users see them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.data._study_table import StudyTable
from saemkit.model._parameters import link_of
from saemkit.model._specification import Specification
from saemkit.problem._columns import Columns
from saemkit.problem._observations import Observations
from saemkit.problem._occasions import EffectLayout, Occasions
from saemkit.problem._parameters import Parameters


class IndividualParameters:
    """An individual has its own parameters: a subject, or with `iov` an observed occasion.

    Methods take phi[..., subject, :], and give arrays of [..., individual].
    """

    def __init__(
        self,
        model: Specification,
        data: StudyTable,
        occasions: Occasions,
        observations: Observations,
        parameters: Parameters,
        columns: Columns,
    ) -> None:
        self._data, self._parameters, self._columns = data, parameters, columns
        self._declared, self._layout = model.parameters, EffectLayout.in_data(model, occasions)
        self._latent = model.latent
        subjects, numbers = observations.subject_of, occasions.of_row[observations.rows]
        opens = (np.diff(subjects, prepend=-1) != 0) | (np.diff(numbers, prepend=0) != 0)
        self.subjects, self.of_record = subjects[opens], np.cumsum(opens) - 1
        self._occasions, self._first_rows = numbers[opens], observations.rows[opens]

    @property
    def labels(self) -> "pd.Index[Any]":
        data = self._data
        if not self._parameters.kappas:
            return data.subjects
        levels: list[Any] = [data.subjects[self.subjects], data.occasion_labels[self._first_rows]]
        return pd.MultiIndex.from_arrays(levels, names=["id", "occasion"])

    def columns(self, values: Mapping[str, float], phi: Array) -> dict[str, Array]:
        """Parameters on their natural scale, then random effects, and any latent class.

        The eta of a group is NaN for those who are not in it.
        """
        parameters = self._parameters
        eta = self.effects(parameters.effects_in(values, phi))
        found = self.natural(phi) | {x.name: eta[..., k] for k, x in enumerate(parameters.random)}
        for name, is_member in self.members.items():
            found[name] = np.where(is_member, found[name], np.nan)
        if self._latent:
            found[self._latent.name] = 1 + parameters.classes_in(phi)[..., self.subjects]
        return found

    @property
    def members(self) -> dict[str, Array]:
        """For the eta of each group: which individuals are in that."""
        pairs = zip(self._parameters.time_varying, self._baselines, strict=True)
        return {x.name: own > 0 for x, own in pairs if x.name in self._parameters.unestimated}

    def effects(self, phi: Array) -> Array:
        """[..., individual, effect]: the entries of its subject's etas, and of its own kappas."""
        between, within, _ = self._layout
        rows = np.arange(between + within)
        places = rows + within * np.outer(self._occasions, rows >= between)
        return np.asarray(phi[..., self.subjects[:, None], places])

    def natural(self, phi: Array) -> dict[str, Array]:
        """Each declared parameter on its natural scale."""
        gaussian = self.gaussian(phi)
        return {name: link_of(x).to_natural(gaussian[name]) for name, x in self._declared.items()}

    def gaussian(self, phi: Array) -> dict[str, Array]:
        """Each parameter with its kappa, and time-varying covariates at its first observation."""
        parameters, effects = self._parameters, self.effects(phi)
        places = (x for x in enumerate(parameters.entries) if x[1] not in parameters.kappas)
        own = {name: phi[..., self.subjects, k] for k, name in places}
        for k, effect in enumerate(parameters.random):
            if effect.within:
                own[effect.parameter] += effects[..., k]
        for varying, covariate in zip(parameters.time_varying, self._baselines, strict=True):
            own[varying.parameter] += own[varying.name] * covariate
        return own

    @cached_property
    def _baselines(self) -> list[Array]:
        return [self._columns.at(x.column, self._first_rows) for x in self._parameters.time_varying]
