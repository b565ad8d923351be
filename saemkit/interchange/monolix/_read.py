"""From a project and its folder of results to a run."""

import io
import os
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.data import _cells
from saemkit.data._dataset import Dataset, table_of
from saemkit.interchange._comparison import Reported
from saemkit.interchange._folders import Folder, data_file
from saemkit.interchange._proof import TOLERANCE, Tabulated
from saemkit.interchange._run import ImportedRun, as_dataset, imported
from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._nodes import NAME, leaves_of
from saemkit.interchange.monolix._data import MonolixData
from saemkit.interchange.monolix._individual import (
    MonolixModel,
    add_covariates,
    add_parameters,
    add_priors,
    declared,
)
from saemkit.interchange.monolix._longitudinal import add_structure
from saemkit.interchange.monolix._project import MonolixProject, path_in

PROGRAM = "Monolix"
_ESTIMATORS = ("mode", "mean", "SAEM")  # Of the individual parameters, in order of preference.


def read_project(source: SourceText, folder: Folder, data: str | os.PathLike[str] | None) -> ImportedRun:
    notes, cautions = list[str](), list[str]()
    project = MonolixProject(source, folder, notes)
    file = data_file(folder, path_in(project.settings("FILEINFO").get("file")), data, f"{source.name}:", notes)
    model, outputs, dataset = translate(project, file, notes)
    results = _Results(source, folder)
    reported = _reported(model, results)
    theirs = _tabulated(model, dataset, outputs, results, cautions) if reported else None
    notes += ["The project has no final estimates."] * (not reported)
    return imported(model, dataset, reported, theirs, TOLERANCE, PROGRAM, cautions)


def translate(project: MonolixProject, file: tuple[str, bytes], notes: list[str]) -> tuple[MonolixModel, dict[str, str], Dataset]:
    """With Monolix's name for each output."""
    data = MonolixData(project, file, notes)
    model = MonolixModel(project.source, declared(project), notes=notes, data=data)
    add_covariates(project, model)
    add_parameters(project, model)
    outputs, start = add_structure(project, model)
    model.refuse_what_is_needed()
    read = {x.label for x in leaves_of(model.roots, NAME)}
    for name in (x for x in model.parameters if x not in read):
        project.refuse("INDIVIDUAL", f"no fitted output depends on {name}. Take it out of the model.")
    add_priors(project, model)
    options = {"start": start, "categorical": data.categorical, "fill_forward": data.regressors, "repeated_ids": "merge"}
    return model, outputs, as_dataset(data.in_order(), data.roles, file, **options)


class _Results:
    def __init__(self, source: SourceText, folder: Folder) -> None:
        paths = re.findall(r"""(?m)^\s*exportpath\s*=\s*['"]([^'"\n]*)""", "\n".join(source.lines))
        self._folder, self._homes = folder, [*paths, source.name.rpartition(".")[0]]

    def table(self, *names: str) -> pd.DataFrame:
        """The first of these files that is there, or else an empty table."""
        keys = (self._folder.find(f"{home}/{name}") for home in self._homes for name in names)
        if key := next(filter(None, keys), None):
            text = self._folder.text(key)
            separator = max(",;\t", key=text.partition("\n")[0].count)
            try:
                return pd.read_csv(io.StringIO(text), sep=separator, dtype=str, skipinitialspace=True)
            except ValueError:
                pass
        return pd.DataFrame()


def _numbers(cells: "pd.Series[str]") -> Array:
    return pd.to_numeric(cells, errors="coerce").to_numpy(float)


def _reported(model: MonolixModel, results: _Results) -> Reported | None:
    table = results.table("populationParameters.txt")
    if not {"parameter", "value"} <= {*table}:
        return None
    values = dict(zip(table["parameter"], _numbers(table["value"]), strict=True))
    numbers = {k: values.get(k.label, x.initial if x.is_fixed else np.nan) for k, x in model.declared.items()}
    if not np.isfinite(list((estimates := model.values(numbers)).values())).all():
        model.notes.append("populationParameters.txt lacks some of this project's estimates, so it was not used.")
        return None
    column = next((x for x in ("se_sa", "se_lin") if x in table), None)
    errors = dict(zip(table["parameter"], _numbers(table[column]), strict=True)) if column else {}
    criteria, method, objective = results.table("LogLikelihood/logLikelihood.txt"), "SAEM", np.nan
    if len(criteria) and len(criteria.columns) > 1:
        column = "importanceSampling" if "importanceSampling" in criteria else criteria.columns[1]
        method += ", with -2LL by " + ("linearisation" if column.startswith("lin") else "importance sampling")
        objective = float(_numbers(criteria[column])[0])
    se = model.standard_errors(numbers, {k: errors.get(k.label, np.nan) for k in numbers})
    return Reported(PROGRAM, method, model.origins(), estimates, se, objective, 0.0)


def _tabulated(
    model: MonolixModel, data: Dataset, outputs: Mapping[str, str], results: _Results, cautions: list[str]
) -> Tabulated:
    """Monolix gives predictions for its continuous outputs, whose rows are matched by subject and time."""
    own = table_of(data)
    rows = pd.DataFrame({"id": own.ids.astype(str), "occasion": own.occasion_labels.astype(str), "time": own.role("time")})
    etas = results.table("IndividualParameters/estimatedRandomEffects.txt")
    estimator = next((x for x in _ESTIMATORS if any(str(k).endswith(f"_{x}") for k in etas)), "")
    found = np.full((2, len(rows)), np.nan)
    for name, theirs in outputs.items():
        table = results.table(f"predictions_{theirs}.txt", *["predictions.txt"] * (len(model.errors) == 1))
        if name not in model.errors or not {"id", "time", "popPred"} <= {*table}:
            continue
        places = own.observed_rows[(own.output_labels[own.observed_rows] == name) | (len(outputs) == 1)]
        if (order := _matched(rows.iloc[places], table)) is None:
            cautions.append(
                f"The predictions of {theirs} are not for these subjects and times, so THE DATA MAY "
                "HAVE BEEN MISREAD, or have changed since the run."
            )
            continue
        for k, column in enumerate(["popPred", f"indivPred_{estimator}"]):
            found[k, places] = _numbers(table[column])[order] if column in table else np.nan
    effects = {}
    if "id" in etas and not any(x.within for x in model.effects):
        by_subject = etas.set_index(_ids(etas)).groupby(level=0).first().reindex(rows["id"])
        columns = {effect: f"eta_{name}_{estimator}" for effect, name in model.effects.items()}
        effects = {effect: _numbers(by_subject[x]) for effect, x in columns.items() if x in etas}
    return Tabulated(found[0], found[1], np.zeros(len(rows), bool), effects)


def _ids(table: pd.DataFrame) -> "pd.Series[str]":
    """With occasions, some versions write 7#2."""
    return table["id"].astype(str).str.partition("#")[0].map(_cells.as_label)


def _matched(ours: pd.DataFrame, table: pd.DataFrame) -> Array | None:
    """Each of our rows' place in Monolix's table, which has each subject's in order of time."""
    theirs = pd.DataFrame({"id": _ids(table), "time": _numbers(table["time"])})
    if len(ours) != len(theirs):
        return None
    a, b = (x.reset_index(drop=True).sort_values(["id", "time"], kind="stable") for x in (ours, theirs))
    if not (np.array_equal(a["id"], b["id"]) and np.allclose(a["time"], b["time"], rtol=1e-4)):
        return None
    return np.asarray(b.index.to_numpy()[np.argsort(a.index)])
