"""The two stages that search for the maximum: SAEM, then Newton's method."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import first_few
from saemkit.estimation._approach import Approach, run_saem
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._restarts import highest_peak
from saemkit.estimation._settings import Settings
from saemkit.estimation._start import Start, starting_point
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.classes._labels import relabelled
from saemkit.estimation.classes._start import approach_classes
from saemkit.estimation.likelihood._marginal import noisiest
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.estimation.newton._mixture import surface_of
from saemkit.estimation.newton._newton import NewtonResult, maximise
from saemkit.kernels.density._population import Population
from saemkit.kernels.importance._modes import Modes
from saemkit.kernels.numerics._lanes import WIDTH
from saemkit.model._constraints import at_bounds
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem
from saemkit.problem.events._failures import count_solves, failure_reports

_NOISE_ALLOWED = 10  # Times the tolerance. Noise is an estimate from two replicates, and rough.
# The chance of a misfit so gross that one subject may make a peak of its own. Real studies with
# ordinary outliers reach 1e-9.
_OUTLYING = 1e-12
_NO_ERROR = 1e-6  # Relative. Finite differences cannot resolve a smaller residual SD.
_MOST_RUNS = 20  # Of Newton's method. A bound seldom takes more than two.
_UNSETTLED = (
    "The search kept moving between bounds, or labels of classes. Try other initial values."
)


class Maximum(NamedTuple):
    """Where Newton's method ended, and how it got there."""

    problem: Problem  # With latent classes, the next two are of its copies.
    coordinates: Coordinates
    sampler: ImportanceSampler
    population: Population
    values: dict[str, float]
    trace: Array  # [iteration, estimate]
    phases: tuple[str, ...]
    converged: bool
    solves: tuple[int, int]
    cautions: tuple[str, ...]
    notes: tuple[str, ...]


def search(
    problem: Problem, settings: Settings, generator: np.random.Generator, pool: ThreadPool
) -> Maximum:
    """Newton's method runs again whenever the bounds that hold change, or the classes' order."""
    start = starting_point(problem)
    approach_by = approach_classes if problem.parameters.is_mixture else run_saem
    approach = approach_by(problem, start, settings, generator, pool)
    approach, left = _in_order(approach) or approach, set[frozenset[str]]()
    for _ in range(_MOST_RUNS):
        found = _run_newton(problem, start, approach, settings, generator, pool)
        z = np.repeat(found.sampler.modes.z[..., None], WIDTH, axis=2)
        trace = found.trace[1:], found.phases[1:], approach.settled
        ended = Approach(found.coordinates, found.population, z, *trace)
        if not (following := _in_order(ended) or _other_bounds(ended, left, generator, pool)):
            return found
        approach = following
    return found._replace(converged=False, cautions=(_UNSETTLED, *found.cautions))


def _in_order(approach: Approach) -> Approach | None:
    """None unless the classes need other labels."""
    problem, scale = approach.coordinates.problem, approach.coordinates.scale
    if problem.copies == 1 or not (values := relabelled(problem, approach.values, scale)):
        return None
    free = approach.holding({})
    return free._replace(population=free.coordinates.population(values))


def _other_bounds(
    ended: Approach, left: set[frozenset[str]], generator: np.random.Generator, pool: ThreadPool
) -> Approach | None:
    """Holds what has passed a bound, or else lets go of what would move inwards (an active set).

    `left` has the sets from which some were let go, which noise could otherwise do for ever.
    """
    problem = ended.coordinates.problem
    held = at_bounds(bounds := problem.specification.bounds, ended.values)
    if held.keys() - ended.coordinates.fixed.keys():
        return ended.holding(held)
    if not held or frozenset(held) in left:
        return None
    left.add(frozenset(held))
    free = ended.holding({})
    surface = surface_of(ImportanceSampler(*free[:3], generator, pool))
    slopes = surface.estimate_slopes()[:, [problem.parameters.estimates.index(x) for x in held]]
    sizes = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    pulls = np.linalg.pinv(slopes / sizes) @ np.nan_to_num(surface.score())
    kept = {
        name: bound
        for (name, bound), pull in zip(held.items(), pulls, strict=True)
        if (pull < 0) == (bound == bounds[name][0])
    }
    return None if kept == held else ended.holding(kept)


def _run_newton(
    problem: Problem,
    start: Start,
    approach: Approach,
    settings: Settings,
    generator: np.random.Generator,
    pool: ThreadPool,
) -> Maximum:
    """Maximises the importance-sampled likelihood from there, and judges whether it converged."""
    coordinates = approach.coordinates
    own, histories = coordinates.problem, coordinates.records.histories
    early = count_solves(histories)
    sampler = ImportanceSampler(*approach[:3], generator, pool)
    degenerate = _perfect_fit(own, sampler.modes)
    most_steps = 0 if degenerate else settings.newton_steps
    peak = approach.peak if most_steps else None
    if is_rough := peak is not None and sampler.chances_of_misfit().min() < _OUTLYING:
        assert peak
        approach = Approach.of(
            coordinates, highest_peak(coordinates, peak, settings, generator, pool)
        )
    if has_peaks := "restart" in approach.phases:
        sampler = ImportanceSampler(*approach[:3], generator, pool)
    newton = maximise(sampler, most_steps, settings, pool)

    steps = [list(coordinates.values(population).values()) for population in newton.path[1:]]
    faults = degenerate or _faults(own, newton, approach.settled, settings)
    notes, cautions = failure_reports(histories, early, own.table.subject_labels)
    if has_peaks:
        cautions += (_on_peaks(own, sampler, "found a higher peak, which was taken"),)
    elif is_rough:
        notes += (_on_peaks(own, sampler, "found none higher"),)
    values = coordinates.values(newton.path[-1])
    notes += tuple(
        f"{name} is at its bound of {bound:g}, so it has no standard error. The data would put it "
        "beyond, and the other errors take it as known."
        for name, bound in at_bounds(problem.specification.bounds, values).items()
    )
    return Maximum(
        problem,
        coordinates,
        sampler,
        newton.path[-1],
        values,
        np.vstack([list(start.values.values()), approach.trace, *steps]),
        ("start", *approach.phases, *["Newton"] * len(steps)),
        not faults,
        count_solves(histories),
        faults + start.cautions + cautions,
        problem.notes + start.notes + notes,
    )


def _on_peaks(problem: Problem, sampler: ImportanceSampler, outcome: str) -> str:
    chances = sampler.chances_of_misfit()
    worst = np.argsort(chances)[: max(np.count_nonzero(chances < _OUTLYING), 1)]
    return (
        "Outlying profiles can give the likelihood several peaks. Restarts from far off "
        f"{outcome}. The worst fit is that of subject "
        f"{first_few(problem.table.subject_labels[worst].tolist())}. Check those data, let more "
        "parameters vary, or run sk.multistart to search further."
    )


def _perfect_fit(problem: Problem, modes: Modes) -> tuple[str, ...]:
    outputs = outputs_at(problem.records, modes.phi[None])
    measured = problem.is_measured & problem.family.counted & ~problem.family.censored
    mean, sd = outputs.mean[0, measured], outputs.sd[0, measured]
    if measured.any() and np.all(sd < _NO_ERROR * np.abs(mean).max()):
        return (
            "The model fits the data almost exactly, so the likelihood has no clear maximum. "
            "Fix the residual error at a small value, or add noise to simulated data.",
        )
    return ()


def _faults(
    problem: Problem, newton: NewtonResult, settled: bool, settings: Settings
) -> tuple[str, ...]:
    if newton.shortfall == np.inf:
        return (
            "The model fails right beside the estimates, so they cannot be shown to be a maximum. "
            "Choose distributions that keep each parameter where the model is defined.",
        )
    if newton.shortfall > max(settings.tolerance, 2 * newton.noises.sum()):
        drift = "" if settled else "SAEM was still drifting at max_iterations. "
        return (
            f"{drift}The estimates are not at a maximum: one more step would lower -2LL by "
            f"{newton.shortfall:.2g}. Start again from them, with model.with_initial("
            "fit.estimates), or allow more iterations or newton_steps.",
        )
    if newton.noises.sum() > _NOISE_ALLOWED * max(settings.tolerance, Settings.tolerance):
        return (
            f"Monte Carlo error may leave -2LL {newton.noises.sum():.2g} above its minimum. Most "
            f"of it is from subject {noisiest(problem, newton.noises)}, whose parameters are far "
            "from Gaussian given their data. Compare several seeds, or raise importance_samples.",
        )
    return ()
