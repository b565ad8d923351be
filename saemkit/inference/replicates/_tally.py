"""Many messages as a short table."""

import re
from collections.abc import Iterable

import pandas as pd

from saemkit._errors import first_few

_FIGURES = re.compile(r"([-+]?\d[\d.,#]*(e[-+]?\d+)? ?)+")  # One, or a list of any length.
_MOST_KINDS = 10  # Rows in a summary, which is for reading.


def tally(messages: Iterable[tuple[int, str]], heading: str) -> list[pd.DataFrame]:
    """One table, or none, from (replicate, message). Those that differ only in figures are one."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for number, message in messages:
        kinds.setdefault(_FIGURES.sub("", message), []).append((number, message))
    groups = sorted(kinds.values(), key=len, reverse=True)
    if rest := [(k, "Others.") for group in groups[_MOST_KINDS:] for k, _ in group]:
        groups[_MOST_KINDS:] = [sorted(rest)]
    rows = [(len(x), first_few(sorted({k for k, _ in x}), 3), x[0][1]) for x in groups]
    table = pd.DataFrame(rows, columns=["Count", "Replicates", heading]).set_index("Count")
    return [table] if rows else []
