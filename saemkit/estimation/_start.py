"""Starting values for what the user left out, none of which depends on units."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import DataError, ModelError, suggest
from saemkit.estimation._pooled import pooled_values
from saemkit.model._constraints import clipped
from saemkit.model._residual import TAU
from saemkit.problem._checks import (
    check_observations,
    check_predictions,
    near_typical,
    possible_classes,
)
from saemkit.problem._classes import classes_by_lot
from saemkit.problem._names import check_names
from saemkit.problem._occasions import require_occasions
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem
from saemkit.problem._scale import parameter_scale

# Large, as annealing needs. An additive error starts at the misfit of the typical values.
_ERROR_TERMS = {"sigma_prop": 0.5, "sigma_power": 1.0, "sigma_df": 4.0}


class Start(NamedTuple):
    values: dict[str, float]
    scale: Array  # The size of each parameter's phi.
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    classes: Array  # By subject, if they are latent: those for the first run of SAEM.


def starting_point(problem: Problem) -> Start:
    """Checks that the problem can be fitted, and gives every estimate a value to start from.

    Variances start large, as annealing needs (saemix guide, section 2.1.3).
    """
    check_observations(problem)
    check_names(problem.specification, problem.table)
    require_occasions(problem.specification, problem.table)
    outputs = problem.specification.outputs
    for k, output in enumerate(outputs):
        if k not in problem.observations.output_of and set(output.terms.values()) - set(
            problem.parameters.fixed
        ):
            raise DataError(
                f"The data have no observations of {output.name}, so its error cannot be "
                "estimated. Take that output out of the model, or fix its error terms."
            )
        if (
            k in problem.observations.output_of
            and problem.family.censored[problem.observations.output_of == k].all()
        ):
            raise DataError(
                f"Every observation of the output {output.name} is censored, so neither its level "
                "nor its error can be estimated. Check the limit and its units, or leave it out."
            )
    values = {name: _ERROR_TERMS.get(word, 1.0) for x in outputs for word, name in x.terms.items()}
    values |= {shift.name: 0.0 for shift in problem.parameters.time_varying}
    given, model = problem.model.initial, problem.specification
    _check_extras(problem)
    values |= _correlation_times(problem) | _even_shares(problem)
    centres = model.penalty.centres
    values = clipped(model.bounds, values | {k: centres[k] for k in centres.keys() - model.shares})
    values |= given
    whole, subjects = problem, problem.observations.subject_count
    classes = classes_by_lot(subjects, 1 + len(model.shares))
    problem = whole.in_classes(classes) if model.latent else whole
    pooled = pooled_values(problem, values)
    values |= clipped(model.bounds, pooled[0]) if pooled else {}
    scale = parameter_scale(problem, values)
    for k, output in enumerate(outputs):
        if (name := output.terms.get("sigma_add")) and name not in given:
            values[name] = _misfit(problem, values, scale, problem.observations.output_of == k)
    if model.latent:
        problem = whole.in_classes(classes := possible_classes(whole, values, scale))
    check_predictions(problem, values, scale)
    for effect, size in zip(problem.parameters.random, scale, strict=False):
        values.setdefault(effect.variance, (size / 2 if effect.within else size) ** 2)
    # Wild guesses say nothing of the fit.
    problem.records.histories[["solves", "failures", "faults"]] = 0
    shown = [", ".join(f"{k} {value:.3g}" for k, value in found.items()) for found in pooled]
    notes = tuple(f"Starting values from a pooled fit: {text}." for text in shown[:1])
    cautions = tuple(
        f"The pooled data fit as well at {text} as at {shown[0]}, which was taken. "
        "Give initial values to choose between them, or run sk.multistart."
        for text in shown[1:]
    )
    values = {name: values.get(name, 0.0) for name in problem.parameters.estimates}
    # What the user gave is not adjusted, so a slip there is refused.
    values = problem.parameters.definite(clipped(model.bounds, values), given)
    problem.parameters.factor(values, scale)
    return Start(
        values,
        scale,
        notes,
        (*cautions, *_lone_outcomes(problem)),
        classes,
    )


def _check_extras(problem: Problem) -> None:
    model, names = problem.specification, problem.parameters.estimates
    for name in (x for x in [*model.bounds, *model.penalty.centres] if x not in names):
        raise ModelError(
            f"{name} has a prior or bounds, and is no estimate on these data. "
            + suggest(name, names)
        )
    for name, value in clipped(model.bounds, model.initial).items():
        if value != model.initial[name]:
            raise ModelError(
                f"{name} starts at {model.initial[name]:g}, beyond its bound of {value:g}. "
                "Change one of the two."
            )
    if model.latent and not problem.parameters.is_mixture:
        raise DataError(
            f"{model.latent.name} is latent, and also a column of the data. Rename one, or take "
            "latent out if the classes are known."
        )
    if model.latent and problem.observations.subject_count < 2 * model.latent.classes:
        raise DataError(f"There are too few subjects for {model.latent.classes} classes.")


def _even_shares(problem: Problem) -> dict[str, float]:
    """Of what those that were given leave."""
    names, given = problem.specification.shares, problem.model.initial
    left = [name for name in names if name not in given]
    return dict.fromkeys(left, (1 - sum(given.get(x, 0) for x in names)) / (1 + len(left)))


def _correlation_times(problem: Problem) -> dict[str, float]:
    """The usual time between samples."""
    observations, found = problem.observations, {}
    for k, output in enumerate(problem.specification.outputs):
        if output.residual.is_autocorrelated and TAU in output.terms:
            own = observations.output_of == k
            gaps = np.diff(problem.table.role("time")[observations.rows[own]], prepend=0)
            gaps = gaps[observations.ranks[own] > 0]
            found[output.terms[TAU]] = float(np.median(gaps)) if len(gaps) else 1.0
    return found


def _lone_outcomes(problem: Problem) -> list[str]:
    """A caution for random effects that only the assumed shape of a distribution could reveal."""
    outputs = problem.specification.outputs
    is_lone = problem.observations.sum_by_subject(problem.has_residual.astype(int)).max() == 1
    if not (is_lone and problem.parameters.random and not any(x.has_spread for x in outputs)):
        return []
    return [
        "Each subject has one outcome, which cannot show how subjects differ. The variances rest "
        "on the model's form alone, and change what the other estimates mean. Set iiv=False."
    ]


def _misfit(problem: Problem, values: dict[str, float], scale: Array, records: Array) -> float:
    outputs = outputs_at(problem.records, near_typical(problem, values, scale))
    records = records & problem.family.counted
    observed, distances = problem.family.observed, problem.family.gaussian.distances(outputs)
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.mean(distances[:, records] ** 2, axis=1))
    return next(
        (float(x) for x in [*sizes, np.abs(observed[records]).max()] if 0 < x < np.inf), 1.0
    )
