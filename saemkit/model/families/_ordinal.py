"""Ordered categories, by their cumulative logits (McCullagh 1980)."""

import math
from itertools import pairwise

import numpy as np
from scipy.special import expit

from saemkit._arrays import Array
from saemkit.model.families._algebra import apply, log, provided, sqrt, where
from saemkit.model.families._family import Density, Family
from saemkit.model.language._terms import Term, dot


class Ordinal(Family):
    """The logits are followed by the categories' values, of which there is one more."""

    usage = "ordinal(*logits)"
    meaning = "a category, with these logits of P(y <= k) for all but the last"
    needs = "logits that rise from each category to the next"

    def density(self, y: Term, *arguments: Term) -> Density:
        tape, count = y.tape, len(arguments) // 2
        cuts = [tape.leaf(-math.inf), *arguments[:count], tape.leaf(math.inf)]
        values, intervals = arguments[count:], list(pairwise(cuts))
        (low, high), ordered = intervals[0], tape.one
        for value, (start, stop) in zip(values[1:], intervals[1:], strict=True):
            is_this = apply("==", y, value)
            low, high = where(is_this, start, low), where(is_this, stop, high)
            ordered *= apply(">=", stop, start)
        shares = [_probability(*interval) for interval in intervals]
        mean = dot(shares, values)
        variance = dot(shares, [(x - mean) * (x - mean) for x in values])
        return Density(
            provided(ordered, log(_probability(low, high))),
            mean,
            mean,
            provided(ordered, sqrt(variance)),
            [(sqrt(p), tape.leaf(2.0)) for p in shares],
            [x for pair in zip(values, cuts[1:], strict=True) for x in pair],
        )

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        values, cuts = arguments[::2], arguments[1::2]
        values = values[: len(cuts)]
        low = np.where(values < y, cuts, -np.inf).max(axis=0)
        high = np.where(values >= y, cuts, np.inf).min(axis=0)
        return expit(low), expit(-high)

    def quantile(self, shares: Array, arguments: Array) -> Array:
        passed = (expit(arguments[1::2]) < shares).sum(axis=0, keepdims=True)
        return np.asarray(np.take_along_axis(arguments[::2], passed, axis=0)[0])


def _probability(low: Term, high: Term) -> Term:
    """expit(high) - expit(low), without subtracting two numbers that are both near 1."""
    a, b = apply("exp", low), apply("exp", -high)
    return apply("maximum", 1.0 - a * b, 0.0) / ((a + 1.0) * (b + 1.0))
