"""Using a model at given values, with nothing estimated."""

from typing import Literal

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_choice
from saemkit._arrays import Array
from saemkit._errors import ModelError, warn
from saemkit.data._dataset import Dataset
from saemkit.estimation._settings import Settings, checked_settings
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._conditional import sampler_at
from saemkit.estimation.likelihood._marginal import estimate_likelihood
from saemkit.kernels.codegen._observer import PREDICTION
from saemkit.kernels.density._records import new_workspace
from saemkit.kernels.numerics._lanes import LaneArray
from saemkit.kernels.saem._screening import extrapolate
from saemkit.model._model import Model
from saemkit.model._parameters import Normal
from saemkit.problem._checks import check_observations, check_predictions
from saemkit.problem._faults import require_solution
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem
from saemkit.problem._scale import parameter_scale
from saemkit.problem.events._failures import count_solves, failure_reports
from saemkit.results._evaluation import Evaluation, subject_fields
from saemkit.results._likelihood import sampled_likelihood
from saemkit.results._own_effects import own_phi, typical_phi
from saemkit.results._result import Result, Values, problem_at


def predict(
    model: Model | Result,
    data: Dataset,
    values: Values | None = None,
    *,
    around: Values | None = None,
    effects: Literal["none", "individual"] = "none",
) -> pd.DataFrame:
    """Gives the observations in order, with their predictions in a column `pred`.

    Args:
        model: A model, or a result whose estimates are to be used.
        data: The data or design to predict at.
        values: Values by name, to use in place of the model's initial ones or the fit's estimates.
        around: Other values. With the solver "ll2", the prediction is LL2's from a solution at
            those.
        effects: "none" for the typical subject, or "individual" for the random effects of the
            fit's subject with the same label.

    Examples:
        >>> sk.predict(model, data, {"ka": 1.5, "V": 30, "CL": 2.8}).head(2).round(2)
           id  time    dv  pred
        0   1  0.25  2.84  3.29
        1   1  0.57  6.57  5.95
    """
    problem = problem_at(model, data, values)
    require_choice("effects", effects, ["none", "individual"])
    known = problem.parameters.require_values(problem.model.parameters)
    phi = typical_phi(problem, known) if effects == "none" else own_phi(model, problem, known)
    if around is None:
        (pred,) = outputs_at(problem.records, phi[None]).prediction
    else:
        base = problem_at(model, data, around)
        pred = _by_ll2(
            problem,
            base.parameters.typical(base.parameters.require_values(base.model.parameters)),
            phi,
        )
    if not np.isfinite(pred).all():
        require_solution(problem, phi)
    return problem.observation_table(pred=pred)


def _by_ll2(problem: Problem, base: Array, phi: Array) -> Array:
    if not problem.records.histories["ll2"].any():
        raise ModelError("around= needs differential equations, and the solver 'll2'.")
    has_units = [isinstance(parameter, Normal) for parameter in problem.parameters.entries.values()]
    sizes = np.abs([base, phi]).max(axis=(0, 1))
    records = problem.records._replace(scale=np.where(has_units & (sizes > 0), sizes, 1.0))
    lanes = LaneArray.blocks(np.stack([base, phi])[None])[0]
    outputs = LaneArray.zeros(len(problem.observations.rows), records.observer.width)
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
    """Finds the likelihood and the individual parameters at given values, estimating nothing.

    Args:
        model: A model, or a result whose estimates are to be used.
        data: The fitted data, or those of new subjects.
        values: Values by name, to use in place of the model's initial ones or the fit's estimates.
        seed: The same seed gives the same result. With None, one is drawn.
        threads: How many to use. By default, as many as the work repays. The result is the same.
        settings: An `sk.Settings`. The defaults need no tuning.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> patient = pd.DataFrame({"Id": 13, "Time": [1, 8], "DV": [9.1, 5.2]})
        >>> patient = sk.read_data(patient.assign(Dose=320, Weight=70))
        >>> sk.evaluate(fit, patient).individual[["V", "CL"]].round()
               V   CL
        id
        13  30.0  3.0
    """
    problem = problem_at(model, data, values)
    seed, settings = checked_seed(seed), checked_settings(settings)
    given_values = problem.parameters.require_values(problem.parameters.estimates)
    check_observations(problem)
    check_predictions(problem, given_values, parameter_scale(problem, given_values))
    with ThreadPool(threads, progress) as pool:
        pool.progress.plan({"Burn-in": 1, "Likelihood": 3})
        sampler = sampler_at(problem, given_values, None, seed, pool)
        early = count_solves(histories := sampler.coordinates.records.histories)
        found = estimate_likelihood(sampler, sampler.population, settings, pool)
    notes, _ = failure_reports(histories, early, problem.expanded.table.subject_labels)
    warn(*found.cautions)
    return Evaluation(
        model=problem.model,
        data=problem.data,
        settings=settings,
        seed=seed,
        warnings=found.cautions,
        notes=problem.notes + notes,
        _values=given_values,
        _built=problem,
        _likelihood=sampled_likelihood(problem.data, found),
        **subject_fields(sampler, found),
    )
