"""The search for one limit of a likelihood interval, by refits with the estimate held."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saemkit._json import has_form
from saemkit._unattended import keeping_warnings
from saemkit.data._dataset import Dataset
from saemkit.estimation._settings import Settings
from saemkit.inference.replicates._running import FAILURES, generator_for, next_seed
from saemkit.model._model import Model, specification_of
from saemkit.model._names import COVARIANCES
from saemkit.model._parameters import link_of
from saemkit.results._estimate import least_objective

_CLOSE = 0.04  # In -2LL, between the rise at a limit and its target: twice a fit's tolerance.
_GROWTH = 3  # The most by which a step multiplies the distance. A refit starts from the last.
_MOST_STEPS = 14  # Outwards, and again within a bracket.


class Side(NamedTuple):
    """Distances are on the estimate's Gaussian scale, and `first` has the direction's sign."""

    name: str
    first: float
    reach: float


class Point(NamedTuple):
    value: float
    rise: float  # In -2LL, or NaN if the refit failed.
    error: float  # Its Monte Carlo error.
    fault: str  # Why the refit failed, or did not converge.

    @classmethod
    def stored(cls, parts: Sequence[Any]) -> "Point":
        value, rise, error, fault = parts
        return cls(float(value), float(rise), float(error), str(fault))


@dataclass(frozen=True)
class LimitSearch:
    model: Model  # With the estimates as its initial values.
    data: Dataset
    settings: Settings
    deviance: tuple[float, float]  # The fit's -2LL with any penalty, and its Monte Carlo error.
    target: float
    sides: tuple[Side, ...]
    seed: int

    def __call__(self, number: int) -> dict[str, Any]:
        """The points of one side, and the place among them of the limit. With none, it is open."""
        from scipy.optimize import brentq  # Slow to import.

        name, first, reach = self.sides[number - 1]
        link, z = link_of(specification_of(self.model).distribution_of(name)), self.target**0.5
        centre, generator = (
            link.to_gaussian(self.model.initial[name]),
            generator_for(self.seed, number),
        )
        points: dict[float, Point] = {}
        starts = {0.0: self.model.initial}

        def excess(distance: float) -> float:
            """Of the rise's root, which is nearly straight. A failure counts as far outside."""
            if not distance:
                return float(-z)
            if distance not in points:
                value = float(link.inside(link.to_natural(centre + math.copysign(distance, first))))
                start = starts[max(x for x in starts if x < distance)]
                points[distance], found = self._refit(name, value, start, next_seed(generator))
                starts.update({distance: found} if found else {})
            if is_limit(point := points[distance], self.target):
                return 0.0
            return float(z if math.isnan(point.rise) else max(point.rise, 0) ** 0.5 - z)

        inner, outer = 0.0, min(abs(first), reach)
        for _ in range(_MOST_STEPS):
            if excess(outer) >= 0 or outer == reach:
                break
            slope = (excess(outer) - excess(inner)) / (outer - inner)
            further = outer - excess(outer) / slope if slope > 0 else math.inf
            inner, outer = outer, min(further, _GROWTH * outer, reach)
        if excess(outer) > 0:
            outer = brentq(excess, inner, outer, rtol=1e-3, maxiter=_MOST_STEPS, disp=False)
        is_open = excess(outer) < 0 and outer == reach
        distances = sorted(points)
        limit = None if is_open else distances.index(outer or distances[0])
        return {"points": [list(points[x]) for x in distances], "limit": limit}

    def _refit(
        self, name: str, value: float, start: dict[str, float], seed: int
    ) -> tuple[Point, dict[str, float]]:
        # With another variance, the covariances so far might be impossible.
        start = {k: 0.0 if k.startswith(COVARIANCES) else x for k, x in start.items()}
        start |= self.model.fixed
        try:
            with keeping_warnings():
                model = self.model.with_initial(start).with_fixed({name: value})
                found, deviance, spread = least_objective(model, self.data, self.settings, seed)
        except FAILURES as error:
            return Point(value, np.nan, np.nan, str(error)), {}
        rise, noise = deviance - self.deviance[0], math.hypot(spread, self.deviance[1])
        fault = "" if found.converged else found.cautions[0]
        return Point(value, rise, noise, fault), found.values


def is_limit(point: Point, target: float) -> bool:
    return abs(point.rise - target) <= max(_CLOSE, point.error)


def is_side(result: Any) -> bool:
    """Of what a checkpoint holds."""
    return has_form(result, {"points": [(float, float, float, str)], "limit": int | None})
