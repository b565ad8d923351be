"""Results as a person reads them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from saemkit._errors import first_few
from saemkit._summary import Caution, Summary, counted, interval, number, p_value
from saemkit.estimation._edges import edge_notes
from saemkit.model._names import COVARIANCES, VARIANCES
from saemkit.model._parameters import LogNormal

if TYPE_CHECKING:
    from saemkit.estimation._posterior import Posterior
    from saemkit.estimation._results import Estimation, Evaluation, Fit, Result

_INFORMATION = {"louis": "the observed information", "linearisation": "the linearised model"}
_HIGH_SHRINKAGE = 0.5  # Of a variance. It is the usual 30 % of an SD (Savic and Karlsson 2009).
_HIGH_RSE = 50


def describe_estimation(result: "Estimation") -> Summary:
    table = pd.DataFrame({"Estimate": result.estimates, "": _remarks(result)})
    return _summary(result, "SAEM fit to", _status(result), table)


def describe_evaluation(result: "Evaluation") -> Summary:
    table = pd.DataFrame({"Value": result.estimates, "": _remarks(result, result.shrinkage)})
    return _summary(result, "Model applied to", f"{_deviance(result)}, at given values.", table)


def describe_fit(fit: "Fit") -> Summary:
    numbers = fit.table()
    table = pd.DataFrame(
        {
            "Estimate": numbers["estimate"],
            "SE": [number(se, 3) for se in numbers["se"]],
            "RSE %": ["" if np.isnan(rse) else f"{rse:.1f}" for rse in numbers["rse"]],
            "95 % interval": list(map(interval, numbers["lower"], numbers["upper"])),
            "Wald p": [p_value(p) for p in numbers["p"]],
            "": _remarks(fit, fit.shrinkage),
        }
    )
    criteria = (
        f"{_deviance(fit)}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}, "
        f"with {counted(fit.n_estimated, 'parameter')}."
    )
    is_rough = fit.information == "linearisation" and len(fit.data._censored_rows) > 0
    errors = (
        f"Standard errors from {_INFORMATION[fit.information]}"
        f"{', which is approximate for censored data' * is_rough}; "
        f"condition number {number(fit.condition_number, 3) or 'unknown'}."
    )
    return _summary(fit, "SAEM fit to", _status(fit), table, criteria, errors)


def concerns(fit: "Fit") -> tuple[str, ...]:
    found = ["The fit did not converge, so do not use these estimates."] * (not fit.converged)
    found += [*fit.warnings, *edge_notes(fit.notes)]
    shares, errors = fit.shrinkage, fit.se
    effects = [x.label for x in fit._problem.random if np.isfinite(errors[x.variance])]
    if shrunk := [f"{x} ({shares[x]:.0%})" for x in effects if shares[x] > _HIGH_SHRINKAGE]:
        found.append(
            f"Shrinkage is high for {first_few(shrunk, 12)}. The data say little about each "
            "subject's own value, so plots of those values can hide or invent a trend."
        )
    rse = fit.table()["rse"][list(fit.model.parameters)]
    if vague := [f"{name} ({x:.0f}%)" for name, x in rse[rse > _HIGH_RSE].items()]:
        found.append(
            f"The standard error is large for {first_few(vague, 12)}. A typical value is that at "
            "covariates of 0, so centre any, as in log(WT / 70). Otherwise simplify the model."
        )
    return tuple(found)


def describe_posterior(result: "Posterior") -> Summary:
    numbers, (chains, draws, _) = result.table(), result._draws.shape
    table = pd.DataFrame(
        {
            "Median": numbers["median"],
            "SD": [number(sd, 3) for sd in numbers["sd"]],
            "95 % interval": list(map(interval, numbers["lower"], numbers["upper"])),
            "R-hat": [f"{rhat:.3f}" for rhat in numbers["rhat"]],
            "ESS": [f"{ess:.0f}" for ess in numbers["ess"]],
        }
    )
    table.loc[~table.index.isin(result._estimated), "SD":] = ""
    status = (
        f"{chains} chains of {draws:,} draws, after {result.warmup:,} to warm up, "
        f"with seed {result.seed}."
    )
    priors = result.priors.to_frame("Prior").rename_axis("Parameter")
    return _summary(
        result, "Posterior given", status, table.assign(**{"": _remarks(result)}), priors
    )


def _deviance(result: "Evaluation") -> str:
    error = 2 * result._likelihood.se
    shown = "below 0.001" if error < 0.001 else f"{error:.3f}"
    return f"-2LL {-2 * result.loglik:.2f} (Monte Carlo error {shown})"


def _status(result: "Estimation") -> str:
    steps = result._phases.count("Newton")
    return (
        f"{'Converged' if result.converged else 'Did not converge'} in "
        f"{counted(len(result._phases) - 1 - steps, 'iteration')} and "
        f"{counted(steps, 'Newton step')}, with seed {result.seed}."
    )


def _summary(
    result: "Result",
    heading: str,
    status: str,
    table: pd.DataFrame,
    *paragraphs: str | pd.DataFrame,
) -> Summary:
    data = result.data
    title = (
        f"{heading} {data.source}: {counted(len(data.subjects), 'subject')}, "
        f"{counted(len(data._observed_rows), 'observation')}"
    )
    if len(data._censored_rows):
        title += f", {len(data._censored_rows)} censored"
    sections = [_section(result, name) for name in table.index]
    table = table.loc[:, (table != "").any()]
    table.index = pd.MultiIndex.from_arrays([sections, table.index], names=[None, "Parameter"])
    cautions = map(Caution, result.warnings)
    return Summary(title, (status, *cautions, table, *paragraphs, *data.notes, *result.notes))


def _section(result: "Result", name: str) -> str:
    for within, section in enumerate(["Between subjects", "Between occasions"]):
        if name.startswith((VARIANCES[within], COVARIANCES[within])):
            return section
    return "Residual error" if name in result.model._error_terms else "Fixed effects"


def _remarks(result: "Result", shrinkage: "pd.Series[float] | None" = None) -> "pd.Series[str]":
    """Variances and covariances in the terms that people think in."""
    values, problem = result._values, result._problem
    remarks = dict.fromkeys(values, "")
    for effect in problem.random:
        variance = values[effect.variance]
        remarks[effect.variance] = (
            f"CV {100 * np.sqrt(np.expm1(min(variance, 700))):.3g}%"
            if isinstance(problem.parameters[effect.parameter], LogNormal)
            else f"SD {number(np.sqrt(variance), 3)}"
        )
        if shrinkage is not None and np.isfinite(shrinkage[effect.label]):
            remarks[effect.variance] += (
                f", variance shrinkage {100 * shrinkage[effect.label]:z.0f}%"
            )
    omega = problem.omega(values)
    for name, (a, b) in problem.covariances.items():
        if omega[a, a] * omega[b, b] > 0:
            remarks[name] = f"correlation {omega[a, b] / np.sqrt(omega[a, a] * omega[b, b]):.2f}"
    return pd.Series(remarks | dict.fromkeys(problem.fixed, "fixed"))
