"""Standard errors and intervals, from a fit's covariance or from draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from saemkit._arrays import Array
from saemkit.model._model import specification_of
from saemkit.model._parameters import Parameter, link_of
from saemkit.results._quantities import Quantity
from saemkit.results._result import Result, values_of


class Spread(NamedTuple):
    """What is known of one quantity."""

    centre: float
    se: float
    limits: Array  # [level, lower or upper]


def tails(levels: Sequence[float]) -> Array:
    return np.asarray(0.5 + np.outer(levels, [-0.5, 0.5]))


def wald_spread(
    fit: Result, covariance: Array, quantity: Quantity, levels: Sequence[float], step: float
) -> Spread:
    """Wald's interval: on a scale with no bounds for an estimate, and as it is for a function."""
    names, values = list(values_of(fit)), np.array(list(values_of(fit).values()))
    z = special.ndtri(tails(levels))
    errors = np.sqrt(np.diag(covariance))
    if name := quantity.estimate_among(names):
        value, se = values[names.index(name)], errors[names.index(name)]
        model = specification_of(fit.model)
        limits = _through(model.distribution_of(name), value, z * se)
        return Spread(value, se, limits.clip(*model.bounds.get(name, (-np.inf, np.inf))))
    # The delta method. What has no standard error still moves, so that it passes its NaN on.
    steps = step * np.where(np.isnan(errors), np.abs(values), errors)
    steps[np.isin(names, list(fit.model.fixed))] = 0
    found = quantity.over(names, values + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)]))
    up, down = np.split(found[1:], 2)
    with np.errstate(all="ignore"):
        # A change at the level of rounding is none.
        used = ~np.isclose(up, down, rtol=1e-13, atol=0) & (steps > 0)
        slopes = (up - down)[used] / (2 * steps[used])
        variance = slopes @ covariance[np.ix_(used, used)] @ slopes if used.any() else np.nan
    se = np.sqrt(np.maximum(variance, 0))
    return Spread(found[0], se, found[0] + z * se)


def empirical(draws: Array, levels: Sequence[float]) -> Spread:
    """Thai et al. (2014), eq. 3, and the (B + 1) alpha-th order statistics, where they exist."""
    shares, count = tails(levels), len(draws)
    if count < 2 or not np.isfinite(draws).all():
        return Spread(np.median(draws) if count else np.nan, np.nan, np.nan * shares)
    median = float(np.median(draws))
    limits = np.quantile(draws, shares, method="weibull")
    limits[(count + 1) * shares[:, 0] < 1 - 1e-9] = np.nan
    return Spread(median, np.sqrt(np.sum((draws - median) ** 2) / (count - 1)), limits)


def _through(link: Parameter, value: float, distances: Array) -> Array:
    if not np.isfinite(distances).all():
        return np.nan * distances
    centre = link_of(link).to_gaussian(value)
    slope = link_of(link).slope(centre)
    with np.errstate(all="ignore"):
        return np.asarray(link_of(link).to_natural(centre + distances / slope))
