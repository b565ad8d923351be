"""The whole workbench, on one project at a time."""

import hashlib
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import saemkit as sk
from saemkit._json import as_json
from saemkit.data._dataset import table_of
from saemkit.model._documents import model_document
from saemkit_widgets._shell import Shell
from saemkit_widgets.controls._message import Message
from saemkit_widgets.controls._panel import (
    Panel,
    analysis_for,
    require_inputs,
    style,
    with_inputs,
)
from saemkit_widgets.controls._parts import styled
from saemkit_widgets.state import _workspace
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state._engine import compile_for
from saemkit_widgets.state._folder import Heading
from saemkit_widgets.state._project import Project, latest_project, projects_folder, unused_folder
from saemkit_widgets.state._source import Source
from saemkit_widgets.state._worker import FORMS, attempt, has_event_loop

_FIRST_NAME = "First project"
# A cell that is run again shows the same forms, and any fit that is still running.
_OPENED: dict[Path, tuple[Project, Shell]] = {}


class Workbench(Panel):
    """A whole analysis in forms. It gives `data`, `model`, `fit` and `fits`.

    In a notebook it keeps its work in a project, and comes back to that when the cell is run again.

    Args:
        *given: A dataset, a model and any fits, in any order.
        data: A dataset, by keyword.
        model: A model, by keyword.
        fit: A fit, by keyword.
        project: The project's folder. By default it is the last one that was worked on, or with
            anything given, one of its own. A script has none unless it names one.

    Examples:
        >>> workbench = saemkit_widgets.Workbench(fit, project=folder / "theophylline")
        >>> workbench.fit.estimates.equals(fit.estimates)
        True
    """

    def __init__(
        self,
        *given: Any,
        data: Any = None,
        model: Any = None,
        fit: Any = None,
        project: str | os.PathLike[str] | None = None,
    ) -> None:
        items = [x for x in (*given, data, model, fit) if x is not None]
        with FORMS:
            if items and isinstance(items[0], Shell):
                self._shell = items[0]
            else:
                require_inputs(items)
                self._shell = _shell_for(items, project)
            super().__init__(self._shell.analysis)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the forms and every run to one file.

        Args:
            path: The file's path.

        Examples:
            >>> saemkit_widgets.Workbench(fit).save(folder / "a.saemkit-workspace")
        """
        _workspace.save(self._analysis, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Workbench":
        """Read a workspace. It runs no code and fits nothing.

        Args:
            path: The file's path.

        Examples:
            >>> saemkit_widgets.Workbench(fit).save(folder / "a.saemkit-workspace")
            >>> len(saemkit_widgets.Workbench.load(folder / "a.saemkit-workspace").fits)
            1
        """
        _workspace.open_in(analysis := analysis_for([]), path)
        if not has_event_loop():
            return cls(Shell(analysis))
        file = Path(path).expanduser()
        origin = hashlib.sha256(file.read_bytes()).hexdigest()
        with FORMS:
            return cls(
                _opened(_own_folder(origin), lambda: analysis, Heading(file.stem, origin))[1]
            )

    def _build(self) -> list[Any]:
        self._style = style()
        self._analysis.watch(("next_folder",), partial(self._switch, self._analysis))
        styled(self, "root", "workbench")
        return [self._style, self._shell]

    def _switch(self, analysis: Analysis, _: set[str]) -> None:
        if analysis is not self._analysis or analysis.next_folder is None:
            return
        outcome = attempt(partial(_opened, analysis.next_folder, partial(analysis_for, [])))
        analysis.change(next_folder=None)
        if outcome.fault:
            raise sk.SaemkitError(outcome.fault)
        project, self._shell = outcome.value
        project.save(is_forced=True)  # It is now the last that was worked on.
        self._analysis, self._message = project.analysis, Message(project.analysis)
        self._analysis.watch(("next_folder",), partial(self._switch, self._analysis))
        self.children = [self._style, self._shell]


def _shell_for(items: list[Any], folder: str | os.PathLike[str] | None) -> Shell:
    if folder is None and not has_event_loop():
        return Shell(analysis_for(items))
    origin, parent = _digest(items) if items else "", projects_folder()
    if folder is not None:
        path = Path(folder).expanduser().resolve()
        name = path.name
    elif items:
        path, data = _own_folder(origin), [getattr(x, "data", x) for x in items]
        name = (
            next((x.source for x in data if isinstance(x, sk.Dataset)), "A model")
            + ", from a notebook"
        )
    else:
        path, name = latest_project(parent) or unused_folder(parent, _FIRST_NAME), _FIRST_NAME
    project, shell = _opened(path, partial(analysis_for, items), Heading(name, origin))
    analysis = project.analysis
    if items and origin != project.heading.origin:
        analysis.overwrite()
        with_inputs(analysis, items)
        project.set_origin(origin)
    # The project's copy of the data is text, and what was given is exact.
    for source in (Source.of(x) for x in items if isinstance(x, sk.Dataset)):
        if source == analysis.source and analysis.source.given is None:
            analysis.change(source=source)
    if folder is not None:
        project.save()
    return shell


def _opened(
    path: Path, start: Callable[[], Analysis], heading: Heading | None = None
) -> tuple[Project, Shell]:
    """`start` and `heading` are for a project that is not there yet."""
    if path not in _OPENED:
        project = Project(path, start, heading or Heading(path.name))
        _OPENED[path] = project, Shell(project.analysis)
        if has_event_loop():
            compile_for(project.analysis)
    return _OPENED[path]


def _own_folder(origin: str) -> Path:
    return projects_folder() / f"notebook-{origin[:12]}"


def _digest(items: list[Any]) -> str:
    def described(item: Any) -> Any:
        if isinstance(item, sk.Dataset):
            source = Source.of(item)
            return [source.digest, source.options, table_of(item).source]
        if isinstance(item, sk.Model):
            return model_document(item)
        return [described(item.data), described(item.model), item.loglik, item.estimates.tolist()]

    return hashlib.sha256(as_json({"items": [described(x) for x in items]}).encode()).hexdigest()
