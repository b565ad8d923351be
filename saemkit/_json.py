"""What users store, as JSON documents that name their format."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import reduce
from operator import getitem
from typing import Any, TypeVar

import numpy as np

from saemkit._errors import SaemkitError
from saemkit._files import replacing
from saemkit._limits import EXPANDED_BYTES, read_within, within_memory

# What a document of the wrong form can raise.
DAMAGE = (LookupError, ArithmeticError, TypeError, ValueError, AttributeError, RecursionError)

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


def as_json(document: dict[str, Any]) -> str:
    """JSON's objects have no order, and tools sort their keys, so `order` states ours."""
    document = plain(document)
    return json.dumps(document | {"order": list(_orders(document, []))}, allow_nan=False)


def _orders(value: Any, path: list[str | int]) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        if path and len(value) > 1:
            yield {"path": path, "keys": list(value)}
        for key, item in value.items():
            yield from _orders(item, [*path, key])
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for k, item in enumerate(value):
            yield from _orders(item, [*path, k])


def in_order(document: dict[str, Any]) -> dict[str, Any]:
    """Gives its objects the order that `as_json` stated, in place."""
    for entry in document.pop("order", []):
        with suppress(LookupError):  # A part that has a default may have been taken out.
            part = reduce(getitem, entry["path"], document)
            for key in [*entry["keys"], *(key for key in part if key not in entry["keys"])]:
                if key in part:
                    part[key] = part.pop(key)
    return document


def has_form(value: Any, form: Any) -> bool:
    """A form is a type, [form], a tuple of them, {str: form}, or forms by key. "key?" may lack."""
    if form is float:
        return value in ("nan", "inf", "-inf") or type(value) in (int, float)
    if isinstance(form, list | tuple):
        if not isinstance(value, list):
            return False
        forms = form if isinstance(form, tuple) else form * len(value)
        return len(forms) == len(value) and all(map(has_form, value, forms))
    if not isinstance(form, dict):
        return isinstance(value, form)
    if not isinstance(value, dict):
        return False
    if str in form:
        return all(has_form(item, form[str]) for item in value.values())
    return all(
        has_form(value[name], own) if (name := key.rstrip("?")) in value else key != name
        for key, own in form.items()
    )


def require_form(document: dict[str, Any], forms: dict[str, Any]) -> None:
    for key, form in forms.items():
        if not has_form(document, {key: form}):
            raise ValueError(f"{key.rstrip('?')} is missing or has the wrong form")


def write_json(document: dict[str, Any], path: str | os.PathLike[str]) -> None:
    with replacing(path) as draft:
        draft.write_text(as_json(document), encoding="utf-8")


@within_memory(SaemkitError)
def read_json(
    path: str | os.PathLike[str],
    form: str,
    version: int,
    opening: list[str],
    build: Callable[[dict[str, Any]], Built],
) -> Built:
    """`opening` has the keys with which a file starts if it states no order, and has kept it."""
    content = read_within(path, EXPANDED_BYTES, SaemkitError)
    try:
        document = json.loads(content) if b"{" in content[:1000] else None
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
    if "order" not in document and list(document)[: len(opening)] != opening:
        raise SaemkitError(
            f"The keys in {path} have been reordered, and it is too old to state their order, on "
            "which its numbers depend. Open the file as saemkit wrote it, and save that again."
        )
    try:
        return build(in_order(document))
    except DAMAGE as error:
        raise SaemkitError(f"{path} is damaged ({error!r}). Use another copy of it.") from None
