"""A project's files. Each is written whole or not at all. docs/files.md describes them."""

import os
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import saemkit as sk
from saemkit._files import replacing
from saemkit._json import read_json, require_form, write_json
from saemkit._limits import DATA_BYTES, read_within
from saemkit_widgets.state._documents import (
    FURTHER_RESULTS,
    forms_document,
    forms_from,
    result_document,
    result_from,
)
from saemkit_widgets.state._run import Criteria, Deferred, Run
from saemkit_widgets.state._source import Source
from saemkit_widgets.state._worker import attempt

FORMAT, FORMAT_VERSION = "saemkit project", 1
_OF_RUN: dict[str, Any] = {"parent": int | None, "changes": str, "strata": str | None}
_OF_RUN |= {"name": str, "notes": str, "is_deleted": bool}
_CRITERIA: dict[str, Any] = dict.fromkeys(("deviance", "bic", "bicc"), float)
_CRITERIA |= {"estimated": int, "converged": bool, "concerns": [str], "observations": str}
_VIEW = {"number": int | None, "basis": int | None, "subject": str, "choices": dict}

Built = TypeVar("Built")


class Heading(NamedTuple):
    name: str
    origin: str = ""  # A digest of what a notebook started it from.


class ProjectFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._contents: dict[str, bytes] = {}
        self._results: dict[str, Deferred] = {}

    @property
    def exists(self) -> bool:
        return (self.path / "project.json").exists()

    def read_heading(self) -> Heading:
        def build(document: dict[str, Any]) -> Heading:
            require_form(document, {"name": str, "origin": str})
            return Heading(document["name"], document["origin"])

        return self._read("project.json", build)

    def write_heading(self, heading: Heading) -> None:
        self._write("project.json", heading._asdict())

    def windows(self) -> dict[str, float]:
        """When each window last changed its forms, the latest first."""
        times = {x.stem: x.stat().st_mtime for x in self.path.glob("forms/[!.]*.json")}
        return dict(sorted(times.items(), key=lambda item: -item[1]))

    def read_forms(self, window: str) -> dict[str, Any]:
        """The fields of an `Analysis` that the window had."""

        def build(document: dict[str, Any]) -> dict[str, Any]:
            require_form(document, _VIEW)
            earlier = document["earlier"]
            earlier = earlier and self._forms(earlier) | {"basis": earlier["basis"]}
            return self._forms(document) | {x: document[x] for x in _VIEW} | {"earlier": earlier}

        return self._read(f"forms/{window}.json", build)

    def write_forms(self, window: str, state: Mapping[str, Any]) -> None:
        earlier = state["earlier"]
        earlier = earlier and self._stored(earlier) | {"basis": earlier["basis"]}
        document = self._stored(state) | {x: state[x] for x in _VIEW} | {"earlier": earlier}
        self._write(f"forms/{window}.json", document)

    def run_numbers(self) -> list[int]:
        """With those that are taken and not yet written."""
        names = (x.name for x in self.path.glob("runs/*"))
        return sorted(int(x) for x in names if re.fullmatch("[1-9][0-9]*", x))

    def claim(self, number: int) -> bool:
        """Whether the number was free. Making a folder is atomic, so only one window gets it."""
        (self.path / "runs").mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            (self.path / "runs" / str(number)).mkdir()
            return True
        return False

    def stamp(self, number: int | None = None) -> tuple[int, ...] | None:
        """It changes whenever the run does, or with None whenever any does."""
        with suppress(FileNotFoundError):
            status = (self.path / "runs" / (f"{number}/run.json" if number else "")).stat()
            return status.st_ino, status.st_mtime_ns, status.st_size
        return None

    def read_run(self, number: int) -> Run:
        def build(document: dict[str, Any]) -> Run:
            require_form(document, _OF_RUN | {"criteria": _CRITERIA, "results": {"fit": str}})
            stated = {name: document["criteria"][name] for name in _CRITERIA}
            stated |= {name: float(stated[name]) for name, x in _CRITERIA.items() if x is float}
            results = dict[str, Deferred]()
            for kind in (x for x in ("fit", *FURTHER_RESULTS) if x in document["results"]):
                key = _checked(document["results"][kind])
                read = partial(self._read_result, number, kind, key, results)
                results[kind] = self._results.setdefault(f"{number} {key}", Deferred(read, key))
            own = {name: document[name] for name in _OF_RUN} | self._forms(document)
            return Run(number=number, criteria=Criteria(**stated), results=results, **own)

        return self._read(f"runs/{number}/run.json", build)

    def write_run(self, run: Run) -> None:
        """run.json comes last, so that it never names a result that is not there."""
        for kind, result in run.results.items():
            self._results[f"{run.number} {result.key}"] = result
            if (self.path / (name := _result_file(run.number, kind, result.key))).exists():
                continue
            if attempt(partial(run.result, kind)).fault:  # Its file was removed before it was read.
                continue
            if kind == "fit":
                run.fit.save(self.path / name)
            else:
                self._write(name, {kind: result_document(kind, result.value)})
        document = {name: getattr(run, name) for name in _OF_RUN} | self._stored(run.form)
        document |= {"criteria": run.criteria._asdict()}
        document |= {"results": {kind: x.key for kind, x in run.results.items()}}
        self._write(f"runs/{run.number}/run.json", document)
        os.utime(self.path / "runs", ns=(time.time_ns(),) * 2)

    def _read_result(self, number: int, kind: str, key: str, results: dict[str, Deferred]) -> Any:
        if kind == "fit":
            return sk.load(self.path / _result_file(number, kind, key))
        fit = results["fit"].value
        return self._read(
            _result_file(number, kind, key), lambda x: result_from(kind, x[kind], fit)
        )

    def _forms(self, document: dict[str, Any]) -> dict[str, Any]:
        return forms_from(document, self._content)

    def _content(self, digest: str) -> bytes:
        if digest not in self._contents:
            content = read_within(self.path / "data" / _checked(digest), DATA_BYTES, sk.DataError)
            if Source("", content).digest != digest:
                raise ValueError(f"data/{digest} has been changed")
            self._contents[digest] = content
        return self._contents[digest]

    def _stored(self, forms: Mapping[str, Any]) -> dict[str, Any]:
        source = forms["source"]
        if not (file := self.path / "data" / source.digest).exists():
            with replacing(file) as draft:
                draft.write_bytes(source.content)
        return forms_document(source, forms["draft"], source.digest) | {"tuning": forms["tuning"]}

    def _read(self, name: str, build: Callable[[dict[str, Any]], Built]) -> Built:
        return read_json(self.path / name, FORMAT, FORMAT_VERSION, [], build)

    def _write(self, name: str, document: dict[str, Any]) -> None:
        write_json(
            {"format": FORMAT, "format_version": FORMAT_VERSION} | document, self.path / name
        )


def _result_file(number: int, kind: str, key: str) -> str:
    return f"runs/{number}/" + ("fit.saemkit" if kind == "fit" else f"{kind}-{key}.json")


def _checked(key: str) -> str:
    """It becomes part of a path."""
    if not re.fullmatch("[0-9a-f]+", key):
        raise ValueError("it names a file that is not its own")
    return key
