"""Predictions between the observations, for drawing individual fits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from saemkit.estimation._results import Evaluation

_POINTS = 150


def curve(fit: Evaluation, subject: int, predictions: Sequence[str]) -> pd.DataFrame:
    """Time and the predictions. Where another column changes too, only at the observations."""
    problem = fit._problem
    rows = slice(problem.first[subject], problem.first[subject + 1])
    times, inputs = problem.data._role("time")[problem.rows[rows]], problem.inputs[rows]
    is_time = np.array(
        [x.name in ("t", problem.data._roles["time"]) for x in problem.columns], bool
    )
    if not np.ptp(inputs[:, ~is_time], axis=0).any():
        start = 0 if 0 < times.min() < np.ptp(times) / 4 else times.min()
        # Closer together at first, where most curves bend.
        times = np.union1d(times, start + (times.max() - start) * np.linspace(0, 1, _POINTS) ** 2)
        inputs = np.where(is_time, times[:, None], inputs[0])
    records = problem.records._replace(
        first=np.array([0, len(times)]), inputs=inputs.copy(), observed=np.zeros(len(times))
    )
    phi = np.stack([fit._phi(name)[[subject]] for name in predictions])
    columns = dict(zip(predictions, problem.outputs(phi, records).prediction, strict=True))
    return pd.DataFrame({"time": times, **columns}).sort_values("time")
