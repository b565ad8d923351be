"""How many importance samples each subject gets. A log-size is the base-2 logarithm of that."""

import numpy as np

from saemkit._arrays import Array

LOWEST_LOG_SIZE = 5  # The fewest whose wide fifth fills a block of lanes.
HIGHEST_LOG_SIZE = 15  # It bounds a thread's memory.
_MOST_DOUBLINGS = 2  # At a time. The noise is only roughly known, and falls faster than 1 / N.
_MARGIN = 0.9  # Of the target, so that one round is usually enough.
_WORTH_SAMPLING = 0.3  # The share of the excess noise that more samples must be able to remove.


def allocate(log_sizes: Array, noise: Array, target: float, costs: Array, budget: float) -> Array:
    """The log-sizes that bring the sum of noise[subject], a variance, down to `target`.

    A subject's samples are in step with the root of its variance for one sample, over the cost of
    one, which is Neyman's allocation. They never fall, and their cost keeps within the budget.
    """
    noise = np.nan_to_num(noise, posinf=0)
    if noise.sum() <= target:
        return log_sizes
    # A few replicates can agree by chance, so no subject counts as quieter than the usual one.
    variances = np.maximum(noise * 2.0**log_sizes, np.median(noise * 2.0**log_sizes))
    best = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / (_MARGIN * target)
    ideal, highest = np.log2(best + 1), np.minimum(log_sizes + _MOST_DOUBLINGS, HIGHEST_LOG_SIZE)
    # Those who are quiet enough already wait, however far the others are from it.
    highest = np.where(variances / 2.0**log_sizes < target / (2 * len(noise)), log_sizes, highest)
    while True:
        wanted = np.clip(np.rint(ideal).astype(np.intp), log_sizes, highest)
        if costs @ 2.0**wanted <= budget or (wanted == log_sizes).all():
            break
        ideal -= 0.5
    removed = noise @ (1 - 0.5 ** (wanted - log_sizes))
    return wanted if removed > _WORTH_SAMPLING * (noise.sum() - target) else log_sizes
