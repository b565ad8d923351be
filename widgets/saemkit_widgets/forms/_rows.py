"""One parameter's line in the model's table."""

import math
from collections.abc import Callable
from typing import Any

import ipywidgets as w

from saemkit.data._cells import as_number
from saemkit.model._parameters import link_of
from saemkit_widgets.controls._parts import Text, choice, entry, offer, reveal, stack, styled, tick
from saemkit_widgets.state._worker import attempt
from saemkit_widgets.state.drafts._draft import Draft, ParameterDraft

HEADINGS = {
    "Name": "max-content",
    "Distribution": "minmax(96px, 112px)",
    "Initial value": "minmax(68px, 84px)",
    " ": "minmax(44px, 1fr)",
    "Fixed": "32px",
    "Between subjects": "48px",
    "Between occasions": "54px",
    "Correlated group": "56px",
    "Group for occasions": "56px",
}
_DISTRIBUTIONS = [
    (f"{x.lower()}-normal".lstrip("-"), f"{x}Normal") for x in ("Log", "", "Logit", "Probit")
]
_REACH = 3.5  # A slider's, each way: a factor of 30 for a log-normal parameter.


class ParameterRow:
    """`on(widget, handler)` binds a widget, and `edit(table, value)` changes the draft."""

    def __init__(self, name: str, on: Callable[..., Any], edit: Callable[[str, Any], None]) -> None:
        self._name, self._row, self._centre, self._slid = name, ParameterDraft(), 0.0, "?"
        self._fields = {
            "distribution": choice(f"Distribution of {name}", _DISTRIBUTIONS),
            "bounds": entry(f"Bounds of {name}", tooltip="Its lower and upper bound"),
            "initial": entry(f"Initial {name}", placeholder="automatic"),
            "fixed": tick(f"Fix {name}"),
            "iiv": tick(f"{name} varies between subjects"),
            "iov": tick(f"{name} varies between occasions"),
        }
        self._groups = {
            "blocks": choice(f"Group of {name}", tooltip="Those with one letter are correlated"),
            "blocks_iov": choice(f"Occasions' group of {name}"),
        }
        self._slider = w.FloatSlider(
            min=-_REACH, max=_REACH, step=0.01, readout=False, description=f"Slide {name}"
        )
        for key, widget in self._fields.items():
            on(styled(widget, "bare"), lambda value, key=key: edit("rows", {key: value}))
        for table, widget in self._groups.items():
            on(styled(widget, "bare"), lambda letter, table=table: edit(table, letter))
        on(styled(self._slider, "bare"), lambda x: edit("rows", {"initial": self._slide(x)}))
        distribution, bounds, initial, *rest = self._fields.values()
        first = [Text(name, "head"), stack(distribution, bounds), initial, self._slider]
        self.cells = [*first, *rest, *self._groups.values()]

    def show(self, row: ParameterDraft, draft: Draft) -> None:
        is_moved = (row.initial, row.distribution) != (self._slid, self._row.distribution)
        self._row = row
        for key, widget in self._fields.items():
            widget.value = getattr(row, key)
        reveal(self._fields["bounds"], row.distribution == "LogitNormal")
        for (table, widget), varies in zip(self._groups.items(), (row.iiv, row.iov), strict=True):
            letter = getattr(draft, table).get(self._name, "")
            offer(widget, [("\N{EN DASH}", ""), *sorted({*"ABCD", letter} - {""})], letter)
            widget.disabled = not varies
        if is_moved:  # By anything but the slider, which then starts from its middle.
            phi = attempt(
                lambda: link_of(self._parameter()).to_gaussian(as_number(row.initial))
            ).value
            self._centre = float(phi) if phi is not None and math.isfinite(phi) else 0.0
            self._slider.value, self._slid = 0, row.initial

    def _parameter(self) -> Any:
        return ParameterDraft(self._row.distribution, bounds=self._row.bounds).parameter(self._name)

    def _slide(self, position: float) -> str:
        size = (abs(self._centre) or 1) if self._row.distribution == "Normal" else 1
        self._slid = f"{link_of(self._parameter()).to_natural(self._centre + size * position):.4g}"
        return self._slid
