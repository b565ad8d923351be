"""Runs the compiled importance sampler on a pool's threads."""

import threading
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._lattices import generating_vectors
from saemkit.estimation.likelihood._proposals import ProposalDistributions
from saemkit.kernels.density._population import Design
from saemkit.kernels.density._records import Records, efforts
from saemkit.kernels.importance._integration import (
    Integrals,
    IntegrationMemory,
    Populations,
    integrate,
    new_integration_memory,
)
from saemkit.kernels.importance._points import Proposals, count_blocks
from saemkit.kernels.numerics._lanes import LaneArray


class Lattices(NamedTuple):
    """Which samples to take."""

    subjects: Array  # Those to integrate. The other two have a row for every subject.
    log_sizes: Array
    shifts: Array  # [subject, replicate, effect]


class Integrator:
    def __init__(self, records: Records, design: Design, pool: ThreadPool) -> None:
        self._records, self._design, self._pool = records, design, pool
        self._efforts, self._thread = efforts(records), threading.local()

    def integrals(
        self, fitted: ProposalDistributions, betas: Array, factors: Array, samples: Lattices
    ) -> Integrals:
        """Each subject's likelihood at each of these populations."""
        subjects, log_sizes, shifts = samples
        (count, replicates, size), highest = shifts.shape, int(log_sizes.max())
        proposals = Proposals(
            fitted.centre,
            fitted.spread,
            fitted.skew,
            fitted.nested,
            log_sizes,
            generating_vectors(size, highest),
            shifts,
        )
        quadratics, factors = fitted.quadratics(), factors @ fitted.rotations(factors)
        populations = Populations(factors, LaneArray.blocks(betas), LaneArray.blocks(factors))
        shapes = (replicates, len(betas)), (size,), (size, size), (size,), (), ()
        found = Integrals(*(np.zeros((count, *shape)) for shape in shapes))

        def task(part: Array) -> None:
            memory = self._memory(count_blocks(highest))
            integrate(
                self._records, self._design, populations, quadratics, proposals, found, part, memory
            )

        points = (self._efforts * 2**log_sizes)[subjects].sum()
        self._pool.share(task, subjects, points * replicates * len(betas))
        found.log_likelihoods[...] += np.linalg.slogdet(fitted.spread)[1][:, None, None]
        return found

    def _memory(self, blocks: int) -> IntegrationMemory:
        """This thread's, which is kept between calls."""
        if len(self._thread.memory.terms if hasattr(self._thread, "memory") else ()) < blocks:
            self._thread.memory = new_integration_memory(self._records, blocks)
        memory: IntegrationMemory = self._thread.memory
        return memory
