"""Each subject's occasions, and how their random effects are laid out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._errors import DataError
from saemkit.data._dataset import Dataset
from saemkit.kernels._density import Records
from saemkit.kernels._lanes import Array
from saemkit.model._model import Model


class Levels(NamedTuple):
    """z has the subject's effects, then those of as many occasions as any subject has."""

    between: int
    within: int
    occasions: int

    @classmethod
    def of(cls, records: Records) -> "Levels":
        return cls(records.between, len(records.varied), records.cuts.shape[1] - 1)

    @classmethod
    def in_data(cls, model: Model, occasions: "Occasions") -> "Levels":
        within = sum(effect.within for effect in model._random)
        return cls(len(model._random) - within, within, int(occasions.counts.max()))

    @property
    def size(self) -> int:
        return self.between + self.within * self.occasions

    @property
    def rows(self) -> Array:
        """For each entry of z, its row of L."""
        kappas = np.tile(np.arange(self.within), self.occasions)
        return np.concatenate([np.arange(self.between), self.between + kappas])

    @property
    def linked(self) -> Array:
        """Which entries of z belong to the same occasion, or both to the subject."""
        parts = np.repeat(
            np.arange(self.occasions + 1), [self.between, *[self.within] * self.occasions]
        )
        return np.asarray(parts[:, None] == parts)

    def expanded(self, matrices: Array) -> Array:
        """Matrices that are laid out as L is, with a copy of the block for each occasion."""
        if not self.within:
            return matrices
        return np.asarray(matrices[..., self.rows[:, None], self.rows] * self.linked)

    def folded(self, matrices: Array) -> Array:
        """The other way, by adding up the occasions' blocks."""
        copies = np.eye(self.between + self.within)[self.rows]
        return np.asarray(copies.T @ (matrices * self.linked) @ copies)


class Occasions(NamedTuple):
    """Numbered from 0 within each subject. To a model with no `iov`, every subject has one."""

    of_row: Array
    counts: Array  # By subject.

    @classmethod
    def of(cls, model: Model, data: Dataset) -> "Occasions":
        subjects, numbers = data._subject_codes, np.zeros(len(data._table), np.intp)
        counts = np.ones(len(data._subject_labels), np.intp)
        if any(effect.within for effect in model._random):
            rows = np.flatnonzero(subjects >= 0)
            pairs = pd.factorize(subjects[rows] * len(subjects) + data._occasion_codes[rows])[0]
            owners = pd.Series(subjects[rows][np.unique(pairs, return_index=True)[1]])
            numbers[rows] = owners.groupby(owners).cumcount().to_numpy()[pairs]
            counts = np.bincount(owners)
        return cls(numbers, counts)

    def cuts(self, subjects: Array, occasions: Array) -> Array:
        """Of records in order of subject and occasion."""
        sizes = np.zeros((subjects[-1] + 1, self.counts.max() + 1), np.intp)
        np.add.at(sizes, (subjects, occasions + 1), 1)
        return sizes.cumsum(axis=1)


def occasion_notes(model: Model, data: Dataset) -> list[str]:
    lacking = "occasion" not in data._roles and any(effect.within for effect in model._random)
    return ["The data have no column of occasions, so each subject has one."] * lacking


def require_occasions(model: Model, data: Dataset) -> None:
    """For estimation. Given values apply as well to a subject who has one occasion."""
    if not (names := ", ".join(effect.parameter for effect in model._random if effect.within)):
        return
    if "occasion" not in data._roles:
        raise DataError(
            f"iov=True on {names} needs a column of occasions, and none was recognised. "
            "Name it with occasion= in read_data."
        )
    rows = data._observed_rows
    if pd.Series(data._occasion_codes[rows]).groupby(data._ids[rows]).nunique().max() == 1:
        raise DataError(
            f"Every subject is observed on one occasion, so the variability of {names} between "
            "occasions cannot be told from that between subjects. Take iov=True out, or check "
            f"the column {data._roles['occasion']}."
        )
