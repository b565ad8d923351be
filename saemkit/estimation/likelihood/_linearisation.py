"""The model linearised in phi around the conditional modes (saemix guide, 2.2.1 and 2.4.1).

With W = J / sd and U = W L, a subject's scaled observations have covariance I + U U'. Its inverse
is I - U M U' with M = (I + U' U)^-1, so nothing grows with the square of the observations.
Each record counts as the measurement with the same density, slope and curvature at the mode.
A record of another family adds a row for each quantity of its information, with no residual.
"""

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation.likelihood._marginal import log_jacobians
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem
from saemkit.problem._scale import parameter_scale

_STEP = 1e-5  # Relative. A central difference is best near the cube root of the rounding error.


class Linearisation:
    def __init__(self, problem: Problem, values: dict[str, float], phi: Array) -> None:
        scale = parameter_scale(problem, values)
        factor = problem.layout.expanded(problem.parameters.factor(values, scale))
        self._problem, self._factor = problem, factor
        steps = _STEP * np.diag(scale)[:, None]
        outputs = outputs_at(problem.records, np.concatenate([phi[None], phi + steps, phi - steps]))
        errors, shares, self._constants = problem.family.gaussian.working_residuals(outputs)
        quantities, weights = problem.family.information(outputs)
        records, kinds = np.nonzero(weights[0] > 0)
        self._subject_of = problem.observations.subject_of[np.r_[: len(errors), records]]
        order, counts = np.argsort(self._subject_of, kind="stable"), np.bincount(self._subject_of)
        first = np.cumsum(counts) - counts
        # Subjects with as many rows as each other, and rows[subject, row] for them.
        self._groups = [
            (counts == count, order[first[counts == count, None] + np.arange(count)])
            for count in np.unique(counts)
        ]
        self.sd = outputs.sd[0]

        def weighted_slopes(values: Array, weights: Array) -> Array:
            up, down = np.split(values[1:], 2)
            slopes = ((up - down) * weights).T / (2 * _STEP * scale)
            return np.nan_to_num(slopes, posinf=0, neginf=0)

        with np.errstate(all="ignore"):
            others = weighted_slopes(quantities[:, records, kinds], weights[0, records, kinds])
            of_mean, of_sd = (weighted_slopes(x, shares / self.sd) for x in outputs[1:3])
        self.slopes = np.vstack([of_mean, others])
        # As in saemix, only parameters of the error alone are informed by the SD.
        is_error = np.isin(list(problem.parameters.entries), problem.parameters.error_terms)
        self._sd_slopes = np.vstack([of_sd * (is_error | ~of_mean.any(axis=0)), 0 * others])
        self.loadings = self.slopes[:, : len(factor)] @ factor
        self._core = np.linalg.inv(np.eye(len(factor)) + self._gram(self.loadings, self.loadings))
        eta = problem.parameters.effects_in(values, phi)[problem.observations.subject_of]
        # Scaled, and about the linear model's population mean.
        self.residuals = errors + (of_mean * eta).sum(axis=1)

    def log_likelihoods(self) -> Array:
        """Each subject's, of the data as measured, if they are all Gaussian."""
        problem = self._problem
        pull = problem.observations.sum_by_subject(self.loadings * self.residuals[:, None])
        explained = np.einsum("ia,iab,ib->i", pull, self._core, pull)
        terms = problem.observations.sum_by_subject(self.residuals**2 + self._constants)
        twice = explained + np.linalg.slogdet(self._core)[1] - terms
        return np.asarray(twice / 2 + log_jacobians(problem))

    def information(self, coordinates: Coordinates, omega_slopes: Array) -> Array:
        """The expected information. `omega_slopes` is dOmega for each entry of L in the vector."""
        u, w, core, size = self.loadings, self.slopes, self._core, len(self._factor)
        columns, owner, _ = coordinates.design
        whitened = w - self._times(u, core @ self._gram(u, w))
        marginal = self._gram(w, whitened)
        of_means = np.einsum("ij,im,ijm->jm", columns, columns, marginal[:, owner][:, :, owner])

        e = self._sd_slopes[:, owner] * columns[self._subject_of]
        leverage = (self._times(u, core) * u).sum(axis=1)
        shares = np.stack([core @ self._gram(u * slope[:, None], u) for slope in e.T] or [core])
        of_sds = 2 * (e.T * (1 - 2 * leverage)) @ e
        of_sds += 2 * np.einsum("jiab,miba->jm", shares[: e.shape[1]], shares[: e.shape[1]])

        random, etas = marginal[:, :size, :size], whitened[:, :size]
        omega_slopes = self._problem.layout.expanded(omega_slopes)
        products = random[:, None] @ omega_slopes
        of_omega = np.einsum("ijab,imba->jm", products, products, optimize=True) / 2
        across = e.T @ ((etas @ omega_slopes) * etas).sum(axis=2).T
        return np.block([[of_means + of_sds, across], [across.T, of_omega]])

    def _gram(self, left: Array, right: Array) -> Array:
        found = np.empty((self._problem.observations.subject_count, left.shape[1], right.shape[1]))
        for subjects, rows in self._groups:
            found[subjects] = left[rows].transpose(0, 2, 1) @ right[rows]
        return found

    def _times(self, by_record: Array, by_subject: Array) -> Array:
        found = np.empty((len(by_record), by_subject.shape[2]))
        for subjects, rows in self._groups:
            found[rows] = by_record[rows] @ by_subject[subjects]
        return found
