"""Latent classes, variances by group, bounds and priors. They stay folded until they are wanted."""

from dataclasses import replace
from functools import partial
from html import escape
from typing import Any

import saemkit as sk
from saemkit._errors import first_few
from saemkit.data import _cells
from saemkit.data._dataset import table_of
from saemkit.data._strata import FEW_NUMBERS
from saemkit.model._latent import MOST_CLASSES
from saemkit.model._names import COVARIANCES, SHARES
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import html_table, paragraph, reveal, styled, table_row, tick
from saemkit_widgets.state.drafts._draft import items_in
from saemkit_widgets.state.drafts._priors import names_in, prior_texts

_NONE, _NAME = "none", "GROUP"
_HINT = (
    "Bounds are low, high, and either may be left out. A prior is a median and an SD on the "
    "Gaussian scale, as in 30, 0.1."
)


class PopulationForm(Panel):
    _watched = ("source", "draft", "runs")

    def _build(self) -> list[Any]:
        self._wanted = tick("Latent classes, variances by group, bounds and priors")
        self._on(self._wanted, lambda _: self._follow({"draft"}))
        self._choices, self._table = styled(self._markup(), "fields"), self._markup()
        return [self._wanted, self._choices, self._message, self._table]

    def _refresh(self, changed: set[str]) -> None:
        analysis, draft, shown = self._analysis, self._analysis.draft, self._choices
        self._message.say()
        tables = draft.latent, draft.variance_by, draft.ranges, draft.priors
        if any(x for table in tables for x in table.values()):
            self._wanted.value = True
        for widget in self._choices, self._table:
            reveal(widget, self._wanted.value)
        if not self._wanted.value:
            return
        counts = [_NONE, *map(str, range(2, MOST_CLASSES + 1))]
        count = str(next(iter(draft.latent.values()), _NONE))
        runs = [_NONE, *(f"run {x.number}" for x in analysis.kept_runs)]
        found = {
            "Latent classes": shown.choice("Latent classes", counts, count, self._set_classes),
            "Take a prior from": shown.choice("Take a prior from", runs, _NONE, self._take_prior),
        }
        shown.show(*(f"<div><span>{label}</span>{field}</div>" for label, field in found.items()))
        headings = ["Estimate", *(f"Shifted by {x}" for x in draft.latent), "Variance by"]
        groups = [_NONE, *self._groups()]
        rows = [self._row(name, groups) for name in [*analysis.rows, *analysis.others]]
        self._table.show(
            html_table([*headings, "Bounds", "Prior"], rows),
            *(self._joint(key) for key, x in draft.priors.items() if x and names_in(key) != key),
            paragraph(_HINT, "hint"),
        )

    def _row(self, name: str, groups: list[str]) -> str:
        analysis, draft, shown = self._analysis, self._analysis.draft, self._table
        row, cells = analysis.rows.get(name), [escape(name)]
        for latent in draft.latent:
            is_on, shift = row and latent in items_in(row.covariates), partial(self._shift, name)
            cells.append(shown.tick(f"{name} differs by class", bool(is_on), shift) if row else "")
        column, label = (draft.variance_by.get(name) or [_NONE])[0], f"Variance of {name} by"
        options, group = list(dict.fromkeys([*groups, column])), partial(self._group, name)
        cells.append(shown.choice(label, options, column, group) if row and row.iiv else "")
        for table, word in ("ranges", "Range"), ("priors", "Prior"):
            text, edit = (
                getattr(draft, table).get(name, ""),
                partial(analysis.set_entry, table, name),
            )
            is_offered = table == "priors" or not name.startswith(COVARIANCES + SHARES)
            cells.append(shown.entry(f"{word} of {name}", text, edit, _NONE) if is_offered else "")
        return table_row(*cells)

    def _joint(self, key: str) -> str:
        names = first_few(list(names_in(key)), 12)
        remove = partial(self._analysis.set_entry, "priors", key, "")
        button = self._table.button(f"Remove the prior on {names}", remove, "Remove")
        return f"<p>A joint prior on {escape(names)}. {button}</p>"

    def _groups(self) -> dict[str, list[str]]:
        """The columns that have a few levels."""
        table = table_of(self.data) if self.data else None
        found = {
            name: _cells.in_natural_order(_cells.labels(table.frame[name]).dropna().unique())
            for name in (table.columns_without_role if table else [])
            if table
        }
        return {name: levels for name, levels in found.items() if 1 < len(levels) <= FEW_NUMBERS}

    def _set_classes(self, count: str) -> None:
        analysis, name = self._analysis, next(iter(self._analysis.draft.latent), _NAME)
        while not analysis.draft.latent and name in [*analysis.columns, *analysis.rows]:
            name += "_"
        rows = {**analysis.draft.rows, **analysis.rows}
        if count == _NONE:
            rows = {
                k: replace(x, covariates=_with(x.covariates, name, False)) for k, x in rows.items()
            }
        latent = {} if count == _NONE else {name: int(count)}
        analysis.change(draft=replace(analysis.draft, latent=latent, rows=rows))

    def _shift(self, name: str, is_on: bool) -> None:
        (latent,), row = self._analysis.draft.latent, self._analysis.rows[name]
        self._analysis.set_parameter(name, covariates=_with(row.covariates, latent, is_on))

    def _group(self, name: str, column: str) -> None:
        levels = self._groups().get(column)
        self._analysis.set_entry("variance_by", name, [column, *levels] if levels else [])

    def _take_prior(self, label: str) -> None:
        """It replaces any others, since an estimate has one prior."""
        if label != _NONE and (run := self._analysis.numbered(int(label.split()[1]))):
            if self.data and run.fit.data.checksum == self.data.checksum:
                self._follow({"draft"})
                raise sk.SaemkitError(
                    f"Run {run.number} is a fit of these same data, which would count twice. "
                    "Load the new study's data first."
                )
            priors = prior_texts(run.fit.as_prior())
            self._analysis.overwrite(draft=replace(self._analysis.draft, priors=priors))


def _with(covariates: str, name: str, is_on: bool) -> str:
    return ", ".join([x for x in items_in(covariates) if x != name] + [name] * is_on)
