"""What users store, as JSON documents that name their format."""

import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from saemkit._errors import SaemkitError
from saemkit._files import replacing
from saemkit._limits import EXPANDED_BYTES, read_within

Built = TypeVar("Built")


def plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those are written as the text that float() reads."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def numbers(values: Any) -> Any:
    """The array that `plain` was given."""
    return np.array(values, dtype=object).astype(float)


def write_json(document: dict[str, Any], path: str | os.PathLike[str]) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(plain(document), allow_nan=False), encoding="utf-8")


def read_json(
    path: str | os.PathLike[str], form: str, version: int, build: Callable[[dict[str, Any]], Built]
) -> Built:
    content = read_within(path, EXPANDED_BYTES, SaemkitError)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != form:
        kind = form.replace("saemkit", "saved")
        raise SaemkitError(f"{path} is not a {kind}, or is cut short. Use another copy of it.")
    if document.get("format_version") != version:
        raise SaemkitError(
            f"{path} has format {document.get('format_version')}, and this version of saemkit "
            f"reads format {version}. Upgrade saemkit."
        )
    try:
        return build(document)
    except (LookupError, ArithmeticError, TypeError, ValueError, AttributeError) as error:
        raise SaemkitError(f"{path} is damaged ({error!r}). Use another copy of it.") from None
