"""Files that are a run of NONMEM or Monolix, and not data."""

import io
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import saemkit as sk
from saemkit._limits import DATA_BYTES, read_within
from saemkit.interchange._folders import ZipFolder
from saemkit.interchange._open import PROJECTS, STREAMS, read_archive, read_either, runs_in

Readers = dict[str, Callable[[], sk.ImportedRun]]  # By the run's name. Data have none.


def runs_at(path: str) -> Readers:
    file = Path(path).expanduser()
    if file.suffix.casefold() == ".zip":
        return _runs_in(file.name, read_within(file, DATA_BYTES, sk.DataError))
    return {file.name: partial(sk.read_run, file)} if _is_run(file.name) else {}


def runs_among(files: Mapping[str, bytes]) -> Readers:
    """One archive, or a run's own files. An upload never leads to a file on this computer."""
    name, *others = files
    if not others and name.casefold().endswith(".zip"):
        return _runs_in(name, files[name])
    if not any(map(_is_run, files)):
        if others:
            raise sk.DataError("Upload one data file, or a control stream with all its files.")
        return {}
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return _runs_in("the upload", packed.getvalue())


def _is_run(name: str) -> bool:
    return name.casefold().endswith(STREAMS + PROJECTS)


def _runs_in(name: str, content: bytes) -> Readers:
    archive = ZipFolder(name, content)
    if not (runs := runs_in(archive)):
        endings = ", ".join(STREAMS + PROJECTS)
        raise sk.DataError(f"No file in {name} ends in {endings}. If it holds data, unzip it.")
    return {x: partial(read_archive, archive, x, None, read_either) for x in runs}
