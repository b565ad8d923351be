"""Each subject's score and Hessian in its own coordinates, from the moments of its samples.

A coordinate moves one entry of phi by f: 1 for a typical value, or z_j for an entry of L. With D
for a derivative in that entry's typical value, and M[p] for the likelihood times E[p(z) | y],

    L' = D M[f]    and    L'' = D D' M[f f'].

D has two parts. One moves the samples, and is a difference between populations. The other moves z
by a vector b, and integration by parts turns it into a moment: M[p b'z - b' grad p]. With only the
second, this is Louis's (1982) formula.
"""

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation.likelihood._integrator import Moments
from saemkit.estimation.newton._differences import differences, stencil
from saemkit.estimation.newton._directions import Directions
from saemkit.kernels.density._population import Population
from saemkit.kernels.importance._integration import Integrals
from saemkit.kernels.importance._statistics import Products
from saemkit.kernels.importance._weights import Populations
from saemkit.kernels.numerics._lanes import LaneArray


class LouisFormula:
    """`populations` and `moments` say what to integrate, and `ratios` reads the result."""

    def __init__(
        self, coordinates: Coordinates, population: Population, directions: Directions
    ) -> None:
        self.directions, (rows, columns, b, steps, _, _) = directions, directions
        self._between = between = coordinates.problem.layout.between
        self._is_kappa = columns >= between
        self.populations, order = _populations(coordinates, population, directions)
        self._variants = np.argsort(order)  # Of each point of the stencil.

        # A kappa's products are plain, since its Hessian needs each of them.
        entries = np.flatnonzero(columns >= 0)
        plain = np.eye(len(b))[rows[entries]]
        weights = np.where(self._is_kappa[entries, None], plain, b[:, entries].T)
        # Last come the kappas' sums, if any kappa stands in for a typical value.
        self._summed = np.arange(between, len(b) * b[between:, columns < 0].any())
        self._sums = 1 + between + len(entries) + np.arange(len(self._summed))
        count = 1 + between + len(entries) + len(self._summed)
        self._product_at = np.zeros((len(b), len(b)), np.intp)
        self._product_at[rows[entries], columns[entries]] = 1 + between + np.arange(len(entries))
        self._product_at = np.maximum(self._product_at, self._product_at.T)

        # Each coordinate's reweighting score, f b'z - b'grad f, as a combination of statistics.
        self._scores = np.zeros((len(rows), count))
        self._scores[columns < 0, 1 : 1 + between] = b[:between, columns < 0].T
        self._scores[np.ix_(columns < 0, self._sums)] = b[np.ix_(self._summed, columns < 0)].T
        for place, c in enumerate(entries, 1 + between):
            if self._is_kappa[c]:
                np.add.at(self._scores[c], self._product_at[between:, columns[c]], b[between:, c])
            else:
                self._scores[c, place] = 1

        self._f = np.where(self._is_kappa, 0, 1 + columns)  # Its place among the statistics.
        width = 1 + between * bool(steps[:, self._f > 0].any())
        on_axis = np.abs(stencil(len(steps))).sum(axis=1)[order] <= 1
        products = Products(
            np.vstack([weights, np.eye(len(b))[self._summed]]).copy(),
            np.r_[columns[entries], np.full(len(self._summed), len(b))],
        )
        self.moments = Moments(products, np.where(on_axis, count, width), width)

    def ratios(self, found: Integrals, occasions: Array) -> tuple[Array, Array]:
        """L' / L and L'' / L, by [subject, replicate, coordinate...]."""
        whole = _symmetric(found.whole)
        first = whole[..., 0] @ self._scores.T
        second = self._scores @ whole @ self._scores.T + self._from_the_prior(whole, occasions)
        if not len(steps := self.directions.steps):
            return first, second

        logs, width = found.log_likelihoods, self.moments.columns
        moments = found.moments * np.exp(logs - logs[..., :1])[..., None, None]
        moments[..., :width, :] = _symmetric(moments[..., :width, :])
        by_point = np.moveaxis(moments, 2, 0)
        ups, downs = np.split(self._variants[1:], 2)
        slopes = (by_point[ups[: len(steps)]] - by_point[downs[: len(steps)]]) / 2
        curvatures = differences(by_point[self._variants, ..., :width, :], len(steps))[1]

        f = np.minimum(self._f, width - 1)  # Where there is no such moment, there is no step.
        moved = np.einsum("mirtc,mc->irct", slopes[..., f], steps)  # D M[t f], by moving.
        unit = np.einsum("mirt,mc->irct", slopes[..., 0], steps)
        crossed = moved @ self._scores.T - self._gradients() * unit[..., self._f]
        twice = np.einsum("mnircg,mc->nircg", curvatures[..., f, :], steps)
        twice = np.einsum("nircd,nd->ircd", twice[..., f], steps)
        return first + moved[..., 0], second + crossed + crossed.swapaxes(2, 3) + twice

    def _gradients(self) -> Array:
        """[c, d]: the derivative of c's f along d's b."""
        columns, b = self.directions.columns, self.directions.reweighting
        return np.vstack([b, np.zeros(b.shape[1])])[columns]

    def _from_the_prior(self, whole: Array, occasions: Array) -> Array:
        """The mean second derivative of the log-prior. It needs E[z z'], summed over occasions."""
        between, (_, columns, b, *_) = self._between, self.directions
        squares = np.zeros((*whole.shape[:2], 1 + len(b), 1 + len(b)))
        squares[..., : 1 + between, : 1 + between] = whole[..., : 1 + between, : 1 + between]
        kappas = self._product_at[between:, between:]
        count = occasions[:, None, None, None]
        squares[..., 1 + between :, 1 + between :] = (
            whole[..., kappas, 0] * (kappas > 0) + np.eye(len(kappas)) * count
        )
        squares[..., 0, 1 + self._summed] = whole[..., self._sums, 0]
        squares[..., 1 + self._summed, 0] = whole[..., self._sums, 0]
        with_f, gradients = squares[..., 1 + columns, :], self._gradients()
        crossed = (with_f[..., 1:] @ b) * gradients.T
        constant = gradients * gradients.T * np.where(self._is_kappa, count, 1)
        stand_ins = b[between:] * (columns < 0)  # They move once on every occasion.
        constant = constant - (count - 1) * (stand_ins.T @ stand_ins)
        return np.asarray(
            constant - with_f[..., 1 + columns] * (b.T @ b) - crossed - crossed.swapaxes(2, 3)
        )


def _populations(
    coordinates: Coordinates, population: Population, directions: Directions
) -> tuple[Populations, Array]:
    """The stencil's, and the point of each variant. Those that share a solve come together."""
    parameters, points = coordinates.problem.parameters, stencil(len(directions.steps))
    errors = np.flatnonzero([name in parameters.error_terms for name in parameters.entries])
    solved = points * ~directions.shifts[:, errors].any(axis=1)
    groups: dict[tuple[float, ...], list[int]] = {}
    for point, key in enumerate(solved.tolist()):
        groups.setdefault(tuple(key), []).append(point)
    for members in groups.values():  # The one that leaves the error terms alone is solved.
        members.sort(key=lambda point: np.count_nonzero(points[point]))
    order, leads = np.concatenate(list(groups.values())), [x[0] for x in groups.values()]
    factors = population.factor + np.tensordot(points[leads], directions.factor_steps, 1)
    populations = Populations(
        factors,
        LaneArray.blocks(np.tile(population.beta, (len(leads), 1))),
        LaneArray.blocks(points[leads] @ directions.shifts),
        LaneArray.blocks(factors),
        np.cumsum([0, *map(len, groups.values())]),
        errors,
        points[order] @ directions.shifts[:, errors],
    )
    return populations, order


def _symmetric(lower: Array) -> Array:
    return np.asarray(lower + np.tril(lower, -1).swapaxes(-1, -2))
