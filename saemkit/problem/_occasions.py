"""Each subject's occasions, and how their random effects are laid out."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError
from saemkit.data._study_table import StudyTable
from saemkit.kernels.density._records import Records
from saemkit.model._specification import Specification


class EffectLayout(NamedTuple):
    """The layout of z: the subject's effects, then each occasion's, up to the most there are."""

    between: int
    within: int
    occasions: int

    @classmethod
    def of(cls, records: Records) -> "EffectLayout":
        return cls(
            records.between, len(records.kappa_parents), records.occasion_starts.shape[1] - 1
        )

    @classmethod
    def in_data(cls, model: Specification, occasions: "Occasions") -> "EffectLayout":
        within = sum(effect.within for effect in model.random)
        return cls(len(model.random) - within, within, int(occasions.counts.max()))

    @property
    def size(self) -> int:
        return self.between + self.within * self.occasions

    @property
    @cache  # noqa: B019 (There are few layouts, and each is three numbers.)
    def rows(self) -> Array:
        """For each entry of z, its row of L."""
        kappas = np.tile(np.arange(self.within), self.occasions)
        return np.concatenate([np.arange(self.between), self.between + kappas])

    @property
    @cache  # noqa: B019
    def linked(self) -> Array:
        """Which entries of z belong to the same occasion, or both to the subject."""
        parts = np.repeat(
            np.arange(self.occasions + 1), [self.between, *[self.within] * self.occasions]
        )
        return np.asarray(parts[:, None] == parts)

    @property
    def blocks(self) -> list[slice]:
        """The parts of z: the subject's, and each occasion's."""
        edges = np.cumsum([0, self.between, *[self.within] * self.occasions])
        return [slice(start, stop) for start, stop in pairwise(edges) if start < stop]

    def expanded(self, matrices: Array) -> Array:
        """Matrices that are laid out as L is, with a copy of the block for each occasion."""
        if not self.within:
            return matrices
        return np.asarray(matrices[..., self.rows[:, None], self.rows] * self.linked)

    def folded(self, matrices: Array) -> Array:
        """The reverse of `expanded`, which adds up the occasions' blocks."""
        copies = np.eye(self.between + self.within)[self.rows]
        return np.asarray(copies.T @ (matrices * self.linked) @ copies)


class Occasions(NamedTuple):
    """Occasions, numbered from 0 within each subject. With no `iov`, every subject has one."""

    of_row: Array
    counts: Array  # By subject.

    @classmethod
    def of(cls, model: Specification, data: StudyTable) -> "Occasions":
        subjects, numbers = data.subject_codes, np.zeros(len(data.frame), np.intp)
        counts = np.ones(len(data.subject_labels), np.intp)
        if any(effect.within for effect in model.random):
            rows = np.flatnonzero(subjects >= 0)
            pairs = pd.factorize(subjects[rows] * len(subjects) + data.occasion_codes[rows])[0]
            owners = pd.Series(subjects[rows][np.unique(pairs, return_index=True)[1]])
            numbers[rows] = owners.groupby(owners).cumcount().to_numpy()[pairs]
            counts = np.bincount(owners)
        return cls(numbers, counts)

    def starts(self, subjects: Array, occasions: Array) -> Array:
        """[subject]: where each occasion's records start, from each record's two numbers."""
        sizes = np.zeros((subjects[-1] + 1, self.counts.max() + 1), np.intp)
        np.add.at(sizes, (subjects, occasions + 1), 1)
        return sizes.cumsum(axis=1)


def occasion_notes(model: Specification, data: StudyTable) -> list[str]:
    lacking = "occasion" not in data.roles and any(effect.within for effect in model.random)
    return ["The data have no column of occasions, so each subject has one."] * lacking


def has_occasions(data: StudyTable) -> bool:
    """Whether some subject is observed on more than one."""
    rows = data.observed_rows
    return bool(pd.Series(data.occasion_codes[rows]).groupby(data.ids[rows]).nunique().max() > 1)


def require_occasions(model: Specification, data: StudyTable) -> None:
    """Refuses iov that the data cannot estimate. Given values can do with one occasion."""
    if not (names := ", ".join(effect.parameter for effect in model.random if effect.within)):
        return
    if "occasion" not in data.roles:
        raise DataError(
            f"iov=True on {names} needs a column of occasions, and none was recognised. "
            "Name it with occasion= in read_data."
        )
    if not has_occasions(data):
        raise DataError(
            f"Every subject is observed on one occasion, so the variability of {names} between "
            "occasions cannot be told from that between subjects. Take iov=True out, or check "
            f"the column {data.roles['occasion']}."
        )
