"""A run as files for others to read."""

import tempfile
from collections.abc import Mapping
from itertools import count
from pathlib import Path

import saemkit as sk
from saemkit._files import replacing
from saemkit.reports._process import report_in_process
from saemkit_widgets.state import _code, _workspace
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state._documents import FURTHER_RESULTS
from saemkit_widgets.state._run import Run


def unused(path: Path) -> Path:
    """The path itself, or else the first that is free with -2, -3 and so on."""
    names = (path.with_stem(path.stem + f"-{k}" * (k > 1)) for k in count(1))
    return next(name for name in names if not name.exists())


def write_notebook(run: Run, folder: Path) -> Path:
    source = run.source
    if source.given and not source.with_options().data.table.astype(str).equals(
        source.given.table.astype(str)
    ):
        raise sk.DataError(
            "These data do not come back the same from a CSV file. Use Tables, which saves the fit."
        )
    with replacing(folder / source.file_name) as draft:
        draft.write_bytes(source.content)
    # A notebook that is there may have been worked in.
    with replacing(path := unused(folder / "run.ipynb")) as draft:
        draft.write_text(_code.notebook(run), "utf-8")
    return path


def write_tables(run: Run, folder: Path) -> Path:
    tables = run.fit.tables() | {"residuals": sk.residuals(run.fit)}
    for name in FURTHER_RESULTS:
        if result := run.result(name):
            tables |= {f"{name} {key}"[:31]: table for key, table in result.tables().items()}
    run.fit.save(folder / "fit.saemkit")
    sk.write_model(run.fit.model, folder / "model.toml")
    sk.write_tables(tables, folder / "tables.xlsx")
    return folder / "tables.xlsx"


def write_xpose(run: Run, folder: Path) -> Path:
    return sk.write_xpose(run.fit, folder, run.number, progress=False)[0]


def write_report(
    analysis: Analysis, ending: str, parameters: Mapping[str, str], run: Run, folder: Path
) -> Path:
    run.fit.save(folder / "fit.saemkit")
    with tempfile.TemporaryDirectory(prefix="saemkit-") as scratch:
        project, number = analysis.folder, run.number
        if not project or analysis.unsaved:  # A workspace numbers its runs by their places.
            _workspace.save(analysis, project := Path(scratch, "workspace"))
            number = sum(x.number <= run.number for x in analysis.kept_runs)
        given = {**parameters, "project_path": str(project), "project_run": str(number)}
        options = [x for pair in given.items() for x in ("-p", *pair)]
        report_in_process("fit", f"--format={ending}", *options, f"--output={folder / 'report'}")
    return folder / "report" / f"fit.{ending}"
