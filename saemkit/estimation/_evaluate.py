"""Using a model at given values, with nothing estimated."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed
from saemkit._errors import ModelError, warn
from saemkit.data._dataset import Dataset
from saemkit.estimation._conditional import Conditional
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._failures import lost_mass
from saemkit.estimation._given import Given
from saemkit.estimation._histories import failure_reports, tally
from saemkit.estimation._likelihood import Likelihood, importance_sampling
from saemkit.estimation._names import check_names, with_levels_of
from saemkit.estimation._problem import Problem, check_arguments
from saemkit.estimation._results import Evaluation, Result
from saemkit.estimation._settings import Settings, checked_settings
from saemkit.estimation._start import check_observations, check_predictions, parameter_scale
from saemkit.estimation._team import Team
from saemkit.kernels._codegen import OUTPUTS, PREDICTION
from saemkit.kernels._density import new_workspace
from saemkit.kernels._lanes import Array, LaneArray
from saemkit.kernels._population import Population
from saemkit.kernels._screening import extrapolate
from saemkit.model._model import Model
from saemkit.model._parameters import Normal

_IMPRECISE = 0.25  # In -2LL.

Values = Mapping[str, float] | pd.Series


def predict(
    model: Model | Result,
    data: Dataset,
    values: Values | None = None,
    *,
    around: Values | None = None,
) -> pd.DataFrame:
    """The observations, in the order given, with a column `pred` that has no random effects.

    The values are a model's initial ones, or a fit's estimates, with `values` in their place.
    With `around` and the solver "ll2", it is LL2's prediction from a solution at those values.

    >>> sk.predict(model, data, {"ka": 1.5, "V": 30, "CL": 2.8}).head(2).round(2)
       id  time    dv  pred
    0   1  0.25  2.84  3.29
    1   1  0.57  6.57  5.95
    """
    problem = problem_at(model, data, values)
    phi = problem.typical(problem.require_values(problem.model.parameters))
    if around is None:
        (pred,) = problem.outputs(phi[None]).prediction
    else:
        base = problem_at(model, data, around)
        pred = _by_ll2(problem, base.typical(base.require_values(base.model.parameters)), phi)
    if not np.isfinite(pred).all():
        problem.require_solution(phi)
    return problem.observation_table(pred=pred)


def _by_ll2(problem: Problem, base: Array, phi: Array) -> Array:
    if not problem.records.histories["walk"].any():
        raise ModelError("around= needs differential equations, and the solver 'll2'.")
    has_units = [isinstance(parameter, Normal) for parameter in problem.parameters.values()]
    sizes = np.abs([base, phi]).max(axis=(0, 1))
    records = problem.records._replace(scale=np.where(has_units & (sizes > 0), sizes, 1.0))
    lanes = LaneArray.blocks(np.stack([base, phi])[None])[0]
    outputs = LaneArray.zeros(len(problem.rows), OUTPUTS)
    extrapolate(records, lanes, new_workspace(records), outputs)
    return outputs.numbers[:, PREDICTION, 0]


def evaluate(
    model: Model | Result,
    data: Dataset,
    values: Values | None = None,
    *,
    seed: int | None = 1,
    threads: int | None = None,
    settings: Settings | None = None,
    progress: bool = True,
) -> Evaluation:
    """The likelihood and individual parameters at given values, or of new subjects under a fit.

    >>> patient = pd.DataFrame({"Id": 13, "Time": [1, 8], "DV": [9.1, 5.2]})
    >>> patient = sk.read_data(patient.assign(Dose=320, Weight=70))
    >>> sk.evaluate(fit, patient).individual[["V", "CL"]].round()
           V   CL
    id
    13  30.0  3.0
    """
    problem = problem_at(model, data, values)
    seed, settings = checked_seed(seed), checked_settings(settings)
    given_values = problem.require_values(problem.names)
    check_observations(problem)
    check_predictions(problem, given_values, parameter_scale(problem, given_values))
    with Team(threads, progress) as team:
        team.plan({"Burn-in": 1, "Likelihood": 3})
        given = Given(problem, given_values, None, seed, team)
        explored = tally(problem.records.histories)
        conditional = given.locate()
        likelihood, cautions = sharpen(
            given.coordinates, conditional, given.population, settings, team
        )
    notes, _ = failure_reports(problem.records.histories, explored, data._subject_labels)
    warn(*cautions)
    return Evaluation(
        model=problem.model,
        data=problem.data,
        settings=settings,
        seed=seed,
        warnings=tuple(cautions),
        notes=problem.notes + notes,
        _values=given_values,
        _likelihood=likelihood,
        _eta=conditional.eta,
    )


def sharpen(
    coordinates: Coordinates,
    conditional: Conditional,
    population: Population,
    settings: Settings,
    team: Team,
) -> tuple[Likelihood, list[str]]:
    """Brings the modes to full precision, and gives the likelihood with any caution about it."""
    problem, histories = coordinates.problem, coordinates.records.histories
    team.begin("Likelihood", conditional.work(settings.importance_samples))
    conditional.follow(population, tolerance=1e-12)
    before = histories.copy()
    likelihood = importance_sampling(problem, conditional, settings)
    failures, solves = (histories[name] - before[name] for name in ("failures", "solves"))
    cautions = lost_mass(problem, coordinates.values(population), failures / np.maximum(solves, 1))
    if 2 * likelihood.se > _IMPRECISE:
        remedy = "Raise the setting importance_samples."
        cautions.append(f"-2LL has a Monte Carlo error of {2 * likelihood.se:.2g}. {remedy}")
    return likelihood, cautions


def problem_at(source: Model | Result, data: Dataset, values: Values | None) -> Problem:
    """A problem whose model holds, as its initial values, those that are to be used."""
    if not isinstance(source, Model | Result):
        raise ModelError(f"Give a model or a fit first, not a {type(source).__name__}.")
    model = source._model_at_estimates if isinstance(source, Result) else source
    check_arguments(model, data)
    check_names(model, data)
    if isinstance(source, Result):
        data = with_levels_of(source.data, model, data)
    if values is not None:  # An error of 0 is a value to use, though none to estimate from.
        exact = {k: x for k, x in dict(values).items() if k in model._error_terms and x == 0}
        model = model.with_fixed(exact).with_initial(dict(values))
    return Problem(model, data)
