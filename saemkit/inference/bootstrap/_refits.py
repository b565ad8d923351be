"""One replicate of a bootstrap."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from saemkit._errors import first_few
from saemkit._json import has_form
from saemkit._unattended import keeping_warnings
from saemkit.data._dataset import Dataset
from saemkit.estimation._settings import Settings
from saemkit.inference.replicates._running import FAILURES, generator_for, next_seed
from saemkit.model._model import Model
from saemkit.results._estimate import saem
from saemkit.results._estimation import Estimation
from saemkit.results._result import values_of


@dataclass(frozen=True)
class Refit:
    model: Model
    settings: Settings
    resample: Callable[[np.random.Generator], Dataset]
    seed: int

    def data(self, number: int) -> Dataset:
        return self.resample(generator_for(self.seed, number))

    def __call__(self, number: int) -> dict[str, Any]:
        return refit(self.model, self.resample, self.settings, generator_for(self.seed, number))


def refit(
    model: Model,
    resample: Callable[[np.random.Generator], Dataset],
    settings: Settings,
    generator: np.random.Generator,
) -> dict[str, Any]:
    """Any estimates, the reason if they are not to be used, and their warnings."""
    try:
        with keeping_warnings() as cautions:
            data = resample(generator)
            found = saem(model, data, seed=next_seed(generator), settings=settings)
    except FAILURES as error:
        return {"estimates": {}, "failure": str(error)}
    failure = why_unusable(found)
    return {"estimates": values_of(found), "failure": failure, "warnings": cautions * (not failure)}


def why_unusable(result: Estimation, excused: Collection[str] = ()) -> str:
    """Empty if it converged, and the data informed every estimate that is not `excused`."""
    if not result.converged:
        return result.warnings[0]
    if lost := [name for name in result.undetermined if name not in excused]:
        return f"The data do not determine {first_few(lost, 12)}."
    return ""


def is_refit(result: Any) -> bool:
    """Of what a checkpoint holds."""
    return has_form(result, {"estimates": {str: float}, "failure": str, "warnings?": [str]})
