"""The typical subject's exposure under each of two treatments, as a function of the estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import ModelError, suggest
from saemkit.data._dataset import Dataset, table_of
from saemkit.problem._outputs import outputs_at
from saemkit.results._fit import Fit
from saemkit.results._quantities import Estimates, Quantity
from saemkit.results._result import problem_at, problem_of

OF_THE_CURVE = ("AUClast", "Cmax")
_POINTS = 5000  # They are closest at the start, where the peak is.


class Exposure:
    """The doses, covariates and span of time are those of the first subject's first occasion."""

    def __init__(self, fit: Fit, column: str, cells: Sequence[Any], output: int) -> None:
        profiles, self._times = _profiles(fit, column, cells, output)
        self._problem = problem_at(fit, profiles, None)

    def of(self, measure: Quantity, values: Mapping[str, float]) -> Array:
        """For each treatment. A parameter's name comes before a measure of the curve."""
        problem, phi = self._problem, self._problem.parameters.typical(values)
        parameters = problem.individuals.natural(phi)
        if measure.formula in OF_THE_CURVE and measure.formula not in parameters:
            curves = outputs_at(problem.records, phi[None]).prediction.reshape(len(phi), -1)
            is_peak = measure.formula == "Cmax"
            return np.asarray(curves.max(axis=1) if is_peak else np.trapezoid(curves, self._times))
        if str(measure.formula).isidentifier() and measure.formula not in Estimates(parameters):
            hint = suggest(measure.formula, [*parameters, *OF_THE_CURVE])
            raise ModelError(f"There is no measure {measure.formula!r}. {hint}")
        return measure.over(list(parameters), np.column_stack(list(parameters.values())))


def _profiles(fit: Fit, column: str, cells: Sequence[Any], output: int) -> tuple[Dataset, Array]:
    """A subject for each treatment, with samples close together."""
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
    grid = start + (sampled.max() - start) * np.linspace(0, 1, _POINTS) ** 2
    course = data.frame.iloc[[*doses, *[first] * _POINTS]].copy()
    course[roles["time"]] = np.r_[times[doses], grid]
    course = course.sort_values(roles["time"], kind="stable")
    table = pd.concat([course] * len(cells), ignore_index=True)
    table[roles["id"]] = np.repeat(np.arange(len(cells)), len(course))
    table[column] = pd.Series(np.repeat(cells, len(course)), dtype=data.frame[column].dtype)
    return Dataset(replace(data, frame=table, places=range(len(table)), file_checksum=None)), grid
