"""MkDocs hooks: the pages that live outside docs, the API reference, and equations as MathML."""

import ast
import html
import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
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


def on_files(files: Any, config: Any) -> None:
    pages = {page: (ROOT / path).read_text("utf-8") for path, page in OUTSIDE.items()}
    pages |= {page: "\n\n".join(reference(module)) for page, module in MODULES.items()}
    for page, text in (pages | {"source.md": "\n\n".join(linked_functions())}).items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository. One to a file that is not on the site becomes text."""
    own = {name: path for path, name in OUTSIDE.items()}.get(page.file.src_uri, "docs/page")

    def moved(link: re.Match[str]) -> str:
        if function := FUNCTION_LINK.fullmatch(link[0]):
            return f"[{link[1]}](source.md#{_anchor(*function.groups())})"
        path = ((ROOT / own).parent / link[2]).resolve().relative_to(ROOT.resolve()).as_posix()
        target = OUTSIDE.get(path) or (path.startswith("docs/") and path.removeprefix("docs/"))
        return f"[{link[1]}]({target}{link[3]})" if target else link[1]

    return re.sub(r"\[([^\]\n]+)\]\(([\w./-]+)((?:#[\w-]+)?)\)", moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so no script need come from the web."""

    def mathml(found: re.Match[str]) -> str:
        math = convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")
        return f'<{found[1]} class="equation">{math}</{found[1]}>'

    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, mathml, content, flags=re.DOTALL)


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
