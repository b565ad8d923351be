"""Simulation studies: how analyses fare on many trials whose truth is known."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_count, require_share
from saemkit._errors import SaemkitError, first_few, warn
from saemkit._summary import Caution, Summarised, Summary, counted, number
from saemkit._unattended import keeping_warnings
from saemkit.data._dataset import Dataset
from saemkit.inference.bootstrap._bootstrap import require_replicate
from saemkit.inference.replicates._checkpoint import Folder
from saemkit.inference.replicates._fingerprint import fingerprint
from saemkit.inference.replicates._running import generator_for, run_replicates
from saemkit.inference.replicates._tally import tally
from saemkit.inference.replicates._workers import Workers
from saemkit.inference.studies._findings import LEVELS, Finding
from saemkit.inference.studies._performance import performance, rate
from saemkit.inference.studies._trials import Analysis, Trial, TrialDesign, is_trial, read_analyses
from saemkit.model._model import Model
from saemkit.model._names import COEFFICIENTS, COVARIANCES, VARIANCES
from saemkit.problem._problem import build_problem
from saemkit.results._quantities import (
    AbsentEstimate,
    Estimates,
    Quantities,
    Quantity,
    read_quantities,
)
from saemkit.results._result import Result, Values, problem_at
from saemkit.simulation._draws import REDRAWN
from saemkit.simulation._simulate import simulate

_SHOWN = {
    "relative_bias": "Bias %",
    "relative_rmse": "RMSE %",
    "se_bias": "Bias of SE %",
    "coverage": "Coverage %",
}


class Truth(Estimates):
    """A coefficient, variance or covariance that the true model lacks is 0 in it."""

    def __getitem__(self, name: str) -> Any:
        is_zero = name not in self and name.startswith(COEFFICIENTS + VARIANCES + COVARIANCES)
        return 0.0 if is_zero else super().__getitem__(name)

    def of(self, quantity: Quantity) -> float:
        try:
            return float(quantity.at(self))
        except AbsentEstimate:
            return np.nan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Summarised):
    """The result of `study`. Failed analyses are in `failures`, and in no statistic."""

    seed: int
    _truth: Truth
    _trial: Trial
    _results: list[dict[str, Any]]

    @property
    def truth(self) -> "pd.Series[float]":
        """The values that the trials were simulated from."""
        return pd.Series(dict(self._truth), name="true")

    @property
    def failures(self) -> pd.DataFrame:
        """The trial, the analysis and the reason, for each analysis that failed."""
        rows = [(k, label, x["failure"]) for k, label, x in self._findings() if x["failure"]]
        return pd.DataFrame(rows, columns=["replicate", "analysis", "reason"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """About the study as a whole. `problems` counts those that the analyses gave."""
        found = {name for *_, x in self._findings() for name in x["estimates"]}
        cautions = [
            f"{label} failed in {len(rows)} of {len(self._results)} trials, which are left out of "
            f"its figures. `failures` lists them. The first: {rows['reason'].iloc[0]}"
            for label, rows in self.failures.groupby("analysis", sort=False)
        ]
        redrawn = [x for y in self._results for x in y["warnings"][:1] if x.startswith(REDRAWN)]
        if redrawn:
            cautions.append(f"In {counted(len(redrawn), 'trial')}, such as this: {redrawn[0]}")
        if absent := [x.label for x in self._trial.quantities if x.label not in found]:
            cautions.append(f"No analysis gave {first_few(absent)}. Check the names in it.")
        return tuple(cautions)

    def data(self, replicate: int) -> Dataset:
        """The simulated data of one trial.

        Args:
            replicate: Its number, counting from 1.

        Examples:
            >>> study = sk.study(fit, data, n=3, workers=1)
            >>> len(study.data(1).observations)
            120
        """
        require_replicate(replicate, len(self._results))
        return self._trial.simulated(replicate)[0]

    def records(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each trial, analysis and quantity. `median` is a bootstrap's.

        Args:
            level: The coverage of the intervals: 0.5, 0.8, 0.9, 0.95 or 0.99.

        Examples:
            >>> study = sk.study(fit, data, n=3, workers=1)
            >>> len(study.records())
            24
        """
        if level not in LEVELS:
            raise SaemkitError(f"A study keeps intervals at the levels {LEVELS}, not {level!r}.")
        rows = [
            (k, label, name, x["estimate"], x["median"], x["se"], *x["limits"][LEVELS.index(level)])
            for k, label, found in self._findings()
            for name, x in found["estimates"].items()
        ]
        numbers = ["estimate", "median", "se", "lower", "upper"]
        table = pd.DataFrame(rows, columns=["replicate", "analysis", "name", *numbers])
        quantities = self._trial.quantities or read_quantities(None, table["name"].unique())
        true = {quantity.label: self._truth.of(quantity) for quantity in quantities}
        table.insert(3, "true", table["name"].map(true))
        return table.astype(dict.fromkeys(["true", *numbers], float))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Bias, RMSE, bias of the SE and coverage, each with its Monte Carlo error.

        docs/resampling.md defines the columns. Relative measures and rates are in %.

        Args:
            level: The coverage of the intervals: 0.5, 0.8, 0.9, 0.95 or 0.99.

        Examples:
            >>> study = sk.study(fit, data, n=3, workers=1)
            >>> study.table()["trials"].unique().tolist()
            [3]
        """
        groups = self.records(level).groupby(["analysis", "name"], sort=False)
        return _by_analysis({key: performance(records) for key, records in groups}, "name")

    def tests(self, alpha: float = 0.05) -> pd.DataFrame:
        """How often each test rejected, in %: its type I error if its null is true, or its power.

        A fit brings the Wald test of each coefficient.

        Args:
            alpha: The level at which each test rejects.

        Examples:
            >>> study = sk.study(fit, data, n=3, workers=1)
            >>> len(study.tests())
            1
        """
        require_share("alpha", alpha)
        found: dict[Any, list[dict[str, Any]]] = {}
        for _, label, finding in self._findings():
            for name, test in finding["tests"].items():
                found.setdefault((label, name), []).append(test)
        rows = {}
        for key, tests in found.items():
            rejected, error = rate(np.array([float(test["p"]) < alpha for test in tests]))
            rows[key] = {"measure": self._measure(tests[0]["null"]), "trials": len(tests)}
            rows[key] |= {"rejected": rejected, "rejected_error": error}
        return _by_analysis(rows, "test")

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main results by name, as `write_tables` takes them."""
        tables = {"performance": self.table(), "tests": self.tests(), "records": self.records()}
        return tables | {"study_failures": self.failures}

    def summary(self) -> Summary:
        """Bias, coverage and the rates of rejection, with any problems."""
        parts: list[str | pd.DataFrame] = [*map(Caution, self.warnings)]
        if len(table := self.table()):
            shown = pd.DataFrame({"True": table["true"], "Trials": table["trials"]})
            shown["Intervals"] = table["intervals"]
            shown["Bias"] = [
                f"{number(x, 3)} ± {number(error, 2)}" if np.isfinite(x + error) else ""
                for x, error in zip(table["bias"], table["bias_error"], strict=True)
            ]
            shown = shown.assign(**{title: _percent(table, x) for x, title in _SHOWN.items()})
            parts.append(shown.loc[:, (shown != "").any()].rename_axis([None, "Quantity"]))
        if len(tests := self.tests()):
            shown = pd.DataFrame({"Measure": tests["measure"], "Trials": tests["trials"]})
            shown["Rejected %"] = _percent(tests, "rejected")
            parts.append(shown.rename_axis([None, "Test"]))
        parts.append("± gives the Monte Carlo error. Intervals are of 95 %, and tests at 5 %.")
        parts += self._problems()
        title = f"Study of {counted(len(self._results), 'simulated trial')}, with seed {self.seed}"
        return Summary(title, tuple(parts))

    def problems(self) -> Summary:
        """The failures, and the warnings that the analyses gave, counted by kind."""
        return Summary("", tuple(self._problems()) or ("Nothing failed or warned.",))

    def _problems(self) -> list[pd.DataFrame]:
        failures = ((k, f"{x}: {why}") for k, x, why in self.failures.itertuples(index=False))
        cautions = ((k, text) for k, x in enumerate(self._results, 1) for text in x["warnings"])
        return [*tally(failures, "Reason for failing"), *tally(cautions, "Warning")]

    def _findings(self) -> Iterator[tuple[int, str, Finding]]:
        for k, result in enumerate(self._results, 1):
            yield from ((k, label, found) for label, found in result["findings"].items())

    def _measure(self, null: Mapping[str, Any]) -> str:
        gaps = [self._truth.of(Quantity(name, name)) - float(x) for name, x in null.items()]
        if any(abs(gap) > 0 for gap in gaps):
            return "power"
        return "type I error" if gaps and np.isfinite(gaps).all() else "rejections"


def study(
    model: Model | Result,
    design: TrialDesign,
    analyses: Analysis | Mapping[str, Analysis] | None = None,
    n: int = 100,
    *,
    values: Values | None = None,
    quantities: Quantities = None,
    seed: int | None = 1,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> Study:
    """Simulates trials from a model, and analyses each one.

    Args:
        model: The truth: a model or a fit.
        design: A dataset, or a function that makes one from a NumPy generator.
        analyses: A model to fit, by default the true one. Or a function of (data, seed) that
            returns a fit, a bootstrap, a posterior, a test or a dictionary of those. Several go in
            a dictionary.
        n: The number of trials.
        values: Values by name, to use in place of the model's initial ones or the fit's estimates.
        quantities: Names of estimates or expressions in them, in a list or labelled in a
            dictionary.
        seed: The same seed gives the same result. With None, one is drawn.
        workers: A number of processes, a Dask client or a scheduler's address. By default, every
            core.
        checkpoint: A folder. The same call then resumes, and one with a larger `n` extends the run.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> result = sk.study(fit, data, n=10, values={"beta(CL,Weight)": 0}, workers=1)
        >>> result.tests()["measure"].tolist()
        ['type I error']
    """
    require_count("n", n, 1)
    seed = checked_seed(seed)
    example = design(generator_for(seed, 1)) if callable(design) else design
    problem = problem_at(model, example, values)
    truth = Truth(problem.parameters.require_values(problem.parameters.estimates))
    chosen = [] if quantities is None else read_quantities(quantities, ())
    named = read_analyses(problem.model if analyses is None else analyses)
    # Mistakes that would spoil every trial are refused now.
    for quantity in chosen:
        quantity.at(truth)
    with keeping_warnings():
        simulated = simulate(problem.model, example)
    for analysis in named.values():
        if isinstance(analysis, Model):
            build_problem(analysis, simulated)

    trial = Trial(problem.model, design, named, chosen, seed)
    parts: dict[str, Any] = {"model": problem.model, "design": design, "analysis": named}
    parts["choice of quantities"] = chosen
    identity = {"kind of run": "study", "seed": seed}
    identity |= {name: fingerprint(part) for name, part in parts.items()}
    results = run_replicates(
        trial, n, identity, workers, checkpoint, "Trials" if progress else None, is_trial
    )
    result = Study(seed=seed, _truth=truth, _trial=trial, _results=results)
    warn(*result.warnings)
    return result


def _by_analysis(rows: Mapping[Any, Mapping[str, Any]], inner: str) -> pd.DataFrame:
    order = list(dict.fromkeys(analysis for analysis, _ in rows))
    keys = sorted(rows, key=lambda key: order.index(key[0]))
    index = pd.MultiIndex.from_tuples(keys, names=["analysis", inner])
    return pd.DataFrame([rows[key] for key in keys], index)


def _percent(table: pd.DataFrame, name: str) -> list[str]:
    pairs = zip(table[name], table[f"{name}_error"], strict=True)
    return [f"{x:z.1f} ± {error:.1f}" if np.isfinite(x + error) else "" for x, error in pairs]
