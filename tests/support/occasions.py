"""Models with two levels: a linear one in closed form, and the cross-over by nested quadrature."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import saemkit as sk
from support.calculus import derivatives
from support.linear import gaussian

# a varies at both levels, b between subjects, and c between occasions.
LINEAR = sk.Model(
    "y = a + b * t + c * t**2",
    {
        "a": sk.Normal(5, iov=True, covariates=["TRT"]),
        "b": sk.Normal(1, covariates=["TRT"]),
        "c": sk.Normal(1, iiv=False, iov=True),
    },
    correlated=[("a", "b")],
    correlated_iov=[("a", "c")],
)
TRUTH = {"a": 10, "b": 2, "c": -1, "beta(a,TRT)": 1.5, "beta(b,TRT)": 0.3}
TRUTH |= {"omega2(a)": 4, "omega2(b)": 1, "cov(a,b)": 0.8}
TRUTH |= {"gamma2(a)": 1, "gamma2(c)": 0.25, "cov_iov(a,c)": -0.2, "sigma_add": 0.7}


def linear_frame(subjects=40, seed=0):
    """One to four occasions each, with labels in no order, and the rows shuffled."""
    generator, frames = np.random.default_rng(seed), []
    for subject in range(subjects):
        rows = pd.DataFrame(
            [
                (subject, label, k % 2, t)
                for k, label in enumerate(generator.permutation(["x", "7", "late", "b"]))
                if k <= subject % 4
                for t in generator.uniform(-2, 2, generator.integers(2, 7))
            ],
            columns=["id", "occ", "TRT", "t"],
        )
        frames.append(rows.assign(y=gaussian(generator, *moments(rows, TRUTH))))
    return (
        pd.concat(frames)
        .sample(frac=1, random_state=1)
        .sort_values("id", kind="stable", ignore_index=True)
    )


def structure(rows, v):
    """The loadings of (eta, each occasion's kappa), and their covariance."""
    t, labels = np.asarray(rows["t"]), np.asarray(rows["occ"])
    omega = [[v["omega2(a)"], v["cov(a,b)"]], [v["cov(a,b)"], v["omega2(b)"]]]
    gamma = [[v["gamma2(a)"], v["cov_iov(a,c)"]], [v["cov_iov(a,c)"], v["gamma2(c)"]]]
    own = [(labels == x) * t**power for x in dict.fromkeys(labels) for power in (0, 2)]
    covariance = np.kron(np.eye(1 + len(own) // 2), gamma)
    covariance[:2, :2] = omega
    return np.column_stack([t**0, t, *own]), covariance


def moments(rows, v):
    t, treated = np.asarray(rows["t"]), np.asarray(rows["TRT"])
    mean = v["a"] + v["beta(a,TRT)"] * treated + (v["b"] + v["beta(b,TRT)"] * treated) * t
    loadings, covariance = structure(rows, v)
    noise = v["sigma_add"] ** 2 * np.eye(len(t))
    return mean + v["c"] * t**2, loadings @ covariance @ loadings.T + noise


def by_subject(frame):
    return [
        {name: rows[name].to_numpy() for name in rows}
        for _, rows in frame.groupby(frame.columns[0])
    ]


def linear_log_likelihood(subjects, values):
    total = 0
    for rows in subjects:
        mean, variance = moments(rows, values)
        gap = rows["y"] - mean
        total -= np.linalg.slogdet(2 * np.pi * variance)[1] + gap @ np.linalg.solve(variance, gap)
    return total / 2


CROSSOVER = sk.Model(
    "k = 4 / (AUC * V)\ny = 4 * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))",
    {
        "V": sk.LogNormal(1),
        "ka": sk.LogNormal(1),
        "AUC": sk.LogNormal(50, iov=True, covariates=["TRT"]),
    },
    "proportional",
)


CROSSOVER_TRUTH = {"V": 0.48, "ka": 1.48, "AUC": 100, "beta(AUC,TRT)": -0.05, "sigma_prop": 0.1}
CROSSOVER_TRUTH |= {"omega2(V)": 0.01, "omega2(ka)": 0.04, "omega2(AUC)": 0.04, "gamma2(AUC)": 0.01}


def crossover_frame():
    """Simulated in NumPy: 24 subjects take two treatments, in either order."""
    v, generator, frames = CROSSOVER_TRUTH, np.random.default_rng(0), []
    t = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    for subject in range(1, 25):
        volume, ka, typical = (
            v[x] * np.exp(generator.normal(0, np.sqrt(v[f"omega2({x})"])))
            for x in CROSSOVER.parameters
        )
        for occasion in 1, 2:
            treated = (subject + occasion) % 2
            shift = v["beta(AUC,TRT)"] * treated + generator.normal(0, np.sqrt(v["gamma2(AUC)"]))
            k = 4 / (typical * np.exp(shift) * volume)
            f = 4 * ka / (volume * (ka - k)) * (np.exp(-k * t) - np.exp(-ka * t))
            observed = f * generator.normal(1, v["sigma_prop"], len(t))
            frames.append(
                pd.DataFrame(
                    {"ID": subject, "OCC": occasion, "TRT": treated, "TIME": t, "DV": observed}
                )
            )
    return pd.concat(frames, ignore_index=True)


class CrossoverQuadrature:
    """Gauss-Hermite in each subject's log V, log ka and log AUC on each occasion, near `values`.

    The nodes are fixed in those, and not in the random effects, so they suit nearby values too.
    """

    def __init__(self, frame, values, nodes=7):
        self.parts = []
        x, w = np.polynomial.hermite_e.hermegauss(nodes)
        for rows in by_subject(frame):
            _, first, occasion = np.unique(rows["OCC"], return_index=True, return_inverse=True)
            subject = rows, rows["TRT"][first], occasion

            def cost(phi, subject=subject):
                return -self.log_density(subject, phi[None], values)[0]

            start = np.log([values["V"], values["ka"], *[values["AUC"]] * len(first)])
            mode = optimize.minimize(cost, start).x
            named, steps = dict(enumerate(mode)), dict.fromkeys(range(len(mode)), 1e-3)
            hessian = derivatives(lambda v, cost=cost: cost(np.array([*v.values()])), named, steps)[
                1
            ]
            root = np.linalg.cholesky(np.linalg.inv(hessian))
            picks = np.array(list(product(range(nodes), repeat=len(mode))))
            weights = (np.log(w) + x**2 / 2)[picks].sum(axis=1) + np.linalg.slogdet(root)[1]
            self.parts.append((subject, mode + x[picks] @ root.T, weights))

    @staticmethod
    def log_density(subject, phi, v):
        rows, treated, occasion = subject
        volume, ka, area = np.exp(phi[:, :1]), np.exp(phi[:, 1:2]), np.exp(phi[:, 2:])[:, occasion]
        k, t = 4 / (area * volume), rows["TIME"]
        f = 4 * ka / (volume * (ka - k)) * (np.exp(-k * t) - np.exp(-ka * t))
        mean = np.r_[np.log([v["V"], v["ka"]]), np.log(v["AUC"]) + v["beta(AUC,TRT)"] * treated]
        covariance = np.diag([v["omega2(V)"], v["omega2(ka)"], *[v["gamma2(AUC)"]] * len(treated)])
        covariance[2:, 2:] += v["omega2(AUC)"]
        sd = v["sigma_prop"] * f
        fit = -(((rows["DV"] - f) / sd) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * sd)).sum(axis=1)
        return fit + stats.multivariate_normal.logpdf(phi, mean, covariance)

    def __call__(self, values):
        return sum(
            special.logsumexp(self.log_density(subject, phi, values) + weights)
            for subject, phi, weights in self.parts
        )


def two_level_quadrature(part, between, within, nodes=400):
    """One eta and one kappa, by the midpoint rule in each. `part` gives log-densities[occasion]."""
    z = (np.arange(nodes) + 0.5) * 12 / nodes - 6
    weights = stats.norm.logpdf(z) + np.log(12 / nodes)
    parts = part(np.sqrt(between) * z[:, None], np.sqrt(within) * z)
    return special.logsumexp(special.logsumexp(parts + weights, axis=-1).sum(axis=0) + weights)
