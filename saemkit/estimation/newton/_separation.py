"""Estimates that have no maximum, as they only make some observations ever more certain.

That is separation (Albert and Anderson 1984). It also arises in a group with no events, and from a
category at the end of a scale that nobody is in.
"""

from typing import NamedTuple

import numpy as np

from saemkit._errors import first_few
from saemkit.estimation._coordinates import Coordinates
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem

# A fit stops when -2LL has about 0.02 left to gain, so the vanishing tails are smaller than this.
_VANISHING = 0.05
_STEP = 1e-4  # Of a parameter's size, for a central difference.
_SINGULAR, _INVOLVED = 1e-6, 1e-3  # Relative, and well above that difference's error.


class Separation(NamedTuple):
    names: list[str]
    cautions: list[str]


def find_separation(coordinates: Coordinates, values: dict[str, float]) -> Separation:
    """Seeks directions in which only vanishing tails of the observations' distributions change."""
    problem, scale = coordinates.problem, coordinates.scale
    empty = empty_categories(problem)
    if problem.is_measured.all() or not coordinates.effects:
        return Separation([], empty)
    phi, steps = problem.parameters.typical(values), _STEP * np.diag(scale)[:, None]
    outputs = outputs_at(problem.records.uncounted(), np.r_[phi[None], phi + steps, phi - steps])
    tails = problem.family.tails(outputs)
    with np.errstate(all="ignore"):
        # Whatever has no tails informs through its mean, its SD or its density.
        others = np.stack([outputs.mean / outputs.sd[0], np.log(outputs.sd)])
        logs = np.where(np.isnan(tails[:, :1]), others, np.log(tails))
        is_sure = (tails[:, 0] < _VANISHING) & ~problem.is_measured
        densities = problem.family.log_densities(outputs)
        is_unsure = np.abs(densities[0]) > _VANISHING
        is_unsure &= ~(tails[:, 0].sum(axis=0) < 1 - 1e-9)  # A density, and no probability.
        up, down = np.split(np.r_[logs, densities[None] * is_unsure][:, 1:], 2, axis=1)
        slopes = np.nan_to_num(up - down, posinf=0, neginf=0).transpose(0, 2, 1)
    columns = np.column_stack([x.column for x in coordinates.effects])
    slopes = slopes[:, :, coordinates.design.owner] * columns[problem.observations.subject_of]
    slopes /= np.maximum(np.sqrt((slopes**2).sum(axis=(0, 1))), 1e-300)
    vanishing = slopes[:2][is_sure]
    rest = np.r_[slopes[:2][~is_sure], slopes[2]]
    squares, axes = np.linalg.eigh(rest.T @ rest)
    free = axes[:, squares < _SINGULAR**2]
    _, sizes, axes = np.linalg.svd(vanishing @ free, full_matrices=False)
    directions = free @ axes[sizes > _SINGULAR].T
    is_involved = np.linalg.norm(directions, axis=1) > _INVOLVED
    names = [x.name for x, own in zip(coordinates.effects, is_involved, strict=True) if own]
    if not names or problem.specification.penalty.centres.keys() & set(names):
        return Separation([], empty)
    moves = np.linalg.norm(slopes[:2] @ directions, axis=2) * is_sure
    rows = problem.observations.rows[moves.max(axis=0) > _INVOLVED * moves.max()]
    caution = (
        f"Perfect separation: {first_few(names, 12)} can go on without limit, since that only "
        f"rules out values that were not observed ({problem.table.locate(rows)}). "
        "There is no estimate, and no standard error. Merge groups or categories, or give "
        "them priors."
    )
    return Separation(names, [*empty, caution])


def empty_categories(problem: Problem) -> list[str]:
    cautions, observations = [], problem.observations
    for name, categories in problem.categories.items():
        own = observations.counted & (observations.output_of == problem.model.outputs.index(name))
        if len(empty := np.setdiff1d(categories, problem.family.observed[own])) and own.any():
            cautions.append(
                f"Nobody is in category {first_few([f'{x:g}' for x in empty])} of {name}, so the "
                "data cannot place its threshold. Take a logit out, or fix it."
            )
    return cautions
