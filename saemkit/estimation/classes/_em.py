"""EM for latent classes from many starts at once, which needs no solves.

Each copy's log-likelihood is replaced by its quadratic in phi at the mode, so the model is a
mixture of linear mixed models (Verbeke and Lesaffre 1996). Error terms and Gamma are held.
Arrays end in [start, copy], since NumPy is slow on many small matrices.
"""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._approach import Approach
from saemkit.estimation.likelihood._modes import ModeFinder
from saemkit.kernels.density._population import Population

_LEAST_SHARE = 1e-6  # It keeps the odds of an empty class finite.


class Solutions(NamedTuple):
    """The last axis is the start, but for `weights`."""

    moves: Array  # [coefficient]: from the beta at which the quadratics were taken.
    omega: Array  # [effect, effect]
    weights: Array  # [start, copy]: the probability of its class.
    log_likelihood: Array

    def best(self, count: int) -> "Solutions":
        kept = np.argsort(-np.nan_to_num(self.log_likelihood, nan=-np.inf))[:count]
        moves, omega, weights, logs = self
        return Solutions(moves[:, kept], omega[..., kept], weights[kept], logs[kept])


class Quadratics:
    def __init__(self, approach: Approach, finder: ModeFinder) -> None:
        self._coordinates, self._population = coordinates, _ = approach[:2]
        problem, (columns, owner, _) = coordinates.problem, coordinates.design
        parameters, size = problem.parameters, problem.layout.between
        self._count, self._size = problem.copies, size
        self._level, slopes, curvatures = _about_the_typical(approach, finder)
        self.is_possible = np.isfinite(self._level)

        held = {*parameters.error_terms, *problem.specification.shares}
        self._free = np.flatnonzero([x.name not in held for x in coordinates.effects])
        columns, self._owner = columns[:, self._free].T, owner[self._free]
        # These three are in the etas, in the coefficients, and between the two.
        self._etas = slopes[:size], curvatures[:size, :size]
        self._betas = (
            slopes[self._owner] * columns,
            curvatures[np.ix_(self._owner, self._owner)] * columns * columns[:, None],
        )
        self._across = curvatures[:size, self._owner] * columns
        # A quadratic is not to be trusted far off, nor is a class that is nearly empty.
        self._ridge = coordinates.scale_at(self._population)[self._owner] ** -2.0
        self._linked = coordinates.linked[:size, :size, None]
        self._held_sd = np.sqrt(coordinates.held_variance[:size, None])
        self._fixed_shares = None
        if parameters.fixed.keys() & set(problem.specification.shares):
            self._fixed_shares = parameters.shares(parameters.fixed)[None]

    def at(self, population: Population, shares: Array) -> Solutions:
        factor = population.factor[: self._size, : self._size]
        moves = (population.beta - self._population.beta)[self._free, None]
        omega = (factor @ factor.T)[..., None]
        return Solutions(
            moves, omega, *self._classified(self._expect(moves, omega)[0], shares[None])
        )

    def scores(self, entries: Array) -> Array:
        """[entry, subject]: how far its data pull each typical value, with an SD of 1."""
        here = self.at(self._population, np.ones(self._count))
        pulls = self._expect(here.moves, here.omega)[1][:, 0]
        typical = np.unique(self._owner, return_index=True)[1]
        chosen = typical[np.isin(self._owner[typical], entries)]
        found = np.sum(np.split(pulls[chosen] * here.weights, self._count, axis=1), axis=0)
        return np.asarray(found / np.maximum(found.std(axis=1, keepdims=True), 1e-300))

    def improved(self, found: Solutions, iterations: int, *, classify: bool = True) -> Solutions:
        """Coefficients take a step of least squares, which converges faster than EM's own."""
        moves, omega, weights, logs = found
        for _ in range(iterations):
            by_copy, pulls, eta, spread = self._expect(moves, omega)
            if classify:
                weights, logs = self._classified(by_copy, self._shares(weights))
            reach = np.einsum("absr,bjr->ajsr", spread * weights, self._across)
            information = self._betas[1] @ weights.T
            information -= np.einsum("ajr,aksr->jks", self._across, reach)
            score = (pulls * weights).sum(axis=-1) - self._ridge[:, None] * moves
            step = np.linalg.solve(information.T + np.diag(self._ridge), score.T[..., None])
            moves = moves + step[..., 0].T
            eta = eta - np.einsum("absr,bsr->asr", spread, step[..., 0] @ self._across)
            scatter = ((spread + eta * eta[:, None]) * weights).sum(axis=-1)
            omega = self._linked * scatter * self._count / weights.shape[1]
            # As in SAEM, fixed variances are kept, and fixed covariances left for later.
            ratios = np.nan_to_num(self._held_sd / np.sqrt(np.einsum("aas->as", omega)), nan=1)
            omega *= ratios * ratios[:, None]
        return Solutions(moves, omega, weights, logs)

    def values(self, found: Solutions, start: int) -> dict[str, float]:
        (beta, factor), size = (x.copy() for x in self._population), self._size
        beta[self._free] += found.moves[:, start]
        factor[:size, :size] = np.linalg.cholesky(found.omega[..., start])
        names, shares = self._coordinates.problem.specification.shares, self._shares(found.weights)
        values = self._coordinates.values(self._coordinates.allowed(Population(beta, factor)))
        return values | dict(zip(names, shares[start % len(shares), 1:].tolist(), strict=True))

    def _shares(self, weights: Array) -> Array:
        if self._fixed_shares is not None:
            return self._fixed_shares
        shares = weights.reshape(len(weights), self._count, -1).mean(axis=-1) + _LEAST_SHARE
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def _classified(self, by_copy: Array, shares: Array) -> tuple[Array, Array]:
        joint = by_copy.reshape(len(by_copy), self._count, -1) + np.log(shares)[..., None]
        peak = joint.max(axis=1, keepdims=True)
        totals = (chances := np.exp(joint - peak)).sum(axis=1, keepdims=True)
        return (chances / totals).reshape(by_copy.shape), (peak + np.log(totals)).sum(axis=(1, 2))

    def _expect(self, moves: Array, omega: Array) -> tuple[Array, Array, Array, Array]:
        """Each copy's log-likelihood and score, and the mean and covariance of its etas."""
        slopes, curvatures = self._betas
        bends = moves.T @ curvatures
        pull = self._etas[0][:, None] - moves.T @ self._across
        precision, prior_volume = _inverse(omega[..., None])
        spread, volume = _inverse(precision + self._etas[1][:, :, None])
        eta = (spread * pull).sum(axis=1)
        logs = self._level + moves.T @ slopes - (bends * moves[..., None]).sum(axis=0) / 2
        logs += ((pull * eta).sum(axis=0) - volume - prior_volume) / 2
        scores = slopes[:, None] - bends - np.einsum("ajr,asr->jsr", self._across, eta)
        return logs, scores, eta, spread


def _about_the_typical(approach: Approach, finder: ModeFinder) -> tuple[Array, Array, Array]:
    """The quadratics' levels, slopes and curvatures at eta = 0, with kappas integrated out."""
    (z, _, slopes, curvatures), layout = finder.best, approach.coordinates.problem.layout
    factor, kappas = approach.factor, slice(layout.between, layout.size)
    back = np.pad(-z @ factor.T, ((0, 0), (0, slopes.shape[1] - len(factor))))
    bends = (curvatures @ back[..., None])[..., 0]
    level = finder.mixture.log_likelihood[: len(z)] + ((slopes - bends / 2) * back).sum(axis=1)
    slopes = slopes - bends
    if layout.within:
        own = factor[kappas, kappas]
        reach, pull = curvatures[..., kappas] @ own, (slopes[:, kappas] @ own)[..., None]
        spread = np.linalg.inv(np.eye(len(own)) + own.T @ reach[:, kappas])
        level += ((pull * (spread @ pull)).sum(axis=(1, 2)) + np.linalg.slogdet(spread)[1]) / 2
        slopes = slopes - (reach @ spread @ pull)[..., 0]
        curvatures = curvatures - reach @ spread @ reach.transpose(0, 2, 1)
    return level, slopes.T.copy(), curvatures.T.copy()


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """Of positive definite matrices[row, column, ...], by Gauss-Jordan, with log-determinants."""
    found, determinant = matrices.copy(), np.zeros(matrices.shape[2:])
    for k in range(len(found)):
        pivot, column = found[k, k].copy(), found[:, k].copy()
        determinant += np.log(pivot)
        found[:, k], found[k, k], column[k] = 0, 1, 0
        found[k] /= pivot
        found -= column[:, None] * found[k]
    return found, determinant
