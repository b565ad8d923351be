"""The uncertainty of a fit, from refits to resampled data (Thai et al. 2014)."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from saemkit._arguments import (
    checked_seed,
    is_count,
    is_finite_number,
    require_choice,
    require_count,
    require_share,
)
from saemkit._arrays import Array
from saemkit._errors import SaemkitError, first_few, warn
from saemkit._summary import Caution, Summarised, Summary, counted, interval, number
from saemkit.data._dataset import Dataset
from saemkit.inference.bootstrap._refits import Refit, is_refit
from saemkit.inference.bootstrap._resampling import METHODS, resampler
from saemkit.inference.bootstrap._strata import By, stratum_labels
from saemkit.inference.hypotheses._compare import check_comparable
from saemkit.inference.replicates._checkpoint import Folder
from saemkit.inference.replicates._fingerprint import fingerprint
from saemkit.inference.replicates._running import run_replicates
from saemkit.inference.replicates._tally import tally
from saemkit.inference.replicates._workers import Workers
from saemkit.results._fit import Fit, asymptotic
from saemkit.results._intervals import empirical, tails
from saemkit.results._quantities import Quantities, Quantity, read_quantities
from saemkit.results._result import model_at_estimates, problem_of, values_of

_FEWEST_FOR_LIMITS = 39  # For 95 %.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Summarised):
    """The result of `bootstrap`. Failed replicates are in `failures`, and in no statistic."""

    fit: Fit
    method: str
    seed: int
    warnings: tuple[str, ...]
    _labels: tuple[str, ...]  # Each subject's stratum, or "".
    _reached: Array  # [replicate, estimate], whether or not the refit converged.
    _reasons: tuple[str, ...]  # For each replicate: why it failed, or "".

    @property
    def _strata(self) -> dict[str, int]:
        return dict(Counter(self._labels)) if any(self._labels) else {}

    @cached_property
    def _refit(self) -> Refit:
        return _refit_for(self.fit, self.method, _codes(self._labels), self.seed)

    @property
    def name(self) -> str:
        """The method, and whether it was stratified."""
        return f"stratified {self.method}" if self._strata else self.method

    @property
    def strata(self) -> "pd.Series[int]":
        """The number of subjects in each stratum."""
        return pd.Series(self._strata, name="subjects").astype(int).rename_axis("stratum")

    @property
    def samples(self) -> pd.DataFrame:
        """A row for each replicate and a column for each estimate. Failed rows are NaN."""
        return self._frame(np.where(self._failed[:, None], np.nan, self._reached))

    @property
    def failures(self) -> pd.DataFrame:
        """Each failed replicate's reason, and the estimates at which it stopped, if any."""
        reasons = pd.DataFrame({"reason": self._reasons}, self.samples.index)
        return pd.concat([reasons, self._frame(self._reached)], axis=1)[self._failed]

    def data(self, replicate: int) -> Dataset:
        """The resampled data of one replicate.

        Args:
            replicate: Its number, counting from 1.

        Examples:
            >>> result = sk.bootstrap(fit, n=3, workers=1)
            >>> len(result.data(1).subjects)
            12
        """
        require_replicate(replicate, len(self._reasons))
        return self._refit.data(replicate)

    def table(
        self, level: float = 0.95, *, quantities: Quantities = None, winsorise: float | None = None
    ) -> pd.DataFrame:
        """Medians, SEs, and percentile and normal limits, beside the fit's asymptotic ones.

        Args:
            level: The coverage of the intervals.
            quantities: Names of estimates or expressions in them, in a list or labelled in a
                dictionary.
            winsorise: A share of each tail. It adds an SE for which those tails are first moved in.

        Examples:
            >>> result = sk.bootstrap(fit, n=3, workers=1)
            >>> list(result.table(quantities=["V / CL"]).index)
            ['V / CL']
        """
        require_share("level", level)
        if winsorise is not None and not (is_finite_number(winsorise) and 0 < winsorise < 0.5):
            raise SaemkitError(f"winsorise is a share of each tail, as 0.05, not {winsorise!r}.")
        rows = {}
        for quantity in read_quantities(quantities, values_of(self.fit)):
            draws = replicates_of(self, quantity)
            wald = asymptotic(self.fit, quantity, [level])
            median, se, (limits,) = empirical(draws, [level])
            normal = median + se * special.ndtri(tails([level])[0])
            row = {"estimate": wald.centre, "median": median, "se": se}
            row |= {"rse": 100 * se / abs(wald.centre) if wald.centre else np.nan}
            row |= _named("", limits) | _named("normal_", normal)
            row |= {"asymptotic_se": wald.se} | _named("asymptotic_", wald.limits[0])
            if winsorise is not None:
                bounds = empirical(draws, [1 - 2 * winsorise]).limits[0]
                row["winsorised_se"] = empirical(np.clip(draws, *bounds), [level]).se
            rows[quantity.label] = row
        return pd.DataFrame.from_dict(rows, "index").rename_axis("name")

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main results by name, as `write_tables` takes them."""
        return {"bootstrap": self.table(), "samples": self.samples, "failures": self.failures}

    def summary(self) -> Summary:
        """The intervals beside the asymptotic ones, with any failures."""
        numbers, failed = self.table(), int(self._failed.sum())
        shown = pd.DataFrame(
            {
                "Estimate": numbers["estimate"],
                "Median": numbers["median"],
                "SE": [number(se, 3) for se in numbers["se"]],
                "95 % interval": list(map(interval, numbers["lower"], numbers["upper"])),
                "Asymptotic SE": [number(se, 3) for se in numbers["asymptotic_se"]],
                "Asymptotic interval": list(
                    map(interval, numbers["asymptotic_lower"], numbers["asymptotic_upper"])
                ),
            }
        ).rename_axis("Parameter")
        shown = shown.drop(index=list(self.fit.model.fixed))
        title = f"{self.name.capitalize()} bootstrap of {self.fit.data.source}"
        status = f"{counted(len(self._reasons), 'replicate')} with seed {self.seed}: "
        status += f"{failed or 'none'} failed."
        if self._strata:
            sizes = [f"{label} ({counted(n, 'subject')})" for label, n in self._strata.items()]
            status += f" Strata: {first_few(sizes, 8)}."
        if len(self._reasons) - failed < _FEWEST_FOR_LIMITS:
            status += f" A 95 % interval needs {_FEWEST_FOR_LIMITS} refits, and 999 to be steady."
        reasons = tally(((k, x) for k, x in enumerate(self._reasons, 1) if x), "Reason for failing")
        return Summary(title, (status, *map(Caution, self.warnings), shown, *reasons))

    @property
    def _failed(self) -> Array:
        return np.array(list(map(bool, self._reasons)))

    def _frame(self, rows: Array) -> pd.DataFrame:
        index = pd.RangeIndex(1, len(rows) + 1, name="replicate")
        return pd.DataFrame(rows, index, list(values_of(self.fit)), copy=True)


def bootstrap(
    fit: Fit,
    method: Literal["case", "residual", "parametric", "conditional"] = "case",
    n: int = 999,
    strata: By = None,
    *,
    seed: int | None = 1,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> Bootstrap:
    """Refits the model to resampled datasets, starting from the fit's estimates.

    Args:
        fit: The result of `sk.fit`.
        method: "case", "residual", "parametric" or "conditional".
        n: The number of replicates. A 95 % interval needs 39, and 999 to be steady.
        strata: A column, "design" or a list of those. Subjects are then drawn within each group.
        seed: The same seed gives the same result. With None, one is drawn.
        workers: A number of processes, a Dask client or a scheduler's address. By default, every
            core.
        checkpoint: A folder. The same call then resumes, and one with a larger `n` extends the run.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> result = sk.bootstrap(fit, n=99, workers=1)
        >>> result.samples.shape
        (99, 8)
        >>> result.table(quantities={"SD of ka": "sqrt(omega2(ka))"})["se"].round(1).tolist()
        [0.2]
    """
    check_comparable([fit])
    require_choice("method", method, METHODS)
    require_count("n", n, 1)
    seed, labels = checked_seed(seed), stratum_labels(problem_of(fit), strata)
    if method == "parametric" and any(labels):
        raise SaemkitError("The parametric bootstrap keeps the design as it is. Leave strata out.")
    sizes = Counter(labels)
    cautions = _cautions(fit, method, sizes)
    warn(*cautions)
    codes = _codes(labels)
    refit = _refit_for(fit, method, codes, seed)
    identity = {"kind of run": "bootstrap", "method": method, "seed": seed}
    parts: dict[str, Any] = {"model": fit.model, "dataset": fit.data, "choice of strata": codes}
    parts["fit"] = [values_of(fit), fit.settings]
    identity |= {name: fingerprint(part) for name, part in parts.items()}
    label = f"{method.capitalize()} bootstrap" if progress else None
    results = run_replicates(refit, n, identity, workers, checkpoint, label, is_refit)

    reasons = tuple(result["failure"] for result in results)
    if failed := [reason for reason in reasons if reason]:
        cautions.append(
            f"{len(failed)} of the {method} bootstrap's {n} refits failed. Leaving them out may "
            f"make the intervals too narrow. `failures` lists them. The first: {failed[0]}"
        )
        warn(cautions[-1])
    if warned := [x["warnings"] for x in results if x.get("warnings")]:
        cautions.append(
            f"{len(warned)} of the {method} bootstrap's {n} refits gave a warning, and are counted "
            f"with the others. The first: {warned[0][0]}"
        )
        warn(cautions[-1])
    reached = [
        [float(x["estimates"].get(name, np.nan)) for name in values_of(fit)] for x in results
    ]
    return Bootstrap(
        fit=fit,
        method=method,
        seed=seed,
        warnings=tuple(cautions),
        _labels=tuple(labels),
        _reached=np.array(reached),
        _reasons=reasons,
    )


def _codes(labels: Sequence[str]) -> Array:
    return pd.factorize(np.array(labels, object))[0]


def _refit_for(fit: Fit, method: str, strata: Array, seed: int) -> Refit:
    return Refit(model_at_estimates(fit), fit.settings, resampler(fit, method, strata, seed), seed)


def require_replicate(replicate: int, count: int) -> None:
    if not (is_count(replicate, 1) and replicate <= count):
        raise SaemkitError(f"Replicates are numbered from 1 to {count}, not {replicate!r}.")


def _cautions(fit: Fit, method: str, sizes: Counter[str]) -> list[str]:
    cautions = [] if fit.converged else ["The fit did not converge, so its bootstrap may mislead."]
    if fit.model.priors:
        cautions.append(
            "Every refit has the same priors, so the intervals leave out the priors' own "
            "uncertainty. They are too narrow for any estimate that leans on its prior."
        )
    sizes = Counter({label or "the whole sample": size for label, size in sizes.items()})
    if alone := [label for label, size in sizes.items() if size == 1]:
        cautions.append(
            f"A stratum of one subject cannot vary, so the intervals will be too narrow: "
            f"{first_few(alone)}. Merge strata."
        )
    effects = problem_of(fit).layout.between
    if method == "residual" and (few := [x for x, size in sizes.items() if 1 < size <= effects]):
        cautions.append(
            f"Too few subjects to carry the covariance of {effects} random effects: "
            f"{first_few(few)}. Merge strata, or use the conditional bootstrap."
        )
    return cautions


def _named(prefix: str, limits: Array) -> dict[str, float]:
    return {f"{prefix}lower": limits[0], f"{prefix}upper": limits[1]}


def replicates_of(result: Bootstrap, quantity: Quantity) -> Array:
    """The quantity's value in each replicate that did not fail."""
    return quantity.over(list(values_of(result.fit)), result._reached[~result._failed])
