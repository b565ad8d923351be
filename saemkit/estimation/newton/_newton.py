"""Newton's method on the importance-sampled likelihood: it ends a fit, and judges convergence."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._settings import Settings, patience
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.estimation.newton._mixture import surface_of
from saemkit.estimation.newton._surface import Surface
from saemkit.kernels.density._population import Population

# A curvature of 1 is that of a single coordinate, with the others held.
_FLAT = 1e-3  # Below ten times this, an axis is probed and not trusted to a quadratic.
_RIDGE, _BOWL = 0.07, 0.3  # The least curvature of each. A bowl is nearly quadratic.
_SMALL_IMPROVEMENTS = 3, 40  # Times the tolerance, on a ridge and in a bowl: the last step's.
# The excess of -2LL that Monte Carlo error may be expected to leave, as a share of the tolerance.
# One estimate can make most of it, so it is often several times its mean.
_NOISE = 1 / 3
_DAMPINGS = [0, 0.02, 0.1, 1, 10]  # Levenberg's, around a single coordinate's curvature.
_PROBES = 2.0 ** np.arange(
    6
)  # In rough standard errors, along an axis that is flat or curves upwards.
_USUAL_STEPS, _USUAL_SOLVES = 2, 300  # For the progress bar. The solves are a subject's in a step.
_SMALLEST_SD = 0.01  # In rough standard errors. It keeps Omega invertible, at no cost.


class NewtonResult(NamedTuple):
    path: list[Population]
    shortfall: float  # The fall in -2LL that one more step promises.
    noises: Array  # By subject: the excess of -2LL that its Monte Carlo error may leave.


class NewtonStep(NamedTuple):
    move: Array
    fall: float  # In -2LL.
    noises: Array
    is_last: bool  # Whether the next would gain less than the tolerance.


def maximise(
    sampler: ImportanceSampler, most_steps: int, settings: Settings, pool: ThreadPool
) -> NewtonResult:
    """Steps until -2LL falls by less than the tolerance. The sampler is left before the last."""
    path, no_noise = [sampler.population], np.zeros(len(sampler.subjects))
    pool.progress.begin("Newton steps", _USUAL_STEPS * sampler.work(_USUAL_SOLVES))
    while len(sampler.coordinates.owners):
        surface = surface_of(sampler, patience(settings))
        if (step := _next_step(surface, settings.tolerance)) is None:
            return NewtonResult(path, np.inf, no_noise)
        if len(path) > most_steps:
            return NewtonResult(path, step.fall, step.noises)
        path.append(_moved(surface, step.move))
        if step.is_last:
            return NewtonResult(path, 0.0, step.noises)
        sampler.move_to(path[-1])
    return NewtonResult(path, 0.0, no_noise)


def _next_step(surface: Surface, tolerance: float) -> NewtonStep | None:
    """Adds samples until their noise is small beside the step. None if the model fails nearby."""
    while True:
        score, information = surface.score(), surface.information()
        if not np.isfinite(information + score).all():
            return None
        curvatures, axes = np.linalg.eigh(information)
        moves = _damped_steps(score, curvatures, axes)
        promised, noises = score @ moves[0], _noises(surface, moves[0], curvatures, axes)
        # Where the quadratic is right about a small fall, what it leaves is smaller still.
        # Along a ridge, which may bend, that takes a smaller fall.
        small = tolerance * np.interp(curvatures[0], [_RIDGE, _BOWL], _SMALL_IMPROVEMENTS)
        target = _NOISE * tolerance if promised < small + noises.sum() else promised / 8
        if not surface.sample_more(noises, target):
            break
    least = max(tolerance, 2 * noises.sum())
    if curvatures[0] > _RIDGE:
        if promised < tolerance:
            return NewtonStep(moves[0], promised, noises, True)
        fall, error = surface.fall(moves[0])
        if abs(promised - fall) < promised / 4 + 2 * error:
            # Where the quadratic is off, about this much of the fall remains along the step.
            is_spent = promised < small and (promised - fall) ** 2 / promised < tolerance / 4
            return NewtonStep(moves[0], promised, noises, is_spent or promised < least)
    uphill = axes * np.copysign(1, score @ axes)
    move, fall = _line_search(surface, moves, uphill.T[curvatures < 10 * _FLAT], tolerance)
    return NewtonStep(move, fall, noises, fall < least)


def _line_search(
    surface: Surface, steps: Array, flat_axes: Array, tolerance: float
) -> tuple[Array, float]:
    """The best of the steps, or twice it, and then a move along each flat axis. And its fall."""
    best, fall = np.zeros_like(steps[0]), 0.0
    for move in steps:
        if (found := surface.fall(move)[0]) > fall:
            best, fall = move, found
        elif fall > 0:
            break
    for further in best[None], *(np.outer(_PROBES, axis) for axis in flat_axes):
        moves = best + further
        if abs(surface.fall(moves[-1])[0] - fall) < tolerance / 4:
            continue  # It is level to the end, as at a boundary.
        for move in moves:
            # Of moves that do as well, the shortest is kept: a longer one may be chasing noise.
            if (found := surface.fall(move)[0]) > fall + tolerance / 4:
                best, fall = move, found
            elif found < fall - tolerance:
                break
    return best, fall


def _noises(surface: Surface, move: Array, curvatures: Array, axes: Array) -> Array:
    """What each subject's error in the step costs. On a flat axis, that can only be so much."""
    variances = (surface.score_errors(move) @ axes) ** 2
    floor = np.sqrt(variances.sum(axis=0)) / 4 + _FLAT
    return np.asarray((variances / np.maximum(np.abs(curvatures), floor)).sum(axis=1))


def _damped_steps(score: Array, curvatures: Array, axes: Array) -> Array:
    """Newton's step, then ever shorter ones. No axis moves more than 20 rough standard errors."""
    slopes = score @ axes
    steps = slopes / (np.abs(curvatures) + np.c_[_DAMPINGS] + np.abs(slopes) / 20 + 1e-9)
    return np.asarray(steps @ axes.T)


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
