"""The threads and the progress bar of one piece of work."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from saemkit._arguments import require_count
from saemkit._progress import Meter, Progress
from saemkit._unattended import is_unattended
from saemkit.kernels._lanes import Array

# In predictions, which take a few nanoseconds each.
_WORTH_A_THREAD = 30_000
_LONGEST_CALL = 20_000_000  # Between calls, Python can be interrupted.


class Team:
    """With `threads=None`, as many of the machine's cores are used as the work repays."""

    def __init__(self, threads: int | None, progress: bool) -> None:
        if threads is not None:
            require_count("threads", threads, 1)
        self._threads = threads or (1 if is_unattended() else None)
        self._pool = ThreadPoolExecutor(threads or cores())
        self._meter = Meter(progress, Progress("Fitting", 0, 1), "[{elapsed}]")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._meter.close()

    def size_for(self, predictions: float) -> int:
        return self._threads or int(np.clip(predictions // _WORTH_A_THREAD, 1, cores()))

    def plan(self, iterations: int) -> None:
        """More work for the bar. It grows by itself when a stopping rule asks for more."""
        self._meter.total += iterations

    def report(
        self, stage: str, iterations: int = 0, iterates: Callable[[], dict[str, Any]] | None = None
    ) -> None:
        meter = self._meter
        meter.stage, meter.total = stage, max(meter.total, meter.done + iterations + 1)
        meter.advance(iterations, iterates)

    def together(self, task: Callable[[Any], None], arguments: Iterable[Any]) -> None:
        """Runs the tasks at the same time, the first of them in this thread."""
        own, *others = arguments
        futures = [self._pool.submit(task, argument) for argument in others]
        task(own)
        for future in futures:
            future.result()

    def share(
        self, task: Callable[[Array, int], None], subjects: Array, predictions: float
    ) -> None:
        """Runs the task on parts of `subjects`, each with the number of its thread."""
        threads = min(self.size_for(predictions / 10), len(subjects))
        rounds = int(np.clip(predictions // (threads * _LONGEST_CALL), 1, len(subjects) // threads))
        for turn in range(rounds):
            parts = [(subjects[turn::rounds][k::threads].copy(), k) for k in range(threads)]
            self.together(lambda part: task(*part), parts)
            self._meter.advance()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
