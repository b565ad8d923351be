"""Choosing the data, saying what their columns mean, and looking at them."""

import re
from dataclasses import replace
from typing import Any

import ipywidgets as w
import pandas as pd

import saemkit as sk
from saemkit._unattended import keeping_warnings
from saemkit.data._dataset import table_of
from saemkit.diagnostics._outputs import by_output
from saemkit.model._model import specification_of
from saemkit.plots._parts import labelled, stacked
from saemkit.problem._names import columns_read
from saemkit_widgets.controls._drawing import Drawing
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import (
    Text,
    areas,
    card,
    choice,
    entry,
    growing,
    offer,
    page,
    pages,
    reveal,
    row,
    set_last_page,
    styled,
    tick,
)
from saemkit_widgets.controls._table import TableView
from saemkit_widgets.forms._reading import ReadingForm
from saemkit_widgets.state._examples import MODELS, TITLES, first_guess, kinds_in
from saemkit_widgets.state._imports import Readers, runs_among, runs_at
from saemkit_widgets.state._source import Source
from saemkit_widgets.state._worker import attempt
from saemkit_widgets.state.drafts._draft import Draft


class DataPanel(Panel):
    """Reads a file and chooses its columns' roles, or opens another program's run.

    It gives `data`, and takes the same arguments as `Workbench`.

    Examples:
        >>> len(saemkit_widgets.DataPanel().data.subjects)
        12
    """

    _watched = ("source",)

    def _build(self) -> list[Any]:
        self._drawing, self._title, self._columns = Drawing("data"), Text(), growing(Text())
        self._subjects, self._file = TableView("{:.7g}".format), TableView()
        examples = [("Choose…", ""), *((title, name) for name, title in TITLES.items())]
        self._example = self._on(choice("Example", examples), self._load_example)
        about = "Data, or a run of NONMEM or Monolix: its files together, or as a zip archive"
        upload = w.FileUpload(description="Upload", icon="", multiple=True, tooltip=about)
        self._on(upload, self._load_upload)
        self._path = self._on(entry("Path", placeholder="study.csv or run1.mod"), self._load_path)
        self._readers, self._member = Readers(), self._on(choice("Run"), self._load_run)
        self._proof = Text()
        self._proof_page = page(self._proof)
        reveal(self._member, False)
        self._by = self._keep("data colour", choice("Colour by"), self._draw)
        self._output = self._keep("data output", choice("Output"), self._draw)
        self._log = self._keep("data log", tick("Log axis"), self._draw)
        tables = {"Subjects": [self._subjects], "Columns": [self._columns], "File": [self._file]}
        self._tables = self._keep("data page", pages(tables))
        sources = upload, self._path, self._button("Load", self._load_path)
        plot = card(row(self._output, self._by, self._log), *self._drawing.widgets)
        return [
            styled(
                card(row(*sources, self._member, self._example), self._title, self._message),
                "header",
            ),
            areas("three", self._part(ReadingForm), plot, self._tables),
        ]

    def _refresh(self, changed: set[str]) -> None:
        analysis, data = self._analysis, self.data
        fault = analysis.faults.get("data", "")
        run = attempt(lambda: analysis.source.run).value
        cautions = [*(run.warnings if run else ()), *(data.notes if data else ())]
        self._message.say(fault=fault, caution=dict.fromkeys(cautions))
        self._proof.show(run)
        set_last_page(self._tables, self._proof_page, f"{run.program} run" if run else "")
        self._title.say(head=data.summary().title if data else analysis.source.name)
        offer(self._example, self._example.options, analysis.source.example)
        offer(self._by, [("nothing", ""), *analysis.columns])
        outputs = list(by_output(labelled(data))) if data else []
        offer(self._output, [*outputs, ("all", "")] if len(outputs) > 1 else [("all", "")])
        reveal(self._output, len(outputs) > 1)
        self._restore()
        self._columns.show(
            data and replace(data.summary(), title="", parts=data.summary().parts[:1])
        )
        self._subjects.show_table(_by_subject(data) if data else pd.DataFrame())
        if cells := attempt(lambda: table_of(analysis.source.cells)).value:
            named = re.findall(r"\b(?:line|row)s? ((?:\d+(?:, )?)+)", fault, re.IGNORECASE)
            table = cells.frame.set_axis(list(cells.places)).rename_axis(
                cells.place_noun.capitalize()
            )
            self._file.show_table(table, {int(x) for x in re.findall(r"\d+", " ".join(named))})
        else:
            self._file.show()
        if fault:
            self._tables.selected_index = 2
        self._draw()

    def _load_example(self, name: str) -> None:
        if name:
            forms = {"source": Source.of_example(name), "draft": Draft.of(MODELS[name])}
            self._analysis.overwrite(**forms, basis=None)

    def _load_upload(self, files: Any) -> None:
        contents = {file["name"]: bytes(file["content"]) for file in files}
        if contents and not self._offer_runs(runs_among(contents)):
            self._load(Source(*contents.popitem()))

    def _load_path(self, *_: Any) -> None:
        if not (path := self._path.value.strip().strip('"')):
            raise sk.DataError("Type the file's path, or choose Upload.")
        if not self._offer_runs(runs_at(path)):
            self._load(Source.at(path))

    def _offer_runs(self, readers: Readers) -> bool:
        """The only run is opened at once."""
        self._readers = readers
        offer(self._member, [("Choose…", ""), *((x, x) for x in readers)], "")
        reveal(self._member, len(readers) > 1)
        if len(readers) == 1:
            self._load_run(*readers)
        elif readers:
            self._message.say(hint=f"These files hold {len(readers)} runs. Choose one under Run.")
        return bool(readers)

    def _load_run(self, name: str) -> None:
        if name in self._readers:
            with keeping_warnings():  # They stay with the run, and are shown from there.
                run = self._readers[name]()
            draft = Draft.of(run.model)
            self._analysis.overwrite(source=Source.of_run(run), draft=draft, basis=None)
            self._tables.selected_index = len(self._tables.children) - 1

    def _load(self, source: Source) -> None:
        """An example's model gives way to a plain one, unless the new data are of its kind."""
        example = next((name for name, x in MODELS.items() if x == self.model), None)
        data = attempt(lambda: source.data).value
        if example and not _suits(example, source, data):
            self._analysis.overwrite(source=source, draft=Draft.of(first_guess(data)), basis=None)
        else:
            self._analysis.overwrite(source=source)

    def _draw(self) -> None:
        if self.data is None:
            self._drawing.clear("The data will be drawn here once they can be read.")
        else:
            options = self._by.value or None, self._output.value, self._log.value
            self._drawing.draw(_figure, self.data, *options)


def _figure(data: sk.Dataset, by: str | None, chosen: str, log: bool) -> Any:
    """Lines through categories or events would say nothing, so those have their shares drawn."""
    figures = [
        sk.plots.data(data, by, output=name or None, log_y=log)
        if kind in ("measurement", "count")
        else sk.plots.outcomes(data, by, output=name or None)
        for name, (kind, _) in zip(by_output(labelled(data)), kinds_in(data), strict=True)
        if chosen in ("", name)
    ]
    return stacked(figures)


def _suits(example: str, source: Source, data: sk.Dataset | None) -> bool:
    """It has every column that the example's model reads. If it can be read, like rows too."""
    own = Source.of_example(example).data
    forms = [
        ({*x.roles} & {"amt", "dvid"}, {k for k, _ in kinds_in(x)}) for x in (own, data or own)
    ]
    needed = columns_read(specification_of(MODELS[example]), table_of(own))
    columns = attempt(lambda: table_of(data or source.cells).columns).value or ()
    return forms[0] == forms[1] and {*needed} <= {*columns}


def _by_subject(data: sk.Dataset) -> pd.DataFrame:
    """Counts, and each column that has no role. One that changes within a subject has its range."""
    table = table_of(data)
    kept = table.subject_codes >= 0
    ids = pd.Series(table.ids, name="Subject")
    found: dict[str, Any] = {"Observations": ids.iloc[table.observed_rows].value_counts()}
    if len(table.dose_rows):
        doses = pd.Series(table.is_dose * (table.amounts("addl") + 1))
        found["Doses"] = doses.groupby(ids).sum()
    columns = [pd.Series(x, name=name) for name, x in found.items()]
    for name in (x for x in table.columns if x not in table.roles.values()):
        values = table.frame[name][kept].groupby(ids[kept])
        shown, changes = values.first().astype(object), values.nunique() > 1
        if changes.any() and table.frame[name].dtype == float:
            ranges = values.min().map("{:.7g} to ".format) + values.max().map("{:.7g}".format)
            shown = shown.mask(changes, ranges)
        else:
            shown = shown.mask(changes, "several")
        columns.append(shown.rename(table.label(name)))
    return pd.concat(columns, axis=1).loc[data.subjects].rename_axis("Subject")
