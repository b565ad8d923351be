"""The files of a run, on the disk or in a zip archive, found by the names that the run uses."""

import io
import os
import posixpath
import zipfile
import zlib
from abc import ABC, abstractmethod
from pathlib import Path

from saemkit._errors import DataError, ModelError, SaemkitError
from saemkit._limits import ARCHIVE_FILES, CODE_BYTES, DATA_BYTES, read_within
from saemkit.data.reading.files._delimited import decoded
from saemkit.interchange._source import SourceText

_DAMAGE = (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError, ValueError)


class Folder(ABC):
    """Names may be Windows', in which letter case does not count."""

    @abstractmethod
    def find(self, written: str) -> str | None:
        """The key of the file that this path leads to, from the run's own folder."""

    @abstractmethod
    def read(self, key: str, limit: int = DATA_BYTES) -> bytes: ...

    def namesake(self, written: str) -> str | None:
        """A file of that name in another place, as after a move from another computer."""
        return self.find(file_name(written))

    def text(self, key: str) -> str:
        return decoded(self.read(key), file_name(key), None, [])

    def source(self, key: str) -> SourceText:
        content, name = self.read(key, CODE_BYTES), file_name(key)
        try:
            return SourceText(name, decoded(content, name, None, []))
        except DataError:
            raise ModelError(f"{name} is not text. Give a control stream or a project.") from None


class DiskFolder(Folder):
    def __init__(self, home: Path) -> None:
        self._home = home

    def find(self, written: str) -> str | None:
        path = self._home
        try:
            for part in Path(_with_slashes(written)).parts:
                if not (path / part).exists():
                    alike = [x for x in path.iterdir() if x.name.casefold() == part.casefold()]
                    part = alike[0].name if len(alike) == 1 else part
                path /= part
            return str(path) if path.is_file() else None
        except (OSError, ValueError):
            return None

    def read(self, key: str, limit: int = DATA_BYTES) -> bytes:
        return read_within(key, limit, DataError)


class ZipFolder(Folder):
    """It is read in memory, so nothing is written, and no name can lead out of it."""

    def __init__(self, name: str, content: bytes) -> None:
        self.name, self.home = name, ""
        try:
            self._archive = zipfile.ZipFile(io.BytesIO(content))
        except _DAMAGE as error:
            raise DataError(f"{name} is a damaged archive: {error}. Zip the run again.") from None
        if len(members := self._archive.infolist()) > ARCHIVE_FILES:
            raise DataError(f"{name} has over {ARCHIVE_FILES:,} files. Zip one run alone.")
        self.members = {
            posixpath.normpath(_with_slashes(x.filename)): x
            for x in members
            if not x.filename.endswith("/") and not x.filename.startswith("__MACOSX")
        }

    def find(self, written: str) -> str | None:
        path = posixpath.normpath(posixpath.join(self.home, _with_slashes(written)))
        alike = [key for key in self.members if key.casefold() == path.casefold()]
        return path if path in self.members else alike[0] if len(alike) == 1 else None

    def namesake(self, written: str) -> str | None:
        name = file_name(written).casefold()
        alike = [key for key in self.members if file_name(key).casefold() == name]
        return super().namesake(written) or (alike[0] if len(alike) == 1 else None)

    def read(self, key: str, limit: int = DATA_BYTES) -> bytes:
        member = self.members[key]
        if member.file_size > limit:
            raise DataError(f"{key} in {self.name} is over the limit of {limit / 2**20:,.4g} MB.")
        # The other methods expand a whole block at once, whatever size was stated.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise DataError(f"{self.name} has an unusual compression. Zip the run again.")
        try:
            with self._archive.open(member) as file:
                return file.read(limit + 1)
        except _DAMAGE as error:
            raise DataError(
                f"Cannot read {key} in {self.name}: {error}. Zip it again, with no password."
            ) from None


def file_name(written: str) -> str:
    return posixpath.basename(_with_slashes(written))


def _with_slashes(written: str) -> str:
    return written.replace("\\", "/")


def data_file(
    folder: Folder, written: str, given: str | os.PathLike[str] | None, place: str, notes: list[str]
) -> tuple[str, bytes]:
    """The name and content of the run's data, or of the file that the user gave in their place."""
    if given is not None:
        if not isinstance(given, str | os.PathLike):
            raise SaemkitError("data= takes the path of the run's data file.")
        return Path(given).name, read_within(given, DATA_BYTES, DataError)
    if not (key := folder.find(written)):
        if not (key := folder.namesake(written)):
            raise DataError(
                f"{place} the data file {written} is missing. Put it beside the run, or in the "
                "same archive or upload. In Python, data= takes its path."
            )
        notes.append(f"{written} is missing, so the data were read from {key}.")
    return file_name(key), folder.read(key)
