"""One template over many files, and an index that compares their fits."""

import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from saemkit._errors import SaemkitError
from saemkit._files import replacing, write_tables
from saemkit.inference.replicates._fingerprint import fingerprint
from saemkit.reports._html import as_page
from saemkit.reports._process import report_in_process
from saemkit.results._fit import load

_NUMBERS = {"subjects": "{:.0f}", "observations": "{:.0f}", "estimated": "{:.0f}"}
_NUMBERS |= {"-2LL": "{:.2f}", "BICc": "{:.2f}", "above best": "{:.2f}"}
_ABOUT = (
    "Fits compare only if their data have the same number. Among those, a lower BICc is better."
)


def files_among(paths: Sequence[Path]) -> dict[str, Path]:
    """By the name of each one's report. A folder stands for its files, unless it is a project."""
    files: dict[str, Path] = {}
    for path in (x.expanduser() for x in paths):
        if not path.exists():
            raise SaemkitError(f"There is no {path}. Check the path.")
        is_many = path.is_dir() and not (path / "project.json").exists()
        own = [x for x in path.glob("[!.]*") if x.is_file()] if is_many else [path]
        for file in sorted(own):
            names = (file.resolve().stem + f"-{k}" * (k > 1) for k in range(1, len(files) + 2))
            files[next(x for x in names if x.casefold() not in map(str.casefold, files))] = file
    if not files:
        raise SaemkitError("--each found no file. Give files, or a folder that has some.")
    return files


def write_batch(
    arguments: Sequence[str], key: str, files: dict[str, Path], folder: Path, workers: int
) -> tuple[Path, list[str]]:
    """`arguments` are those of one report, its name first. It gives the index and the failures."""

    def run(name: str) -> dict[str, Any]:
        own = ["-p", key, str(files[name].absolute()), f"--output={folder / name}"]
        try:
            report = report_in_process(*arguments, *own)
        except SaemkitError as error:
            print(f"{name}: failed", file=sys.stderr)
            return {"status": f"Failed. {error}"}
        print(f"{name}: written", file=sys.stderr)
        return {"report": f"{name}/{report.name}", **_figures(folder / name)}

    with ThreadPoolExecutor(workers) as pool:
        rows = list(pool.map(run, files))
    table = pd.DataFrame(rows, pd.Index(list(files), name="name"))
    table = table.reindex(columns=["report", "data", *_NUMBERS, "status"])
    table["data"] = pd.Series(pd.factorize(table["data"])[0] + 1, table.index, "Int64").replace(
        0, pd.NA
    )
    table["above best"] = table["BICc"] - table.groupby("data")["BICc"].transform("min")
    write_tables({"index": table}, folder)
    with replacing(folder / "index.html") as draft:
        draft.write_text(_index(table), "utf-8")
    return folder / "index.html", list(table.index[table["report"].isna()])


def _figures(folder: Path) -> dict[str, Any]:
    """Of the fit that the report saved."""
    if not (path := max(folder.glob("*.saemkit"), key=lambda x: x.stat().st_mtime, default=None)):
        return {"status": "Written."}
    fit = load(path)
    return {
        "data": fingerprint(fit.data),
        "subjects": len(fit.data.subjects),
        "observations": len(fit.data.observations),
        "estimated": fit.n_estimated,
        "-2LL": -2 * fit.loglik,
        "BICc": fit.bicc,
        "status": " ".join(fit.concerns) or "Converged.",
    }


def _index(table: pd.DataFrame) -> str:
    headings = "".join(f"<th>{x[0].upper() + x[1:]}</th>" for x in ["name", *table.columns[1:]])
    rows = []
    for name, row in table.iterrows():
        own = escape(str(name))
        link = own if pd.isna(row["report"]) else f'<a href="{quote(row["report"])}">{own}</a>'
        forms = {"data": "{}", **_NUMBERS, "status": "{}"}.items()
        cells = ["" if pd.isna(row[k]) else escape(form.format(row[k])) for k, form in forms]
        rows.append("<tr>" + "".join(f"<td>{x}</td>" for x in [link, *cells]) + "</tr>")
    body = f"<table><thead><tr>{headings}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
    return as_page("Reports", "", f"<h1>Reports</h1><p>{_ABOUT}</p>{body}")
