"""Work inside a replicate, where nobody watches and the other cores are taken."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextmanager
def unattended() -> Iterator[list[str]]:
    """Inside, calls use one core and no progress bar, and their warnings go into the list."""
    kept: list[str] = []
    token = _warnings.set(kept)
    try:
        yield kept
    finally:
        _warnings.reset(token)


def kept_warnings() -> list[str] | None:
    return _warnings.get()


def is_unattended() -> bool:
    return kept_warnings() is not None
