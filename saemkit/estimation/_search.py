"""The two stages that search for the maximum: SAEM, then Newton's method."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import first_few
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._restarts import Peak, highest_peak
from saemkit.estimation._settings import Settings
from saemkit.estimation._start import Start
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._marginal import noisiest
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.estimation.newton._newton import NewtonResult, maximise
from saemkit.estimation.saem._chains import SaemChains
from saemkit.estimation.saem._schedule import SaemRun, fewest_iterations, run_schedule
from saemkit.kernels.density._population import Population
from saemkit.kernels.importance._modes import Modes
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem
from saemkit.problem.events._failures import count_solves, failure_reports

_NOISE_ALLOWED = 10  # Times the tolerance. Noise is an estimate from two replicates, and rough.
# The chance of a misfit so gross that one subject may make a peak of its own. Real studies with
# ordinary outliers reach 1e-9.
_OUTLYING = 1e-12
_NO_ERROR = 1e-6  # Relative. Finite differences cannot resolve a smaller residual SD.


class Approach(NamedTuple):
    """Where SAEM ended."""

    start: Start
    coordinates: Coordinates
    chains: SaemChains
    run: SaemRun
    solves: tuple[int, int]  # The solves so far, and those that failed.


class Maximum(NamedTuple):
    """Where Newton's method ended, and how it got there."""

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


def run_saem(
    problem: Problem,
    start: Start,
    settings: Settings,
    generator: np.random.Generator,
    pool: ThreadPool,
) -> Approach:
    """Runs every phase of the schedule."""
    coordinates = Coordinates(problem, start.scale, problem.parameters.fixed)
    chains = SaemChains(
        coordinates, coordinates.population(start.values), settings, generator, pool
    )
    pool.progress.expect("SAEM", fewest_iterations(settings))
    run = run_schedule(chains, settings)
    return Approach(start, coordinates, chains, run, count_solves(problem.records.histories))


def run_newton(
    approach: Approach, settings: Settings, generator: np.random.Generator, pool: ThreadPool
) -> Maximum:
    """Maximises the importance-sampled likelihood from there, and judges whether it converged."""
    start, coordinates, chains, run, early = approach
    problem = coordinates.problem
    sampler = ImportanceSampler(coordinates, run.population, chains.z, generator, pool)
    degenerate = _perfect_fit(problem, sampler.modes)
    most_steps = 0 if degenerate else settings.newton_steps
    if is_rough := bool(most_steps and sampler.chances_of_misfit().min() < _OUTLYING):
        chains, run = highest_peak(coordinates, Peak(chains, run), settings, generator, pool)
    if has_peaks := "restart" in run.phases:
        sampler = ImportanceSampler(coordinates, run.population, chains.z, generator, pool)
    newton = maximise(sampler, most_steps, settings, pool)

    steps = [list(coordinates.values(population).values()) for population in newton.path[1:]]
    faults = degenerate or _faults(problem, newton, run.settled, settings)
    histories = problem.records.histories
    notes, cautions = failure_reports(histories, early, problem.table.subject_labels)
    if has_peaks:
        cautions += (_on_peaks(problem, sampler, "found a higher peak, which was taken"),)
    elif is_rough:
        notes += (_on_peaks(problem, sampler, "found none higher"),)
    return Maximum(
        coordinates,
        sampler,
        newton.path[-1],
        coordinates.values(newton.path[-1]),
        np.vstack([list(start.values.values()), coordinates.estimates(*run.trace), *steps]),
        ("start", *run.phases, *["Newton"] * len(steps)),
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
