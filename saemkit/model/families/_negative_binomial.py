"""A count whose variance is mean + mean^2 / size."""

import math

import numpy as np
from scipy.special import betainc

from saemkit._arrays import Array
from saemkit.model.families._algebra import apply, log, provided, sqrt, times_log
from saemkit.model.families._counts import Counts
from saemkit.model.families._family import Density
from saemkit.model.language._terms import Term

_POISSON = 1e10  # A size at which the two agree, and beyond which size / (size + mean) rounds.


class NegativeBinomial(Counts):
    usage = "negative_binomial(mean, size, zeros=0)"
    meaning = "a negative binomial count, with the variance mean + mean^2 / size"
    needs = "a mean of 0 or more, a size above 0, and a share of zeros from 0 to 1"
    edges = 1, 2

    def plain_density(self, y: Term, *arguments: Term) -> Density:
        mean, size = arguments
        size = provided(size > 0.0, size)
        excess = provided(mean >= 0.0, mean / size)
        log_density = (
            apply("log_rising", size, y)
            + times_log(y, log(mean) - log(size))
            - (y + size) * apply("log1p", excess)
        )
        # That of the size has no closed form. This is what the variance alone would tell.
        of_size = excess / (excess + 1.0) * math.sqrt(0.5)
        information = [(log(mean), sqrt(mean / (excess + 1.0))), (log(size), of_size)]
        sd, limited = sqrt(mean * (excess + 1.0)), apply("minimum", size, _POISSON)
        return Density(log_density, mean, mean, sd, information, [mean, limited])

    def plain_tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        mean, size = arguments[:2]
        return betainc(size, y, size / (size + mean)), betainc(y + 1, size, mean / (size + mean))

    def plain_quantile(self, shares: Array, arguments: Array) -> Array:
        from scipy import stats  # Slow to import.

        mean, size = arguments[:2]
        return np.asarray(stats.nbinom.ppf(shares, size, size / (size + mean)))
