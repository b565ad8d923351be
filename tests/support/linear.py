"""A linear mixed model, for which everything has a closed form."""

from functools import cache

import numpy as np
import pandas as pd

import saemkit as sk
from support.calculus import minimum
from support.quadrature import covariance

MODEL = sk.Model(
    "y = a + b * t",
    {"a": sk.Normal(5, covariates=["x"]), "b": sk.Normal(1)},
    correlated=[("a", "b")],
)
TRUTH = {"a": 10, "b": 2, "beta(a,x)": 1.5, "sigma_add": 1.2}
TRUTH |= {"omega2(a)": 4, "omega2(b)": 0.5, "cov(a,b)": 0.6}


def gaussian(generator, mean, variance):
    """NumPy's default root, by SVD, differs between processors where eigenvalues repeat."""
    return generator.multivariate_normal(mean, variance, method="cholesky")


def simulated_frame(subjects=40, seed=0):
    generator, frames = np.random.default_rng(seed), []
    for subject in range(subjects):
        t, x = np.sort(generator.uniform(0, 5, generator.integers(2, 8))), generator.normal()
        y = gaussian(generator, *moments(pd.DataFrame({"t": t, "x": x}), TRUTH))
        frames.append(pd.DataFrame({"id": subject, "t": t, "x": x, "y": y}))
    return pd.concat(frames, ignore_index=True)


def loadings(rows):
    return np.column_stack([np.ones(len(rows)), rows["t"]])


def moments(rows, values):
    mean = values["a"] + values["beta(a,x)"] * rows["x"] + values["b"] * rows["t"]
    between = loadings(rows) @ covariance(values, "ab") @ loadings(rows).T
    return mean.to_numpy(), between + values["sigma_add"] ** 2 * np.eye(len(rows))


def deviances(frame, values):
    """Each subject's -2LL."""
    omega, ids = covariance(values, "ab"), frame["id"].to_numpy()
    t, x, y = (frame[name].to_numpy() for name in "txy")
    gaps, found = y - values["a"] - values["beta(a,x)"] * x - values["b"] * t, []
    for own in ids == np.unique(ids)[:, None]:
        columns = np.vander(t[own], 2, increasing=True)
        variance = columns @ omega @ columns.T + values["sigma_add"] ** 2 * np.eye(own.sum())
        squares = gaps[own] @ np.linalg.solve(variance, gaps[own])
        found.append(np.linalg.slogdet(2 * np.pi * variance)[1] + squares)
    return np.array(found)


def log_likelihood(frame, values):
    return -deviances(frame, values).sum() / 2


@cache
def maximum():
    """The exact estimates for `simulated_frame()`, and their standard errors."""
    frame = simulated_frame()
    return minimum(lambda values: deviances(frame, values).sum(), TRUTH)


def posterior(rows, values):
    """The mean and covariance of one subject's random effects."""
    omega, (mean, variance) = covariance(values, "ab"), moments(rows, values)
    gain = omega @ loadings(rows).T @ np.linalg.inv(variance)
    return gain @ (rows["y"] - mean), omega - gain @ loadings(rows) @ omega
