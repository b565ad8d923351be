"""Where the data come from, and how they are read. The bytes are kept, so a run can be repeated."""

import hashlib
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import saemkit as sk
from saemkit._json import require_form
from saemkit._limits import DATA_BYTES, read_within
from saemkit.data._cells import as_number
from saemkit.data._dataset import table_of
from saemkit.data._roles import NAMES
from saemkit.data.reading._read import load_cells
from saemkit.data.reading.files._formats import Reading
from saemkit.interchange._documents import run_document, run_from
from saemkit_widgets.state._fields import DATA_OPTIONS, PAIRS


@dataclass(frozen=True)
class Source:
    name: str
    content: bytes = field(repr=False)
    options: Mapping[str, Any] = field(default_factory=dict)  # As the form holds them.
    path: str = ""  # If it was read from one.
    example: str = ""  # The function of sk.datasets that gives exactly these data.
    given: sk.Dataset | None = field(default=None, compare=False, repr=False)
    # The other program's run that they are from, with the options that first read them.
    imported: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def at(cls, path: str | Path) -> "Source":
        file = Path(path).expanduser()
        return cls(
            file.name,
            read_within(file.absolute(), DATA_BYTES, sk.DataError),
            path=str(file.resolve()),
        )

    @classmethod
    def of_example(cls, name: str) -> "Source":
        data = getattr(sk.datasets, name)()
        content = Path(sk.datasets.__file__).with_name(data.source).read_bytes()
        roles = {role: data.roles[role] for role in ("id", "time", "dv")}
        return cls(data.source, content, roles | {"units": data.units}, example=name)

    @classmethod
    def of(cls, data: sk.Dataset) -> "Source":
        """Its table as a file, with the options that read that back."""
        options: dict[str, Any] = {role: data.roles.get(role, False) for role in NAMES}
        options |= table_of(data).conventions._asdict() | {
            "units": data.units,
            "labels": data.labels,
            "repeated_ids": "merge",
            "date": False,
            "ignore": False,
        }
        options |= {"separator": ",", "decimal": ".", "categorical": _references(data)}
        if (data.table.select_dtypes(exclude="number").astype(object) == "NA").any(axis=None):
            options["missing"] = "."  # Which leaves NA a label.
        name = Path(data.source).stem if table_of(data).file_checksum else "data"
        return cls(f"{name}.csv", data.table.to_csv(index=False).encode(), options, given=data)

    @classmethod
    def of_run(cls, run: sk.ImportedRun) -> "Source":
        """Its records are not the data file's, so they take another name."""
        source, name = cls.of(run.data), f"{Path(run.source).stem}-records.csv"
        return replace(source, name=name, imported=run_document(run) | {"options": source.options})

    def with_options(self, **changes: Any) -> "Source":
        options = {k: x for k, x in {**self.options, **changes}.items() if x not in (None, "", [])}
        changed = replace(self, options=options, example="", given=None)
        if self.given and changes and changes.keys() <= {"units", "labels"}:
            named = {"units": options.get("units", {}), "axis_names": options.get("labels", {})}
            return replace(changed, given=sk.Dataset(replace(table_of(self.given), **named)))
        return changed

    def reads_as(self, other: "Source") -> bool:
        """Whether the two differ at most in the rows that they keep, and in units and labels."""
        options = [
            {k: x for k, x in source.options.items() if k not in ("units", "labels", "keep")}
            for source in (self, other)
        ]
        return options[0] == options[1] and self.content == other.content

    @property
    def digest(self) -> str:
        return _digest(self.content)

    @property
    def arguments(self) -> dict[str, Any]:
        """For `read_data`."""
        arguments = dict(self.options)
        for role in "loq", "uloq":
            if isinstance(text := arguments.get(role), str) and as_number(text) == as_number(text):
                arguments[role] = as_number(text)
        for name in PAIRS:
            if text := arguments.get(name):
                pairs = [[word.strip() for word in pair.split("=")] for pair in text.split(",")]
                if any(len(pair) != 2 for pair in pairs):
                    raise sk.DataError(f"Write {name}= as in {DATA_OPTIONS[name].hint}.")
                arguments[name] = dict(pairs)
        if text := arguments.get("missing"):
            arguments["missing"] = text.replace(",", " ").split()
        if keep := [tuple(x) for x in arguments.pop("keep", []) if x[0] and x[2].strip()]:
            arguments["keep"] = keep
        return arguments

    @cached_property
    def cells(self) -> sk.Dataset:
        """The table as text, with no roles."""
        reading = Reading(*map(self.options.get, Reading._fields))
        return self._from_file(lambda path: sk.Dataset(load_cells(path, reading)[0]))

    @cached_property
    def data(self) -> sk.Dataset:
        return self.given or self._from_file(lambda path: sk.read_data(path, **self.arguments))

    @cached_property
    def run(self) -> sk.ImportedRun | None:
        if not self.imported:
            return None
        options = self.imported["options"]
        first = self if self.options == options else replace(self, options=options, given=None)
        return run_from(self.imported, first.data)

    @property
    def file_name(self) -> str:
        """Safe to write in a folder, whatever a workspace says that the name is."""
        return Path(self.name.replace("\\", "/")).name.lstrip(".") or "data.csv"

    def _from_file(self, read: Callable[[Path], sk.Dataset]) -> sk.Dataset:
        with tempfile.TemporaryDirectory(prefix="saemkit-") as folder:
            (path := Path(folder, self.file_name)).write_bytes(self.content)
            try:
                return read(path)
            except sk.DataError as error:
                raise sk.DataError(str(error).replace(str(path), self.name)) from None


@lru_cache(maxsize=4)
def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def labelled_as(data: sk.Dataset, other: sk.Dataset) -> sk.Dataset:
    """With the other's units and labels. It is the same object if it has them already."""
    if (data.units, data.labels) == (other.units, other.labels):
        return data
    return sk.Dataset(replace(table_of(data), units=other.units, axis_names=other.labels))


def check_options(options: Mapping[str, Any]) -> None:
    """Those from a workspace must be of the kinds that the form can show."""
    forms: dict[str, Any] = {"keep": [(str, str, str)], "fill_forward": [str], "units": {str: str}}
    forms |= {"labels": {str: str}}
    forms |= {"categorical": {str: str | None}} | dict.fromkeys([*PAIRS, "missing", "sheet"], str)
    require_form(dict(options), {name: forms.get(name, str | bool) for name in options})


def _references(data: sk.Dataset) -> dict[str, str]:
    columns = map(str, data.table.select_dtypes("category"))
    return {name: levels[0] for name in columns if (levels := table_of(data).levels(name))}
