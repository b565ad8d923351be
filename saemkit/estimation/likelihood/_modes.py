"""The subjects' conditional modes, and the information in their data there."""

import numpy as np
from scipy import special

from saemkit._arrays import Array
from saemkit._errors import ModelError, first_few
from saemkit.estimation._threads import ThreadPool
from saemkit.kernels.density._laplace import new_laplace
from saemkit.kernels.density._population import Design, Population
from saemkit.kernels.density._records import Records, efforts, new_individual
from saemkit.kernels.importance._modes import MOST_MODES, Mixture, Modes, find_modes
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem

ROUGH_MODE = 1e-3  # In log-density: close enough to centre a proposal.


class ModeFinder:
    """It holds each subject's modes from its last search."""

    def __init__(self, records: Records, design: Design, pool: ThreadPool) -> None:
        # A trial step can overshoot until a parameter overflows. That biases nothing.
        self._records, self._design, self._pool = records.uncounted(), design, pool
        subjects, entries = design.offset.shape
        rows = MOST_MODES * subjects
        shapes = (records.effects,), (entries,), (entries,), (entries, entries)
        modes = Modes(*(np.zeros((rows, *shape)) for shape in shapes))
        self.mixture = Mixture(
            np.zeros(subjects, np.intp), modes, np.zeros(rows), np.zeros(rows, np.intp)
        )

    @property
    def best(self) -> Modes:
        return Modes(*(x[: len(self.mixture.counts)] for x in self.mixture.modes))

    def rows(self, subjects: Array) -> Array:
        """Those of all these subjects' modes."""
        counts = self.mixture.counts
        ranks, places = np.nonzero(np.arange(MOST_MODES)[:, None] < counts[subjects])
        return np.asarray(ranks * len(counts) + subjects[places])

    def search(
        self, population: Population, starts: Array, tolerance: float, subjects: Array
    ) -> None:
        """Replaces these subjects' modes by those reached from starts[subject, effect, lane]."""
        records, design, lanes = self._records, self._design, LaneArray.of(starts)

        def task(part: Array) -> None:
            memory = new_individual(records), new_laplace(records.effects)
            find_modes(records, design, population, lanes, tolerance, self.mixture, part, *memory)

        work = 5 * len(records.scale) * WIDTH * efforts(records)[subjects].sum()
        self._pool.share(task, subjects, work)
        # A subject's data may be impossible in one latent class, which then has no derivatives.
        failed = subjects[~np.isfinite(self.mixture.log_likelihood[subjects])]
        self.mixture.modes.gradient[failed] = self.mixture.modes.information[failed] = 0
        self.mixture.log_likelihood[failed] = -np.inf

    def laplace(self, factor: Array) -> Array:
        """By subject: Laplace's log-likelihood at the highest mode, up to a constant."""
        size, modes = len(factor), self.best
        with np.errstate(all="ignore"):
            precision = np.eye(size) + factor.T @ modes.information[:, :size, :size] @ factor
            penalty = (modes.z**2).sum(axis=1) + np.linalg.slogdet(precision)[1]
            found = self.mixture.log_likelihood[: len(modes.z)] - penalty / 2
        return np.where(np.isfinite(found), found, -np.inf)

    def with_known(self, starts: Array, typical: Array, factor: Array) -> Array:
        """The starts, with each subject's modes in its first lanes.

        A mode goes where its quadratic puts it in this population. With z held, it might be lost.
        """
        subjects, size = len(starts), len(factor)
        rows, starts = self.rows(np.arange(subjects)), starts.copy()
        z, phi, _, information = (x[rows] for x in self.mixture.modes)
        # Only the change is followed: at a kink, the quadratic's own peak is not the mode.
        moved = phi - typical[rows % subjects]
        moved[:, :size] -= z @ factor.T
        pull = (information[:, :size] @ moved[..., None])[..., 0] @ factor
        precision = np.eye(size) + factor.T @ information[:, :size, :size] @ factor
        step = np.linalg.solve(precision, pull[..., None])[..., 0]
        starts[rows % subjects, :, rows // subjects] = z + step
        return starts


def chances_of_misfit(problem: Problem, modes: Modes) -> Array:
    """By subject: the chance of such large residuals and effects, were the model and mode right.

    In a linear model, their sum of squares is chi-square on the number of observations.
    """
    outputs = outputs_at(problem.records.uncounted(), modes.phi[None])
    squares = np.nan_to_num(problem.family.gaussian.working_residuals(outputs).residuals) ** 2
    squares = problem.observations.sum_by_subject(squares) + (modes.z**2).sum(axis=1)
    return np.asarray(special.chdtrc(np.diff(problem.observations.first), squares))


def marginal_information(information: Array, factor: Array) -> Array:
    """Each subject's information on its typical phi, less what its random effects absorb."""
    reach = information[:, :, : len(factor)] @ factor
    precision = np.eye(len(factor)) + factor.T @ reach[:, : len(factor)]
    return np.asarray(information - reach @ np.linalg.solve(precision, reach.transpose(0, 2, 1)))


def check_modes(problem: Problem, mixture: Mixture) -> None:
    failed = ~np.isfinite(mixture.log_likelihood[: len(mixture.counts)])
    failed &= np.tile(failed.reshape(problem.copies, -1).all(axis=0), problem.copies)
    if failed.any():
        raise ModelError(
            "No parameters were found at which the model gives a finite prediction and a positive "
            f"SD for subject {first_few(problem.table.subject_labels[failed].tolist())}. "
            "Check the equations for that subject's data, and the initial values."
        )
