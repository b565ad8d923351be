"""Sizes far above real use, beyond which input is refused. docs/files.md lists them."""

import os
from pathlib import Path

from saemkit._errors import SaemkitError

DATA_BYTES = 200 * 2**20
EXPANDED_BYTES = 2**30  # Of a workbook's contents, a saved fit or a workspace.
MODEL_BYTES = 2**20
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
            content = bytearray()
            while not is_large and (part := file.read(2**22)):
                content += part
                is_large = len(content) > limit
    except (OSError, ValueError) as cause:
        reason = getattr(cause, "strerror", None) or cause
        raise error(f"Cannot read {path}: {reason}. Check the path.") from None
    if is_large:
        raise error(
            f"{path} is over the limit of {limit // 2**20:,} MB. Check that it is the right file."
        )
    return bytes(content)
