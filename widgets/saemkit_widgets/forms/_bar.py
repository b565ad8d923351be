"""Fit, Stop, and the run in view with its main figures."""

from html import escape
from typing import Any

import ipywidgets as w

from saemkit._progress import Progress
from saemkit._summary import counted
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import Text, choice, offer, paragraph, reveal, styled
from saemkit_widgets.state._analysis import FORM
from saemkit_widgets.state._run import Run
from saemkit_widgets.state._worker import attempt

DEVIANCE = "\N{MINUS SIGN}2LL"
_UNDO = "Bring back the forms as they were before a file, a model or a run replaced them"
_UNSAVED = "Not saved. {} Keep this window open and make room: it tries again by itself."
_COMPILING = "Compiling the engine in the background. This happens once, and you can work on."


class Bar(Panel):
    _watched = (
        *FORM,
        "runs",
        "number",
        "task",
        "news",
        "ended",
        "is_compiling",
        "unsaved",
        "unread",
    )

    def _build(self) -> list[Any]:
        analysis = self._analysis
        self._is_open, self._status, self._figures = True, styled(Text(), "status"), Text()
        self._fit = self._button("Fit", analysis.start_fit, button_style="primary")
        self._stop = self._button("Stop", analysis.stop)
        self._undo = self._button("Undo", analysis.undo, tooltip=_UNDO)
        self._run = self._on(choice("Run in view"), lambda x: analysis.change(number=x))
        self._progress, self._fault = w.FloatProgress(max=1), ""
        parts = [self._fit, self._stop, styled(self._run, "bare", "run"), self._figures]
        styled(self, "top")
        return [
            styled(w.HBox([*parts, self._status, self._undo, self._progress]), "bar"),
            self._message,
        ]

    def _refresh(self, changed: set[str]) -> None:
        analysis, run = self._analysis, self._analysis.run
        self._fit.disabled, self._stop.disabled = bool(analysis.task), not analysis.task
        self._undo.disabled = not analysis.earlier or bool(analysis.task)
        reveal(self._progress, analysis.task)
        reveal(self._run, run)
        if changed & {"runs", "number"}:
            offer(
                self._run,
                [(x.title, x.number) for x in reversed(analysis.kept_runs)],
                analysis.number,
            )
            self._figures.show(run and _figures(run, analysis.numbered(run.parent)))
        task, outcome = analysis.ended
        if changed & {*FORM, "ended"}:  # A fit's fault stays until a form is changed.
            self._fault = outcome.fault * ("ended" in changed and task in ("fit", "starts"))
        staleness = attempt(lambda: analysis.is_stale)
        unsaved = _UNSAVED.format(analysis.unsaved)
        self._message.say(
            fault=[unsaved * bool(analysis.unsaved), self._fault, staleness.fault],
            caution=analysis.unread,
        )
        chips = [paragraph(*run_status(run))] if run else []
        chips += [paragraph("Stale: the forms differ", "stale")] * bool(staleness.value)
        words = [self._news() if analysis.task else "Nothing is fitted yet." * (not run)]
        words += ["Stopped."] * (outcome.stopped and "ended" in changed)
        words += [_COMPILING] * (analysis.is_compiling and not analysis.task)
        self._status.show(*chips * (not analysis.task), paragraph(" ".join(words), "hint"))

    def _news(self) -> str:
        news = self._analysis.news
        stage, done, total, _, unit = news[-1] if news else Progress("Starting")
        self._progress.value = done / total if total else 0
        count = f"{done} {unit}" if unit else f"{done} of {total}"
        return f"{stage}: {count}" if total else stage.rstrip(".") + "…"


def run_status(run: Run) -> tuple[str, str]:
    """Its words, and their kind."""
    if not run.criteria.converged:
        return "Did not converge", "failed"
    count = len(run.criteria.concerns)
    return (counted(count, "warning"), "warned") if count else ("Converged", "converged")


def signed(change: float | None) -> str:
    return "" if change is None else f"{change:+z.2f}".replace("-", "\N{MINUS SIGN}")


def _figures(run: Run, parent: Run | None) -> str:
    figures = {DEVIANCE: f"{run.criteria.deviance:.2f}"}
    figures |= {f"from run {run.parent}": signed(run.change_from(parent))}
    figures |= {"BICc": f"{run.criteria.bicc:.2f}"}
    parts = (f"<div><dt>{escape(k)}</dt><dd>{x}</dd></div>" for k, x in figures.items() if x)
    return f'<dl class="sk-figures">{"".join(parts)}</dl>'
