"""The warfarin PK/PD likelihood with emax at 1, by importance sampling in NumPy and SciPy alone."""

from itertools import pairwise

import numpy as np
from scipy import special, stats

NAMES = ["ktr", "ka", "cl", "v", "ec50", "kout", "e0"]


def concentrations(t, dose, ktr, ka, cl, v):
    """A chain of three first-order steps."""
    rates = ktr, ka, cl / v
    terms = (
        np.exp(-a * t) / ((rates[k - 1] - a) * (rates[k - 2] - a)) for k, a in enumerate(rates)
    )
    return np.maximum(dose * ktr * ka / v * sum(terms), 0)


def predictions(rows, logs):
    """[sample, observation], from the logarithms[sample, parameter]."""
    *kinetics, ec50, kout, e0 = np.exp(logs.T)[:, :, None]
    dose, rows = rows["amt"].sum(), rows[~(rows["amt"] > 0)]
    t = rows["time"].to_numpy()
    # The response is linear in the drug's effect, so it is an integral over each interval.
    ends, (x, w) = np.unique([0, 0.3, 1, 3, 9, *t]), np.polynomial.legendre.leggauss(4)
    lost = [0 * e0]
    for start, end in pairwise(ends):
        s = start + (end - start) * (x + 1) / 2
        c = concentrations(s, dose, *kinetics)
        gained = (c / (ec50 + c) * kout * np.exp(kout * (s - end))) @ w * (end - start) / 2
        lost.append(lost[-1] * np.exp(kout * (start - end)) + gained[:, None])
    response = e0 * (1 - np.hstack(lost)[:, np.searchsorted(ends, t)])
    return np.where(rows["dvid"] == "cp", concentrations(t, dose, *kinetics), response)


class Subject:
    """Its samples stay fixed in the parameters, so any other values only reweight them."""

    def __init__(self, rows, values, generator):
        observed = rows[~(rows["amt"] > 0)]
        self.y, self.is_drug = observed["dv"].to_numpy(), (observed["dvid"] == "cp").to_numpy()
        mean, variances = (
            np.log([values[x] for x in NAMES]),
            [values[f"omega2({x})"] for x in NAMES],
        )
        shape = np.diag(variances)
        for log_size in 12, 12, 12, 12, 13, 13, 13, 16:
            cube = stats.qmc.Sobol(8, seed=generator).random_base2(log_size)
            spread = np.sqrt(6 / stats.chi2.ppf(cube[:, 7:], 6))
            self.logs = mean + spread * special.ndtri(cube[:, :7]) @ np.linalg.cholesky(shape).T
            self.proposal = stats.multivariate_t(mean, shape, 6).logpdf(self.logs)
            self.f, self._errors = predictions(rows, self.logs), {}
            shares = special.softmax(self.log_weights(values))
            trust = 1 / (1 + 10 * shares @ shares)
            gaps = self.logs - mean
            shift = trust * shares @ gaps
            shape = trust * (gaps.T * shares) @ gaps + (1 - trust) * shape / 2
            mean, shape = mean + shift, shape - np.outer(shift, shift)

    def log_weights(self, values):
        terms = tuple(values[f"sigma_{x}"] for x in ("add(cp)", "prop(cp)", "add(pca)"))
        if terms not in self._errors:
            sd = np.where(self.is_drug, np.hypot(terms[0], terms[1] * self.f), terms[2])
            self._errors[terms] = stats.norm.logpdf(self.y, self.f, sd).sum(axis=1)
        variances = np.array([values[f"omega2({x})"] for x in NAMES])
        squares = (self.logs - np.log([values[x] for x in NAMES])) ** 2 @ (1 / variances)
        prior = -(squares + np.log(2 * np.pi * variances).sum()) / 2
        return self._errors[terms] + prior - self.proposal

    def deviance(self, values):
        weights = self.log_weights(values)
        peak = weights.max()
        return -2 * (peak + np.log(np.exp(weights - peak).mean()))
