"""The number of successes in n trials."""

import numpy as np
from scipy.special import betainc, expit, gammaln

from saemkit._arrays import Array
from saemkit.model.families._algebra import apply, logit, provided, sqrt, times_log
from saemkit.model.families._family import Density, Family, is_count
from saemkit.model.language._terms import Term


class Binomial(Family):
    usage = "binomial(n, p)"
    meaning = "the successes in n trials, each with probability p"
    needs = "a probability from 0 to 1, and a whole n that is no less than the observation"
    values = "a whole number from 0"

    def density(self, y: Term, *arguments: Term) -> Density:
        n, p = arguments
        n, odds = provided(apply("==", n, apply("floor", n)), n), logit(p)
        failures = provided(apply(">=", n, y), n - y)
        log_density = (
            apply("log_rising", failures + 1.0, y)
            + times_log(y, apply("log_expit", odds))
            + times_log(failures, apply("log_expit", -odds))
        )
        sd = sqrt(n * p * apply("expit", -odds))
        return Density(log_density, n * p, n * p, sd, [(odds, sd)], [n, odds])

    def allows(self, y: Array) -> Array:
        return is_count(y)

    def constants(self, y: Array) -> Array:
        return np.asarray(-gammaln(y + 1))

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        n, odds = arguments[:2]
        below, above = betainc(n - y + 1, y, expit(-odds)), betainc(y + 1, n - y, expit(odds))
        return np.where(y > 0, below, 0.0), np.where(y < n, above, 0.0)

    def quantile(self, shares: Array, arguments: Array) -> Array:
        from scipy import stats  # Slow to import.

        return np.asarray(stats.binom.ppf(shares, arguments[0], expit(arguments[1])))
