"""From a project and its folder of results to a run."""

import os

from saemkit.data._dataset import Dataset
from saemkit.interchange._folders import Folder, data_file
from saemkit.interchange._proof import TOLERANCE
from saemkit.interchange._run import ImportedRun, as_dataset, imported
from saemkit.interchange._source import SourceText
from saemkit.interchange.expressions._nodes import NAME, leaves_of
from saemkit.interchange.monolix._covariates import add_covariates
from saemkit.interchange.monolix._data import MonolixData
from saemkit.interchange.monolix._individual import add_parameters, add_priors
from saemkit.interchange.monolix._longitudinal import add_structure
from saemkit.interchange.monolix._model import MonolixModel, declared
from saemkit.interchange.monolix._project import MonolixProject, path_in
from saemkit.interchange.monolix._results import PROGRAM, ResultFolder, reported_in, tabulated_in

# Without odeType = stiff. In one project its predictions were 1.6 % from the closed form's.
_OF_ITS_SOLVER = 0.03


def read_project(
    source: SourceText, folder: Folder, data: str | os.PathLike[str] | None
) -> ImportedRun:
    notes, cautions = list[str](), list[str]()
    project = MonolixProject(source, folder, notes)
    path = path_in(project.settings("FILEINFO").get("file"))
    file = data_file(folder, path, data, f"{source.name}:", notes)
    model, outputs, dataset = _translate(project, file, notes)
    results = ResultFolder(source, folder)
    reported = reported_in(results, model)
    theirs = tabulated_in(results, model, dataset, outputs, cautions) if reported else None
    notes += ["The project has no final estimates."] * (not reported)
    if theirs and model.is_solved_roughly:
        notes.append("Monolix's default solver is only good to about 1 %, so more is allowed.")
    tolerance = _OF_ITS_SOLVER if model.is_solved_roughly else TOLERANCE
    return imported(model, dataset, reported, theirs, tolerance, PROGRAM, cautions)


def _translate(
    project: MonolixProject, file: tuple[str, bytes], notes: list[str]
) -> tuple[MonolixModel, dict[str, str], Dataset]:
    """With Monolix's name for each output."""
    data = MonolixData(project, file, notes)
    model = MonolixModel(project.source, declared(project), notes=notes, data=data)
    add_covariates(project, model)
    add_parameters(project, model)
    outputs, start = add_structure(project, model)
    model.refuse_what_is_needed()
    read = {x.label for x in leaves_of(model.roots, NAME)}
    for name in (x for x in model.parameters if x not in read):
        project.refuse("INDIVIDUAL", f"no fitted output depends on {name}. Take it out.")
    add_priors(project, model)
    dataset = as_dataset(
        data.in_order(),
        data.roles,
        file,
        start=start,
        categorical=data.categorical,
        fill_forward=data.regressors,
        repeated_ids="merge",
    )
    return model, outputs, dataset
