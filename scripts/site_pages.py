"""Gathers the site's pages in build/pages, from which Zensical builds it.

The pages are written for the repository. This adds those that live outside docs and the API
reference, moves the links, and turns equations into MathML.
"""

import ast
import inspect
import re
import shutil
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).resolve().parents[1]
PAGES = ROOT / "build" / "pages"
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "notebooks/course/README.md": "course.md",
}
MODULES = {
    "api.md": "saemkit",
    **{
        f"api-{x}.md": f"saemkit.{x}" for x in ("plots", "library", "priors", "datasets", "reports")
    },
    "api-widgets.md": "saemkit_widgets",
}
# A link to a function is its name in code, and the path of its file.
FUNCTION_LINK = re.compile(r"\[`(\w+)`\]\(\.\./(saemkit/[\w/]+\.py)\)")


def write_pages() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES)
    sources = OUTSIDE | {f"docs/{path.name}": path.name for path in PAGES.glob("*.md")}
    pages = {page: with_mathml(with_site_links(ROOT / path)) for path, page in sources.items()}
    pages |= {page: "\n\n".join(reference(module)) for page, module in MODULES.items()}
    for page, text in (pages | {"source.md": "\n\n".join(linked_functions())}).items():
        (PAGES / page).write_text(text, encoding="utf-8")


def with_site_links(page: Path) -> str:
    """The page's text. A link to a file that is not on the site becomes plain text."""

    def moved(link: re.Match[str]) -> str:
        if function := FUNCTION_LINK.fullmatch(link[0]):
            return f"[{link[1]}](source.md#{_anchor(*function.groups())})"
        path = (page.parent / link[2]).resolve().relative_to(ROOT).as_posix()
        target = OUTSIDE.get(path) or (path.startswith("docs/") and path.removeprefix("docs/"))
        return f"[{link[1]}]({target}{link[3]})" if target else link[1]

    return re.sub(r"\[([^\]\n]+)\]\(([\w./-]+)((?:#[\w-]+)?)\)", moved, page.read_text("utf-8"))


def with_mathml(text: str) -> str:
    """Browsers draw MathML themselves, so no script need come from the web."""

    def mathml(found: re.Match[str]) -> str:
        if found["block"]:
            return f'<div class="equation">{convert(found["block"], display="block")}</div>'
        return f"<span>{convert(found['inline'])}</span>" if found["inline"] else found[0]

    return re.sub(r"(`+).*?\1|\$\$(?P<block>.*?)\$\$|\$(?P<inline>.*?)\$", mathml, text, flags=re.S)


def reference(path: str) -> Iterator[str]:
    """A directive of mkdocstrings for each public name: the functions, then the classes."""
    module = import_module(path)
    yield from (f"# {path}", inspect.cleandoc(module.__doc__ or ""))
    items = {name: getattr(module, name) for name in module.__all__}
    for name in sorted(items, key=lambda name: (inspect.isclass(items[name]), name)):
        if callable(item := items[name]):
            # Results are made by functions, so their constructors are of no use to a reader.
            options = f"heading: {name}, toc_label: {name}"
            options += f", merge_init_into_class: {'Args:' in (item.__doc__ or '')}"
            yield f"::: {item.__module__}.{name}\n    options: {{{options}}}"


def linked_functions() -> Iterator[str]:
    yield "# The algorithm's source"
    yield "These are the functions that [Architecture](architecture.md) links to."
    links = FUNCTION_LINK.findall((ROOT / "docs" / "architecture.md").read_text("utf-8"))
    for name, path in dict.fromkeys(links):
        text = (ROOT / path).read_text("utf-8")
        (node,) = (x for x in ast.parse(text).body if getattr(x, "name", "") == name)
        yield f"## `{name}` {{#{_anchor(name, path)}}}"
        yield f'```python title="{path}"\n{ast.get_source_segment(text, node)}\n```'


def _anchor(name: str, path: str) -> str:
    return f"{Path(path).parent.name}-{name}"


if __name__ == "__main__":
    write_pages()
