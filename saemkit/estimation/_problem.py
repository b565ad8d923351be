"""A model joined to a dataset: the arrays that the kernels work on."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from saemkit._errors import DataError, ModelError, first_few
from saemkit._limits import RANDOM_EFFECTS
from saemkit.data._covariates import Covariates
from saemkit.data._dataset import Dataset
from saemkit.estimation._columns import Columns
from saemkit.estimation._effects import Effect, Shift, covariate_effects
from saemkit.estimation._events import build_events
from saemkit.estimation._histories import describe_fault, histories_of, listed, no_histories
from saemkit.estimation._matching import output_positions
from saemkit.estimation._names import name_notes
from saemkit.estimation._occasions import Levels, Occasions, occasion_notes
from saemkit.estimation._units import Units
from saemkit.kernels._codegen import MEAN, OUTPUTS, PREDICTION, WEIGHT, Layout, compile_observer
from saemkit.kernels._density import Records, evaluate, new_workspace
from saemkit.kernels._lanes import WIDTH, Array, LaneArray, blocks_for
from saemkit.model._model import Model
from saemkit.model._parameters import Normal, Parameter
from saemkit.model._parser import parse_expression
from saemkit.model._program import Program
from saemkit.model._residual import DATA_SIZE, OUTPUT

_LOG_OF_ZERO = -1000.0  # For an error term fixed at 0. Infinity would spread NaN.
_BATCH_SIZE = 250_000  # Predictions.


class Outputs(NamedTuple):
    """Each is [draw, record], but for the log-likelihood, which is [draw, subject]."""

    prediction: Array
    mean: Array
    sd: Array
    log_likelihood: Array

    def failures(self, first: Array) -> Array:
        """[draw, subject]: where the model has no value. `first` is that of the records."""
        # A prediction of 0 is possible under any error, though it has no logarithm.
        usable = (self.mean < np.inf) & np.isfinite(self.prediction + self.sd) & (self.sd >= 0)
        return np.asarray(np.logical_or.reduceat(~usable, first[:-1], axis=1))


class Batch(NamedTuple):
    subjects: slice
    rows: slice
    records: Records


class Problem:
    """Records are the observations, by subject and occasion. `values` are estimates by name."""

    def __init__(self, model: Model, data: Dataset, unconverted: Collection[object] = ()) -> None:
        """The engine takes the power error's terms in `unconverted` as they are."""
        check_arguments(model, data)
        self.model, self.data, self._unconverted = model, data, unconverted
        self.fixed, self.random = model.fixed, model._random
        self.occasions = Occasions.of(model, data)
        self.levels = Levels.in_data(model, self.occasions)

        if self.levels.size > RANDOM_EFFECTS:
            raise DataError(
                f"With {self.levels.occasions} occasions, a subject has {self.levels.size} random "
                f"effects, and the limit is {RANDOM_EFFECTS}. Check the column of occasions."
            )

        codes = data._subject_codes[data._observed_rows]
        order = np.lexsort((self.occasions.of_row[data._observed_rows], codes))
        self.rows, self.subject_of = data._observed_rows[order], codes[order]
        self.file_order = np.argsort(order)
        self.first = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        self.subject_count = len(self.first) - 1

        self.output_of = output_positions(model, data, self.rows)
        self.on_log_scale = np.array([x.residual.on_log_scale for x in model._outputs])[
            self.output_of
        ]
        self.censored = data._is_censored[self.rows]
        flags = data._amounts("cens")[self.rows] * self.censored
        self.observed, self.bounds = _on_error_scale(data, self.rows, flags, self.on_log_scale)

        covariates = Covariates(data)
        self.kappas, self.parameters = entries_of_phi(model, self.levels)
        effects = covariate_effects(model, covariates, list(self.parameters))
        self.coefficients = [effect.name for effect in effects]
        self.effects = [effect for effect in effects if isinstance(effect, Effect)]
        self.shifts = [effect for effect in effects if isinstance(effect, Shift)]
        self.parameters |= {shift.name: Normal(iiv=False) for shift in self.shifts}
        self.covariances = {
            a.covariance(b): (self.random.index(a), self.random.index(b))
            for a, b in model._pairs
            if a in self.random and b in self.random
        }
        self.names = model._estimates(self.coefficients)

        self._powers = self._convertible_powers({*self.fixed, *unconverted})
        own = {DATA_SIZE: np.ones(len(data._table)), OUTPUT: np.zeros(len(data._table))}
        own[OUTPUT][self.rows] = self.output_of
        for output, (_, _, size) in self._powers.items():
            own[DATA_SIZE][self.rows[self.output_of == output]] = size
        self.columns = Columns(model, covariates, self.shifts, own)
        self.records, notes = self._compile()
        self.notes = (*covariates.notes.values(), *notes, *occasion_notes(model, data))
        self.notes += name_notes(model, data)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process compiles for itself, since the records hold addresses in this one."""
        return Problem, (self.model, self.data, self._unconverted)

    def _compile(self) -> tuple[Records, tuple[str, ...]]:
        """The records have every scale 1. Only derivatives depend on the scale."""
        model, items, levels = self.model, self.columns.items, self.levels
        order = [name for name in self.parameters if name not in self.kappas]
        layout = Layout(
            tuple((name, _link(self.parameters[name]._natural_formula("phi"))) for name in order),
            items,
            model.states,
            tuple(
                (order.index(x.parameter), order.index(x.name), items.index(x.column))
                for x in self.shifts
            ),
        )
        inputs = np.zeros((len(self.rows), len(items)))
        for k, item in enumerate(items):
            if "y" in self.columns.readers(item):
                inputs[:, k] = self.columns.at(item, self.rows)
        histories, notes = no_histories(self.subject_count), tuple[str, ...]()
        if model.states:
            numbers = np.full(len(self.data._table), -1)
            numbers[self.rows] = np.arange(len(self.rows)) - self.first[self.subject_of]
            events = build_events(model, self.data, numbers, self.occasions.of_row, self.columns)
            times = tuple(k for k, item in enumerate(items) if self.columns.is_time(item))
            histories, notes = histories_of(model, layout, times, events), events.notes
        each, counts = histories.histories, self.occasions.counts
        each["occasions"], each["stride"] = counts, len(order)
        each["effects"] = levels.between + levels.within * counts
        return Records(
            compile_observer(model._program, layout),
            self.first,
            inputs,
            self.bounds,
            self.occasions.cuts(self.subject_of, self.occasions.of_row[self.rows]),
            levels.between,
            np.array([order.index(x.parameter) for x in self.random if x.within], np.intp),
            levels.within * (1 if each["apart"].all() else levels.occasions),
            np.ones(len(self.parameters)),
            *histories,
        ), notes

    @cached_property
    def units(self) -> Units:
        return Units(self)

    @property
    def log_jacobian(self) -> Array:
        """What each subject's log-likelihood needs in order to be that of the data as given."""
        return -self.sum_by_subject(
            np.where(self.on_log_scale & ~self.censored, self.observed, 0.0)
        )

    def observation_table(self, **by_record: Any) -> pd.DataFrame:
        if len(self.model.outputs) > 1:
            names = pd.Categorical.from_codes(self.output_of, pd.Index(self.model.outputs))
            by_record = {"output": names, **by_record}
        columns = {name: values[self.file_order] for name, values in by_record.items()}
        return self.data.observations.assign(**columns)

    def sum_by_subject(self, by_record: Array) -> Array:
        return np.add.reduceat(by_record, self.first[:-1])

    def batches(self, draws: int) -> Iterator[Batch]:
        """Runs of subjects that are few enough to hold this many draws of in memory."""
        whole = self.records
        marks = np.arange(0, len(self.rows), max(_BATCH_SIZE // draws, 1))
        cuts = np.unique([*np.searchsorted(self.first, marks), self.subject_count])
        for start, stop in pairwise(cuts):
            rows = slice(self.first[start], self.first[stop])
            first = self.first[start : stop + 1] - rows.start
            part = whole._replace(
                first=first,
                inputs=whole.inputs[rows],
                bounds=whole.bounds[rows],
                cuts=whole.cuts[start:stop],
                histories=whole.histories[start:stop],
            )
            yield Batch(slice(start, stop), rows, part)

    def rescaled(self, values: Mapping[str, Any], direction: int) -> dict[str, Any]:
        """To the engine's values (+1) or back from them (-1). Only a power error's term differs."""
        values = dict(values)
        for term, exponent, size in self._powers.values():
            if term in values and exponent in values:
                values[term] = values[term] * size ** (direction * values[exponent])
        return values

    def _convertible_powers(self, kept: set[object]) -> dict[int, tuple[str, str, float]]:
        """By output: term, exponent and the data's size, unless the term is kept or the user's."""
        powers = {}
        for k, output in enumerate(self.model._outputs):
            names = [output.terms.get(word) for word in output.residual.power or [""]]
            sizes = np.abs(
                self.observed[(self.output_of == k) & (np.nan_to_num(self.observed) != 0)]
            )
            if all(names) and names[0] not in kept and len(sizes):
                powers[k] = str(names[0]), str(names[1]), float(np.median(sizes))
        return powers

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
        """With Gamma as its last block."""
        omega = np.diag([float(values[effect.variance]) for effect in self.random])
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
        values = dict.fromkeys([*self.coefficients, *self.covariances], 0.0)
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
        draws, blocks, lanes = len(phi), blocks_for(len(phi)), LaneArray.blocks(phi)
        outputs = LaneArray.zeros(blocks, len(records.inputs), OUTPUTS)
        values = LaneArray.zeros(blocks, phi.shape[1])
        evaluate(records, lanes, new_workspace(records), outputs, values)

        def by_draw(numbers: Array) -> Array:
            return numbers.transpose(0, 2, 1).reshape(blocks * WIDTH, -1)[:draws]

        prediction, mean, weight = (
            by_draw(outputs.numbers[:, :, k]) for k in (PREDICTION, MEAN, WEIGHT)
        )
        with np.errstate(divide="ignore"):
            return Outputs(prediction, mean, 1 / weight, by_draw(values.numbers))

    def require_solution(self, phi: Array) -> None:
        """Refuses phi[subject, parameter] if the solver fails there, with its reason."""
        if reason := self._solver_fault(phi):
            raise ModelError(reason)

    def why_it_fails(self, phi: Array, subject: int) -> str:
        """For a subject at whose phi[parameter] the model has no value."""
        everyone = np.tile(phi, (self.subject_count, 1))
        return self._solver_fault(everyone, [subject]) or (
            f"Subject {self.data._subject_labels[subject]}: the prediction or its SD has no value "
            f"({listed(self._natural(everyone, subject))}). Choose distributions that keep each "
            "parameter where the equations are defined."
        )

    def last_fault(self, subject: int) -> str:
        history, label = self.records.histories[subject], self.data._subject_labels[subject]
        return describe_fault(history, label, {})

    def _solver_fault(self, phi: Array, subjects: Any = slice(None)) -> str:
        records = self.records.uncounted()
        histories = records.histories
        histories["failures"] = 0
        self.outputs(phi[None], records)
        failed = np.arange(self.subject_count)[subjects][histories["failures"][subjects] > 0]
        for subject in failed[:1]:
            label = self.data._subject_labels[subject]
            return describe_fault(histories[subject], label, self._natural(phi, subject))
        return ""

    def _natural(self, phi: Array, subject: int) -> dict[str, float]:
        unit = np.searchsorted(self.units.subjects, subject)
        return {name: column[unit] for name, column in self.units.natural(phi).items()}


def _on_error_scale(data: Dataset, rows: Array, flags: Array, logs: Array) -> tuple[Array, Array]:
    """Each observation or limit, and the ends of the interval in which its value lies."""
    observed, other = data._role("dv", np.nan)[rows], data._role("limit", np.nan)[rows]
    with np.errstate(all="ignore"):
        observed, other = (np.where(logs, np.log(x), x) for x in (observed, other))
    other = np.where(np.isnan(other), np.copysign(np.inf, -flags), other)
    return observed, np.sort(np.column_stack([observed, np.where(flags, other, observed)]))


def entries_of_phi(model: Model, levels: Levels) -> tuple[dict[str, str], dict[str, Parameter]]:
    """Each kappa's parameter, and every entry's distribution. A kappa has its parameter's."""
    kappas = {
        f"{effect.name}#{k}": effect.parameter
        for k in range(1, levels.occasions + 1)
        for effect in model._random[levels.between :]
    }
    entries = list(model._by_phi.items())
    inserted = [(name, model.parameters[parent]) for name, parent in kappas.items()]
    return kappas, dict(entries[: levels.between] + inserted + entries[levels.between :])


@cache
def _link(formula: str) -> Program:
    return parse_expression(formula, "A distribution")


def check_arguments(model: Model, data: Dataset) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be an sk.Model, not a {type(model).__name__}.")
    if not isinstance(data, Dataset):
        raise DataError(f"The data must come from sk.read_data, not be a {type(data).__name__}.")
    if len(data._dose_rows) and not model.states:
        raise DataError(
            f"The data hold doses ({data._locate(data._dose_rows)}), and the model takes none. "
            "Write it with ddt[...] lines, or leave those rows out and use a column for the dose."
        )
    for term in {word for x in model._outputs for word in x.terms} & set(data._columns):
        raise DataError(f"{term!r} names both a column and an error term. Rename the column.")
