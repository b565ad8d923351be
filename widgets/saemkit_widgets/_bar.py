"""Fit, Stop and the status line."""

from typing import Any

import ipywidgets as w

from saemkit_widgets._panel import Panel
from saemkit_widgets._parts import Text, reveal, styled
from saemkit_widgets._session import FORM

_DEVIANCE = "\N{MINUS SIGN}2LL"
_DOING = {"fit": "Fitting", "bootstrap": "Bootstrap", "posterior": "Posterior"}


class Bar(Panel):
    _watched = (*FORM, "runs", "number", "task", "news", "ended")

    def _build(self) -> list[Any]:
        self._is_open, self._status = True, styled(Text(), "status")
        self._fit = self._button("Fit", self._session.start_fit, button_style="primary")
        self._stop = self._button("Stop", self._session.stop)
        self._progress = w.FloatProgress(max=1, layout={"width": "130px", "flex": "none"})
        bar = styled(w.HBox([self._fit, self._stop, self._status, self._progress]), "bar")
        return [bar, self._message]

    def _refresh(self, changed: set[str]) -> None:
        session, (task, outcome) = self._session, self._session.ended
        self._fit.disabled, self._stop.disabled = bool(session.task), not session.task
        reveal(self._progress, session.task)
        parts = [f"{_DEVIANCE}: not fitted yet."]
        if run := session.run:
            parts = [
                f"Run {run.number}: {_DEVIANCE} {-2 * run.fit.loglik:.2f}, BIC {run.fit.bic:.2f}."
            ]
            parts += ["Did not converge."] * (not run.fit.converged)
            parts += ["Stale: the forms have changed."] * session.is_stale
        if session.task:
            last = session.news[-1] if session.news else None
            self._progress.value = last.done / last.total if last and last.total else 0
            count = (
                f" {last.done} of {last.total}"
                if last and last.total and session.task != "fit"
                else ""
            )
            parts = [
                *parts[: bool(run)],
                f"{_DOING[session.task]}… {last.stage if last else ''}{count}",
            ]
        parts += ["Stopped."] * outcome.stopped
        self._status.say(plain=" ".join(parts))
        if "ended" in changed or changed & set(FORM):
            self._message.say(fault=outcome.fault * (task == "fit" and "ended" in changed))
