"""Conditional moments of the statistics that the likelihood's derivatives are made of.

The statistics t are 1, then each of the subject's own z, then some products of two z.
"""

from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.density._arrow import Arrow, count_groups
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, fma, splat, total


class Products(NamedTuple):
    """Product c is (z' weights[c]) z[columns[c]], less its mean under the prior.

    Both are laid out as a row of L is. A product of kappas is summed over the occasions, and
    for it the column past the last stands for 1.
    """

    weights: Array
    columns: Array


@routine
def fill_statistics(
    products: Products, nests: Arrow, between: int, z: LaneArray, shares: LaneArray, t: LaneArray
) -> None:
    """Fills t[statistic, block], for as many statistics as it has room for.

    Where the occasions are nested, a product is replaced by its mean given the block's eta.
    """
    within = products.weights.shape[1] - between
    for block in range(len(shares)):
        t[0, block] = splat(1.0)
        for k in range(min(between, len(t) - 1)):
            t[1 + k, block] = z[block, k]
        for c in range(len(t) - 1 - between):
            if products.columns[c] < between:
                t[1 + between + c, block] = _product(products, c, z[block], 0, between, 0)
                continue
            summed = splat(0.0)
            for occasion in range((nests.size - between) // within):
                own = _product(products, c, z[block], between, between + within, occasion * within)
                summed += _mean(own, shares[block, 1 + occasion]) if _are_nested(nests) else own
            t[1 + between + c, block] = summed


@routine
def add_products(t: LaneArray, shares: LaneArray, weight: float, moments: Array) -> None:
    """Moves the lower triangle of `moments` towards E[t t'], by this weight."""
    for a in range(min(len(t), len(moments))):
        for b in range(min(a + 1, moments.shape[1])):
            summed = splat(0.0)
            for block in range(len(shares)):
                summed = fma(shares[block, 0] * t[a, block], t[b, block], summed)
            moments[a, b] += weight * (total(summed) - moments[a, b])


@routine
def add_nested_covariances(
    products: Products, nests: Arrow, z: LaneArray, shares: LaneArray, weight: float, moments: Array
) -> None:
    """Adds what `fill_statistics` averaged away: the products' covariances given eta."""
    between, within = nests.between, nests.coupled
    for c in range(len(products.columns) if _are_nested(nests) else 0):
        for other in range(c + 1):
            if min(products.columns[c], products.columns[other]) < between:
                continue
            summed = splat(0.0)
            for block in range(len(shares)):
                for occasion in range(count_groups(nests) - 1):
                    own, past = shares[block, 1 + occasion], occasion * within
                    first = _product(products, c, z[block], between, between + within, past)
                    second = _product(products, other, z[block], between, between + within, past)
                    summed += own * first * (second - _mean(second, own))
            moments[1 + between + c, 1 + between + other] += weight * total(summed)


@inline
def _are_nested(nests: Arrow) -> bool:
    return nests.between < nests.size


@inline
def _product(products: Products, c: int, z: LaneArray, start: int, stop: int, past: int) -> Lanes:
    combined, column = splat(0.0), products.columns[c]
    for k in range(start, stop):
        combined = fma(products.weights[c, k], z[k + past], combined)
    if column == stop:
        return combined
    return combined * z[column + past] - products.weights[c, column]


@inline
def _mean(values: Lanes, shares: Lanes) -> Lanes:
    mass = total(shares)
    return splat(total(values * shares) / mass if mass > 0 else 0.0)
