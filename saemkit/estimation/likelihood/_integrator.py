"""Runs the compiled importance sampler on a pool's threads."""

import threading
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._threads import ThreadPool
from saemkit.kernels.density._records import Records, efforts
from saemkit.kernels.importance._integration import Integrals, ProposalFit, integrate
from saemkit.kernels.importance._points import count_blocks
from saemkit.kernels.importance._resampling import Resample, resample
from saemkit.kernels.importance._statistics import Products
from saemkit.kernels.importance._weights import Populations, Sample, SampleMemory, new_sample_memory
from saemkit.kernels.numerics._lanes import LaneArray


class Moments(NamedTuple):
    """Which conditional moments E[t t'] to find. See kernels/importance/_statistics.py."""

    products: Products
    rows: Array  # [variant]: the number of statistics on the left.
    columns: int  # And on the right, where the first variant has them all.


def plain_populations(records: Records, betas: Array, factors: Array) -> Populations:
    """With no shifts, and one variant each."""
    shifts, none = LaneArray.zeros(len(betas), len(records.scale)), np.zeros(0, np.intp)
    blocks = LaneArray.blocks(betas), shifts, LaneArray.blocks(factors)
    return Populations(factors, *blocks, np.arange(len(betas) + 1), none, np.zeros((0, 0)))


def cost_of_a_sample(records: Records, populations: Populations) -> Array:
    """By subject, in predictions."""
    solves, variants = len(populations.factors), populations.first_variant[-1]
    return np.asarray(solves * efforts(records) + (variants - solves) * np.diff(records.first))


class Integrator:
    def __init__(self, pool: ThreadPool) -> None:
        self._pool, self._thread = pool, threading.local()

    def integrals(
        self, sample: Sample, subjects: Array, moments: Moments | None, fit: ProposalFit | None
    ) -> Integrals:
        """These subjects' likelihoods at each population, with any moments. It fills any `fit`."""
        shape = len(subjects), sample.proposals.shifts.shape[1]
        variants = sample.populations.first_variant[-1]
        nothing = Products(np.zeros((0, 0)), np.zeros(0, np.intp)), np.zeros(variants, np.intp), 0
        products, rows, columns = moments or nothing
        found = Integrals(
            np.full((*shape, variants), -np.inf),
            np.zeros((*shape, variants, rows[0], columns)),
            np.zeros((*shape, rows[0], rows[0])),
        )
        fit = fit or new_proposal_fit(0, (0, 0, 0))

        def task(places: Array) -> None:
            memory = self._memory(sample)
            t = LaneArray.zeros(rows[0], len(memory.z))
            integrate(sample, products, rows, found, fit, subjects, places, memory, t)

        self._pool.share(task, np.arange(len(subjects)), shape[1] * _work(sample, subjects))
        return found

    def resample(self, sample: Sample, count: int, generator: np.random.Generator) -> Resample:
        """Systematic resampling, so the draws are in the lattice's order."""
        records, subjects = sample.records, np.arange(len(sample.mixture.counts))
        of_nests = generator.random((len(subjects), count, records.occasion_starts.shape[1]))
        of_nests[:, :, 0] = (np.arange(count) + of_nests[:, :1, 0]) / count
        found = Resample(
            np.full(len(subjects), -np.inf),
            np.zeros((len(subjects), count, records.effects)),
            generator.random((len(subjects) * sample.mixture.counts.max(), count)),
            of_nests,
        )
        self._pool.share(
            lambda part: resample(sample, found, part, self._memory(sample)),
            subjects,
            _work(sample, subjects),
        )
        return found

    def _memory(self, sample: Sample) -> SampleMemory:
        """This thread's, which is kept between calls. Other records may need a larger solver's."""
        variants = np.diff(sample.populations.first_variant).max()
        shape = variants, count_blocks(len(sample.proposals.lattices) - 1)
        memory: SampleMemory | None = None
        if getattr(self._thread, "records", None) is sample.records:
            memory = self._thread.memory
        held = memory.terms.shape[:2] if memory else (0, 0)
        if memory is None or np.less(held, shape).any():
            memory = new_sample_memory(sample.records, *np.maximum(held, shape))
            self._thread.records, self._thread.memory = sample.records, memory
        return memory


def new_proposal_fit(rows: int, bends: tuple[int, ...]) -> ProposalFit:
    """`bends` is the shape of one mode's."""
    shapes = bends[:1], bends[:1] * 2, bends, (), ()
    return ProposalFit(np.full(rows, -np.inf), *(np.zeros((rows, *shape)) for shape in shapes))


def _work(sample: Sample, subjects: Array) -> float:
    costs = cost_of_a_sample(sample.records, sample.populations)[subjects]
    return float(costs @ 2.0 ** sample.proposals.log_size[subjects])
