"""The log-likelihood around a point, with its derivatives by finite differences."""

from typing import NamedTuple

import numpy as np

from saemkit.estimation._conditional import Conditional
from saemkit.estimation._coordinates import Coordinates
from saemkit.kernels._lanes import Array

# In units. A step this wide also sees the curvature that a kink in the model gives.
_STEP = 0.1
_LARGEST_UNIT = 0.5


class Derivatives(NamedTuple):
    scores: Array  # [subject, replicate, coordinate]
    information: Array

    @property
    def score(self) -> Array:
        return np.asarray(self.scores.mean(axis=1).sum(axis=0))


class Surface:
    """Moves are measured in units: roughly each coordinate's standard error, given the others."""

    def __init__(self, coordinates: Coordinates, conditional: Conditional) -> None:
        self.coordinates, self._conditional = coordinates, conditional
        self.origin = coordinates.vector(conditional.population)
        self.scale = coordinates.scale_at(conditional.population)
        self.sizes = self.scale[coordinates.owners]
        self.units = self._units()

    def at(self, moves: Array, level: int, replicates: int) -> Array:
        """[subject, replicate, move]"""
        betas, factors = self.coordinates.populations(self.origin + moves * self.units)
        return self._conditional.log_likelihoods(betas, factors, level, replicates)

    def gains(self, moves: Array, level: int, replicates: int) -> Array:
        """The fall in -2LL that each move brings."""
        moves = np.vstack([np.zeros_like(self.origin), moves])
        totals = self.at(moves, level, replicates).mean(axis=1).sum(axis=0)
        return np.nan_to_num(2 * (totals[1:] - totals[0]), nan=-np.inf, neginf=-np.inf)

    def derivatives(self, level: int, replicates: int, cross_replicates: int) -> Derivatives:
        """The cross terms are the most numerous, and may use fewer replicates."""
        size = len(self.origin)
        axes, (rows, columns) = _STEP * np.eye(size), np.tril_indices(size, -1)
        along = self.at(np.vstack([np.zeros(size), axes, -axes]), level, replicates)
        centre, up, down = along[..., :1], along[..., 1 : size + 1], along[..., size + 1 :]
        diagonals = axes[rows] + axes[columns]
        across = self.at(np.vstack([diagonals, -diagonals]), level, cross_replicates)
        with np.errstate(invalid="ignore"):
            bends = (2 * centre - up - down)[:, :cross_replicates].mean(axis=1).sum(axis=0)
            falls = (centre[:, :cross_replicates] - across).mean(axis=1).sum(axis=0)
            information = np.diag(bends)
            information[rows, columns] = information[columns, rows] = (
                falls[: len(rows)] + falls[len(rows) :] - bends[rows] - bends[columns]
            ) / 2
            return Derivatives((up - down) / (2 * _STEP), information / _STEP**2)

    def _units(self) -> Array:
        coordinates, conditional = self.coordinates, self._conditional
        factor, information = conditional.population.factor, conditional.modes.information
        reach = information[:, :, : len(factor)] @ factor
        absorbed = np.linalg.solve(conditional.precision(), reach.transpose(0, 2, 1))
        marginal = np.einsum("ikk->ik", information) - np.einsum("ika,iak->ik", reach, absorbed)
        weights = np.ones((len(marginal), len(self.origin)))
        weights[:, : len(coordinates.effects)] = coordinates.design.columns**2
        totals = (np.maximum(marginal, 0)[:, coordinates.owners] * weights).sum(axis=0)
        largest = _LARGEST_UNIT * self.sizes
        units = 1 / np.sqrt(totals + largest**-2.0)
        held_sd = np.sqrt(coordinates.held_variance[coordinates.factor_rows])
        on_sphere = np.minimum(units[len(coordinates.effects) :] / (2 * held_sd), _LARGEST_UNIT)
        np.copyto(units[len(coordinates.effects) :], on_sphere, where=~np.isnan(held_sd))
        return np.asarray(units)
