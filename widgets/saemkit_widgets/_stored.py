"""A run of a project or a workspace, read without opening the workbench."""

import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import saemkit as sk
from saemkit_widgets.controls._panel import analysis_for
from saemkit_widgets.dosing._choices import DoseChoices
from saemkit_widgets.state import _workspace
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state._documents import FURTHER_RESULTS
from saemkit_widgets.state._folder import ProjectFolder
from saemkit_widgets.state._run import Run
from saemkit_widgets.state._worker import attempt


class StoredRun(NamedTuple):
    """What `read_project` gives.

    Attributes:
        project: The project's name.
        number: The run's.
        fit: With the units and labels that its data have in the project.
        log: Every run, with its parent, what changed and its criteria.
        results: Any "bootstrap", "posterior", "profile" and "influence", the latest "search"
            and "models" that led to the run, and the "doses" of the Simulation step.
        imported: The run of NONMEM or Monolix that its data are from.
    """

    project: str
    number: int
    fit: sk.Fit
    log: pd.DataFrame
    results: dict[str, Any]
    imported: sk.ImportedRun | None


def read_project(path: str | os.PathLike[str], run: int | None = None) -> StoredRun:
    """One run's `fit`, with the `log` of all runs. Nothing is written.

    Args:
        path: A project's folder, or a workspace's file.
        run: The run's number. By default, the one that was last in view.

    Examples:
        >>> saemkit_widgets.read_project("projects/first-project").log  # doctest: +SKIP
    """
    analysis = _analysis_at(Path(path).expanduser())
    numbers = [x.number for x in analysis.kept_runs]
    if not numbers:
        raise sk.SaemkitError(f"{path} has no run yet. Fit a model in it first.")
    if run and run not in numbers:
        raise sk.SaemkitError(f"{path} has no run {run}. Its last is {numbers[-1]}.")
    analysis.change(number=run or (analysis.number if analysis.number in numbers else numbers[-1]))
    own, fit = analysis.run, analysis.fit
    assert own and fit
    results = {kind: own.result(kind) for kind in FURTHER_RESULTS if kind in own.results}
    earlier: Run | None = own
    while earlier and (earlier := analysis.numbered(analysis.kept_parent(earlier))):
        results = {
            x: earlier.result(x) for x in ("search", "models") if x in earlier.results
        } | results
    doses = attempt(lambda: DoseChoices(analysis, fit).compared())
    if doses.fault:
        warnings.warn(f"The Simulation step is left out. {doses.fault}", sk.FitWarning, 2)
    results |= {"doses": doses.value} if doses.value else {}
    return StoredRun(analysis.name, own.number, fit, _log(analysis), results, own.source.run)


def _analysis_at(path: Path) -> Analysis:
    analysis, folder = analysis_for([]), ProjectFolder(path)
    if not path.is_dir():
        _workspace.open_in(analysis, path)
        return analysis
    name = folder.read_heading().name
    runs = tuple(folder.read_run(k) for k in folder.run_numbers() if folder.stamp(k))
    forms = (attempt(partial(folder.read_forms, x)).value for x in folder.windows())
    analysis.change(**next(filter(None, forms), {}), runs=runs, name=name)
    return analysis


def _log(analysis: Analysis) -> pd.DataFrame:
    """A change in -2LL is given only between fits of the same observations."""
    rows = {}
    for run in analysis.kept_runs:
        parent, criteria = analysis.numbered(analysis.kept_parent(run)), run.criteria
        rows[run.number] = {
            "name": run.name,
            "from": parent and parent.number,
            "changes": run.changes,
            "estimated": criteria.estimated,
            "-2LL": criteria.deviance,
            "change": run.change_from(parent),
            "BICc": criteria.bicc,
            "converged": criteria.converged,
            "notes": run.notes,
        }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("run")
    return table.astype({"from": "Int64", "change": float})
