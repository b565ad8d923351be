"""One regimen, given to the subjects or to the draws of one patient."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit.simulation._corners import corners_of
from saemkit.simulation._courses import Courses
from saemkit.simulation._grids import following

_POINTS, _MOST_DOSES = 150, 120  # More doses cannot be told apart in a plot.
_SAMPLES = 100_000  # At once, which bounds the memory.


@dataclass(frozen=True, eq=False)
class Arm:
    courses: Courses
    phi: Array  # [draw, subject, entry]
    start: float  # Of its curve.
    people: pd.DataFrame  # Their covariates, with what the regimen sets.
    _bands: dict[Any, pd.DataFrame] = field(default_factory=dict)

    def whole_band(self, end: float, level: float, seed: int | None) -> pd.DataFrame:
        """At times for a plot, which follow the first subject's doses. It is found once."""
        if (key := (end, level, seed)) not in self._bands:
            first = self.courses.blocks(self.phi[:1], slice(1))
            corners = corners_of(self.courses, first, self.start, end)[1]
            times = following(corners, self.start, end, _POINTS, _MOST_DOSES)
            self._bands[key] = self.band(times, level, seed)
        return self._bands[key]

    def band(self, times: Array, level: float, seed: int | None) -> pd.DataFrame:
        """Percentiles at each of the sorted times. With a seed, they have residual error."""
        generator = None if seed is None else np.random.default_rng([seed, 1])
        courses, blocks = self.courses, self.courses.blocks(self.phi)
        if generator and (output := courses.problem.specification.outputs[courses.output]).event:
            raise SaemkitError(
                f"The curve of {output.name} is its hazard, which has no error to add."
            )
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
                found = family.gaussian.as_measured(family.sample(outputs, scores))
            values[:, own.places.ravel()] = found.reshape(-1, len(times)).T
        lines = percentiles(values, [(1 - level) / 2, 0.5, (1 + level) / 2])
        table = pd.DataFrame(lines.T, columns=["lower", "median", "upper"], dtype=float)
        return table.assign(time=times, failed=(~np.isfinite(values)).any(axis=0).sum())


def percentiles(values: Array, shares: list[float]) -> Array:
    """[share, ...] along the last axis, of the subjects who have values."""
    known = values[..., np.isfinite(np.atleast_2d(values)).all(axis=0)]
    if not known.size:
        return np.full((len(shares), *values.shape[:-1]), np.nan)
    return np.quantile(np.sort(known), shares, axis=-1)  # A sort is quicker than its selection.
