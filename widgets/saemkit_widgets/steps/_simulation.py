"""What the fitted model predicts for new regimens, and which dose meets a target."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import ipywidgets as w

import saemkit as sk
from saemkit._summary import Caution, Summary
from saemkit.doses._comparison import shown_attainment
from saemkit_widgets.controls._drawing import Drawing
from saemkit_widgets.controls._figure import Figure
from saemkit_widgets.controls._links import Links
from saemkit_widgets.controls._panel import NO_FIT, Panel
from saemkit_widgets.controls._parts import (
    Text,
    areas,
    card,
    choice,
    entry,
    fields,
    heading,
    mark,
    offer,
    pages,
    put,
    reveal,
    row,
    styled,
    tick,
)
from saemkit_widgets.dosing._bands import bands_of, show_bands
from saemkit_widgets.dosing._choices import (
    ENTRIES,
    MOST_SUBJECTS,
    USUAL_COUNT,
    WHO,
    DoseChoices,
    shared_key,
)
from saemkit_widgets.dosing._finding import DoseFinder
from saemkit_widgets.dosing._questions import Answers, Question, write_results, write_trial
from saemkit_widgets.state._worker import Outcome, Worker, attempt

_MEASURES = "A target may use auc, cmax, tmax, cmin, cavg, ctrough, time_above and covariates."
_PATIENT = "The patient is from the Data step. Times count from its last record, at {:g}."


class SimulationPanel(Panel):
    """Compares regimens by a fit. It gives `comparison`, and after Simulate data, `simulated`.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.SimulationPanel(fit).simulated is None
        True
    """

    _watched = ("source", "runs", "number")
    comparison: sk.DoseComparison | None = None
    simulated: sk.Dataset | None = None

    def _build(self) -> list[Any]:
        self._worker, self._writer = Worker(), Worker()
        self._figure, self._frame = Figure("regimens"), tuple[Any, ...]()
        self._shown: tuple[Any, ...] = ()
        self._question: Question | None = None
        self._answers: Answers = {}
        self._table, self._empty, self._hint = self._markup(), Text(NO_FIT, "empty"), Text()
        self._results, self._shares, self._written = Text(), Text(), Text()
        self._attainment, self._effects = Drawing("attainment"), Drawing("exposure-effects")
        self._finder, self._links = DoseFinder(), Links()
        self._entries = {k: entry(x, placeholder=hint) for k, (x, hint) in ENTRIES.items()}
        for name, widget in self._entries.items():
            self._on(widget, partial(self._enter, name))
        own = {"who": choice("Subjects", WHO)}
        own |= {
            "count": w.BoundedIntText(USUAL_COUNT, min=1, max=MOST_SUBJECTS, description="How many")
        }
        own |= {"patient": choice("Patient"), "output": choice("Output")}
        own |= {"uncertainty": tick("With an interval"), "by": choice("By")}
        own |= {"log": tick("Log axis"), "error": tick("With residual error")}
        self._fields = f = {k: self._keep(shared_key(k), x, self._ask) for k, x in own.items()}
        f |= self._entries
        exports = (
            self._button("Write tables", self._write),
            self._button("Simulate data", self._simulate),
        )
        form = card(
            heading("Regimens"), self._table, heading("Population"),
            fields(f["who"], f["patient"], f["count"], styled(f["only"], "double")), self._hint,
            heading("Exposure"), fields(f["start"], f["end"], f["above"], f["output"]),
            styled(row(f["target"]), "stretched"), Text(_MEASURES, "hint"),
            row(*exports), self._written, self._links,
        )  # fmt: skip
        finding = row(
            f["amounts"],
            f["intervals"],
            styled(f["share"], "short"),
            self._button("Find", self._find),
        )
        shown = {
            "Curves": [row(f["log"], f["error"]), self._figure, styled(self._results, "exposure")],
            "Attainment": [row(f["by"], f["uncertainty"]), self._shares, *self._attainment.widgets],
            "Find a dose": [finding, *self._finder.widgets],
            "Covariates' effects": self._effects.widgets,
        }
        self._pages = self._keep("simulation page", pages(shown), self._show_page)
        self._body = areas("narrow-wide", form, self._pages)
        return [self._empty, self._body, self._message]

    def _refresh(self, changed: set[str]) -> None:
        reveal(self._body, fit := self.fit)
        reveal(self._empty, not fit)
        if fit is None:
            self._shown = ()
            self._message.say()
        run = self._analysis.run
        if fit is None or self._shown == (shown := (fit, self.data, run and run.bootstrap)):
            return
        self._shown, self.simulated = shown, None
        self._fill(fit)
        self._ask()

    def _fill(self, fit: sk.Fit) -> None:
        self._choices = choices = DoseChoices(self._analysis, fit)
        choices.regimens.show(self._table, self._ask)
        for name, options in choices.options.items():
            offer(self._fields[name], options)
        for name, value in choices.stored().items():
            put(self._fields[name], value)

    def _enter(self, name: str, text: str) -> None:
        self._analysis.choose(self._choices.key(name), text)
        if name in ("amounts", "intervals", "share"):
            self._finder.clear()
        else:
            self._ask()

    def _ask(self) -> None:
        """Nothing stays on show that is not the answer to what the form now says."""
        self._worker.stop()
        outcome = attempt(self._read)
        self._question = question = outcome.value
        self._finder.clear()
        if question is None:
            return self._answer(None, outcome)
        known, frame = self._answers, self._frame
        view = [self._fields[x].value for x in ("error", "log")]

        def work() -> Any:
            found, answers = question.compare(known)
            return found, answers, bands_of(found, frame, *view)

        mark(self._pages, "dim", True)
        return self._worker.start(work, partial(self._answer, question))

    def _read(self) -> Question | None:
        if (fit := self.fit) is None:
            return None
        own = {name: x.value for name, x in self._fields.items()}
        who, start = own["who"], self._choices.start(own)
        self._hint.say(hint="" if start is None else _PATIENT.format(start))
        shown = {"patient": who == "patient", "only": who != "patient", "by": who != "patient"}
        shown |= {"count": who != "individual", "uncertainty": who in ("random", "none")}
        for name, is_shown in (shown | {"output": len(fit.model.outputs) > 1}).items():
            reveal(self._fields[name], is_shown)
        return self._choices.question(own)

    def _answer(self, question: Question | None, outcome: Outcome) -> None:
        if question is not self._question:
            return
        mark(self._pages, "dim", False)
        self.comparison, self._answers, bands = outcome.value or (None, self._answers, None)
        self._message.say(fault=outcome.fault, caution=getattr(self.comparison, "warnings", ()))
        self._results.show(self.comparison and _without_cautions(self.comparison))
        self._frame = bands.frame if bands else ()
        if bands:
            show_bands(self._figure, bands)
        else:
            self._figure.item = ""
        self._show_page()

    def _show_page(self) -> None:
        found, question, page = self.comparison, self._question, self._pages.selected_index
        if page == 1 and found and question and question.aim["target"]:
            by = None if question.patient else self._fields["by"].value or None
            outcome = attempt(lambda: shown_attainment(found.attainment(by)))
            self._shares.show(outcome.value)  # The figure's place shows any fault.
            self._attainment.draw(sk.plots.attainment, found, by)
        else:
            self._shares.say()
            self._attainment.clear("Give a target, to see who meets it.")
        if page == 3 and found and question:
            self._effects.draw(_exposure_effects, question)
        else:
            self._effects.clear("")

    def _find(self) -> None:
        if self._question:
            texts = {name: widget.value for name, widget in self._entries.items()}
            self._finder.start(self._question, self._choices.regimens, texts)

    def _write(self) -> None:
        if results := {
            k: x for k, x in {"": self.comparison, "found": self._finder.choice}.items() if x
        }:
            self._export(partial(write_results, results))

    def _simulate(self) -> None:
        if (question := self._question) is None:
            return
        if question.patient:
            raise sk.SaemkitError("Simulated data are of new subjects. Choose virtual ones first.")

        def write(folder: Path) -> Path:
            self.simulated = trial = question.trial()
            return write_trial(trial, folder)

        self._export(write)

    def _export(self, write: Any) -> None:
        home = self._analysis.folder

        def done(outcome: Outcome) -> None:
            self._written.tell(outcome)
            self._links.show([outcome.value] if outcome.value else [])

        self._written.say(hint="Writing…")
        folder = (home / "exports" if home else Path("results")).absolute()
        self._writer.start(partial(write, folder), done)


def _without_cautions(found: sk.DoseComparison) -> Summary:
    """Those are shown below the form."""
    summary = found.summary()
    return replace(summary, parts=tuple(x for x in summary.parts if not isinstance(x, Caution)))


def _exposure_effects(question: Question) -> Any:
    return sk.plots.exposure_effects(question.exposure_effects())
