"""What the families of counts share: a share of extra zeros (Lambert 1992)."""

import numpy as np
from scipy.special import gammaln

from saemkit._arrays import Array
from saemkit.model.families._algebra import apply, log, provided, sqrt, where
from saemkit.model.families._family import Density, Family, is_count
from saemkit.model.language._terms import Term


class Counts(Family):
    """The last argument is the share of extra zeros. The methods named plain are without them."""

    values = "a whole number from 0"

    def plain_density(self, y: Term, *arguments: Term) -> Density:
        """The first quantity of its information is the logarithm of the mean."""
        raise NotImplementedError

    def plain_tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def plain_quantile(self, shares: Array, arguments: Array) -> Array:
        raise NotImplementedError

    def density(self, y: Term, *arguments: Term) -> Density:
        *own, zeros = arguments
        plain = self.plain_density(y, *own)
        if zeros.is_zero:
            return plain._replace(arguments=[zeros, *plain.arguments])
        rest = provided(apply(">=", zeros, 0.0) * apply("<=", zeros, 1.0), 1.0 - zeros)
        none = apply("exp", self.plain_density(y.tape.zero, *own).log_density)
        share = zeros + rest * none
        (log_mean, weight), *others = plain.information
        # Whether the count is 0 tells of `share`. Any other count tells the rest of the mean.
        left = 1.0 - weight * weight * none / (1.0 - none)
        information = [
            (apply("logit", share), sqrt(share * (1.0 - share))),
            (log_mean, weight * sqrt(rest * apply("maximum", left, 0.0))),
            *((quantity, x * sqrt(rest)) for quantity, x in others),
        ]
        mean = rest * plain.mean
        sd = sqrt(rest * plain.sd * plain.sd + zeros * mean * plain.mean)
        log_density = where(y, log(rest) + plain.log_density, log(share))
        return Density(log_density, mean, mean, sd, information, [zeros, *plain.arguments])

    def allows(self, y: Array) -> Array:
        return is_count(y)

    def constants(self, y: Array) -> Array:
        return np.asarray(-gammaln(y + 1))

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        zeros, (below, above) = arguments[0], self.plain_tails(y, arguments[1:])
        return np.where(y > 0, zeros + (1 - zeros) * below, 0.0), (1 - zeros) * above

    def quantile(self, shares: Array, arguments: Array) -> Array:
        zeros = arguments[0]
        counts = self.plain_quantile((shares - zeros) / (1 - zeros), arguments[1:])
        return np.where(shares > zeros, counts, 0.0)
