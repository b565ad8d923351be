"""The values that a model reads from the data, row by row."""

from collections.abc import Mapping

import numpy as np

from saemkit._arrays import Array
from saemkit.data._covariates import Covariates
from saemkit.model._outputs import RANK
from saemkit.model._specification import Specification
from saemkit.model.dynamics._system import DEFAULTS
from saemkit.model.language._parser import OBSERVED
from saemkit.model.language._program import Input
from saemkit.problem._covariates import TimeVaryingEffect, require_column


class Columns:
    """The compiled model's inputs. `own` are not in the data, and have a value for every row."""

    def __init__(
        self,
        model: Specification,
        covariates: Covariates,
        time_varying: list[TimeVaryingEffect],
        own: Mapping[Input, Array],
    ) -> None:
        self._model, self._covariates, self._own = model, covariates, own
        self._time_varying = {effect.column: effect for effect in time_varying}
        parameters = set(map(Input, model.by_phi))
        self.items = (
            *(item for item in model.inputs if item not in parameters),
            *self._time_varying,
        )

    def readers(self, item: Input) -> set[str]:
        """The parts of the model that use it: "y", "ddt", "init", "lag" and so on."""
        model = self._model
        name = Input(self._time_varying[item].parameter) if item in self._time_varying else item
        kinds = {kind for kind in ("ddt", *DEFAULTS) if name in model.system.inputs(kind)}
        return kinds | ({"y"} if name in model.read else set())

    def is_time(self, item: Input) -> bool:
        return item.name in ("t", self._covariates.data.roles["time"])

    def is_covariate(self, item: Input) -> bool:
        return item not in self._own and not self.is_time(item)

    def is_data(self, item: Input) -> bool:
        """Not what tells the compiled model of the observation, or of its place in a series."""
        return item not in (OBSERVED, RANK, *self._model.system.entries)

    def is_given(self, item: Input) -> Array:
        """For every row: whether it has the value, with nothing filled in."""
        if item in self._own:
            return np.ones(len(self._own[item]), bool)
        sources = self._time_varying[item].program.inputs if item in self._time_varying else [item]
        values = [self._covariates.read(self._name(x), x.level) for x in sources]
        return np.asarray(~np.isnan(values).any(axis=0))

    def at(self, item: Input, rows: Array) -> Array:
        if item in self._own:
            return np.asarray(self._own[item][rows])
        if item in self._time_varying:
            return self._time_varying[item].values(self._covariates, rows)
        return self._covariates.for_rows(self._name(item), item.level, rows)

    def _name(self, item: Input) -> str:
        others = [*self._model.parameters, *self._model.assigned]
        return require_column(item, self._covariates.data, others)
