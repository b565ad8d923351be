"""Regimens side by side, on the same virtual subjects."""

from collections.abc import Mapping
from contextlib import closing
from functools import partial

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, is_finite_number
from saemkit._arrays import Array
from saemkit._errors import SaemkitError, warn
from saemkit._progress import Meter, Progress
from saemkit._summary import counted
from saemkit.data._dataset import table_of
from saemkit.data._population import by_subject
from saemkit.doses._arms import Arm
from saemkit.doses._comparison import DoseComparison, Setting
from saemkit.doses._people import People, people_for
from saemkit.doses._regimens import Regimen, Regimens, read_regimens
from saemkit.doses._target import Target
from saemkit.doses._uncertainty import uncertain_values
from saemkit.inference.bootstrap._bootstrap import Bootstrap
from saemkit.model._model import Model
from saemkit.problem._problem import Problem
from saemkit.results._result import Result, Values, model_of, problem_at, problem_of
from saemkit.simulation._courses import courses_over
from saemkit.simulation._exposure import (
    Effects,
    Window,
    cautions_about,
    checked_window,
    failure_cautions,
    output_number,
    subjects_phi,
)
from saemkit.simulation._measures import measure

_REPLICATES_AT_ONCE = 8  # They fill the engine's lanes, even if each subject has its own doses.


def compare_doses(
    model: Model | Result,
    regimens: Regimens,
    values: Values | None = None,
    *,
    between: Window,
    target: str | None = None,
    population: People = None,
    subjects: int | None = None,
    effects: Effects = "random",
    output: str | None = None,
    above: float | str | None = None,
    uncertainty: bool | Bootstrap = False,
    replicates: int = 200,
    seed: int | None = 1,
    progress: bool = True,
) -> DoseComparison:
    """Gives each regimen to the same virtual subjects, for their exposure and the share on target.

    Args:
        model: A model, or a result whose estimates are to be used.
        regimens: By name: an `sk.Dose`, a dictionary of columns to set, or a list of those.
        values: Values by name, to use in place of the model's initial ones or the fit's estimates.
        between: The start and end of the window over which exposure is measured.
        target: A condition on the measures of `sk.exposure` and on covariates, such as
            "10 < ctrough < 20 and auc / MIC > 400".
        population: Covariates, with a row for each subject, or one value for all. By default,
            they are resampled from the fit's data.
        subjects: Their number. By default, the population's length, or else 1000.
        effects: As in `sk.exposure`. With "individual", the subjects are the fit's own.
        output: The name of one output, if there are several.
        above: The level for `time_above`: a number, or an expression in covariates.
        uncertainty: Whether attainment has an interval, from the fit's standard errors or the
            posterior. Or else a result of `sk.bootstrap`, to take it from.
        replicates: The number of sets of population values behind that interval.
        seed: The same seed gives the same result. With None, one is drawn.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> doses = {"260 mg": {"Dose": 260}, "340 mg": {"Dose": 340}}
        >>> found = sk.compare_doses(fit, doses, between=(0, 24), target="auc > 100")
        >>> found.attainment()["share"].round(1).tolist()
        [0.1, 0.6]
    """
    given, (start, end), seed = read_regimens(regimens), checked_window(between), checked_seed(seed)
    people = people_for(model, population, subjects, effects, seed)
    structure = model_of(model)
    number = output_number(structure, output)
    who = counted(len(people), "simulated subject")
    labelled = model if isinstance(model, Result) else None
    setting = new_setting(who, people, given, structure, number, target, above, labelled)
    others, notes = uncertain_values(model, values, uncertainty, replicates, seed)
    if others and not (target and effects != "individual"):
        raise SaemkitError('An interval needs a target, and effects "random" or "none".')

    arms, replicated, cautions = {}, dict[str, Array](), []
    steps = Progress("Regimens", 0, len(given) * (1 + len(others)))
    with closing(Meter(progress, steps, "[{elapsed}]")) as meter:
        for name, regimen in given.items():
            problem = problem_at(model, regimen.design(structure, people, number, end), values)
            cautions += [*cautions_about(model, problem), *regimen.cautions(name, start, end)]

            phi_at = partial(_same_subjects, model, problem, effects, seed)
            courses = courses_over(problem, number, regimen.start(start), end)
            own = regimen.applied(people)
            arms[name] = Arm(courses, phi_at(None)[None], regimen.start(start), own)
            meter.advance(1)
            met, failures = [], 0
            for first in range(0, len(others), _REPLICATES_AT_ONCE):
                phi = np.stack([phi_at(x) for x in others[first : first + _REPLICATES_AT_ONCE]])
                found = measure(courses, phi, start, end, _levels(setting, own))
                met += [setting.target.is_met(found, own)] if setting.target else []
                failures += int(np.isnan(found["auc"]).sum())
                meter.advance(len(phi))
            replicated |= {name: np.vstack(met)} if met else {}
            cautions += [
                f"{name}: the model fails for {failures:,} subjects of the replicates, who count "
                "as off target in the interval."
            ] * bool(failures)
    return compared(setting, arms, (start, end), seed, cautions, notes, replicated)


def new_setting(
    who: str,
    people: pd.DataFrame,
    regimens: Mapping[str, Regimen],
    model: Model,
    output: int,
    target: str | None,
    above: float | str | None,
    labelled: Result | None,
) -> Setting:
    if not (above is None or isinstance(above, str) or is_finite_number(above)):
        raise SaemkitError(
            f"above must be a number, or an expression in covariates, not {above!r}."
        )
    columns = [*people.columns, *(name for x in regimens.values() for name in x.columns)]
    return Setting(
        who,
        model.outputs[output] * (len(model.outputs) > 1),
        None if target is None else Target(target, columns, above is not None),
        above,
        _labels(labelled, output) if labelled else {},
    )


def compared(
    setting: Setting,
    arms: dict[str, Arm],
    window: Window,
    seed: int,
    cautions: list[str],
    notes: list[str],
    replicates: dict[str, Array],
) -> DoseComparison:
    measures, met = {}, {}
    for name, arm in arms.items():
        above = _levels(setting, arm.people)
        above = None if above is None else above.reshape(len(arm.phi), -1)
        found = measure(arm.courses, arm.phi, *window, above)
        failed = np.isnan(found["auc"])
        cautions += (
            f"{name}: {text} They count as off target, and are left out of percentiles."
            for text in failure_cautions(arm.courses, arm.phi, failed, window[1])
        )
        measures[name] = {key: x.ravel() for key, x in found.items()}
        if setting.target:
            met[name] = setting.target.is_met(measures[name], arm.people)
    warn(*(cautions := list(dict.fromkeys(cautions))))
    return DoseComparison(
        between=window,
        seed=seed,
        warnings=tuple(cautions),
        notes=tuple(notes),
        _setting=setting,
        _arms=arms,
        _measures=measures,
        _met=met,
        _replicates=replicates,
    )


def _levels(setting: Setting, people: pd.DataFrame) -> Array | None:
    return None if setting.above is None else by_subject(setting.above, people, "The level")


def _labels(fit: Result, output: int) -> dict[str, str]:
    outputs, observations = fit.model.outputs, problem_of(fit).observations
    if not len(rows := observations.rows[observations.output_of == output]):
        return {}
    labels = table_of(fit.data).axis_labels(outputs[output] * (len(outputs) > 1), rows[0])
    own = problem_of(fit).specification.outputs[output]
    return (
        labels
        if own.error
        else labels | {"dv": f"{'Hazard of' if own.event else 'Mean'} {labels['dv']}"}
    )


def _same_subjects(
    model: Model | Result,
    problem: Problem,
    effects: str,
    seed: int,
    values: dict[str, float] | None,
) -> Array:
    """Each has the same normal scores, whatever the regimen and the values."""
    return subjects_phi(model, problem, effects, np.random.default_rng([seed, 4]), values)
