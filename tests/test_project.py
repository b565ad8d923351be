import ast
import inspect
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import nbformat
import pytest
import yaml

import saemkit as sk
import saemkit.reports
import saemkit_widgets

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def canonical(requirement):
    return requirement.lower().replace("_", "-")


def test_conda_lists_the_same_dependencies_as_pip():
    conda = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    expected = ["python" + PROJECT["requires-python"], "pip", *PROJECT["dependencies"]]
    assert sorted(map(canonical, conda)) == sorted(map(canonical, expected))


def test_the_dependencies_are_exactly_what_is_imported():
    imported = {"ipykernel", "jupyterlab"}  # They are started as programs.
    for path in [*(ROOT / "saemkit").rglob("*.py"), *(ROOT / "widgets").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported.add((getattr(node, "module", None) or node.names[0].name).split(".")[0])
    providers = packages_distributions()
    used = {
        canonical(providers[name][0])
        for name in imported - sys.stdlib_module_names - {"saemkit", "saemkit_widgets"}
    }
    declared = PROJECT["dependencies"] + [
        x
        for extra in ("images", "arviz", "dask", "parquet", "sas")
        for x in PROJECT["optional-dependencies"][extra]
    ]
    assert used == {canonical(name.partition(">")[0]) for name in declared}


def public_names():
    """Each with its arguments. Those that may be given by position have their place."""
    modules = sk, sk.plots, sk.library, sk.priors, sk.datasets, saemkit.reports, saemkit_widgets
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    for path, kind in list(found.items()):
        for base in getattr(kind, "__mro__", ()):
            if base.__module__.startswith("saemkit"):
                members = {*vars(base), *vars(base).get("__annotations__", ())}
                found |= {f"{path}.{x}": getattr(kind, x, None) for x in members if x[0] != "_"}
    names = {}
    for path, value in found.items():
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


def test_the_public_names_and_their_arguments_are_the_promised_ones():
    """Add to the list what is new. Nothing may be taken from it."""
    lines = (ROOT / "tests" / "fixtures" / "public-names.txt").read_text().splitlines()
    assert public_names() == {path: set(rest) for path, *rest in map(str.split, lines)}


def test_notebooks_are_committed_without_outputs():
    paths = [*(ROOT / "templates").glob("*.ipynb"), *(ROOT / "notebooks").rglob("*.ipynb")]
    cells = [cell for path in paths for cell in nbformat.read(path, as_version=4).cells]
    assert cells
    assert not any(cell.get("outputs") for cell in cells)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_and_names_exist(
    page, model, data, fit, tmp_path, monkeypatch
):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    data.table.to_csv("theophylline.csv", index=False)
    names = {"sk": sk, "model": model, "data": data, "fit": fit}
    for k, example in enumerate(re.findall(r"```python\n(.*?)```", text, re.DOTALL)):
        (script := tmp_path / f"example{k}.py").write_text(example, encoding="utf-8")
        exec(compile(example, script, "exec"), names)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists()
    for module, name in re.findall(r"\bsk\.(?:(plots|library|priors|datasets)\.)?(\w+)", text):
        assert name in (getattr(sk, module) if module else sk).__all__
