"""Choosing a model: pharmacokinetics from its parts, or another kind from the library."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import saemkit as sk
from saemkit.library._structures import TRANSITS
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import choice, fields, styled
from saemkit_widgets.state._examples import LIBRARY
from saemkit_widgets.state._structure import PARTS, Structure, structure_of

_OWN, _KINETICS, _NONE = "Your own equations", "Pharmacokinetics, by parts", "\N{EN DASH}"


class StructureForm(Panel):
    """The lists never change: a browser reports a place in one, which may arrive late."""

    _watched = ("draft",)

    def _build(self) -> list[Any]:
        self._kind = self._on(choice("Kind", [_OWN, _KINETICS, *LIBRARY]), self._pick)
        self._parts = {
            part: choice(label, [(_NONE, ""), *((words, x) for x, words in choices.items())])
            for part, (label, choices) in PARTS.items()
        }
        for part, dropdown in self._parts.items():
            self._on(dropdown, partial(self._set, part))
        return [fields(styled(self._kind, "double"), *self._parts.values()), self._message]

    def _refresh(self, changed: set[str]) -> None:
        equations = self._analysis.draft.equations
        structure = structure_of(equations)
        self._kind.value = _KINETICS if structure else _titles().get(equations, _OWN)
        for part, dropdown in self._parts.items():
            dropdown.value = getattr(structure, part, "")
        self._parts["action"].disabled = not structure or structure.response == "none"

    def _pick(self, title: str) -> None:
        if title != _OWN:
            self._use(Structure().model() if title == _KINETICS else LIBRARY[title]())

    def _set(self, part: str, value: Any) -> None:
        """Transits lead into a depot, so of the two the choice that is older gives way."""
        if not value:
            self._follow({"draft"})
            return
        chosen = structure_of(self._analysis.draft.equations) or Structure()
        chosen = replace(chosen, **{part: value})
        if chosen.delay in TRANSITS and chosen.route != "first-order":
            other: dict[str, Any] = (
                {"delay": "none"} if part == "route" else {"route": "first-order"}
            )
            chosen = replace(chosen, **other)
        self._use(chosen.model())

    def _use(self, model: sk.Model) -> None:
        self._analysis.overwrite(draft=self._analysis.draft.with_structure(model))


@cache
def _titles() -> dict[str, str]:
    return {make().equations: title for title, make in LIBRARY.items()}
