"""The values that a model reads from the data, row by row."""

from collections.abc import Mapping

import numpy as np

from saemkit.data._covariates import Covariates
from saemkit.estimation._effects import Shift, require_column
from saemkit.kernels._lanes import Array
from saemkit.model._model import Model
from saemkit.model._program import Input
from saemkit.model._system import DEFAULTS


class Columns:
    """`own` are the inputs that are not in the data, each with a value for every row."""

    def __init__(
        self, model: Model, covariates: Covariates, shifts: list[Shift], own: Mapping[Input, Array]
    ) -> None:
        self._model, self._covariates, self._own = model, covariates, own
        self._shifts = {shift.column: shift for shift in shifts}
        parameters = set(map(Input, model._by_phi))
        self.items = (*(item for item in model._inputs if item not in parameters), *self._shifts)

    def readers(self, item: Input) -> set[str]:
        """The parts of the model that use it: "y", "ddt", "init", "lag" and so on."""
        model = self._model
        name = Input(self._shifts[item].parameter) if item in self._shifts else item
        kinds = {kind for kind in ("ddt", *DEFAULTS) if name in model._system.inputs(kind)}
        return kinds | ({"y"} if name in model._program.inputs else set())

    def is_time(self, item: Input) -> bool:
        return item.name in ("t", self._covariates.data._roles["time"])

    def is_given(self, item: Input) -> Array:
        """For every row: whether it has the value, with nothing filled in."""
        if item in self._own:
            return np.ones(len(self._own[item]), bool)
        sources = self._shifts[item].program.inputs if item in self._shifts else [item]
        values = [self._covariates.read(self._name(x), x.level) for x in sources]
        return np.asarray(~np.isnan(values).any(axis=0))

    def at(self, item: Input, rows: Array) -> Array:
        if item in self._own:
            return np.asarray(self._own[item][rows])
        if item in self._shifts:
            return self._shifts[item].values(self._covariates, rows)
        return self._covariates.for_rows(self._name(item), item.level, rows)

    def _name(self, item: Input) -> str:
        others = [*self._model.parameters, *self._model._assigned]
        return require_column(item, self._covariates.data, others)
