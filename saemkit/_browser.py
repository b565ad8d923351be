"""The browser that draws figures as pictures, and prints reports."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from saemkit._errors import SaemkitError

_BROWSERS = ("chromium", "chromium-browser", "google-chrome", "microsoft-edge")


def find_browser() -> str | None:
    """None leaves it to Playwright's own Chromium."""
    return next(filter(None, map(shutil.which, _BROWSERS)), None)


@contextmanager
def chromium(purpose: str) -> Iterator[Any]:
    """Playwright's browser. `purpose` is what needs it, for the message if it is missing."""
    try:
        from playwright.sync_api import Error, sync_playwright
    except ImportError:
        raise SaemkitError(f"{purpose} need Playwright: pip install playwright.") from None
    with sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(executable_path=find_browser())
        except Error:
            raise SaemkitError(
                f"{purpose} need Chromium or Chrome. Run `playwright install chromium`."
            ) from None
        yield browser
