"""Results as a person reads them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from saemkit._summary import Caution, Summary, counted, number
from saemkit.model._names import variance_name
from saemkit.model._parameters import LogNormal

if TYPE_CHECKING:
    from saemkit.estimation._results import Estimation, Fit

_SECTIONS = ("Fixed effects", "Between subjects", "Residual error")


def describe_estimation(result: "Estimation") -> Summary:
    table = pd.DataFrame({"Estimate": result.estimates, "": _remarks(result)})
    return _summary(result, table)


def describe_fit(fit: "Fit") -> Summary:
    numbers = fit.table()
    intervals = [
        f"{number(low, 3)} to {number(high, 3)}" if np.isfinite(low) else ""
        for low, high in zip(numbers["lower"], numbers["upper"], strict=True)
    ]
    table = pd.DataFrame(
        {
            "Estimate": numbers["estimate"],
            "SE": [number(se, 3) for se in numbers["se"]],
            "RSE %": ["" if np.isnan(rse) else f"{rse:.1f}" for rse in numbers["rse"]],
            "95 % interval": intervals,
            "Wald p": [p_value(p) for p in numbers["p"]],
            "": _remarks(fit),
        }
    )
    criteria = (
        f"-2LL {-2 * fit.loglik:.2f} (Monte Carlo error {2 * fit.loglik_se:.1g}), "
        f"AIC {fit.aic:.2f}, BIC {fit.bic:.2f}, with {counted(fit.n_estimated, 'parameter')}."
    )
    return _summary(fit, table, criteria)


def p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else number(p, 2)


def _summary(result: "Estimation", table: pd.DataFrame, *paragraphs: str) -> Summary:
    data = result.data
    title = (
        f"SAEM fit to {data.source}: {counted(len(data.subjects), 'subject')}, "
        f"{counted(len(data._observed_rows), 'observation')}"
    )
    steps = result._phases.count("Newton")
    status = (
        f"{'Converged' if result.converged else 'Did not converge'} in "
        f"{counted(len(result._phases) - 1 - steps, 'iteration')} and "
        f"{counted(steps, 'Newton step')}, with seed {result.seed}."
    )
    sections = [_section(result, name) for name in table.index]
    table = table.loc[:, (table != "").any()]
    table.index = pd.MultiIndex.from_arrays([sections, table.index], names=[None, "Parameter"])
    cautions = map(Caution, result.warnings)
    return Summary(title, (status, *cautions, table, *paragraphs, *result.notes))


def _section(result: "Estimation", name: str) -> str:
    is_variance = name.startswith(("omega2(", "cov("))
    return _SECTIONS[2 if name in result.model._error_terms else is_variance]


def _remarks(result: "Estimation") -> "pd.Series[str]":
    """Variances and covariances in the terms that people think in."""
    values, problem = result._values, result._problem
    remarks = dict.fromkeys(values, "")
    for name in problem.random:
        variance = values[variance_name(name)]
        remarks[variance_name(name)] = (
            f"CV {100 * np.sqrt(np.expm1(min(variance, 700))):.3g} %"
            if isinstance(problem.parameters[name], LogNormal)
            else f"SD {number(np.sqrt(variance), 3)}"
        )
    omega = problem.omega(values)
    for name, (a, b) in problem.covariances.items():
        remarks[name] = f"correlation {omega[a, b] / np.sqrt(omega[a, a] * omega[b, b]):.2f}"
    return pd.Series(remarks | dict.fromkeys(problem.held, "fixed"))
