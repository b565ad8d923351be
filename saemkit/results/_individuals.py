"""Conditional means, SDs and samples of the individual parameters (saemix guide, 2.3)."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.estimation.likelihood._conditional import ConditionalChains
from saemkit.problem._problem import Problem

_MOST_WINDOWS = 200  # A limit for chains that never agree, as with two distant modes.


@dataclass(frozen=True, eq=False)
class Individuals:
    """The subjects' conditional distributions, from `Evaluation.conditional`.

    Each table has the parameters on their natural scale, then the random effects.

    Attributes:
        iterations: How many the chains ran.
        converged: Whether they met the stopping rule.
    """

    iterations: int
    converged: bool
    _problem: Problem = field(repr=False)
    _values: dict[str, float] = field(repr=False)
    _mean: dict[str, Array] = field(repr=False)
    _sd: dict[str, Array] = field(repr=False)
    _samples: Array = field(repr=False)
    _mean_phi: Array = field(repr=False)

    @property
    def mean(self) -> pd.DataFrame:
        """The conditional means."""
        return pd.DataFrame(self._mean, self._problem.individuals.labels, copy=True)

    @property
    def sd(self) -> pd.DataFrame:
        """The conditional SDs."""
        return pd.DataFrame(self._sd, self._problem.individuals.labels, copy=True)

    @property
    def samples(self) -> pd.DataFrame:
        """Draws, indexed by sample too. They do not shrink, so they suit diagnostic plots."""
        columns = self._problem.individuals.columns(self._values, self._samples)
        labels, count = self._problem.individuals.labels, len(self._samples)
        index = labels.to_frame(index=False).iloc[np.tile(np.arange(len(labels)), count)]
        index.insert(0, "sample", np.repeat(np.arange(1, count + 1), len(labels)))
        return pd.DataFrame(
            {k: x.ravel() for k, x in columns.items()}, pd.MultiIndex.from_frame(index)
        )

    @property
    def shrinkage(self) -> "pd.Series[float]":
        """The shrinkage of the conditional means."""
        return shrinkage(self._problem, self._values, self._mean)


def shrinkage(
    problem: Problem, values: Mapping[str, float], columns: Mapping[str, Array]
) -> "pd.Series[float]":
    """1 - mean(eta^2) / omega2. At the maximum, that of the means is the share left unexplained."""
    firsts, shares = np.diff(problem.individuals.subjects, prepend=-1) > 0, {}
    for effect in problem.parameters.random:
        found = columns[effect.name] if effect.within else columns[effect.name][firsts]
        with np.errstate(all="ignore"):
            shares[effect.label] = 1 - np.mean(found**2) / values[effect.variance]
    return pd.Series(shares, name="shrinkage", dtype=float)


def sample_individuals(
    problem: Problem,
    values: dict[str, float],
    chains: ConditionalChains,
    samples: int,
    tolerance: float,
    window: int,
) -> Individuals:
    """Runs the chains until every subject's mean and SD hold still (saemix guide, eq. 2.20).

    Means are measured against SDs, so that units do not matter. A running mean can hold still long
    before it is right, so the chains must also agree.
    """
    names = list(origin := problem.individuals.columns(values, chains.draw()[0]))
    centre = np.stack(list(origin.values()))
    sums: Any = 0  # [moment, chain, column, subject]
    history, etas = deque[Array](maxlen=window), slice(len(problem.model.parameters), None)
    kept: list[Array] = []
    total_phi = np.zeros_like(chains.typical)
    iterations, settled = 0, False
    while iterations < _MOST_WINDOWS * window and not settled:
        phi, iterations = chains.draw(), iterations + 1
        columns = np.stack(list(problem.individuals.columns(values, phi).values()), axis=1) - centre
        total_phi += phi.mean(axis=0)
        sums += np.stack([columns, columns**2])
        mean, square = sums.mean(axis=1) / iterations
        history.append(np.stack([mean, np.sqrt(np.maximum(square - mean**2, 0))]))
        if iterations % window == 0:
            kept = [*kept, *phi][-samples:]
            recent = np.stack(history)[:, :, etas]
            drift = np.abs(recent - recent[-1]).max(axis=(0, 1))
            error = sums[0, :, etas].std(axis=0, ddof=1) / (iterations * np.sqrt(len(phi)))
            settled = bool(np.all(np.maximum(drift, error) <= tolerance * recent[-1, 1]))
    while len(kept) < samples:
        kept += list([chains.draw() for _ in range(window // 5 + 1)][-1])
    mean, sd = history[-1]
    return Individuals(
        iterations,
        settled,
        problem,
        values,
        dict(zip(names, centre + mean, strict=True)),
        dict(zip(names, sd, strict=True)),
        np.stack(kept[:samples]),
        total_phi / iterations,
    )


def mean_phi(individuals: Individuals) -> Array:
    """A copy of the conditional means of phi: [subject, entry]."""
    return individuals._mean_phi.copy()


def sampled_phi(individuals: Individuals) -> Array:
    """[sample, subject, entry]."""
    return individuals._samples
