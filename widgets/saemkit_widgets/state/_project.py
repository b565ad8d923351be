"""An analysis that is kept in a folder as it changes, beside any other windows on that folder.

Each window writes its own forms. Runs are shared: a number is claimed before it is used, and a run
is read again before it is amended.
"""

import os
import re
import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import saemkit as sk
from saemkit._lab import LAB_FOLDER
from saemkit_page import WINDOW
from saemkit_widgets.state._analysis import FORM, Analysis
from saemkit_widgets.state._folder import Heading, ProjectFolder
from saemkit_widgets.state._run import Run
from saemkit_widgets.state._worker import FORMS, attempt, later

THIS_WINDOW = os.environ.get(WINDOW) or secrets.token_hex(6)
_OF_WINDOW = (*FORM, "earlier", "choices", "number", "basis", "subject")
_AMENDABLE = ("name", "notes", "is_deleted", "strata")
_SECONDS_BETWEEN_LOOKS = 1  # For other windows' runs, and for room on a full disk.


class Project:
    """Nothing is written until something changes."""

    def __init__(
        self, path: Path, start: Callable[[], Analysis], heading: Heading, window: str = THIS_WINDOW
    ) -> None:
        """`start` and `heading` are for a project that is not there yet."""
        self._folder, self._window = ProjectFolder(path), window
        self._runs: dict[int, Run] = {}  # As they are on disk.
        self._stamps: dict[int | None, Any] = {}
        self._claimed: set[int] = set()
        self._unread: dict[Any, str] = {}
        self._is_saving = False
        is_begun = self._folder.exists
        self.heading = self._folder.read_heading() if is_begun else heading
        self.analysis = self._reopened(start) if is_begun else start()
        self.analysis.change(folder=path, name=self.heading.name)
        self._forms = _window_state(self.analysis) if is_begun else {}
        self.analysis.watch((*_OF_WINDOW, "runs", "name"), lambda _: self.save())
        later(_SECONDS_BETWEEN_LOOKS, self._look)

    def save(self, is_forced: bool = False) -> None:
        """What cannot be written stays in memory, and is tried again."""
        with FORMS:
            if self._is_saving:
                return
            self._is_saving = True
            self._forms = {} if is_forced else self._forms
            fault = attempt(self._exchange).fault.removesuffix(" Choose another place.")
            self._is_saving = False
            if (fault, tuple(self._unread.values())) != (
                self.analysis.unsaved,
                self.analysis.unread,
            ):
                self.analysis.change(unsaved=fault, unread=tuple(self._unread.values()))

    def set_origin(self, origin: str) -> None:
        self.heading = self.heading._replace(origin=origin)
        self._folder.write_heading(self.heading)

    def _reopened(self, start: Callable[[], Analysis]) -> Analysis:
        """With this window's forms, or else the latest that can be read, or the last run's."""
        runs = tuple(self._changed_runs().values())
        self._runs, self._claimed = {x.number: x for x in runs}, {x.number for x in runs}
        kept = [x for x in runs if not x.is_deleted]
        state: dict[str, Any] = {}
        for window in sorted(self._folder.windows(), key=lambda x: x != self._window):
            outcome = attempt(partial(self._folder.read_forms, window))
            if state := outcome.value or {}:
                break
            self._unread[window] = outcome.fault
        if kept and state.get("number") not in [x.number for x in kept]:
            state = kept[-1].form | {"basis": kept[-1].number} | state | {"number": kept[-1].number}
        analysis = Analysis(state["source"], state["draft"]) if state else start()
        analysis.change(**state, runs=runs, unread=tuple(self._unread.values()))
        return analysis

    def _look(self) -> None:
        if self.analysis.unsaved or self._folder.exists:
            self.save()
        later(_SECONDS_BETWEEN_LOOKS, self._look)

    def _exchange(self) -> None:
        analysis, folder = self.analysis, self._folder
        try:
            if not folder.exists:  # It is new, or has been taken away.
                self._runs, self._forms = {}, {}
            if analysis.name != self.heading.name or not folder.exists:
                folder.write_heading(heading := self.heading._replace(name=analysis.name))
                self.heading = heading
            self._claim_numbers()
            if changed := self._changed_runs():
                self._take(changed)
            state = _window_state(self.analysis)
            if any(x is not self._forms.get(name, self) for name, x in state.items()):
                folder.write_forms(self._window, state)
                self._forms = state
            for run in (x for x in analysis.runs if x is not self._runs.get(x.number)):
                folder.write_run(run)
                self._runs[run.number], self._stamps[run.number] = run, folder.stamp(run.number)
        except OSError as error:
            raise sk.SaemkitError(f"Cannot write in {folder.path}: {error.strerror}.") from None

    def _claim_numbers(self) -> None:
        """A new run takes a later number if another window has taken its own."""
        analysis = self.analysis
        while run := next((x for x in analysis.runs if x.number not in self._claimed), None):
            if self._folder.claim(run.number):
                self._claimed.add(run.number)
                continue
            free = max([analysis.runs[-1].number, *self._folder.run_numbers()]) + 1
            moved: dict[Any, Any] = {run.number: free}
            runs = (
                replace(
                    x, number=moved.get(x.number, x.number), parent=moved.get(x.parent, x.parent)
                )
                if run.number in (x.number, x.parent)
                else x
                for x in analysis.runs
            )
            analysis.change(
                runs=tuple(sorted(runs, key=lambda x: x.number)),
                number=moved.get(analysis.number, analysis.number),
                basis=moved.get(analysis.basis, analysis.basis),
            )

    def _changed_runs(self) -> dict[int, Run]:
        """Those that others have written since the last look."""
        found: dict[int, Run] = {}
        if (latest := self._folder.stamp()) == self._stamps.get(None):
            return found
        self._stamps[None] = latest
        for number in self._folder.run_numbers():
            if (stamp := self._folder.stamp(number)) not in (None, self._stamps.get(number)):
                self._stamps[number] = stamp
                outcome = attempt(partial(self._folder.read_run, number))
                self._unread.pop(number, None)
                self._unread |= {number: outcome.fault} if outcome.fault else {}
                found |= {number: outcome.value} if outcome.value else {}
        return found

    def _take(self, changed: dict[int, Run]) -> None:
        runs = {x.number: x for x in self.analysis.runs}
        for number, theirs in changed.items():
            runs[number] = _merged(self._runs.get(number), runs.get(number), theirs)
            self._runs[number] = theirs
            self._claimed.add(number)
        self.analysis.set_runs(runs[number] for number in sorted(runs))


def _merged(base: Run | None, ours: Run | None, theirs: Run) -> Run:
    """Theirs, with whatever this window has amended since both were `base`."""
    if base is None or ours is None or ours is base:
        return theirs
    own = {x: getattr(ours, x) for x in _AMENDABLE if getattr(ours, x) != getattr(base, x)}
    results = {kind: x for kind, x in ours.results.items() if x is not base.results.get(kind)}
    return replace(theirs, results={**theirs.results, **results}, **own)


def begin(folder: ProjectFolder, heading: Heading, analysis: Analysis) -> None:
    """Makes a project that opens on these forms."""
    folder.write_forms(THIS_WINDOW, _window_state(analysis))
    folder.write_heading(heading)


def _window_state(analysis: Analysis) -> dict[str, Any]:
    return {name: getattr(analysis, name) for name in _OF_WINDOW}


def projects_folder() -> Path:
    lab = os.environ.get(LAB_FOLDER)
    return Path(lab, "projects") if lab else Path("saemkit-projects").resolve()


def projects_in(parent: Path) -> list[ProjectFolder]:
    """The one that was last worked on comes first."""
    folders = [ProjectFolder(x.parent) for x in parent.glob("*/project.json")]
    return sorted(folders, key=lambda x: -max(x.windows().values(), default=0))


def latest_project(parent: Path) -> Path | None:
    """The one that this window last had open, or else any window."""
    folders = [x for x in projects_in(parent) if not attempt(x.read_heading).fault]
    latest = max(folders, key=lambda x: x.windows().get(THIS_WINDOW, 0), default=None)
    return latest.path if latest else None


def unused_folder(parent: Path, name: str) -> Path:
    """Named after the project, as far as any file system allows."""
    stem = re.sub(r"[\W_]+", "-", name.casefold())[:40].strip("-") or "project"
    names = (parent / (stem + f"-{k}" * (k > 1)) for k in count(1))
    return next(path for path in names if not path.exists())
