"""A count whose variance is its mean."""

import numpy as np
from scipy.special import pdtr, pdtrc

from saemkit._arrays import Array
from saemkit.model.families._algebra import log, sqrt, times_log, where
from saemkit.model.families._counts import Counts
from saemkit.model.families._family import Density
from saemkit.model.language._terms import Term


class Poisson(Counts):
    usage = "poisson(mean, zeros=0)"
    meaning = "a Poisson count"
    needs = "a mean of 0 or more, and a share of zeros from 0 to 1"
    edges = (1,)

    def plain_density(self, y: Term, *arguments: Term) -> Density:
        (mean,) = arguments
        log_density = times_log(y, log(mean)) - where(mean >= 0.0, mean, np.nan)
        return Density(log_density, mean, mean, sqrt(mean), [(log(mean), sqrt(mean))], [mean])

    def plain_tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        return pdtr(y - 1, arguments[0]), pdtrc(y, arguments[0])

    def plain_quantile(self, shares: Array, arguments: Array) -> Array:
        from scipy import stats  # Slow to import.

        return np.asarray(stats.poisson.ppf(shares, arguments[0]))
