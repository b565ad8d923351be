"""The residual errors, the values of the other estimates, and the solver."""

from dataclasses import asdict, replace
from functools import partial
from html import escape
from typing import Any

import saemkit as sk
from saemkit.model._residual import ERROR_MODELS, ErrorParts, split_error
from saemkit.model.dynamics._solver import METHODS
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import styled
from saemkit_widgets.state._fields import literal_in

_OWN, _OWN_ERROR = "your own SD", "sigma_add * (1 + abs(f))"  # Something to edit.
_WRAPPERS = [
    ("Tails", "is_student", ("Gaussian", "Student's t")),
    ("In time", "is_autocorrelated", ("independent", "autocorrelated")),
]


class VariabilityForm(Panel):
    _watched = ("source", "draft")

    def _build(self) -> list[Any]:
        self._choices, self._values = (
            styled(self._markup(), "fields"),
            styled(self._markup(), "values"),
        )
        return [self._choices, self._message, self._values]

    def _refresh(self, changed: set[str]) -> None:
        analysis, draft, shown = self._analysis, self._analysis.draft, self._choices
        self._message.say()
        found = {}
        for output, text in analysis.errors.items():
            whose, parts = f" of {output}" * (output != "y"), split_error(text)
            error, edit = parts.inner, partial(self._error, output, parts)
            found[f"Error{whose}"] = shown.choice(
                f"Error{whose}",
                [*ERROR_MODELS, _OWN],
                error if error in ERROR_MODELS else _OWN,
                edit,
            )
            if error not in ERROR_MODELS:
                found[f"SD of {output}, from f"] = shown.entry(f"SD of {output}", error, edit)
            for label, part, words in _WRAPPERS:
                wrap, chosen = (
                    partial(self._wrap, output, parts, part, words[1]),
                    getattr(parts, part),
                )
                found[label + whose] = shown.choice(label + whose, words, words[chosen], wrap)
        for output in analysis.ordinal:
            label, text = f"Categories of {output}", draft.categories.get(output, "")
            listed = partial(analysis.set_entry, "categories", output)
            found[label] = shown.entry(label, text, listed, "as in the data")
        if "ddt[" in draft.equations or "event(" in draft.equations:
            found["Solver"] = shown.choice("Solver", METHODS, draft.solver["method"], self._method)
            found["Most steps"] = shown.entry(
                "Most steps", str(draft.solver["max_steps"]), self._steps
            )
        shown.show(
            *(
                f'<div class="{"sk-double" * k.startswith("SD")}"><span>{escape(k)}</span>{x}</div>'
                for k, x in found.items()
            )
        )
        self._values.show(*map(self._value, analysis.others))

    def _value(self, name: str) -> str:
        analysis, shown = self._analysis, self._values
        text, is_held = analysis.draft.values.get(name, ""), analysis.draft.held.get(name, False)
        value = shown.entry(
            f"Initial {name}", text, partial(analysis.set_entry, "values", name), "automatic"
        )
        held = shown.tick(f"Fix {name}", is_held, partial(analysis.set_entry, "held", name))
        return f"<div><span>{escape(name)}</span>{value}<label>{held} Fixed</label></div>"

    def _error(self, output: str, parts: ErrorParts, error: str) -> None:
        inner = _OWN_ERROR if error == _OWN else error
        self._analysis.set_entry("errors", output, parts._replace(inner=inner).text)

    def _wrap(self, output: str, parts: ErrorParts, part: str, yes: str, word: str) -> None:
        change: dict[str, Any] = {part: word == yes}
        self._analysis.set_entry("errors", output, parts._replace(**change).text)

    def _method(self, method: Any) -> None:
        kept = {key: self._analysis.draft.solver[key] for key in ("rtol", "atol", "max_steps")}
        self._use(sk.Solver(method, **kept))

    def _steps(self, text: str) -> None:
        if not isinstance(steps := literal_in(text), int) or steps < 1:
            raise sk.SaemkitError("“Most steps” must be a whole number from 1. It has not changed.")
        self._use(sk.Solver(**{**self._analysis.draft.solver, "max_steps": steps}))

    def _use(self, solver: sk.Solver) -> None:
        self._analysis.change(draft=replace(self._analysis.draft, solver=asdict(solver)))
