"""Progress bars, in a terminal or a notebook."""

import warnings
from typing import Any

from saemkit._unattended import is_unattended


def new_bar(wanted: bool, layout: str, **options: Any) -> Any:
    """A tqdm bar that appears after a second, or None."""
    if not wanted or is_unattended():
        return None
    with warnings.catch_warnings(action="ignore"):  # It asks for ipywidgets, and does without.
        from tqdm.auto import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} " + layout
    return tqdm(bar_format=layout, delay=1, leave=False, miniters=0, **options)
