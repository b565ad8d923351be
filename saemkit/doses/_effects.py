"""How far each covariate moves the typical subject's exposure."""

from typing import Any

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_share
from saemkit._errors import ModelError, SaemkitError, warn
from saemkit.data._dataset import table_of
from saemkit.doses._people import fitted_people
from saemkit.doses._regimens import read_regimens
from saemkit.doses._uncertainty import uncertain_values
from saemkit.inference.bootstrap._bootstrap import Bootstrap
from saemkit.model._model import specification_of
from saemkit.problem._names import columns_read
from saemkit.results._result import Result, problem_at, values_of
from saemkit.simulation._courses import courses_over
from saemkit.simulation._exposure import (
    Window,
    cautions_about,
    checked_window,
    failure_cautions,
    output_number,
)
from saemkit.simulation._measures import measure


def exposure_effects(
    fit: Result,
    doses: Any,
    *,
    between: Window,
    reference: dict[str, Any] | None = None,
    output: str | None = None,
    level: float = 0.9,
    uncertainty: bool | Bootstrap = True,
    replicates: int = 1000,
    seed: int | None = 1,
) -> pd.DataFrame:
    """The typical `auc` and `cmax` as one covariate changes, as a `ratio` to a reference subject's.

    A number goes to its 5th and 95th percentiles, and a label to each other level.

    Args:
        fit: The result of `sk.fit` or `sk.posterior`.
        doses: One regimen, as in `sk.compare_doses`.
        between: The start and end of the window over which exposure is measured.
        reference: Covariates by name. By default, each number's median and each label's first
            level.
        output: The name of one output, if there are several.
        level: The coverage of the interval from `lower` to `upper`.
        uncertainty: As in `sk.compare_doses`.
        replicates: The number of sets of population values behind the intervals.
        seed: The same seed gives the same result. With None, one is drawn.

    Examples:
        >>> table = sk.exposure_effects(fit, {"Dose": 300}, between=(0, 24))
        >>> table.loc["auc", "ratio"].round(1).to_dict()
        {'Weight 58.2, against 70.5': 1.1, 'Weight 80, against 70.5': 0.9}
    """
    if not isinstance(fit, Result):
        raise ModelError(f"This needs the result of sk.fit, not a {type(fit).__name__}.")
    require_share("level", level)
    (regimen,), (start, end) = read_regimens({"": doses}).values(), checked_window(between)
    table, number = table_of(fit.data), output_number(fit.model, output)
    fitted, read = fitted_people(fit, None, 0), columns_read(specification_of(fit.model), table)
    typical, changes = dict[str, Any](), dict[str, dict[str, Any]]()
    for column in (x for x in fitted.columns if fitted[x].notna().any()):
        others = table.levels_in_use(column) or _percentiles(fitted[column])
        typical[column] = (reference or {}).get(column, others[0])
        if column in read and column not in regimen.columns:
            changes |= {
                f"{column} {_shown(x)}, against {_shown(typical[column])}": {column: x}
                for x in dict.fromkeys(others[not table.levels(column) and len(others) > 2 :])
                if x != typical[column]
            }
    for name in set(reference or ()) - typical.keys():
        raise SaemkitError(
            f"The reference sets {name}, which is not a covariate of the fit's data."
        )
    if not changes:
        raise SaemkitError("The model has no covariate. Add one, or search for them.")
    people = pd.DataFrame([typical | x for x in [{}, *changes.values()]]).rename(lambda k: k + 1)
    problem = problem_at(fit, regimen.design(fit.model, people, number, end), None)
    drawn = uncertain_values(fit, None, uncertainty, replicates, checked_seed(seed))[0]
    warn(*["These ratios are those of the first latent class."] * problem.parameters.is_mixture)
    phi = np.stack([problem.parameters.typical(x) for x in [values_of(fit), *drawn]])
    courses = courses_over(problem, number, start, end)
    found, parts = measure(courses, phi, start, end), {}
    warn(*cautions_about(fit, problem), *regimen.cautions("The regimen", start, end))
    warn(*failure_cautions(courses, phi, np.isnan(found["auc"]), end))
    for name in "auc", "cmax":
        ratios = pd.DataFrame(found[name][:, 1:] / found[name][:, :1], columns=list(changes))
        limits = ratios[1:].quantile([(1 - level) / 2, (1 + level) / 2])
        parts[name] = pd.concat([ratios[:1], limits]).set_axis(["ratio", "lower", "upper"]).T
    effects = pd.concat(parts, names=["measure", "covariate"])
    effects.attrs["level"] = level  # For the plot's legend.
    return effects


def _percentiles(numbers: "pd.Series[Any]") -> list[float]:
    """The median first. With two values, the lower is the reference."""
    if numbers.nunique() == 2:
        return sorted(numbers.dropna().unique())
    return [
        float(x) for x in np.nanquantile(numbers.astype(float), [0.5, 0.05, 0.95], method="nearest")
    ]


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"
