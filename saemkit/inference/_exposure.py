"""The typical subject's exposure under each of two treatments, as a function of the estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saemkit._errors import ModelError, suggest
from saemkit.data._dataset import Dataset
from saemkit.estimation._evaluate import problem_at
from saemkit.estimation._quantities import Estimates, Quantity
from saemkit.estimation._results import Fit
from saemkit.kernels._lanes import Array

OF_THE_CURVE = ("AUClast", "Cmax")
_POINTS = 5000


class Exposure:
    """The doses, covariates and span of time are those of the first subject's first occasion."""

    def __init__(self, fit: Fit, column: str, cells: Sequence[Any], output: int) -> None:
        profiles, self._times = _profiles(fit, column, cells, output)
        self._problem = problem_at(fit, profiles, None)

    def of(self, measure: Quantity, values: Mapping[str, float]) -> Array:
        """For each treatment. A parameter's name comes before a measure of the curve."""
        problem, phi = self._problem, self._problem.typical(values)
        parameters = problem.units.natural(phi)
        if measure.formula in OF_THE_CURVE and measure.formula not in parameters:
            curves = problem.outputs(phi[None]).prediction.reshape(len(phi), -1)
            is_peak = measure.formula == "Cmax"
            return np.asarray(curves.max(axis=1) if is_peak else np.trapezoid(curves, self._times))
        if str(measure.formula).isidentifier() and measure.formula not in Estimates(parameters):
            hint = suggest(measure.formula, [*parameters, *OF_THE_CURVE])
            raise ModelError(f"There is no measure {measure.formula!r}. {hint}")
        return measure.over(list(parameters), np.column_stack(list(parameters.values())))


def _profiles(fit: Fit, column: str, cells: Sequence[Any], output: int) -> tuple[Dataset, Array]:
    """A subject for each treatment, with samples close together."""
    data, roles = fit.data, fit.data.roles
    observed = fit._problem.rows[fit._problem.output_of == output]
    first, times = observed.min(), data._role("time")
    own = (data._ids == data._ids[first]) & (data._occasion_codes == data._occasion_codes[first])
    doses = np.flatnonzero(own & data._is_dose)
    if fit.model.states and len(data._dose_rows) and not len(doses):
        raise ModelError(
            f"Subject {data._ids[first]} has no dose on its first occasion, which is to stand for "
            "the rest. Put another subject first, or number that dose's occasion."
        )
    sampled = times[observed[own[observed]]]
    start = times[doses].min() if len(doses) else min(sampled.min(), 0)
    grid = start + (sampled.max() - start) * np.linspace(0, 1, _POINTS) ** 2
    course = data._table.iloc[[*doses, *[first] * _POINTS]].copy()
    course[roles["time"]] = np.r_[times[doses], grid]
    course = course.sort_values(roles["time"], kind="stable")
    table = pd.concat([course] * len(cells), ignore_index=True)
    table[roles["id"]] = np.repeat(np.arange(len(cells)), len(course))
    table[column] = pd.Series(np.repeat(cells, len(course)), dtype=data._table[column].dtype)
    return replace(data, _table=table, _places=range(len(table)), _file_checksum=None), grid
