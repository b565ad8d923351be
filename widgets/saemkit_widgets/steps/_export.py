"""Code, notebooks, reports, tables and the workspace itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import saemkit as sk
from saemkit._summary import Code, Summary
from saemkit.model._documents import model_text
from saemkit_widgets.controls._links import Links
from saemkit_widgets.controls._panel import NO_FIT, Panel
from saemkit_widgets.controls._parts import (
    Text,
    areas,
    card,
    entry,
    fields,
    growing,
    heading,
    reveal,
    row,
    stack,
    styled,
    tick,
)
from saemkit_widgets.state import _code, _exports, _workspace
from saemkit_widgets.state._analysis import FORM
from saemkit_widgets.state._run import Deferred, Run
from saemkit_widgets.state._worker import Outcome, Worker, attempt

_WRITERS = {
    "Notebook": _exports.write_notebook,
    "Tables": _exports.write_tables,
    "For xpose": _exports.write_xpose,
}
_REPORTS = {"HTML report": "html", "Word report": "docx", "PDF report": "pdf"}
_OF_REPORTS = {"Title": "", "Author": "", "Units": 'CL="L/h", V="L"'}  # With an example.
_STALE = "The forms have changed since this run. These files are of the run as it was fitted."


class ExportPanel(Panel):
    """Writes code, tables and reports, from a fit or from data and a model. It gives `code`.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.ExportPanel(fit).code.splitlines()[-2]
        'fit = sk.fit(model, data, seed=1)'
    """

    _watched = (*FORM, "runs", "number")

    @property
    def code(self) -> str | None:
        """For what the forms now say, or None while one has an error."""
        analysis = self._analysis
        if analysis.data is None or analysis.model is None or analysis.settings is None:
            return None
        return _code.script(analysis.source, analysis.model, *analysis.settings)

    def _build(self) -> list[Any]:
        self._worker, self._own_file = Worker(), Path()
        self._about, self._stored = Text(), Text()
        self._listing, self._toml = styled(Text(), "listing"), styled(Text(), "listing")
        self._links, self._workspace_link = Links(), Links()
        home = self._analysis.folder
        self._home = home / "exports" if home else Path()
        self._folder = self._keep(
            "export folder",
            entry("Folder", "" if home else "results", placeholder="the project's own"),
        )
        self._file = self._keep("workspace", entry("File", "analysis.saemkit-workspace"))
        self._replace = tick("Replace it if it exists")
        self._fields = {
            name.casefold(): self._keep(f"report {name}", entry(name, placeholder=example))
            for name, example in _OF_REPORTS.items()
        }
        reports = [self._button(k, partial(self._report, x)) for k, x in _REPORTS.items()]
        others = [self._button(k, partial(self._export, x)) for k, x in _WRITERS.items()]
        self._exports = stack(fields(*self._fields.values(), self._folder), row(*reports, *others))
        stores = (
            self._button("Save workspace", partial(self._store, self._save)),
            self._button("Open workspace", partial(self._store, self._open)),
        )
        hint = Text("One file with the forms and every run, to send to a colleague.", "hint")
        files = card(
            heading("The run in view"), self._about, self._exports, self._message, self._links
        )
        whole = card(
            heading("The whole project"), hint, styled(row(self._file), "stretched"),
            row(*stores, self._replace), self._stored, self._workspace_link,
        )  # fmt: skip
        code = card(heading("The forms as Python"), growing(self._listing))
        toml = card(heading("Their model as a file"), growing(self._toml))
        return [areas("four", files, whole, code, toml)]

    def _refresh(self, changed: set[str]) -> None:
        analysis, run = self._analysis, self._analysis.run
        reveal(self._exports, run)
        self._about.say(hint=run.title if run else NO_FIT, caution=_STALE * analysis.is_stale)
        if "number" in changed:
            self._message.say()
            self._show_links()
        self._toml.show(self.model and Summary("", (Code(model_text(self.model)),)))
        if code := self.code:
            self._listing.show(Summary("", (Code(code),)))
        else:
            self._listing.say(fault=f"Mend the {next(iter(analysis.faults))} first.")

    def _written_in(self, run: Run) -> Path | None:
        folder = self._analysis.choices.get(f"exported {run.results['fit'].key}")
        return Path(folder) if isinstance(folder, str) else None

    def _show_links(self) -> None:
        folder = self._analysis.run and self._written_in(self._analysis.run)
        reports = (folder / "report" / f"fit.{x}" for x in _REPORTS.values() if folder)
        paths = [*reports, *sorted(folder.glob("[!.]*"))] if folder else []
        self._links.show(filter(Path.is_file, paths))

    def _report(self, ending: str) -> None:
        given = {name: field.value for name, field in self._fields.items()}
        self._export(partial(_exports.write_report, self._analysis, ending, given))

    def _export(self, write: Callable[[Run, Path], Path]) -> None:
        """A run's files go in one folder, which is never one that was there before."""
        if (run := self._analysis.run) is None:
            return
        text, folder = self._folder.value.strip(), self._written_in(run)
        parent = (Path(text).expanduser() if text else self._home).resolve()
        if folder is None or folder.parent != parent:
            folder = _exports.unused(parent / f"run-{run.number}")
            self._analysis.choose(f"exported {run.results['fit'].key}", str(folder))

        def done(outcome: Outcome) -> None:
            self._message.tell(outcome, f"Wrote {outcome.value}.")
            self._show_links()

        self._message.say(hint="Writing…")
        self._worker.start(partial(write, self._as_labelled(run), folder), done, key=write)

    def _as_labelled(self, run: Run) -> Run:
        """With the units and labels that the data now have."""
        if (fit := self.fit) is None or fit is run.fit:
            return run
        source = run.source.with_options(
            **{x: self._analysis.source.options.get(x) for x in ("units", "labels")}
        )
        return replace(run, source=source, results={**run.results, "fit": Deferred.of(fit)})

    def _store(self, action: Callable[[Path], str]) -> None:
        outcome = attempt(lambda: action(Path(self._file.value.strip()).expanduser()))
        self._stored.tell(outcome, outcome.value or "")

    def _save(self, path: Path) -> str:
        if path.exists() and path.resolve() != self._own_file and not self._replace.value:
            raise sk.SaemkitError(f"{path} exists. Choose another name, or tick Replace.")
        _workspace.save(self._analysis, path)
        self._own_file = path.resolve()
        self._workspace_link.show([path])
        return f"Saved {self._own_file}."

    def _open(self, path: Path) -> str:
        _workspace.open_in(self._analysis, path)
        self._own_file = path.resolve()
        return f"Opened {path}. Its runs follow any that were here."
