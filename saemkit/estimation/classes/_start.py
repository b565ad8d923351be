"""The approach to the highest of a mixture's many peaks.

SAEM runs with each subject in one class, at first by lot. EM then starts from many ways of parting
the subjects. If the classes differ by more than the means of random effects, its quadratics hold
only nearby, so the two take turns.
"""

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError
from saemkit.estimation._approach import Approach, run_saem
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._settings import Settings
from saemkit.estimation._start import Start
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.classes._em import Quadratics, Solutions
from saemkit.estimation.likelihood._classes import summed
from saemkit.problem._classes import drawn_classes
from saemkit.problem._problem import Problem

_STARTS = 16  # For each class beyond the first.
_WARM_UP = 2  # Iterations with the subjects parted as they were at the start.
_HEATS = (1, 5), (4, 10), (8, 15)  # One in so many starts goes on for so many iterations.
_SAME, _FAR_BELOW = 0.05, 3.0  # In log-likelihood, by the quadratics.
_MOST_TURNS, _WORTH_A_TURN = 8, 0.5


def approach_classes(
    problem: Problem,
    start: Start,
    settings: Settings,
    generator: np.random.Generator,
    pool: ThreadPool,
) -> Approach:
    """It ends on the problem that has a copy of every subject in each class."""
    parameters, classes = problem.parameters, start.classes
    shifted = [x.owner for x in parameters.effects if x.name in parameters.class_effects]
    reads_class = problem.specification.reads_class
    is_shift = not reads_class and max(shifted) < problem.layout.between
    entries = np.arange(len(parameters.entries)) if reads_class else np.array(shifted)
    best: tuple[float, Approach] | None = None
    for _ in range(_MOST_TURNS):
        try:
            known = run_saem(problem.in_classes(classes), start, settings, generator, pool)
        except ModelError:  # A class that is nearly empty cannot inform all its estimates.
            if best is None:
                raise
            break
        here = _on_copies(problem, known, known.values)
        quadratics = Quadratics(here, here.modes(pool))
        with np.errstate(all="ignore"):
            found = _first_solutions(quadratics, here, start.values, entries, generator)
            count = len(found.weights)
            for share, iterations in _HEATS:
                found = quadratics.improved(found.best(max(count // share, 2)), iterations)
        rivals = [_on_copies(problem, known, x) for x in _distinct(quadratics, found)]
        if is_shift and len(rivals) == 1:
            return rivals[0]
        judged = [
            (*_laplace(x, pool), x) for x in [*rivals, *[here] * (not is_shift or not rivals)]
        ]
        height, weights, leader = max(judged, key=lambda x: x[0])
        gain = height - best[0] if best else np.inf
        best = best if best and gain <= 0 else (height, leader)
        if is_shift or gain < _WORTH_A_TURN:
            break
        classes = drawn_classes(weights.reshape(problem.expanded.copies, -1).T, generator)
        start = start._replace(values=leader.values)
    assert best
    return best[1]


def _on_copies(problem: Problem, known: Approach, values: dict[str, float]) -> Approach:
    """Bounds are left for Newton's method, since those of one labelling may not hold another."""
    expanded = problem.expanded
    coordinates = Coordinates(expanded, known.coordinates.scale, problem.parameters.fixed)
    return Approach(
        coordinates,
        coordinates.population(values),
        np.tile(known.z, (expanded.copies, 1, 1)),
        np.vstack([known.trace, list(values.values())]),
        (*known.phases, "classes"),
        known.settled,
    )


def _first_solutions(
    quadratics: Quadratics,
    here: Approach,
    given: dict[str, float],
    entries: Array,
    generator: np.random.Generator,
) -> Solutions:
    """From where SAEM ended and where it began, and from cuts across the subjects' scores."""
    coordinates, count = here.coordinates, here.coordinates.problem.copies
    shares = coordinates.problem.parameters.shares(given)
    own = [quadratics.at(x, shares) for x in (here.population, coordinates.population(given))]
    scores, starts = quadratics.scores(entries), _STARTS * (count - 1)
    lines = generator.standard_normal((starts, len(scores))) @ scores
    ranks = (lines.argsort(axis=1).argsort(axis=1) + 0.5) / lines.shape[1]
    strata = generator.permuted(np.tile(np.arange(starts), (count - 1, 1)), axis=1)
    classes = (ranks > (strata[..., None] + 0.5) / starts).sum(axis=0)
    parted = (classes[:, None] == np.c_[:count]) + 1e-3
    parted = parted * quadratics.is_possible.reshape(count, -1)
    parted = (parted / parted.sum(axis=1, keepdims=True)).reshape(starts, -1)
    weights = np.vstack([np.nan_to_num(x.weights, nan=1 / count) for x in own] + [parted])
    moves, omega = (np.repeat(x, len(weights), axis=-1) for x in own[0][:2])
    first = Solutions(moves, omega, weights, np.zeros(len(weights)))
    return quadratics.improved(first, _WARM_UP, classify=False)


def _distinct(quadratics: Quadratics, found: Solutions) -> list[dict[str, float]]:
    found = found.best(len(found.weights))
    logs = found.log_likelihood
    with np.errstate(invalid="ignore"):
        kept = (np.diff(logs, prepend=np.inf) < -_SAME) & (logs > logs[0] - _FAR_BELOW)
    return [quadratics.values(found, k) for k in np.flatnonzero(kept).tolist()]


def _laplace(approach: Approach, pool: ThreadPool) -> tuple[float, Array]:
    """The log-posterior by Laplace's approximation, and the probability of each copy."""
    logs = approach.modes(pool).laplace(approach.factor)
    by_subject, weights = summed(approach.coordinates, approach.population.beta, logs)
    penalty = approach.coordinates.problem.specification.penalty(approach.values)
    return float(by_subject.sum() - penalty / 2), weights
