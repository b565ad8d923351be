"""Every subject's conditional distribution: its mode, and an importance sampler fitted to it."""

import math
from collections.abc import Callable, Iterator
from copy import copy

import numpy as np
from scipy.special import logsumexp

from saemkit.estimation._lattices import lattices
from saemkit.estimation._modes import modes_at
from saemkit.estimation._occasions import Levels
from saemkit.estimation._team import Team
from saemkit.kernels._density import Records, efforts
from saemkit.kernels._importance import (
    Integrals,
    Integrator,
    Populations,
    integrate,
    new_integrator,
)
from saemkit.kernels._lanes import WIDTH, Array, LaneArray
from saemkit.kernels._modes import Modes
from saemkit.kernels._points import FEW_OCCASIONS, Proposals, count_blocks
from saemkit.kernels._population import Design, Population

# A level is the base-2 logarithm of a number of points.
_LOWEST_LEVEL, _HIGHEST_LEVEL = 5, 15
_FITTING_LEVEL = 7
_FEW_EFFECTS = 9
_MOST_EXTRA_LEVELS = 6
_MOST_ROUNDS = 8
_MOST_REFINEMENTS = 4
_REPLICATES = 8
_STIFFENING = 16
_MUCH_NOISIER = 4
_WORTH_NESTING = 0.25  # Of `nested_variance`. In trials, the two ways were level near here.
_MOST_SKEW = 0.2  # It leaves the shorter tail half its width.
_ROUGH_MODE = 1e-4  # In log-density: close enough to centre a proposal.
# In predictions, of a few nanoseconds each. No pass over the subjects is made to cost more.
_BUDGET = 2e9
# What points are for. Curvatures take many populations, and a glance needs little precision.
HEIGHTS, CURVATURES, GLANCES = range(3)


class Conditional:
    def __init__(
        self,
        records: Records,
        design: Design,
        generator: np.random.Generator,
        team: Team,
        patience: float = 1,
    ) -> None:
        """`patience` multiplies the work that may go into reducing Monte Carlo error."""
        self._efforts, self._budget = efforts(records), patience * _BUDGET
        self._records, self._design, self._layout = records, design, Levels.of(records)
        self._generator, self._team = generator, team
        self._subjects = np.arange(len(design.offset))
        self._level = _LOWEST_LEVEL + (len(self._subjects) < 200)  # For differences.
        self._scratch: dict[int, Integrator] = {}  # By thread.

    def locate(self, population: Population, draws: Array) -> None:
        """Start afresh from draws[subject, effect, lane] of z."""
        subjects, size = draws.shape[:2]
        self._stiff, self._tried_stiff = np.zeros((2, subjects), bool)
        self._find_modes(population, draws[:, :, :WIDTH], _ROUGH_MODE)
        rows = np.arange(len(population.factor))
        tightness = self.modes.information[:, rows, rows].sum(axis=0)
        tightness *= (population.factor**2).sum(axis=1)
        self._order = np.lexsort((-tightness, rows >= self._layout.between))
        self._shifts = self._generator.random((subjects, 2, size))
        self._extra_levels = np.zeros((3, subjects), dtype=np.int64)
        self._centre, self._skew = np.zeros((2, subjects, size))
        # A chain far outside the Gaussian guess has found a tail or another mode: cover it.
        standard = np.linalg.solve(self._guess()[1], draws - self.modes.z[:, :, None])
        far = standard * ((standard**2).sum(axis=1, keepdims=True) > 2 * size + 16)
        cover = np.eye(size) + far @ far.transpose(0, 2, 1) / draws.shape[2] * self._layout.linked
        self._spread = np.linalg.cholesky(cover)
        self._choose_nesting()
        self._fit_proposals()

    def follow(self, population: Population, tolerance: float = _ROUGH_MODE) -> None:
        """Move to a population nearby."""
        starts = self.modes.z[:, :, None]
        self._find_modes(population, starts * np.linspace(1, 0, WIDTH), tolerance)
        self._fit_proposals()

    @property
    def eta(self) -> Array:
        """[subject, effect], at the modes."""
        return np.asarray(self.modes.z @ self.factor.T)

    @property
    def factor(self) -> Array:
        """L, with a block for each occasion."""
        return self._layout.expanded(self.population.factor)

    def log_likelihoods(
        self, betas: Array, factors: Array, replicates: int, purpose: int, chosen: Array
    ) -> Array:
        """[chosen subject, replicate, population]. The same points serve every call."""
        shifts, levels = (
            self._shifts[:, :replicates].copy(),
            self._levels(self._level, self._extra_levels[purpose]),
        )
        found = self._integrate(betas, factors, levels, shifts, self._subjects[chosen])
        return np.asarray(found.log_likelihoods[chosen])

    def height_with(self, records: Records) -> float:
        """The log-likelihood with other records of the same subjects, on the same points."""
        other, (beta, factor) = copy(self), self.population
        other._records, other._scratch = records, {}  # Another solver needs other memory.
        found = other.log_likelihoods(beta[None], factor[None], 2, HEIGHTS, self._subjects)
        return float(found.mean(axis=1).sum())

    @property
    def has_one_sample(self) -> bool:
        """Whether heights and curvatures have the same points."""
        return bool(np.array_equal(self._extra_levels[HEIGHTS], self._extra_levels[CURVATURES]))

    def moments(self) -> tuple[Array, Array]:
        """The conditional mean of z, and a square root of its covariance."""
        mean, root = self._guess()
        return mean + (root @ self._centre[:, :, None])[:, :, 0], root @ self._spread

    def sample_more(
        self, noise: Array, purpose: int, populations: int, scatter: Callable[[Array], Array]
    ) -> Array:
        """Gives more points to the subjects who make the noise, if it can, and says which.

        `scatter` measures the noise in chosen subjects' derivatives.
        """
        before, loud = self._extra_levels[purpose], noise > 4 * noise.mean()
        for wanted in 2 * loud + (noise[loud].sum() < 0.7 * noise.sum()), noise > noise.mean(), 0:
            levels = np.minimum(before + wanted, _MOST_EXTRA_LEVELS)
            if self._can_afford(self._level + levels, populations):
                break
        changed = (levels > before) | (loud & ~self._tried_stiff)
        if noise[changed].sum() <= 0.3 * noise.sum():
            return np.zeros_like(changed)
        self._extra_levels[purpose] = levels
        self._extra_levels[HEIGHTS] = self._extra_levels.max(axis=0)
        self._try_stiffening(loud & ~self._stiff, scatter)
        # The others' curvatures are kept, and with them their points.
        self.renew_points(changed if purpose == CURVATURES else slice(None))
        return np.asarray(changed)

    def renew_points(self, subjects: Array | slice = slice(None)) -> None:
        self._shifts[subjects] = self._generator.random(self._shifts[subjects].shape)

    def refinements(self, samples: int, tolerance: float) -> Iterator[tuple[float, Array]]:
        """Ever better log-likelihoods[subject, replicate], each with its mean number of points.

        Points grow until every subject has `samples`. Then they at most double, only for the
        subjects who keep the error of -2LL above `tolerance`, and are pooled with those before.
        """
        wanted = max(math.ceil(math.log2(samples / _REPLICATES)), _LOWEST_LEVEL)
        pending, logs = self._subjects, np.zeros((len(self._subjects), _REPLICATES))
        points, extra = np.zeros(len(pending)), self._extra_levels[HEIGHTS]
        while extra.any() and not self._can_afford(wanted + extra, 8 * _REPLICATES):
            extra = np.maximum(extra - 1, 0)
        enough = wanted
        # The early levels only shape the proposals, which the costliest of them would not improve.
        for level in (
            *range(_LOWEST_LEVEL, wanted - 1),
            *range(wanted, wanted + _MOST_REFINEMENTS + 1),
        ):
            levels = self._levels(min(level, enough), extra)
            found = self._sample(pending, levels, _REPLICATES)
            added = _REPLICATES * WIDTH * count_blocks(levels[pending])
            points[pending] = added + points[pending] * (level > wanted)
            share = (added / points[pending])[:, None]
            terms = [found.log_likelihoods[pending, :, 0], logs[pending]]
            logs[pending] = logsumexp(terms, axis=0, b=[share, 1 - share])
            self._match_moments(pending, found)
            yield float(points.mean()), logs
            if level >= wanted:
                variances = pooled(logs)[1]
                if not (error := 2 * np.sqrt(variances.sum())) > tolerance:
                    return
                pending = np.flatnonzero(variances >= min(variances.mean(), variances.max()))
                # They make about half the variance, so they need about twice the excess in points.
                excess = (error / tolerance) ** 2 - 1
                so_far = (points / 2.0**extra)[pending].mean() / _REPLICATES
                enough = max(math.ceil(math.log2(2 * excess * so_far)), wanted)

    def work(self, points: float) -> float:
        """The predictions that so many points for each subject cost."""
        return float(points * self._efforts.sum())

    def work_of_curvatures(self, coordinates: int) -> float:
        """The same, for the differences that give one replicate of the information."""
        return self.work(2**self._level * (coordinates + 2) ** 2)

    def _can_afford(self, levels: Array, populations: int) -> bool:
        points = WIDTH * count_blocks(levels)
        return bool(populations * float(self._efforts @ points) <= self._budget)

    def _levels(self, level: int, extra: Array) -> Array:
        if not self._centre.size:  # Without random effects there is nothing to sample.
            return np.full(len(self._subjects), _LOWEST_LEVEL)
        return np.minimum(level + extra, _HIGHEST_LEVEL)

    def _guides(self) -> Modes:
        """What the samples follow. Overstating the information holds them nearly still in phi.

        That is the quieter way for a subject with a kink, a jump or a second mode, whose
        distribution does not move as its Gaussian guess does.
        """
        own, places = self.modes.information, np.arange(len(self._records.scale))
        used = (places < self._records.histories["effects"][:, None]) | (
            places >= self._layout.size
        )
        usual = own.mean(axis=0) * used[:, None] * used[:, :, None]
        stiff = np.where(self._stiff[:, None, None], _STIFFENING * (own + usual), own)
        return self.modes._replace(information=stiff)

    def _turns(self, factors: Array) -> Array:
        """Rotations of z that make L triangular with the best-informed parameter first.

        In another order the samples of a correlated block would spin as L changed.
        """
        both = np.concatenate([self.population.factor[None], factors])
        turns, triangles = np.linalg.qr(both[:, self._order].transpose(0, 2, 1))
        reference = turns[0] * np.where(np.diag(triangles[0]) < 0, -1, 1)
        return np.asarray(turns * np.where((turns * reference).sum(axis=1) < 0, -1, 1)[:, None])[1:]

    def _guess(self) -> tuple[Array, Array]:
        """The mean and the root that take a proposal's centre and spread to z."""
        factor, size = self.factor, self._layout.size
        (turn,) = self._layout.expanded(self._turns(self.population.factor[None]))
        precision = np.eye(size) + factor.T @ self._guides().information[:, :size, :size] @ factor
        order = np.roll(np.arange(size), -self._layout.between)  # As in kernels/_arrow.py.
        lower = np.linalg.cholesky(turn[:, order].T @ precision @ turn[:, order])
        root = turn[:, order] @ np.linalg.inv(lower).transpose(0, 2, 1)
        # Away from a stationary point, as at a kink, the guess is not centred on the mode.
        slope = self.modes.gradient[:, :size] @ factor - self.modes.z
        step = root @ (root.transpose(0, 2, 1) @ slope[:, :, None])
        return self.modes.z + step[:, :, 0], root[:, :, np.argsort(order)]

    def _try_stiffening(self, chosen: Array, scatter: Callable[[Array], Array]) -> None:
        """A smooth subject may be loud by chance, and near a variance of 0 this would ruin it."""
        if not chosen.any():
            return
        self._tried_stiff |= chosen
        before, stiff = scatter(chosen), self._stiff | chosen
        self._set_stiff(stiff)
        stiff[chosen] = ~(scatter(chosen) > _MUCH_NOISIER * before)
        self._set_stiff(stiff)

    def _set_stiff(self, stiff: Array) -> None:
        """The proposals themselves stay as they are."""
        mean, spread = self.moments()
        self._stiff = stiff.copy()
        guessed, root = self._guess()
        self._centre = np.linalg.solve(root, (mean - guessed)[:, :, None])[:, :, 0]
        self._spread = np.linalg.solve(root, spread)

    def _find_modes(self, population: Population, starts: Array, tolerance: float) -> None:
        self.population = population
        self.modes = modes_at(
            self._records, self._design, population, starts, tolerance, self._team
        )

    def _choose_nesting(self) -> None:
        """It leaves fewer points for eta, so it pays only if the kappas are far from the guess."""
        are_apart = self._records.tied == self._layout.within
        self._nested = are_apart & (self._records.histories["occasions"] > FEW_OCCASIONS)
        if self._nested.any():
            levels = np.full(len(self._subjects), _FITTING_LEVEL)
            found = self._sample(self._subjects[self._nested], levels, 1)
            self._nested &= found.nested_variance > _WORTH_NESTING

    def _fit_proposals(self) -> None:
        """Match each proposal to the weighted moments of its own samples, until it holds still."""
        pending, size = self._subjects, self._layout.size
        # With too few points for their dimension, the moments would only get worse.
        level = _FITTING_LEVEL + round(1.5 * math.log2(max(size / _FEW_EFFECTS, 1)))
        for attempt in range(_MOST_ROUNDS if size else 0):
            found = self._sample(pending, self._levels(level, self._extra_levels[HEIGHTS]), 1)
            moved = self._match_moments(pending, found) > 0.5
            scarce = found.effective_size[pending] < 0.5 * 0.9**size * 2**level
            scarce &= self._extra_levels[HEIGHTS, pending] < _MOST_EXTRA_LEVELS - 2
            self._extra_levels[:, pending] += scarce & (attempt > 0)
            if not len(pending := pending[moved | scarce]):
                break

    def _match_moments(self, subjects: Array, found: Integrals) -> Array:
        """Gives how far each proposal moved, in its own SDs."""
        moments = np.nan_to_num(found.moments[subjects])
        mean = np.nan_to_num(found.means[subjects, :, None])
        # Between occasions there are too many covariances for so few points to estimate.
        excess = (moments - mean @ mean.transpose(0, 2, 1)) * self._layout.linked
        stretch, axes = np.linalg.eigh(excess)
        # Few effective samples understate the spread, so a proposal narrows only by steps.
        stretched = (axes * np.maximum(1 + stretch, 0.5)[:, None]) @ axes.transpose(0, 2, 1)
        self._centre[subjects] += (self._spread[subjects] @ mean)[:, :, 0]
        self._spread[subjects] = self._spread[subjects] @ np.linalg.cholesky(stretched)
        skews = self._skew[subjects] + np.nan_to_num(found.skews[subjects])
        self._skew[subjects] = np.clip(skews, -_MOST_SKEW, _MOST_SKEW)
        return np.asarray((np.abs(stretch) + np.abs(mean[:, :, 0])).max(axis=1, initial=0))

    def _sample(self, subjects: Array, levels: Array, replicates: int) -> Integrals:
        """At the population itself, with fresh points."""
        beta, factor = self.population
        shifts = self._generator.random((len(self._subjects), replicates, self._layout.size))
        return self._integrate(beta[None], factor[None], levels, shifts, subjects)

    def _integrate(
        self, betas: Array, factors: Array, levels: Array, shifts: Array, subjects: Array
    ) -> Integrals:
        records, (count, replicates, size) = self._records, shifts.shape
        highest = int(levels.max())
        proposals = Proposals(
            self._centre,
            self._spread,
            self._skew,
            self._nested,
            levels,
            lattices(size, highest),
            shifts,
        )
        guides, factors = self._guides(), factors @ self._turns(factors)
        populations = Populations(factors, LaneArray.blocks(betas), LaneArray.blocks(factors))
        found = Integrals(
            np.zeros((count, replicates, len(betas))),
            np.zeros((count, size)),
            np.zeros((count, size, size)),
            np.zeros((count, size)),
            np.zeros(count),
            np.zeros(count),
        )

        def weigh(part: Array, thread: int) -> None:
            scratch = self._scratch.get(thread)
            if scratch is None or len(scratch.terms) < count_blocks(highest):
                scratch = new_integrator(records, count_blocks(highest))
                self._scratch[thread] = scratch
            integrate(records, self._design, populations, guides, proposals, found, part, scratch)

        points = (self._efforts * 2**levels)[subjects].sum()
        self._team.share(weigh, subjects, points * replicates * len(betas))
        found.log_likelihoods[...] += np.linalg.slogdet(self._spread)[1][:, None, None]
        return found


def pooled(logs: Array) -> tuple[Array, Array]:
    """Each subject's log-likelihood from its replicates, and the Monte Carlo variance of that."""
    peak = logs.max(axis=1)
    ratios = np.exp(logs - peak[:, None])
    mean = ratios.mean(axis=1)
    return peak + np.log(mean), ratios.var(axis=1, ddof=1) / mean**2 / logs.shape[1]
