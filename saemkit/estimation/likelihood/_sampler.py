"""An importance sampler for every subject, which follows the population as it is estimated."""

import math
from collections.abc import Callable

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._allocation import HESSIANS, VALUES, Allocation, is_noisy
from saemkit.estimation.likelihood._integrator import Integrator, Lattices
from saemkit.estimation.likelihood._modes import check_modes, modes_at
from saemkit.estimation.likelihood._proposals import ProposalDistributions
from saemkit.kernels.density._population import Population
from saemkit.kernels.density._records import Records
from saemkit.kernels.importance._integration import Integrals
from saemkit.kernels.importance._points import FEW_OCCASIONS
from saemkit.kernels.numerics._lanes import WIDTH

_ROUGH_MODE = 1e-4  # In log-density: close enough to centre a proposal.
_FITTING_LOG_SIZE = 7  # 128 samples give a few effects' moments to about a tenth of an SD.
_FEW_EFFECTS = 9  # With more, fitting takes more samples, or the moments would only get worse.
_MOST_ROUNDS = 8  # Of fitting. A subject whose weights stay uneven would never stop.
_SETTLED = 0.5  # In a proposal's own SDs. A smaller move is within what its heavy tails cover.
_WORTH_NESTING = 0.25  # Of `nested_variance`. In trials, the two ways did as well near here.
_WORTH_SAMPLING = 0.3  # The share of the noise that more samples must be able to reach.
_MUCH_NOISIER = 4  # In variance. Two replicates cannot show a smaller change.


class ImportanceSampler:
    """Its samples are kept from call to call, so the likelihood is smooth in the population."""

    def __init__(
        self,
        coordinates: Coordinates,
        population: Population,
        draws: Array,
        generator: np.random.Generator,
        pool: ThreadPool,
        patience: float = 1,
    ) -> None:
        """Starts from draws[subject, effect, lane] of z, and refuses a subject with no mode."""
        self._records, self._design = records, design = coordinates.records, coordinates.design
        self._generator, self._pool = generator, pool
        self._integrator, self._subjects = Integrator(records, design, pool), np.arange(len(draws))
        self._tried_centred = np.zeros(len(draws), bool)
        self._shifts = generator.random((len(draws), 2, records.effects))
        modes = modes_at(records, design, population, draws[:, :, :WIDTH], _ROUGH_MODE, pool)
        self.allocation = Allocation(records, patience)
        self.proposals = ProposalDistributions(records, population, modes, draws)
        self._choose_nesting()
        self._fit_proposals()
        check_modes(coordinates.problem, modes)

    def move_to(self, population: Population, tolerance: float = _ROUGH_MODE) -> None:
        """Finds the modes for a population nearby, to `tolerance`, and fits the proposals again."""
        starts = self.proposals.modes.z[:, :, None] * np.linspace(1, 0, WIDTH)
        modes = modes_at(self._records, self._design, population, starts, tolerance, self._pool)
        self.proposals.population, self.proposals.modes = population, modes
        self._fit_proposals()

    def log_likelihoods(
        self, betas: Array, factors: Array, replicates: int, purpose: int, chosen: Array
    ) -> Array:
        """[chosen subject, replicate, population], from up to two replicates of the samples."""
        samples = self._kept(replicates, purpose, self._subjects[chosen])
        found = self._integrator.integrals(self.proposals, betas, factors, samples)
        return np.asarray(found.log_likelihoods[chosen])

    def log_likelihood_with(self, records: Records) -> float:
        """The log-likelihood with other records of the same subjects, on the same samples."""
        (beta, factor), samples = self.proposals.population, self._kept(2, VALUES, self._subjects)
        integrator = Integrator(records, self._design, self._pool)
        found = integrator.integrals(self.proposals, beta[None], factor[None], samples)
        return float(found.log_likelihoods.mean(axis=1).sum())

    def sample_afresh(self, subjects: Array, log_sizes: Array, replicates: int) -> Integrals:
        """Integrals at the present population, from samples that are not kept."""
        beta, factor = self.proposals.population
        shifts = self._generator.random((len(self._subjects), replicates, self._records.effects))
        samples = Lattices(subjects, log_sizes, shifts)
        return self._integrator.integrals(self.proposals, beta[None], factor[None], samples)

    def sample_more(
        self, noise: Array, purpose: int, passes: int, scatter: Callable[[Array], Array]
    ) -> Array:
        """Gives more samples to the subjects who make noise[subject], if it can, and says which.

        `scatter` measures the noise in chosen subjects' derivatives.
        """
        doublings, raised = self.allocation.against_noise(noise, purpose, passes)
        noisy = is_noisy(noise)
        changed = raised | (noisy & ~self._tried_centred)
        if noise[changed].sum() <= _WORTH_SAMPLING * noise.sum():
            return np.zeros_like(changed)
        self.allocation.adopt(purpose, doublings)
        self._try_centring(noisy & ~self.proposals.centred, scatter)
        # The others' Hessians are kept, and with them their samples.
        self.renew_samples(changed if purpose == HESSIANS else slice(None))
        return np.asarray(changed)

    def renew_samples(self, subjects: Array | slice = slice(None)) -> None:
        self._shifts[subjects] = self._generator.random(self._shifts[subjects].shape)

    def _kept(self, replicates: int, purpose: int, subjects: Array) -> Lattices:
        shifts = self._shifts[:, :replicates].copy()
        return Lattices(subjects, self.allocation.log_sizes(purpose), shifts)

    def _try_centring(self, chosen: Array, scatter: Callable[[Array], Array]) -> None:
        """Centres these subjects, unless that makes them much noisier, as near a variance of 0."""
        if not chosen.any():
            return
        self._tried_centred |= chosen
        before, centred = scatter(chosen), self.proposals.centred | chosen
        self.proposals.set_centred(centred)
        centred[chosen] = ~(scatter(chosen) > _MUCH_NOISIER * before)
        self.proposals.set_centred(centred)

    def _choose_nesting(self) -> None:
        """Nesting leaves fewer samples of eta, so it pays only for kappas far from Gaussian."""
        records, proposals = self._records, self.proposals
        have_washouts = records.coupled == len(records.kappa_parents)
        proposals.nested = have_washouts & (records.histories["occasions"] > FEW_OCCASIONS)
        if proposals.nested.any():
            log_sizes = np.full(len(self._subjects), _FITTING_LOG_SIZE)
            found = self.sample_afresh(self._subjects[proposals.nested], log_sizes, 1)
            proposals.nested &= found.nested_variance > _WORTH_NESTING

    def _fit_proposals(self) -> None:
        """Matches each proposal to the weighted moments of its samples, until it holds still."""
        pending, size = self._subjects, self._records.effects
        usual = _FITTING_LOG_SIZE + round(1.5 * math.log2(max(size / _FEW_EFFECTS, 1)))
        # Even a perfect fit loses up to a tenth of its effective size to each logistic coordinate.
        # With under half of what is then left, a subject needs more samples.
        fewest = 0.5 * 0.9**size * 2**usual
        for attempt in range(_MOST_ROUNDS if size else 0):
            found = self.sample_afresh(pending, self.allocation.log_sizes(VALUES, usual), 1)
            moved = self.proposals.match_moments(pending, found) > _SETTLED
            scarce = (found.effective_size[pending] < fewest) & self.allocation.has_room(pending)
            if attempt > 0:
                self.allocation.double(pending[scarce])
            if not len(pending := pending[moved | scarce]):
                break
