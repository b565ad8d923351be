"""Fit, Stop and the status line."""

from typing import Any

import ipywidgets as w

from saemkit._progress import Progress
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import Text, reveal, styled
from saemkit_widgets.state._analysis import FORM
from saemkit_widgets.state._worker import Outcome

_DEVIANCE = "\N{MINUS SIGN}2LL"
_UNDO = "Bring back the forms as they were before a file, a model or a run replaced them"


class Bar(Panel):
    _watched = (*FORM, "runs", "number", "task", "news", "ended")

    def _build(self) -> list[Any]:
        self._is_open, self._status = True, styled(Text(), "status")
        self._fit = self._button("Fit", self._analysis.start_fit, button_style="primary")
        self._stop = self._button("Stop", self._analysis.stop)
        self._undo = self._button("Undo", self._analysis.undo, tooltip=_UNDO)
        self._progress = w.FloatProgress(max=1, layout={"width": "130px", "flex": "none"})
        parts = [self._fit, self._stop, self._status, self._progress, self._undo]
        return [styled(w.HBox(parts), "bar"), self._message]

    def _refresh(self, changed: set[str]) -> None:
        analysis = self._analysis
        self._fit.disabled, self._stop.disabled = bool(analysis.task), not analysis.task
        reveal(self._progress, analysis.task)
        reveal(self._undo, analysis.earlier and not analysis.task)
        task, outcome = analysis.ended if "ended" in changed else ("", Outcome())
        self._message.say(fault=outcome.fault * (task == "fit"))
        parts = [f"{_DEVIANCE}: not fitted yet."] * (not analysis.task)
        if run := analysis.run:
            deviance = f"{_DEVIANCE} {-2 * run.fit.loglik:.2f}"
            parts = [f"Run {run.number}: {deviance}, BIC {run.fit.bic:.2f}."]
            parts += ["Did not converge."] * (not run.fit.converged)
            parts += ["Stale: the forms have changed."] * (not analysis.task and analysis.is_stale)
        if analysis.task:
            stage, done, total, _, unit = (
                analysis.news[-1] if analysis.news else Progress("Starting")
            )
            self._progress.value = done / total if total else 0
            count = f"{done} {unit}" if unit else f"{done} of {total}"
            parts.append(f"{stage}: {count}" if total else stage.rstrip(".") + "…")
        self._status.say(plain=" ".join(parts + ["Stopped."] * outcome.stopped))
