"""Subjects' latent classes in the data: as a design gives them, or each in turn."""

from dataclasses import replace

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError
from saemkit.data._covariates import Covariates
from saemkit.data._study_table import StudyTable
from saemkit.model._latent import Latent


def given_classes(latent: Latent | None, covariates: Covariates) -> Array | None:
    """By subject, from 0, if a column has the latent covariate's name."""
    if not latent or latent.name not in covariates.data.columns:
        return None
    name, count = latent
    values = covariates.data.numbers(name)
    if (
        covariates.changes(name, None)
        or not np.isin(values[values == values], 1 + np.r_[:count]).all()
    ):
        raise DataError(
            f"{name} is latent, so a column of that name must give each subject one class, from 1 "
            f"to {count}. Correct it, or rename it."
        )
    return covariates.for_subjects(name, None).astype(np.intp) - 1


def in_every_class(data: StudyTable, count: int) -> StudyTable:
    """With N subjects, subject i's copies are i, i + N and so on."""
    column = "(subject and class)"  # The equations may read the original IDs.
    ids = [f"{label} in class {k + 1}" for k in range(count) for label in data.ids]
    frame = pd.concat([data.frame] * count, ignore_index=True)
    frame[column] = pd.Series(ids, dtype=object)
    roles, places = {**data.roles, "id": column}, [*data.places] * count
    return replace(data, frame=frame, roles=roles, places=places)


def with_class_column(data: StudyTable, name: str, classes: Array) -> StudyTable:
    """Subjects who have no observations are put in class 1."""
    column = np.r_[classes, 0][data.subject_codes] + 1.0
    return replace(data, frame=data.frame.assign(**{name: column}), file_checksum=None)


def classes_by_lot(subjects: int, count: int) -> Array:
    """Of equal sizes. Taking turns could follow a covariate, as when the arms alternate."""
    return np.random.default_rng(0).permutation(subjects) % count


def drawn_classes(probabilities: Array, generator: np.random.Generator) -> Array:
    """From probabilities[..., class]."""
    shares = generator.random((*probabilities.shape[:-1], 1))
    return np.asarray((probabilities[..., :-1].cumsum(axis=-1) <= shares).sum(axis=-1))
