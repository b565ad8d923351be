"""Curves along which the fixed effects and errors can change while the predictions hardly do.

Vm and km have one, and so have the terms of a combined error. No Gaussian proposal can follow it.
"""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation.likelihood._modes import marginal_information
from saemkit.kernels.density._population import Population
from saemkit.kernels.importance._modes import Modes
from saemkit.problem._outputs import outputs_at

_LOOSE = 0.3  # A standard error, in units of the parameter's size, beyond which curvature shows.
_MOST_RIDGES = 3  # Each costs two passes over the subjects in every iteration.
_OFFSETS = np.cumsum(np.linspace(0.25, 1, 16))  # Of the lead, in units of its size.
_REFINEMENTS = 2  # Gauss-Newton steps at each point. Any curve is valid, so it need not be exact.
_NUDGE = 1e-5  # Of a parameter's size, for a forward difference.


class Ridge(NamedTuple):
    lead: int
    betas: Array  # [point], in the order of the lead's value.

    def at(self, values: Array) -> Array:
        """beta where the lead has these values. Beyond the ends only the lead changes."""
        along = np.column_stack(
            [np.interp(values, self.betas[:, self.lead], x) for x in self.betas.T]
        )
        along[:, self.lead] = values
        return along


def find_ridges(
    coordinates: Coordinates, centre: Population, modes: Modes, leads: list[int]
) -> list[Ridge]:
    """Traces a ridge through `centre` for each of `leads`, and for any other loose estimate."""
    (columns, owner, _), beta = coordinates.design, centre.beta
    sizes = coordinates.scale_at(centre)[owner]
    tracer = _Tracer(coordinates, sizes, modes.phi)
    ridges = list[Ridge]()
    free = np.arange(len(beta))
    factor = coordinates.problem.layout.expanded(centre.factor)
    marginal = marginal_information(modes.information, factor)[:, owner][:, :, owner]
    information = _damped(np.einsum("ij,im,ijm->jm", columns * sizes, columns * sizes, marginal))
    while len(free) and len(ridges) < _MOST_RIDGES:
        variances = np.diag(np.linalg.inv(information[np.ix_(free, free)]))
        if len(ridges) >= len(leads) and variances.max() < _LOOSE**2:
            break
        lead = leads[len(ridges)] if len(ridges) < len(leads) else free[variances.argmax()]
        free = free[free != lead]
        down, up = (tracer.trace(lead, free, sign * _OFFSETS) for sign in (-1, 1))
        ridges.append(Ridge(int(lead), beta + np.vstack([down[:0:-1], up]) * sizes))
    return ridges


def _damped(information: Array) -> Array:
    """Adds a unit prior, so that what the data do not inform stays within about one size."""
    return np.asarray(information + np.diag(1 + 1e-10 * np.diag(information)))


class _Tracer:
    """Follows a ridge, with the random effects held. Changes of beta are in its sizes."""

    def __init__(self, coordinates: Coordinates, sizes: Array, phi: Array) -> None:
        self._problem, self._phi = coordinates.problem, phi
        columns, owner, _ = coordinates.design
        self._columns = columns * sizes
        self._belongs = owner[:, None] == np.arange(phi.shape[1])
        self._origin = outputs_at(self._problem.records, phi[None])

    def trace(self, lead: int, free: Array, offsets: Array) -> Array:
        """A point for each offset of the lead, by Gauss-Newton steps from the last two."""
        points = [np.zeros(len(self._belongs))]
        for offset in offsets:
            point = points[-1].copy()
            if len(points) > 1:
                last = points[-1] - points[-2]
                point += last * (offset - point[lead]) / last[lead]
            point[lead] = offset
            for _ in range(_REFINEMENTS):
                information, gradient = self._linearised(point, free)
                point[free] -= np.linalg.solve(information, gradient).clip(-1, 1)
            points.append(point)
        return np.array(points)

    def _linearised(self, change: Array, free: Array) -> tuple[Array, Array]:
        """The information and gradient of the divergence from the first predictions."""
        changes = change + _NUDGE * np.eye(len(change) + 1, len(change), -1)[[0, *free + 1]]
        found = outputs_at(
            self._problem.records, self._phi + (self._columns * changes[:, None]) @ self._belongs
        )
        with np.errstate(all="ignore"):
            of_mean = (found.mean - self._origin.mean) / self._origin.sd
            gaps = np.hstack([of_mean, np.sqrt(2) * np.log(found.sd / self._origin.sd)])
        gaps = gaps[:, (np.abs(gaps) < 1e6).all(axis=0)]
        slopes = (gaps[1:] - gaps[0]) / _NUDGE
        return _damped(slopes @ slopes.T), slopes @ gaps[0]
