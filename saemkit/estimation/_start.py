"""Starting values for what the user left out, none of which depends on units."""

from typing import NamedTuple

import numpy as np

from saemkit._errors import DataError, ModelError
from saemkit.estimation._censoring import distances
from saemkit.estimation._names import check_names
from saemkit.estimation._occasions import require_occasions
from saemkit.estimation._pooled import pooled_values
from saemkit.estimation._problem import Problem
from saemkit.kernels._lanes import WIDTH, Array
from saemkit.model._names import RandomEffect
from saemkit.model._parameters import Normal

_ERROR_TERMS = {"sigma_prop": 0.5, "sigma_power": 1.0}


class Start(NamedTuple):
    values: dict[str, float]
    scale: Array  # The size of each parameter's phi.
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


def starting_point(problem: Problem) -> Start:
    """Variances start large, as annealing needs (saemix guide, section 2.1.3)."""
    check_observations(problem)
    check_names(problem.model, problem.data)
    require_occasions(problem.model, problem.data)
    outputs = problem.model._outputs
    for k, output in enumerate(outputs):
        if k not in problem.output_of and set(output.terms.values()) - set(problem.fixed):
            raise DataError(
                f"The data have no observations of {output.name}, so its error cannot be "
                "estimated. Take that output out of the model, or fix its error terms."
            )
        if k in problem.output_of and problem.censored[problem.output_of == k].all():
            raise DataError(
                f"Every observation of the output {output.name} is censored, so neither its level "
                "nor its error can be estimated. Check the limit and its units, or leave it out."
            )
    values = {name: _ERROR_TERMS.get(word, 1.0) for x in outputs for word, name in x.terms.items()}
    values |= {shift.name: 0.0 for shift in problem.shifts}
    given = problem.model.initial
    values |= given
    pooled = pooled_values(problem, values)
    values |= pooled[0] if pooled else {}
    scale = parameter_scale(problem, values)
    for k, output in enumerate(outputs):
        if (name := output.terms.get("sigma_add")) and name not in given:
            values[name] = _misfit(problem, values, scale, problem.output_of == k)
    check_predictions(problem, values, scale)
    for effect, size in zip(problem.random, scale, strict=False):
        values.setdefault(effect.variance, (size / 2 if effect.within else size) ** 2)
    problem.records.histories[["solves", "failures", "faults"]] = (
        0  # Wild guesses say nothing of the fit.
    )
    shown = [", ".join(f"{k} {value:.3g}" for k, value in found.items()) for found in pooled]
    notes = tuple(f"Starting values from a pooled fit: {text}." for text in shown[:1])
    cautions = tuple(
        f"The pooled data fit as well at {text} as at {shown[0]}, which was taken. "
        "Give initial values to choose between them, or run sk.multistart."
        for text in shown[1:]
    )
    return Start({name: values.get(name, 0.0) for name in problem.names}, scale, notes, cautions)


def _misfit(problem: Problem, values: dict[str, float], scale: Array, records: Array) -> float:
    mean, observed = problem.outputs(_near_typical(problem, values, scale)).mean, problem.observed
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.mean(distances(mean, problem.bounds)[:, records] ** 2, axis=1))
    return next(
        (float(x) for x in [*sizes, np.abs(observed[records]).max()] if 0 < x < np.inf), 1.0
    )


def parameter_scale(problem: Problem, values: dict[str, float]) -> Array:
    scale, order = np.ones(len(problem.parameters)), list(problem.parameters)
    shifts = {shift.name: shift for shift in problem.shifts}
    for k, (name, parameter) in enumerate(problem.parameters.items()):
        if shift := shifts.get(name):
            size = np.abs(problem.columns.at(shift.column, problem.rows)).max() or 1.0
            scale[k] = scale[order.index(shift.parameter)] / size
        elif isinstance(parameter, Normal) and name not in problem.kappas:
            spread = np.sqrt(
                sum(values.get(RandomEffect(name, x).variance, 0) for x in (False, True))
            )
            scale[k] = max(abs(values[name]), spread) or _size_that_matters(problem, values, k)
    scale[problem.levels.between : problem.levels.size] = scale[
        list(map(order.index, problem.kappas.values()))
    ]
    return scale


def _size_that_matters(problem: Problem, values: dict[str, float], parameter: int) -> float:
    """For a parameter that starts at 0: how far it must go to move predictions like the data."""
    sizes = 10.0 ** np.arange(-15, 15.1, 0.5)
    phi = np.repeat(problem.typical(values)[None], len(sizes) + 1, axis=0)
    phi[1:, :, parameter] += sizes[:, None]
    mean = problem.outputs(phi).mean
    with np.errstate(all="ignore"):
        gaps = np.where(mean[1:] == mean[0], 0, mean[1:] - mean[0])
        change = np.nan_to_num(np.sqrt(np.mean(gaps**2, axis=1)), posinf=0)
    enough = 0.5 * min(change.max(), problem.observed.std())
    return float(sizes[np.argmax(change >= enough)]) if enough > 0 else 1.0


def _near_typical(problem: Problem, values: dict[str, float], scale: Array) -> Array:
    """The typical values and some beside them, since a start such as ka = k is harmless."""
    phi = np.repeat(problem.typical(values)[None], WIDTH, axis=0)
    size = problem.levels.size
    offsets = np.sin(np.outer(np.arange(WIDTH), np.arange(1, size + 1)))
    phi[:, :, :size] += 0.1 * scale[:size] * offsets[:, None]
    return phi


def check_observations(problem: Problem) -> None:
    data = problem.data
    if "dv" not in data._roles:
        raise DataError("The data were read with dv=False, so there is nothing to fit.")
    if (bad := ~np.isfinite(problem.observed)).any():
        raise DataError(
            "Exponential error needs positive observations and limits "
            f"({data._locate(problem.rows[bad])}). Leave those rows out, or use error='combined'."
        )


def check_predictions(problem: Problem, values: dict[str, float], scale: Array) -> None:
    outputs = problem.outputs(_near_typical(problem, values, scale))
    usable = np.isfinite(outputs.mean) & np.isfinite(outputs.sd) & (outputs.sd > 0)
    # A prediction of 0 is sure to be below a limit, whatever the error.
    usable |= problem.censored & (distances(outputs.mean, problem.bounds) == 0) & (outputs.sd >= 0)
    if usable.any(axis=0).all():
        return
    bad = ~usable.any(axis=0)
    first = bad.argmax()
    prediction, sd = outputs.prediction[0, first], outputs.sd[0, first]
    subject = problem.data._subject_labels[problem.subject_of[first]]
    where = f"for subject {subject} ({problem.data._locate(problem.rows[bad])})"
    if not np.isfinite(prediction):
        problem.require_solution(problem.typical(values))
        raise ModelError(
            f"At the initial values the prediction is {prediction} {where}. Look for a division "
            "by zero, an overflow, or the log or root of a negative number, and check the units."
        )
    fault = f"an SD of {sd:g}" if np.isfinite(outputs.mean[0, first]) else "no logarithm"
    error = problem.model._outputs[problem.output_of[first]].error
    raise ModelError(
        f"At the initial values the prediction is {prediction:g} {where}, so the error "
        f"{error!r} has {fault} there. Leave those rows out, as for a sample before "
        "the dose, or use error='combined', or change the initial values."
    )
