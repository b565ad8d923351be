"""Regimens side by side, as a table to type in. Each study has its own, since units differ."""

from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import numpy as np

import saemkit as sk
from saemkit._arguments import require_count
from saemkit._limits import DOSES_IN_A_ROW
from saemkit.data._cells import as_number
from saemkit.data._dataset import table_of
from saemkit.doses._people import covariates_read
from saemkit_widgets.controls._markup import Markup
from saemkit_widgets.controls._parts import html_table, table_row
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state.drafts._draft import as_text, number_in

_MOST = 4
_OF_DOSES = {"amount": "Dose", "count": "Number of doses", "every": "Interval"}
_OF_DOSES |= {"loading": "First dose", "duration": "Infused over"}
_OF_DOSES |= {"into": "Into", "steady": "At steady state"}
_AS_IN_DATA = "as in data"
_HINTS = {"loading": "the same", "duration": "at once"}


class Regimens:
    """Its fields are among the analysis's choices."""

    def __init__(self, analysis: Analysis, fit: sk.Fit) -> None:
        self._analysis, self._fit, table = analysis, fit, table_of(fit.data)
        self.prefix = f"regimen {fit.data.checksum[:8]}"
        self._columns = covariates_read(fit)
        self._rows = {"name": "Name"} | (_OF_DOSES if fit.model.states else {})
        self._rows |= {f"column {x}": x for x in self._columns}
        self._options = {f"column {x}": table.levels_in_use(x) for x in self._columns}
        self._options = {k: [_AS_IN_DATA, *x] for k, x in self._options.items() if x}
        self._options["into"] = list(fit.model.states)
        if len(fit.model.states) == 1:
            del self._rows["into"]
        amounts = table.role("amt")[table.dose_rows]
        self._defaults = {"amount": as_text(np.median(amounts) if len(amounts) else None)}
        self._defaults |= {"count": "1"}

    def read(self, start: float = 0) -> dict[str, list[Any]]:
        """For `sk.compare_doses`. The first doses are at `start`."""
        found = {self._name(k): [*self._doses(k, start), self.columns(k)] for k in self._numbers}
        if len(found) < len(self._numbers):
            raise sk.SaemkitError("Two regimens have the same name. Change one.")
        return found

    def described(self) -> list[str]:
        """For a reader who does not see the form."""
        fields = [(field, label) for field, label in self._rows.items() if field != "name"]
        filled = {
            self._name(k): [f"{x}: {text}." for f, x in fields if (text := self._text(f, k))]
            for k in self._numbers
        }
        return [" ".join([f"{name}.", *texts]) for name, texts in filled.items()]

    def columns(self, k: int) -> dict[str, Any]:
        texts = {x: self._text(f"column {x}", k) for x in self._columns}
        return {
            x: text if f"column {x}" in self._options else amount_in(text)
            for x, text in texts.items()
            if text not in ("", _AS_IN_DATA)
        }

    def route(self, k: int) -> dict[str, Any]:
        duration = number_in(self._text("duration", k), self._label("duration", k), False)
        return {"into": self._text("into", k), "duration": duration}

    def show(self, shown: Markup, changed: Callable[[], None]) -> None:
        def act(action: Callable[..., None], *arguments: Any) -> None:
            action(*arguments)
            self.show(shown, changed)
            changed()

        def cell(field: str, k: int) -> str:
            label, text = self._label(field, k), self._text(field, k)
            put = partial(act, self._put, field, k)
            if field in self._options:
                return shown.choice(label, self._options[field], text, put)
            if field == "steady":
                return shown.tick(label, bool(text), lambda is_on: put("yes" * is_on))
            hint = _AS_IN_DATA if field.startswith("column") else _HINTS.get(field, "")
            return shown.entry(label, text, put, self._name(k) if field == "name" else hint)

        numbers = self._numbers
        rows = [table_row(escape(x), *(cell(f, k) for k in numbers)) for f, x in self._rows.items()]
        add = shown.button("Add a regimen", partial(act, self._add)) if len(numbers) < _MOST else ""
        removals = (
            shown.button(f"Remove regimen {k}", partial(act, self._remove, k), "Remove")
            for k in numbers
            if len(numbers) > 1
        )
        shown.show(html_table([], [*rows, table_row(add, *removals)], "sk-regimens"))

    @property
    def _numbers(self) -> range:
        count: Any = self._analysis.choices.get(f"{self.prefix} number")
        return range(1, 1 + (int(count) if count in range(1, _MOST + 1) else 1))

    def _key(self, field: str, k: int) -> str:
        return f"{self.prefix} {field}" if k == 1 else f"{self.prefix} #{k} {field}"

    def _label(self, field: str, k: int) -> str:
        return f"{_OF_DOSES.get(field) or self._rows[field]} of regimen {k}"

    def _text(self, field: str, k: int) -> str:
        text = str(self._analysis.choices.get(self._key(field, k), self._defaults.get(field, "")))
        options = self._options.get(field)
        return text.strip() if not options or text in options else options[0]

    def _name(self, k: int) -> str:
        return self._text("name", k) or f"Regimen {k}"

    def _put(self, field: str, k: int, text: str) -> None:
        self._analysis.choose(self._key(field, k), text)

    def _add(self) -> None:
        last = len(self._numbers)
        self._rearrange([*self._numbers, last])
        self._put("name", last + 1, "")

    def _remove(self, number: int) -> None:
        self._rearrange([k for k in self._numbers if k != number])

    def _rearrange(self, sources: list[int]) -> None:
        moved: dict[str, Any] = {f"{self.prefix} number": len(sources)}
        for k, source in enumerate(sources, 1):
            moved |= {self._key(field, k): self._text(field, source) for field in self._rows}
        self._analysis.change(choices={**self._analysis.choices, **moved})

    def _doses(self, k: int, start: float) -> list[sk.Dose]:
        if not self._fit.model.states:
            return []

        def number(field: str) -> Any:
            return number_in(self._text(field, k), self._label(field, k))

        count, is_steady = (
            int(x) if (x := number("count")) == int(x) else x,
            self._text("steady", k),
        )
        require_count(self._label("count", k), count, 1)
        if count > DOSES_IN_A_ROW:
            raise sk.SaemkitError(f"Give at most {DOSES_IN_A_ROW:,} doses.")
        amount, route = amount_in(self._text("amount", k)) or number("amount"), self.route(k)
        every, loading = (
            number("every") if count > 1 or is_steady else None,
            self._text("loading", k),
        )
        if not loading:
            steady = bool(is_steady)
            return [sk.Dose(amount, start, every=every, count=count, steady_state=steady, **route)]
        if is_steady:
            raise sk.SaemkitError(f"{self._name(k)} is at steady state, so it has no first dose.")
        doses = [sk.Dose(amount_in(loading), start, **route)]
        if count > 1:
            gap = every if count > 2 else None
            doses.append(sk.Dose(amount, start + (every or 0), every=gap, count=count - 1, **route))
        return doses


def amount_in(text: str) -> float | str:
    """A number, or else an expression in covariates."""
    return text if np.isnan(number := as_number(text)) else number
