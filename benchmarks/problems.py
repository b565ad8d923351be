"""Simulated problems of many kinds, for checking that the defaults suit more than one file."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import saemkit as sk

ORAL = "k = CL / V\ny = 100 * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))"


def oral(t: np.ndarray, ka: float, V: float, CL: float) -> np.ndarray:
    return 100 * ka / (V * ka - CL) * (np.exp(-CL / V * t) - np.exp(-ka * t))


def two_compartments(t: np.ndarray, CL: float, V1: float, Q: float, V2: float) -> np.ndarray:
    rates, modes = np.linalg.eig([[-(CL + Q) / V1, Q / V2], [Q / V1, -Q / V2]])
    return (np.exp(np.outer(t, rates)) @ (modes[0] * np.linalg.solve(modes, [100, 0]))).real / V1


@dataclass
class Problem:
    """`truth` gives each parameter's typical value and the SD of its logarithm."""

    equations: str
    predict: Callable[..., np.ndarray]
    truth: dict[str, tuple[float, float]]
    times: list[float]
    subjects: int
    error: str
    sd: Callable[[np.ndarray], np.ndarray | float]
    samples: int | None = None
    correlation: float = 0.0  # Between the first two parameters.
    normal: tuple[str, ...] = ()  # These are normal, with the SD relative to the typical value.

    def simulate(self, generator: np.random.Generator) -> sk.Dataset:
        covariance = np.eye(len(self.truth))
        covariance[0, 1] = covariance[1, 0] = self.correlation
        frames = []
        for subject in range(self.subjects):
            z = np.linalg.cholesky(covariance) @ generator.standard_normal(len(self.truth))
            psi = {
                name: value * (1 + sd * draw if name in self.normal else np.exp(sd * draw))
                for (name, (value, sd)), draw in zip(self.truth.items(), z, strict=True)
            }
            t = np.sort(generator.choice(self.times, self.samples or len(self.times), False))
            f = self.predict(t, **psi)
            noise = self.sd(f) * generator.standard_normal(len(t))
            dv = f * np.exp(noise) if self.error == "exponential" else f + noise
            frames.append(pd.DataFrame({"id": subject, "time": t, "dv": dv}))
        return sk.read_data(pd.concat(frames))

    def model(self, factors: np.ndarray) -> sk.Model:
        """Starting at the true values times these factors."""
        parameters = {
            name: (sk.Normal if name in self.normal else sk.LogNormal)(value * factor, iiv=sd > 0)
            for (name, (value, sd)), factor in zip(self.truth.items(), factors, strict=True)
        }
        blocks = [list(self.truth)[:2]] if self.correlation else []
        return sk.Model(self.equations, parameters, self.error, blocks)


PROBLEMS = {
    "oral, combined error": Problem(
        ORAL, oral, {"V": (20, 0.2), "CL": (2, 0.3), "ka": (1.5, 0.5)},
        [0.25, 0.5, 1, 2, 4, 8, 12, 24], 40, "combined", lambda f: 0.1 + 0.1 * f, correlation=0.6,
    ),
    "oral, 2 samples each": Problem(
        ORAL, oral, {"V": (20, 0.3), "CL": (2, 0.3), "ka": (1.5, 0.5)},
        [0.25, 0.5, 1, 2, 4, 8, 12, 24], 150, "proportional", lambda f: 0.15 * f, samples=2,
    ),
    "oral with a lag": Problem(
        "s = max(t - lag, 0)\n" + ORAL.replace("* t", "* s"),
        lambda t, lag, **psi: oral(np.maximum(t - lag, 0), **psi),
        {"V": (20, 0.2), "CL": (2, 0.3), "ka": (1.5, 0.4), "lag": (0.6, 0.4)},
        [0.5, 1, 1.5, 2, 3, 6, 12, 24], 32, "combined2", lambda f: np.hypot(0.1, 0.08 * f),
    ),
    "two exponentials": Problem(
        "y = A * exp(-a * t) + B * exp(-b * t)",
        lambda t, A, a, B, b: A * np.exp(-a * t) + B * np.exp(-b * t),
        {"A": (1e5, 0.55), "B": (3e3, 0.55), "a": (0.5, 0.55), "b": (0.05, 0.55)},
        [1, 3, 7, 14, 28, 56], 40, "exponential", lambda f: 0.15,
    ),
    "sigmoid Emax": Problem(
        "y = E0 + Emax * t**hill / (EC50**hill + t**hill)",
        lambda t, E0, Emax, EC50, hill: E0 + Emax * t**hill / (EC50**hill + t**hill),
        {"E0": (10, 0.3), "Emax": (50, 0.3), "EC50": (20, 0.5), "hill": (2, 0)},
        [0, 5, 10, 20, 50, 200], 60, "constant", lambda f: 3,
    ),
    "logistic growth": Problem(
        "y = top / (1 + exp((middle - t) / width))",
        lambda t, top, middle, width: top / (1 + np.exp((middle - t) / width)),
        {"top": (190, 0.16), "middle": (720, 0.05), "width": (350, 0)},
        [118, 484, 664, 1004, 1231, 1372, 1582], 8, "constant", lambda f: 8,
        normal=("top", "middle"),
    ),
    "linear with a plateau": Problem(
        "y = top + slope * min(t - knee, 0)",
        lambda t, top, knee, slope: top + slope * np.minimum(t - knee, 0),
        {"top": (9, 0.12), "knee": (130, 0.25), "slope": (0.03, 0.25)},
        [0, 40, 80, 120, 160, 200, 250], 37, "constant", lambda f: 0.3, normal=("top",),
    ),
    "decay, power error": Problem(
        "y = A * exp(-k * t)", lambda t, A, k: A * np.exp(-k * t),
        {"A": (1000, 0.4), "k": (0.3, 0.3)},
        [0.5, 1, 2, 4, 8, 12, 18, 24], 50, "power", lambda f: 0.5 + 0.5 * f**0.7,
    ),
    "bolus, two compartments": Problem(
        "ddt[A] = Q * (B / V2 - y) - CL * y\nddt[B] = Q * (y - B / V2)\ninit[A] = 100\ny = A / V1",
        two_compartments, {"CL": (2, 0.3), "V1": (10, 0.25), "Q": (4, 0), "V2": (30, 0.3)},
        [0.25, 0.5, 1, 2, 4, 8, 16, 24, 48], 30, "proportional", lambda f: 0.12 * f,
    ),
    "decay, precise data": Problem(
        "y = A * exp(-k * t)", lambda t, A, k: A * np.exp(-k * t),
        {"A": (1e-6, 0.5), "k": (0.3, 0.3)},
        list(np.linspace(0, 10, 40)), 20, "proportional", lambda f: 0.002 * f, correlation=-0.8,
    ),
}  # fmt: skip
