"""Estimates that lie at the edge of their range, where a standard error means nothing."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from saemkit.estimation._bounds import holds_back
from saemkit.estimation._conditional import GLANCES
from saemkit.estimation._surface import Surface
from saemkit.kernels._lanes import Array
from saemkit.kernels._population import Population
from saemkit.model._parameters import LogNormal, Normal

_SAME_FIT, _PLAINLY_WORSE = 0.02, 5.0  # In -2LL.
_FAR = 8.0  # On the Gaussian scale.


class Edges(NamedTuple):
    held: Array  # Which coordinates stay at their edge while the others' errors are found.
    names: list[str]
    notes: list[str]
    cautions: list[str]


def edge_notes(notes: Iterable[str]) -> list[str]:
    """Those of a fit's notes that `find_edges` wrote. Each says what became of a standard error."""
    return [note for note in notes if "standard error" in note]


def no_edges(surface: Surface) -> Edges:
    return Edges(np.zeros(len(surface.origin), bool), [], [], [])


def find_edges(surface: Surface) -> Edges:
    """An estimate is at an edge if going there costs nothing, and going the other way does."""
    coordinates, problem = surface.coordinates, surface.coordinates.problem
    edges = no_edges(surface)
    beta, factor = coordinates.population_at(surface.origin)

    def costs_nothing(*populations: Population) -> list[bool]:
        moves = [(coordinates.vector(p) - surface.origin) / surface.units for p in populations]
        gains = surface.gains(np.array(moves), GLANCES)
        if gains.max() > -_PLAINLY_WORSE:
            gains = surface.gains(np.array(moves))
        return [bool(gain > -_SAME_FIT) for gain in gains]

    for j, (name, _, _) in enumerate(coordinates.effects):
        if (parameter := problem.parameters.get(name)) is None or isinstance(parameter, Normal):
            continue
        pushes = np.outer([-_FAR, _FAR], np.arange(len(beta)) == j)
        near = costs_nothing(*(Population(beta + push, factor) for push in pushes))
        down, up = (
            is_free and costs_nothing(Population(beta + 3 * push, factor))[0]
            for is_free, push in zip(near, pushes, strict=True)
        )
        if down != up:
            edges.held[j] = True
            edges.names.append(name)
            if caution := holds_back(surface, j, up):
                edges.cautions.append(caution)
                continue
            needless = (
                "A model without it"
                if isinstance(parameter, LogNormal)
                else "A model that fixed it there"
            )
            edges.notes.append(
                f"{name} tends to {parameter._range[up]:g}, the edge of its range, so it has no "
                f"standard error. {needless} would fit as well."
            )

    for k, effect in enumerate(problem.random):
        name, level = effect.parameter, " between occasions" * effect.within
        if np.isnan(coordinates.held_variance[k]):
            none, wide = factor.copy(), factor.copy()
            none[k], wide[k, k] = 0, wide[k, k] + surface.scale[k]
            is_moot = name in edges.names
            if is_moot or costs_nothing(Population(beta, none), Population(beta, wide)) == [
                True,
                False,
            ]:
                edges.held[len(beta) :] |= coordinates.factor_rows == k
                edges.names.append(effect.variance)
                edges.names.extend(n for n, pair in problem.covariances.items() if k in pair)
                fate = "means nothing at that edge" if is_moot else "tends to 0"
                edges.notes.append(
                    f"The variance of {name}{level} {fate}, so it has no standard error."
                    + f" The model would fit as well with {effect.flag}=False." * (not is_moot)
                )
                continue
        if (shared := np.linalg.norm(factor[k, :k])) > 0:
            tied = factor.copy()
            tied[k, :k], tied[k, k] = factor[k, :k] * np.linalg.norm(factor[k]) / shared, 0
            linked = [problem.random[m] for m in np.flatnonzero(factor[k, :k])]
            others = [x.parameter for x in linked if x.variance not in edges.names]
            if others and costs_nothing(Population(beta, tied)) == [True]:
                edges.notes.append(
                    f"The correlation of {name} with {' and '.join(others)}{level} tends to "
                    "±1: it has no random effect of its own. The standard errors assume that this "
                    "is so."
                )
    return edges
