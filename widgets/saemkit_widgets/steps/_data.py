"""Step 1: choosing the data, saying what their columns mean, and looking at them."""

from functools import partial
from typing import Any

import ipywidgets as w

import saemkit as sk
from saemkit.data._dataset import table_of
from saemkit.data._roles import MEANINGS, OF_DOSES
from saemkit.data.reading._changes import TRANSFORMS
from saemkit.data.reading._filters import COMPARISONS
from saemkit_widgets.controls._figure import Figure, narrowed, packed
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import (
    Text,
    choice,
    entry,
    folded,
    grid,
    heading,
    offer,
    reveal,
    row,
    split,
    stack,
    styled,
    tick,
)
from saemkit_widgets.controls._table import TableView
from saemkit_widgets.state._draft import Draft
from saemkit_widgets.state._examples import MODELS, TITLES
from saemkit_widgets.state._source import PAIRS, Source
from saemkit_widgets.state._worker import Outcome, Worker, attempt

_MAIN_ROLES = ("id", "time", "dv", "amt", "occasion", "dvid", "cens")
_OTHER_ROLES = ("evid", "mdv", *OF_DOSES, "limit", "date")
_LABELS = {role: words.capitalize() for role, words in MEANINGS.items()} | {
    "limit": "Interval's end",
    "date": "Date",
}
_LIMITS = {"loq": "Lower limit", "uloq": "Upper limit"}
_READING: dict[str, tuple[str, dict[str, Any]]] = {
    "separator": ("Separator", {"comma": ",", "semicolon": ";", "tab": "\t", "blanks": " "}),
    "decimal": ("Decimal mark", {"point": ".", "comma": ","}),
    "encoding": ("Encoding", {x: x for x in ("utf-8", "utf-16", "cp1252")}),
    "date_order": (
        "Order of dates",
        {"day, month, year": "dmy", "month, day, year": "mdy", "year, month, day": "ymd"},
    ),
    "time_of_day": ("Times like 8:30", {"of the day": True, "are durations": False}),
    "time_unit": ("Convert them to", {"minutes": "min", "hours": "h", "days": "days"}),
    "repeated_ids": ("Returning IDs", {"the same subject": "merge", "a new subject": "split"}),
    "carry": ("Covariates hold", {"to the next row": "forward", "from the last row": "backward"}),
    "washouts": ("Occasions", {"start from nothing": True, "share one clock": False}),
    "ignore": (
        "Comments start",
        {"with C": "C", "with c": "c", "with any letter": "@"}
        | {f"with {x}": x for x in ";*!%/"}
        | {"with nothing": False},
    ),
    "transform": ("Transform to", {name: name for name in TRANSFORMS}),
    "start": ("Initial values at", {"time 0": "zero", "the first row": "first"}),
}


class DataPanel(Panel):
    """Reads a file and chooses its columns' roles. It gives `data`.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> len(saemkit_widgets.DataPanel().data.subjects)
        12
    """

    _watched = ("source",)

    def _build(self) -> list[Any]:
        self._worker, self._figure, self._table = Worker(), Figure(), TableView()
        self._title, self._notes, self._plot_fault = Text(), Text(), Text()
        examples = [("Choose…", ""), *((title, name) for name, title in TITLES.items())]
        self._example = self._on(choice("Example", examples, "315px"), self._load_example)
        self._upload = self._on(w.FileUpload(description="Upload"), self._load_upload)
        self._path = self._on(
            entry("Path", width="240px", placeholder="study.csv"), self._load_path
        )
        self._roles = {
            role: self._option(role, choice(_LABELS[role], tooltip=f"{role}= in sk.read_data"))
            for role in (*_MAIN_ROLES, *_OTHER_ROLES)
        }
        self._texts = {
            role: self._option(
                role, entry(label, options=(), placeholder="number or column", tooltip=f"{role}=")
            )
            for role, label in _LIMITS.items()
        }
        entries = {name: (words.capitalize(), example) for name, (words, example) in PAIRS.items()}
        entries |= {"missing": ("Missing values", "NA, -99"), "sheet": ("Workbook's sheet", "")}
        self._texts |= {
            name: self._option(name, entry(label, placeholder=example, tooltip=f"{name}="))
            for name, (label, example) in entries.items()
        }
        self._readings = {
            name: self._option(
                name, choice(label, [("default", ""), *options.items()], tooltip=f"{name}=")
            )
            for name, (label, options) in _READING.items()
        }
        self._categorical = w.SelectMultiple(
            description="Are categories", rows=4, layout={"width": "auto"}
        )
        self._on(self._categorical, self._set_categorical)
        self._filled = w.SelectMultiple(
            description="Carry forward",
            rows=4,
            layout={"width": "auto"},
            tooltip="fill_forward=",
        )
        self._on(self._filled, lambda columns: self._set(fill_forward=list(columns)))
        self._filters, self._filter_rows = stack(), list[Any]()
        self._by, self._log = choice("Colour by", width="230px"), tick("Log axis")
        for widget in self._by, self._log:
            self._on(widget, lambda _: self._draw())
        roles = grid("1fr", *(self._roles[role] for role in _MAIN_ROLES), self._texts["loq"])
        others = [
            *(self._roles[role] for role in _OTHER_ROLES),
            *(text for name, text in self._texts.items() if name != "loq"),
        ]
        left = stack(roles, self._filters, row(self._button("Add a filter", self._add_filter)))
        left.layout.flex = "0 0 290px"
        self._plot = stack(row(self._by, self._log), self._plot_fault, self._figure)
        self._below = stack()
        self._middle, self._heading = split(left), heading("The file")
        return [
            row(self._example, self._upload, self._path, self._button("Load", self._load_path)),
            self._message,
            self._title,
            self._middle,
            self._notes,
            folded(
                "More roles, and how the file is read",
                grid("1fr 1fr", *others, *self._readings.values()),
                grid("1fr 1fr", self._categorical, self._filled),
            ),
            self._below,
        ]

    def _refresh(self, changed: set[str]) -> None:
        analysis = self._analysis
        options, data, columns = analysis.source.options, analysis.data, analysis.columns
        self._message.say(fault=analysis.faults.get("data", ""))
        self._title.say(head=data.summary().title if data else analysis.source.name)
        self._notes.say(caution=data.notes if data else ())
        offer(self._example, self._example.options, analysis.source.example)
        cells = attempt(lambda: table_of(analysis.source.cells)).value
        in_file = cells.columns if cells else []
        for role, dropdown in self._roles.items():
            found = data.roles.get(role) if data else None
            if role == "dv" and found and "transform" in options:
                found = found.removeprefix(f"{options['transform']}(").removesuffix(")")
            is_known = data is not None and role not in (*options, "date")
            automatic = (
                f"{found if found in in_file else 'none'} (auto)" if is_known else "automatic"
            )
            offer(dropdown, [(automatic, ""), ("none", False), *in_file], options.get(role, ""))
        for name, text in self._texts.items():
            text.value = options.get(name) or ""
            if name in _LIMITS:
                text.options = in_file
                text.placeholder = (data and data.roles.get(name)) or "number or column"
        for name, dropdown in self._readings.items():
            offer(dropdown, dropdown.options, options.get(name, ""))
        for name, chosen in ("categorical", self._categorical), ("fill_forward", self._filled):
            chosen.options = in_file
            chosen.value = [x for x in options.get(name, ()) if x in in_file]
        self._show_filters(options.get("keep", []), in_file)
        offer(self._by, [("nothing", ""), *columns])
        # With no data to draw, the rows at fault take the plot's place.
        self._middle.children = [self._middle.children[0], self._plot if data else self._table]
        self._below.children = [self._heading, self._table] if data else []
        self._table.show(cells, analysis.faults.get("data", ""))
        self._draw()

    def _option(self, name: str, widget: Any) -> Any:
        return self._on(widget, lambda value: self._set(**{name: value}))

    def _set(self, **options: Any) -> None:
        self._analysis.change(source=self._analysis.source.with_options(**options))

    def _set_categorical(self, columns: tuple[str, ...]) -> None:
        references = self._analysis.source.options.get("categorical", {})
        self._set(categorical={name: references.get(name) for name in columns} or None)

    def _load_example(self, name: str) -> None:
        if name:
            self._analysis.overwrite(source=Source.of_example(name), draft=Draft.of(MODELS[name]))

    def _load_upload(self, files: Any) -> None:
        for file in files:
            self._analysis.overwrite(source=Source(file["name"], bytes(file["content"])))

    def _load_path(self, *_: Any) -> None:
        if not (path := self._path.value.strip().strip('"')):
            raise sk.DataError("Type the file's path, or choose Upload.")
        self._analysis.overwrite(source=Source.at(path))

    def _add_filter(self) -> None:
        conditions = self._analysis.source.options.get("keep", [])
        self._set(keep=[*conditions, [next(iter(self._analysis.columns), ""), "!=", ""]])

    def _edit_filter(self, number: int, part: int | None, value: Any = None) -> None:
        conditions = [list(x) for x in self._analysis.source.options["keep"]]
        if part is None:
            del conditions[number]
        else:
            conditions[number][part] = value
        self._set(keep=conditions)

    def _show_filters(self, conditions: list[list[str]], columns: list[str]) -> None:
        for k in range(len(self._filter_rows), len(conditions)):
            parts = [choice("Keep"), styled(choice("Comparison", list(COMPARISONS)), "bare")]
            parts.append(styled(entry("Value", placeholder="value"), "bare"))
            for part, widget in enumerate(parts):
                self._on(widget, partial(self._edit_filter, k, part))
            remove = self._button(
                "✕", partial(self._edit_filter, k, None), tooltip="Remove this filter"
            )
            self._filter_rows.append(styled(grid("1fr 52px 56px 22px", *parts, remove), "filter"))
        for widgets, (column, comparison, value) in zip(
            self._filter_rows, conditions, strict=False
        ):
            offer(widgets.children[0], list(dict.fromkeys([*columns, column])), column)
            widgets.children[1].value, widgets.children[2].value = comparison, value
        self._filters.children = self._filter_rows[: len(conditions)]
        reveal(self._filters, conditions)

    def _draw(self) -> None:
        data, by, log = self.data, self._by.value or None, self._log.value

        def figure() -> str:
            return packed(narrowed(sk.plots.data(data, by, log_y=log), 3, 270)) if data else ""

        def done(outcome: Outcome) -> None:
            self._figure.item = outcome.value or ""
            self._plot_fault.tell(outcome)

        self._worker.start(figure, done)
