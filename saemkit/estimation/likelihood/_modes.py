"""The subjects' conditional modes, and the information in their data there."""

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError, first_few
from saemkit.estimation._threads import ThreadPool
from saemkit.kernels.density._laplace import new_laplace
from saemkit.kernels.density._population import Design, Population
from saemkit.kernels.density._records import Records, efforts, new_individual
from saemkit.kernels.importance._modes import Modes, find_modes
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem


def modes_at(
    records: Records,
    design: Design,
    population: Population,
    starts: Array,
    tolerance: float,
    pool: ThreadPool,
) -> Modes:
    """Each subject's best mode, from starts[subject, effect, lane] of z."""
    (subjects, parameters), size, lanes = design.offset.shape, starts.shape[1], LaneArray.of(starts)
    shapes = (size,), (parameters,), (parameters,), (parameters, parameters)
    modes = Modes(*(np.zeros((subjects, *shape)) for shape in shapes))
    # A trial step can overshoot until a parameter overflows. It is shortened, and biases nothing.
    records = records.uncounted()

    def task(part: Array) -> None:
        memory = new_individual(records), new_laplace(size)
        find_modes(records, design, population, lanes, tolerance, modes, part, *memory)

    pool.share(task, np.arange(subjects), 5 * parameters * WIDTH * efforts(records).sum())
    return modes


def marginal_information(information: Array, factor: Array) -> Array:
    """Each subject's information on its typical phi, less what its random effects absorb."""
    reach = information[:, :, : len(factor)] @ factor
    precision = np.eye(len(factor)) + factor.T @ reach[:, : len(factor)]
    return np.asarray(information - reach @ np.linalg.solve(precision, reach.transpose(0, 2, 1)))


def check_modes(problem: Problem, modes: Modes) -> None:
    failed = ~np.isfinite(outputs_at(problem.records, modes.phi[None]).log_likelihood[0])
    if failed.any():
        raise ModelError(
            "No parameters were found at which the model gives a finite prediction and a positive "
            f"SD for subject {first_few(problem.table.subject_labels[failed].tolist())}. "
            "Check the equations for that subject's data, and the initial values."
        )
