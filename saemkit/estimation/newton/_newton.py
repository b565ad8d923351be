"""Newton's method on the importance-sampled likelihood: it ends a fit, and judges convergence."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.estimation.newton._surface import Hessians, Surface
from saemkit.kernels.density._population import Population

# A curvature of 1 is that of a single coordinate, with the others held.
_FLAT = 1e-3  # Below ten times this, an axis is probed and not trusted to a quadratic.
_RIDGE, _BOWL = 0.07, 0.3  # The least curvature of each. A bowl is nearly quadratic.
_SMALL_IMPROVEMENTS = 3, 40  # Times the tolerance, on a ridge and in a bowl: the last step's.
_ROUGH = 0.06  # The Monte Carlo error that a curvature may have: just below a ridge's own.
_STALE = 5  # Steps on the same points can end up chasing their error, to and fro across an edge.
_USUAL_STEPS = 3  # For the progress bar.
_SMALLEST_SD = 0.01  # In rough standard errors. It keeps Omega invertible, at no cost.


class NewtonResult(NamedTuple):
    path: list[Population]
    shortfall: float  # The fall in -2LL that one more step promises.
    noise: float  # The excess of -2LL that Monte Carlo error in the score is expected to leave.


class NewtonStep(NamedTuple):
    """The candidates for one step."""

    score: Array
    noises: Array  # By subject: what the Monte Carlo error of its score may cost in -2LL.
    moves: Array
    improvements: Array  # The fall in -2LL that each move brings.
    flattest: float  # The least curvature.


def maximise(
    coordinates: Coordinates,
    sampler: ImportanceSampler,
    most_steps: int,
    tolerance: float,
    pool: ThreadPool,
) -> NewtonResult:
    """Steps until -2LL falls by less than `tolerance`. The sampler is left near the last step."""
    path, size = [sampler.proposals.population], len(coordinates.owners)
    pool.progress.begin("Newton steps", _USUAL_STEPS * sampler.allocation.work_of_hessians(size))
    while True:
        surface = Surface(coordinates, sampler)
        if not len(surface.origin):
            return NewtonResult(path, 0.0, 0.0)
        if (step := _next_step(surface, tolerance)) is None:
            return NewtonResult(path, np.inf, 0.0)
        score, noises, moves, improvements, flattest = step
        fall, noise = max(improvements.max(), 0.0), float(noises.sum())
        if len(path) > most_steps:
            return NewtonResult(path, fall, noise)
        # Of moves that do as well, the first is taken: a longer one may only be chasing noise.
        best = np.argmax(improvements >= fall - tolerance / 4)
        path.append(_moved(surface, moves[best] * (improvements[best] > 0)))
        # Where the quadratic was right about a small fall, what it leaves is smaller still.
        # Along a ridge, which may bend, that takes a smaller fall.
        is_small = fall < tolerance * np.interp(flattest, [_RIDGE, _BOWL], _SMALL_IMPROVEMENTS)
        if (is_small and _as_promised(score @ moves[0], fall)) or fall < max(tolerance, noise):
            return NewtonResult(path, 0.0, noise)
        if len(path) % _STALE == 0:
            sampler.renew_samples()
        sampler.move_to(path[-1])


def _next_step(surface: Surface, tolerance: float) -> NewtonStep | None:
    """Adds samples until their noise is small beside the step. None if the model fails nearby."""
    found = surface.hessians(1)
    scores = found.scores if surface.sampler.allocation.has_one_sample else surface.scores()
    while step := _step_from(surface, found, scores):
        fall = max(step.improvements.max(), 0.0)
        renewed = False
        while np.sqrt(found.noisiest.sum()) > max(_ROUGH, fall / 4):
            if not surface.sample_more_for_hessians(found, found.noisiest):
                break
            renewed = True
        is_noisy = step.noises.sum() > max(tolerance, fall / 4)
        if renewed:
            scores = found.scores if scores is found.scores else surface.scores()
        elif is_noisy and surface.sample_more_for_scores(step.noises):
            scores = surface.scores()
        else:
            break
    return step


def _step_from(surface: Surface, found: Hessians, scores: Array) -> NewtonStep | None:
    score = scores.mean(axis=1).sum(axis=0)
    if not np.isfinite(found.information + score).all():
        return None
    curvatures, axes = np.linalg.eigh(found.information)
    moves = _candidates(score, curvatures, axes)
    is_curved = curvatures[0] > _RIDGE
    improvements = surface.improvements(moves[:1] if is_curved else moves)
    if is_curved and not _as_promised(score @ moves[0], improvements[0]):
        improvements = surface.improvements(moves)
    return NewtonStep(score, _noises(scores, curvatures, axes), moves, improvements, curvatures[0])


def _as_promised(promised: float, fall: float) -> bool:
    """Whether the quadratic predicted the fall to within a quarter."""
    return bool(abs(promised - fall) < fall / 4)


def _noises(scores: Array, curvatures: Array, axes: Array) -> Array:
    """What each subject's error in the score costs. On a flat axis, that can only be so much."""
    variances = (scores @ axes).var(axis=1, ddof=1) / 2
    floor = np.sqrt(variances.sum(axis=0)) / 4 + _FLAT
    return np.asarray((variances / np.maximum(np.abs(curvatures), floor)).sum(axis=1))


def _candidates(score: Array, curvatures: Array, axes: Array) -> Array:
    """Newton's step, damped ones, and probes along any axis that is flat or curves upwards."""
    slopes = score @ axes
    # Levenberg's dampings, around a single coordinate's curvature. No axis moves more than 20.
    dampings = np.array([0, 0.1, 1, 10])[:, None]
    steps = slopes / (np.abs(curvatures) + dampings + np.abs(slopes) / 20 + 1e-9)
    # A flat axis is tried at half to 32 rough standard errors.
    lengths = 2.0 ** np.arange(-1, 6)
    probes = [
        steps[2] + length * np.copysign(np.eye(len(score))[k], slopes[k])
        for k in np.flatnonzero(curvatures < 10 * _FLAT)
        for length in lengths
    ]
    return np.asarray(np.vstack([steps, 2 * steps[0], *probes]) @ axes.T)


def _moved(surface: Surface, move: Array) -> Population:
    """The population after the move, with every SD kept just clear of 0."""
    coordinates = surface.coordinates
    vector = surface.origin + move * surface.rough_se
    diagonal = len(coordinates.effects) + np.flatnonzero(
        coordinates.factor_rows == coordinates.factor_columns
    )
    smallest = _SMALLEST_SD * surface.rough_se[diagonal]
    vector[diagonal] = np.copysign(np.maximum(np.abs(vector[diagonal]), smallest), vector[diagonal])
    return coordinates.population_at(vector)
