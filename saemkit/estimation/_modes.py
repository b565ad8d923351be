"""The subjects' conditional modes, and the information in their data there."""

import numpy as np

from saemkit.estimation._team import Team
from saemkit.kernels._density import Records, efforts
from saemkit.kernels._lanes import WIDTH, Array, LaneArray
from saemkit.kernels._mcmc import new_walker
from saemkit.kernels._modes import Climber, Modes, find_modes, new_guess
from saemkit.kernels._population import Design, Population


def modes_at(
    records: Records,
    design: Design,
    population: Population,
    starts: Array,
    tolerance: float,
    team: Team,
) -> Modes:
    """The best from starts[subject, effect, lane] of z."""
    (subjects, parameters), size, lanes = design.offset.shape, starts.shape[1], LaneArray.of(starts)
    shapes = (size,), (parameters,), (parameters,), (parameters, parameters)
    modes = Modes(*(np.zeros((subjects, *shape)) for shape in shapes))
    # A trial step can overshoot until a parameter overflows. It is shortened, and biases nothing.
    records = records.uncounted()

    def climb(part: Array, _: int) -> None:
        climber = Climber(new_walker(records), new_guess(size))
        find_modes(records, design, population, lanes, tolerance, modes, part, climber)

    team.share(climb, np.arange(subjects), 5 * parameters * WIDTH * efforts(records).sum())
    return modes


def marginal_information(information: Array, factor: Array) -> Array:
    """Each subject's in its typical phi, once the random effects have taken what they can."""
    reach = information[:, :, : len(factor)] @ factor
    precision = np.eye(len(factor)) + factor.T @ reach[:, : len(factor)]
    return np.asarray(information - reach @ np.linalg.solve(precision, reach.transpose(0, 2, 1)))
