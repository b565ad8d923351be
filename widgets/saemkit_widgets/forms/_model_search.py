"""The search for a pharmacokinetic model of the data in the form."""

from typing import Any

import saemkit as sk
from saemkit.inference.building._structures import CHOICES
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import Text, grid, growing, paragraphs, row, tick

_HOW = (
    "It needs only the data. It changes the structure, the random effects and the error, one at a "
    "time, until the BICc falls no more. The models that it takes, and near ties, become runs."
)
_WORDS = {"bolus": "bolus or infusion", "none": "no delay", "michaelis-menten": "saturable"}


class ModelSearchForm(Panel):
    _watched = ("runs", "number", "task", "ended")

    def _build(self) -> list[Any]:
        self._ticks = {
            part: {
                x: self._keep(f"search {part} {x}", tick(_WORDS.get(x, str(x)), True)) for x in own
            }
            for part, own in CHOICES.items()
        }
        cells = (
            x for k, own in self._ticks.items() for x in (Text(k.title(), "hint"), *own.values())
        )
        self._go = self._button("Search for a model", self._search)
        self._every = self._keep("search log", tick("Show every step"), self._show)
        self._log = growing(Text())
        choices = grid("repeat(4, max-content)", *cells)
        return [choices, row(self._go, self._every), self._message, self._log]

    def _refresh(self, changed: set[str]) -> None:
        (task, outcome), self._go.disabled = self._analysis.ended, bool(self._analysis.task)
        self._message.say(fault=outcome.fault * (task == "models"))
        self._show()

    def _show(self) -> None:
        found = (run := self._analysis.run) and run.result("models")
        self._every.disabled = not found
        if found and self._every.value:
            steps = found.table().set_index("step")[["change", "BICc", "reason"]]
            self._log.show(steps.assign(BICc=steps["BICc"].map("{:.1f}".format).replace("nan", "")))
        else:
            self._log.show(found or paragraphs(hint=_HOW))

    def _search(self) -> None:
        options: dict[str, Any] = {}
        for part, ticks in self._ticks.items():
            if not (chosen := [x for x, widget in ticks.items() if widget.value]):
                raise sk.SaemkitError(f"Tick at least one choice of {part}.")
            # With all of them, the doses may rule some out.
            options[part] = chosen if len(chosen) < len(ticks) else None
        self._analysis.start_model_search(options)
