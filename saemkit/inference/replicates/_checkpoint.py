"""Finished replicates, kept in a folder. docs/files.md describes the format."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from saemkit._errors import SaemkitError
from saemkit._files import replacing
from saemkit._json import DAMAGE, as_json, in_order

FORMAT, FORMAT_VERSION = "saemkit checkpoint", 1
_DIGEST_LENGTH = 64  # Of SHA-256, in hexadecimal.

Folder = str | os.PathLike[str] | None


def folder_of(checkpoint: object) -> Path:
    if not isinstance(checkpoint, str | os.PathLike) or not str(checkpoint):
        raise SaemkitError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")
    return Path(checkpoint).expanduser()


class Checkpoint:
    """`identity` maps words such as "seed" to what must not change between runs."""

    def __init__(self, folder: str | os.PathLike[str], identity: Mapping[str, Any]) -> None:
        self._folder = folder_of(folder)
        self._log, header = self._folder / "replicates.jsonl", self._folder / "run.json"
        if header.exists() or self._log.exists():
            self._check(header, identity)
            return
        with replacing(header) as draft:
            document = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": identity}
            draft.write_text(json.dumps(document, indent=1), encoding="utf-8")

    def read(self, is_whole: Callable[[Any], bool]) -> dict[int, Any]:
        """A line that is cut short or damaged is passed over, and its replicate is run again."""
        results = {}
        with self._opened("ab+") as log:
            log.seek(0)
            for line in log:
                with suppress(*DAMAGE):
                    if is_whole((entry := in_order(json.loads(line)))["result"]):
                        results[int(entry["replicate"])] = entry["result"]
        return results

    def add(self, results: Mapping[int, Any]) -> None:
        lines = (as_json({"replicate": k, "result": x}) for k, x in results.items())
        with self._opened("ab") as log:
            # The line break comes first, so that nothing is ever joined to a torn line.
            log.write("".join(f"\n{line}" for line in lines).encode())

    @contextmanager
    def _opened(self, mode: str) -> Iterator[Any]:
        try:
            with self._log.open(mode) as log:
                yield log
        except OSError as error:
            raise SaemkitError(
                f"Cannot use {self._log}: {error.strerror}. Put that right and run again: "
                "the replicates that it holds are kept."
            ) from None

    def _check(self, header: Path, identity: Mapping[str, Any]) -> None:
        try:
            document = json.loads(header.read_bytes())
            kind, version = document["format"], document["format_version"]
            stored = dict(document["identity"])
        except (OSError, *DAMAGE):
            kind = None
        if kind != FORMAT:
            raise SaemkitError(
                f"{header} is missing, damaged or not a checkpoint's. Choose another folder."
            )
        if version != FORMAT_VERSION:
            raise SaemkitError(
                f"{self._folder} has format {version}, and this version of saemkit reads format "
                f"{FORMAT_VERSION}. Upgrade saemkit."
            )
        for part, value in identity.items():
            if (before := stored.get(part)) != value:
                shown = f" ({before}, not {value})" * (len(str(value)) != _DIGEST_LENGTH)
                raise SaemkitError(
                    f"The checkpoint {self._folder} is from another {part}{shown}. Go back to "
                    "that to resume it, or choose another folder."
                )
