"""The forms and every run, as one JSON file. docs/files.md describes the format."""

import base64
import inspect
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

import saemkit as sk
from saemkit._json import numbers, read_json, require_form, write_json
from saemkit.estimation._settings import stored_settings
from saemkit.results._posterior import chains_of
from saemkit.results._result import fields_of, values_of
from saemkit.results._storage import check_estimates, fit_document, fit_fields
from saemkit_widgets.state._analysis import Analysis, Run
from saemkit_widgets.state._draft import Draft, ParameterDraft, tuning_of
from saemkit_widgets.state._source import Source, check_options

FORMAT, FORMAT_VERSION = "saemkit workspace", 1
_OPENING = ["format", "format_version", "runs", "source", "draft"]

_ROW = {name: type(default) for name, default in asdict(ParameterDraft()).items()}
_DRAFT: dict[str, Any] = {name: {str: str} for name in ("errors", "blocks", "blocks_iov", "values")}
_DRAFT |= {"equations": str, "rows": {str: _ROW}, "held": {str: bool}, "columns": [str]}
_FORMS = {"source": {"name": str, "path": str, "example": str, "options": dict}, "draft": _DRAFT}

# The fields that are stored, and what turns each back. In the file they have no underscore.
_BOOTSTRAP: dict[str, Any] = {"method": str, "seed": int, "warnings": tuple, "_labels": tuple}
_BOOTSTRAP |= {"_reached": numbers, "_reasons": tuple}
_POSTERIOR: dict[str, Any] = {
    "seed": int,
    "warnings": tuple,
    "notes": tuple,
    "warmup": int,
    "_versions": dict,
}
_POSTERIOR |= {"_values": dict, "_draws": numbers, "_mixing": numbers, "_priors": dict}


def save(analysis: Analysis, path: str | os.PathLike[str]) -> None:
    contents = list(
        dict.fromkeys([analysis.source.content, *(x.source.content for x in analysis.runs)])
    )

    def form(source: Source, draft: Draft) -> dict[str, Any]:
        where = {name: getattr(source, name) for name in ("name", "options", "path", "example")}
        return {"source": where | {"file": contents.index(source.content)}, "draft": asdict(draft)}

    runs = [
        form(run.source, run.draft)
        | {"parent": run.parent, "fit": fit_document(fields_of(run.fit)), "strata": run.strata}
        | {"bootstrap": _stored(run.bootstrap, _BOOTSTRAP)}
        | {"posterior": _stored(run.posterior, _POSTERIOR | {"_individual": dict})}
        for run in analysis.runs
    ]
    document = {"format": FORMAT, "format_version": FORMAT_VERSION, "runs": runs}
    document |= form(analysis.source, analysis.draft) | {
        "tuning": analysis.tuning,
        "run": analysis.number,
    }
    write_json(document | {"files": [base64.b64encode(x).decode() for x in contents]}, path)


def open_in(analysis: Analysis, path: str | os.PathLike[str]) -> None:
    """Its runs follow those that are already there, so that none is lost."""
    state = read_json(path, FORMAT, FORMAT_VERSION, _OPENING, lambda x: _state(x, analysis))
    analysis.overwrite(**state)


def _state(document: dict[str, Any], analysis: Analysis) -> dict[str, Any]:
    contents, before = [base64.b64decode(x) for x in document["files"]], len(analysis.runs)

    def form(part: dict[str, Any]) -> tuple[Source, Draft]:
        require_form(part, _FORMS)
        where, draft = dict(part["source"]), Draft(**part["draft"])
        sk.Solver(**draft.solver)
        source = Source(content=contents[where.pop("file")], **where)
        # Both are written into code as names.
        if set(source.options) - set(inspect.signature(sk.read_data).parameters) or (
            source.example not in ("", *sk.datasets.__all__)
        ):
            raise ValueError("it has an unknown option or example")
        check_options(source.options)
        return source, replace(
            draft, rows={k: ParameterDraft(**x) for k, x in part["draft"]["rows"].items()}
        )

    def moved(number: int | None) -> int | None:
        return (
            None
            if number is None
            else range(before + 1, before + 1 + len(document["runs"]))[number - 1]
        )

    runs = []
    for number, part in enumerate(document["runs"], before + 1):
        fit = sk.Fit(**fit_fields(part["fit"]))
        bootstrap = part["bootstrap"]
        posterior = part["posterior"]
        if bootstrap:
            require_form(bootstrap, {name: [str] for name in ("warnings", "labels", "reasons")})
            parts = _restored(bootstrap, _BOOTSTRAP)
            _require_shape(parts["_reached"], len(parts["_reasons"]), len(values_of(fit)))
            _require_shape(parts["_labels"], len(fit.data.subjects))
            bootstrap = sk.Bootstrap(fit=fit, **parts)
        if posterior:
            require_form(posterior, {"warnings": [str], "notes": [str], "values": {str: float}})
            individual = {name: numbers(x) for name, x in posterior["individual"].items()}
            inputs: dict[str, Any] = {
                "model": fit.model,
                "data": fit.data,
                "settings": sk.Settings(),
            }
            posterior = sk.Posterior(
                **inputs, **_restored(posterior, _POSTERIOR), _individual=individual
            )
            check_estimates(fit.model, fit.data, values_of(posterior))
            _require_shape(
                chains_of(posterior), *chains_of(posterior).shape[:2], len(values_of(fit))
            )
            _require_shape(fields_of(posterior)["_mixing"], 2, len(values_of(fit)))
        runs.append(
            Run(
                number,
                moved(part["parent"]),
                *form(part),
                fit,
                bootstrap,
                part["strata"],
                posterior,
            )
        )
    source, draft = form(document)
    unstated = tuning_of(stored_settings({}), 1)
    tuning = {name: str(document["tuning"].get(name, x)) for name, x in unstated.items()}
    state = {"source": source, "draft": draft, "tuning": tuning, "runs": (*analysis.runs, *runs)}
    return state | {"number": moved(document["run"]) or analysis.number}


def _require_shape(array: Any, *shape: int) -> None:
    if np.shape(array) != shape:
        raise ValueError("the parts of a result differ in size")


def _stored(result: Any, fields: Mapping[str, Any]) -> dict[str, Any] | None:
    return result and {name.lstrip("_"): getattr(result, name) for name in fields}


def _restored(document: Mapping[str, Any], fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: convert(document[name.lstrip("_")]) for name, convert in fields.items()}
