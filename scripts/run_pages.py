"""Runs the manual's pages, and writes what each example prints and draws back into them.

A page's ```python blocks run in order, in an empty folder, with the README's `sk`, `data`, `model`
and `fit`. What follows a block says what to keep of it:

- An ```output block gets what it prints, its warnings and the value of its last line. If that
  block starts with the name of an error, the example must raise one.
- A picture in figures/ gets the figure that its last line gives.

A ```sh block runs only if a picture follows it, which gets the HTML page that it writes.
"""

import ast
import io
import linecache
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Callable
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

import pandas as pd
from PIL import Image
from playwright.sync_api import sync_playwright

import saemkit as sk
from saemkit._browser import find_browser

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?:\n```output\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[\w/]*figures/[\w/-]+\.png)\))?",
    re.DOTALL | re.MULTILINE,
)
_WIDTH = 1380  # Pixels: half again as wide as a page shows it.
_DISPLAY = ("display.width", 100, "display.max_columns", 20, "display.precision", 3)

Draw = Callable[[Any, Path], None]  # Takes a figure or an HTML file, and the picture's path.


def run_page(page: Path, draw: Draw) -> str:
    """The page's text, with fresh output."""
    names: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        if example["language"] == "sh":
            if example["picture"]:
                draw(_run_command(example["code"]), page.parent / example["picture"])
            return example[0]
        printed, value = _run_python(example["code"], names, example["output"])
        if example["picture"]:
            draw(value, page.parent / example["picture"])
        if example["output"] is None:
            return example[0]
        printed += f"{value!r}\n" * (value is not None and not example["picture"])
        printed = re.sub(r" +$", "", printed, flags=re.MULTILINE)
        start, stop = (x - example.start() for x in example.span("output"))
        return example[0][:start] + printed + example[0][stop:]

    with tempfile.TemporaryDirectory() as folder, chdir(folder), pd.option_context(*_DISPLAY):
        _run_python(re.findall(r"```python\n(.*?)```", _text(PAGES[0]), re.DOTALL)[0], names, None)
        return EXAMPLE.sub(run, _text(page))


def _text(page: Path) -> str:
    return page.read_text(encoding="utf-8")


def _run_python(code: str, names: dict[str, Any], earlier: str | None) -> tuple[str, Any]:
    """What the code prints, and the value of its last line."""
    name, tree, value = f"<example {hash(code)}>", ast.parse(code), None
    linecache.cache[name] = (
        len(code),
        None,
        code.splitlines(True),
        name,
    )  # A model reads its source.
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else None
    must_fail = bool(re.match(r"\w+Error: ", earlier or ""))
    with redirect_stdout(io.StringIO()) as out, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error" if earlier is None else "always", sk.FitWarning)
        try:
            exec(compile(tree, name, "exec"), names)
            value = last and eval(compile(ast.Expression(last), name, "eval"), names)
        except sk.SaemkitError as error:
            if not must_fail:
                raise
            return _wrapped(f"{type(error).__name__}: {error}"), None
    assert not must_fail, f"This example no longer fails:\n{code}"
    cautions = [x.message for x in caught if x.category is sk.FitWarning]
    return "".join(_wrapped(f"FitWarning: {x}") for x in cautions) + out.getvalue(), value


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False) + "\n"


def _run_command(command: str) -> Path:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(command, shell=True, check=True, env=os.environ | {"PATH": path})
    return max(Path.cwd().rglob("*.html"), key=lambda x: x.stat().st_mtime)


def save_picture(source: Any, path: Path) -> None:
    """With 256 colours, which keeps the repository small."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(source, Path):
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=find_browser())
            page = browser.new_page(viewport={"width": 1000, "height": 820}, device_scale_factor=2)
            page.goto(source.as_uri())
            page.wait_for_function("window.Bokeh?.documents.every(x => x.is_idle)")
            page.screenshot(path=path)
    else:
        sk.plots.save(source, path)
    picture = Image.open(path).convert("RGB")
    picture.thumbnail((_WIDTH, 10 * _WIDTH), Image.Resampling.LANCZOS)
    picture.quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)


if __name__ == "__main__":
    for page in [Path(x).resolve() for x in sys.argv[1:]] or PAGES:
        print(page.name, flush=True)
        page.write_text(run_page(page, save_picture), encoding="utf-8")
