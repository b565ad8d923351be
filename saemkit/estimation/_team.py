"""The threads and the progress bar of one piece of work."""

import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from saemkit._arguments import require_count
from saemkit._cores import cores
from saemkit._progress import Meter, Progress
from saemkit._unattended import is_unattended
from saemkit.kernels._lanes import Array

# In predictions, which take a few nanoseconds each.
_WORTH_A_THREAD = 30_000
_LONGEST_CALL = 20_000_000  # Between calls, Python can be interrupted.
_PERCENT = 100


class Team:
    """With `threads=None`, as many of the machine's cores are used as the work repays."""

    def __init__(self, threads: int | None, progress: bool) -> None:
        if threads is not None:
            require_count("threads", threads, 1)
        self._threads = threads or (1 if is_unattended() else None)
        self._pool = ThreadPoolExecutor(threads or cores())
        self._meter = Meter(progress, Progress("Fitting", 0, _PERCENT, unit="%"), "[{elapsed}]")
        self._stages: dict[str, float] = {}
        self._start = self._width = 0.0  # Of the present stage's part of the bar.
        self._enter("Fitting", 1, counts_predictions=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._meter.close(is_finished=failure is None)

    def size_for(self, predictions: float) -> int:
        return self._threads or int(np.clip(predictions // _WORTH_A_THREAD, 1, cores()))

    def plan(self, stages: Mapping[str, float], repeats: int = 1) -> None:
        """Divides the bar between stages in these proportions."""
        self._stages = {name: x / sum(stages.values()) / repeats for name, x in stages.items()}

    def begin(self, stage: str, expected: float) -> None:
        """A stage whose work is counted in predictions, and is about this much."""
        self._enter(stage, expected, counts_predictions=True)
        self._advance(0)

    def report(
        self,
        stage: str,
        iterations: int = 0,
        iterates: Callable[[], dict[str, Any]] | None = None,
    ) -> None:
        """Of a stage that is counted in iterations. `expect` says how many."""
        self._meter.stage = stage
        self._advance(iterations * (not self._counts_predictions), iterates)

    def expect(self, stage: str, iterations: int) -> None:
        self._enter(stage, iterations, counts_predictions=False)

    def _enter(self, stage: str, expected: float, counts_predictions: bool) -> None:
        self._start += self._width
        self._width = min(self._stages.get(stage, 0), 1 - self._start)
        self._expected, self._done = max(expected, 1), 0.0
        self._meter.stage, self._counts_predictions = stage, counts_predictions

    def _advance(self, work: float, iterates: Callable[[], dict[str, Any]] | None = None) -> None:
        self._done += work
        ratio = self._done / self._expected
        # A stopping rule may ask for more than was expected. The bar then slows, but goes on.
        share = ratio / 2 if ratio < 1 else 1 - 1 / (2 + math.log(ratio))
        reached = int(_PERCENT * (self._start + self._width * share))
        self._meter.advance(max(reached - self._meter.done, 0), iterates)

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
            self._advance(predictions / rounds * self._counts_predictions)
