"""The log-likelihood around a point, with its derivatives by finite differences."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation.likelihood._allocation import HESSIANS, ROUGH_VALUES, VALUES
from saemkit.estimation.likelihood._modes import marginal_information
from saemkit.estimation.likelihood._sampler import ImportanceSampler

# In rough standard errors. A step this wide also sees the curvature that a kink in the model gives.
_STEP = 0.1
_WIDEST = 0.5  # Of a parameter's size: the rough standard error of what the data do not inform.
_MANY_SUBJECTS = 16  # Enough for each half of them to stand for the whole.
_STRAY = 0.01  # In -2LL. A fall counts for at most twice this, or twice its lower replicate.


class Hessians(NamedTuple):
    """Minus the Hessians, by subject and replicate. Replicates differ by Monte Carlo error."""

    informations: Array
    variances: Array  # The Monte Carlo variance of the information's diagonal.
    scores: Array  # From the same points.

    @property
    def noisiest(self) -> Array:
        """The subjects' shares of the largest of those variances."""
        return np.asarray(self.variances[:, self.variances.sum(axis=0).argmax()])

    @property
    def information(self) -> Array:
        return np.asarray(self.informations.mean(axis=1).sum(axis=0))


class Surface:
    """Moves are in units of `rough_se`: each coordinate's standard error, given the others."""

    def __init__(self, coordinates: Coordinates, sampler: ImportanceSampler) -> None:
        self.coordinates, self.sampler = coordinates, sampler
        self.origin = coordinates.vector(sampler.proposals.population)
        self.scale = coordinates.scale_at(sampler.proposals.population)
        self.sizes = self.scale[coordinates.owners]
        self.rough_se = self._rough_se()
        self._everyone = np.ones(coordinates.problem.observations.subject_count, bool)

    def improvements(self, moves: Array, purpose: int = VALUES) -> Array:
        """The fall in -2LL that each move brings."""
        moves = np.vstack([np.zeros_like(self.origin), moves])
        replicates = 1 if purpose == ROUGH_VALUES else 2
        totals = self._at(moves, replicates, purpose, self._everyone).sum(axis=0)
        improvements = 2 * (totals[:, 1:] - totals[:, :1])
        # An improvement that only one replicate sees comes from a stray point with a huge weight.
        believed = np.minimum(
            improvements.mean(axis=0), 2 * np.maximum(improvements.min(axis=0), _STRAY)
        )
        return np.nan_to_num(believed, nan=-np.inf, neginf=-np.inf)

    def scores(self) -> Array:
        """The gradient of the log-likelihood: [subject, replicate, coordinate]."""
        axes = _STEP * np.eye(len(self.origin))
        up, down = np.split(
            self._at(np.vstack([axes, -axes]), 2, VALUES, self._everyone), 2, axis=-1
        )
        with np.errstate(invalid="ignore"):
            return _slopes(up, down)

    def hessians(self, replicates: int) -> Hessians:
        """Second differences on `replicates` sets of samples. Their scores always have two."""
        return self._hessians(replicates, self._everyone)

    def sample_more_for_scores(self, noise: Array) -> bool:
        """Gives the noisiest subjects more samples. Says whether any could have them."""
        return bool(
            self.sampler.sample_more(noise, VALUES, 4 * len(self.origin), self._scatter).any()
        )

    def sample_more_for_hessians(self, found: Hessians, noise: Array) -> bool:
        """Gives the noisiest subjects more samples, and recomputes their Hessians in `found`."""
        size, replicates = len(self.origin), found.informations.shape[1]
        changed = self.sampler.sample_more(
            noise, HESSIANS, size * (size + 3) * replicates, self._scatter
        )
        if changed.any():
            for old, new in zip(found, self._hessians(replicates, changed), strict=True):
                old[changed] = new
        return bool(changed.any())

    def _hessians(self, replicates: int, chosen: Array) -> Hessians:
        size = len(self.origin)
        axes, (rows, columns) = _STEP * np.eye(size), np.tril_indices(size, -1)
        centre, up, down = self._along_axes(HESSIANS, chosen)
        diagonals = axes[rows] + axes[columns]
        informations = np.zeros((len(centre), replicates, size, size))
        # For a step, many subjects can each take one side: their errors of third order cancel.
        one_side = replicates == 1 and len(chosen) >= _MANY_SUBJECTS
        with np.errstate(invalid="ignore"):
            bends = _bends(centre, up, down)
            informations[..., range(size), range(size)] = bends[:, :replicates]
            for parity, (sign, side) in enumerate([(1, up), (-1, down)]):
                takes = chosen & (np.arange(len(chosen)) % 2 == parity) if one_side else chosen
                corners = self._at(sign * diagonals, replicates, HESSIANS, takes)
                beside = (side[..., rows] + side[..., columns] - centre)[takes[chosen], :replicates]
                crossed = np.zeros((len(corners), replicates, size, size))
                crossed[..., rows, columns] = crossed[..., columns, rows] = beside - corners
                informations[takes[chosen]] += crossed if one_side else crossed / 2
            variances = bends.var(axis=1, ddof=1) / (2 * _STEP**4)
            return Hessians(informations / _STEP**2, variances, _slopes(up, down))

    def _scatter(self, chosen: Array) -> Array:
        """The Monte Carlo variance of the chosen subjects' first and second derivatives."""
        centre, up, down = self._along_axes(VALUES, chosen)
        with np.errstate(invalid="ignore"):
            derivatives = np.dstack([_slopes(up, down), _bends(centre, up, down) / _STEP**2])
            return np.asarray(derivatives.var(axis=1).sum(axis=1))

    def _along_axes(self, purpose: int, chosen: Array) -> list[Array]:
        """The log-likelihoods at the origin, a step up each axis, and a step down."""
        axes = _STEP * np.eye(len(self.origin))
        values = self._at(np.vstack([np.zeros(len(axes)), axes, -axes]), 2, purpose, chosen)
        return np.split(values, [1, len(axes) + 1], axis=-1)

    def _at(self, moves: Array, replicates: int, purpose: int, chosen: Array) -> Array:
        if not (len(moves) and chosen.any()):
            return np.zeros((chosen.sum(), replicates, len(moves)))
        betas, factors = self.coordinates.populations(self.origin + moves * self.rough_se)
        return self.sampler.log_likelihoods(betas, factors, replicates, purpose, chosen)

    def _rough_se(self) -> Array:
        coordinates, sampler = self.coordinates, self.sampler
        whole = marginal_information(sampler.proposals.modes.information, sampler.proposals.factor)
        marginal, layout = np.einsum("ikk->ik", whole).copy(), coordinates.problem.layout
        folded = layout.folded(whole[:, : layout.size, : layout.size])
        marginal[:, : folded.shape[1]] = np.einsum("ikk->ik", folded)
        weights = np.ones((len(marginal), len(self.origin)))
        weights[:, : len(coordinates.effects)] = coordinates.design.columns**2
        totals = (np.maximum(marginal, 0)[:, coordinates.owners] * weights).sum(axis=0)
        largest = _WIDEST * self.sizes
        errors = 1 / np.sqrt(totals + largest**-2.0)
        held_sd = np.sqrt(coordinates.held_variance[coordinates.factor_rows])
        on_sphere = np.minimum(errors[len(coordinates.effects) :] / (2 * held_sd), _WIDEST)
        np.copyto(errors[len(coordinates.effects) :], on_sphere, where=~np.isnan(held_sd))
        return np.asarray(errors)


def _slopes(up: Array, down: Array) -> Array:
    return np.asarray(up - down) / (2 * _STEP)


def _bends(centre: Array, up: Array, down: Array) -> Array:
    """Minus the second differences."""
    return np.asarray(2 * centre - up - down)
