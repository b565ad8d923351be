"""One replicate of a bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from saemkit.data._dataset import Dataset
from saemkit.estimation._fit import saem
from saemkit.estimation._results import Fit
from saemkit.estimation._settings import Settings
from saemkit.inference._replicates import FAILURES, generator_for, next_seed
from saemkit.model._model import Model
from saemkit.model._names import variance_name


@dataclass(frozen=True)
class Refit:
    model: Model
    settings: Settings
    resample: Callable[[np.random.Generator], Dataset]
    seed: int

    def data(self, number: int) -> Dataset:
        return self.resample(generator_for(self.seed, number))

    def __call__(self, number: int) -> dict[str, Any]:
        """The estimates, if it got that far, and the reason if they are not to be used."""
        generator = generator_for(self.seed, number)
        try:
            data = self.resample(generator)
            found = saem(self.model, data, seed=next_seed(generator), settings=self.settings)
        except FAILURES as error:
            return {"estimates": {}, "failure": str(error)}
        return {"estimates": found._values, "failure": "" if found.converged else found.warnings[0]}


def restarted(fit: Fit) -> Model:
    """The model at the estimates. Those at an edge start afresh, or they might never leave it."""
    afresh = set(fit.se.index[fit.se.isna()])
    kept = {name: value for name, value in fit._values.items() if name not in afresh}
    for name, pair in fit._problem.covariances.items():
        if afresh & {name, *(variance_name(fit._problem.random[k]) for k in pair)}:
            kept[name] = 0.0
    return fit.model.with_initial(kept)
