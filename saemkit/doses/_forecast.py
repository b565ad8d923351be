"""One patient's future, given its own doses and levels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_count
from saemkit._errors import DataError, first_few
from saemkit._summary import counted
from saemkit._unattended import keeping_warnings
from saemkit.data._dataset import Dataset, table_of
from saemkit.data._study_table import StudyTable
from saemkit.doses._arms import Arm
from saemkit.doses._compare import compared, new_setting
from saemkit.doses._comparison import DoseComparison
from saemkit.doses._future import continued
from saemkit.doses._regimens import Regimens, read_regimens
from saemkit.model._model import Model
from saemkit.problem._problem import check_arguments
from saemkit.results._evaluate import evaluate
from saemkit.results._evaluation import Evaluation
from saemkit.results._individuals import sampled_phi
from saemkit.results._own_effects import carried_over
from saemkit.results._result import Result, Values, model_of, problem_at, problem_of, values_of
from saemkit.simulation._courses import courses_over
from saemkit.simulation._draws import ModelDistributions
from saemkit.simulation._exposure import Window, cautions_about, checked_window, output_number

_SURPRISING = 4  # In SDs: a residual at the mode, or a random effect.
_NOTE = "The population's values are taken as known, and covariates keep their last values."


def forecast(
    model: Model | Result,
    patient: Dataset,
    regimens: Regimens,
    values: Values | None = None,
    *,
    between: Window,
    target: str | None = None,
    subject: Any = None,
    output: str | None = None,
    above: float | str | None = None,
    samples: int = 2000,
    seed: int | None = 1,
) -> DoseComparison:
    """One patient's exposure and curve under each future regimen, and its chance of the target.

    Its parameters are drawn from their distribution given its levels. The future is a new occasion.

    Args:
        model: A model, or a result whose estimates are to be used.
        patient: Its doses and levels so far, from `sk.read_data`.
        regimens: The doses to come, as in `sk.compare_doses`. Their times run on from the
            patient's, unless the model reads its dose from a column.
        values: Values by name, to use in place of the model's initial ones or the fit's estimates.
        between: The start and end of the window over which exposure is measured.
        target: A condition, as in `sk.compare_doses`.
        subject: The patient's label, if the data have several.
        output: The name of one output, if there are several.
        above: The level for `time_above`: a number, or an expression in covariates.
        samples: The number of draws of the patient's parameters.
        seed: The same seed gives the same result. With None, one is drawn.

    Examples:
        >>> doses = {"260 mg": {"Dose": 260}, "340 mg": {"Dose": 340}}
        >>> found = sk.forecast(fit, data, doses, subject=9, between=(0, 12), target="cmax < 9")
        >>> found.attainment()["share"].round().tolist()
        [1.0, 0.0]
    """
    given, (start, end), seed = read_regimens(regimens), checked_window(between), checked_seed(seed)
    require_count("samples", samples, 1)
    check_arguments(structure := model_of(model), patient)
    number, past = output_number(structure, output), _alone(table_of(patient), subject)
    with keeping_warnings() as cautions:
        known = evaluate(model, Dataset(past), values, seed=seed, progress=False)
        drawn = sampled_phi(known.conditional(samples, seed=seed, progress=False))
    old, estimates, label = problem_of(known), values_of(known), past.subjects[0]
    eta = old.parameters.effects_in(estimates, drawn)[..., : old.layout.size]
    latest = past.frame.iloc[past.timeline.rows].ffill().tail(1)
    person = latest[past.columns_without_role].set_axis(past.subjects)
    people = person.iloc[[0] * samples].set_axis(pd.RangeIndex(1, samples + 1, name="sample"))
    period = past.timeline.rows[np.flatnonzero(past.timeline.restarts)[-1] :]

    arms = {}
    for name, regimen in given.items():
        problem = problem_at(model, continued(old, latest, regimen, number, end, name), values)
        cautions += [*cautions_about(model, problem), *regimen.cautions(name, start, end)]
        generator, each = np.random.default_rng([seed, 3]), np.zeros((samples, 1), np.intp)
        unseen = ModelDistributions.of(problem, estimates).effects(each, generator)
        phi = problem.parameters.typical_in(estimates, old.parameters.classes_in(drawn))
        phi[..., : problem.layout.size] += carried_over(old, eta, problem, unseen)
        first = (
            min(start, past.role("time")[period[0]]) if structure.states else regimen.start(start)
        )
        courses = courses_over(problem, number, first, end, last_only=True)
        arms[name] = Arm(courses, phi, first, regimen.applied(people))

    who = f"subject {label}, forecast from {counted(len(past.observed_rows), 'level')}"
    setting = new_setting(who, people, given, structure, number, target, above, known)
    rows = known.predictions
    levels = rows[old.observations.output_of[old.observations.file_order] == number]
    levels = levels[levels.index.isin(period)] if structure.states else None
    setting = setting._replace(is_patient=True, levels=levels)
    return compared(
        setting, arms, (start, end), seed, cautions + _surprises(known, rows), [_NOTE], {}
    )


def _alone(table: StudyTable, subject: Any) -> StudyTable:
    if len(chosen := table.choose_subjects(subject)) > 1:
        raise DataError(
            f"A forecast is for one subject. Choose from {first_few(chosen)} with subject=."
        )
    return replace(table.keeping(table.ids == chosen[0]), file_checksum=None)


def _surprises(known: Evaluation, rows: pd.DataFrame) -> list[str]:
    """A slip in a time or a unit would otherwise give a sure and wrong forecast."""
    problem, own = problem_of(known), known.individual
    scores = {"a level's residual": rows["iwres"].abs().max()}
    for effect in problem.parameters.random:
        spread = np.sqrt(known.estimates[effect.variance]) or np.inf
        scores[effect.name] = own[effect.name].abs().max() / spread
    return [
        f"The patient's levels do not suit the model: {name} is {score:.1f} SDs from 0. Check the "
        "doses, times and units."
        for name, score in scores.items()
        if score > _SURPRISING
    ][:1]
