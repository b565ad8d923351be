"""The likelihood of latent classes around a point, from that of each subject in each class."""

from functools import cached_property

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation.likelihood._classes import shares_at, summed
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.estimation.newton._surface import Surface


def surface_of(
    sampler: ImportanceSampler, patience: float = 1, flat: Array | None = None
) -> Surface:
    """The arguments are a Surface's."""
    problem = sampler.coordinates.problem
    if problem.copies == 1:
        return Surface(sampler, patience, flat)
    shares = problem.parameters.share_places
    return MixtureSurface(sampler, patience, shares if flat is None else np.r_[flat, shares])


class MixtureSurface(Surface):
    """A subject's score is the mean of its copies', by their probabilities. Its information is
    the mean of theirs, less the variance of their scores (Louis 1982).
    """

    def subject_scores(self) -> Array:
        weighted = self._weights()[:, None] * self._scores()
        return np.asarray(weighted.reshape(self._count, -1, len(self.origin)).sum(axis=0))

    def information(self) -> Array:
        spreads = self._spreads()
        return np.asarray(super().information() - spreads.T * self._weights() @ spreads)

    def added_information(self) -> Array:
        """With that on the shares, were the classes known."""
        slopes, subjects = self._share_slopes, len(self.sampler.subjects) / self._count
        return np.asarray(super().added_information() + subjects * slopes.T * self._shares @ slopes)

    def score_errors(self, move: Array) -> Array:
        of_weights = (self._weights() * self._derivatives.log_errors)[:, None] * self._spreads()
        return np.asarray(super().score_errors(move) + of_weights)

    def _weights(self) -> Array:
        return summed(self.coordinates, self.sampler.population.beta, self._derivatives.logs)[1]

    def _scores(self) -> Array:
        """[copy, coordinate], with its class's share."""
        own = np.repeat(self._share_slopes, len(self.sampler.subjects) // self._count, axis=0)
        return np.asarray(super().subject_scores() + own)

    def _spreads(self) -> Array:
        return np.asarray(self._scores() - np.tile(self.subject_scores(), (self._count, 1)))

    def _rough_information(self) -> Array:
        coordinates, sampler = self.coordinates, self.sampler
        weights = summed(coordinates, sampler.population.beta, sampler.laplace())[1]
        found, places = self._marginal.copy(), coordinates.problem.parameters.share_places
        found[:, places, places] = self._shares[1:] * (1 - self._shares[1:])
        return np.asarray(found * weights[:, None, None])

    @property
    def _count(self) -> int:
        return self.coordinates.problem.copies

    @cached_property
    def _shares(self) -> Array:
        return shares_at(self.coordinates, self.sampler.population.beta)

    @cached_property
    def _share_slopes(self) -> Array:
        """[class, coordinate]: those of the logarithm of its share."""
        owner, places = (
            self.coordinates.design.owner,
            self.coordinates.problem.parameters.share_places,
        )
        odds = np.zeros((self._count, len(self.origin)))
        odds[1:, : len(owner)] = places[:, None] == owner
        return np.asarray((odds - self._shares @ odds) * self.rough_se)
