"""The exceptions that users are meant to read."""

import sys
import traceback
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from itertools import takewhile

from saemkit._unattended import kept_warnings


class SaemkitError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class DataError(SaemkitError):
    """The data cannot be read, or do not hold what the model needs."""


class ModelError(SaemkitError):
    """The equations, parameters or values do not make a model."""


class FitWarning(UserWarning):
    """A result was returned, but should not be trusted as it stands."""


def warn(*texts: str) -> None:
    """The warnings point at the user's line."""
    if (kept := kept_warnings()) is not None:
        kept += texts
        return
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    ours = len(list(takewhile(lambda name: name.startswith("saemkit."), modules)))
    for text in texts:
        warnings.warn(text, FitWarning, stacklevel=ours + 1)


def suggest(name: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    choices = list(choices)
    folded = {choice.casefold(): choice for choice in choices}
    if nearest := get_close_matches(str(name).casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from: {first_few(choices, 20)}." if choices else ""


def first_few(items: Sequence[object], limit: int = 5) -> str:
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"
