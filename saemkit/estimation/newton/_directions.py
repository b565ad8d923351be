"""Which derivatives come from reweighting the samples, and which from moving them.

With phi held, the data's density does not depend on the typical values or on L. So one solved
sample gives their derivatives, by reweighting. That is noisy where the data say little about a
random effect, and fails as its variance nears 0. The samples are moved in those directions, and
for whatever has no random effect.
"""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.kernels.density._population import Population

# Of 1 - shrinkage. Reweighting's noise in a variance's score grows as the inverse square of that.
_INFORMED = 0.3
# The same among the subjects who give the information, as when only a few have early samples.
# Theirs may be a curved ridge, off which moved samples would fall.
_INFORMED_IN_SOME = 0.5
# In standard errors. A step this wide also sees the curvature that a kink in the model gives.
_STEP = 0.1
WIDEST = 0.5  # Of a parameter's size: the rough standard error of what the data do not inform.


class Directions(NamedTuple):
    """A subject's coordinates are the typical values of some entries of phi, then entries of L."""

    rows: Array  # [coordinate]: its entry of phi, or its row of L. A kappa's is its first.
    columns: Array  # Its column of L, or -1 for a typical value.
    reweighting: Array  # [z as L lays it out, coordinate]: the move of z that matches its row's.
    steps: Array  # [direction, coordinate]: how many steps make up the rest of a unit change.
    shifts: Array  # [direction, entry]: one step of the typical phi.
    factor_steps: Array  # [direction, row, column]: one step of L.


def choose_directions(
    coordinates: Coordinates, population: Population, marginal: Array, sizes: Array
) -> Directions:
    """`marginal` is each subject's information on its typical phi, and `sizes` are its entries'."""
    layout, factor, subjects = coordinates.problem.layout, population.factor, len(marginal)
    between, size, mean = layout.between, len(factor), marginal.mean(axis=0)
    typical = np.unique(coordinates.design.owner)
    rows, columns = np.nonzero(np.tril(coordinates.linked))
    rows, columns = np.r_[typical, rows], np.r_[np.full(len(typical), -1), columns]
    is_kappa = (between <= rows) & (rows < size)

    reweighting = np.zeros((size, len(mean)))
    own = factor[:between, :between]
    learned, axes = np.linalg.eigh(own.T @ mean[:between, :between] @ own)
    each = ((marginal[:, :between, :between] @ own @ axes) * (own @ axes)).sum(axis=1)
    in_some = (each**2).mean(axis=0) > _INFORMED_IN_SOME * np.abs(each).mean(axis=0)
    informed = axes[:, (learned > _INFORMED) | in_some]
    reweighting[:between, :between] = informed @ informed.T @ np.linalg.inv(own)
    moved = np.eye(between) - own @ reweighting[:between, :between]
    weak = _weak_directions(moved, between - informed.shape[1], mean, sizes[:between])

    occasions = coordinates.records.histories["occasions"].mean()
    folded = layout.folded(mean[: layout.size, : layout.size])
    learned = np.diag(factor.T @ folded @ factor) / occasions
    # A block of correlated kappas is reweighted whole, or not at all.
    is_weak = (coordinates.linked @ (learned <= _INFORMED)) > 0
    strong = between + np.flatnonzero(~is_weak[between:])
    reweighting[np.ix_(strong, strong)] = np.linalg.inv(factor[np.ix_(strong, strong)])
    # With no eta, a typical value's change is also one of its kappas on every occasion.
    parents = coordinates.records.kappa_parents[strong - between]
    stand_ins, parents = (
        strong[parents >= between],
        parents[parents >= between] + layout.size - between,
    )
    reweighting[:, parents] = reweighting[:, stand_ins]

    alone = np.setdiff1d(typical[typical >= layout.size], parents)
    shifts = np.zeros((len(weak) + len(alone), len(mean)))
    shifts[: len(weak), :between] = weak
    shifts[range(len(weak), len(shifts)), alone] = _step(
        subjects * mean[alone, alone], sizes[alone]
    )
    steps = np.zeros_like(shifts)
    steps[: len(weak), :between] = np.linalg.pinv(weak.T / sizes[:between, None]) @ (
        moved / sizes[:between, None]
    )
    steps[range(len(weak), len(shifts)), alone] = 1 / shifts[range(len(weak), len(shifts)), alone]

    entries = np.flatnonzero(is_kappa & np.isin(rows, np.flatnonzero(is_weak)))
    lengths = _step(subjects * np.diag(folded)[rows[entries]], sizes[rows[entries]])
    factor_steps = np.zeros((len(shifts) + len(entries), size, size))
    factor_steps[range(len(shifts), len(factor_steps)), rows[entries], columns[entries]] = lengths
    return Directions(
        rows,
        columns,
        reweighting[:, rows],
        np.vstack([steps[:, rows], np.eye(len(rows))[entries] / lengths[:, None]]),
        np.vstack([shifts, np.zeros((len(entries), len(mean)))]),
        factor_steps,
    )


def without_entries(directions: Directions, entries: Array, sizes: Array) -> Directions:
    """Leaves out the moves that are mostly of these entries of phi, on which nothing depends."""
    rows, columns, reweighting, *moves = directions
    shares = np.abs(directions.shifts) / sizes
    kept = shares[:, entries].sum(axis=1) <= 0.9 * shares.sum(axis=1)
    return Directions(rows, columns, reweighting, *(x[kept] for x in moves))


def _weak_directions(projection: Array, count: int, information: Array, sizes: Array) -> Array:
    """[direction, entry]: steps that span the projection's range, and are informed apart.

    The random effect smooths any kink, so they are measured by one subject's information.
    """
    basis = sizes[:, None] * np.linalg.svd(projection * sizes / sizes[:, None])[0][:, :count]
    values, axes = np.linalg.eigh(basis.T @ information[: len(sizes), : len(sizes)] @ basis)
    return np.asarray(basis @ axes * _step(values, 1.0)).T


def _step(information: Array, size: Array | float) -> Array:
    return np.asarray(_STEP / np.sqrt(np.maximum(information, 0) + (WIDEST * size) ** -2.0))
