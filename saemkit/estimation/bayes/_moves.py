"""Random-walk proposals for the population, which are shaped during the warm-up."""

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation.bayes._ridges import Ridge

_ADAPTATION = 0.1  # A length changes by this times its excess of acceptances.
_MEMORY = 0.05  # The share of a proposal that is kept when it is refitted.


class Move:
    """A Gaussian step in these coordinates."""

    def __init__(self, coordinates: Array, sizes: Array) -> None:
        self._coordinates = coordinates
        self._root, self._length = np.diag(sizes[coordinates]), 1 / np.sqrt(len(coordinates))

    def propose(self, vectors: Array, generator: np.random.Generator) -> Array:
        """A step from each of vectors[chain]. Every proposal is symmetric."""
        proposed = vectors.copy()
        proposed[:, self._coordinates] += self._steps(len(vectors), generator)
        return proposed

    def adapt(self, share_accepted: float) -> None:
        # Near the best rates for a random walk: 0.44 in one dimension, and 0.23 in many.
        wanted = 0.4 if len(self._coordinates) == 1 else 0.25
        self._length *= 1 + _ADAPTATION * (share_accepted - wanted)

    def learn(self, vectors: Array) -> None:
        """Fits the covariance of a step in several coordinates to vectors[iteration, chain]."""
        if (size := len(self._coordinates)) > 1:
            points = vectors[..., self._coordinates]
            deviations = (points - points.mean(axis=0)).reshape(-1, size)
            earlier = _MEMORY * self._length**2 * self._root @ self._root.T
            self._root = np.linalg.cholesky(deviations.T @ deviations / len(deviations) + earlier)
            self._length = 1.5 / np.sqrt(size)

    def _steps(self, chains: int, generator: np.random.Generator) -> Array:
        """Steps of many lengths, since no one length suits the whole of a posterior."""
        lengths = self._length * np.exp(0.5 * generator.standard_normal((chains, 1)))
        return np.asarray(
            lengths * generator.standard_normal((chains, len(self._root))) @ self._root.T
        )


class RidgeMove(Move):
    """A step in a ridge's lead, which the others follow. That is a shear, so it keeps volume."""

    def __init__(self, ridge: Ridge, sizes: Array) -> None:
        super().__init__(np.array([ridge.lead]), sizes)
        self.ridge = ridge

    def propose(self, vectors: Array, generator: np.random.Generator) -> Array:
        lead, steps = vectors[:, self.ridge.lead], self._steps(len(vectors), generator)[:, 0]
        proposed = vectors.copy()
        proposed[:, : self.ridge.betas.shape[1]] += self.ridge.at(lead + steps) - self.ridge.at(
            lead
        )
        return proposed
