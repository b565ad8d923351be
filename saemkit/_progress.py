"""How far long work has come: a bar in a terminal or a notebook, or calls to whoever watches."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from saemkit._unattended import is_unattended

PLAIN_BARS = "SAEMKIT_PLAIN_PROGRESS"  # Set in a kernel that no browser is attached to.


class Progress(NamedTuple):
    stage: str
    done: int = 0
    total: int = 0
    iterates: Callable[[], dict[str, Any]] | None = None  # The estimates since the last report.
    unit: str = ""  # "%" if the numbers count nothing that the user would know.


Watcher = Callable[[Progress], None]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(watcher: Watcher) -> Iterator[None]:
    """Inside, progress goes to the watcher in place of a bar. It stops the work by raising."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def announce(text: str) -> None:
    """Of a wait that has no measure."""
    if watcher := _watcher.get():
        watcher(Progress(text[0].upper() + text[1:]))
    else:
        print(f"saemkit: {text}", file=sys.stderr)


class Meter:
    """Its bar appears after a second, if it is wanted."""

    def __init__(self, wanted: bool, start: Progress, layout: str, **options: Any) -> None:
        self.stage, self.done, self.total, _, self._unit = start
        self._watcher, self._bar = None if is_unattended() else _watcher.get(), None
        if wanted and not self._watcher and not is_unattended():
            from tqdm import auto, std

            self._bar = (std if os.environ.get(PLAIN_BARS) else auto).tqdm(
                bar_format="{desc}: {percentage:3.0f}%|{bar}| " + layout,
                desc=self.stage, initial=self.done, total=self.total,
                delay=1, leave=False, miniters=0, **options,
            )  # fmt: skip

    def advance(self, steps: int = 0, iterates: Callable[[], dict[str, Any]] | None = None) -> None:
        self.done += steps
        if self._watcher:
            self._watcher(Progress(self.stage, self.done, self.total, iterates, self._unit))
        elif self._bar is not None:
            self._bar.set_description_str(self.stage, refresh=False)
            self._bar.update(steps)

    def close(self, is_finished: bool = False) -> None:
        """A notebook's bar turns red, and stays, if it closes short of its total."""
        if self._bar is not None:
            self._bar.n = self.total if is_finished else self._bar.n
            self._bar.close()
