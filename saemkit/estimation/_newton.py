"""Newton's method on the importance-sampled likelihood: it ends a fit, and judges convergence."""

from typing import NamedTuple

import numpy as np

from saemkit.estimation._conditional import Conditional
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._surface import Curvatures, Surface
from saemkit.estimation._team import Team
from saemkit.kernels._lanes import Array
from saemkit.kernels._population import Population

_FLAT = 1e-3  # Curvature, where 1 is that of a single coordinate.
_RIDGE, _BOWL = 0.07, 0.3  # The least curvature of each. A bowl is nearly quadratic.
_SMALL_GAINS = 3, 40  # Times the tolerance: on a ridge, and in a bowl.
_ROUGH = 0.06  # The error in that curvature that a step can bear.
_STALE = 5  # Steps on the same points can end up chasing their error, to and fro across an edge.
_USUAL_STEPS = 3  # For the progress bar.
_SMALLEST_SD = 0.01  # In units. It keeps Omega invertible, at no cost in likelihood.


class Summit(NamedTuple):
    path: list[Population]
    shortfall: float  # The fall in -2LL that one more step promises.
    noise: float  # The excess of -2LL that Monte Carlo error in the score is expected to leave.


class Outlook(NamedTuple):
    score: Array
    noises: Array
    moves: Array
    gains: Array
    flattest: float  # The least curvature.


def climb(
    coordinates: Coordinates,
    conditional: Conditional,
    most_steps: int,
    tolerance: float,
    team: Team,
) -> Summit:
    """Leaves `conditional` near the last population of the path."""
    path, size = [conditional.population], len(coordinates.owners)
    team.begin("Newton steps", _USUAL_STEPS * conditional.work_of_curvatures(size))
    while True:
        surface = Surface(coordinates, conditional)
        if not len(surface.origin):
            return Summit(path, 0.0, 0.0)
        if (outlook := _look_around(surface, tolerance)) is None:
            return Summit(path, np.inf, 0.0)
        score, noises, moves, gains, flattest = outlook
        gain, noise = max(gains.max(), 0.0), float(noises.sum())
        if len(path) > most_steps:
            return Summit(path, gain, noise)
        # Of moves that gain alike, the first is taken: a longer one may only be chasing noise.
        best = np.argmax(gains >= gain - tolerance / 4)
        path.append(_moved(surface, moves[best] * (gains[best] > 0)))
        # Where the quadratic was right about a small gain, what it leaves is smaller still.
        # Along a ridge, which may bend, that takes a smaller gain.
        is_small = gain < tolerance * np.interp(flattest, [_RIDGE, _BOWL], _SMALL_GAINS)
        if (is_small and _as_promised(score @ moves[0], gain)) or gain < max(tolerance, noise):
            return Summit(path, 0.0, noise)
        if len(path) % _STALE == 0:
            conditional.renew_points()
        conditional.follow(path[-1])


def _look_around(surface: Surface, tolerance: float) -> Outlook | None:
    """With more points until noise is small beside the gain. None if the model fails nearby."""
    found = surface.curvatures(1)
    scores = found.scores if surface.conditional.has_one_sample else surface.scores()
    while outlook := _outlook(surface, found, scores):
        gain = max(outlook.gains.max(), 0.0)
        renewed = False
        while np.sqrt(found.roughest.sum()) > max(_ROUGH, gain / 4):
            if not surface.steadier_curvatures(found, found.roughest):
                break
            renewed = True
        is_noisy = outlook.noises.sum() > max(tolerance, gain / 4)
        if renewed:
            scores = found.scores if scores is found.scores else surface.scores()
        elif is_noisy and surface.steadier_scores(outlook.noises):
            scores = surface.scores()
        else:
            break
    return outlook


def _outlook(surface: Surface, found: Curvatures, scores: Array) -> Outlook | None:
    score = scores.mean(axis=1).sum(axis=0)
    if not np.isfinite(found.information + score).all():
        return None
    curvatures, axes = np.linalg.eigh(found.information)
    moves = _candidates(score, curvatures, axes)
    is_curved = curvatures[0] > _RIDGE
    gains = surface.gains(moves[:1] if is_curved else moves)
    if is_curved and not _as_promised(score @ moves[0], gains[0]):
        gains = surface.gains(moves)
    return Outlook(score, _noises(scores, curvatures, axes), moves, gains, curvatures[0])


def _as_promised(promised: float, gain: float) -> bool:
    return bool(abs(promised - gain) < gain / 4)


def _noises(scores: Array, curvatures: Array, axes: Array) -> Array:
    """By subject. On a flat axis the error of the score can only cost so much."""
    variances = (scores @ axes).var(axis=1, ddof=1) / 2
    floor = np.sqrt(variances.sum(axis=0)) / 4 + _FLAT
    return np.asarray((variances / np.maximum(np.abs(curvatures), floor)).sum(axis=1))


def _candidates(score: Array, curvatures: Array, axes: Array) -> Array:
    """Newton's step, damped ones, and probes along any axis that is flat or curves upwards."""
    slopes = score @ axes
    dampings = np.array([0, 0.1, 1, 10])[:, None]
    steps = slopes / (np.abs(curvatures) + dampings + np.abs(slopes) / 20 + 1e-9)
    lengths = 2.0 ** np.arange(-1, 6)
    probes = [
        steps[2] + length * np.copysign(np.eye(len(score))[k], slopes[k])
        for k in np.flatnonzero(curvatures < 10 * _FLAT)
        for length in lengths
    ]
    return np.asarray(np.vstack([steps, 2 * steps[0], *probes]) @ axes.T)


def _moved(surface: Surface, move: Array) -> Population:
    coordinates = surface.coordinates
    vector = surface.origin + move * surface.units
    diagonal = len(coordinates.effects) + np.flatnonzero(
        coordinates.factor_rows == coordinates.factor_columns
    )
    smallest = _SMALLEST_SD * surface.units[diagonal]
    vector[diagonal] = np.copysign(np.maximum(np.abs(vector[diagonal]), smallest), vector[diagonal])
    return coordinates.population_at(vector)
