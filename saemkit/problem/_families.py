"""Each record's family, and what the compiled model must be told of it."""

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import DataError, first_few
from saemkit.data._study_table import StudyTable
from saemkit.kernels.codegen._observer import Observer
from saemkit.kernels.families._families import GAUSSIAN, Families
from saemkit.kernels.families._gaussian import GaussianFamily
from saemkit.kernels.solvers._hazards import NEVER
from saemkit.model._outputs import RANK, Output
from saemkit.model._specification import Specification
from saemkit.model.dynamics._system import entry_input
from saemkit.model.families._calls import FAMILIES
from saemkit.model.language._parser import OBSERVED
from saemkit.model.language._program import Input
from saemkit.problem._observations import Observations, periods_of

Categories = dict[str, tuple[float, ...]]


def gaussian_of(
    model: Specification, data: StudyTable, observations: Observations
) -> GaussianFamily:
    """It holds every record's observation, but passes over those that are not its own."""
    rows, outputs = observations.rows, observations.output_of
    on_log_scale = np.array([x.residual.on_log_scale for x in model.outputs])[outputs]
    sides = data.amounts("cens")[rows] * data.is_censored[rows]
    values, limits = (data.role(role, np.nan)[rows] for role in ("dv", "limit"))
    is_other = np.array([bool(x.family) for x in model.outputs])[outputs]
    found = GaussianFamily.of(values, sides, limits, on_log_scale)
    return found.passing_over(is_other | ~observations.counted)


def families_of(
    model: Specification, observations: Observations, gaussian: GaussianFamily, observer: Observer
) -> Families:
    kinds = np.array([FAMILIES.index(x.family) if x.family else GAUSSIAN for x in model.outputs])
    by_record = kinds[observations.output_of], observations.counted
    return Families(gaussian, *by_record, GAUSSIAN in kinds, observer.arguments_at)


def categories_of(model: Specification, data: StudyTable, observations: Observations) -> Categories:
    """Of each ordinal output: those that were given, or else those in the data."""
    found = {}
    for k, output in enumerate(model.outputs):
        if output.categories:
            rows = observations.rows[observations.output_of == k]
            found[output.name] = model.categories.get(output.name) or _seen(output, data, rows)
    return found


def _seen(output: Output, data: StudyTable, rows: Array) -> tuple[float, ...]:
    """If some are absent they are taken to be whole numbers from 1, or else from the least."""
    count, values = len(output.categories), data.role("dv", np.nan)[rows]
    seen, times = np.unique(values[~np.isnan(values)], return_counts=True)
    start = min([1, *seen[:1]]) if seen.max(initial=0) <= count else seen[0]
    if len(seen) == count or np.isin(seen, start + np.arange(count)).all():
        return tuple(
            (seen if len(seen) == count else start + np.arange(count, dtype=float)).tolist()
        )
    rare = seen[np.argsort(times, kind="stable")[: max(len(seen) - count, 1)]]
    raise DataError(
        f"ordinal(...) gives {output.name} {count} categories, and the data have {len(seen)}: "
        f"{first_few([f'{x:g}' for x in seen], 12)}. The rarest is {rare[0]:g} "
        f"({data.locate(rows[np.isin(values, rare)])}). Correct the data, or give a logit for each "
        "category but the last, or list them with categories= in the model."
    )


def family_inputs(
    model: Specification, data: StudyTable, observations: Observations, categories: Categories
) -> dict[Input, Array]:
    """By row."""
    own = {OBSERVED: data.role("dv", np.nan), RANK: np.zeros(len(data.frame))}
    own[RANK][observations.rows] = observations.ranks
    for k, output in enumerate(model.outputs):
        is_own = observations.output_of == k
        for item, value in zip(output.categories, categories.get(output.name, ()), strict=True):
            own.setdefault(item, np.zeros(len(data.frame)))[observations.rows[is_own]] = value
        if output.event:
            periods, starts = periods_of(data), observations.rows[is_own & ~observations.counted]
            entries = np.full(periods.max() + 2, NEVER)
            entries[periods[starts]] = data.role("time")[starts]
            own[entry_input(output.name)] = entries[periods]
    return own


def category_notes(categories: Categories) -> list[str]:
    listed = {name: ", ".join(f"{x:g}" for x in values) for name, values in categories.items()}
    return [f"The categories of {name} are {text}." for name, text in listed.items()]
