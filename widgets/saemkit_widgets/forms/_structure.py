"""Choosing a model: pharmacokinetics or an outcome from their parts, or another of the library."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import saemkit as sk
from saemkit.library._structures import TRANSITS
from saemkit.model._model import specification_of
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import Text, choice, entry, fields, reveal, row, styled, tick
from saemkit_widgets.state._examples import LIBRARY, guessed_outcome
from saemkit_widgets.state._structure import (
    CONCENTRATION,
    FAMILIES,
    PARTS,
    OutcomeParts,
    Structure,
    outcome_of,
    structure_of,
)

_OWN, _KINETICS, _NONE = "Your own equations", "Pharmacokinetics, by parts", "\N{EN DASH}"
_OUTCOMES = {title: family for family, (title, _) in FAMILIES.items()}


class StructureForm(Panel):
    """The lists never change: a browser reports a place in one, which may arrive late."""

    _watched = ("source", "draft")

    def _build(self) -> list[Any]:
        self._kind = self._on(choice("Kind", [_OWN, _KINETICS, *_OUTCOMES, *LIBRARY]), self._pick)
        self._parts = {
            part: choice(label, [(_NONE, ""), *((words, x) for x, words in choices.items())])
            for part, (label, choices) in PARTS.items()
        }
        for part, dropdown in self._parts.items():
            self._on(dropdown, partial(self._set, part))
        self._options = {
            "driver": entry("Driven by", placeholder="a column, t or cp"),
            "effect": choice("Its effect", [("linear", "linear"), ("Emax", "emax")]),
            "zeros": tick("Extra zeros"),
            "repeated": tick("Repeated"),
            "interval": tick("Known to an interval"),
        }
        for part, widget in self._options.items():
            self._on(widget, partial(self._set_option, part))
        self._hint, self._of_outcomes = Text(), row(*self._options.values())
        parts = fields(styled(self._kind, "double"), *self._parts.values())
        return [parts, self._of_outcomes, self._hint, self._message]

    def _refresh(self, changed: set[str]) -> None:
        equations = self._analysis.draft.equations
        structure, outcome = self._kinetics(), outcome_of(equations)
        title = _KINETICS if structure else _titles().get(equations, _OWN)
        self._kind.value = FAMILIES[outcome.family][0] if outcome else title
        for part, dropdown in self._parts.items():
            dropdown.value = getattr(structure, part, "")
            reveal(dropdown, not outcome or (structure and part not in ("response", "action")))
        self._parts["action"].disabled = not structure or structure.response == "none"
        reveal(self._of_outcomes, outcome)
        for part, widget in self._options.items() if outcome else ():
            widget.value = getattr(outcome, part)
            reveal(widget, outcome and part in outcome.options)
        self._hint.say(hint=self._suggestion())

    def _kinetics(self) -> Structure | None:
        outcome = outcome_of(equations := self._analysis.draft.equations)
        is_driven = outcome and outcome.driver == CONCENTRATION
        return outcome.kinetics if outcome and is_driven else structure_of(equations)

    def _suggestion(self) -> str:
        guess, model = self.data and guessed_outcome(self.data), self.model
        if not (guess and model and all(x.error for x in specification_of(model).outputs)):
            return ""
        title = FAMILIES[guess.family][0]
        return f"These data seem to hold an outcome that is no measurement. Try “{title}”."

    def _pick(self, title: str) -> None:
        if title in _OUTCOMES:
            guess = self.data and guessed_outcome(self.data)
            before = outcome_of(self._analysis.draft.equations) or guess or OutcomeParts("")
            parts = replace(
                before, family=_OUTCOMES[title], categories=(guess or before).categories
            )
            self._use_outcome(replace(parts, kinetics=self._kinetics() or parts.kinetics))
        elif title != _OWN:
            self._use(Structure().model() if title == _KINETICS else LIBRARY[title]())

    def _set(self, part: str, value: Any) -> None:
        """Transits lead into a depot, so of the two the choice that is older gives way."""
        if not value:
            self._follow({"draft"})
            return
        chosen = replace(self._kinetics() or Structure(), **{part: value})
        if chosen.delay in TRANSITS and chosen.route != "first-order":
            other: dict[str, Any] = (
                {"delay": "none"} if part == "route" else {"route": "first-order"}
            )
            chosen = replace(chosen, **other)
        outcome = outcome_of(self._analysis.draft.equations)
        self._use((replace(outcome, kinetics=chosen) if outcome else chosen).model())

    def _set_option(self, part: str, value: Any) -> None:
        if outcome := outcome_of(self._analysis.draft.equations):
            self._use_outcome(
                replace(outcome, **{part: value.strip() if part == "driver" else value})
            )

    def _use_outcome(self, parts: OutcomeParts) -> None:
        """The same name may be a logit in one family and a mean in the next, so its row goes."""
        parts = replace(
            parts, kinetics=replace(parts.kinetics, response="none", action="stimulates")
        )
        draft, model = self._analysis.draft, parts.model()
        before = outcome_of(draft.equations)
        usual = before.model().parameters if before else parts.kinetics.model().parameters
        stale = {name for name, x in model.parameters.items() if usual.get(name) != x}
        rows = {name: x for name, x in draft.rows.items() if name not in stale}
        self._analysis.overwrite(draft=replace(draft, rows=rows).with_structure(model))

    def _use(self, model: sk.Model) -> None:
        self._analysis.overwrite(draft=self._analysis.draft.with_structure(model))


@cache
def _titles() -> dict[str, str]:
    return {make().equations: title for title, make in LIBRARY.items()}
