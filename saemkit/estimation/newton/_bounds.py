"""Bounds that hold an estimate back from where the data would put it."""

from itertools import takewhile

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation.newton._surface import Surface
from saemkit.model._parameters import Parameter, link_of
from saemkit.problem._problem import Problem

_SIGNIFICANT = 3.84  # In -2LL: chi-square's 95th percentile.
_FITTED_COSTS = 0.2, 10.0  # In -2LL: clear of noise, and near enough to be a quadratic.
_PUSHES = np.log(1.5) * np.arange(1, 121)  # On the Gaussian scale, away from the bound.
_AT_THE_BOUND = 0.02  # Of the bound's size. On a logit scale that is far in the tail.
_CROWD = 0.2  # Of the subjects: more than a tail of the distribution would put there.


def holds_back(surface: Surface, coordinate: int, is_upper: bool) -> str:
    """A caution for a typical value at a bound, unless the maximum would be near there anyway.

    A bound that the user chose always gets one. At 0 or 1, which are often the true value, the
    likelihood is extrapolated: if a distance d costs a d + b d^2, then a^2 / 4b lies beyond.
    """
    name = surface.coordinates.effects[coordinate].name
    parameter = surface.coordinates.problem.parameters.entries[name]
    if np.isinf(bound := link_of(parameter).range[is_upper]):
        return ""
    if bound not in _chosen_bounds(parameter):
        pushes = -_PUSHES if is_upper else _PUSHES
        moves = np.outer(pushes, np.arange(len(surface.origin)) == coordinate) / surface.rough_se
        with np.errstate(over="ignore"):
            distances = np.abs(
                link_of(parameter).to_natural(surface.origin[coordinate] + pushes) - bound
            )
        costs = (-surface.fall(move, rough=True)[0] for move in moves)
        near = np.array(list(takewhile(lambda cost: cost < _FITTED_COSTS[1], costs)))
        if _improvement_beyond(distances[: len(near)], near) < _SIGNIFICANT:
            return ""
    return (
        f"{name} is held back by its bound of {bound:g}: the data would put it beyond. It has no "
        "standard error, and the other estimates may be biased. Widen the bounds, or choose a "
        "distribution that allows it."
    )


def _improvement_beyond(distances: Array, costs: Array) -> float:
    near = costs > _FITTED_COSTS[0]
    if near.sum() < 3:
        return 0.0
    relative = distances[near] / distances[near].max()
    b, a = np.polyfit(relative, costs[near] / relative, 1, w=relative)
    if costs[near].max() < _SIGNIFICANT or a <= 0:
        return 0.0
    return float(a * a / (4 * b)) if b > 0 else np.inf


def crowded_bounds(problem: Problem, phi: Array, known: list[str]) -> list[str]:
    """Cautions for chosen bounds at which many subjects' modes lie, though the typical may not."""
    cautions, chosen = [], {k: _chosen_bounds(x) for k, x in problem.model.parameters.items()}
    for name in (x for x, bounds in chosen.items() if bounds and x not in known):
        parameter, values = problem.parameters.entries[name], problem.individuals.natural(phi)[name]
        for bound in chosen[name] if parameter.iiv or not parameter.fixed else []:
            margin = _AT_THE_BOUND * min(abs(bound), np.ptp(link_of(parameter).range))
            if (share := np.mean(np.abs(values - bound) < margin)) > _CROWD:
                cautions.append(
                    f"{name} is held back by its bound of {bound:g}, at which {share:.0%} of the "
                    "subjects lie. The estimates may be biased. Widen the bounds."
                )
    return cautions


def _chosen_bounds(parameter: Parameter) -> list[float]:
    """Not those of a positive value or a share."""
    return (
        []
        if link_of(parameter).range == (0, 1)
        else [x for x in link_of(parameter).range if 0 < abs(x) < np.inf]
    )
