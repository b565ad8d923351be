"""A response that is 0 or 1."""

import numpy as np
from scipy.special import expit

from saemkit._arrays import Array
from saemkit.model.families._algebra import apply, logit, sqrt, where
from saemkit.model.families._family import Density, Family
from saemkit.model.language._terms import Term


class Bernoulli(Family):
    usage = "bernoulli(p)"
    meaning = "1 with probability p, and otherwise 0"
    needs = "a probability from 0 to 1"
    values = "0 or 1"

    def density(self, y: Term, *arguments: Term) -> Density:
        (p,) = arguments
        odds = logit(p)
        sd = sqrt(p * apply("expit", -odds))
        log_density = apply("log_expit", where(y, odds, -odds))
        return Density(log_density, p, p, sd, [(odds, sd)], [odds])

    def allows(self, y: Array) -> Array:
        return np.isin(y, (0, 1))

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        return y * expit(-arguments[0]), (1 - y) * expit(arguments[0])

    def quantile(self, shares: Array, arguments: Array) -> Array:
        return np.asarray(shares > expit(-arguments[0]), float)
