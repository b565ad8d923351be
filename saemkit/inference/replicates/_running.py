"""Independent replicates, whose results do not depend on where or when they run."""

from collections import Counter, deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import closing
from typing import Any

import numpy as np

from saemkit._errors import SaemkitError
from saemkit._progress import Meter, Progress
from saemkit.inference.replicates._checkpoint import Checkpoint, Folder
from saemkit.inference.replicates._workers import Done, Job, Pool, Workers, pool_for

# What a replicate may raise through no fault in the code. It is then counted as failed.
FAILURES = (SaemkitError, ArithmeticError, np.linalg.LinAlgError)

_SECONDS_PER_BATCH = 0.3  # Long beside the cost of sending it, and little to lose.
_MOST_DEATHS = 3  # A worker may die by chance, but hardly so often on one replicate.


def generator_for(seed: int, number: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))


def next_seed(generator: np.random.Generator) -> int:
    return int(generator.integers(2**62))


def run_replicates(
    job: Job,
    count: int,
    identity: Mapping[str, Any],
    workers: Workers,
    folder: Folder,
    progress: str | None,
    is_whole: Callable[[Any], bool],
) -> list[Any]:
    """The results of replicates 1 to `count`. `progress` labels the bar, if there is to be one.

    A stored result that fails `is_whole` is run again.
    """
    checkpoint = None if folder is None else Checkpoint(folder, identity)
    results, numbers = checkpoint.read(is_whole) if checkpoint else {}, range(1, count + 1)
    if missing := [k for k in numbers if k not in results]:
        start = Progress(progress or "Replicates", count - len(missing), count)
        meter = Meter(
            bool(progress),
            start,
            "{n}/{total} [{elapsed}, {remaining} left]",
            smoothing=0,
            mininterval=1,
        )
        with (
            closing(meter),
            pool_for(job, workers) as pool,
            closing(_batches(pool, deque(missing))) as batches,
        ):
            for finished in batches:
                results |= finished
                if checkpoint and finished:
                    checkpoint.add(finished)
                meter.advance(len(finished))
    return [results[k] for k in numbers]


def _batches(pool: Pool, waiting: deque[int]) -> Generator[dict[int, Any], None, None]:
    """Results as they arrive, or none each second. Few are under way, so memory stays flat."""
    running: dict[Future[Done], list[int]] = {}
    size, deaths = 1, Counter[int]()
    while waiting or running:
        capacity = pool.capacity()
        while waiting and len(running) < capacity:
            batch = [waiting.popleft() for _ in range(min(size, -(-len(waiting) // capacity)))]
            running[pool.submit(batch)] = batch
        finished: dict[int, Any] = {}
        for future in wait(running, 1, FIRST_COMPLETED).done:
            batch = running.pop(future)
            try:
                results, seconds = future.result()
            except pool.deaths:
                deaths.update(batch)
                waiting.extendleft(reversed(batch))
                continue
            except CancelledError:
                raise SaemkitError(
                    "The cluster dropped the work, or can no longer be reached. Start it and "
                    "run again: a checkpoint folder keeps what was done."
                ) from None
            finished |= results
            size = int(np.clip(len(batch) * _SECONDS_PER_BATCH / seconds, 1, 2 * size))
        yield finished
        if max(deaths.values(), default=0) >= _MOST_DEATHS:
            raise SaemkitError(
                f"Workers died {_MOST_DEATHS} times over replicate {deaths.most_common(1)[0][0]}. "
                "They may be short of memory: use fewer of them."
            )
