"""A residual error that follows Student's t (Lange, Little and Taylor 1989)."""

import math

import numpy as np
from scipy.special import stdtr, stdtrit

from saemkit._arrays import Array
from saemkit.model.families._algebra import apply, log, provided, sqrt
from saemkit.model.families._family import Density, Family
from saemkit.model.language._terms import Term


class Student(Family):
    """The error model gives its scale, which stands for the SD, since that may be infinite."""

    usage = "student(prediction, mean, scale, df)"
    meaning = "Student's t"
    needs = "a finite prediction, and an error whose scale is above 0"
    is_discrete = False
    edges = (3,)

    def density(self, y: Term, *arguments: Term) -> Density:
        prediction, mean, scale, df = arguments
        z, half = (y - mean) / provided(scale > 0.0, scale), df * 0.5
        constant = apply("log_rising", half, 0.5) - log(df * math.pi) * 0.5
        log_density = constant - log(scale) - (half + 0.5) * apply("log1p", z * z / df)
        information = [
            (mean, sqrt((df + 1.0) / (df + 3.0)) / scale),
            (log(scale) + apply("log1p", 1.0 / df), sqrt(df * 2.0 / (df + 3.0))),
            (log(df), math.sqrt(1.5) / (df + 1.15)),  # Fitted to a difference of trigammas.
        ]
        return Density(log_density, prediction, mean, scale, information, [mean, scale, df])

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        mean, scale, df = arguments[:3]
        return stdtr(df, (y - mean) / scale), stdtr(df, (mean - y) / scale)

    def quantile(self, shares: Array, arguments: Array) -> Array:
        mean, scale, df = arguments[:3]
        return np.asarray(mean + scale * stdtrit(df, shares))
