"""Covariates, from a grid of columns and parameters."""

from functools import partial
from html import escape
from typing import Any

import saemkit as sk
from saemkit.data._dataset import table_of
from saemkit.inference.building._forms import UNCENTRED, form_of, forms_of
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import html_table, paragraph, table_row
from saemkit_widgets.state.drafts._draft import items_in

_NONE = "\N{EN DASH}"


class CovariateGrid(Panel):
    _watched = ("source", "draft")

    def _build(self) -> list[Any]:
        self._grid, self._forms = self._markup(), dict[str, dict[str, str]]()
        return [self._grid, self._message]

    def _refresh(self, changed: set[str]) -> None:
        if "source" in changed:
            self._forms = _forms_by_column(self.data) if self.data else {}
        shown, rows, cautions = self._grid, [], []
        for name, row in self._analysis.rows.items():
            chosen = {column: self._chosen(name, column)[0] for column in self._forms}
            choices = (
                shown.choice(
                    f"{column} on {name}", dict.fromkeys([_NONE, *forms, chosen[column]]),
                    chosen[column], partial(self._choose, name, column),
                )
                for column, forms in self._forms.items()
            )  # fmt: skip
            written = shown.entry(
                f"Covariates of {name}", row.covariates, partial(self._write, name)
            )
            rows.append(table_row(f"<b>{escape(name)}</b>", *choices, written))
            cautions += [self._caution(name, x) for x, form in chosen.items() if form == UNCENTRED]
        shown.show(html_table(["", *self._forms, "As text"], rows, "sk-covariates"), *cautions)

    def _caution(self, name: str, column: str) -> str:
        text = f"{column} is not centred, so {name} will be the value at a {column} of 0."
        if "linear" not in self._forms[column]:
            return paragraph(
                f"{text} To centre it, give the column a name that is one word.", "caution"
            )
        centre = partial(self._choose, name, column, "linear")
        button = self._grid.button(f"Centre {column} on {name}", centre, "Centre it")
        return f'<p class="sk-caution">{escape(text)}<span>{button}</span></p>'

    def _chosen(self, name: str, column: str) -> tuple[str, int | None]:
        """How the column acts on the parameter, and its place among the covariates."""
        for k, text in enumerate(items_in(self._analysis.rows[name].covariates)):
            if form := form_of(text, column, self._forms[column]):
                return form, k
        return _NONE, None

    def _choose(self, name: str, column: str, form: str) -> None:
        texts, (_, place) = (
            items_in(self._analysis.rows[name].covariates),
            self._chosen(name, column),
        )
        place = len(texts) if place is None else place
        texts[place : place + 1] = [self._forms[column].get(form, column)] * (form != _NONE)
        self._write(name, ", ".join(texts))

    def _write(self, name: str, text: str) -> None:
        self._analysis.set_parameter(name, covariates=text)


def _forms_by_column(data: sk.Dataset) -> dict[str, dict[str, str]]:
    table = table_of(data)
    return {x: forms for x in table.columns_without_role if (forms := forms_of(table, x))}
