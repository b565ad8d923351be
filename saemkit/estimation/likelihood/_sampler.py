"""An importance sampler for every subject, which follows the population as it is estimated."""

import math

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._allocation import HIGHEST_LOG_SIZE, LOWEST_LOG_SIZE
from saemkit.estimation.likelihood._classes import summed
from saemkit.estimation.likelihood._integrator import (
    Integrator,
    Moments,
    plain_populations,
)
from saemkit.estimation.likelihood._modes import (
    ROUGH_MODE,
    ModeFinder,
    chances_of_misfit,
    check_modes,
)
from saemkit.estimation.likelihood._proposals import ProposalDistributions
from saemkit.kernels.density._population import Population
from saemkit.kernels.density._records import Records, efforts
from saemkit.kernels.importance._calibration import points_to_calibrate
from saemkit.kernels.importance._integration import Integrals, ProposalFit
from saemkit.kernels.importance._modes import Modes
from saemkit.kernels.importance._points import FEW_OCCASIONS, count_blocks
from saemkit.kernels.importance._weights import Populations, Sample
from saemkit.kernels.numerics._lanes import WIDTH
from saemkit.problem._outputs import place_effects

_POOR_FIT = 1e-3  # The chance of a misfit, below which a better mode is sought.
# In the prior's SDs, by lane. A mode that the chains missed is seldom near the prior's.
_WIDE_STARTS = np.array([1, -1, 3, -3, 1.5, -1.5, 2.5, -2.5])
_SEARCHES = 4  # In a row that find nothing new, before a doubtful subject is let be.
_FITTING_LOG_SIZE = 7  # 128 samples give a few effects' moments to about a tenth of an SD.
_MOST_USUAL_LOG_SIZE = 8  # With many effects, calibration would ask for more than it saves.
_MANY_SUBJECTS = 1000  # Beyond this, the bias of the usual samples could near the tolerance.
_FEW_EFFECTS = 9  # With more, fitting takes more samples, or the moments would only get worse.
_MOST_ROUNDS = 5  # Of fitting, each with twice the samples. Uneven weights may never settle.
_SETTLED = 0.5  # In a proposal's own SDs. A smaller move is within what its heavy tails cover.
_SAMPLES_PER_DRAW = 4  # So that few draws are repeats.
_WORTH_NESTING = 0.25  # Of `nested_variance`. In trials, the two ways did as well near here.


class ImportanceSampler:
    def __init__(
        self,
        coordinates: Coordinates,
        population: Population,
        draws: Array,
        generator: np.random.Generator,
        pool: ThreadPool,
    ) -> None:
        """Starts from draws[subject, effect, lane] of z, and refuses a subject with no mode."""
        self.coordinates, self.population, self.generator = coordinates, population, generator
        self.subjects, records = np.arange(len(draws)), coordinates.records
        self._finder = ModeFinder(records, coordinates.design, pool)
        self._proposals, self._integrator = ProposalDistributions(records), Integrator(pool)
        # For derivatives. They only grow, so each Newton step starts with what the last one needed.
        self.log_sizes = self.usual_sizes()
        starts = self._wide_starts()
        starts[:, :, : WIDTH // 2] = draws[:, :, : WIDTH // 2]
        self._search(starts, ROUGH_MODE, self.subjects)
        check_modes(coordinates.problem, self._finder.mixture)
        # A subject is expected to fit badly in all classes but its own.
        copies = coordinates.problem.copies
        chances = np.tile(self.chances_of_misfit().reshape(copies, -1).max(axis=0), copies)
        self._search_further((self.mode_counts > 1) | (chances < _POOR_FIT))
        self._choose_nesting()
        self._fit_proposals()

    @property
    def modes(self) -> Modes:
        """Each subject's highest."""
        return self._finder.best

    @property
    def mode_counts(self) -> Array:
        return self._finder.mixture.counts

    @property
    def factor(self) -> Array:
        """L, with a block for each occasion."""
        return self.coordinates.problem.layout.expanded(self.population.factor)

    @property
    def eta(self) -> Array:
        """[subject, effect], at the highest modes."""
        return np.asarray(self.modes.z @ self.factor.T)

    def chances_of_misfit(self) -> Array:
        return chances_of_misfit(self.coordinates.problem, self.modes)

    def laplace(self) -> Array:
        return self._finder.laplace(self.factor)

    def usual_sizes(self) -> Array:
        """The log-sizes that derivatives start with.

        Calibrated weights have a bias, which no replicate shows and which adds up over subjects. It
        falls tenfold with each doubling. With twice the points that calibration needs, it costs
        -2LL about 1e-5 for each subject.
        """
        sizes = np.arange(LOWEST_LOG_SIZE, _MOST_USUAL_LOG_SIZE)
        too_few = WIDTH * count_blocks(sizes) < 2 * points_to_calibrate(len(self.factor))
        log_size = LOWEST_LOG_SIZE + max(too_few.sum(), 1) + (len(self.subjects) > _MANY_SUBJECTS)
        return np.full(len(self.subjects), log_size)

    def work(self, samples: float) -> float:
        """The predictions that so many samples for each subject cost."""
        return float(samples * efforts(self.coordinates.records).sum())

    def move_to(self, population: Population) -> None:
        """Searches for the modes at another population, and fits the proposals again."""
        self.population = population
        has_new = self._search(self._wide_starts(), ROUGH_MODE, self.subjects)
        self._search_further(has_new)
        self._fit_proposals()

    def settle_at(self, population: Population, tolerance: float) -> None:
        """Follows the known modes to a population nearby, to within `tolerance`."""
        self.population = population
        self._search(self.modes.z[:, :, None] * np.ones(WIDTH), tolerance, self.subjects)

    def new_shifts(self, replicates: int) -> Array:
        """Random shifts of every subject's lattice, which with its log-size settle its sample."""
        return self.generator.random((len(self.subjects), replicates, len(self.factor)))

    def integrals(
        self,
        populations: Populations,
        subjects: Array,
        log_sizes: Array,
        shifts: Array,
        moments: Moments | None = None,
    ) -> Integrals:
        sample = self._sample(log_sizes, shifts, populations)
        return self._integrator.integrals(sample, subjects, moments, None)

    def log_likelihoods(self, subjects: Array, log_sizes: Array, pairs: int) -> Array:
        """[subject, pair], from new samples, by which the proposals are then improved.

        Each lattice is paired with its mirror image, which cancels the error that skewness makes.
        """
        shifts = self.new_shifts(pairs)
        logs, fit = self._measure(subjects, log_sizes, np.hstack([shifts, 1 - shifts]))
        self._proposals.match_moments(self._finder.rows(subjects), fit)
        return np.asarray(np.logaddexp(*np.hsplit(logs, 2)) - np.log(2))

    def log_likelihood_with(self, records: Records, shifts: Array) -> float:
        """The log-likelihood with other records of the same subjects."""
        sample = self._sample(self._fitting_sizes(), shifts)._replace(records=records)
        found = self._integrator.integrals(sample, self.subjects, None, None)
        logs = found.log_likelihoods.mean(axis=1)
        return float(summed(self.coordinates, self.population.beta, logs)[0].sum())

    def draw(self, count: int, doublings: Array | int = 0) -> tuple[Array, Array]:
        """phi[draw, subject, entry] from new samples, and the log of their total weight."""
        wanted = np.maximum(self._fitting_sizes(), math.ceil(math.log2(_SAMPLES_PER_DRAW * count)))
        log_sizes = np.minimum(wanted + doublings, HIGHEST_LOG_SIZE)
        sample = self._sample(log_sizes, self.new_shifts(1))
        found = self._integrator.resample(sample, count, self.generator)
        order = self.generator.permuted(np.tile(np.arange(count), (len(self.subjects), 1)), axis=1)
        return self.phi_at(found.z[self.subjects, order.T]), found.log_likelihoods + np.log(
            2
        ) * log_sizes

    def phi_at(self, z: Array, subjects: slice = slice(None)) -> Array:
        """phi[draw, subject, entry], from z[draw, subject, effect]."""
        return place_effects(self._typical()[subjects], self.factor, z)

    def moments(self) -> tuple[Array, Array]:
        """The mean of z at each highest mode, and a square root of its covariance."""
        return self._proposals.moments(self.modes, self.factor)

    def _typical(self) -> Array:
        columns, owner, offset = self.coordinates.design
        return np.asarray(
            offset + (columns * self.population.beta) @ np.eye(offset.shape[1])[owner]
        )

    def _sample(
        self, log_sizes: Array, shifts: Array, populations: Populations | None = None
    ) -> Sample:
        records, (beta, factor) = self.coordinates.records, self.population
        mixture = self._finder.mixture
        # Nested samples treat the occasions apart, which a share of several modes would not allow.
        mixture = mixture._replace(counts=np.where(self._proposals.nested, 1, mixture.counts))
        return Sample(
            records,
            self.coordinates.design,
            mixture,
            self._proposals.with_points(mixture.counts, log_sizes, shifts),
            populations or plain_populations(records, beta[None], factor[None]),
        )

    def _measure(
        self, subjects: Array, log_sizes: Array, shifts: Array
    ) -> tuple[Array, ProposalFit]:
        fit = self._proposals.new_fit(self.mode_counts.max())
        sample = self._sample(log_sizes, shifts)
        return self._integrator.integrals(sample, subjects, None, fit).log_likelihoods[..., 0], fit

    def _wide_starts(self) -> Array:
        """They come in opposite pairs.

        Occasions have their modes almost apart, so half of the blocks stay at the highest mode.
        """
        known, blocks = self.modes.z[:, :, None], self.coordinates.problem.layout.blocks
        lines = self.generator.standard_normal((*known.shape[:2], WIDTH // 2))
        lines *= np.sqrt(known.shape[1] / (lines**2).sum(axis=1, keepdims=True).clip(1e-300))
        starts = lines.repeat(2, axis=2) * _WIDE_STARTS
        for block in blocks if len(blocks) > 1 else []:
            stays = self.generator.random((len(known), 1, WIDTH)) < 0.5
            starts[:, block] = np.where(stays, known[:, block], starts[:, block])
        return starts

    def _search(self, starts: Array, tolerance: float, subjects: Array) -> Array:
        """From the known modes, and these starts in the other lanes. Says who has a new mode."""
        finder, count, known = self._finder, len(self.subjects), self.mode_counts.copy()
        starts = finder.with_known(starts, self._typical(), self.factor)
        finder.search(self.population, starts, tolerance, subjects)
        rows = finder.rows(subjects)
        lanes, owners = finder.mixture.origin[rows], rows % count
        is_new = lanes >= known[owners]
        self._proposals.carry_over(rows[~is_new], (lanes * count + owners)[~is_new])
        self._proposals.start(rows[is_new], finder.mixture.modes, self.factor)
        return np.isin(subjects, owners[is_new])

    def _search_further(self, is_doubtful: Array) -> None:
        """Searches for these subjects' modes, until new ones stop turning up."""
        searches = _SEARCHES * is_doubtful
        for _ in range(4 * _SEARCHES):
            if not len(subjects := np.flatnonzero(searches)):
                break
            has_new = self._search(self._wide_starts(), ROUGH_MODE, subjects)
            searches[subjects] = np.where(has_new, _SEARCHES, searches[subjects] - 1)

    def _choose_nesting(self) -> None:
        """Nesting leaves fewer samples of eta, so it pays only for kappas far from Gaussian."""
        records, proposals = self.coordinates.records, self._proposals
        have_washouts = records.coupled == len(records.kappa_parents)
        proposals.nested = have_washouts & (records.histories["occasions"] > FEW_OCCASIONS)
        if proposals.nested.any():
            log_sizes = np.full(len(self.subjects), _FITTING_LOG_SIZE)
            _, fit = self._measure(self.subjects[proposals.nested], log_sizes, self.new_shifts(1))
            proposals.nested &= fit.nested_variance[self.subjects] > _WORTH_NESTING

    def _fitting_sizes(self) -> Array:
        more = round(1.5 * math.log2(max(len(self.factor) / _FEW_EFFECTS, 1)))
        return np.full(len(self.subjects), _FITTING_LOG_SIZE + more)

    def _fit_proposals(self) -> None:
        """Matches each proposal to the weighted moments of its samples, until it holds still."""
        pending, log_sizes = self.subjects, self._fitting_sizes()
        for attempt in range(_MOST_ROUNDS):
            rows = self._finder.rows(pending)
            _, fit = self._measure(pending, log_sizes + attempt, self.new_shifts(1))
            moved = self._proposals.match_moments(rows, fit) > _SETTLED
            if not len(pending := np.unique(rows[moved] % len(self.subjects))):
                break
