"""Each subject's exposure over a window of time."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, is_finite_number, require_choice
from saemkit._arrays import Array
from saemkit._errors import SaemkitError, warn
from saemkit.data._dataset import Dataset, table_of
from saemkit.model._model import Model
from saemkit.problem._names import extrapolations
from saemkit.problem._problem import Problem
from saemkit.results._estimation import Estimation
from saemkit.results._own_effects import own_phi, typical_phi
from saemkit.results._result import Result, Values, problem_at
from saemkit.simulation._courses import Courses, courses_over
from saemkit.simulation._draws import ModelDistributions
from saemkit.simulation._measures import measure

Effects = Literal["random", "none", "individual"]
Window = tuple[float, float]


def exposure(
    model: Model | Result,
    design: Dataset,
    values: Values | None = None,
    *,
    between: Window,
    effects: Effects = "random",
    output: str | None = None,
    above: float | None = None,
    seed: int | None = 1,
) -> pd.DataFrame:
    """Each subject's `auc`, `cmax`, `tmax`, `cmin`, `cavg`, and `ctrough` at the window's end.

    They are of the whole curve, whatever the design's samples, and have no residual error. A dose
    at the start of the window is within it, and one at its end is not.

    Args:
        model: A model, or a result whose estimates are to be used.
        design: The doses and covariates. If a subject's time starts again, each period has a row.
        values: Values by name, to use in place of the model's initial ones or the fit's estimates.
        between: The window's start and end, in the design's time, as `tmax` is.
        effects: "random" draws each subject's, "none" is the typical subject, and "individual"
            takes those of the fit's subject with the same label.
        output: The name of one output, if there are several.
        above: A level. The column `time_above` then has the time that the curve is above it.
        seed: The same seed gives the same subjects. With None, one is drawn.

    Examples:
        >>> own = sk.exposure(fit, data, between=(0, 24), effects="individual")
        >>> own.loc[1, ["auc", "cmax", "tmax"]].round().tolist()
        [138.0, 10.0, 2.0]
    """
    problem = problem_at(model, design, values)
    start, end = checked_window(between)
    if not (above is None or is_finite_number(above)):
        raise SaemkitError(f"above must be a number, not {above!r}.")
    courses = courses_over(problem, output_number(problem.model, output), start, end)
    phi = subjects_phi(model, problem, effects, np.random.default_rng(checked_seed(seed)))[None]
    found = measure(courses, phi, start, end, above)
    warn(*cautions_about(model, problem))
    warn(*failure_cautions(courses, phi, np.isnan(found["auc"]), end))
    return pd.DataFrame({name: x[0] for name, x in found.items()}, courses.labels)


def checked_window(between: Any) -> Window:
    if not (np.shape(between) == (2,) and all(map(is_finite_number, between))):
        raise SaemkitError(f"between takes a start and an end, as in (0, 24), not {between!r}.")
    start, end = map(float, between)
    if end - start <= 1e-9 * abs(end):
        raise SaemkitError(f"The window from {start:g} to {end:g} is empty. It must end later.")
    return start, end


def output_number(model: Model, output: str | None) -> int:
    if output is None and len(model.outputs) == 1:
        return 0
    require_choice("output", output, model.outputs)
    return model.outputs.index(str(output))


def subjects_phi(
    source: Model | Result,
    problem: Problem,
    effects: str,
    generator: np.random.Generator,
    values: dict[str, float] | None = None,
) -> Array:
    """phi[subject, entry], by default at the problem's own values."""
    require_choice("effects", effects, ["random", "none", "individual"])
    variances = [x.variance for x in problem.parameters.random] * (effects == "random")
    shares = problem.specification.shares * (effects == "random" and problem.parameters.is_mixture)
    needed = [*problem.model.parameters, *variances, *shares]
    values = values or problem.parameters.require_values(needed)
    if effects != "random":
        return (
            typical_phi(problem, values) if effects == "none" else own_phi(source, problem, values)
        )
    phi = problem.parameters.drawn_typical(values, 1, generator)[0].copy()
    if variances:
        drawn = ModelDistributions.of(problem, values).effects(np.arange(len(phi)), generator)
        phi[:, : problem.layout.size] += drawn
    return phi


def cautions_about(source: Model | Result, problem: Problem) -> list[str]:
    """Reasons not to choose a dose from this fit, for these subjects."""
    if not isinstance(source, Result):
        return []
    cautions = extrapolations(problem.specification, table_of(source.data), problem.table)
    if isinstance(source, Estimation) and (not source.converged or source.undetermined):
        cautions.append(f"The fit is not to be relied on. {' '.join(source.warnings)}")
    return cautions


def failure_cautions(courses: Courses, phi: Array, failed: Array, end: float) -> list[str]:
    """From phi[draw, subject, entry] and failed[draw, course]."""
    if not failed.any():
        return []
    draw, course = np.argwhere(failed)[0]
    reason = courses.why_it_fails(phi[draw, courses.subjects[course]], course, end)
    return [
        f"The model fails for {failed.sum():,} of {failed.size:,} subjects, whose exposure is NaN. "
        + reason
    ]
