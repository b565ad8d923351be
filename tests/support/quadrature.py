"""An independent score: adaptive Gauss-Hermite quadrature in NumPy, with nothing of saemkit."""

from itertools import product

import numpy as np
from scipy.special import logsumexp


def gaussian(observed, mean, sd):
    return -0.5 * ((observed - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def covariance(estimates, names):
    omega = np.diag([estimates[f"omega2({name})"] for name in names])
    for (a, first), (b, second) in product(enumerate(names), repeat=2):
        if f"cov({first},{second})" in estimates:
            omega[a, b] = omega[b, a] = estimates[f"cov({first},{second})"]
    return omega


def deviances(log_density, subjects, omega, nodes=11):
    """Each subject's -2LL. `log_density(rows, eta[effect, point, 1])` is [point, observation]."""
    size, factor = len(omega), np.linalg.cholesky(omega)
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(product(x, repeat=size)))
    log_weights = np.log(np.array(list(product(w, repeat=size)))).sum(1) + (grid**2).sum(1) / 2
    found = []
    for rows in subjects:

        def joint(z, rows=rows):
            with np.errstate(all="ignore"):
                fit = log_density(rows, (z @ factor.T).T[:, :, None]).sum(axis=1)
            return np.nan_to_num(fit, nan=-np.inf) - (z**2).sum(1) / 2

        mean, root = np.zeros(size), np.eye(size)
        for _ in range(60):
            z = mean + grid @ root.T
            terms = joint(z) + log_weights
            value = logsumexp(terms) + np.log(np.diag(root)).sum()
            shares = np.exp(terms - logsumexp(terms))
            # Move the grid to the conditional mean and covariance, narrowing it by steps.
            shift = shares @ grid
            spread = (grid - shift).T * shares @ (grid - shift)
            if np.abs(shift).max() + np.abs(spread - np.eye(size)).max() < 0.02:
                break
            mean, root = (
                mean + root @ shift,
                root @ np.linalg.cholesky(0.7 * spread + 0.3 * np.eye(size)),
            )
        else:
            raise AssertionError("the quadrature did not settle")
        found.append(size * np.log(2 * np.pi) - 2 * value)
    return np.array(found)
