"""The search for a dose, as a page's table and figure."""

import re
from collections.abc import Mapping
from typing import Any

import saemkit as sk
from saemkit_widgets.controls._drawing import Drawing
from saemkit_widgets.controls._parts import Text
from saemkit_widgets.dosing._questions import Question
from saemkit_widgets.dosing._regimens import Regimens, amount_in
from saemkit_widgets.state._worker import Outcome, Worker, attempt
from saemkit_widgets.state.drafts._draft import number_in

_HOW = "It tries each strength at each interval, at steady state, by the first regimen's route."


class DoseFinder:
    choice: sk.DoseChoice | None = None

    def __init__(self) -> None:
        self._worker, self._text, self._drawing = Worker(), Text(), Drawing("doses")
        self.widgets = self._text, *self._drawing.widgets

    def clear(self, hint: str = _HOW) -> None:
        self._worker.stop()
        self.choice = None
        self._text.say(hint=hint)
        self._drawing.clear("")

    def start(self, question: Question, regimens: Regimens, texts: Mapping[str, str]) -> None:
        def read() -> dict[str, Any]:
            return (regimens.route(1) if question.fit.model.states else {}) | {
                "columns": regimens.columns(1),
                "amounts": list(map(amount_in, _listed(texts["amounts"]))),
                "intervals": [number_in(x, "An interval") for x in _listed(texts["intervals"])],
                "share": number_in(texts["share"] or "0.9", "The share"),
            }

        def done(outcome: Outcome) -> None:
            self.choice = outcome.value
            if outcome.value:
                self._text.show(outcome.value)
                self._drawing.draw(sk.plots.attainment, outcome.value, share=form.value["share"])
            elif not outcome.stopped:
                self._text.tell(outcome)

        self.clear("Working…")
        if (form := attempt(read)).fault:
            self._text.tell(form)
        else:
            self._worker.start(lambda: question.find_dose(**form.value), done)


def _listed(text: str) -> list[str]:
    """Parted by commas, but for those within brackets."""
    return [x.strip() for x in re.split(r",(?![^(]*\))", text) if x.strip()]
