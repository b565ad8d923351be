"""Estimates that lie at the edge of their range, where a standard error means nothing."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation.newton._bounds import holds_back
from saemkit.estimation.newton._surface import Surface
from saemkit.kernels.density._population import Population
from saemkit.model._names import SHARES
from saemkit.model._parameters import LogNormal, Normal, link_of

_SAME_FIT = 0.02  # In -2LL: the default tolerance of a fit.
_PLAINLY_WORSE = 5.0  # In -2LL. So large a loss shows on rough values, which cost less.
_WELL_INFORMED = 25.0  # In -2LL. A move that the linearised model puts above this is not tried.
_FAR = 8.0  # On the Gaussian scale: a factor of 3000, after which a value no longer matters.


class Boundaries(NamedTuple):
    """The estimates that lie on a boundary, and what to tell the user."""

    held: Array  # Which coordinates stay at their edge while the others' errors are found.
    names: list[str]
    notes: list[str]
    cautions: list[str]


def boundary_notes(notes: Iterable[str]) -> list[str]:
    """Those of a fit's notes that are on an edge or a bound. A saved fit holds only their words."""
    return [note for note in notes if "standard error" in note]


def no_boundaries(surface: Surface) -> Boundaries:
    return Boundaries(np.zeros(len(surface.origin), bool), [], [], [])


def find_boundaries(surface: Surface) -> Boundaries:
    """Finds the estimates for which a move to the boundary costs nothing, and the reverse does."""
    coordinates, problem = surface.coordinates, surface.coordinates.problem
    boundaries = no_boundaries(surface)
    beta, factor = coordinates.population_at(surface.origin)

    def costs_nothing(*populations: Population) -> bool:
        """Whether -2LL is no worse at any of these. The nearest comes first."""
        moves = [(coordinates.vector(p) - surface.origin) / surface.rough_se for p in populations]
        return surface.linearised_cost(moves[0]) < _WELL_INFORMED and all(
            surface.fall(move, rough=True)[0] > -_PLAINLY_WORSE
            and surface.fall(move)[0] > -_SAME_FIT
            for move in moves
        )

    for j, (name, _, _) in enumerate(coordinates.effects):
        parameter = problem.parameters.entries.get(name)
        if parameter is None or isinstance(parameter, Normal) or name.startswith(SHARES):
            continue
        push = _FAR * (np.arange(len(beta)) == j)
        down, up = (
            costs_nothing(*(Population(beta + times * side * push, factor) for times in (1, 3)))
            for side in (-1, 1)
        )
        if down != up:
            boundaries.held[j] = True
            boundaries.names.append(name)
            # Beyond a family's own limit, such as no extra zeros, there is nothing to allow.
            is_limit = not up and any(name in x.edges for x in problem.specification.outputs)
            if caution := not is_limit and holds_back(surface, j, up):
                boundaries.cautions.append(caution)
                continue
            needless = (
                "A model without it"
                if isinstance(parameter, LogNormal)
                else "A model that fixed it there"
            )
            boundaries.notes.append(
                f"{name} tends to {link_of(parameter).range[up]:g}, the edge of its range, so it "
                f"has no standard error. {needless} would fit as well."
            )

    for k, effect in enumerate(problem.parameters.random):
        name, level = effect.parameter, " between occasions" * effect.within
        level += f" where {effect.group}" * bool(effect.group)
        if np.nan_to_num(np.delete(coordinates.held[k], k)).any():
            continue  # A fixed covariance keeps it from 0.
        if np.isnan(coordinates.held_variance[k]):
            none, wide = factor.copy(), factor.copy()
            none[k], wide[k, k] = 0, wide[k, k] + surface.scale[k]
            is_moot = name in boundaries.names
            if is_moot or (
                costs_nothing(Population(beta, none)) and not costs_nothing(Population(beta, wide))
            ):
                boundaries.held[len(beta) :] |= coordinates.factor_rows == k
                boundaries.names.append(effect.variance)
                boundaries.names.extend(
                    n for n, pair in problem.parameters.covariances.items() if k in pair
                )
                fate = "means nothing at that edge" if is_moot else "tends to 0"
                boundaries.notes.append(
                    f"The variance of {name}{level} {fate}, so it has no standard error."
                    + f" The model would fit as well with {effect.flag}=False."
                    * (not is_moot and not effect.group)
                )
                continue
        if (shared := np.linalg.norm(factor[k, :k])) > 0:
            tied = factor.copy()
            tied[k, :k], tied[k, k] = factor[k, :k] * np.linalg.norm(factor[k]) / shared, 0
            linked = [problem.parameters.random[m] for m in np.flatnonzero(factor[k, :k])]
            others = [x.parameter for x in linked if x.variance not in boundaries.names]
            if others and costs_nothing(Population(beta, tied)):
                boundaries.notes.append(
                    f"The correlation of {name} with {' and '.join(others)}{level} tends to "
                    "±1: it has no random effect of its own. The standard errors assume that this "
                    "is so."
                )
    return boundaries
