"""A Gaussian observation as a call, for where a residual error cannot stand: in a hidden state."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from saemkit._arrays import Array
from saemkit.model.families._algebra import log, provided
from saemkit.model.families._family import Density, Family
from saemkit.model.language._terms import Term


class Gauss(Family):
    usage = "normal(mean, sd)"
    meaning = "Gaussian, with this mean and SD"
    needs = "a finite mean, and an SD above 0"
    is_discrete = False

    def density(self, y: Term, *arguments: Term) -> Density:
        mean, sd = arguments
        sd = provided(sd > 0.0, sd)
        z = (y - mean) / sd
        information = [(mean, 1.0 / sd), (log(sd), y.tape.leaf(math.sqrt(2)))]
        return Density(z * z * -0.5 - log(sd), mean, mean, sd, information, [mean, sd])

    def constants(self, y: Array) -> Array:
        return np.full_like(y, -math.log(2 * math.pi) / 2)

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        z = (y - arguments[0]) / arguments[1]
        return ndtr(z), ndtr(-z)

    def quantile(self, shares: Array, arguments: Array) -> Array:
        return np.asarray(arguments[0] + arguments[1] * ndtri(shares))
