"""A run as JSON, but for its data. docs/files.md has the format."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from saemkit._json import plain, require_form
from saemkit.data._dataset import Dataset
from saemkit.interchange._comparison import Reported
from saemkit.interchange._proof import COLUMNS
from saemkit.interchange._run import ImportedRun, reported_of
from saemkit.model._documents import model_document, model_from

_NUMBERS = {str: float}
_REPORTED = {"method": str, "origins": {str: str}, "estimates": _NUMBERS, "errors": _NUMBERS}
_FORM: dict[str, Any] = {"program": str, "source": str, "warnings": [str], "notes": [str]}
_FORM |= {"proof": {str: (int, float, float, str, float, float, float)}, "model": dict}
_FORM |= {"reported?": _REPORTED | {"program": str, "objective": float, "constant": float}}


def run_document(run: ImportedRun) -> dict[str, Any]:
    document = {name: getattr(run, name) for name in ("program", "source", "warnings", "notes")}
    proof = run.proof.astype({"id": str}).itertuples()
    document |= {"model": model_document(run.model), "proof": {kind: x for kind, *x in proof}}
    if reported := reported_of(run):
        document["reported"] = reported._asdict()
    return dict(plain(document))


def check_run_document(document: dict[str, Any]) -> None:
    require_form(document, _FORM)


def run_from(document: Mapping[str, Any], data: Dataset) -> ImportedRun:
    proof = pd.DataFrame.from_dict(document["proof"], "index", columns=COLUMNS)
    proof = proof.astype({x: float for x in COLUMNS if x not in ("rows", "id")})
    reported = None
    if own := document.get("reported"):
        figures: dict[str, Any] = {x: float(own[x]) for x in ("objective", "constant")}
        for part in "estimates", "errors":
            figures[part] = {name: float(x) for name, x in own[part].items()}
        reported = Reported(own["program"], own["method"], own["origins"], **figures)
    return ImportedRun(
        model_from(document["model"]),
        data,
        document["program"],
        document["source"],
        tuple(document["warnings"]),
        tuple(document["notes"]),
        reported,
        proof.rename_axis("predictions"),
    )
