"""Predictions without random effects."""

from collections.abc import Mapping

import pandas as pd

from saemkit.data._dataset import Dataset
from saemkit.estimation._problem import Problem
from saemkit.model._model import Model


def predict(
    model: Model, data: Dataset, values: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """The observations, in the order given, with a column `pred`.

    `values`, such as a fit's estimates, replace the initial ones.

    >>> sk.predict(model, data, {"ka": 1.5, "V": 30, "CL": 2.8}).head(2).round(2)
       id  time    dv  pred
    0   1  0.25  2.84  3.29
    1   1  0.57  6.57  5.95
    """
    problem = Problem(model if values is None else model.with_initial(values), data)
    phi = problem.typical(problem.model.initial)
    return problem.observation_table(pred=problem.outputs(phi[None]).prediction[0])
