"""One replicate of a bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from saemkit.data._dataset import Dataset
from saemkit.estimation._fit import saem
from saemkit.estimation._settings import Settings
from saemkit.inference._replicates import FAILURES, generator_for, next_seed
from saemkit.model._model import Model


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
