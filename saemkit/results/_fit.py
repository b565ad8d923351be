"""A whole fit: estimates, standard errors, individual parameters and the likelihood."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from saemkit._arguments import require_choice, require_share
from saemkit._arrays import Array
from saemkit._errors import ModelError, first_few
from saemkit._summary import Summary, counted, interval, number, p_value
from saemkit.data._dataset import table_of
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._conditional import sampler_at
from saemkit.estimation.newton._boundary import boundary_notes
from saemkit.estimation.newton._standard_errors import standard_errors
from saemkit.model._constraints import at_bounds
from saemkit.model._display import prior_tables
from saemkit.model._model import specification_of
from saemkit.model._priors import Joint
from saemkit.problem._problem import Problem
from saemkit.results._display import remarks_on, result_summary
from saemkit.results._estimation import Estimation
from saemkit.results._evaluation import Evaluation, classes_of
from saemkit.results._intervals import Spread, wald_spread
from saemkit.results._quantities import Estimates, Quantities, Quantity, read_quantities
from saemkit.results._result import estimated_names, fields_of
from saemkit.results._storage import read_fit, write_fit

_STEP = 1e-4  # In standard errors. Over that, any smooth function of the estimates is straight.
_INFORMATION = {"louis": "the observed information", "linearisation": "the linearised model"}
_INFORMATION |= {"sandwich": "the sandwich estimator"}
HIGH_SHRINKAGE = 0.5  # Of a variance. It is the usual 30 % of an SD (Savic and Karlsson 2009).
_HIGH_RSE = 50  # In %. The 95 % interval then spans a factor of seven.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimation, Evaluation):
    """Estimates with their standard errors, individual parameters and likelihood, from `fit`."""

    information: str  # The method behind the standard errors.
    _covariances: dict[str, Array]  # For each method.

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names = list(self._values)
        return pd.DataFrame(self._covariances[self.information], names, names, copy=True)

    @property
    def se(self) -> "pd.Series[float]":
        """Standard errors. NaN for what is fixed, on a boundary, or not determined by the data."""
        variances = np.diag(self._covariances[self.information])
        return pd.Series(np.sqrt(variances), list(self._values), name="se")

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of the estimates that have a standard error."""
        se = self.se.dropna()
        return self.covariance.loc[se.index, se.index] / np.outer(se, se)

    @property
    def condition_number(self) -> float:
        """The ratio of the largest eigenvalue of `correlation` to the smallest."""
        return float(np.linalg.cond(self.correlation)) if self.se.notna().any() else np.nan

    @property
    def n_estimated(self) -> int:
        """The number of estimates that are not fixed."""
        return len(estimated_names(self))

    @property
    def aic(self) -> float:
        """-2LL, plus 2 for each estimate that is not fixed."""
        return -2 * self.loglik + 2 * self.n_estimated

    @property
    def bic(self) -> float:
        """-2LL, plus the log of the number of subjects for each such estimate, as in saemix."""
        return float(-2 * self.loglik + np.log(len(self.data.subjects)) * self.n_estimated)

    @property
    def bicc(self) -> float:
        """The corrected BIC of Delattre, Lavielle and Poursat (2014), counted as in Monolix.

        A variance, a covariance, or the coefficient of a subject's covariate on a parameter that
        varies, costs the log of the number of subjects. Any other costs that of the observations.
        """
        return float(-2 * self.loglik + sum(bicc_costs(self._problem)))

    @property
    def concerns(self) -> tuple[str, ...]:
        """What needs attention, in words: warnings, boundaries, shrinkage and imprecision."""
        found = ["The fit did not converge, so do not use these estimates."] * (not self.converged)
        found += [*self.warnings, *boundary_notes(self.notes)]
        shares, errors = self.shrinkage, self.se
        effects = [
            x.label for x in self._problem.parameters.random if np.isfinite(errors[x.variance])
        ]
        if shrunk := [f"{x} ({shares[x]:.0%})" for x in effects if shares[x] > HIGH_SHRINKAGE]:
            found.append(
                f"Shrinkage is high for {first_few(shrunk, 12)}. The data say little about each "
                "subject's own value, so plots of those values can hide or invent a trend."
            )
        rse = self.table()["rse"][list(self.model.parameters)]
        if vague := [f"{name} ({x:.0f}%)" for name, x in rse[rse > _HIGH_RSE].items()]:
            found.append(
                f"The standard error is large for {first_few(vague, 12)}. A typical value is that "
                "at covariates of 0, so centre any, as in log(WT / 70). Otherwise simplify the "
                "model."
            )
        return tuple(found)

    def with_information(self, method: Literal["louis", "linearisation", "sandwich"]) -> "Fit":
        """The fit with standard errors, intervals and Wald tests from another information matrix.

        Args:
            method: "louis" for the observed information, "linearisation" for the expected
                information of the linearised model, or "sandwich" for robust errors, which hold
                with many subjects even if the model's distributions are wrong.

        Examples:
            >>> round(float(fit.with_information("linearisation").se["V"]), 1)
            1.4
        """
        require_choice("method", method, list(_INFORMATION))
        if method == "linearisation":
            self._check_linearisation()
        if method == "sandwich" and self.model.priors:
            raise ModelError("The sandwich leaves out the priors' uncertainty. Use the default.")
        covariances = dict(self._covariances)
        if method == "sandwich" and method not in covariances:
            covariances[method] = self._shifts.T @ self._shifts
        return replace(self, information=method, _covariances=covariances)

    @cached_property
    def _shifts(self) -> Array:
        """From a new sample, so that a fit need not store its subjects' scores."""
        with ThreadPool(None, False) as pool:
            sampler = sampler_at(
                self._problem, self._values, self._eta, self.seed, pool, fixed=held_values(self)
            )
            found = standard_errors(sampler, self._values, self.converged, self.settings, pool)
        return np.where(np.isnan(np.diag(self._covariances["louis"])), np.nan, found.shifts)

    def as_prior(self, names: Sequence[str] | None = None) -> dict[tuple[str, ...], Joint]:
        """The estimates and their covariance, as the `priors` of a later fit.

        Args:
            names: The estimates to use. By default, all that have a standard error.

        Examples:
            >>> list(fit.as_prior(["ka", "omega2(ka)"]))
            [('ka', 'omega2(ka)')]
        """
        known, usable = Estimates({name: name for name in self._values}), self.se.dropna().index
        given = usable if names is None else [names] if isinstance(names, str) else names
        chosen = [known[name] for name in given]
        if not self.converged:
            raise ModelError("The fit did not converge, so it cannot serve as a prior.")
        if (lacking := [name for name in chosen if name not in usable]) or not chosen:
            raise ModelError(
                f"A prior needs a standard error, and {first_few(lacking) or 'this fit'} has none."
            )
        return {tuple(chosen): Joint(self.estimates[chosen], self.covariance.loc[chosen, chosen])}

    def table(self, level: float = 0.95, *, quantities: Quantities = None) -> pd.DataFrame:
        """Estimates, errors, confidence limits, and the two-sided Wald test of each coefficient.

        Args:
            level: The coverage of the intervals.
            quantities: Names of estimates or expressions in them, in a list or labelled in a
                dictionary. Their errors are the delta method's.

        Examples:
            >>> fit.table(quantities={"SD of ka": "sqrt(omega2(ka))"})["se"].round(1).tolist()
            [0.1]
        """
        require_share("level", level)
        rows = {}
        for quantity in read_quantities(quantities, self._values):
            estimate, se, (limits,) = asymptotic(self, quantity, [level])
            is_tested = (
                quantity.estimate_among(self._values) in self._problem.parameters.coefficients
            )
            p = 2 * special.ndtr(-abs(estimate / se)) if is_tested else np.nan
            rows[quantity.label] = estimate, se, *limits, p
        table = pd.DataFrame.from_dict(
            rows, "index", float, ["estimate", "se", "lower", "upper", "p"]
        )
        table.insert(2, "rse", 100 * table["se"] / table["estimate"].abs())
        return table.rename_axis("name")

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main results by name, as `write_tables` takes them.

        Examples:
            >>> list(fit.tables())[:3]
            ['estimates', 'criteria', 'correlation']
        """
        criteria = {"-2LL": -2 * self.loglik, "Monte Carlo error": 2 * self._likelihood.se}
        criteria |= {"AIC": self.aic, "BIC": self.bic, "condition number": self.condition_number}
        criteria |= {"BICc": self.bicc} | ({"penalty": self.penalty} if self.model.priors else {})
        return {
            "estimates": self.table(),
            "criteria": pd.Series(criteria, name="value").rename_axis("criterion").to_frame(),
            "correlation": self.correlation.rename_axis("name"),
            "individual": self.individual,
            **({"classes": self.classes} if self.model.latent else {}),
            "predictions": self.predictions,
            "trace": self.trace,
            "provenance": self.provenance.to_frame(),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, data, settings and results to one file, which `load` reads.

        Args:
            path: The file's path.

        Examples:
            >>> fit.save(folder / "run1.saemkit")
        """
        write_fit(fields_of(self), path)

    def summary(self) -> Summary:
        """The estimates with their errors, the criteria, and any warnings and notes."""
        numbers = self.table()
        table = pd.DataFrame(
            {
                "Estimate": numbers["estimate"],
                "SE": [number(se, 3) for se in numbers["se"]],
                "RSE %": ["" if np.isnan(rse) else f"{rse:.1f}" for rse in numbers["rse"]],
                "95 % interval": list(map(interval, numbers["lower"], numbers["upper"])),
                "Wald p": [p_value(p) for p in numbers["p"]],
                "": remarks_on(self, self.shrinkage),
            }
        )
        criteria = (
            f"{self._deviance()}, AIC {self.aic:.2f}, BIC {self.bic:.2f}, "
            f"with {counted(self.n_estimated, 'parameter')}."
        )
        is_rough = (
            self.information == "linearisation" and len(table_of(self.data).censored_rows) > 0
        )
        errors = (
            f"Standard errors from {_INFORMATION[self.information]}"
            f"{', which is approximate for censored data' * is_rough}; "
            f"condition number {number(self.condition_number, 3) or 'unknown'}."
        )
        parts = [criteria, errors, *self._on_classes(), *self._on_priors()]
        return result_summary(self, "SAEM fit to", self._status(), table, *parts)

    def _on_classes(self) -> list[str]:
        if not self.model.latent:
            return []
        sizes = np.bincount(classes_of(self), minlength=self._probabilities.shape[1])
        listed = ", ".join(f"{size} in class {k}" for k, size in enumerate(sizes, 1))
        sureness = self._probabilities.max(axis=1).mean()
        return [
            f"Subjects by their likeliest class: {listed}. Its mean probability is {sureness:.2f}."
        ]

    def _on_priors(self) -> list[str | pd.DataFrame]:
        text = (
            f"The estimates are the mode of the posterior. The priors add a penalty of "
            f"{self.penalty:.2f} to -2LL, which makes {self.penalty - 2 * self.loglik:.2f}. "
            "The standard errors include the priors, and AIC and BIC do not."
        )
        return [text, *prior_tables(specification_of(self.model))] if self.model.priors else []


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Args:
        path: The file's path.

    Examples:
        >>> fit.save(folder / "run1.saemkit")
        >>> sk.load(folder / "run1.saemkit").estimates.equals(fit.estimates)
        True
    """
    return Fit(**read_fit(path))


def bicc_costs(problem: Problem) -> list[float]:
    """What each estimate that is not fixed adds to the corrected BIC."""
    parameters = problem.parameters
    varying, owners = {x.parameter for x in parameters.random}, list(parameters.entries)
    by_subject = {x.variance for x in parameters.random} | parameters.covariances.keys()
    by_subject |= {*problem.specification.shares, *parameters.class_effects}
    by_subject |= {x.name for x in parameters.effects if owners[x.owner] in varying}
    sizes = problem.observations.counted.sum(), len(problem.table.subjects)
    names = (x for x in parameters.estimates if x not in parameters.fixed)
    return [np.log(sizes[name in by_subject]) for name in names]


def held_values(fit: Fit) -> dict[str, float]:
    """Those that are fixed, or at a bound."""
    return fit.model.fixed | at_bounds(specification_of(fit.model).bounds, fit._values)


def objective(fit: Evaluation) -> float:
    """What a fit minimises: -2LL, with the penalty of any priors."""
    return fit.penalty - 2 * fit.loglik


def shifts_of(fit: Fit) -> Array:
    """[subject, estimate]: the change, to first order, if the subject were left out."""
    return fit._shifts


def asymptotic(
    fit: Fit, quantity: Quantity, levels: Sequence[float], step: float = _STEP
) -> Spread:
    """A quantity's estimate, standard error and Wald limits. `step` is for the delta method."""
    return wald_spread(fit, fit._covariances[fit.information], quantity, levels, step)
