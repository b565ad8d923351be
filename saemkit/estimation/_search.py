"""The search for the maximum: SAEM, then Newton's method."""

from typing import NamedTuple

import numpy as np

from saemkit._arguments import checked_seed
from saemkit.estimation._conditional import Conditional
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._engine import Engine
from saemkit.estimation._given import check_modes
from saemkit.estimation._histories import failure_reports, tally
from saemkit.estimation._newton import Summit, climb
from saemkit.estimation._problem import Problem
from saemkit.estimation._results import Estimation
from saemkit.estimation._schedule import fewest_iterations, run_schedule
from saemkit.estimation._settings import Settings, checked_settings
from saemkit.estimation._start import starting_point
from saemkit.estimation._team import Team
from saemkit.kernels._population import Population

# Their usual shares of the time, for the progress bar.
STAGES = {"SAEM": 2, "Newton steps": 3, "Likelihood": 2, "Standard errors": 3}
_NOISE_ALLOWED = 10  # Times the tolerance.
_NO_ERROR = 1e-6  # Relative. Finite differences cannot resolve a smaller residual SD.


class Search(NamedTuple):
    estimation: Estimation
    coordinates: Coordinates
    conditional: Conditional
    population: Population


def search(problem: Problem, settings: Settings | None, seed: int | None, team: Team) -> Search:
    seed, settings = checked_seed(seed), checked_settings(settings)
    generator = np.random.default_rng(seed)
    start = starting_point(problem)
    coordinates = Coordinates(problem, start.scale, problem.fixed)
    engine = Engine(coordinates, coordinates.population(start.values), settings, generator, team)
    team.expect("SAEM", fewest_iterations(settings))
    run = run_schedule(engine, settings)

    explored = tally(problem.records.histories)
    patience = settings.importance_samples / Settings.importance_samples
    conditional = Conditional(coordinates.records, coordinates.design, generator, team, patience)
    conditional.locate(run.population, engine.z)
    check_modes(problem, conditional)
    degenerate = _perfect_fit(problem, conditional)
    steps_allowed = 0 if degenerate else settings.newton_steps
    summit = climb(coordinates, conditional, steps_allowed, settings.tolerance, team)

    steps = [list(coordinates.values(population).values()) for population in summit.path[1:]]
    iterates = coordinates.estimates(run.path.betas, run.path.factors)
    faults = degenerate or _faults(summit, run.settled, settings)
    solves, failures = tally(problem.records.histories)
    notes, cautions = failure_reports(
        problem.records.histories, explored, problem.data._subject_labels
    )
    estimation = Estimation(
        model=problem.model,
        data=problem.data,
        settings=settings,
        seed=seed,
        converged=not faults,
        undetermined=(),
        warnings=faults + start.cautions + cautions,
        notes=problem.notes + start.notes + notes,
        solves=solves,
        failed_solves=failures,
        _values=coordinates.values(summit.path[-1]),
        _trace=np.vstack([list(start.values.values()), iterates, *steps]),
        _phases=("start", *run.phases, *["Newton"] * len(steps)),
    )
    return Search(estimation, coordinates, conditional, summit.path[-1])


def _perfect_fit(problem: Problem, conditional: Conditional) -> tuple[str, ...]:
    outputs = problem.outputs(conditional.modes.phi[None])
    mean, sd = outputs.mean[0, ~problem.censored], outputs.sd[0, ~problem.censored]
    if np.all(sd < _NO_ERROR * np.abs(mean).max()):
        return (
            "The model fits the data almost exactly, so the likelihood has no clear maximum. "
            "Fix the residual error at a small value, or add noise to simulated data.",
        )
    return ()


def _faults(summit: Summit, settled: bool, settings: Settings) -> tuple[str, ...]:
    if summit.shortfall == np.inf:
        return (
            "The model fails right beside the estimates, so they cannot be shown to be a maximum. "
            "Choose distributions that keep each parameter where the model is defined.",
        )
    if summit.shortfall > max(settings.tolerance, summit.noise):
        drift = "" if settled else "SAEM was still drifting at max_iterations. "
        return (
            f"{drift}The estimates are not at a maximum: one more step would lower -2LL by "
            f"{summit.shortfall:.2g}. Start again from them, with model.with_initial("
            "fit.estimates), or allow more iterations or newton_steps.",
        )
    if summit.noise > _NOISE_ALLOWED * max(settings.tolerance, Settings.tolerance):
        return (
            f"Monte Carlo error may leave -2LL {summit.noise:.2g} above its minimum, because some "
            "subjects' parameters are far from Gaussian given their data. Compare several seeds.",
        )
    return ()
