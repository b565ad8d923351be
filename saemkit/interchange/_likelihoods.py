"""A likelihood that was written by hand, as one of our families where it equals one.

A family can be simulated, and so has residuals and a VPC. What matches none stays a loglik(...).
"""

import numpy as np

from saemkit._arrays import Array
from saemkit.interchange.expressions._nodes import (
    ASSIGNMENT,
    OBSERVED,
    Node,
    ancestry,
    apply,
    make,
    number,
    substituted,
    total,
)
from saemkit.interchange.expressions._probe import Probe, agree

_MOST_CATEGORIES = 12
_PASSED = {"*": "+", "/": "-", "where": "", ASSIGNMENT: ""}  # What a logarithm makes of each.
_COUNTS = np.arange(6.0)  # Enough to tell any two of the usual distributions of counts apart.


def family(name: str, *arguments: Node, **keywords: Node) -> Node:
    return make(name, tuple(keywords), [*arguments, *keywords.values()])


def ordered(probabilities: list[Node]) -> Node:
    """The family of categories that have these probabilities."""
    cuts = range(1, len(probabilities))
    odds = (total(probabilities[:k]) / total(probabilities[k:]) for k in cuts)
    return family("ordinal", *(apply("log", x) for x in odds))


def logarithm(node: Node) -> Node:
    """Of a likelihood. A survival such as exp(-H) would underflow, and its logarithm does not."""
    new: dict[Node, Node] = {}
    for x in ancestry([node]):
        parts = [new.get(own) or apply("log", own) for own in x.arguments if x.head in _PASSED]
        if x.head == "exp":
            new[x] = x.arguments[0]
        elif x.head == "where" and any(own in new for own in x.arguments[1:]):
            new[x] = apply("where", x.arguments[0], *parts[1:])
        elif x.head in ("*", "/", ASSIGNMENT) and any(own in new for own in x.arguments):
            new[x] = parts[0] if x.head == ASSIGNMENT else apply(_PASSED[x.head], *parts)
    return new.get(node) or apply("log", node)


def recognised(
    log_density: Node, dv: Node, rows: Array, probe: Probe
) -> tuple[Node, list[float] | None]:
    """The family of the observations in these rows, and its categories if it is ordinal."""
    from scipy import stats  # Slow to import.

    is_logarithm = log_density.head == "log"
    density = log_density.arguments[0] if is_logarithm else apply("exp", log_density)
    seen = np.unique(probe.data(dv)[rows])

    def at(value: float) -> Node:
        return substituted([density], {dv: number(value)})[0]

    if (seen >= 0).all() and (seen % 1 == 0).all():
        chances = probe.values([at(k) for k in _COUNTS])
        names = [x for x in ancestry([density]) if x.head == ASSIGNMENT or not x.arguments]
        for mean in (x for x in reversed(names) if dv not in x.leaves and x.value is None):
            (means,) = probe.values([mean])
            expected = (stats.poisson.pmf(k, means[:, rows]) for k in _COUNTS)
            if all(agree(a[:, rows], b).all() for a, b in zip(chances, expected, strict=True)):
                return family("poisson", mean), None
    categories = [0.0, 1.0] if set(seen) <= {0, 1} else seen.tolist()
    if 1 < len(categories) <= _MOST_CATEGORIES:
        shares = [at(k) for k in categories]
        (whole,) = probe.values([total(shares)])
        if agree(whole, np.where(np.isnan(whole), np.nan, 1))[rows].all():
            if categories == [0, 1]:
                return family("bernoulli", shares[1]), None
            return ordered(shares), categories
    own = logarithm(density) if is_logarithm else log_density
    return family("loglik", *substituted([own], {dv: OBSERVED})), None
