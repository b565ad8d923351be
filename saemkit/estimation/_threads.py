"""The threads of one piece of work."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from saemkit._arguments import require_count
from saemkit._arrays import Array
from saemkit._cores import cores
from saemkit._unattended import is_unattended
from saemkit.estimation._stages import StageProgress

# In predictions, which take a few nanoseconds each.
_WORTH_A_THREAD = 30_000  # With less to do, a thread costs about as much to wake as it saves.
_LONGEST_CALL = 20_000_000  # Between calls, Python can be interrupted.


class ThreadPool:
    """Threads, with the progress of their work. With `threads=None`, as many as the work repays."""

    def __init__(self, threads: int | None, progress: bool) -> None:
        if threads is not None:
            require_count("threads", threads, 1)
        self._threads = threads or (1 if is_unattended() else None)
        self._executor = ThreadPoolExecutor(threads or cores())
        self.progress = StageProgress(progress)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._executor.shutdown(cancel_futures=True)
        self.progress.close(is_finished=failure is None)

    def size_for(self, predictions: float) -> int:
        """The number of threads to use for this much work."""
        return self._threads or int(np.clip(predictions // _WORTH_A_THREAD, 1, cores()))

    def together(self, task: Callable[[Any], None], arguments: Iterable[Any]) -> None:
        """Runs the task on all the arguments at once, the first of them in this thread."""
        own, *others = arguments
        futures = [self._executor.submit(task, argument) for argument in others]
        task(own)
        for future in futures:
            future.result()

    def share(self, task: Callable[[Array], None], subjects: Array, predictions: float) -> None:
        """Runs the task on parts of `subjects`, which cost about this many predictions in all."""
        # These threads start from Python for each call, so each needs ten times the work.
        threads = min(self.size_for(predictions / 10), len(subjects))
        rounds = int(np.clip(predictions // (threads * _LONGEST_CALL), 1, len(subjects) // threads))
        for turn in range(rounds):
            self.together(task, [subjects[turn::rounds][k::threads].copy() for k in range(threads)])
            self.progress.add_predictions(predictions / rounds)
