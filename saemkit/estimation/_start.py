"""Starting values for what the user left out, none of which depends on units."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import DataError
from saemkit.estimation._pooled import pooled_values
from saemkit.problem._checks import check_observations, check_predictions, near_typical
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
    given = problem.model.initial
    values |= given
    pooled = pooled_values(problem, values)
    values |= pooled[0] if pooled else {}
    scale = parameter_scale(problem, values)
    for k, output in enumerate(outputs):
        if (name := output.terms.get("sigma_add")) and name not in given:
            values[name] = _misfit(problem, values, scale, problem.observations.output_of == k)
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
    return Start(
        {name: values.get(name, 0.0) for name in problem.parameters.estimates},
        scale,
        notes,
        (*cautions, *_lone_outcomes(problem)),
    )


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
