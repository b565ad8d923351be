import ast
import inspect
import re
import sys
import tomllib
from collections import Counter
from difflib import SequenceMatcher
from importlib.metadata import packages_distributions
from pathlib import Path

import nbformat
import numpy as np
import pytest
import yaml
from bokeh.models import LayoutDOM

import saemkit as sk
import saemkit.reports
import saemkit_widgets
from run_pages import EXAMPLE, PAGES, run_page

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SLOW_PAGES = {"tutorial", "resampling", "bayesian", "classes", "events", "choosing"}
SOURCES = {
    path: ast.parse(path.read_text(encoding="utf-8"))
    for folder in ("saemkit", "widgets")
    for path in (ROOT / folder).rglob("*.py")
}


def canonical(requirement):
    return requirement.lower().replace("_", "-")


def test_conda_lists_the_same_dependencies_as_pip():
    conda = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    expected = ["python" + PROJECT["requires-python"], "pip", *PROJECT["dependencies"]]
    assert sorted(map(canonical, conda)) == sorted(map(canonical, expected))


def test_the_dependencies_are_exactly_what_is_imported():
    imported = {"ipykernel", "jupyterlab"}  # They are started as programs.
    for tree in SOURCES.values():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported.add((getattr(node, "module", None) or node.names[0].name).split(".")[0])
    providers = packages_distributions()
    used = {
        canonical(providers[name][0])
        for name in imported
        - sys.stdlib_module_names
        - {"saemkit", "saemkit_page", "saemkit_widgets"}
    }
    declared = PROJECT["dependencies"] + [
        x
        for k, own in PROJECT["optional-dependencies"].items()
        for x in own
        if k not in ("test", "dev")
    ]
    assert used == {canonical(name.partition(">")[0]) for name in declared}


def public_objects():
    modules = sk, sk.plots, sk.library, sk.priors, sk.datasets, saemkit.reports, saemkit_widgets
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    for path, kind in list(found.items()):
        for base in getattr(kind, "__mro__", ()):
            if base.__module__.startswith("saemkit"):
                members = {*vars(base), *vars(base).get("__annotations__", ())}
                found |= {f"{path}.{x}": getattr(kind, x, None) for x in members if x[0] != "_"}
    return found


def public_names():
    """Each with its arguments. Those that may be given by position have their place."""
    names = {}
    for path, value in public_objects().items():
        function = value.__init__ if inspect.isclass(value) else getattr(value, "__func__", value)
        arguments = inspect.signature(function).parameters if inspect.isfunction(function) else {}
        if any(name[0] == "_" for name in arguments):  # A result, which only saemkit makes.
            arguments = {}
        names[path] = {
            name if x.kind > x.POSITIONAL_OR_KEYWORD else f"{place}:{name}"
            for place, (name, x) in enumerate(arguments.items())
            if name not in ("self", "cls")
        }
    return names


def test_the_set_up_finds_a_browser_that_is_installed(tmp_path, monkeypatch):
    """If its check broke, every `make test` would install one again."""
    (code,) = re.findall(r"-c '(.*)'", (ROOT / "scripts/ensure-programs.sh").read_text())
    monkeypatch.setenv("PATH", str(tmp_path))
    for is_missing in True, False:
        with pytest.raises(SystemExit) as ended:
            exec(code, {})
        assert ended.value.code is is_missing
        (tmp_path / "chromium").touch(0o755)


def test_the_public_names_and_their_arguments_are_the_promised_ones():
    """Add to the list what is new. Nothing may be taken from it."""
    lines = (ROOT / "tests" / "fixtures" / "public-names.txt").read_text().splitlines()
    assert public_names() == {path: set(rest) for path, *rest in map(str.split, lines)}


def test_every_public_function_describes_its_arguments_and_has_an_example():
    lacking = []
    for path, value in public_objects().items():
        if inspect.isfunction(function := getattr(value, "__func__", value)):
            text = inspect.getdoc(function) or ""
            names = [x for x in inspect.signature(function).parameters if x not in ("self", "cls")]
            wanted = [rf"(?m)^    \**{name}: " for name in names] + [">>> " if names else "."]
            lacking += [(path, x) for x in wanted if not re.search(x, text)]
    assert not lacking


def test_no_module_reads_the_private_attributes_of_another():
    # Those of named tuples and of IPython are public. numba has no public way to do these jobs.
    allowed = {"_replace", "_asdict", "_fields", "_repr_html_", "_getframe"}
    allowed |= {"_cache", "_data_layout", "_pass_builder", "_tm", "_getvalue"}
    found = []
    for path, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        uses = [x for x in nodes if isinstance(x, ast.Attribute) and re.match("_[a-z]", x.attr)]
        own = {x.attr for x in uses if ast.unparse(x.value) in ("self", "cls", "super()")}
        own |= {x.name for x in nodes if isinstance(x, ast.FunctionDef)}
        own |= {ast.unparse(x.target) for x in nodes if isinstance(x, ast.AnnAssign)}
        found += [(path.name, x.attr) for x in uses if x.attr not in own | allowed]
    assert not found


def test_no_folder_is_a_heap_and_no_class_name_has_two_meanings():
    files = Counter(path.parent for path in SOURCES if path.stem != "__init__")
    assert [folder for folder, count in files.items() if count > 18] == []
    nodes = (node for tree in SOURCES.values() for node in tree.body)
    classes = Counter(x.name for x in nodes if isinstance(x, ast.ClassDef) and x.name[0] != "_")
    assert [name for name, count in classes.items() if count > 1] == []


def test_notebooks_are_committed_without_outputs():
    paths = [*(ROOT / "templates").glob("*.ipynb"), *(ROOT / "notebooks").rglob("*.ipynb")]
    cells = [cell for path in paths for cell in nbformat.read(path, as_version=4).cells]
    assert cells
    assert not any(cell.get("outputs") for cell in cells)


def shown_output(text):
    """The words of a page's output, and its numbers."""
    output = " ".join(x["output"] or "" for x in EXAMPLE.finditer(text))
    number = r"-?\d+\.?\d*(?:e-?\d+)?"
    return re.sub(number, " ", output).split(), re.findall(number, output)


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[pytest.mark.long] * (x.stem in SLOW_PAGES), id=x.stem) for x in PAGES],
)
def test_a_pages_examples_run_and_print_what_it_shows(page):
    """If this fails, run `make pages`. Last digits may differ between processors."""
    drawn = []
    fresh = shown_output(run_page(page, lambda source, path: drawn.append((source, path))))
    text = page.read_text(encoding="utf-8")
    (words, numbers), (fresh_words, fresh_numbers) = shown_output(text), fresh
    assert SequenceMatcher(None, words, fresh_words, autojunk=False).ratio() > 0.95
    found = np.array(fresh_numbers, float)
    kept = [np.isclose(found, float(x), rtol=0.02).any() for x in numbers]
    assert sum(kept) >= 0.9 * len(kept)
    assert len(drawn) == text.count("](figures/")
    assert all(isinstance(source, LayoutDOM | Path) for source, _ in drawn)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.stem)
def test_a_pages_links_files_and_names_exist(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists()
    for name, path in re.findall(r"\[`(\w+)`\]\(([\w./]+\.py)\)", text):
        assert f"\ndef {name}(" in (page.parent / path).read_text(encoding="utf-8")
    for path in re.findall(r"`(\w+/[\w/]+\.(?:py|json|txt))`", text):
        assert (ROOT / path).exists() or (ROOT / "saemkit" / path).exists()
    for module, name in re.findall(r"\bsk\.(?:(plots|library|priors|datasets)\.)?(\w+)", text):
        assert name in (getattr(sk, module) if module else sk).__all__
