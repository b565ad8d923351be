"""Work in a background thread, whose news reaches the forms through the kernel's event loop."""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import saemkit as sk
from saemkit._progress import Progress, watched
from saemkit._unattended import keeping_warnings

# JupyterLab may run a form's callbacks in one thread and a cell in another.
FORMS = threading.RLock()

_SECONDS_BETWEEN_REPORTS = 0.15  # Often enough to look smooth, without flooding the browser.


class _Stopped(BaseException):
    """Like an interrupt, it passes through code that catches errors."""


@dataclass
class Outcome:
    value: Any = None
    fault: str = ""
    cautions: list[str] = field(default_factory=list)
    stopped: bool = False

    def by_kind(self, good: str = "") -> dict[str, Any]:
        """What to say of it. `good` is for work that was done."""
        good, hint = good * (not self.fault and not self.stopped), "Stopped." * self.stopped
        return {"fault": self.fault, "good": good, "caution": self.cautions, "hint": hint}


def has_event_loop() -> bool:
    """A notebook's kernel has one, and a script has none."""
    try:
        return asyncio.get_running_loop() is not None
    except RuntimeError:
        return False


def later(seconds: float, action: Callable[[], None]) -> None:
    """In a script it never happens."""

    def call() -> None:
        with FORMS:
            action()

    if has_event_loop():
        asyncio.get_running_loop().call_later(seconds, call)


def explained(error: Exception) -> str:
    if isinstance(error, sk.SaemkitError):
        return str(error)
    return f"This failed unexpectedly, with {type(error).__name__}: {error}"


def attempt(work: Callable[[], Any]) -> Outcome:
    with keeping_warnings() as cautions:
        try:
            return Outcome(work(), cautions=cautions)
        except _Stopped:
            return Outcome(stopped=True)
        except Exception as error:
            return Outcome(fault=explained(error), cautions=cautions)


@dataclass
class _Job:
    work: Callable[[], Any]
    done: Callable[[Outcome], None]
    report: Callable[[list[Progress]], None] | None
    not_before: float
    loop: asyncio.AbstractEventLoop | None
    stopped: bool = False

    def run(self) -> None:
        news, reported = list[Progress](), time.monotonic()

        def watch(progress: Progress) -> None:
            nonlocal news, reported
            if self.stopped:
                raise _Stopped
            news.append(progress)
            # An announcement has no total, and is followed by a long silence.
            if time.monotonic() > reported + _SECONDS_BETWEEN_REPORTS or not progress.total:
                self._hand_over(self.report or bool, news)
                news, reported = [], time.monotonic()

        with watched(watch):
            outcome = attempt(self.work)
        self._hand_over(lambda x: self.done(Outcome(stopped=True) if self.stopped else x), outcome)

    def _hand_over(self, callback: Callable[[Any], Any], news: Any) -> None:
        def call() -> None:
            with FORMS:
                callback(news)

        if self.loop is None:
            return call()
        with suppress(RuntimeError):  # The kernel has shut down.
            self.loop.call_soon_threadsafe(call)
        return None


class Worker:
    """Runs one job at a time. With no event loop, as in a script, it runs each at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: _Job | None = None
        self._waiting: dict[object, _Job] = {}
        self._has_thread = False

    def start(
        self,
        work: Callable[[], Any],
        done: Callable[[Outcome], None],
        report: Callable[[list[Progress]], None] | None = None,
        *,
        key: object = None,
        delay: float = 0,
    ) -> None:
        """It takes the place of any job with the same key that has not yet begun."""
        if not has_event_loop():
            return _Job(work, done, report, 0, None).run()
        loop = asyncio.get_running_loop()
        with self._lock:
            self._waiting[key] = _Job(work, done, report, time.monotonic() + delay, loop)
            if not self._has_thread:
                self._has_thread = True
                threading.Thread(target=self._serve, daemon=True).start()
        return None

    def stop(self) -> None:
        """Each job still gets its outcome, which says that it was stopped."""
        with self._lock:
            for job in filter(None, [self._running, *self._waiting.values()]):
                job.stopped = True

    def _serve(self) -> None:
        while True:
            with self._lock:
                self._running, self._has_thread = None, bool(self._waiting)
                if not self._waiting:
                    return
                key, job = next(iter(self._waiting.items()))
                if (wait := job.not_before - time.monotonic()) <= 0:
                    self._running = self._waiting.pop(key)
            if wait > 0:
                time.sleep(min(wait, 0.02))
                continue
            if job.stopped:
                job.work = bool
            job.run()
