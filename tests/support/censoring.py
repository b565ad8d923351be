"""Censored likelihoods by SciPy alone: a decay on a fine grid, and the HIV model by sampling."""

import numpy as np
import pandas as pd
from scipy import special, stats

import saemkit as sk

SDS = {
    "constant": lambda v, f: v["sigma_add"] + 0 * f,
    "proportional": lambda v, f: v["sigma_prop"] * f,
    "combined": lambda v, f: v["sigma_add"] + v["sigma_prop"] * f,
    "combined2": lambda v, f: np.hypot(v["sigma_add"], v["sigma_prop"] * f),
    "power": lambda v, f: v["sigma_add"] + v["sigma_prop"] * f ** v["sigma_power"],
    "exponential": lambda v, f: v["sigma_add"] + 0 * f,
}
TRUTH = {"A": 10, "k": 0.4, "omega2(A)": 0.3, "sigma_add": 0.4, "sigma_prop": 0.2}
TRUTH |= {"sigma_power": 0.8}
GRID = np.linspace(-8, 8, 801)


def decay(error="constant"):
    parameters = {"A": sk.LogNormal(5), "k": sk.LogNormal(0.2, iiv=False)}
    return sk.Model("y = A * exp(-k * t)", parameters, error)


def decay_frame(kinds=("left", "right", "interval"), subjects=30):
    """The last subject's values are all below the limit."""
    generator, times = np.random.default_rng(0), np.array([0.0, 1, 2, 4, 6])
    f = 10 * np.exp(0.55 * generator.normal(size=(subjects, 1)) - 0.4 * times)
    y = f + (0.2 + 0.1 * f) * generator.normal(size=f.shape)
    y[-1] = 1 if "left" in kinds else y[-1]
    frame = pd.DataFrame({"ID": np.arange(y.size) // 5, "TIME": np.tile(times, subjects)})
    frame = frame.assign(DV=y.ravel(), CENS=0, LIMIT=np.nan)
    y, fields = frame["DV"].copy(), ["DV", "CENS", "LIMIT"]
    if "left" in kinds:
        frame.loc[y < 1.5, fields] = 1.5, 1, np.nan
    if "right" in kinds:
        frame.loc[y > 12, fields] = 12, -1, np.nan
    if "interval" in kinds:
        frame.loc[y.between(1.5, 2.5), fields] = 2.5, 1, 1.5
        frame.loc[y.between(9, 12), fields] = 9, -1, 12
    return frame


def log_terms(frame, mean, sd, logs=False):
    """[point, row]: each observation's log-density or log-probability, and its standard ends."""
    y, flags = frame["DV"].to_numpy(), frame["CENS"].to_numpy()
    other = np.asarray(frame.get("LIMIT", np.nan * y))
    y, other, mean = (np.log(x) if logs else x for x in (y, other, mean))
    other = np.where(np.isnan(other), np.where(flags > 0, -np.inf, np.inf), other)
    low, high = (np.minimum(y, other) - mean) / sd, (np.maximum(y, other) - mean) / sd
    near, far = np.where(low > 0, -low, high), np.where(low > 0, -high, low)
    near, far = special.log_ndtr(near), special.log_ndtr(far)
    measured = stats.norm.logpdf(y, mean, sd) - logs * y
    return np.where(flags, near + np.log1p(-np.exp(far - near)), measured), low, high


def on_grid(frame, values, error="constant"):
    """The joint log-density [point, subject], and the mean, SD and ends [point, row]."""
    amplitude = values["A"] * np.exp(np.sqrt(values["omega2(A)"]) * GRID[:, None])
    f = amplitude * np.exp(-values["k"] * frame["TIME"].to_numpy())
    sd = SDS[error](values, f)
    terms, low, high = log_terms(frame, f, sd, error == "exponential")
    prior = stats.norm.logpdf(GRID)[:, None] + np.log(GRID[1] - GRID[0])
    return terms.reshape(len(GRID), -1, 5).sum(axis=2) + prior, f, sd, low, high


def decay_log_likelihood(frame, values, error="constant"):
    return special.logsumexp(on_grid(frame, values, error)[0], axis=0).sum()


def hiv_deviance(frame, values, power=16):
    """Sobol points from a t distribution that is fitted to each subject in three rounds."""
    names = ["P1", "P2", "lambda1", "lambda2"]
    centre = np.log([values[name] for name in names])
    spread = np.sqrt([values[f"omega2({name})"] for name in names])
    u = stats.t.ppf(stats.qmc.Sobol(4, seed=0).random_base2(power), 5)
    log_q, total = stats.t.logpdf(u, 5).sum(axis=1), 0.0
    for _, rows in frame.groupby("ID"):
        mean, root, t = np.zeros(4), np.eye(4), rows["TIME"].to_numpy()
        for count in 4096, 4096, 4096, len(u):
            z = mean + u[:count] @ root.T
            phi = np.clip(centre + spread * z, -50, 50).T[:, :, None]
            f = np.logaddexp(phi[0] - np.exp(phi[2]) * t, phi[1] - np.exp(phi[3]) * t) / np.log(10)
            with np.errstate(all="ignore"):
                terms = log_terms(rows, f, values["sigma_add"])[0].sum(axis=1)
            terms = np.nan_to_num(terms, nan=-np.inf) + stats.norm.logpdf(z).sum(axis=1)
            terms += np.linalg.slogdet(root)[1] - log_q[:count]
            shares = special.softmax(terms)
            mean = shares @ z
            root = np.linalg.cholesky(0.8 * (z - mean).T * shares @ (z - mean) + 0.01 * np.eye(4))
        total += special.logsumexp(terms) - np.log(len(u))
    return -2 * total
