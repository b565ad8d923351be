"""Bayesian estimation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, is_count, require_count, require_share
from saemkit._arrays import Array
from saemkit._errors import ModelError, SaemkitError, first_few, warn
from saemkit._summary import Summary, interval, number
from saemkit.data._dataset import Dataset
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._settings import Settings, checked_settings
from saemkit.estimation._start import starting_point
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.bayes._gibbs import Gibbs
from saemkit.estimation.bayes._prior import Priors, WholePrior
from saemkit.estimation.bayes._sampling import (
    HIGHEST_RHAT,
    LOWEST_ESS,
    mixing_of,
    poorly_mixed,
    sample,
    warm_up,
)
from saemkit.estimation.saem._chains import SaemChains
from saemkit.estimation.saem._schedule import fewest_iterations, run_schedule
from saemkit.kernels.numerics._lanes import WIDTH
from saemkit.model._model import Model, specification_of
from saemkit.problem._problem import build_problem, check_arguments
from saemkit.problem.events._failures import count_solves, failure_reports
from saemkit.results._display import remarks_on, result_summary
from saemkit.results._result import Result, estimated_names


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """Draws from `posterior`. Its `estimates` are their medians."""

    warmup: int
    _draws: Array  # [chain, draw, estimate]
    _mixing: Array  # [estimate]: R-hat, then the effective sample size.
    _priors: dict[str, str]
    _individual: dict[str, Array]

    @property
    def draws(self) -> pd.DataFrame:
        """Indexed by chain and draw, with a column for each estimate."""
        levels = [range(1, count + 1) for count in self._draws.shape[:2]]
        index = pd.MultiIndex.from_product(levels, names=["chain", "draw"])
        return pd.DataFrame(np.vstack(list(self._draws)), index, list(self._values), copy=True)

    @property
    def rhat(self) -> "pd.Series[float]":
        """Rank-normalised and split (Vehtari et al. 2021). NaN for what is fixed."""
        return pd.Series(self._mixing[0], list(self._values), name="rhat", copy=True)

    @property
    def ess(self) -> "pd.Series[float]":
        """The effective sample size, in the bulk or the tails, whichever is smaller."""
        return pd.Series(self._mixing[1], list(self._values), name="ess", copy=True)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05, and every effective sample size at least 200."""
        return not poorly_mixed(self._mixing, list(self._values), self.model.fixed)

    @property
    def priors(self) -> "pd.Series[str]":
        """Each prior in words, the defaults included."""
        return pd.Series(self._priors, name="prior", dtype=object).rename_axis("name")

    @property
    def individual(self) -> pd.DataFrame:
        """The posterior mean of each subject's parameters."""
        return pd.DataFrame(self._individual, self._problem.individuals.labels, copy=True)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Medians, means, SDs, equal-tailed credible limits and the chains' diagnostics.

        Args:
            level: The probability within the limits.

        Examples:
            >>> round(float(posterior.table()["median"]["V"]))
            32
        """
        require_share("level", level)
        draws = self.draws
        columns = {"median": self.estimates, "mean": draws.mean(), "sd": draws.std()}
        columns |= {
            "lower": draws.quantile((1 - level) / 2),
            "upper": draws.quantile((1 + level) / 2),
        }
        return pd.DataFrame(columns | {"rhat": self.rhat, "ess": self.ess}).rename_axis("name")

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main results by name, as `write_tables` takes them."""
        return {
            "posterior": self.table(),
            "draws": self.draws,
            "priors": self.priors.to_frame(),
            "posterior_individual": self.individual,
        }

    def to_arviz(self) -> Any:
        """The draws as a DataTree, which ArviZ takes. It needs saemkit's `arviz` extra."""
        try:
            from arviz_base import from_dict
        except ImportError:
            raise SaemkitError("The export needs ArviZ: pip install arviz-base.") from None
        # A DataTree reads a slash as a path.
        chains = dict(zip(self._values, self._draws.transpose(2, 0, 1).copy(), strict=True))
        named = {
            name.replace("/", "\N{DIVISION SLASH}"): chains[name] for name in estimated_names(self)
        }
        return from_dict({"posterior": named})

    def summary(self) -> Summary:
        """The medians and intervals, how well the chains mixed, and the priors."""
        numbers, (chains, draws, _) = self.table(), self._draws.shape
        table = pd.DataFrame(
            {
                "Median": numbers["median"],
                "SD": [number(sd, 3) for sd in numbers["sd"]],
                "95 % interval": list(map(interval, numbers["lower"], numbers["upper"])),
                "R-hat": [f"{rhat:.3f}" for rhat in numbers["rhat"]],
                "ESS": [f"{ess:.0f}" for ess in numbers["ess"]],
            }
        )
        table.loc[~table.index.isin(estimated_names(self)), "SD":] = ""
        status = (
            f"{chains} chains of {draws:,} draws, after {self.warmup:,} to warm up, "
            f"with seed {self.seed}."
        )
        priors = self.priors.to_frame("Prior").rename_axis("Parameter")
        return result_summary(
            self, "Posterior given", status, table.assign(**{"": remarks_on(self)}), priors
        )


def posterior(
    model: Model,
    data: Dataset,
    priors: Priors | None = None,
    *,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = WIDTH,
    seed: int | None = 1,
    threads: int | None = None,
    settings: Settings | None = None,
    progress: bool = True,
) -> Posterior:
    """Draws from the posterior by Gibbs sampling.

    Args:
        model: The model to fit.
        data: The data, from `read_data`.
        priors: Those of `sk.priors`, by the names of estimates. The others get vague ones.
        draws: The number to keep from each chain.
        warmup: The iterations before those.
        chains: From 2 to 8, which cost the same.
        seed: The same seed gives the same result. With None, one is drawn.
        threads: How many to use. By default, as many as the work repays. The result is the same.
        settings: An `sk.Settings`. The defaults need no tuning.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> found = sk.posterior(model, data, {"V": sk.priors.Gaussian(30, 0.1)})
        >>> found.draws.shape, round(float(found.estimates["V"]))
        ((8000, 8), 31)
    """
    require_count("draws", draws, 20)
    require_count("warmup", warmup, 100)
    if not is_count(chains, 2) or chains > WIDTH:
        raise SaemkitError(f"chains must be from 2 to {WIDTH}, which cost the same. Raise draws.")
    seed, settings = checked_seed(seed), checked_settings(settings)
    check_arguments(model, data)
    generator, priors = np.random.default_rng(seed), model.priors if priors is None else priors
    model = model.with_priors({}) if model.priors else model
    if extras := [x for x in specification_of(model).extras if x != "variances by group"]:
        raise ModelError(
            f"sk.posterior cannot sample a model with {extras[0]}. sk.fit(..., priors=) finds the "
            "mode of its posterior."
        )
    problem = build_problem(model, data, unconverted=priors if isinstance(priors, Mapping) else ())
    start = starting_point(problem)
    coordinates = Coordinates(problem, start.scale, problem.parameters.fixed)
    first = coordinates.population(start.values)
    WholePrior(coordinates, priors, first, first)  # A bad prior is refused before any work.
    with ThreadPool(threads, progress) as pool:
        pool.progress.plan(
            {"SAEM": fewest_iterations(settings), "Warm-up": warmup, "Sampling": draws}
        )
        pool.progress.expect("SAEM", fewest_iterations(settings))
        saem = SaemChains(coordinates, first, settings, generator, pool)
        reached = run_schedule(saem, settings).population
        prior = WholePrior(coordinates, priors, first, reached)
        sampler = Gibbs(coordinates, prior, settings, generator, pool)
        sampler.start(reached, saem.z, saem.resolution)
        warm_up(sampler, warmup, pool)
        early = count_solves(problem.records.histories)
        found, individual = sample(sampler, coordinates, draws, chains, pool)

    mixing = mixing_of(found)
    notes, cautions = failure_reports(
        problem.records.histories, early, problem.table.subject_labels
    )
    if poor := poorly_mixed(mixing, problem.parameters.estimates, problem.parameters.fixed):
        cautions += (
            f"The chains have not mixed well for {first_few(poor, 12)}: "
            f"R-hat is above {HIGHEST_RHAT}, or the effective sample size below {LOWEST_ESS}. "
            "Raise draws and warmup. If the data say little about these, give them priors.",
        )
    result = Posterior(
        model=model,
        data=data,
        settings=settings,
        seed=seed,
        warnings=start.cautions + cautions,
        notes=problem.notes + start.notes + notes,
        warmup=warmup,
        _built=problem,
        _values=dict(
            zip(problem.parameters.estimates, np.median(found, axis=(0, 1)).tolist(), strict=True)
        ),
        _draws=found,
        _mixing=mixing,
        _priors=prior.descriptions,
        _individual=individual,
    )
    warn(*result.warnings)
    return result


def chains_of(result: Posterior) -> Array:
    """[chain, draw, estimate]."""
    return result._draws
