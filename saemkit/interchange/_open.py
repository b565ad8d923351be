"""The public ways to open a run."""

import os
import posixpath
import re
from collections.abc import Callable
from pathlib import Path

from saemkit._errors import DataError, ModelError, first_few, suggest
from saemkit._limits import DATA_BYTES, read_within, within_memory
from saemkit.interchange._folders import DiskFolder, Folder, ZipFolder
from saemkit.interchange._run import ImportedRun
from saemkit.interchange._source import SourceText
from saemkit.interchange.monolix._read import read_project
from saemkit.interchange.nonmem._read import read_stream

Location = str | os.PathLike[str]
Reader = Callable[[SourceText, Folder, Location | None], ImportedRun]
STREAMS, PROJECTS = (".mod", ".ctl", ".nmctl", ".con", ".nmt"), (".mlxtran",)


def read_nonmem(
    path: Location, *, data: Location | None = None, member: str | None = None
) -> ImportedRun:
    """Reads a NONMEM run, and checks it against its own tables. docs/nonmem-monolix.md has more.

    Args:
        path: The control stream, with its results beside it, or a zip archive of the run.
        data: The data file, if it is not where $DATA says.
        member: The control stream's name, in an archive that has several.

    Examples:
        >>> run = sk.read_nonmem(sk.datasets.control_stream())
        >>> run.model.parameters["CL"].covariates
        ('log(WT / 1.3)',)
    """
    return _opened(path, data, member, read_stream)


def read_monolix(
    path: Location, *, data: Location | None = None, member: str | None = None
) -> ImportedRun:
    """Reads a Monolix project, and checks it against its own predictions.

    Args:
        path: The .mlxtran file, with its results where it put them, or a zip archive of those.
        data: The data file, if it is not where the project says.
        member: The project's name, in an archive that has several.

    Examples:
        >>> sk.read_monolix("warfarin.mlxtran").estimates  # doctest: +SKIP
    """
    return _opened(path, data, member, read_project)


def read_run(
    path: Location, *, data: Location | None = None, member: str | None = None
) -> ImportedRun:
    """As `read_nonmem` or `read_monolix`, whichever suits the file.

    Args:
        path: A control stream, a project, or a zip archive of either.
        data: The data file, if it is not where the run says.
        member: The run's name, in an archive that has several.

    Examples:
        >>> sk.read_run(sk.datasets.control_stream()).program
        'NONMEM'
    """
    return _opened(path, data, member, read_either)


def read_either(source: SourceText, folder: Folder, data: Location | None) -> ImportedRun:
    is_project = any(re.match(r"\s*<(DATAFILE|MODEL)>", x) for x in source.lines)
    return (read_project if is_project else read_stream)(source, folder, data)


def runs_in(archive: ZipFolder) -> list[str]:
    return sorted(x for x in archive.members if x.casefold().endswith(STREAMS + PROJECTS))


def read_archive(
    archive: ZipFolder, member: str | None, data: Location | None, read: Reader
) -> ImportedRun:
    runs = runs_in(archive)
    if member is None and not runs:
        endings = ", ".join(STREAMS + PROJECTS)
        raise ModelError(f"No file in {archive.name} ends in {endings}. Name the run with member=.")
    if member is None and len(runs) > 1:
        raise ModelError(f"{archive.name} has {first_few(runs, 12)}. Choose one with member=.")
    archive.home = ""
    if not (key := runs[0] if member is None else archive.find(member) or archive.namesake(member)):
        raise ModelError(f"{archive.name} has no file {member}. {suggest(member, runs)}")
    archive.home = posixpath.dirname(key)
    return read(archive.source(key), archive, data)


@within_memory(DataError)
def _opened(path: Location, data: Location | None, member: str | None, read: Reader) -> ImportedRun:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"Give the path of the run, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    if file.suffix.casefold() == ".zip":
        archive = ZipFolder(file.name, read_within(file, DATA_BYTES, DataError))
        return read_archive(archive, member, data, read)
    folder = DiskFolder(file.parent)
    return read(folder.source(str(file)), folder, data)
