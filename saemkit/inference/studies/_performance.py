"""A method's performance over simulated trials (Morris, White and Crowther 2019)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array


def performance(records: pd.DataFrame) -> dict[str, float]:
    """Of one quantity under one analysis. Each measure is followed by its Monte Carlo error."""
    true, estimate, median, se, lower, upper = (
        records[name].to_numpy() for name in ("true", "estimate", "median", "se", "lower", "upper")
    )
    known = np.isfinite(estimate)
    centre = estimate[known].mean() if known.any() else np.nan
    sd = partial(_sd, int(known.sum()))
    has_interval = np.isfinite(lower + upper + true)
    with np.errstate(all="ignore"):
        errors, size = estimate - true, abs(true[0]) or np.nan
        moments = estimate - centre, (estimate - centre) ** 2
        measures = {
            "bias": _jackknife(lambda mean: mean, errors),
            "rmse": _jackknife(np.sqrt, errors**2),
            "relative_bias": _jackknife(lambda mean: 100 * mean / size, errors),
            "relative_rmse": _jackknife(lambda mean: 100 * np.sqrt(mean) / size, errors**2),
            "bootstrap_bias": _jackknife(lambda x: 100 * x, (median - estimate) / np.abs(estimate)),
            "empirical_se": _jackknife(sd, *moments),
            "mean_se": _jackknife(lambda mean: mean, se),
            # Thai et al. (2014), eq. 7.
            "se_bias": _jackknife(lambda mean, *x: 100 * (mean / sd(*x) - 1), se, *moments),
            "coverage": rate(((lower <= true) & (true <= upper))[has_interval]),
            "too_low": rate((upper < true)[has_interval]),
            "too_high": rate((lower > true)[has_interval]),
        }
    row = {"true": true[0], "trials": known.sum(), "intervals": has_interval.sum()}
    for name, (value, error) in measures.items():
        row |= {name: value, f"{name}_error": error}
    return row


def rate(hits: Array) -> tuple[float, float]:
    """In %. The error is half of Wilson's 68 % interval, which is not 0 when all or none hit."""
    if not (count := len(hits)):
        return np.nan, np.nan
    share = hits.mean()
    return 100 * share, 100 * np.sqrt(count * share * (1 - share) + 0.25) / (count + 1)


def _sd(count: int, mean: Any, square: Any) -> Any:
    return np.sqrt((square - mean**2) * count / (count - 1))


def _jackknife(measure: Callable[..., Any], *terms: Array) -> tuple[float, float]:
    """A function of the terms' means, and its error. A term may be missing in some trials."""
    given = np.isfinite(terms)
    values, trials = np.where(given, terms, 0.0), given.any(axis=0)
    sums, counts = values.sum(axis=1, keepdims=True), given.sum(axis=1, keepdims=True)
    whole = float(measure(*(sums / counts))[0])
    others = measure(*((sums - values) / (counts - given)))[trials]
    return whole, float(np.sqrt((len(others) - 1) * others.var())) if len(others) > 2 else np.nan
