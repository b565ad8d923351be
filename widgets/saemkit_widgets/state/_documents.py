"""Forms and results as JSON, for workspaces and projects. docs/files.md describes them."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

import saemkit as sk
from saemkit._json import numbers, require_form
from saemkit.estimation._settings import stored_settings
from saemkit.inference.building._descent import ModelStep
from saemkit.inference.building._stepwise import Step
from saemkit.inference.sensitivity._limits import Point
from saemkit.interchange._documents import check_run_document
from saemkit.results._posterior import chains_of
from saemkit.results._result import fields_of, values_of
from saemkit.results._storage import check_estimates
from saemkit_widgets.state._examples import TITLES
from saemkit_widgets.state._source import Source, check_options
from saemkit_widgets.state.drafts._draft import Draft, ParameterDraft, tuning_of

_ROW = {name: type(default) for name, default in asdict(ParameterDraft()).items()}
_DRAFT: dict[str, Any] = {name: {str: str} for name in ("errors", "blocks", "blocks_iov", "values")}
_DRAFT |= {"equations": str, "rows": {str: _ROW}, "held": {str: bool}, "columns": [str]}
_DRAFT |= {"categories?": {str: str}, "latent?": {str: int}, "variance_by?": {str: [str]}}
_DRAFT |= {"ranges?": {str: str}, "priors?": {str: str}}
_FORMS = {"source": {"name": str, "path": str, "example": str, "options": dict}, "draft": _DRAFT}
_OPTIONS = set(inspect.signature(sk.read_data).parameters)
_UNSTATED = tuning_of(stored_settings({}), 1)

# The fields that are stored, and what turns each back. In the file they have no underscore.
_FIELDS: dict[str, dict[str, Any]] = {
    "bootstrap": {"method": str, "seed": int, "warnings": tuple, "_labels": tuple}
    | {"_reached": numbers, "_reasons": tuple},
    "posterior": {"seed": int, "warnings": tuple, "notes": tuple, "warmup": int, "_versions": dict}
    | {"_values": dict, "_draws": numbers, "_mixing": numbers, "_priors": dict}
    | {"_individual": lambda parts: {name: numbers(x) for name, x in parts.items()}},
    "profile": {"level": float, "seed": int, "warnings": tuple, "notes": tuple}
    | {"_limits": lambda parts: {name: (float(a), float(b)) for name, (a, b) in parts.items()}}
    | {"_points": lambda parts: {name: list(map(Point.stored, x)) for name, x in parts.items()}},
    "influence": {"seed": int, "warnings": tuple, "_shifts": numbers}
    | {"_refitted": lambda flags: np.array(flags, bool)},
    "search": {"seed": int, "warnings": tuple, "notes": tuple}
    | {"_steps": lambda rows: _typed(Step, rows)},
    "models": {"seed": int, "warnings": tuple, "notes": tuple}
    | {"_steps": lambda rows: _typed(ModelStep, rows)},
}
FURTHER_RESULTS = tuple(_FIELDS)  # Beside a run's fit.


def forms_document(source: Source, draft: Draft, file: int | str) -> dict[str, Any]:
    """`file` says where the data's bytes are kept."""
    where = {name: getattr(source, name) for name in ("name", "options", "path", "example")}
    where |= {"imported": source.imported} if source.imported else {}
    return {"source": where | {"file": file}, "draft": asdict(draft)}


def forms_from(document: dict[str, Any], content: Callable[[Any], bytes]) -> dict[str, Any]:
    """The source, the draft and the tuning, which takes its defaults if it is not stated."""
    require_form(document, _FORMS)
    where, draft = dict(document["source"]), Draft(**document["draft"])
    sk.Solver(**draft.solver)
    source = Source(content=content(where.pop("file")), **where)
    if source.imported:
        check_run_document(where["imported"])
    # Both are written into code as names.
    for options in source.options, source.imported["options"] if source.imported else {}:
        if set(options) - _OPTIONS or source.example not in ("", *TITLES):
            raise ValueError("it has an unknown option or example")
        check_options(options)
    rows = {name: ParameterDraft(**row) for name, row in document["draft"]["rows"].items()}
    tuning = {name: str(document.get("tuning", {}).get(name, x)) for name, x in _UNSTATED.items()}
    return {"source": source, "draft": replace(draft, rows=rows), "tuning": tuning}


def result_document(kind: str, result: Any) -> dict[str, Any] | None:
    return result and {name.lstrip("_"): getattr(result, name) for name in _FIELDS[kind]}


def result_from(kind: str, document: dict[str, Any], fit: sk.Fit) -> Any:
    texts = [x for x in ("warnings", "notes", "labels", "reasons") if x in document]
    require_form(document, {name: [str] for name in texts} | {"values?": {str: float}})
    parts, count = _restored(document, _FIELDS[kind]), len(values_of(fit))
    match kind:
        case "bootstrap":
            _require_shape(parts["_reached"], len(parts["_reasons"]), count)
            _require_shape(parts["_labels"], len(fit.data.subjects))
            return sk.Bootstrap(fit=fit, **parts)
        case "profile":
            if not {*parts["_limits"]} == {*parts["_points"]} <= values_of(fit).keys():
                raise ValueError("its profile is of other estimates")
            return sk.Profile(fit=fit, **parts)
        case "search":  # Its other fits are the run's ancestors.
            return sk.Search(fits=(fit,), **parts)
        case "models":
            if all(x.failed for x in parts["_steps"]):
                raise ValueError("its search has no model")
            return sk.ModelSearch(fits=(fit,), ties=(), **parts)
        case "influence":
            _require_shape(parts["_shifts"], len(fit.data.subjects), count)
            _require_shape(parts["_refitted"], len(fit.data.subjects))
            return sk.Influence(fit=fit, **parts)
    posterior = sk.Posterior(model=fit.model, data=fit.data, settings=sk.Settings(), **parts)
    check_estimates(fit.model, fit.data, values_of(posterior))
    _require_shape(chains_of(posterior), *chains_of(posterior).shape[:2], count)
    _require_shape(fields_of(posterior)["_mixing"], 2, count)
    return posterior


def _typed(record: Any, rows: list[list[Any]]) -> tuple[Any, ...]:
    kinds = record.__annotations__.values()
    return tuple(record(*(kind(x) for kind, x in zip(kinds, row, strict=True))) for row in rows)


def _require_shape(array: Any, *shape: int) -> None:
    if np.shape(array) != shape:
        raise ValueError("the parts of a result differ in size")


def _restored(document: Mapping[str, Any], fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: convert(document[name.lstrip("_")]) for name, convert in fields.items()}
