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
    """By subject and replicate. Replicates differ by their Monte Carlo error."""

    scores: Array
    informations: Array
    roughness: Array  # The Monte Carlo variance of the information's diagonal.

    @property
    def score(self) -> Array:
        return np.asarray(self.scores.mean(axis=1).sum(axis=0))

    @property
    def information(self) -> Array:
        return np.asarray(self.informations.mean(axis=1).sum(axis=0))


class Surface:
    """Moves are measured in units: roughly each coordinate's standard error, given the others."""

    def __init__(self, coordinates: Coordinates, conditional: Conditional) -> None:
        self.coordinates, self.conditional = coordinates, conditional
        self.origin = coordinates.vector(conditional.population)
        self.scale = coordinates.scale_at(conditional.population)
        self.sizes = self.scale[coordinates.owners]
        self.units = self._units()

    def gains(self, moves: Array) -> Array:
        """The fall in -2LL that each move brings."""
        totals = self._at(np.vstack([np.zeros_like(self.origin), moves])).mean(axis=1).sum(axis=0)
        return np.nan_to_num(2 * (totals[1:] - totals[0]), nan=-np.inf, neginf=-np.inf)

    def derivatives(self, replicates: int) -> Derivatives:
        """The score has two replicates. The information, which costs more, has `replicates`."""
        size = len(self.origin)
        axes, (rows, columns) = _STEP * np.eye(size), np.tril_indices(size, -1)
        along = self._at(np.vstack([np.zeros(size), axes, -axes]))
        centre, up, down = along[..., :1], along[..., 1 : size + 1], along[..., size + 1 :]
        diagonals = axes[rows] + axes[columns]
        falls = centre[:, :replicates] - self._at(np.vstack([diagonals, -diagonals]), replicates)
        informations = np.zeros((len(along), replicates, size, size))
        with np.errstate(invalid="ignore"):
            bends = 2 * centre - up - down
            roughness = bends.var(axis=1, ddof=1) / (2 * _STEP**4)
            informations[..., range(size), range(size)] = bends = bends[:, :replicates]
            crossed = falls[..., : len(rows)] + falls[..., len(rows) :]
            crossed -= bends[..., rows] + bends[..., columns]
            informations[..., rows, columns] = informations[..., columns, rows] = crossed / 2
            return Derivatives((up - down) / (2 * _STEP), informations / _STEP**2, roughness)

    def _at(self, moves: Array, replicates: int = 2) -> Array:
        betas, factors = self.coordinates.populations(self.origin + moves * self.units)
        return self.conditional.log_likelihoods(betas, factors, replicates)

    def _units(self) -> Array:
        coordinates, conditional = self.coordinates, self.conditional
        factor, information = conditional.population.factor, conditional.modes.information
        reach = information[:, :, : len(factor)] @ factor
        absorbed = np.linalg.solve(
            conditional.precision(conditional.modes), reach.transpose(0, 2, 1)
        )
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
