"""A fit's subjects, with their own random effects, on another design."""

import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import DataError, ModelError, first_few, warn
from saemkit.model._model import Model
from saemkit.problem._problem import Problem
from saemkit.results._evaluation import Evaluation, classes_of, eta_of
from saemkit.results._result import Result, problem_of


def typical_phi(problem: Problem, values: dict[str, float]) -> Array:
    """It warns if it must choose the subjects' latent class."""
    for name in problem.model.latent if problem.parameters.is_mixture else ():
        warn(f"This is the typical subject of class 1. For another, give the data a column {name}.")
    return problem.parameters.typical(values)


def own_phi(source: Model | Result, problem: Problem, values: dict[str, float]) -> Array:
    """phi[subject, entry] at the modes. An occasion that the fit has not seen has no effect."""
    if not isinstance(source, Evaluation):
        raise ModelError(
            'effects="individual" needs subjects\' own estimates. Pass the result of sk.fit or '
            "sk.evaluate in place of the model."
        )
    if problem.model.latent:
        problem = problem.in_classes(classes_of(source)[_places(problem_of(source), problem)])
    phi = problem.parameters.typical(values)
    effects = phi[:, : problem.layout.size]
    effects += carried_over(problem_of(source), eta_of(source), problem, 0 * effects)
    return phi


def carried_over(old: Problem, eta: Array, new: Problem, unseen: Array) -> Array:
    """eta[..., subject, effect], laid out for the new problem. `unseen` fills new occasions.

    Subjects and occasions are known by their labels.
    """
    places = _places(old, new)
    effects, (between, within, _) = unseen.copy(), new.layout
    effects[..., :between] = eta[..., places, :between]
    if within and ("occasion" in new.table.roles or "occasion" not in old.table.roles):
        pairs = _occasions(new).merge(_occasions(old), on=["id", "label"], suffixes=("", " old"))
        for k in range(between, between + within):
            own = eta[..., pairs["subject old"], k + within * pairs["number old"].to_numpy()]
            effects[..., pairs["subject"], k + within * pairs["number"].to_numpy()] = own
    return effects


def _places(old: Problem, new: Problem) -> Array:
    labels = [pd.Index(x.table.subjects.astype(str)) for x in (old, new)]
    if (places := labels[0].get_indexer(labels[1])).min() < 0:
        raise DataError(
            f"The fit has no subject {first_few(labels[1][places < 0].tolist())}. Its subjects are "
            f"{first_few(labels[0].tolist())}. Name them with subjects= in sk.regimen, or find new "
            "subjects' estimates with sk.evaluate."
        )
    return places


def _occasions(problem: Problem) -> pd.DataFrame:
    table = problem.table
    columns = {"id": table.ids.astype(str), "label": table.occasion_labels.astype(str)}
    rows = pd.DataFrame(columns).assign(
        subject=table.subject_codes, number=problem.occasions.of_row
    )
    return rows[table.subject_codes >= 0].drop_duplicates()
