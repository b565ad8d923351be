"""The Simulation step's fields: what they hold, and the question that they ask."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import saemkit as sk
from saemkit.data._dataset import table_of
from saemkit_widgets.dosing._questions import Question
from saemkit_widgets.dosing._regimens import Regimens, amount_in
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state.drafts._draft import as_text, number_in

WHO = [("virtual", "random"), ("as fitted", "individual"), ("typical", "none")]
WHO += [("one patient", "patient")]
USUAL_COUNT, MOST_SUBJECTS = 1000, 100_000
# Each study has its own texts. A field's key, its label, and what an empty one shows.
ENTRIES = {
    "start": ("From time", ""),
    "end": ("To time", ""),
    "target": ("Target", "10 < ctrough < 20"),
    "above": ("Level for time_above", "none"),
    "only": ("Only where", "everyone"),
    "amounts": ("Strengths", "100, 200, 3 * WT"),
    "intervals": ("Intervals", "12, 24"),
    "share": ("Share on target", "0.9"),
}


class DoseChoices:
    def __init__(self, analysis: Analysis, fit: sk.Fit) -> None:
        self._analysis, self._fit, self._patients = analysis, fit, analysis.data or fit.data
        self.regimens = Regimens(analysis, fit)
        self.options: dict[str, list[tuple[str, str]]] = {
            "who": WHO,
            "output": [(x, x) for x in fit.model.outputs],
            "patient": [(str(x), str(x)) for x in self._patients.subjects],
            "by": [("none", ""), *((x, x) for x in table_of(fit.data).covariate_columns)],
        }

    def key(self, name: str) -> str:
        return f"{self.regimens.prefix} {name}" if name in ENTRIES else shared_key(name)

    def stored(self) -> dict[str, Any]:
        """What was chosen in each field, if it still can be, and otherwise its default."""
        choices, times = self._analysis.choices, self._fit.data.observations["time"]
        window = {"start": as_text(min(times.min(), 0)), "end": as_text(times.max())}
        found: dict[str, Any] = {
            name: str(choices.get(self.key(name), window.get(name, ""))) for name in ENTRIES
        }
        for name, options in self.options.items():
            values, value = [x for _, x in options], choices.get(self.key(name))
            found[name] = value if value in values else values[0]
        count = choices.get(self.key("count"))
        found["count"] = min(max(count, 1), MOST_SUBJECTS) if type(count) is int else USUAL_COUNT
        return found | {"uncertainty": choices.get(self.key("uncertainty")) is True}

    def start(self, fields: Mapping[str, Any]) -> float | None:
        """A patient's last record, from which the times of new doses count."""
        if fields["who"] != "patient" or not self._fit.model.states:
            return None
        table = table_of(self._patients)
        rows = table.timeline.rows
        own = rows[table.ids[rows] == table.choose_subjects(fields["patient"])[0]]
        return float(table.role("time")[own[-1]])

    def question(self, fields: Mapping[str, Any]) -> Question:
        now, run, above = self.start(fields) or 0, self._analysis.run, fields["above"].strip()
        between = [now + number_in(fields[x], ENTRIES[x][0]) for x in ("start", "end")]
        return Question(
            fit=self._fit,
            regimens=self.regimens.read(now),
            effects=fields["who"],
            subjects=fields["count"],
            condition=fields["only"].strip(),
            patient=(self._patients, fields["patient"]) if fields["who"] == "patient" else None,
            uncertainty=fields["uncertainty"] and ((run and run.bootstrap) or True),
            shared={"between": between, "output": fields["output"], "seed": self._fit.seed},
            aim={
                "target": fields["target"].strip() or None,
                "above": amount_in(above) if above else None,
            },
        )

    def compared(self) -> sk.DoseComparison | None:
        """What the step would show, with notes of what was asked. None if nothing was typed."""
        if not any(key.startswith(self.regimens.prefix) for key in self._analysis.choices):
            return None
        question = self.question(self.stored())
        (found, _), notes = question.compare({}), self.regimens.described()
        if question.condition and not question.patient:
            notes.append(f"The subjects have {question.condition}.")
        return replace(found, notes=(*found.notes, *notes))


def shared_key(name: str) -> str:
    """Among the analysis's choices, that of a field which all studies share."""
    return f"regimen {name}"
