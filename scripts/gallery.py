"""Makes the manual's gallery from reports' PDF files. It needs Poppler's pdftoppm.

python scripts/gallery.py results/*.pdf
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "assets" / "reports"


def colour(page: Image.Image) -> int:
    return int((np.ptp(np.asarray(page), axis=2) > 20).sum())


def save_pages(pdf: Path) -> None:
    """The first page, beside the two with the most colour."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["pdftoppm", "-png", "-r", "64", pdf, f"{folder}/page"], check=True)
        first, *rest = (Image.open(x).convert("RGB") for x in sorted(Path(folder).iterdir()))
    places = sorted(np.argsort(list(map(colour, rest)))[-2:])
    pages = [ImageOps.expand(x, 1, "#c8ccd2") for x in [first, *(rest[k] for k in places)]]
    FOLDER.mkdir(exist_ok=True)
    picture = Image.fromarray(np.hstack(pages)).quantize(128, dither=Image.Dither.NONE)
    picture.save(FOLDER / f"{pdf.stem}.png", optimize=True)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        save_pages(Path(path))
