"""A fit as one JSON file. docs/files.md describes the format."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from saemkit._json import numbers, read_json, require_form, write_json
from saemkit.data._covariates import Covariates
from saemkit.data._dataset import Dataset, table_of
from saemkit.data._display import describe_data
from saemkit.data._role_table import Conventions
from saemkit.data._study_table import StudyTable
from saemkit.estimation._settings import stored_settings
from saemkit.model._documents import model_document, model_from
from saemkit.model._model import Model, specification_of
from saemkit.model._parameters import link_of
from saemkit.problem._occasions import EffectLayout, Occasions
from saemkit.problem._parameters import Parameters
from saemkit.results._likelihood import Likelihood

FORMAT, FORMAT_VERSION = "saemkit fit", 1
_OPENING = ["format", "format_version", "versions", "model", "settings"]
_LARGEST_EFFECT = 1e150  # Its square would overflow.
_DATA: dict[str, Any] = {"source": str, "file_checksum": str | None, "roles": {str: str}}
_DATA |= {"units": {str: str}, "notes": [str], "place_noun": str, "places": [int | str]}
_DATA |= {"labels?": {str: str}}
_FORM: dict[str, Any] = {"seed": int, "converged": bool, "information": str, "versions": {str: str}}
_FORM |= {"warnings": [str], "notes": [str], "undetermined": [str], "estimates": {str: float}}
_FORM |= {"trace": {"phases": [str]}}


def write_fit(fit: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    write_json(fit_document(fit), path)


def read_fit(path: str | os.PathLike[str]) -> dict[str, Any]:
    return read_json(path, FORMAT, FORMAT_VERSION, _OPENING, fit_fields)


def fit_document(fit: Mapping[str, Any]) -> dict[str, Any]:
    """The JSON document of a fit with these fields."""
    return results_document(fit) | {"data": _data_document(table_of(fit["data"]))}


def results_document(fit: Mapping[str, Any]) -> dict[str, Any]:
    """The same without the data."""
    likelihood = fit["_likelihood"]
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": fit["_versions"],
        "model": model_document(fit["model"]),
        "settings": asdict(fit["settings"]),
        "seed": fit["seed"],
        "converged": fit["converged"],
        "solves": fit["solves"],
        "failed_solves": fit["failed_solves"],
        "warnings": fit["warnings"],
        "notes": fit["notes"],
        "estimates": fit["_values"],
        "information": fit["information"],
        "undetermined": fit["undetermined"],
        "covariances": fit["_covariances"],
        "likelihood": {
            "loglik": likelihood.loglik,
            "se": likelihood.se,
            "by_subject": likelihood.by_subject.to_numpy(),
            "trace": likelihood.trace.to_numpy(),
        },
        "eta": dict(
            zip(_parameters(fit["model"], fit["data"])[0].entries, fit["_eta"].T, strict=False)
        ),
        **({"classes": fit["_probabilities"]} if fit["model"].latent else {}),
        "trace": {"phases": fit["_phases"], "estimates": fit["_trace"]},
    }


def fit_fields(document: dict[str, Any]) -> dict[str, Any]:
    """The fields of the fit that a JSON document holds."""
    require_form(document, {"data": _DATA})
    return fields_with(document, _dataset(document["data"]))


def fields_with(document: dict[str, Any], data: Dataset) -> dict[str, Any]:
    """The same, from a document that need not hold the data."""
    require_form(document, _FORM)
    model = model_from(document["model"])
    entries = check_estimates(model, data, document["estimates"])
    methods = document["covariances"].keys() & {"louis", "linearisation", "sandwich"}
    if list(document["eta"]) != entries or document["information"] not in methods:
        raise ValueError("its parts are not those of its model")
    found, names = document["likelihood"], len(document["estimates"])
    eta = _numbers(list(document["eta"].values()), -1, len(data.subjects)).T
    if (np.abs(eta) > _LARGEST_EFFECT).any():
        raise ValueError("a random effect is out of its range")
    shape = len(data.subjects), 1 + len(specification_of(model).shares)
    probabilities = _numbers(document["classes"], *shape) if model.latent else np.ones(shape)
    if not (np.allclose(probabilities.sum(axis=1), 1) and probabilities.min() >= 0):
        raise ValueError("its classes' probabilities are out of their range")
    return {
        "model": model,
        "data": data,
        "settings": stored_settings(document["settings"]),
        "seed": document["seed"],
        "converged": document["converged"],
        "solves": int(document.get("solves", 0)),
        "failed_solves": int(document.get("failed_solves", 0)),
        "warnings": tuple(document["warnings"]),
        "notes": tuple(document["notes"]),
        "information": document["information"],
        "undetermined": tuple(document["undetermined"]),
        "_versions": dict(document["versions"]),
        "_values": {name: float(value) for name, value in document["estimates"].items()},
        "_covariances": {k: _numbers(v, names, names) for k, v in document["covariances"].items()},
        "_likelihood": Likelihood(
            "importance",
            float(found["loglik"]),
            float(found["se"]),
            data.subjects,
            _numbers(found["by_subject"], len(data.subjects)),
            _numbers(found["trace"], -1, 3),
        ),
        "_eta": eta,
        "_probabilities": probabilities,
        "_phases": tuple(document["trace"]["phases"]),
        "_trace": _numbers(document["trace"]["estimates"], len(document["trace"]["phases"]), names),
    }


def check_estimates(model: Model, data: Dataset, values: Mapping[str, Any]) -> list[str]:
    """They must be the model's own, in its order. Gives the names of the random effects in phi."""
    parameters, layout = _parameters(model, data)
    if list(values) != parameters.estimates:
        raise ValueError("its estimates are not those of its model, in their order")
    for name, value in values.items():
        low, high = link_of(specification_of(model).distribution_of(name)).range
        if float(value) < low or float(value) > high:
            raise ValueError(f"{name} is out of its range")
    return list(parameters.entries)[: layout.size]


def _parameters(model: Model, data: Dataset) -> tuple[Parameters, EffectLayout]:
    """Without the rest of a Problem, so that nothing is compiled."""
    specification, table = specification_of(model), table_of(data)
    layout = EffectLayout.in_data(specification, Occasions.of(specification, table))
    return Parameters(specification, Covariates(table), layout, {}), layout


def _numbers(values: Any, *shape: int) -> Any:
    return numbers(values).reshape(shape)


def _data_document(data: StudyTable) -> dict[str, Any]:
    return {
        "source": data.source,
        "file_checksum": data.file_checksum,
        "roles": dict(data.roles),
        "units": dict(data.units),
        "labels": dict(data.axis_names),
        "conventions": data.conventions.stated(),
        "notes": data.reading_notes,
        "place_noun": data.place_noun,
        "places": [place if isinstance(place, int) else str(place) for place in data.places],
        "columns": {name: _column_document(data.frame[name]) for name in data.columns},
    }


def _column_document(column: "pd.Series[Any]") -> dict[str, Any]:
    if column.dtype in (np.dtype(float), np.dtype(np.int64)):
        return {"kind": "number" if column.dtype == float else "whole", "values": column.to_numpy()}
    text = [None if pd.isna(cell) else cell for cell in column]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {"kind": "category", "levels": list(column.dtype.categories), "values": text}
    return {"kind": "text", "values": text}


def _dataset(document: dict[str, Any]) -> Dataset:
    columns = {}
    for name, column in document["columns"].items():
        levels = pd.CategoricalDtype(pd.Index(column.get("levels", []), dtype=object))
        kinds: dict[str, Any] = {"number": float, "whole": np.int64, "text": object}
        kind = (kinds | {"category": levels})[column["kind"]]
        if column["kind"] in ("text", "category"):
            require_form(column, {"values": [str | None], "levels?": [str]})
        if column["kind"] == "category" and set(column["values"]) - {None, *column["levels"]}:
            raise ValueError(f"{name} has lost a level")
        columns[name] = pd.Series(column["values"], dtype=object).astype(kind)
    data = StudyTable(
        pd.DataFrame(columns),
        document["roles"],
        document["units"],
        document["places"],
        document["place_noun"],
        document["source"],
        tuple(document["notes"]),
        document["file_checksum"],
        Conventions(**document.get("conventions", {})),
        document.get("labels", {}),
    )
    if len(data.places) != len(data.frame) or not len(data.observations):
        raise ValueError("its data have lost rows")
    describe_data(data)  # It reads every role.
    return Dataset(data)
