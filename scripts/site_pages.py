"""MkDocs hooks: the pages that live outside docs, and a reference made from the docstrings."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "notebooks/course/README.md": "course.md",
}
MODULES = {"saemkit": "sk", "saemkit_widgets": "saemkit_widgets"}
MODULES |= {f"saemkit.{x}": f"sk.{x}" for x in ("plots", "library", "priors", "datasets")}
MODULES |= {"saemkit.reports": "saemkit.reports"}


def on_files(files: Any, config: Any) -> None:
    pages = {page: (ROOT / path).read_text("utf-8") for path, page in OUTSIDE.items()}
    for page, text in (pages | {"api.md": "\n\n".join(reference())}).items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository. One to a file that is not on the site becomes text."""
    own = {name: path for path, name in OUTSIDE.items()}.get(page.file.src_uri, "docs/page")

    def moved(link: re.Match[str]) -> str:
        path = ((ROOT / own).parent / link[2]).resolve().relative_to(ROOT.resolve()).as_posix()
        target = OUTSIDE.get(path) or (path.startswith("docs/") and path.removeprefix("docs/"))
        return f"[{link[1]}]({target}{link[3]})" if target else link[1]

    return re.sub(r"\[([^\]\n]+)\]\(([\w./-]+)((?:#[\w-]+)?)\)", moved, markdown)


def reference() -> Iterator[str]:
    yield "# API reference"
    for path, prefix in MODULES.items():
        module = import_module(path)
        yield from (f"## {prefix}", described(module))
        for name in sorted(module.__all__, key=str.casefold):
            if callable(item := getattr(module, name)):
                yield from (f"### {name}", signature(f"{prefix}.{name}", item), described(item))
                yield from members(item) if inspect.isclass(item) else ()


def members(kind: type) -> Iterator[str]:
    ours = [base for base in kind.__mro__ if base.__module__.startswith("saemkit")]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        item = inspect.getattr_static(kind, name)
        if inspect.isfunction(item) or isinstance(item, classmethod):
            item = getattr(kind, name)
            yield from (f"**`.{name}{arguments(item)}`**", described(item))
        elif isinstance(item, property):
            yield from (f"**`.{name}`**", described(item))


def signature(name: str, item: Any) -> str:
    """Results are made by functions, so their private fields are of no use to a reader."""
    text = arguments(item)
    return "" if re.search(r"[( ]_\w", text) else f"`{name}{text}`" * bool(text)


def arguments(item: Any) -> str:
    try:
        given = inspect.signature(item).parameters.values()
    except ValueError:
        return ""
    return str(
        inspect.Signature([x.replace(annotation=x.empty) for x in given if x.name != "self"])
    )


def described(item: Any) -> str:
    text, mark, example = inspect.cleandoc(item.__doc__ or "").partition(">>>")
    return text + f"```pycon\n{mark}{example}\n```" * bool(mark)
