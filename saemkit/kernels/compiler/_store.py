"""Compiled code on disk, in place of numba's own files.

Those share an index, in which two processes can pair one's signature with the other's code. Here
each entry is one file, named by its key, which includes the processor. It carries a checksum.
"""

import hashlib
import pickle
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.serialize import dumps


def write_whole(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{secrets.token_hex(8)}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class Store:
    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def save(self, key: Any, code: Any) -> None:
        content = dumps((key, code))
        with suppress(OSError):  # On a full disk it is only compiled again.
            write_whole(self._path(key), hashlib.sha256(content).digest() + content)

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:32], stored[32:]
        if checksum != hashlib.sha256(content).digest():
            return None
        own_key, code = pickle.loads(content)
        return code if own_key == key else None

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"
