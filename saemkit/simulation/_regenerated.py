"""A study's data again, with other observations."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from saemkit.data._dataset import Dataset
from saemkit.data._study_table import StudyTable
from saemkit.problem._problem import Problem
from saemkit.simulation._draws import RandomSource, Redraws, draw
from saemkit.simulation._event_rows import with_event_rows
from saemkit.simulation._event_times import draw_events


@dataclass(frozen=True)
class Regenerated:
    """New observations on the same design, from drawn random effects and residuals."""

    problem: Problem
    values: dict[str, float]
    source: RandomSource

    def __call__(self, generator: np.random.Generator) -> Dataset:
        problem, data = self.problem, self.problem.table
        with Redraws() as redraws:
            batches = list(draw(problem, self.values, 1, generator, redraws, self.source))
        observed = np.full(len(data.frame), np.nan)
        observed[problem.observations.rows] = np.hstack([draws.as_measured for draws in batches])[0]
        events = draw_events(problem, np.hstack([draws.phi for draws in batches]), generator)
        filled = with_event_rows(data.assay.fill(data, observed), problem, events)
        return as_resample(filled, filled.frame)


def as_resample(data: StudyTable, table: pd.DataFrame) -> Dataset:
    return Dataset(
        replace(data, frame=table, source=f"a resample of {data.source}", file_checksum=None)
    )
