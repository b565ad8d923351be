"""The report templates and their parameters."""

import ast
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from saemkit._errors import SaemkitError, suggest
from saemkit._files import shipped

_FOLDER = shipped("templates")


def template_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.ipynb"))


def template_path(name: str) -> Path:
    if name not in template_names():
        raise SaemkitError(f"There is no report {name!r}. {suggest(name, template_names())}")
    return _FOLDER / f"{name}.ipynb"


def default_parameters(name: str) -> dict[str, Any]:
    cells = json.loads(template_path(name).read_bytes())["cells"]  # nbformat is slow to import.
    (cell,) = (cell for cell in cells if "parameters" in cell["metadata"].get("tags", ()))
    return {
        ast.unparse(statement.targets[0]): ast.literal_eval(statement.value)
        for statement in ast.parse("".join(cell["source"])).body
        if isinstance(statement, ast.Assign)
    }


def typed_parameters(name: str, given: Mapping[str, str]) -> dict[str, Any]:
    """Each takes its default's type, so that a column named 2024 stays text."""
    defaults, typed = default_parameters(name), {}
    for key, text in given.items():
        if key not in defaults:
            raise SaemkitError(f"The report has no parameter {key!r}. {suggest(key, defaults)}")
        kind = type(defaults[key])
        try:
            typed[key] = kind(text)
        except ValueError:
            wanted = "a whole number" if kind is int else "a number"
            raise SaemkitError(f"The parameter {key} must be {wanted}, not {text!r}.") from None
        if key.endswith("_path") and text:  # The notebook runs in another folder.
            typed[key] = str(Path(text).expanduser().resolve())
    return typed
