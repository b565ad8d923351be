"""Results as a person reads them."""

import numpy as np
import pandas as pd

from saemkit._summary import Caution, Summary, counted, number
from saemkit.data._dataset import table_of
from saemkit.model._constraints import at_bounds
from saemkit.model._model import specification_of
from saemkit.model._names import COVARIANCES, VARIANCES
from saemkit.model._parameters import LogNormal
from saemkit.results._result import Result, problem_of, values_of


def result_summary(
    result: Result,
    heading: str,
    status: str,
    table: pd.DataFrame,
    *paragraphs: str | pd.DataFrame,
) -> Summary:
    data = result.data
    title = (
        f"{heading} {data.source}: {counted(len(data.subjects), 'subject')}, "
        f"{counted(problem_of(result).observations.counted.sum(), 'observation')}"
    )
    if len(table_of(data).censored_rows):
        title += f", {len(table_of(data).censored_rows)} censored"
    sections = [_section(result, name) for name in table.index]
    table = table.loc[:, (table != "").any()]
    table.index = pd.MultiIndex.from_arrays([sections, table.index], names=[None, "Parameter"])
    cautions = map(Caution, result.warnings)
    return Summary(title, (status, *cautions, table, *paragraphs, *data.notes, *result.notes))


def _section(result: Result, name: str) -> str:
    for within, section in enumerate(["Between subjects", "Between occasions"]):
        if name.startswith((VARIANCES[within], COVARIANCES[within])):
            return section
    return (
        "Residual error" if name in specification_of(result.model).error_terms else "Fixed effects"
    )


def remarks_on(result: Result, shrinkage: "pd.Series[float] | None" = None) -> "pd.Series[str]":
    """Variances and covariances in the terms that people think in."""
    values, problem = values_of(result), problem_of(result)
    remarks = dict.fromkeys(values, "")
    for effect in problem.parameters.random:
        variance = values[effect.variance]
        remarks[effect.variance] = (
            f"CV {100 * np.sqrt(np.expm1(min(variance, 700))):.3g}%"
            if isinstance(problem.parameters.entries[effect.parameter], LogNormal)
            else f"SD {number(np.sqrt(variance), 3)}"
        )
        if shrinkage is not None and np.isfinite(shrinkage[effect.label]):
            remarks[effect.variance] += (
                f", variance shrinkage {100 * shrinkage[effect.label]:z.0f}%"
            )
    omega = problem.parameters.omega(values)
    for name, (a, b) in problem.parameters.covariances.items():
        if omega[a, a] * omega[b, b] > 0:
            remarks[name] = f"correlation {omega[a, b] / np.sqrt(omega[a, a] * omega[b, b]):.2f}"
    remarks |= dict.fromkeys(at_bounds(problem.specification.bounds, values), "at its bound")
    return pd.Series(remarks | dict.fromkeys(problem.parameters.fixed, "fixed"))
