"""Whether one name may be a slip for another."""

import os
import unicodedata


def normal(name: str) -> str:
    """As Python reads a name: the micro sign of a keyboard is the Greek letter mu."""
    return unicodedata.normalize("NFKC", name)


def is_slip(name: str, other: str) -> bool:
    """They differ in case, or by one letter that is added, changed or out of place.

    Digits number a series, as in V2 and V3, and most pairs of short names are one letter apart.
    """
    a, b = sorted([name.casefold(), other.casefold()], key=len)
    if a == b:
        return name != other
    start = len(os.path.commonprefix([a, b]))  # noqa: RUF071 (These are not paths.)
    end = len(os.path.commonprefix([a[start:][::-1], b[start:][::-1]]))  # noqa: RUF071
    old, new = a[start : len(a) - end], b[start : len(b) - end]
    if (old + new).isdigit():
        return False
    return (len(new) == 2 and old == new[::-1]) or (len(new) == 1 and len(b) >= 3)
