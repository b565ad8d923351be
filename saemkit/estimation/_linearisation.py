"""The model linearised in phi around the conditional modes (saemix guide, 2.2.1 and 2.4.1).

With W = J / sd and U = W L, a subject's scaled observations have covariance I + U U'. Its inverse
is I - U M U' with M = (I + U' U)^-1, so nothing grows with the square of the observations.
A censored record counts as the measurement with the same density, slope and curvature at the mode.
"""

import numpy as np

from saemkit.estimation._censoring import intervals, truncated
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._problem import Problem
from saemkit.estimation._start import parameter_scale
from saemkit.kernels._lanes import Array

_STEP = 1e-5


class Linearisation:
    def __init__(self, problem: Problem, values: dict[str, float], phi: Array) -> None:
        scale = parameter_scale(problem, values)
        factor = problem.levels.expanded(problem.factor(values, scale))
        self._problem, self._factor = problem, factor
        counts = np.diff(problem.first)
        # Subjects with as many records as each other, and rows[subject, record] for them.
        self._groups = [
            (counts == count, problem.first[:-1][counts == count, None] + np.arange(count))
            for count in np.unique(counts)
        ]
        steps = _STEP * np.diag(scale)[:, None]
        outputs = problem.outputs(np.concatenate([phi[None], phi + steps, phi - steps]))
        mean, self.sd = outputs.mean[0], outputs.sd[0]
        with np.errstate(all="ignore"):
            errors = (problem.observed - mean) / self.sd
            self._constants, shares = np.log(2 * np.pi * self.sd**2), np.ones(len(mean))
        error = truncated(*(end[0] for end in intervals(problem, outputs)))
        shares[problem.censored] = share = np.sqrt(error.kept)
        pull = np.divide(error.mean, share, out=0 * share, where=share > 0)
        errors[problem.censored] = pull
        self._constants[problem.censored] = -2 * error.log_probability - pull**2

        def relative_slopes(values: Array) -> Array:
            up, down = np.split(values[1:], 2)
            with np.errstate(all="ignore"):
                slopes = ((up - down) * shares / self.sd).T / (2 * _STEP * scale)
            return np.nan_to_num(slopes, posinf=0, neginf=0)

        self.slopes = relative_slopes(outputs.mean)
        # As in saemix, only parameters of the error alone are informed by the SD.
        self._sd_slopes = relative_slopes(outputs.sd) * ~self.slopes.any(axis=0)
        self.loadings = self.slopes[:, : len(factor)] @ factor
        self._core = np.linalg.inv(np.eye(len(factor)) + self._gram(self.loadings, self.loadings))
        eta = (phi - problem.typical(values))[problem.subject_of]
        # Scaled, and about the linear model's population mean.
        self.residuals = errors + (self.slopes * eta).sum(axis=1)

    def log_likelihoods(self) -> Array:
        problem = self._problem
        pull = problem.sum_by_subject(self.loadings * self.residuals[:, None])
        explained = np.einsum("ia,iab,ib->i", pull, self._core, pull)
        terms = problem.sum_by_subject(self.residuals**2 + self._constants)
        return np.asarray(explained + np.linalg.slogdet(self._core)[1] - terms) / 2

    def information(self, coordinates: Coordinates, omega_slopes: Array) -> Array:
        """The expected information. `omega_slopes` is dOmega for each entry of L in the vector."""
        u, w, core, size = self.loadings, self.slopes, self._core, len(self._factor)
        columns, owner, _ = coordinates.design
        subject_of = self._problem.subject_of
        whitened = w - self._times(u, core @ self._gram(u, w))
        marginal = self._gram(w, whitened)
        of_means = np.einsum("ij,im,ijm->jm", columns, columns, marginal[:, owner][:, :, owner])

        e = self._sd_slopes[:, owner] * columns[subject_of]
        leverage = (self._times(u, core) * u).sum(axis=1)
        shares = np.stack([core @ self._gram(u * slope[:, None], u) for slope in e.T] or [core])
        of_sds = 2 * (e.T * (1 - 2 * leverage)) @ e
        of_sds += 2 * np.einsum("jiab,miba->jm", shares[: e.shape[1]], shares[: e.shape[1]])

        random, etas = marginal[:, :size, :size], whitened[:, :size]
        omega_slopes = self._problem.levels.expanded(omega_slopes)
        products = random[:, None] @ omega_slopes
        of_omega = np.einsum("ijab,imba->jm", products, products, optimize=True) / 2
        across = e.T @ ((etas @ omega_slopes) * etas).sum(axis=2).T
        return np.block([[of_means + of_sds, across], [across.T, of_omega]])

    def _gram(self, left: Array, right: Array) -> Array:
        found = np.empty((self._problem.subject_count, left.shape[1], right.shape[1]))
        for subjects, rows in self._groups:
            found[subjects] = left[rows].transpose(0, 2, 1) @ right[rows]
        return found

    def _times(self, by_record: Array, by_subject: Array) -> Array:
        found = np.empty((len(by_record), by_subject.shape[2]))
        for subjects, rows in self._groups:
            found[rows] = by_record[rows] @ by_subject[subjects]
        return found
