"""Bayesian estimation."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, is_count, require_count, require_share
from saemkit._errors import SaemkitError, first_few, warn
from saemkit._summary import Summary
from saemkit.data._dataset import Dataset
from saemkit.estimation import _display
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._engine import Engine
from saemkit.estimation._gibbs import Gibbs
from saemkit.estimation._histories import failure_reports, tally
from saemkit.estimation._prior import Prior, Priors
from saemkit.estimation._problem import Problem
from saemkit.estimation._results import Result
from saemkit.estimation._schedule import fewest_iterations, run_schedule
from saemkit.estimation._settings import Settings, checked_settings
from saemkit.estimation._start import starting_point
from saemkit.estimation._team import Team
from saemkit.kernels._lanes import WIDTH, Array
from saemkit.model._model import Model

_HIGHEST_RHAT, _LOWEST_ESS = 1.05, 200
_WINDOWS = (0.1, 0.2, 0.4, 0.8)  # The shares of the warm-up at which the moves are refitted.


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
        return not _poorly_mixed(self._mixing, list(self._values), self.model.fixed)

    @property
    def priors(self) -> "pd.Series[str]":
        """Each prior in words, the defaults included."""
        return pd.Series(self._priors, name="prior", dtype=object).rename_axis("name")

    @property
    def individual(self) -> pd.DataFrame:
        """The posterior mean of each subject's parameters."""
        return pd.DataFrame(self._individual, self._problem.units.labels, copy=True)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Medians, means, SDs, equal-tailed credible limits and the chains' diagnostics."""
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
        named = {name.replace("/", "\N{DIVISION SLASH}"): chains[name] for name in self._estimated}
        return from_dict({"posterior": named})

    def summary(self) -> Summary:
        return _display.describe_posterior(self)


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
    """Draws from the posterior by Gibbs sampling. `draws` and `warmup` are for each chain.

    `priors` maps estimates' names to those of `sk.priors`. The others get vague ones.

    >>> found = sk.posterior(model, data, {"V": sk.priors.Gaussian(30, 0.1)})
    >>> found.draws.shape, round(float(found.estimates["V"]))
    ((8000, 8), 31)
    """
    require_count("draws", draws, 20)
    require_count("warmup", warmup, 100)
    if not is_count(chains, 2) or chains > WIDTH:
        raise SaemkitError(f"chains must be from 2 to {WIDTH}, which cost the same. Raise draws.")
    seed, settings = checked_seed(seed), checked_settings(settings)
    generator, priors = np.random.default_rng(seed), {} if priors is None else priors
    problem = Problem(model, data, unconverted=priors if isinstance(priors, Mapping) else ())
    start = starting_point(problem)
    coordinates = Coordinates(problem, start.scale, problem.fixed)
    first = coordinates.population(start.values)
    Prior(coordinates, priors, first, first)  # A bad prior is refused before any work.
    with Team(threads, progress) as team:
        team.plan({"SAEM": fewest_iterations(settings), "Warm-up": warmup, "Sampling": draws})
        team.expect("SAEM", fewest_iterations(settings))
        engine = Engine(coordinates, first, settings, generator, team)
        reached = run_schedule(engine, settings).population
        prior = Prior(coordinates, priors, first, reached)
        sampler = Gibbs(coordinates, prior, settings, generator, team)
        sampler.start(reached, engine.z, engine.resolution)
        _warm_up(sampler, warmup, team)
        early = tally(problem.records.histories)
        found, individual = _sample(sampler, coordinates, draws, chains, team)

    mixing = _mixing(found)
    notes, cautions = failure_reports(problem.records.histories, early, data._subject_labels)
    if poor := _poorly_mixed(mixing, problem.names, problem.fixed):
        cautions += (
            f"The chains have not mixed well for {first_few(poor, 12)}: "
            f"R-hat is above {_HIGHEST_RHAT}, or the effective sample size below {_LOWEST_ESS}. "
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
        _values=dict(zip(problem.names, np.median(found, axis=(0, 1)).tolist(), strict=True)),
        _draws=found,
        _mixing=mixing,
        _priors=prior.descriptions,
        _individual=individual,
    )
    warn(*result.warnings)
    return result


def _warm_up(sampler: Gibbs, iterations: int, team: Team) -> None:
    window: list[Array] = []
    team.expect("Warm-up", iterations)
    for iteration in range(1, iterations + 1):
        sampler.iterate(adapting=True)
        window.append(sampler.vectors)
        team.report("Warm-up", 1)
        if iteration in [round(share * iterations) for share in _WINDOWS]:
            sampler.learn(np.stack(window[len(window) // 4 :]))
            window = []


def _sample(
    sampler: Gibbs, coordinates: Coordinates, draws: int, chains: int, team: Team
) -> tuple[Array, dict[str, Array]]:
    problem, betas, factors = coordinates.problem, [], []
    means = {name: np.zeros(len(problem.units.subjects)) for name in problem.model.parameters}
    team.expect("Sampling", draws)
    for _ in range(draws):
        sampler.iterate(adapting=False)
        betas.append(sampler.betas[:chains].copy())
        factors.append(sampler.factors[:chains].copy())
        for name, values in problem.units.natural(sampler.phi[:chains]).items():
            means[name] += values.mean(axis=0) / draws
        team.report("Sampling", 1)
    estimates = coordinates.estimates(np.concatenate(betas), np.concatenate(factors))
    return estimates.reshape(draws, chains, -1).transpose(1, 0, 2), means


def _mixing(draws: Array) -> Array:
    from arviz_stats.base import array_stats  # Slow to import.

    mixing = np.full((2, draws.shape[2]), np.nan)
    for k in np.flatnonzero(np.ptp(draws, axis=(0, 1))):
        chains = draws[:, :, k]
        tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
        mixing[:, k] = array_stats.rhat(chains), min(array_stats.ess(chains), tail)
    return mixing


def _poorly_mixed(mixing: Array, names: list[str], fixed: Collection[str]) -> list[str]:
    mixed = (mixing[0] <= _HIGHEST_RHAT) & (mixing[1] >= _LOWEST_ESS)
    return [name for name, well in zip(names, mixed, strict=True) if not (well or name in fixed)]
