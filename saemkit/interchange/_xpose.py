"""A fit's results as the NONMEM tables that xpose reads."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from saemkit._errors import SaemkitError
from saemkit._files import replacing, write_tables
from saemkit.data import _cells
from saemkit.data._dataset import table_of
from saemkit.data._study_table import StudyTable
from saemkit.diagnostics._residuals import residuals
from saemkit.interchange.expressions._printing import unique_name
from saemkit.results._evaluation import Evaluation, require_evaluation
from saemkit.results._result import problem_of

_RESIDUALS = {"PRED": "pred", "IPRED": "ipred", "EPRED": "ppred", "IWRES": "iwres"}
_RESIDUALS |= {"CWRES": "cwres", "EWRES": "pwres", "NPDE": "npde"}


def write_xpose(
    fit: Evaluation,
    folder: str | os.PathLike[str],
    run: int | str = 1,
    *,
    seed: int | None = 1,
    progress: bool = True,
) -> list[Path]:
    """Writes sdtab, patab, cotab and catab, with a row for each observation, and gives their paths.

    The tables hold only numbers, so labels are numbered from 1. A file of codes then lists them.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        folder: Where to write them.
        run: What ends each file's name, as in sdtab1.
        seed: For the simulations behind NPDE, EPRED and EWRES.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> [x.name for x in sk.write_xpose(fit, folder, 7)]
        ['sdtab7', 'patab7', 'cotab7']
    """
    require_evaluation(fit)
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,40}", str(run)):
        raise SaemkitError(f"{run!r} cannot end a file's name. Use digits and letters, as in '7b'.")
    data, codes = table_of(fit.data), list[tuple[str, int, str]]()
    found = residuals(fit, seed=seed, progress=progress)
    order = np.argsort(data.subject_codes[found.index], kind="stable")  # As xpose needs them.
    taken: set[str] = set()

    def numbered(columns: pd.DataFrame) -> pd.DataFrame:
        table = {}
        for label, column in columns.items():
            taken.add(name := unique_name(str(label).upper(), taken))
            if not pd.api.types.is_numeric_dtype(column):
                levels = _cells.in_natural_order(_cells.labels(column).dropna().unique())
                values = pd.Series(map(_cells.as_number, levels))
                if values.hasnans or not values.is_unique:
                    codes.extend((name, k, x) for k, x in enumerate(levels, 1))
                    column = _cells.labels(column).map({x: k for k, x in enumerate(levels, 1)})
            table[name] = column.to_numpy(float, na_value=np.nan)[order]
        return pd.DataFrame(table)

    ids, folder = numbered(found[["id"]]), Path(folder).expanduser()
    parts = {"sdtab": _observations(found), "patab": _parameters(fit)}
    parts |= _covariates(data, found.index)
    tables = {folder / f"{k}{run}": ids.join(numbered(x)) for k, x in parts.items() if x.size}
    for path, table in tables.items():
        with replacing(path) as draft:
            draft.write_text(_text(table), "ascii")
    key = pd.DataFrame(codes, columns=["column", "code", "label"])
    write_tables({f"codes{run}": key} if codes else {}, folder)
    return [*tables, *[folder / f"codes{run}.csv"] * bool(codes)]


def _observations(found: pd.DataFrame) -> pd.DataFrame:
    own = [x for x in ("time", "tad", "dv", "cens", "output") if x in found]
    table = found[own].rename(columns={"output": "dvid"}).assign(evid=0, mdv=0)
    table = table.assign(**{name: found[column] for name, column in _RESIDUALS.items()})
    return table.assign(RES=found["dv"] - found["pred"], IRES=found["dv"] - found["ipred"])


def _parameters(fit: Evaluation) -> pd.DataFrame:
    """xpose knows the random effects by the names ETA1, ETA2 and so on."""
    problem = problem_of(fit)
    rows = problem.individuals.of_record[problem.observations.file_order]
    names = {x.name: f"ETA{k}" for k, x in enumerate(problem.parameters.random, 1)}
    return fit.individual.iloc[rows].rename(columns=names)


def _covariates(data: StudyTable, rows: "pd.Index[int]") -> dict[str, pd.DataFrame]:
    names = [*data.columns_without_role, *filter(None, [data.roles.get("occasion")])]
    filled = data.frame[names].groupby(data.ids).ffill().groupby(data.ids).bfill().loc[rows]
    categorical = [x for x in names if filled[x].dtype != float]
    return {"cotab": filled.drop(columns=categorical), "catab": filled[categorical]}


def _text(table: pd.DataFrame) -> str:
    """NONMEM has no empty cell. R reads NaN as a missing value."""
    lines = ["TABLE NO.  1", " " + " ".join(f"{name:<14}" for name in table).rstrip()]
    for row in table.to_numpy():
        lines.append("".join(f" {x: .7E}" for x in row).replace("NAN", "NaN"))
    return "\n".join(lines) + "\n"
