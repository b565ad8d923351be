"""The typical subject's exposure under each of two treatments, as a function of the estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import ModelError, suggest
from saemkit.data._dataset import Dataset, table_of
from saemkit.results._fit import Fit
from saemkit.results._quantities import Estimates, Quantity
from saemkit.results._result import problem_at, problem_of
from saemkit.simulation._courses import courses_over
from saemkit.simulation._measures import measure as measures_of

_OF_THE_CURVE = {"AUClast": "auc", "Cmax": "cmax"}
OF_THE_CURVE = tuple(_OF_THE_CURVE)


class Exposure:
    """The doses, covariates and span of time are those of the first subject's first occasion."""

    def __init__(self, fit: Fit, column: str, cells: Sequence[Any], output: int) -> None:
        if fit.model.latent:
            raise ModelError("With latent classes, there is no one typical subject to compare.")
        profiles, self._window = _profiles(fit, column, cells, output)
        self._problem = problem_at(fit, profiles, None)
        self._courses = courses_over(self._problem, output, *self._window)

    def of(self, measure: Quantity, values: Mapping[str, float]) -> Array:
        """For each treatment. A parameter's name comes before a measure of the curve."""
        problem, phi = self._problem, self._problem.parameters.typical(values)
        parameters = problem.individuals.natural(phi)
        if measure.formula in OF_THE_CURVE and measure.formula not in parameters:
            return measures_of(self._courses, phi[None], *self._window)[
                _OF_THE_CURVE[measure.formula]
            ][0]
        if str(measure.formula).isidentifier() and measure.formula not in Estimates(parameters):
            hint = suggest(measure.formula, [*parameters, *OF_THE_CURVE])
            raise ModelError(f"There is no measure {measure.formula!r}. {hint}")
        return measure.over(list(parameters), np.column_stack(list(parameters.values())))


def _profiles(
    fit: Fit, column: str, cells: Sequence[Any], output: int
) -> tuple[Dataset, tuple[float, float]]:
    """A subject for each treatment, and the span of time."""
    data, roles = table_of(fit.data), fit.data.roles
    observed = problem_of(fit).observations.rows[problem_of(fit).observations.output_of == output]
    first, times = observed.min(), data.role("time")
    own = (data.ids == data.ids[first]) & (data.occasion_codes == data.occasion_codes[first])
    doses = np.flatnonzero(own & data.is_dose)
    if fit.model.states and len(data.dose_rows) and not len(doses):
        raise ModelError(
            f"Subject {data.ids[first]} has no dose on its first occasion, which is to stand for "
            "the rest. Put another subject first, or number that dose's occasion."
        )
    sampled = times[observed[own[observed]]]
    start = times[doses].min() if len(doses) else min(sampled.min(), 0)
    course = data.frame.iloc[[*doses, first]].copy()
    course[roles["time"]] = np.r_[times[doses], sampled.max()]
    course = course.sort_values(roles["time"], kind="stable")
    table = pd.concat([course] * len(cells), ignore_index=True)
    table[roles["id"]] = np.repeat(np.arange(len(cells)), len(course))
    table[column] = pd.Series(np.repeat(cells, len(course)), dtype=data.frame[column].dtype)
    profiles = replace(data, frame=table, places=range(len(table)), file_checksum=None)
    return Dataset(profiles), (start, sampled.max())
