"""Each subject's conditional modes, by damped Fisher scoring from a start in every lane."""

import math
from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, kernel, routine
from saemkit.kernels.density._arrow import Arrow, factorise, solve_root, solve_transpose
from saemkit.kernels.density._derivatives import differentiate
from saemkit.kernels.density._laplace import Laplace, curvature, log_volume, quadratic_at
from saemkit.kernels.density._likelihood import log_likelihood
from saemkit.kernels.density._population import (
    Design,
    Population,
    block_of,
    set_phi,
    typical_values,
)
from saemkit.kernels.density._records import Individual, Records, Workspace, arrow_of
from saemkit.kernels.numerics._lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    highest,
    lane,
    lane_numbers,
    splat,
    total,
    where,
)
from saemkit.kernels.numerics._maths import best_lane

_MOST_STEPS = 200  # A limit for a mode at a kink, where the steps only shrink.
MOST_MODES = WIDTH - 2  # For each subject. A search from them has two lanes left for new starts.
_SAME_MODE = 3.0**2  # In squared SDs of the better one, whose samples reach that far.
_NEGLIGIBLE = 9.0  # In log-mass: about a ten-thousandth of the largest mode's.


class Modes(NamedTuple):
    """At each mode: z, phi, and the data's gradient and Fisher information in phi."""

    z: Array
    phi: Array
    gradient: Array
    information: Array


class Mixture(NamedTuple):
    """Every subject's modes. With N subjects, subject i's are in rows i, i + N, ..., best first."""

    counts: Array  # [subject]
    modes: Modes
    log_likelihood: Array  # Of the data, at each mode.
    origin: Array  # The first lane that led to it.


@inline
def rows_of(mixture: Mixture, subject: int) -> range:
    subjects = len(mixture.counts)
    return range(subject, mixture.counts[subject] * subjects, subjects)


@kernel
def find_modes(
    records: Records,
    design: Design,
    population: Population,
    starts: LaneArray,
    tolerance: float,
    mixture: Mixture,
    subjects: Array,
    individual: Individual,
    ascent: Laplace,
) -> None:
    """Fills `mixture` for these subjects. A lane stops when a step promises under `tolerance`."""
    for subject in subjects:
        z = individual.z[: records.histories[subject].effects]
        typical_values(design, population.beta, subject, individual.typical)
        for k in range(len(z)):
            z[k] = starts[subject, k]
        density = _maximise(records, subject, population.factor, tolerance, individual, ascent)
        mass = density + log_volume(arrow_of(records, subject), ascent.root)
        mass = where(mass == mass, mass, -math.inf)
        matters = (mass > highest(mass) - _NEGLIGIBLE) + (density == highest(density))
        left = where(matters, density, -math.inf)
        for count in range(MOST_MODES):
            best, row = best_lane(left), subject + count * len(mixture.counts)
            _keep(z, individual.work, best, lane(density, best), mixture, row)
            same = _distances(z, individual.work.phi, mixture.modes, row) < _SAME_MODE
            mixture.counts[subject], mixture.origin[row] = count + 1, best_lane(same)
            left = where(same + (lane_numbers() == best), -math.inf, left)
            if highest(left) == -math.inf:
                break


@inline
def _keep(
    z: LaneArray, work: Workspace, own: int, log_density: float, mixture: Mixture, row: int
) -> None:
    modes = mixture.modes
    for k in range(len(z)):
        modes.z[row, k] = lane(z[k], own)
        log_density += 0.5 * modes.z[row, k] ** 2
    mixture.log_likelihood[row] = log_density
    for k in range(len(work.phi)):
        modes.phi[row, k] = lane(work.phi[k], own)
        modes.gradient[row, k] = lane(work.gradient[k], own)
        for other in range(len(work.phi)):
            modes.information[row, k, other] = lane(work.information[k, other], own)


@inline
def _distances(z: LaneArray, phi: LaneArray, modes: Modes, row: int) -> Lanes:
    """From a mode, squared, in the SDs of its Laplace approximation."""
    squares = curvature(quadratic_at(modes, row), phi[: len(z)])
    for k in range(len(z)):
        squares += (z[k] - modes.z[row, k]) * (z[k] - modes.z[row, k])
    return squares


@routine
def _maximise(
    records: Records,
    subject: int,
    factor: Array,
    tolerance: float,
    individual: Individual,
    ascent: Laplace,
) -> Lanes:
    """Moves z to a mode in each lane, and gives the log-density there."""
    work, typical, between = individual.work, individual.typical, records.between
    size = records.histories[subject].effects
    z, proposal = individual.z[:size], individual.proposal[:size]
    length = splat(1.0)
    for attempt in range(_MOST_STEPS + 1):
        log_density = set_phi(typical, factor, between, z, work.phi)
        log_density += differentiate(records, subject, work)
        slope = _scoring_direction(factor, arrow_of(records, subject), individual, ascent)
        if attempt == _MOST_STEPS or total(length * slope > tolerance) == 0:
            break
        for k in range(len(z)):
            proposal[k] = z[k] + length * ascent.mean[k]
        reached = set_phi(typical, factor, between, proposal, work.phi)
        reached += log_likelihood(records, subject, work, work.outputs)
        rise = where(log_density > -math.inf, reached - log_density, 0.0)
        for k in range(len(z)):
            z[k] = where(rise > 0.0, proposal[k], z[k])
        # The next length is the top of the parabola through what was seen, within limits.
        top = length * (length * slope) / (2.0 * (length * slope - rise))
        top = where(rise < length * slope, top, 2.0 * length)
        length = where(
            top > 0.1 * length, where(top < 2.0 * length, top, 2.0 * length), 0.1 * length
        )
    return log_density


@inline
def _scoring_direction(
    factor: Array, arrow: Arrow, individual: Individual, found: Laplace
) -> Lanes:
    """Solves (I + L' H L) ascent = L' g - z, and gives the slope along the ascent."""
    work, (ascent, root), slope = individual.work, found, splat(0.0)
    for a in range(arrow.size):
        _, stop, past = block_of(factor, arrow.between, a)
        ascent[a] = 0.0 - individual.z[a]
        for k in range(a, stop):
            ascent[a] += factor[k - past, a - past] * work.gradient[k]
    factorise(arrow, work.information, 1.0, factor, root)
    solve_root(arrow, root, ascent)
    for a in range(arrow.size):
        slope += ascent[a] * ascent[a]
    solve_transpose(arrow, root, ascent)
    return slope
