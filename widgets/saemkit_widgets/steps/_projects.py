"""Starting, naming and reopening projects."""

from datetime import datetime
from functools import partial
from html import escape
from typing import Any

import ipywidgets as w

import saemkit as sk
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import (
    Text,
    areas,
    card,
    entry,
    growing,
    heading,
    html_table,
    paragraph,
    reveal,
    row,
    styled,
    table_row,
)
from saemkit_widgets.forms._gallery import show_gallery
from saemkit_widgets.state._analysis import FORM, Analysis
from saemkit_widgets.state._examples import MODELS, TITLES
from saemkit_widgets.state._folder import Heading, ProjectFolder
from saemkit_widgets.state._project import THIS_WINDOW, begin, projects_in, unused_folder
from saemkit_widgets.state._source import Source
from saemkit_widgets.state._worker import attempt
from saemkit_widgets.state.drafts._draft import Draft

_MOST_WINDOWS = 8
_NOT_KEPT = "Outside a notebook, work is kept only if the workbench is given a project's folder."
_KEPT = "Every run and every change to a form is saved as it happens, in {}."
_TOUR = {
    "Data": "Upload a file, and check the role that each column was given.",
    "Model": "Choose its parts or write its equations. Move the sliders until the curve is close.",
    "Fit": "Press it at any time. Each fit is kept as a run.",
    "Diagnostics": "Look for trends. A click on a point follows its subject.",
    "Build": "Search for a model or its covariates, and see what each change would gain.",
    "Runs": "Compare them, and put the best back in the forms to build on.",
    "Export": "Take a report, the tables, or a notebook that repeats the run.",
}


class ProjectsPanel(Panel):
    _watched = ("name", "runs", "choices")  # The last changes whenever a step is opened.

    def _build(self) -> list[Any]:
        self._list, self._windows, examples = self._markup(), self._markup(), self._markup()
        self._where, self._empty = Text(), Text(_NOT_KEPT, "empty")
        self._name = self._on(entry("Name"), self._rename)
        self._new_name = w.Text(description="Its name", placeholder="Warfarin, phase 1")
        start = styled(row(self._new_name, self._button("Start", self._start_named)), "stretched")
        show_gallery(examples, lambda name: self._start(TITLES[name], name))
        (tour := Text()).show(
            html_table([], (table_row(f"<b>{k}</b>", x) for k, x in _TOUR.items()))
        )
        own = card(
            heading("This project"), self._name, self._where, self._windows,
            heading("All projects"), growing(self._list), heading("How it goes"), tour,
        )  # fmt: skip
        new = card(
            heading("A new project"), start, self._message,
            heading("Or start one from an example"), styled(examples, "gallery", "grow"),
        )  # fmt: skip
        self._body = areas("narrow-wide", styled(own, "labelled"), new)
        return [self._empty, self._body]

    def _refresh(self, changed: set[str]) -> None:
        reveal(self._body, folder := self._analysis.folder)
        reveal(self._empty, not folder)
        if folder is None:
            return
        self._name.value = self._analysis.name
        self._where.say(hint=_KEPT.format(folder))
        rows = map(self._row, projects_in(folder.parent))
        self._list.show(html_table(["Project", "Folder", "Runs made", "Last worked on"], rows))
        self._show_windows(ProjectFolder(folder))

    def _row(self, folder: ProjectFolder) -> str:
        heading, name = attempt(folder.read_heading), folder.path.name
        if heading.fault:
            return table_row(paragraph(heading.fault, "hint"), escape(name))
        go = partial(self._analysis.change, next_folder=folder.path)
        link = self._list.button(f"Open {name}", go, heading.value.name, "link")
        latest = _when(max(folder.windows().values(), default=0))
        kind = "sk-current" * (folder.path == self._analysis.folder)
        return table_row(link, escape(name), str(len(folder.run_numbers())), latest, kind=kind)

    def _show_windows(self, folder: ProjectFolder) -> None:
        """The forms that other windows have or left, where they differ from these."""
        seen, rows = [[getattr(self._analysis, x) for x in FORM]], list[str]()
        for window, time in list(folder.windows().items())[:_MOST_WINDOWS]:
            state = attempt(partial(folder.read_forms, window)).value
            if window == THIS_WINDOW or not state or [state[x] for x in FORM] in seen:
                continue
            seen.append([state[x] for x in FORM])
            take = partial(self._analysis.overwrite, **{x: state[x] for x in (*FORM, "basis")})
            button = self._windows.button(
                f"Take the forms of window {len(rows) + 1}", take, "Take them"
            )
            rows.append(table_row(_when(time), escape(state["source"].name), button))
        table = "<h4>Forms in other windows</h4>" + html_table(["Changed", "Data", ""], rows)
        self._windows.show(table * bool(rows))

    def _rename(self, name: str) -> None:
        self._analysis.change(name=name.strip() or self._analysis.name)

    def _start_named(self) -> None:
        if not (name := self._new_name.value.strip()):
            raise sk.SaemkitError("Give the new project a name.")
        self._start(name, "theophylline")

    def _start(self, name: str, example: str) -> None:
        if self._analysis.folder:
            folder = ProjectFolder(unused_folder(self._analysis.folder.parent, name))
            start = Analysis(Source.of_example(example), Draft.of(MODELS[example]))
            begin(folder, Heading(name), start)
            self._new_name.value = ""
            self._message.say()
            self._analysis.change(next_folder=folder.path)


def _when(time: float) -> str:
    return datetime.fromtimestamp(time).strftime("%Y-%m-%d %H:%M") if time else ""
