"""A model joined to a dataset: the arrays that the kernels work on."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache, cached_property
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from saemkit._errors import DataError, ModelError, first_few
from saemkit.data._covariates import Covariates
from saemkit.data._dataset import Dataset
from saemkit.estimation._effects import covariate_effects, require_column
from saemkit.kernels._codegen import MEAN, OUTPUTS, PREDICTION, WEIGHT, compile_model
from saemkit.kernels._density import Records, evaluate
from saemkit.kernels._lanes import WIDTH, Array, LaneArray, blocks_for
from saemkit.model._model import Model
from saemkit.model._names import covariance_name, effect_name, variance_name
from saemkit.model._parser import parse_expression
from saemkit.model._program import Program
from saemkit.model._residual import DATA_SIZE

_LOG_OF_ZERO = -1000.0  # For an error term fixed at 0. Infinity would spread NaN.
_BATCH_SIZE = 250_000  # Predictions.


class Outputs(NamedTuple):
    """Each is [draw, record], but for the log-likelihood, which is [draw, subject]."""

    prediction: Array
    mean: Array
    sd: Array
    log_likelihood: Array


class Batch(NamedTuple):
    subjects: slice
    rows: slice
    records: Records


class Problem:
    """Records are the observations grouped by subject. `values` map estimates' names to numbers."""

    def __init__(self, model: Model, data: Dataset) -> None:
        _check_arguments(model, data)
        self.model, self.data = model, data
        self.fixed, self.random, self.parameters = model.fixed, model._random, model._by_phi

        codes = data._subject_codes[data._observed_rows]
        order = np.argsort(codes, kind="stable")
        self.rows, self.subject_of = data._observed_rows[order], codes[order]
        self.file_order = np.argsort(order)
        self.first = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        self.subject_count = len(self.first) - 1

        covariates = Covariates(data)
        self.effects = covariate_effects(model, list(self.parameters), covariates)
        self.columns = [
            item
            for item in model._program.inputs
            if item.name not in self.parameters or item.level is not None
        ]
        self._data_size = self._size_for_power()
        self.inputs = np.full((len(self.rows), len(self.columns)), self._data_size)
        for k, item in enumerate(self.columns):
            if item != DATA_SIZE:
                column = require_column(item, data, [*model.parameters, *model._assigned])
                self.inputs[:, k] = covariates.for_rows(column, item.level, self.rows)
        self.notes = tuple(covariates.notes.values())

        self.covariances = {
            covariance_name(a, b): (self.random.index(a), self.random.index(b))
            for block in model.correlated
            for a, b in combinations(block, 2)
            if a in self.random and b in self.random
        }
        self.names = [
            *model.parameters,
            *(effect.name for effect in self.effects),
            *(variance_name(name) for name, item in model.parameters.items() if item.iiv),
            *self.covariances,
            *model._error_terms,
        ]
        links = {
            name: _link(item._natural_formula("phi")) for name, item in self.parameters.items()
        }
        self.compiled = compile_model(model._program, links, self.columns)

    @property
    def observed(self) -> Array:
        """The observations on the error's scale."""
        values = self.data._role("dv", np.nan)[self.rows]
        with np.errstate(all="ignore"):
            return np.log(values) if self.model._residual.on_log_scale else values

    @property
    def log_jacobian(self) -> Array:
        """What each subject's log-likelihood needs in order to be that of the data as given."""
        if self.model._residual.on_log_scale:
            return -self.sum_by_subject(self.observed)
        return np.zeros(self.subject_count)

    def observation_table(self, **by_record: Array) -> pd.DataFrame:
        columns = {name: values[self.file_order] for name, values in by_record.items()}
        return self.data.observations.assign(**columns)

    def individual_columns(self, values: Mapping[str, float], phi: Array) -> dict[str, Array]:
        """Parameters on their natural scale, then random effects, from phi[..., subject, :]."""
        order, eta = list(self.parameters), phi - self.typical(values)
        columns = {
            name: parameter._to_natural(phi[..., order.index(name)])
            for name, parameter in self.model.parameters.items()
        }
        return columns | {effect_name(name): eta[..., k] for k, name in enumerate(self.random)}

    def sum_by_subject(self, by_record: Array) -> Array:
        return np.add.reduceat(by_record, self.first[:-1])

    @cached_property
    def records(self) -> Records:
        """With every scale 1. Only derivatives depend on the scale."""
        scale = np.ones(len(self.parameters))
        return Records(self.compiled.address, self.first, self.inputs, self.observed.copy(), scale)

    def batches(self, draws: int) -> Iterator[Batch]:
        """Runs of subjects that are few enough to hold this many draws of in memory."""
        whole = self.records
        marks = np.arange(0, len(self.rows), max(_BATCH_SIZE // draws, 1))
        cuts = np.unique([*np.searchsorted(self.first, marks), self.subject_count])
        for start, stop in pairwise(cuts):
            rows = slice(self.first[start], self.first[stop])
            first = self.first[start : stop + 1] - rows.start
            part = whole._replace(
                first=first, inputs=whole.inputs[rows], observed=whole.observed[rows]
            )
            yield Batch(slice(start, stop), rows, part)

    def rescaled(self, values: Mapping[str, Any], direction: int) -> dict[str, Any]:
        """To the engine's values (+1) or back from them (-1). Only a power error's term differs."""
        term, exponent = self.model._residual.power or ("", "")
        if term not in values or exponent not in values:
            return dict(values)
        return {**values, term: values[term] * self._data_size ** (direction * values[exponent])}

    def _size_for_power(self) -> float:
        """1 where the term cannot be converted: it is fixed, or a parameter of the user's."""
        power = self.model._residual.power or ()
        if not power or power[0] in self.fixed or set(power) & set(self.model.parameters):
            return 1.0
        sizes = np.abs(self.observed[np.nan_to_num(self.observed) != 0])
        return float(np.median(sizes)) if len(sizes) else 1.0

    def typical(self, values: Mapping[str, float]) -> Array:
        """phi[subject, parameter] without random effects. What has no value counts as 0."""
        phi, values = np.zeros((self.subject_count, len(self.parameters))), self.rescaled(values, 1)
        for k, (name, parameter) in enumerate(self.parameters.items()):
            if name in values:
                vanishes = name in self.model._error_terms and values[name] == 0
                phi[:, k] = _LOG_OF_ZERO if vanishes else parameter._to_gaussian(values[name])
        for effect in self.effects:
            phi[:, effect.owner] += values.get(effect.name, 0.0) * effect.column
        return phi

    def omega(self, values: Mapping[str, float]) -> Array:
        omega = np.diag([float(values[variance_name(name)]) for name in self.random])
        for name, (a, b) in self.covariances.items():
            omega[a, b] = omega[b, a] = values.get(name, 0.0)
        return omega

    def factor(self, values: Mapping[str, float], scale: Array) -> Array:
        """The Cholesky factor of Omega, kept just clear of singular."""
        omega = self.omega(values)
        nudge = 1e-9 * np.diag(omega) + (1e-10 * scale[: len(omega)]) ** 2
        try:
            return np.linalg.cholesky(omega + np.diag(nudge))
        except np.linalg.LinAlgError:
            raise ModelError(
                f"{first_few(list(self.covariances))}: the values given imply a correlation "
                "beyond 1. Make the covariances smaller, or give the variances too."
            ) from None

    def require_values(self, names: Iterable[str]) -> dict[str, float]:
        """The model's values, which must include these. Coefficients and covariances start at 0."""
        values = dict.fromkeys([*(e.name for e in self.effects), *self.covariances], 0.0)
        values |= self.model.initial
        if missing := [name for name in names if name not in values]:
            raise ModelError(
                f"The model has no value for {first_few(missing, 12)}. Give them with values=, "
                "or pass a fit in place of the model."
            )
        return {name: values[name] for name in self.names if name in values}

    def outputs(self, phi: Array, records: Records | None = None) -> Outputs:
        """The model at phi[draw, subject, parameter], on all the records unless given others."""
        records = records or self.records
        draws, blocks = len(phi), blocks_for(len(phi))
        padded = phi[np.minimum(np.arange(blocks * WIDTH), draws - 1)]
        lanes = LaneArray.of(np.moveaxis(padded.reshape(blocks, WIDTH, *phi.shape[1:]), 1, -1))
        outputs = LaneArray.zeros(blocks, len(records.inputs), OUTPUTS)
        values = LaneArray.zeros(blocks, phi.shape[1])
        evaluate(records, lanes, outputs, values)

        def by_draw(numbers: Array) -> Array:
            return numbers.transpose(0, 2, 1).reshape(blocks * WIDTH, -1)[:draws]

        prediction, mean, weight = (
            by_draw(outputs.numbers[:, :, k]) for k in (PREDICTION, MEAN, WEIGHT)
        )
        with np.errstate(divide="ignore"):
            return Outputs(prediction, mean, 1 / weight, by_draw(values.numbers))


@cache
def _link(formula: str) -> Program:
    return parse_expression(formula, "A distribution")


def _check_arguments(model: Model, data: Dataset) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be an sk.Model, not a {type(model).__name__}.")
    if not isinstance(data, Dataset):
        raise DataError(f"The data must come from sk.read_data, not be a {type(data).__name__}.")
    if len(data._dose_rows):
        raise DataError(
            f"The data hold doses ({data._locate(data._dose_rows)}), and the model takes none. "
            "Leave those rows out, and give the dose in a column that the equations use."
        )
    if column := data._roles.get("dvid"):
        outputs = data._table[column].iloc[data._observed_rows].unique()
        if len(outputs) > 1:
            raise DataError(
                f"Column {column!r} names {len(outputs)} outputs, and the model has one. Keep the "
                "rows of one, or read with dvid=False if the equations tell them apart."
            )
    for term in set(model._error_terms) & set(data._columns):
        raise DataError(f"{term!r} names both a column and an error term. Rename the column.")
