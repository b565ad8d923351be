"""The maximisation step, with parameter expansion.

The expanded model is phi = C beta + A eta, with eta ~ N(C alpha, Omega) (Liu, Rubin and Wu 1998).
The draws of eta give alpha and Omega, as in eqs. 2.2 and 2.3 of the saemix guide. The data's
density gives beta and A, by one Gauss-Newton step. Then the model is reduced to A = I, alpha = 0.
"""

import math

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import routine
from saemkit.kernels.density._population import Design, Population
from saemkit.kernels.numerics._linalg import cholesky, cholesky_solve, invert_lower, multiply
from saemkit.kernels.saem._state import FreeParameters, Iteration, State, Statistics, Update

_LONGEST_STEP = 0.3  # Of a parameter's size. It is a trust region for the Gauss-Newton step.
_JITTER = 1e-10  # Relative. It keeps a correlation of 1 from stopping a factorisation.


@routine
def maximise(state: State, step: Iteration) -> None:
    """Updates `state.population` from `state.averaged`, whose second moments it overwrites."""
    design, free, averaged, update = state.design, state.free, state.averaged, state.update
    (beta, factor), omega = state.population, averaged.second
    inverse, expansion, spare = update.squares[0], update.squares[1], update.squares[2]
    invert_lower(factor, inverse)
    _estimate_means(design, free, averaged.cross, step.gain, inverse, update)
    _centre_covariance(design, free, averaged.cross, step.gain, update.alpha, omega)
    _gauss_newton(free, averaged, step, state.population, update)

    # The reduction, from the expanded model to the plain one.
    _expanded_factor(free, update.move, factor, spare)
    multiply(spare, inverse, expansion)
    for j, coefficient in enumerate(free.coefficient):
        if coefficient >= 0:
            beta[coefficient] += update.move[j]
    _absorb(design, free, expansion, update.alpha, beta)
    multiply(expansion, omega, spare)
    multiply(spare, expansion.T, omega)

    _constrain(free, step.cooling, factor, omega)
    invert_lower(factor, inverse)
    multiply(inverse, expansion, update.carry)


@routine
def _absorb(
    design: Design, free: FreeParameters, expansion: Array, alpha: Array, beta: Array
) -> None:
    """Adds A C alpha to C beta, as nearly as each parameter's own columns allow.

    Near a correlation of 1 the entries of A are huge, and cancel only when all are counted.
    """
    for j, a in enumerate(design.owner):
        for m, b in enumerate(design.owner):
            if max(a, b) < len(expansion):
                beta[j] += expansion[a, b] * free.gram[j, m] * alpha[m]


@routine
def _estimate_means(
    design: Design,
    free: FreeParameters,
    cross: Array,
    gain: float,
    inverse: Array,
    update: Update,
) -> None:
    """alpha, by generalised least squares of eta on the design (eq. 2.2)."""
    alpha, system, precision = update.alpha, update.system, update.squares[2]
    multiply(inverse.T, inverse, precision)
    count = 0
    while count < len(alpha) and design.owner[count] < len(inverse):
        count += 1
    for j in range(count):
        alpha[j] = 0.0
        for k in range(len(inverse)):
            alpha[j] += gain * precision[design.owner[j], k] * cross[j, k]
        for m in range(j + 1):
            system[j, m] = precision[design.owner[j], design.owner[m]] * free.gram[j, m]
        system[j, j] *= 1.0 + _JITTER
    cholesky(system, count)
    cholesky_solve(system, alpha, count)


@routine
def _centre_covariance(
    design: Design,
    free: FreeParameters,
    cross: Array,
    gain: float,
    alpha: Array,
    omega: Array,
) -> None:
    """Omega, by taking the second moments in `omega` about the new means (eq. 2.3)."""
    size = len(omega)
    for j, a in enumerate(design.owner):
        if a < size:
            for b in range(size):
                omega[a, b] -= gain * alpha[j] * cross[j, b]
                omega[b, a] -= gain * alpha[j] * cross[j, b]
            for m, b in enumerate(design.owner):
                if b < size:
                    omega[a, b] += alpha[j] * alpha[m] * free.gram[j, m]


@routine
def _gauss_newton(
    free: FreeParameters,
    averaged: Statistics,
    step: Iteration,
    population: Population,
    update: Update,
) -> None:
    """Leaves in `update.move` a step on the data's log-density, with z held.

    The scores are averaged, and not the maximisers, since those of one iteration are biased.
    """
    move, system = update.move, update.system
    for j in range(len(move)):
        for m in range(j + 1):
            system[j, m] = averaged.information[j, m]
        move[j] = averaged.score[j]
        # Damping, so that a direction with little information does not hold up the others.
        longest = _longest_step(free, population, free.row[j])
        system[j, j] = system[j, j] * (1.0 + _JITTER) + (abs(move[j]) + _JITTER / longest) / longest
    cholesky(system, len(move))
    cholesky_solve(system, move, len(move))
    excess = 1.0
    for j in range(len(move)):
        excess = max(excess, abs(move[j]) / _longest_step(free, population, free.row[j]))
    for j in range(len(move)):
        move[j] = move[j] / excess if math.isfinite(move[j]) else 0.0
        if free.is_error[free.row[j]] and step.error_cooling > 0:
            move[j] = max(move[j], 0.5 * math.log(step.error_cooling))


@routine
def _longest_step(free: FreeParameters, population: Population, parameter: int) -> float:
    size = free.scale[parameter]
    if free.has_units[parameter]:
        for j, coefficient in enumerate(free.coefficient):
            if coefficient >= 0 and free.row[j] == parameter:
                size = max(size, abs(population.beta[coefficient]))
    return float(_LONGEST_STEP * size)


@routine
def _expanded_factor(free: FreeParameters, move: Array, factor: Array, expanded: Array) -> None:
    for a in range(len(factor)):
        for b in range(len(factor)):
            expanded[a, b] = factor[a, b]
    for j, coefficient in enumerate(free.coefficient):
        if coefficient < 0:
            expanded[free.row[j], free.column[j]] += move[j]


@routine
def _constrain(free: FreeParameters, cooling: float, factor: Array, omega: Array) -> None:
    """The new factor, from Omega with its blocks, annealing (eq. 2.14) and fixed variances."""
    size = len(omega)
    for a in range(size):
        previous = 0.0
        for b in range(size):
            previous += factor[a, b] ** 2
            if not free.linked[a, b]:
                omega[a, b] = 0.0
        omega[a, a] = max(omega[a, a], cooling * previous, (_JITTER * free.scale[a]) ** 2)
    for k, held in enumerate(free.held_variance):
        if not math.isnan(held):
            # The regression of the other effects on this one is kept.
            change = (held - omega[k, k]) / omega[k, k] ** 2
            for a in range(size):
                factor[0, a] = omega[k, a]
            for a in range(size):
                for b in range(size):
                    omega[a, b] += change * factor[0, a] * factor[0, b]
    for a in range(size):
        for b in range(size):
            factor[a, b] = omega[a, b] if b <= a else 0.0
        factor[a, a] *= 1.0 + _JITTER
    cholesky(factor, size)
