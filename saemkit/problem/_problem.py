"""A model joined to a dataset."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError, ModelError
from saemkit._limits import RANDOM_EFFECTS
from saemkit.data._covariates import Covariates
from saemkit.data._dataset import Dataset, table_of
from saemkit.data._study_table import StudyTable
from saemkit.kernels.density._records import Records
from saemkit.kernels.families._families import Families
from saemkit.model._model import Model, specification_of
from saemkit.model._outputs import DATA_SIZE, OUTPUT, Output
from saemkit.model._specification import Specification
from saemkit.model.language._program import Input
from saemkit.problem._classes import in_every_class
from saemkit.problem._columns import Columns
from saemkit.problem._families import (
    Categories,
    categories_of,
    category_notes,
    family_inputs,
    gaussian_of,
)
from saemkit.problem._individuals import IndividualParameters
from saemkit.problem._names import name_notes
from saemkit.problem._observations import Observations
from saemkit.problem._occasions import EffectLayout, Occasions, occasion_notes
from saemkit.problem._parameters import Parameters, PowerError, power_errors
from saemkit.problem._records import compile_records


@dataclass(frozen=True, eq=False)
class Problem:
    """Its parts are built in this order, each from those before it."""

    model: Model
    data: Dataset
    unconverted: Collection[object]  # Terms of power errors that the engine takes as they are.
    occasions: Occasions
    layout: EffectLayout
    observations: Observations
    categories: Categories
    parameters: Parameters
    columns: Columns
    individuals: IndividualParameters
    records: Records
    notes: tuple[str, ...]
    copies: int = 1  # Of each subject. See `expanded`.

    @property
    def specification(self) -> Specification:
        return specification_of(self.model)

    @property
    def table(self) -> StudyTable:
        return table_of(self.data)

    @property
    def family(self) -> Families:
        return self.records.family

    @property
    def is_measured(self) -> Array:
        """By record: whether its output has a residual error."""
        outputs = self.specification.outputs
        return np.asarray(np.array([bool(x.error) for x in outputs])[self.observations.output_of])

    @property
    def has_residual(self) -> Array:
        """By record. A follow-up for a single event has one, on its last row."""
        found = self.observations.counted.copy()
        for k, output in enumerate(self.specification.outputs):
            if output.event and not output.event.is_repeated:
                own = self.observations.output_of == k
                found[own] &= ~np.roll(found[own], -1)
        return found

    @property
    def has_solver(self) -> bool:
        """For differential equations, or for the integral of a hazard."""
        return bool(self.specification.system.states)

    def in_classes(self, classes: Array) -> "Problem":
        """With each subject known to be in a class, from 0."""
        return replace(self, parameters=self.parameters.in_classes(classes))

    @cached_property
    def expanded(self) -> "Problem":
        """With a copy of every subject in each latent class, if their own are unknown."""
        if not self.parameters.is_mixture:
            return self
        count = 1 + len(self.specification.shares)
        data = Dataset(in_every_class(self.table, count))
        found = build_problem(self.model, data, self.unconverted)
        classes = np.repeat(np.arange(count), self.observations.subject_count)
        return replace(found.in_classes(classes), notes=self.notes, copies=count)

    def output_named(self, name: str) -> Output:
        """In a table of observations, a model's only output has an empty name."""
        return self.specification.outputs[self.model.outputs.index(name) if name else 0]

    def observation_table(self, **by_record: Any) -> pd.DataFrame:
        """The data's observations in the file's order, with these columns added."""
        if len(outputs := self.model.outputs) > 1:
            names = pd.Categorical.from_codes(self.observations.output_of, pd.Index(outputs))
            by_record = {"output": names, **by_record}
        columns = {name: x[self.observations.file_order] for name, x in by_record.items()}
        return self.data.observations.assign(**columns)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process compiles for itself, since the records hold addresses in this one."""
        return build_problem, (self.model, self.data, self.unconverted)


def build_problem(model: Model, data: Dataset, unconverted: Collection[object] = ()) -> Problem:
    """Matches the model's names to the data's columns, and compiles it for them."""
    check_arguments(model, data)
    spec, table = specification_of(model), table_of(data)
    occasions = Occasions.of(spec, table)
    layout = EffectLayout.in_data(spec, occasions)
    if layout.size > RANDOM_EFFECTS:
        raise DataError(
            f"With {layout.occasions} occasions, a subject has {layout.size} random "
            f"effects, and the limit is {RANDOM_EFFECTS}. Check the column of occasions."
        )
    observations = Observations.of(spec, table, occasions)
    gaussian, covariates = gaussian_of(spec, table, observations), Covariates(table)
    kept = {*spec.fixed, *spec.bounds, *spec.penalty.centres, *unconverted}
    powers = power_errors(spec, gaussian.observed, observations.output_of, kept)
    parameters = Parameters(spec, covariates, layout, powers)
    categories = categories_of(spec, table, observations)
    own = _own_inputs(table, observations, powers)
    own |= family_inputs(spec, table, observations, categories)
    columns = Columns(spec, covariates, parameters.time_varying, own)
    individuals = IndividualParameters(spec, table, occasions, observations, parameters, columns)
    records, notes = compile_records(
        spec, table, observations, gaussian, occasions, parameters, columns
    )
    notes = (
        *covariates.notes.values(),
        *notes,
        *occasion_notes(spec, table),
        *name_notes(spec, table),
        *category_notes(categories),
        *(
            f"The column {x} gives each subject's class."
            for x in model.latent
            if x in table.columns
        ),
    )
    return Problem(
        model,
        data,
        unconverted,
        occasions,
        layout,
        observations,
        categories,
        parameters,
        columns,
        individuals,
        records,
        notes,
    )


def whole_records(problem: Problem) -> Records:
    """With any events that follow a subject's last observation."""
    table, rows = problem.table, problem.table.timeline.rows
    lasts = rows[np.diff(table.subject_codes[rows], append=-1) != 0]
    if not problem.has_solver or np.isin(lasts, table.observed_rows).all():
        return problem.records
    parts = problem.observations, problem.family.gaussian, problem.occasions, problem.parameters
    return compile_records(problem.specification, table, *parts, problem.columns, True)[0]


def _own_inputs(
    data: StudyTable, observations: Observations, powers: dict[int, PowerError]
) -> dict[Input, Array]:
    """What the compiled model reads from each row, besides the data's columns."""
    own = {DATA_SIZE: np.ones(len(data.frame)), OUTPUT: np.zeros(len(data.frame))}
    own[OUTPUT][observations.rows] = observations.output_of
    for output, power in powers.items():
        own[DATA_SIZE][observations.rows[observations.output_of == output]] = power.size
    return own


def check_arguments(model: Model, data: Dataset) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be an sk.Model, not a {type(model).__name__}.")
    if not isinstance(data, Dataset):
        raise DataError(f"The data must come from sk.read_data, not be a {type(data).__name__}.")
    table = table_of(data)
    if len(table.dose_rows) and not model.states:
        raise DataError(
            f"The data hold doses ({table.locate(table.dose_rows)}), and the model takes none. "
            "Write it with ddt[...] lines, or leave those rows out and use a column for the dose."
        )
    for term in {word for x in specification_of(model).outputs for word in x.terms} & set(
        table.columns
    ):
        raise DataError(f"{term!r} names both a column and an error term. Rename the column.")
