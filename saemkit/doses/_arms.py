"""One regimen, given to the subjects or to the draws of one patient."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.simulation._corners import corners_of
from saemkit.simulation._courses import Courses
from saemkit.simulation._grids import following

_POINTS, _MOST_DOSES = 150, 120  # More doses cannot be told apart in a plot.
_SAMPLES = 100_000  # At once, which bounds the memory.


class Arm(NamedTuple):
    courses: Courses
    phi: Array  # [draw, subject, entry]
    start: float  # Of its curve.

    def grid(self, end: float) -> Array:
        """Times for a plot. They follow the first subject's doses."""
        typical = self.courses.blocks(self.phi[:1], slice(1))
        return following(
            corners_of(self.courses, typical, self.start, end)[1],
            self.start,
            end,
            _POINTS,
            _MOST_DOSES,
        )

    def band(
        self, times: Array, level: float, generator: np.random.Generator | None
    ) -> pd.DataFrame:
        """Percentiles at each of the sorted times. With a generator, they have residual error."""
        courses, blocks = self.courses, self.courses.blocks(self.phi)
        just = courses.just(self.start, times[-1])
        sampled = np.maximum(times - just, self.start + just)
        values = np.empty((len(times), len(self.phi) * len(courses.kinds)), np.float32)
        step = 1 + _SAMPLES // len(times)
        for first in range(0, len(blocks.kinds), step):
            own = blocks.take(slice(first, first + step))
            owners = np.repeat(np.arange(len(own.kinds)), len(times))
            outputs = courses.solve(own, owners, np.tile(sampled, len(own.kinds)))
            found, family = outputs.prediction, courses.family(len(owners))
            if generator:
                scores = generator.standard_normal((len(found), len(owners)))
                found = family.as_measured(family.sample(outputs, scores))
            values[:, own.places.ravel()] = found.reshape(-1, len(times)).T
        solved = values[:, np.isfinite(values).all(axis=0)]
        shares = np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
        lines = (
            np.quantile(np.sort(solved), shares, axis=1)
            if solved.size
            else np.outer(shares, np.nan * times)
        )
        table = pd.DataFrame(lines.T, columns=["lower", "median", "upper"], dtype=float)
        return table.assign(time=times, failed=values.shape[1] - solved.shape[1])
