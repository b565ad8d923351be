"""A fit as one JSON file. docs/files.md describes the format."""

import os
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saemkit._json import numbers, read_json, require_form, write_json
from saemkit.data._covariates import Covariates
from saemkit.data._dataset import Conventions, Dataset
from saemkit.estimation._effects import covariate_effects
from saemkit.estimation._likelihood import Likelihood
from saemkit.estimation._occasions import Levels, Occasions
from saemkit.estimation._problem import entries_of_phi
from saemkit.estimation._settings import stored_settings
from saemkit.model._documents import model_document, model_from
from saemkit.model._model import Model

if TYPE_CHECKING:
    from saemkit.estimation._results import Fit

FORMAT, FORMAT_VERSION = "saemkit fit", 1
_OPENING = ["format", "format_version", "versions", "model", "settings"]
_DATA: dict[str, Any] = {"source": str, "file_checksum": str | None, "roles": {str: str}}
_DATA |= {"units": {str: str}, "notes": [str], "place_noun": str, "places": [int | str]}
_FORM: dict[str, Any] = {"seed": int, "converged": bool, "information": str, "versions": {str: str}}
_FORM |= {"warnings": [str], "notes": [str], "undetermined": [str], "estimates": {str: float}}
_FORM |= {"trace": {"phases": [str]}, "data": _DATA}


def write(fit: "Fit", path: str | os.PathLike[str]) -> None:
    write_json(fit_document(fit), path)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    return read_json(path, FORMAT, FORMAT_VERSION, _OPENING, fit_fields)


def fit_document(fit: "Fit") -> dict[str, Any]:
    likelihood = fit._likelihood
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": fit._versions,
        "model": model_document(fit.model),
        "settings": asdict(fit.settings),
        "seed": fit.seed,
        "converged": fit.converged,
        "solves": fit.solves,
        "failed_solves": fit.failed_solves,
        "warnings": fit.warnings,
        "notes": fit.notes,
        "estimates": fit._values,
        "information": fit.information,
        "undetermined": fit.undetermined,
        "covariances": fit._covariances,
        "likelihood": {
            "loglik": likelihood.loglik,
            "se": likelihood.se,
            "by_subject": likelihood._by_subject,
            "trace": likelihood._trace,
        },
        "eta": dict(zip(fit._problem.parameters, fit._eta.T, strict=False)),
        "trace": {"phases": fit._phases, "estimates": fit._trace},
        "data": _data_document(fit.data),
    }


def fit_fields(document: dict[str, Any]) -> dict[str, Any]:
    require_form(document, _FORM)
    model, data = model_from(document["model"]), _dataset(document["data"])
    entries = check_estimates(model, data, document["estimates"])
    methods = document["covariances"].keys() & {"louis", "linearisation"}
    if list(document["eta"]) != entries or document["information"] not in methods:
        raise ValueError("its parts are not those of its model")
    found, names = document["likelihood"], len(document["estimates"])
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
        "_eta": _numbers(list(document["eta"].values()), -1, len(data.subjects)).T,
        "_phases": tuple(document["trace"]["phases"]),
        "_trace": _numbers(document["trace"]["estimates"], len(document["trace"]["phases"]), names),
    }


def check_estimates(model: Model, data: Dataset, values: dict[str, Any]) -> list[str]:
    """They must be the model's own, in its order. Gives the names of the random effects in phi."""
    effects = covariate_effects(model, Covariates(data), list(model.parameters))
    if list(values) != model._estimates([effect.name for effect in effects]):
        raise ValueError("its estimates are not those of its model, in their order")
    for name, value in values.items():
        low, high = model._distribution_of(name)._range
        if float(value) < low or float(value) > high:
            raise ValueError(f"{name} is out of its range")
    levels = Levels.in_data(model, Occasions.of(model, data))
    return list(entries_of_phi(model, levels)[1])[: levels.size]


def _numbers(values: Any, *shape: int) -> Any:
    return numbers(values).reshape(shape)


def _data_document(data: Dataset) -> dict[str, Any]:
    return {
        "source": data.source,
        "file_checksum": data._file_checksum,
        "roles": data.roles,
        "units": data.units,
        "conventions": data._conventions.stated(),
        "notes": data._reading_notes,
        "place_noun": data._place_noun,
        "places": [place if isinstance(place, int) else str(place) for place in data._places],
        "columns": {name: _column_document(data._table[name]) for name in data._columns},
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
    data = Dataset(
        pd.DataFrame(columns),
        document["roles"],
        document["units"],
        document["places"],
        document["place_noun"],
        document["source"],
        tuple(document["notes"]),
        document["file_checksum"],
        Conventions(**document.get("conventions", {})),
    )
    if len(data._places) != len(data._table) or not len(data.observations):
        raise ValueError("its data have lost rows")
    data.summary()  # It reads every role.
    return data
