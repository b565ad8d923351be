"""The seed and the settings of a fit."""

from functools import partial
from typing import Any

import saemkit as sk
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import (
    choice,
    entry,
    fields,
    heading,
    html_table,
    row,
    table_row,
)
from saemkit_widgets.state._fields import SETTINGS, literal_in, phases_in, setting_text
from saemkit_widgets.state.drafts._draft import tuning_of


class SettingsForm(Panel):
    _watched = ("tuning",)

    def _build(self) -> list[Any]:
        self._fields = {
            name: choice(label, [(words, x) for x, words in choices.items()], tooltip=hint)
            if choices
            else entry(label, tooltip=hint, placeholder="automatic" * (name == "chains"))
            for name, (label, hint, choices) in SETTINGS.items()
            if name != "schedule"
        }
        for name, widget in self._fields.items():
            self._on(widget, partial(self._set, name))
        self._phases = self._markup()
        presets = {"Defaults": sk.Settings(), "Textbook SAEM": sk.Settings.textbook()}
        buttons = (self._button(k, partial(self._preset, x)) for k, x in presets.items())
        return [
            self._message,
            fields(*self._fields.values()),
            heading("Phases"),
            self._phases,
            row(*buttons),
        ]

    def _refresh(self, changed: set[str]) -> None:
        tuning, shown = self._analysis.tuning, self._phases
        self._message.say(fault=self._analysis.faults.get("settings", ""))
        for name, widget in self._fields.items():
            widget.value = (
                tuning[name] if SETTINGS[name].choices else setting_text(name, tuning[name])
            )
        phases, rows = phases_in(tuning["schedule"]), []
        for k, (count, power) in enumerate(phases):
            name, edit = f"phase {k + 1}", partial(partial, self._edit_phase, k)
            parts = (
                shown.entry(f"Iterations of {name}", count, edit(0), "until the estimates settle"),
                shown.entry(f"Exponent of {name}", power, edit(1)),
                shown.button(
                    f"Remove {name}", partial(self._use, phases[:k] + phases[k + 1 :]), "Remove"
                )
                * (len(phases) > 1),
            )
            rows.append(table_row(str(k + 1), *parts))
        add = shown.button("Add a phase", partial(self._use, [*phases, ["100", "1"]]))
        shown.show(
            html_table(["", "Iterations", "Exponent of the gain", ""], rows), f"<p>{add}</p>"
        )

    def _set(self, name: str, text: str) -> None:
        self._analysis.change(tuning={**self._analysis.tuning, name: text})

    def _edit_phase(self, number: int, part: int, text: str) -> None:
        phases = phases_in(self._analysis.tuning["schedule"])
        phases[number][part] = text
        self._use(phases)

    def _use(self, phases: list[list[str]]) -> None:
        self._set("schedule", repr(tuple(tuple(map(literal_in, x)) for x in phases)))

    def _preset(self, settings: sk.Settings) -> None:
        seed = self._analysis.tuning["seed"]
        self._analysis.change(tuning=tuning_of(settings, 1) | {"seed": seed})
