"""The subjects to whom regimens are given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arguments import require_count
from saemkit._errors import DataError, SaemkitError
from saemkit.data._dataset import table_of
from saemkit.data._population import population
from saemkit.model._model import Model, specification_of
from saemkit.problem._names import columns_read
from saemkit.results._result import Result

People = pd.DataFrame | Mapping[str, Any] | None


_SUBJECTS = 1000


def people_for(
    model: Model | Result, given: People, subjects: int | None, effects: str, seed: int
) -> pd.DataFrame:
    if subjects is not None:
        require_count("subjects", subjects, 1)
    if not isinstance(given, pd.DataFrame | Mapping | None):
        raise DataError(
            'population is a DataFrame or a dictionary, as in {"WT": 70}. See sk.population.'
        )
    if effects == "individual" and subjects is not None:
        raise SaemkitError(
            'With effects="individual" the subjects are the fit\'s. Leave subjects= out.'
        )
    if isinstance(given, pd.DataFrame):
        if subjects not in (None, len(given)) or not len(given):
            raise DataError(f"The population has {len(given)} rows. Give one for each subject.")
        is_labelled = given.index.name == "id" and given.index.is_unique
        if effects == "individual" and not is_labelled:
            raise DataError(
                "With effects=\"individual\", the population's index must be the subjects' labels, "
                'named "id", as in sk.population(fit.data).'
            )
        people = given if is_labelled else given.set_axis(pd.RangeIndex(1, len(given) + 1))
        return people.rename(columns=str).rename_axis("id")
    columns: dict[str, Any] = {
        str(k): x if np.isscalar(x) else list(x) for k, x in (given or {}).items()
    }
    lengths = {len(x) for x in columns.values() if isinstance(x, list)}
    count = subjects or max(lengths, default=_SUBJECTS)
    if isinstance(model, Result):
        people = fitted_people(model, None if effects == "individual" else count, seed)
    else:
        people = pd.DataFrame(index=pd.RangeIndex(1, count + 1, name="id"))
    if lengths - {len(people)}:
        raise DataError("Each covariate must have one value, or one for each subject.")
    return people.assign(**columns)


def fitted_people(fit: Result, subjects: int | None, seed: int) -> pd.DataFrame:
    """With any column that has a role and is read by the model, such as the occasion."""
    columns = [*table_of(fit.data).columns_without_role, *covariates_read(fit)]
    return population(fit.data, subjects, columns=columns, seed=seed)


def covariates_read(fit: Result) -> list[str]:
    """The columns that the model reads, and that a design does not make for itself."""
    table = table_of(fit.data)
    read = columns_read(specification_of(fit.model), table)
    return [x for x in read if x not in (table.roles.get("amt"), table.roles["id"])]
