"""What every result holds. Results are immutable, and tables taken from them are copies."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from importlib.metadata import version
from typing import Any

import pandas as pd

from saemkit._errors import ModelError
from saemkit._summary import Summarised
from saemkit.data._dataset import Dataset, table_of
from saemkit.estimation._settings import Settings
from saemkit.model._model import Model, changed, specification_of
from saemkit.model._parameters import link_of
from saemkit.problem._names import check_names, with_levels_of
from saemkit.problem._problem import Problem, build_problem, check_arguments

Values = Mapping[str, float] | pd.Series


@cache
def _installed_versions() -> dict[str, str]:
    packages = ("saemkit", "numba", "numpy", "scipy", "pandas", "bokeh")
    return {name: version(name) for name in packages} | {"Python": platform.python_version()}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Summarised):
    """What every result holds.

    Attributes:
        model: The model, as it was given.
        data: The data.
        settings: The settings in force.
        seed: The seed, which repeats this result.
        warnings: Reasons not to trust some part of it.
        notes: What was assumed or found along the way.
    """

    model: Model
    data: Dataset
    settings: Settings
    seed: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _values: dict[str, float]
    _versions: dict[str, str] = field(default_factory=_installed_versions)
    _built: Problem | None = None  # A result that was loaded builds its own, when first needed.

    @property
    def estimates(self) -> "pd.Series[float]":
        """The population's values, by name."""
        return pd.Series(self._values, name="estimate")

    @property
    def provenance(self) -> "pd.Series[str]":
        """What is needed to get this result again: the data's hash, the seed and the versions."""
        inputs = {"data": self.data.source, "SHA-256": self.data.checksum, "seed": str(self.seed)}
        return pd.Series(inputs | self._versions, name="value").rename_axis("item")

    @cached_property
    def _model_at_estimates(self) -> Model:
        """With the estimates as initial values, moved off any bound that they lie on."""
        inside = {
            name: link_of(x).inside(self._values[name]) for name, x in self.model.parameters.items()
        }
        model = self.model.with_initial(self._values | inside)
        # Other data may lack a category, which must not change the meaning of the logits.
        is_ordinal = any(x.categories for x in specification_of(model).outputs)
        return changed(model, categories=self._problem.categories) if is_ordinal else model

    @cached_property
    def _problem(self) -> Problem:
        return self._built or build_problem(self.model, self.data)


def problem_of(result: Result) -> Problem:
    """The result's model joined to its data."""
    return result._problem


def values_of(result: Result) -> dict[str, float]:
    """The estimates by name. Unlike `estimates`, this is no copy."""
    return result._values


def estimated_names(result: Result) -> list[str]:
    """Those of the estimates that are not fixed."""
    fixed = result.model.fixed
    return [name for name in result._values if name not in fixed]


def model_at_estimates(result: Result) -> Model:
    return result._model_at_estimates


def fields_of(result: Result) -> dict[str, Any]:
    """The arguments that made it, for storing."""
    return {x.name: getattr(result, x.name) for x in fields(result)}


def model_of(source: Model | Result) -> Model:
    """With a result's estimates as its initial values."""
    if not isinstance(source, Model | Result):
        raise ModelError(f"Give a model or a fit first, not a {type(source).__name__}.")
    return source._model_at_estimates if isinstance(source, Result) else source


def problem_at(source: Model | Result, data: Dataset, values: Values | None) -> Problem:
    """A problem whose model holds, as its initial values, those that are to be used."""
    check_arguments(model := model_of(source), data)
    check_names(specification_of(model), table_of(data))
    if isinstance(source, Result):
        table = with_levels_of(table_of(source.data), specification_of(model), table_of(data))
        data = data if table is table_of(data) else Dataset(table)
    if values is not None and any(str(name).startswith("eta(") for name in dict(values)):
        raise ModelError(
            "values= takes the population's values, and these are a subject's. For subjects' own, "
            'pass effects="individual" to sk.predict or sk.exposure.'
        )
    if values is not None:  # An error of 0 is a value to use, though none to estimate from.
        exact = {
            k: x
            for k, x in dict(values).items()
            if k in specification_of(model).error_terms and x == 0
        }
        model = model.with_fixed(exact).with_initial(dict(values))
    return build_problem(model, data)
