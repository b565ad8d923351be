"""How many importance samples each subject gets. A log-size is the base-2 logarithm of that."""

import numpy as np

from saemkit._arrays import Array
from saemkit.kernels.density._records import Records, efforts
from saemkit.kernels.importance._points import count_blocks
from saemkit.kernels.numerics._lanes import WIDTH

LOWEST_LOG_SIZE = 5  # The fewest whose wide fifth fills a block of lanes.
_HIGHEST_LOG_SIZE = 15  # It bounds a thread's memory.
_MOST_DOUBLINGS = 6  # For a noisy subject, which then has 64 times the samples of the others.
_MANY_SUBJECTS = 200  # Their errors average out, so each can have half the samples.
# In predictions, so about ten seconds. No pass over the subjects is made to cost more.
_BUDGET = 2e9
_NOISY = 4  # Times the mean subject's share of the Monte Carlo variance.

# What samples are for. Hessians take many populations, and a rough value needs little precision.
VALUES, HESSIANS, ROUGH_VALUES = range(3)


class Allocation:
    def __init__(self, records: Records, patience: float) -> None:
        """`patience` multiplies the work that may go into reducing Monte Carlo error."""
        self._efforts, self._budget = efforts(records), patience * _BUDGET
        self._has_effects = records.effects > 0
        self._usual = LOWEST_LOG_SIZE + (len(self._efforts) < _MANY_SUBJECTS)
        self._doublings = np.zeros((3, len(self._efforts)), np.int64)  # [purpose, subject]

    @property
    def has_one_sample(self) -> bool:
        """Whether values and Hessians have the same samples."""
        return bool(np.array_equal(self._doublings[VALUES], self._doublings[HESSIANS]))

    def log_sizes(self, purpose: int, usual: int | None = None) -> Array:
        """By subject, where one that is not noisy has `usual`."""
        return self.doubled(usual or self._usual, self._doublings[purpose])

    def doubled(self, usual: int, doublings: Array) -> Array:
        if not self._has_effects:  # There is nothing to sample.
            return np.full(len(doublings), LOWEST_LOG_SIZE)
        return np.minimum(usual + doublings, _HIGHEST_LOG_SIZE)

    def affordable_doublings(self, usual: int, passes: int) -> Array:
        """Those of the values, reduced until this many passes are within the budget."""
        doublings = self._doublings[VALUES]
        while doublings.any() and not self._can_afford(usual + doublings, passes):
            doublings = np.maximum(doublings - 1, 0)
        return np.asarray(doublings)

    def has_room(self, subjects: Array) -> Array:
        """Whether each may be doubled while its proposal is fitted. Two doublings are kept back."""
        return np.asarray(self._doublings[VALUES, subjects] < _MOST_DOUBLINGS - 2)

    def double(self, subjects: Array) -> None:
        self._doublings[:, subjects] += 1

    def against_noise(self, noise: Array, purpose: int, passes: int) -> tuple[Array, Array]:
        """The doublings that best reduce noise[subject] within the budget, and whom they raise.

        The noisiest subjects get two, and everyone one more unless those make 70 % of the noise.
        Failing that, the noisier half get one.
        """
        before, noisy = self._doublings[purpose], is_noisy(noise)
        for wanted in 2 * noisy + (noise[noisy].sum() < 0.7 * noise.sum()), noise > noise.mean(), 0:
            doublings = np.minimum(before + wanted, _MOST_DOUBLINGS)
            if self._can_afford(self._usual + doublings, passes):
                break
        return doublings, doublings > before

    def adopt(self, purpose: int, doublings: Array) -> None:
        self._doublings[purpose] = doublings
        self._doublings[VALUES] = self._doublings.max(axis=0)

    def work(self, samples: float) -> float:
        """The predictions that so many samples for each subject cost."""
        return float(samples * self._efforts.sum())

    def work_of_hessians(self, coordinates: int) -> float:
        """The predictions that one replicate of the Hessian costs."""
        return self.work(2**self._usual * (coordinates + 2) ** 2)

    def _can_afford(self, log_sizes: Array, passes: int) -> bool:
        samples = WIDTH * count_blocks(log_sizes)
        return bool(passes * float(self._efforts @ samples) <= self._budget)


def is_noisy(noise: Array) -> Array:
    return np.asarray(noise > _NOISY * noise.mean())
