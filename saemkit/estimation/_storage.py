"""A fit as one JSON file. docs/files.md describes the format."""

import os
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saemkit._json import numbers, read_json, write_json
from saemkit.data._dataset import Conventions, Dataset
from saemkit.estimation._likelihood import Likelihood
from saemkit.estimation._settings import stored_settings
from saemkit.model._documents import model_document, model_from

if TYPE_CHECKING:
    from saemkit.estimation._results import Fit

FORMAT, FORMAT_VERSION = "saemkit fit", 1


def write(fit: "Fit", path: str | os.PathLike[str]) -> None:
    write_json(fit_document(fit), path)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    return read_json(path, FORMAT, FORMAT_VERSION, fit_fields)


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
    model, data = model_from(document["model"]), _dataset(document["data"])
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


def _numbers(values: Any, *shape: int) -> Any:
    return numbers(values).reshape(shape)


def _data_document(data: Dataset) -> dict[str, Any]:
    return {
        "source": data.source,
        "file_checksum": data._file_checksum,
        "roles": data.roles,
        "units": data.units,
        "conventions": data._conventions._asdict(),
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
        columns[name] = pd.Series(column["values"], dtype=object).astype(kind)
    return Dataset(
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
