"""Fits side by side."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from saemkit._errors import SaemkitError, first_few, warn
from saemkit.data._dataset import Dataset, table_of
from saemkit.model._model import specification_of
from saemkit.results._fit import Fit
from saemkit.results._result import problem_of


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """-2LL, AIC and BIC of fits to the same data, with each one's distance from the best.

    Args:
        fits: Fits, in a list or by name in a dictionary.

    Examples:
        >>> combined = sk.fit(model.with_error("combined"), data)
        >>> sk.compare({"constant": fit, "combined": combined})["AIC"].idxmin()
        'combined'
    """
    if not isinstance(fits, Mapping | Sequence) or not fits:
        raise SaemkitError("Pass the fits in a list, or in a dictionary that names them.")
    named = fits if isinstance(fits, Mapping) else {f"fit {k}": f for k, f in enumerate(fits, 1)}
    check_comparable(list(named.values()))
    table = pd.DataFrame(
        [
            (f.n_estimated, -2 * f.loglik, 2 * f.likelihood().se, f.aic, f.bic)
            for f in named.values()
        ],
        index=pd.Index(list(named), name="model"),
        columns=["parameters", "-2LL", "MC error", "AIC", "BIC"],
    )
    for criterion in "AIC", "BIC":
        table[f"{criterion} - best"] = gaps = table[criterion] - table[criterion].min()
        best = str(gaps.idxmin())
        close = [k for k in named if k != best and gaps[k] < margin(named[k], named[best])]
        if close:
            warn(f"By {criterion}, {best} and {first_few(close)} are within Monte Carlo error.")
    if penalised := [name for name, fit in named.items() if fit.model.priors]:
        table["penalty"] = [fit.penalty for fit in named.values()]
        warn(
            f"With priors, as in {first_few(penalised)}, -2LL is not at its minimum, and AIC and "
            "BIC count estimates that are not wholly free. They do not rank these fits fairly."
        )
    if unsure := [name for name, fit in named.items() if not fit.converged]:
        warn(f"{first_few(unsure)} did not converge, so the comparison may be wrong.")
    return table


def margin(first: Fit, second: Fit) -> float:
    """How far a difference in -2LL may be out: three Monte Carlo errors, and the tolerance."""
    error = 2 * math.hypot(first.likelihood().se, second.likelihood().se)
    return 3 * error + max(first.settings.tolerance, second.settings.tolerance)


def check_comparable(fits: Sequence[Fit]) -> None:
    """Likelihoods compare only if they are of the same observations, in whatever order."""
    for fit in fits:
        if not isinstance(fit, Fit):
            raise SaemkitError(f"This needs the result of sk.fit, not a {type(fit).__name__}.")
    first, *others = (as_recorded(fit.data) for fit in fits)
    for other in others:
        if not _are_equal(first, other):
            raise SaemkitError(
                f"The fits are of different data ({len(first)} and {len(other)} observations, "
                "which differ in subject, value or censoring). Fit every model to the same rows."
            )
    are_plain = all(specification_of(fit.model).is_plain for fit in fits)
    for pair in () if are_plain else combinations(fits, 2):
        # A user's own log-density may be of either kind.
        columns = ["id", "dv"] if any(map(_has_own_density, pair)) else ["id", "dv", "kind", "time"]
        a, b = (as_counted(fit)[columns].sort_values(columns) for fit in pair)
        if not _are_equal(a, b):
            raise SaemkitError(
                "These likelihoods do not compare. One is a density where the other is a "
                "probability, or they differ in the times of events or in the rows that they "
                "count, as previous(...) without first= does. Compare their VPCs instead."
            )


def _are_equal(first: pd.DataFrame, other: pd.DataFrame) -> bool:
    same_subjects = np.array_equal(first["id"], other["id"])
    return same_subjects and np.allclose(first.iloc[:, 1:], other.iloc[:, 1:], 1e-12, 0)


def _has_own_density(fit: Fit) -> bool:
    return not all(x.can_be_drawn for x in problem_of(fit).specification.outputs)


def as_counted(fit: Fit) -> pd.DataFrame:
    """The rows in its likelihood. The kinds are a density, a probability and an event's time."""
    problem = problem_of(fit)
    data, counted = problem.table, problem.observations.counted
    kinds = [
        2 if x.event and not x.event.is_interval else int(bool(x.family and x.family.is_discrete))
        for x in problem.specification.outputs
    ]
    rows, kind = problem.observations.rows, np.array(kinds)[problem.observations.output_of]
    columns = {"id": data.ids[rows].astype(str), "dv": data.role("dv")[rows], "kind": kind}
    return pd.DataFrame(columns | {"time": data.role("time")[rows] * (kind == 2)})[counted]


def as_recorded(data: Dataset) -> pd.DataFrame:
    """What a likelihood is of: the observations and their censoring, sorted."""
    flags = table_of(data).amounts("cens")
    ends = np.nan_to_num(table_of(data).role("limit", np.nan), nan=np.inf)
    columns = {"id": table_of(data).ids.astype(str), "dv": table_of(data).role("dv"), "cens": flags}
    table = pd.DataFrame(columns | {"limit": np.where(flags, ends, 0)}).iloc[
        table_of(data).observed_rows
    ]
    return table.sort_values(list(table.columns))
