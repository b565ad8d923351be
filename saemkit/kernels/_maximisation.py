"""The maximisation step, in stochastic-approximation form, with parameter expansion.

The expanded model is phi = C beta + A eta, with eta ~ N(C alpha, Omega) (Liu, Rubin and Wu 1998).
The draws of eta give alpha and Omega, as in eqs. 2.2 and 2.3 of the saemix guide. The data's
density gives beta and A, by one Gauss-Newton step. Then the model is reduced to A = I, alpha = 0.
"""

import math
from typing import NamedTuple

from saemkit.kernels._jit import routine
from saemkit.kernels._lanes import Array
from saemkit.kernels._linalg import cholesky, cholesky_solve, invert_lower, multiply
from saemkit.kernels._population import Design, Population

_LONGEST_STEP = 0.3
_JITTER = 1e-10  # Relative. It keeps a correlation of 1 from stopping a factorisation.


class Structure(NamedTuple):
    """What may move. A direction is a coefficient, or else the entry (row, column) of L."""

    coefficient: Array  # For each direction: its index in beta, or -1.
    row: Array
    column: Array
    is_error: Array  # For each parameter.
    has_units: Array
    scale: Array
    linked: Array  # Which entries of Omega may differ from zero.
    held_variance: Array  # NaN where it is estimated.
    gram: Array  # The mean of columns' columns.
    per_occasion: float  # Subjects over occasions, which turns a sum over those into a mean.


class Statistics(NamedTuple):
    """Sums over subjects and chains: lanes while they are gathered, then floats."""

    cross: Array  # Of each column of the design times eta.
    second: Array  # Of eta eta', and of kappa kappa' times `per_occasion`.
    score: Array  # In each direction, with z held.
    information: Array


class Step(NamedTuple):
    gain: float
    cooling: float  # A variance keeps at least this share of its value.
    error_cooling: float
    share: float  # Of the subjects, whose chains move.


class Update(NamedTuple):
    """What one step leaves for the next. The draws follow it by z = carry (eta - C alpha)."""

    alpha: Array
    carry: Array
    information: Array
    move: Array
    system: Array
    squares: Array  # Four spare matrices of Omega's size.


@routine
def maximise(
    design: Design,
    structure: Structure,
    means: Statistics,
    step: Step,
    population: Population,
    update: Update,
) -> None:
    beta, factor = population
    inverse, omega = update.squares[0], update.squares[1]
    expansion, spare = update.squares[2], update.squares[3]
    invert_lower(factor, inverse)
    _regress(design, structure, means, step.gain, inverse, update)
    _covariance(design, structure, means, step.gain, factor, update.alpha, omega)
    _gauss_newton(structure, means, step, population, update)

    _expanded_factor(structure, update.move, factor, spare)
    multiply(spare, inverse, expansion)
    for j, coefficient in enumerate(structure.coefficient):
        if coefficient >= 0:
            beta[coefficient] += update.move[j]
    _absorb(design, structure, expansion, update.alpha, beta)

    multiply(expansion, omega, spare)
    multiply(spare, expansion.T, omega)
    _constrain(structure, step.cooling, factor, omega)
    invert_lower(factor, inverse)
    multiply(inverse, expansion, update.carry)


@routine
def _absorb(
    design: Design, structure: Structure, expansion: Array, alpha: Array, beta: Array
) -> None:
    """Adds A C alpha to C beta, as nearly as each parameter's own columns allow.

    Near a correlation of 1 the entries of A are huge, and cancel only when all are counted.
    """
    for j, a in enumerate(design.owner):
        for m, b in enumerate(design.owner):
            if max(a, b) < len(expansion):
                beta[j] += expansion[a, b] * structure.gram[j, m] * alpha[m]


@routine
def _regress(
    design: Design,
    structure: Structure,
    means: Statistics,
    gain: float,
    inverse: Array,
    update: Update,
) -> None:
    """alpha, by generalised least squares of eta on the design (eq. 2.2)."""
    alpha, system, precision = update.alpha, update.system, update.squares[3]
    multiply(inverse.T, inverse, precision)
    count = 0
    while count < len(alpha) and design.owner[count] < len(inverse):
        count += 1
    for j in range(count):
        alpha[j] = 0.0
        for k in range(len(inverse)):
            alpha[j] += gain * precision[design.owner[j], k] * means.cross[j, k]
        for m in range(j + 1):
            system[j, m] = precision[design.owner[j], design.owner[m]] * structure.gram[j, m]
        system[j, j] *= 1.0 + _JITTER
    cholesky(system, count)
    cholesky_solve(system, alpha, count)


@routine
def _covariance(
    design: Design,
    structure: Structure,
    means: Statistics,
    gain: float,
    factor: Array,
    alpha: Array,
    omega: Array,
) -> None:
    """Eq. 2.3: the past and the present draws, both taken about the new mean."""
    size = len(omega)
    multiply(factor, factor.T, omega)
    for a in range(size):
        for b in range(size):
            omega[a, b] += gain * (means.second[max(a, b), min(a, b)] - omega[a, b])
    for j, a in enumerate(design.owner):
        if a < size:
            for b in range(size):
                omega[a, b] -= gain * alpha[j] * means.cross[j, b]
                omega[b, a] -= gain * alpha[j] * means.cross[j, b]
            for m, b in enumerate(design.owner):
                if b < size:
                    omega[a, b] += alpha[j] * alpha[m] * structure.gram[j, m]


@routine
def _gauss_newton(
    structure: Structure, means: Statistics, step: Step, population: Population, update: Update
) -> None:
    """Scores are averaged and maximisers are not, since those of one iteration are biased."""
    move, system, averaged = update.move, update.system, update.information
    for j in range(len(move)):
        for m in range(j + 1):
            averaged[j, m] += step.gain * (means.information[j, m] - averaged[j, m])
            system[j, m] = averaged[j, m]
        move[j] = step.gain * means.score[j]
        # Damping, so that a direction with little information does not hold up the others.
        longest = _longest_step(structure, population, structure.row[j])
        system[j, j] = system[j, j] * (1.0 + _JITTER) + (abs(move[j]) + _JITTER / longest) / longest
    cholesky(system, len(move))
    cholesky_solve(system, move, len(move))
    excess = 1.0
    for j in range(len(move)):
        excess = max(excess, abs(move[j]) / _longest_step(structure, population, structure.row[j]))
    for j in range(len(move)):
        move[j] = move[j] / excess if math.isfinite(move[j]) else 0.0
        if structure.is_error[structure.row[j]] and step.error_cooling > 0:
            move[j] = max(move[j], 0.5 * math.log(step.error_cooling))


@routine
def _longest_step(structure: Structure, population: Population, parameter: int) -> float:
    size = structure.scale[parameter]
    if structure.has_units[parameter]:
        for j, coefficient in enumerate(structure.coefficient):
            if coefficient >= 0 and structure.row[j] == parameter:
                size = max(size, abs(population.beta[coefficient]))
    return float(_LONGEST_STEP * size)


@routine
def _expanded_factor(structure: Structure, move: Array, factor: Array, expanded: Array) -> None:
    for a in range(len(factor)):
        for b in range(len(factor)):
            expanded[a, b] = factor[a, b]
    for j, coefficient in enumerate(structure.coefficient):
        if coefficient < 0:
            expanded[structure.row[j], structure.column[j]] += move[j]


@routine
def _constrain(structure: Structure, cooling: float, factor: Array, omega: Array) -> None:
    """The new factor, from Omega with its blocks, annealing (eq. 2.14) and fixed variances."""
    size = len(omega)
    for a in range(size):
        previous = 0.0
        for b in range(size):
            previous += factor[a, b] ** 2
            if not structure.linked[a, b]:
                omega[a, b] = 0.0
        omega[a, a] = max(omega[a, a], cooling * previous, (_JITTER * structure.scale[a]) ** 2)
    for k, held in enumerate(structure.held_variance):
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
