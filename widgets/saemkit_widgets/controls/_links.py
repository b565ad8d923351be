"""Files that have been written, as links that open or download them in any front end."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import anywidget
from traitlets import List

from saemkit._lab import LAB_FOLDER

_LARGEST = 50 * 2**20  # In bytes. A larger file is only named.


class Links(anywidget.AnyWidget):
    _esm = Path(__file__).with_name("links.js").read_text("utf-8")

    files: Any = List().tag(sync=True)

    def show(self, paths: Iterable[Path]) -> None:
        """The bytes go through the kernel, which may not know of any address for its files."""
        self.files = [
            {"name": x.name, "path": str(x), "size": size, "in_lab": _in_lab(x)}
            | {"content": x.read_bytes() if size <= _LARGEST else None}
            for x in paths
            for size in [x.stat().st_size]
        ]


def _in_lab(path: Path) -> list[str]:
    """The parts of its path within the folder that `saemkit lab` serves, if it is there."""
    lab, path = os.environ.get(LAB_FOLDER), path.resolve()
    return list(path.relative_to(lab).parts) if lab and path.is_relative_to(lab) else []
