"""The forms and every run, as one JSON file to send to someone. docs/files.md has the format."""

import base64
import os
from dataclasses import replace
from typing import Any

import saemkit as sk
from saemkit._json import read_json, require_form, write_json
from saemkit.results._result import fields_of
from saemkit.results._storage import fit_document, fit_fields
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state._documents import (
    FURTHER_RESULTS,
    forms_document,
    forms_from,
    result_document,
    result_from,
)
from saemkit_widgets.state._run import Deferred, Run
from saemkit_widgets.state._source import Source
from saemkit_widgets.state.drafts._draft import Draft

FORMAT, FORMAT_VERSION = "saemkit workspace", 1
_OPENING = ["format", "format_version", "runs", "source", "draft"]


def save(analysis: Analysis, path: str | os.PathLike[str]) -> None:
    """Runs are numbered by their places in the file, and those that were deleted are left out."""
    kept = analysis.kept_runs
    contents = list(dict.fromkeys([analysis.source.content, *(x.source.content for x in kept)]))
    places: dict[int | None, int] = {run.number: k for k, run in enumerate(kept, 1)}

    def forms(source: Source, draft: Draft) -> dict[str, Any]:
        return forms_document(source, draft, contents.index(source.content))

    runs = [
        forms(run.source, run.draft)
        | {"parent": places.get(analysis.kept_parent(run)), "fit": fit_document(fields_of(run.fit))}
        | {"strata": run.strata, "name": run.name, "notes": run.notes}
        | {kind: result_document(kind, run.result(kind)) for kind in FURTHER_RESULTS}
        for run in kept
    ]
    document = {"format": FORMAT, "format_version": FORMAT_VERSION, "runs": runs}
    document |= forms(analysis.source, analysis.draft)
    document |= {"tuning": analysis.tuning, "run": places.get(analysis.number)}
    write_json(document | {"files": [base64.b64encode(x).decode() for x in contents]}, path)


def open_in(analysis: Analysis, path: str | os.PathLike[str]) -> None:
    """Its runs follow those that are already there, so that none is lost."""
    state = read_json(path, FORMAT, FORMAT_VERSION, _OPENING, lambda x: _state(x, analysis))
    analysis.overwrite(**state)


def _state(document: dict[str, Any], analysis: Analysis) -> dict[str, Any]:
    contents, runs = [base64.b64decode(x) for x in document["files"]], list[Run]()
    for part in document["runs"]:
        require_form(part, {"name?": str, "notes?": str, "strata": str | None})
        require_form(part, {"bootstrap": dict | None, "posterior": dict | None})
        fit, forms = sk.Fit(**fit_fields(part["fit"])), forms_from(part, contents.__getitem__)
        parent = part["parent"] and runs[part["parent"] - 1]
        run = analysis.new_run(fit, parent or None, forms["source"], forms["draft"])
        further = {
            k: Deferred.of(result_from(k, part[k], fit)) for k in FURTHER_RESULTS if part.get(k)
        }
        own = {key: part[key] for key in ("strata", "name", "notes") if key in part}
        results = {**run.results, **further}
        runs.append(replace(run, number=run.number + len(runs), results=results, **own))
    number = runs[document["run"] - 1].number if document["run"] else analysis.number
    state = {"runs": (*analysis.runs, *runs), "number": number, "basis": number}
    return state | forms_from(document, contents.__getitem__)
