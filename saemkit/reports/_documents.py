"""A report's HTML page as Word and PDF files. Chromium draws the figures once for both."""

import base64
import io
import shutil
import subprocess
import tempfile
from collections.abc import Collection
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from saemkit._browser import chromium
from saemkit._errors import SaemkitError
from saemkit._limits import DATA_BYTES, read_within
from saemkit.reports._word import default_reference

FORMATS = ("html", "docx", "pdf")
_MODULES = {"docx": ("playwright", "docx"), "pdf": ("playwright", "pypdf")}
_SCRIPT = Path(__file__).with_name("printing.js")
_PIXELS_PER_POINT = 2  # About 270 dpi across the page.
_FOOTER = """<div style="width: 100%; margin: 0 18mm; display: flex; color: #666;
font: 8pt Helvetica, Arial, sans-serif"><span style="flex: 1">{title}</span>
<span>Page <span class="pageNumber"></span> of <span class="totalPages"></span></span></div>"""


def require_converters(formats: Collection[str], reference: Path | None) -> None:
    """So that nothing is found missing after an hour's work."""
    if not formats or not {*formats} <= {*FORMATS}:
        raise SaemkitError(f"--format takes any of {','.join(FORMATS)}, with commas between.")
    modules = [x for name in formats for x in _MODULES.get(name, ())]
    if not all(map(find_spec, modules)):
        raise SaemkitError(
            "Word and PDF need the extra [documents]: pip install playwright pypdf python-docx."
        )
    if "docx" in formats and not shutil.which("pandoc"):
        raise SaemkitError("Word files need pandoc. Install it from your system's packages.")
    if reference and "docx" not in formats:
        raise SaemkitError("--reference-doc is for Word files. Add --format docx.")
    if reference:
        _pandoc("<p>A trial</p>", reference)
    if modules:
        with chromium("Word and PDF"):
            pass


def write_documents(html: Path, formats: Collection[str], reference: Path | None) -> None:
    """Beside the HTML file."""
    if {*formats} == {"html"}:
        return
    with chromium("Word and PDF") as browser, tempfile.TemporaryDirectory() as pictures:
        window = {"width": 1000, "height": 900}
        page = browser.new_page(
            viewport=window, device_scale_factor=_PIXELS_PER_POINT, offline=True
        )
        page.set_default_timeout(0)  # A study of many subjects has many figures to draw.
        page.goto(html.as_uri())
        page.add_script_tag(path=_SCRIPT)
        _use_pictures(page, Path(pictures))
        if "docx" in formats:
            html.with_suffix(".docx").write_bytes(_pandoc(page.evaluate("forWord()"), reference))
        if "pdf" in formats:
            html.with_suffix(".pdf").write_bytes(_printed(page))


def _use_pictures(page: Any, folder: Path) -> None:
    """As files, since pandoc is slow to read pictures within a page."""
    page.wait_for_function("isDrawn()", polling=200)
    for k, drawing in reversed(list(enumerate(page.query_selector_all("figure > .output")))):
        exported = drawing.evaluate("x => exported(x)")
        path = folder / f"{k}.png"
        path.write_bytes(base64.b64decode(exported) if exported else drawing.screenshot())
        page.evaluate("usePicture", [drawing, path.as_uri()])
    page.evaluate('all("main :is(script, noscript, .code)").forEach(x => x.remove())')


def _pandoc(html: str, reference: Path | None) -> bytes:
    content = read_within(reference, DATA_BYTES, SaemkitError) if reference else default_reference()
    with tempfile.TemporaryDirectory(prefix="saemkit-") as folder:
        (styles := Path(folder, "reference.docx")).write_bytes(content)
        command = ["pandoc", "--from=html", "--to=docx+native_numbering", "--output=-"]
        command += ["--shift-heading-level-by=-1", f"--reference-doc={styles}"]
        done = subprocess.run(command, input=html.encode(), capture_output=True)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().partition("\n")[0]
        remedy = (
            f"Check that {reference} is a Word file" if reference else "Use pandoc 2.17 or later"
        )
        raise SaemkitError(f"pandoc failed: {cause}. {remedy}.")
    return done.stdout


def _printed(page: Any) -> bytes:
    """Twice, since Chromium cannot tell a page's number before it has printed it."""
    from pypdf import PdfReader

    options: dict[str, Any] = {"format": "A4", "scale": 0.8, "outline": True, "tagged": True}
    options |= {"margin": dict.fromkeys(("top", "bottom", "left", "right"), "18mm")}
    options |= {"display_header_footer": True, "header_template": "<span></span>"}
    options |= {
        "footer_template": _FOOTER.format(title=escape(page.title())),
        "print_background": True,
    }
    page.evaluate("forPrint()")
    draft = PdfReader(io.BytesIO(page.pdf(**options)))
    places = draft.named_destinations.items()
    numbers = {k.lstrip("/"): (draft.get_destination_page_number(x) or 0) + 1 for k, x in places}
    page.evaluate("numberContents", numbers)
    return bytes(page.pdf(**options))
