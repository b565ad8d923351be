"""The one object that the panels share: what the forms hold, what follows from it, and the runs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import saemkit as sk
from saemkit._progress import Progress
from saemkit.data._dataset import table_of
from saemkit_widgets.state._draft import (
    Draft,
    ParameterDraft,
    doubtful_names,
    read_tuning,
    tuning_of,
)
from saemkit_widgets.state._source import Source
from saemkit_widgets.state._worker import FORMS, Outcome, Worker, attempt

FORM = ("source", "draft", "tuning")


@dataclass(frozen=True, eq=False)
class Run:
    """A fit, with the forms as they were when it was started."""

    number: int
    parent: int | None
    source: Source
    draft: Draft
    fit: sk.Fit
    bootstrap: sk.Bootstrap | None = None
    strata: str | None = None  # The bootstrap's.
    posterior: sk.Posterior | None = None

    @property
    def form(self) -> dict[str, Any]:
        tuning = tuning_of(self.fit.settings, self.fit.seed)
        return {"source": self.source, "draft": self.draft, "tuning": tuning}


class Analysis:
    """Change it only by `change`. What a faulty form cannot give is None, with the reason."""

    source: Source
    draft: Draft
    tuning: Mapping[str, str] = tuning_of(sk.Settings(), 1)
    runs: tuple[Run, ...] = ()
    number: int | None = None  # Of the run in view.
    earlier: Mapping[str, Any] = {}  # The forms, before they were last overwritten.
    subject: str = ""  # The one that is selected.
    task: str = ""  # The long work under way.
    news: tuple[Progress, ...] = ()  # Its latest reports.
    ended: tuple[str, Outcome] = ("", Outcome())  # The last long work, and how it ended.

    data: sk.Dataset | None = None
    model: sk.Model | None = None
    settings: tuple[sk.Settings, int] | None = None
    rows: Mapping[
        str, ParameterDraft
    ] = {}  # The parameters of the last equations that could be read.
    doubts: Mapping[str, str] = {}  # New parameters that may be slips, each with the reason.
    columns_read: tuple[str, ...] = ()
    errors: Mapping[str, str] = {}
    others: tuple[str, ...] = ()  # The names of the other estimates.

    def __init__(self, source: Source, draft: Draft) -> None:
        self.faults: dict[str, str] = {}  # By part of the form.
        self._watchers: list[tuple[set[str], Callable[[set[str]], None]]] = []
        self._worker = Worker()
        self.change(source=source, draft=draft, tuning=self.tuning)

    def watch(self, names: tuple[str, ...], callback: Callable[[set[str]], None]) -> None:
        self._watchers.append((set(names), callback))

    def change(self, **values: Any) -> None:
        with FORMS:
            changed = {k for k, value in values.items() if vars(self).get(k, self) is not value}
            vars(self).update(values)
            if "source" in changed:
                self.data, self.subject = self._derived("data", lambda: self.source.data), ""
            if changed & {"source", "draft"}:
                self.model = self._derived("model", self._read_model)
            if "tuning" in changed:
                self.settings = self._derived("settings", lambda: read_tuning(self.tuning))
            for names, callback in list(self._watchers):
                if names & changed:
                    callback(changed)

    def overwrite(self, **values: Any) -> None:
        """A change that replaces what the user typed, and so can be undone."""
        self.change(earlier={name: getattr(self, name) for name in FORM}, **values)

    def undo(self) -> None:
        self.overwrite(**self.earlier)

    @property
    def run(self) -> Run | None:
        return None if self.number is None else self.runs[self.number - 1]

    @property
    def columns(self) -> list[str]:
        table = self.data or attempt(lambda: self.source.cells).value
        return table_of(table).columns if table else []

    @property
    def is_stale(self) -> bool:
        """Whether the run in view is of something other than what the forms now say."""
        if (run := self.run) is None:
            return False
        same_data = (
            self.data is run.fit.data or self.source == run.source or self.data == run.fit.data
        )
        same_model = self.model is not None and (
            Draft.of(self.model) == Draft.of(run.fit.model)
            and list(self.model.parameters) == list(run.fit.model.parameters)
        )
        return not (same_data and same_model and self.settings == (run.fit.settings, run.fit.seed))

    def add(self, fit: sk.Fit) -> None:
        """A fit that was made elsewhere."""
        run = Run(len(self.runs) + 1, self.number, Source.of(fit.data), Draft.of(fit.model), fit)
        self.change(runs=(*self.runs, run), number=run.number, **run.form)

    def go_back(self, number: int) -> None:
        self.overwrite(number=number, subject="", **self.runs[number - 1].form)

    def start_fit(self) -> None:
        data, model, form, parent = self.data, self.model, (self.source, self.draft), self.number
        if data is None or model is None or self.settings is None:
            part, fault = next(iter(self.faults.items()))
            self.change(ended=("fit", Outcome(fault=f"Mend the {part} first. {fault}")))
            return
        settings, seed = self.settings

        def keep(fit: sk.Fit) -> dict[str, Any]:
            run = Run(len(self.runs) + 1, parent, *form, fit)
            return {"runs": (*self.runs, run), "number": run.number}

        self._start("fit", lambda: sk.fit(model, data, seed=seed, settings=settings), keep)

    def start_on_run(self, task: str, work: Callable[[sk.Fit], Any], **more: Any) -> None:
        """Its result becomes the field `task` of the run that is now in view."""
        if (run := self.run) is None:
            raise sk.SaemkitError("Fit a model first.")

        def keep(result: Any) -> dict[str, Any]:
            runs = (
                replace(x, **{task: result}, **more) if x.number == run.number else x
                for x in self.runs
            )
            return {"runs": tuple(runs)}

        self._start(task, lambda: work(run.fit), keep)

    def stop(self) -> None:
        self._worker.stop()
        self.change(news=(Progress("Stopping"),))

    def _start(
        self, task: str, work: Callable[[], Any], keep: Callable[[Any], dict[str, Any]]
    ) -> None:
        def done(outcome: Outcome) -> None:
            kept = {} if outcome.value is None else keep(outcome.value)
            self.change(task="", news=(), ended=(task, outcome), **kept)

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
        self.rows = self.draft.parameters(names, self.columns)
        self.columns_read = tuple(name for name in names if name not in self.rows)
        self.doubts = doubtful_names(self.rows, outline, self.columns)
        for name, reason in self.doubts.items():
            raise sk.ModelError(
                f"{name} is not assigned, and is not a column. {reason} If it is a new parameter, "
                "give it an initial value, or press Confirm."
            )
        structure = self.draft.structure(self.rows, self.errors)
        self.others = tuple(self.draft.other_estimates(structure))
        return self.draft.model(structure)
