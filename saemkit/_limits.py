"""Sizes far above real use, beyond which input is refused. docs/files.md lists them."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from saemkit._errors import DataError, SaemkitError

DATA_BYTES = 200 * 2**20
EXPANDED_BYTES = 2**30  # Of a workbook's contents, a saved fit or a workspace.
MODEL_BYTES = 2**20
CODE_BYTES = 2**18  # Of a control stream, or of a Monolix project or model.
ARCHIVE_FILES = 10_000
CELLS = 20_000_000
DOSES_IN_A_ROW, DOSES = 1_000_000, 20_000_000
CHARACTERS, NESTING = 50_000, 200  # Of equations.
STATES, PARAMETERS = 100, 200
RANDOM_EFFECTS = 500  # Of one subject, counting each occasion's.


def read_within(path: str | os.PathLike[str], limit: int, error: type[SaemkitError]) -> bytes:
    """It never reads more than the limit, even from a device or a pipe."""
    try:
        with Path(path).expanduser().open("rb") as file:
            is_large = os.fstat(file.fileno()).st_size > limit
            content = io.BytesIO()  # It gives its bytes up without a copy.
            while not is_large and (part := file.read(2**22)):
                content.write(part)
                is_large = content.tell() > limit
    except (OSError, ValueError, TypeError) as cause:
        reason = getattr(cause, "strerror", None) or cause
        raise error(f"Cannot read {path}: {reason}. Check the path.") from None
    if is_large:
        raise error(
            f"{path} is over the limit of {limit / 2**20:,.4g} MB. Check that it is the right file."
        )
    return content.getvalue()


def require_small_contents(size: int, name: str) -> None:
    if size > EXPANDED_BYTES:
        raise DataError(
            f"{name} expands to over the limit of {EXPANDED_BYTES // 2**20:,} MB. "
            "Copy the table alone to a new file."
        )


@contextmanager
def within_memory(error: type[SaemkitError]) -> Iterator[None]:
    """For reading a file that is within the limits, and yet too much for this process."""
    try:
        yield
    except MemoryError:
        raise error(
            "There is not enough memory to read this file. Leave out unused columns, or allow more."
        ) from None
