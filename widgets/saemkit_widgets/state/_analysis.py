"""The one object that the panels share: what the forms hold, what follows from it, and the runs."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import saemkit as sk
from saemkit._progress import Progress
from saemkit.data._dataset import table_of
from saemkit.inference.replicates._fingerprint import fingerprint
from saemkit_widgets.state._changes import changes
from saemkit_widgets.state._run import Criteria, Deferred, Run
from saemkit_widgets.state._source import Source, labelled_as
from saemkit_widgets.state._worker import FORMS, Outcome, Worker, attempt
from saemkit_widgets.state.drafts._draft import (
    Draft,
    ParameterDraft,
    doubtful_names,
    read_tuning,
    tuning_of,
)

FORM = ("source", "draft", "tuning")


class Analysis:
    """Change it only by `change`. What a faulty form cannot give is None, with the reason."""

    source: Source
    draft: Draft
    tuning: Mapping[str, str] = tuning_of(sk.Settings(), 1)
    choices: Mapping[str, Any] = {}  # What the other fields hold, by their keys.
    runs: tuple[Run, ...] = ()  # In order, with those that were deleted.
    number: int | None = None  # Of the run in view.
    basis: int | None = None  # Of the run that the forms came from: the next one's parent.
    earlier: Mapping[str, Any] = {}  # The forms and their basis, before they were last overwritten.
    subject: str = ""  # The one that is selected.

    task: str = ""  # The long work under way.
    news: tuple[Progress, ...] = ()  # Its latest reports.
    ended: tuple[str, Outcome] = ("", Outcome())  # The last long work, and how it ended.
    wanted: tuple[str, ...] = ()  # The fields that the user has asked to be taken to.
    is_compiling: bool = False

    folder: Path | None = None  # The project's, if it is kept in one.
    name: str = ""  # The project's.
    unsaved: str = ""  # Why the folder does not hold everything.
    unread: tuple[str, ...] = ()  # What could not be read from it.
    next_folder: Path | None = None  # That of the project which the user has asked to open.

    data: sk.Dataset | None = None
    model: sk.Model | None = None
    settings: tuple[sk.Settings, int] | None = None
    rows: Mapping[str, ParameterDraft] = {}  # Of the last equations that could be read.
    doubts: Mapping[str, str] = {}  # New parameters that may be slips, each with the reason.
    columns_read: tuple[str, ...] = ()
    outputs: Sequence[str] = ()
    ordinal: Sequence[str] = ()
    errors: Mapping[str, str] = {}
    others: tuple[str, ...] = ()  # The names of the other estimates.

    def __init__(self, source: Source, draft: Draft) -> None:
        self.faults: dict[str, str] = {}  # By part of the form.
        self._watchers: list[tuple[set[str], Callable[[set[str]], None]]] = []
        self._worker = Worker()
        self._labelled: tuple[Any, ...] = (None, None, None)
        self.change(source=source, draft=draft, tuning=self.tuning)

    def watch(self, names: tuple[str, ...], callback: Callable[[set[str]], None]) -> None:
        self._watchers.append((set(names), callback))

    def change(self, **values: Any) -> None:
        with FORMS:
            changed = {k for k, value in values.items() if vars(self).get(k, self) is not value}
            vars(self).update(values)
            if "source" in changed:
                self.data = self._derived("data", lambda: self.source.data)
            if changed & {"source", "draft"}:
                self.model = self._derived("model", self._read_model)
            if "tuning" in changed:
                self.settings = self._derived("settings", lambda: read_tuning(self.tuning))
            for names, callback in list(self._watchers):
                if names & changed:
                    callback(changed)

    def overwrite(self, **values: Any) -> None:
        """A change that replaces what the user typed, and so can be undone."""
        self.change(earlier={name: getattr(self, name) for name in (*FORM, "basis")}, **values)

    def undo(self) -> None:
        self.overwrite(**self.earlier)

    def choose(self, key: str, value: Any) -> None:
        self.change(choices={**self.choices, key: value})

    def set_options(self, **options: Any) -> None:
        """Those of `read_data`, as the form holds them."""
        self.change(source=self.source.with_options(**options))

    def set_entry(self, table: str, name: str, value: Any) -> None:
        """Every parameter on show enters the draft, so that their order holds."""
        draft = replace(self.draft, rows={**self.draft.rows, **self.rows})
        self.change(draft=draft.with_entry(table, name, value))

    def set_parameter(self, name: str, **fields: Any) -> None:
        self.set_entry("rows", name, replace(self.rows[name], declared=True, **fields))

    @property
    def kept_runs(self) -> list[Run]:
        return [run for run in self.runs if not run.is_deleted]

    @property
    def run(self) -> Run | None:
        return self.numbered(self.number)

    def numbered(self, number: int | None) -> Run | None:
        return next((run for run in self.runs if run.number == number), None)

    def kept_parent(self, run: Run) -> int | None:
        """The number of its nearest ancestor that has not been deleted."""
        parent = self.numbered(run.parent)
        if parent is None or parent.number >= run.number:
            return None
        return self.kept_parent(parent) if parent.is_deleted else parent.number

    @property
    def fit(self) -> sk.Fit | None:
        """That of the run in view, with the units and labels that its data now have."""
        if (run := self.run) is None:
            return None
        fit, data = run.fit, run.fit.data
        if self.data is not None and self.source.reads_as(run.source):
            data = labelled_as(data, self.data)
        if data is fit.data:
            return fit
        if self._labelled[:2] != (fit, (data.units, data.labels)):
            self._labelled = fit, (data.units, data.labels), replace(fit, data=data)
        return self._labelled[2]

    @property
    def columns(self) -> list[str]:
        table = self.data or attempt(lambda: self.source.cells).value
        return table_of(table).columns if table else []

    @property
    def is_stale(self) -> bool:
        """Whether the run in view is of something other than what the forms now say."""
        if (run := self.run) is None or (fit := self.fit) is None:
            return False
        same_data = self.data is fit.data or self.source == run.source or self.data == fit.data
        same_model = self.model is not None and (
            Draft.of(self.model) == Draft.of(fit.model)
            and list(self.model.parameters) == list(fit.model.parameters)
        )
        return not (same_data and same_model and self.settings == (fit.settings, fit.seed))

    def add(self, fit: sk.Fit) -> None:
        """A fit that was made elsewhere."""
        run = self.new_run(fit, self.numbered(self.basis), Source.of(fit.data), Draft.of(fit.model))
        self.change(runs=(*self.runs, run), number=run.number, basis=run.number, **run.form)

    def new_run(self, fit: sk.Fit, parent: Run | None, source: Source, draft: Draft) -> Run:
        """It has the next number, and is not yet among the runs."""
        run = Run(
            self.runs[-1].number + 1 if self.runs else 1, parent.number if parent else None,
            source, draft, tuning_of(fit.settings, fit.seed), Criteria.of(fit), "",
            {"fit": Deferred.of(fit)},
        )  # fmt: skip
        # A parent that cannot be read must not cost the new fit.
        return replace(run, changes=attempt(lambda: changes(parent, run)).value or "unknown")

    def amend(self, number: int, **fields: Any) -> None:
        self.set_runs(replace(x, **fields) if x.number == number else x for x in self.runs)

    def set_runs(self, runs: Iterable[Run]) -> None:
        """If the run in view is not among those that are kept, the last takes its place."""
        runs = tuple(runs)
        kept = [x.number for x in runs if not x.is_deleted]
        shown = self.number if self.number in kept else max(kept, default=None)
        self.change(runs=runs, number=shown)

    def go_back(self, number: int) -> None:
        if run := self.numbered(number):
            self.overwrite(number=number, basis=number, **run.form)

    def start_fit(self) -> None:
        source, draft = self.source, self.draft

        def keep(fit: sk.Fit, parent: Run | None) -> None:
            run = self.new_run(fit, parent, source, draft)
            self.change(runs=(*self.runs, run), number=run.number, basis=run.number)

        self._start_on_forms("fit", sk.fit, keep)

    def start_several(self, starts: int) -> None:
        """Each optimum becomes a run, and the best comes into view."""
        source = self.source

        def work(model: sk.Model, data: sk.Dataset, **options: Any) -> sk.Optima:
            if not (found := sk.multistart(model, data, starts, **options)).fits:
                raise sk.SaemkitError(f"No start converged. {found.failures[0]}")
            return found

        def keep(found: sk.Optima, parent: Run | None) -> None:
            for k in reversed(range(len(found.fits))):
                fit, count = found.fits[k], found.counts[k]
                run = replace(
                    self.new_run(fit, parent, source, Draft.of(fit.model)),
                    name=f"optimum {k + 1} of {len(found.fits)}, from {count} of {starts} starts",
                    notes="\n".join(found.failures),
                )
                self.change(runs=(*self.runs, run))
            self.go_back(self.runs[-1].number)

        self._start_on_forms("starts", work, keep)

    def start_on_run(self, task: str, work: Callable[[sk.Fit], Any], **more: Any) -> None:
        """Its result is kept, under the task's name, with the run that is now in view."""
        if (run := self.run) is None:
            raise sk.SaemkitError("Fit a model first.")

        def keep(result: Any) -> None:
            if own := self._latest(run):
                self.amend(own.number, results={**own.results, task: Deferred.of(result)}, **more)

        self._start(task, lambda: work(run.fit), keep)

    def start_search(self, work: Callable[[sk.Fit], sk.Search]) -> None:
        """From the run in view. Each fit that it takes becomes a run, and the last has its log."""
        if (first := self.run) is None:
            raise sk.SaemkitError("Fit a model first.")

        def keep(found: sk.Search) -> None:
            parent = self._latest(first) or first
            last = self._add_chain(found.fits[1:], parent, first.source, "from a search") or parent
            self._end_search(last, "search", found)

        self._start("search", lambda: work(first.fit), keep)

    def start_model_search(self, options: Mapping[str, Any]) -> None:
        """Of the data in the form. Each fit that it takes becomes a run, and so does each tie."""
        source, data = self.source, self.data
        if data is None or self.settings is None:
            part = "data" if data is None else "settings"
            raise sk.SaemkitError(f"Mend the {part} first. {self.faults[part]}")
        options = {**options, "settings": self.settings[0], "seed": self.settings[1]}
        checkpoint = self._checkpoint(fingerprint(data), options)

        def keep(found: sk.ModelSearch) -> None:
            if best := self._add_chain(found.fits, None, source, "from a search"):
                for fit in found.ties:
                    self._add_chain([fit], best, source, "a near tie")
                self._end_search(best, "models", found)

        self._start(
            "models", lambda: sk.search_models(data, **options, checkpoint=checkpoint), keep
        )

    def checkpoint_for(self, run: Run, *options: Any) -> Path | None:
        return self._checkpoint(run.results["fit"].key, *options)

    def stop(self) -> None:
        self._worker.stop()
        self.change(news=(Progress("Stopping"),))

    def _checkpoint(self, *identity: Any) -> Path | None:
        """In a project each refit is kept as it ends, so work that was cut short carries on."""
        key = hashlib.sha256(repr(identity).encode()).hexdigest()
        return self.folder and self.folder / "checkpoints" / key[:16]

    def _add_chain(
        self, fits: Iterable[sk.Fit], parent: Run | None, source: Source, name: str
    ) -> Run | None:
        """Each is the parent of the next. It gives the last."""
        for fit in fits:
            new = replace(self.new_run(fit, parent, source, Draft.of(fit.model)), name=name)
            self.change(runs=(*self.runs, new))
            parent = self._latest(new) or new
        return parent

    def _end_search(self, last: Run, kind: str, found: Any) -> None:
        self.amend(last.number, results={**last.results, kind: Deferred.of(found)})
        self.go_back(last.number)

    def _latest(self, run: Run | None) -> Run | None:
        """The same run, which may since have been amended or given another number."""
        return next((x for x in self.runs if run and x.results["fit"] is run.results["fit"]), None)

    def _start_on_forms(
        self, task: str, work: Callable[..., Any], keep: Callable[[Any, Run | None], None]
    ) -> None:
        data, model, parent = self.data, self.model, self.numbered(self.basis)
        if data is None or model is None or self.settings is None:
            part, fault = next(iter(self.faults.items()))
            self.change(ended=(task, Outcome(fault=f"Mend the {part} first. {fault}")))
            return
        settings, seed = self.settings
        self._start(
            task,
            lambda: work(model, data, seed=seed, settings=settings),
            lambda result: keep(result, self._latest(parent)),
        )

    def _start(self, task: str, work: Callable[[], Any], keep: Callable[[Any], None]) -> None:
        def done(outcome: Outcome) -> None:
            if outcome.value is not None:
                outcome.fault = attempt(lambda: keep(outcome.value)).fault
            self.change(task="", news=(), ended=(task, outcome))

        if not self.task:
            self.change(task=task, news=(), ended=("", Outcome()))
            self._worker.start(work, done, lambda news: self.change(news=tuple(news)))

    def _derived(self, part: str, derive: Callable[[], Any]) -> Any:
        outcome = attempt(derive)
        self.faults.pop(part, None)
        self.faults |= {part: outcome.fault} if outcome.fault else {}
        return outcome.value

    def _read_model(self) -> sk.Model:
        self.doubts, outline = {}, self.draft.outline()
        names, self.errors = outline.names, outline.errors
        self.outputs, self.ordinal = outline.outputs, outline.ordinal
        self.rows = self.draft.parameters(names, self.columns)
        self.columns_read = tuple(name for name in names if name not in self.rows)
        self.doubts = doubtful_names(self.rows, outline, self.columns)
        for name, reason in self.doubts.items():
            raise sk.ModelError(
                f"{name} is not assigned, and is not a column. {reason} If it is a new parameter, "
                "give it an initial value, or press Confirm."
            )
        structure = self.draft.structure(self.rows, self.errors, self.ordinal)
        self.others = tuple(self.draft.other_estimates(structure))
        return self.draft.model(structure)
