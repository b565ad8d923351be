"""How a file is read: its columns' roles, the rows to keep, and what to call things."""

from functools import partial
from html import escape
from typing import Any

import ipywidgets as w

import saemkit as sk
from saemkit.data._cells import in_natural_order
from saemkit.data._dataset import table_of
from saemkit.data._roles import OF_DOSES
from saemkit.data.reading._filters import COMPARISONS
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import (
    Text,
    choice,
    entry,
    heading,
    html_table,
    mark,
    offer,
    pages,
    row,
    styled,
    table_row,
)
from saemkit_widgets.state._fields import DATA_OPTIONS, PAIRS
from saemkit_widgets.state._wording import worded
from saemkit_widgets.state._worker import attempt

_MAIN_ROLES = ("id", "time", "dv", "amt", "occasion", "dvid", "cens")
_OTHER_ROLES = ("evid", "mdv", *OF_DOSES, "limit", "date", "status", "entry")
_LIMITS = ("loq", "uloq")
_TEXTS = (*_LIMITS, *PAIRS, "missing", "sheet")
_LISTS = ("categorical", "fill_forward")
_CHOICES = [name for name, field in DATA_OPTIONS.items() if field.choices]
_MOST_OUTPUTS = 12  # With more, that column is not what it seems.


class ReadingForm(Panel):
    _watched = ("source", "wanted")

    def _build(self) -> list[Any]:
        own = self._fields = {
            name: self._field(name)
            for name in (*_MAIN_ROLES, *_OTHER_ROLES, *_TEXTS, *_LISTS, *_CHOICES)
        }
        own["keep"] = self._button(DATA_OPTIONS["keep"].label, self._add_filter)
        self._filters, own["units"] = styled(self._markup(), "filters"), self._markup()
        self._places = {
            "Roles": [*_MAIN_ROLES, "loq", "keep", *_OTHER_ROLES, "uloq"],
            "Reading": [*_CHOICES, *_TEXTS[2:], *_LISTS],
            "Labels": ["units"],
        }
        listed = {title: [own[x] for x in names] for title, names in self._places.items()}
        listed["Roles"][8:9] = self._filters, row(own["keep"]), heading("More roles")
        listed["Labels"] += [Text("They reach every axis, with no need to fit again.", "hint")]
        self._pages = self._keep("reading page", styled(pages(listed), "labelled"))
        return [self._pages]

    def _field(self, name: str) -> Any:
        label, hint, choices = DATA_OPTIONS[name]
        if name in _LISTS:
            return self._on(w.SelectMultiple(description=label, rows=4), partial(self._list, name))
        if name in _LIMITS:
            widget = entry(label, placeholder=hint, options=())
        elif name in _TEXTS:
            widget = entry(label, placeholder=hint)
        else:
            widget = choice(label, [("default", ""), *((x, value) for value, x in choices.items())])
        return self._on(widget, lambda value: self._analysis.set_options(**{name: value}))

    def _refresh(self, changed: set[str]) -> None:
        analysis = self._analysis
        options, data = analysis.source.options, analysis.data
        in_file = attempt(lambda: table_of(analysis.source.cells).columns).value or []
        for role in (*_MAIN_ROLES, *_OTHER_ROLES):
            found = data.roles.get(role) if data else None
            if role == "dv" and found and "transform" in options:
                found = found.removeprefix(f"{options['transform']}(").removesuffix(")")
            is_known = data is not None and role not in (*options, "date", "status", "entry")
            automatic = (
                f"{found if found in in_file else 'none'} (auto)" if is_known else "automatic"
            )
            offer(
                self._fields[role],
                [(automatic, ""), ("none", False), *in_file],
                options.get(role, ""),
            )
        for name in _TEXTS:
            self._fields[name].value = options.get(name) or ""
        for name in _LIMITS:
            self._fields[name].options = in_file
            self._fields[name].placeholder = (data and data.roles.get(name)) or DATA_OPTIONS[
                name
            ].hint
        for name in _CHOICES:
            offer(self._fields[name], self._fields[name].options, options.get(name, ""))
        for name in _LISTS:
            self._fields[name].options = in_file
            self._fields[name].value = [x for x in options.get(name, ()) if x in in_file]
        self._show_filters(options.get("keep", []), in_file)
        self._show_labels(in_file)
        named = [x.option for x in worded(analysis.faults.get("data", ""))[1]]
        self._point_at(list(analysis.wanted) * ("wanted" in changed) or named)

    def _point_at(self, names: list[str]) -> None:
        for name, widget in self._fields.items():
            mark(widget, "wanted", name in names)
        for k, own in enumerate(self._places.values()):
            if names and names[0] in own:
                self._pages.selected_index = k
                self._fields[names[0]].send({"do": "focus"})

    def _list(self, name: str, columns: tuple[str, ...]) -> None:
        references = self._analysis.source.options.get("categorical", {})
        chosen = {x: references.get(x) for x in columns} if name == "categorical" else list(columns)
        self._analysis.set_options(**{name: chosen or None})

    def _add_filter(self) -> None:
        conditions = self._analysis.source.options.get("keep", [])
        first = next(iter(self._analysis.columns), "")
        self._analysis.set_options(keep=[*conditions, [first, "!=", ""]])

    def _edit_filter(self, number: int, part: int | None, value: str = "") -> None:
        conditions = [list(x) for x in self._analysis.source.options["keep"]]
        if part is None:
            del conditions[number]
        else:
            conditions[number][part] = value
        self._analysis.set_options(keep=conditions)

    def _show_filters(self, conditions: list[list[str]], columns: list[str]) -> None:
        shown, lines = self._filters, []
        for k, (column, comparison, value) in enumerate(conditions):
            edit, name = partial(partial, self._edit_filter, k), f"filter {k + 1}"
            parts = (
                shown.choice(
                    f"Column of {name}", dict.fromkeys([*columns, column]), column, edit(0)
                ),
                shown.choice(f"Comparison of {name}", COMPARISONS, comparison, edit(1)),
                shown.entry(f"Value of {name}", value, edit(2), "value"),
                shown.button(f"Remove {name}", edit(None), "\N{MULTIPLICATION SIGN}"),
            )
            lines.append(f"<p>Keep {''.join(parts)}</p>")
        shown.show(*lines)

    def _show_labels(self, columns: list[str]) -> None:
        shown, data, options = self._fields["units"], self.data, self._analysis.source.options
        keys = dict.fromkeys(
            [*_outputs(data), *columns, *options.get("units", ()), *options.get("labels", ())]
        )

        def field(option: str, key: str, hint: str = "") -> str:
            label, text = (
                f"{DATA_OPTIONS[option].label} of {key}",
                options.get(option, {}).get(key, ""),
            )
            return str(shown.entry(label, text, partial(self._name, option, key), hint))

        read = data.units if data else {}
        rows = (
            table_row(escape(x), field("labels", x), field("units", x, read.get(x, "")))
            for x in keys
        )
        shown.show(html_table(["", "Label", "Unit"], rows, "sk-labels"))

    def _name(self, option: str, key: str, text: str) -> None:
        texts = {**self._analysis.source.options.get(option, {}), key: text.strip()}
        self._analysis.set_options(**{option: {k: x for k, x in texts.items() if x} or None})


def _outputs(data: sk.Dataset | None) -> list[str]:
    """Their keys, if there are several."""
    if data is None:
        return []
    table = table_of(data)
    rows = dict(zip(table.output_labels[table.observed_rows], table.observed_rows, strict=True))
    keys = [table.output_key(rows[label]) for label in in_natural_order(set(rows))]
    return keys if 1 < len(keys) <= _MOST_OUTPUTS else []
