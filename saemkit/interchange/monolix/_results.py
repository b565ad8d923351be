"""What Monolix wrote in a project's folder of results."""

import io
import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.data import _cells
from saemkit.data._dataset import Dataset, table_of
from saemkit.interchange._comparison import Reported
from saemkit.interchange._folders import Folder
from saemkit.interchange._proof import MISREAD, Tabulated
from saemkit.interchange._source import SourceText
from saemkit.interchange.monolix._model import MonolixModel

PROGRAM = "Monolix"
_ESTIMATORS = ("mode", "mean", "SAEM")  # Of the individual parameters, in order of preference.


class ResultFolder:
    def __init__(self, source: SourceText, folder: Folder) -> None:
        paths = re.findall(r"""(?m)^\s*exportpath\s*=\s*['"]([^'"\n]*)""", "\n".join(source.lines))
        self._folder, self._homes = folder, [*paths, source.name.rpartition(".")[0]]

    def table(self, *names: str) -> pd.DataFrame:
        """The first of these files that is there, or else an empty table."""
        keys = (self._folder.find(f"{home}/{name}") for home in self._homes for name in names)
        if key := next(filter(None, keys), None):
            text = self._folder.text(key)
            sep = max(",;\t", key=text.partition("\n")[0].count)
            with suppress(ValueError):
                return pd.read_csv(io.StringIO(text), sep=sep, dtype=str, skipinitialspace=True)
        return pd.DataFrame()


def _numbers(cells: "pd.Series[str]") -> Array:
    return pd.to_numeric(cells, errors="coerce").to_numpy(float)


def reported_in(results: ResultFolder, model: MonolixModel) -> Reported | None:
    table = results.table(file := "populationParameters.txt")
    if not {"parameter", "value"} <= {*table}:
        return None

    def column(*names: str) -> dict[str, float]:
        found = [_numbers(table[x]) for x in names if x in table]
        return dict(zip(table["parameter"], found[0], strict=True)) if found else {}

    values = {k.label: x.initial for k, x in model.declared.items() if x.is_fixed} | column("value")
    numbers, errors = (
        {leaf: given.get(leaf.label, np.nan) for leaf in model.declared}
        for given in (values, column("se_sa", "se_lin"))
    )
    if not np.isfinite(list((estimates := model.values(numbers)).values())).all():
        model.notes.append(f"{file} lacks some of this project's estimates, so it was not used.")
        return None
    criteria, method, objective = results.table("LogLikelihood/logLikelihood.txt"), "SAEM", np.nan
    if len(criteria) and len(criteria.columns) > 1:
        name = "importanceSampling" if "importanceSampling" in criteria else criteria.columns[1]
        way = "linearisation" if name.startswith("lin") else "importance sampling"
        method, objective = f"SAEM, with -2LL by {way}", float(_numbers(criteria[name])[0])
    se = model.standard_errors(numbers, errors)
    return Reported(PROGRAM, method, model.origins(), estimates, se, objective, 0.0)


def tabulated_in(
    results: ResultFolder,
    model: MonolixModel,
    data: Dataset,
    outputs: Mapping[str, str],
    cautions: list[str],
) -> Tabulated:
    """Monolix gives predictions for its continuous outputs alone."""
    own = table_of(data)
    rows = pd.DataFrame({"id": own.ids.astype(str), "time": own.role("time")})
    etas = results.table("IndividualParameters/estimatedRandomEffects.txt")
    estimator = next((x for x in _ESTIMATORS if any(str(k).endswith(f"_{x}") for k in etas)), "")
    found, labels = np.full((2, len(rows)), np.nan), own.output_labels[own.observed_rows]
    for name, theirs in outputs.items():
        files = f"predictions_{theirs}.txt", *["predictions.txt"] * (len(model.errors) == 1)
        table = results.table(*files)
        if name not in model.errors or not {"id", "time", "popPred"} <= {*table}:
            continue
        places = own.observed_rows[(labels == name) | (len(outputs) == 1)]
        if (order := _matched(rows.iloc[places], table)) is None:
            cautions.append(f"The predictions of {theirs} are for other rows, {MISREAD}")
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
    a, b = (x.reset_index(drop=True).sort_values(["id", "time"]) for x in (ours, theirs))
    if not (np.array_equal(a["id"], b["id"]) and np.allclose(a["time"], b["time"], rtol=1e-4)):
        return None
    return np.asarray(b.index.to_numpy()[np.argsort(a.index)])
