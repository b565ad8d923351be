"""What NONMEM wrote: the estimates in its .ext file or its listing, and its tables."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit.interchange._folders import Folder, file_name
from saemkit.interchange.nonmem.stream._cells import fortran_number
from saemkit.interchange.nonmem.stream._records import ControlStream, setting

_FINAL, _ERRORS = -1000000000, -1000000001  # The .ext file's codes for those rows.
_NO_ERROR = 1e10
_LISTINGS = ("lst", "res", "out", "rep", "nmlst")
_FIGURE = r"-?\d\.\d+E[-+]\d+|\.{9}"


class FinalEstimates(NamedTuple):
    """By name, such as THETA(1) or OMEGA(2,1)."""

    values: dict[str, float]
    errors: dict[str, float]
    objective: float
    method: str
    file: str
    digits: int


def beside(stream: ControlStream, folder: Folder, *extensions: str) -> str | None:
    """The run's file with one of these extensions. bbr keeps it in a folder of the run's name."""
    stem = stream.source.name.rpartition(".")[0] or stream.source.name
    given = setting(stream.options(*stream.named("ESTIMATION")), "FILE")
    names = [given.word] if given and extensions == ("ext",) else []
    names += [f"{place}{stem}.{x}" for place in ("", f"{stem}/") for x in extensions]
    names += [f"{stream.source.name}.{x}" for x in extensions]
    return next(filter(None, map(folder.find, names)), None)


def final_estimates(stream: ControlStream, folder: Folder) -> FinalEstimates | None:
    """Those of the first problem's last step."""
    if not stream.named("ESTIMATION"):
        return None
    if (key := beside(stream, folder, "ext")) and (found := _from_ext(folder.text(key), key)):
        return found
    key = beside(stream, folder, *_LISTINGS)
    return _from_listing(folder.text(key), key) if key else None


def last_step(text: str) -> tuple[str, pd.DataFrame] | None:
    """The title and the table of the first problem's last step, in an .ext or a .phi file."""
    parts = re.split(r"(?m)^(TABLE NO\..*)\n", text)
    steps = list(zip(parts[1::2], parts[2::2], strict=True))
    own = [x for x in steps if not re.search(r"Problem=(?!1\b)|Subproblem=(?![01]\b)", x[0])]
    return (own[-1][0], table_in(own[-1][1])) if own else None


def table_in(text: str, columns: list[str] | None = None) -> pd.DataFrame:
    """Its titles and labels may repeat. Where it has no labels, `columns` gives them."""
    rows, labels = [], None
    for line in text.split("\n"):
        cells = re.findall(r"(?:[^\s,;(]|\([^()]*\))+", line)
        if not cells or line.startswith("TABLE NO."):
            continue
        if re.match(r"[-+.\d]|nan|inf", cells[0], re.IGNORECASE):
            rows.append(cells)
        elif labels is None:
            labels = [x.upper() for x in cells]
    labels = labels or columns or []
    if not rows or any(len(row) != len(labels) for row in rows):
        return pd.DataFrame()
    try:
        numbers = np.array(rows, float)
    except ValueError:  # FORTRAN drops the E of an exponent of three digits.
        numbers = np.vectorize(fortran_number, otypes=[float])(rows)
    table = pd.DataFrame(numbers, columns=labels)
    return table.loc[:, ~table.columns.duplicated()]


def _from_ext(text: str, key: str) -> FinalEstimates | None:
    if not (step := last_step(text)) or "ITERATION" not in step[1]:
        return None
    title, table = step
    table = table.rename(columns=lambda x: re.sub(r"^THETA(\d+)$", r"THETA(\1)", x))
    final, errors = (table[table["ITERATION"] == x].iloc[:, 1:] for x in (_FINAL, _ERRORS))
    if final.empty:
        return None
    *names, goal = final.columns
    values, known = final.iloc[0], errors.iloc[0] if len(errors) else pd.Series(dtype=float)
    return FinalEstimates(
        {name: values[name] for name in names},
        {str(name): x for name, x in known.items() if 0 < x < _NO_ERROR},
        np.nan if goal == "SAEMOBJ" or goal == "MCMCOBJ" else values[goal],
        (title.split(":")[1:] or [""])[0].strip(),
        file_name(key),
        6,
    )


def _from_listing(text: str, key: str) -> FinalEstimates | None:
    text = re.split(r"PROBLEM NO\.:\s+2\b", text)[0]
    before, found, after = text.rpartition("FINAL PARAMETER ESTIMATE")
    if not found:
        return None
    method = (re.findall(r"#METH: *(.*)", before) or [""])[-1].strip()
    objectives = re.findall(r"#OBJV:\*+ *(-?[\d.]+)", before)
    is_comparable = objectives and not re.search("Stochastic|MCMC", method)
    errors = _listed(after.partition("STANDARD ERROR OF ESTIMATE")[2])
    return FinalEstimates(
        {name: np.nan_to_num(x) for name, x in _listed(after).items()},
        {name: x for name, x in errors.items() if x > 0},
        fortran_number(objectives[-1]) if is_comparable else np.nan,
        method,
        file_name(key),
        3,
    )


def _listed(text: str) -> dict[str, float]:
    """The vector and the two triangles under one of the listing's banners."""
    text = re.split(r"\*{100}", text.partition("THETA - VECTOR")[2])[0]
    parts = re.split(r"(?m)^.?(OMEGA|SIGMA) - (COV|CORR) MATRIX", text)
    figures = re.findall(_FIGURE, parts[0])
    found = {f"THETA({k})": fortran_number(x) for k, x in enumerate(figures, 1)}
    for name, kind, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        places = ((j, k) for j in range(1, 1000) for k in range(1, j + 1))
        for (j, k), x in zip(places, re.findall(_FIGURE, body) * (kind == "COV"), strict=False):
            found[f"{name}({j},{k})"] = fortran_number(x)
    return found


def output_tables(
    stream: ControlStream, folder: Folder, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """Those of $TABLE that are there, by file."""
    tables = {}
    stem = stream.source.name.rpartition(".")[0]
    for record in stream.named("TABLE"):
        options = stream.options(record)
        if not (file := setting(options, "FILE")):
            continue
        if not (key := folder.find(file.word) or folder.find(f"{stem}/{file.word}")):
            notes.append(f"The table {file.word} is missing, so it was not compared.")
            continue
        words = [x.key.word.upper() for x in options if not x.value]
        idle = "(NO|ONE)?(PRINT|HEADER|TITLE|LABEL|APPEND|FORWARD)|FIRSTONLY|(UN)?CONDITIONAL"
        columns, appended = [x for x in words if not re.fullmatch(idle, x)], ["PRED", "RES", "WRES"]
        if "NOAPPEND" not in words:
            columns = [*(x for x in columns if x not in appended), "DV", *appended]
        if (table := table_in(folder.text(key), columns)).empty:
            notes.append(f"The table {file.word} cannot be read, so it was not compared.")
        else:
            synonyms = {x.key.word.upper(): x.value.word.upper() for x in options if x.value}
            tables[file_name(key)] = table.assign(
                **{x: table[k] for k, x in synonyms.items() if k in table}
            )
    return tables
