"""Step 7: code, notebooks, reports, tables and the workspace itself."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import nbformat

import saemkit as sk
from saemkit._files import replacing
from saemkit._summary import Code, Summary
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import Text, entry, heading, reveal, row, stack, tick
from saemkit_widgets.state import _code, _workspace
from saemkit_widgets.state._analysis import FORM, Run
from saemkit_widgets.state._worker import Outcome, Worker, attempt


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
        self._worker, self._folders, self._own_file = Worker(), dict[Any, Path](), Path()
        self._about, self._stored, self._listing = Text(), Text(), Text()
        self._folder = entry("Folder", "results", "220px")
        self._file = entry("File", "analysis.saemkit-workspace", "300px")
        self._replace = tick("Replace it if it exists")
        writers = {"Notebook": _notebook, "HTML report": _report, "Tables": _tables}
        self._exports = row(
            self._folder, *(self._button(k, partial(self._export, x)) for k, x in writers.items())
        )
        stores = (
            self._button("Save workspace", partial(self._store, self._save)),
            self._button("Open workspace", partial(self._store, self._open)),
        )
        return [
            stack(heading("The run in view"), self._about, self._exports, self._message),
            stack(
                heading("The forms and every run"),
                row(self._file, *stores, self._replace),
                self._stored,
            ),
            stack(heading("Python for the forms as they are now"), self._listing),
        ]

    def _refresh(self, changed: set[str]) -> None:
        analysis, run = self._analysis, self._analysis.run
        reveal(self._exports, run)
        stale = (
            "The forms have changed since this run. These files are of the run as it was fitted."
        )
        self._about.say(
            hint=f"Run {run.number}, into a new folder inside this one:"
            if run
            else "Fit a model first.",
            caution=stale * analysis.is_stale,
        )
        if code := self.code:
            self._listing.show(Summary("", (Code(code),)))
        else:
            self._listing.say(fault=f"Mend the {next(iter(analysis.faults))} first.")

    def _export(self, write: Callable[[Run, Path], Path]) -> None:
        if (run := self._analysis.run) is None:
            return
        parent = Path(self._folder.value.strip()).expanduser()
        fresh = _unused(parent / f"run-{run.number}")
        folder = self._folders.setdefault((parent, run.fit), fresh)

        def done(outcome: Outcome) -> None:
            self._message.tell(outcome, f"Wrote {outcome.value}.")

        self._message.say(hint="Writing…")
        self._worker.start(partial(write, run, folder), done, key=write)

    def _store(self, action: Callable[[Path], str]) -> None:
        outcome = attempt(lambda: action(Path(self._file.value.strip()).expanduser()))
        self._stored.tell(outcome, outcome.value or "")

    def _save(self, path: Path) -> str:
        if path.exists() and path.resolve() != self._own_file and not self._replace.value:
            raise sk.SaemkitError(f"{path} exists. Choose another name, or tick Replace.")
        _workspace.save(self._analysis, path)
        self._own_file = path.resolve()
        return f"Saved {path}."

    def _open(self, path: Path) -> str:
        _workspace.open_in(self._analysis, path)
        self._own_file = path.resolve()
        return f"Opened {path}. Its runs follow any that were here."


def _unused(path: Path) -> Path:
    """The path itself, or else the first that is free with -2, -3 and so on."""
    names = (path.with_stem(path.stem + f"-{k}" * (k > 1)) for k in count(1))
    return next(name for name in names if not name.exists())


def _notebook(run: Run, folder: Path) -> Path:
    source = run.source
    if source.given and not source.with_options().data.table.astype(str).equals(
        source.given.table.astype(str)
    ):
        raise sk.DataError(
            "These data do not come back the same from a CSV file. Use Tables, which saves the fit."
        )
    with replacing(folder / source.file_name) as draft:
        draft.write_bytes(source.content)
    # A notebook that is there may have been worked in.
    with replacing(path := _unused(folder / "run.ipynb")) as draft:
        nbformat.write(_code.notebook(run), draft)
    return path


def _tables(run: Run, folder: Path) -> Path:
    tables = run.fit.tables() | {"residuals": sk.residuals(run.fit)}
    for name in "bootstrap", "posterior":
        if result := getattr(run, name):
            tables |= {f"{name} {key}"[:31]: table for key, table in result.tables().items()}
    run.fit.save(folder / "fit.saemkit")
    sk.write_model(run.fit.model, folder / "model.toml")
    sk.write_tables(tables, folder / "tables.xlsx")
    return folder / "tables.xlsx"


def _report(run: Run, folder: Path) -> Path:
    """In a process of its own, since running a template changes the working folder."""
    run.fit.save(saved := folder.absolute() / "fit.saemkit")
    command = [sys.executable, "-m", "saemkit", "report", "fit", "-p", "fit_path", str(saved)]
    done = subprocess.run(
        [*command, "-o", str(saved.with_name("report"))], capture_output=True, text=True
    )
    if done.returncode:
        raise sk.SaemkitError(done.stderr.rpartition("saemkit: ")[2].strip())
    return folder / "report" / "fit.html"
