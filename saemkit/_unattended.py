"""Work whose warnings nobody would see: inside a replicate, or behind a form."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_is_unattended = ContextVar("is_unattended", default=False)


@contextmanager
def keeping_warnings() -> Iterator[list[str]]:
    """Inside, warnings go into the list."""
    kept: list[str] = []
    token = _warnings.set(kept)
    try:
        yield kept
    finally:
        _warnings.reset(token)


@contextmanager
def unattended() -> Iterator[list[str]]:
    """The same, and calls use one core and report no progress."""
    token = _is_unattended.set(True)
    try:
        with keeping_warnings() as kept:
            yield kept
    finally:
        _is_unattended.reset(token)


def kept_warnings() -> list[str] | None:
    return _warnings.get()


def is_unattended() -> bool:
    return _is_unattended.get()
