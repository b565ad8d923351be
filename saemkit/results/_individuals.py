"""Conditional means, SDs and samples of the individual parameters (saemix guide, 2.3)."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import softmax

from saemkit._arrays import Array
from saemkit._errors import first_few, warn
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._draws import draw_phi
from saemkit.estimation.likelihood._sampler import ImportanceSampler
from saemkit.problem._problem import Problem

_FEWEST_ROUNDS = 8  # Their scatter gives the Monte Carlo error.
_MOST_ROUNDS = 200  # A limit for a subject whose weights stay uneven.


@dataclass(frozen=True, eq=False)
class Individuals:
    """The subjects' conditional distributions, from `Evaluation.conditional`.

    Each table has the parameters on their natural scale, then the random effects.

    Attributes:
        iterations: The number of draws for each subject.
        converged: Whether every mean is within the tolerance.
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
            shares[effect.label] = (
                1 - np.nansum(found**2) / np.isfinite(found).sum() / values[effect.variance]
            )
    return pd.Series(shares, name="shrinkage", dtype=float)


def sample_individuals(
    problem: Problem,
    sampler: ImportanceSampler,
    values: dict[str, float],
    modes: Array,
    pool: ThreadPool,
    samples: int,
    tolerance: float,
    window: int,
) -> Individuals:
    """Takes rounds of `window` draws, until every mean's error is within `tolerance` of its SD.

    The mean of phi is that within the latent class of modes[subject, entry].
    """
    individuals, classes_in = problem.individuals, problem.parameters.classes_in
    pool.progress.begin("Conditional distributions", sampler.work(8 * _FEWEST_ROUNDS * window))
    names = list(origin := individuals.columns(values, modes))
    centre, etas = (
        np.stack(list(origin.values())),
        np.isin(names, [x.name for x in problem.parameters.random]),
    )
    moments, phis, logs, doublings = [], [], [], np.zeros(len(modes), np.intp)
    for rounds in range(1, _MOST_ROUNDS + 1):
        phi, log_weights = draw_phi(sampler, window, doublings)
        columns = np.stack(list(individuals.columns(values, phi).values()), axis=1) - centre
        moments.append([columns.mean(axis=0), (columns**2).mean(axis=0)])
        is_own = (classes_in(phi) == classes_in(modes))[..., None]
        phis.append(np.hstack([(phi * is_own).mean(axis=0), is_own.mean(axis=0)]))
        logs.append(log_weights)
        if rounds % _FEWEST_ROUNDS:
            continue
        shares, found = softmax(logs, axis=0), np.array(moments)
        own = shares[:, None, individuals.subjects]
        mean, square = (own[:, None] * found).sum(axis=0)
        sd = np.sqrt(np.maximum(square - mean**2, 0))
        error = np.linalg.norm(own * (found[:, 0] - mean), axis=0)
        if not (unsettled := (error > tolerance * sd)[etas].any(axis=0)).any():
            break
        # Uneven weights between rounds show that a subject needs more samples for each draw.
        doublings += shares.max(axis=0) > 2 / rounds
    else:
        subjects = problem.table.subject_labels[np.unique(individuals.subjects[unsettled])]
        warn(
            f"The conditional means of subject {first_few(subjects.tolist())} had not settled. "
            "Raise tolerance, or lengthen window."
        )
    sums = (shares[..., None] * phis).sum(axis=0)
    return Individuals(
        rounds * window,
        not unsettled.any(),
        problem,
        values,
        dict(zip(names, centre + mean, strict=True)),
        dict(zip(names, sd, strict=True)),
        draw_phi(sampler, samples, doublings + 2)[0],
        sums[:, :-1] / sums[:, -1:],
    )


def mean_phi(individuals: Individuals) -> Array:
    """A copy of the conditional means of phi: [subject, entry]."""
    return individuals._mean_phi.copy()


def sampled_phi(individuals: Individuals) -> Array:
    """[sample, subject, entry]."""
    return individuals._samples
