"""New data from a model or a fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_count
from saemkit._arrays import Array
from saemkit._errors import DataError, ModelError
from saemkit.data._dataset import Dataset
from saemkit.data._study_table import StudyTable
from saemkit.estimation._coordinates import Coordinates
from saemkit.model._constraints import clipped
from saemkit.model._model import Model
from saemkit.problem._families import category_notes
from saemkit.problem._occasions import occasion_notes
from saemkit.problem._problem import Problem
from saemkit.problem._scale import parameter_scale
from saemkit.results._fit import Fit, held_values
from saemkit.results._posterior import Posterior
from saemkit.results._result import Result, Values, problem_at, problem_of, values_of
from saemkit.simulation._draws import Redraws, draw, require_sampler
from saemkit.simulation._event_rows import with_event_rows
from saemkit.simulation._event_times import draw_events


def simulate(
    model: Model | Result,
    data: Dataset | None = None,
    values: Values | None = None,
    *,
    replicates: int = 1,
    uncertainty: bool = False,
    seed: int | None = 1,
) -> Dataset:
    """Simulates new observations. Columns named true(...) hold what was drawn.

    Values beyond the data's limits of quantification are censored. Events get rows of their own,
    within each subject's follow-up.

    Args:
        model: A model, or a result whose estimates are to be used.
        data: The design: its times, doses and covariates. By default, a fit's own data.
        values: Values by name, to use in place of the model's initial ones or the fit's estimates.
        replicates: The number of copies of every subject.
        uncertainty: Whether each replicate has its own population values, drawn around a fit's or
            from a posterior.
        seed: The same seed gives the same result. With None, one is drawn.

    Examples:
        >>> trial = sk.simulate(fit, replicates=3)
        >>> len(trial.subjects), list(trial.table.columns[-5:])
        (36, ['replicate', 'true(ka)', 'true(V)', 'true(CL)', 'true(y)'])
    """
    require_count("replicates", replicates, 1)
    if data is None and not isinstance(model, Result):
        raise DataError("A model needs a design to simulate on: sk.read_data(frame, dv=False).")
    problem = problem_at(model, model.data if data is None else data, values)  # type: ignore[union-attr]
    require_sampler(problem)
    seed = checked_seed(seed)
    generator = np.random.default_rng(seed)
    if not uncertainty:
        populations = [
            (problem.parameters.require_values(problem.parameters.estimates), replicates)
        ]
    else:
        populations = [(x, 1) for x in plausible_values(model, values, replicates, generator)]
    with Redraws() as redraws:
        parts = [_columns(problem, *population, generator, redraws) for population in populations]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    notes = [f"Simulated, with seed {seed}.", *occasion_notes(problem.specification, problem.table)]
    events = draw_events(problem, columns.pop("phi"), generator)
    notes += [*category_notes(problem.categories), *events.notes]
    if redraws.failed:
        notes.append(
            f"The model failed at {redraws.failed} subjects' parameters, which were drawn again. "
            f"{redraws.reason}"
        )
    return Dataset(with_event_rows(_as_table(problem, columns, notes), problem, events))


def _columns(
    problem: Problem,
    values: dict[str, float],
    count: int,
    generator: np.random.Generator,
    redraws: Redraws,
) -> dict[str, Array]:
    """Each is [replicate, record], but for phi."""
    batches = list(draw(problem, values, count, generator, redraws))
    phi = np.concatenate([draws.phi for draws in batches], axis=1)
    individual = problem.individuals.columns(values, phi)
    columns = {
        f"true({k})": individual[k][:, problem.individuals.of_record]
        for k in [*problem.model.parameters, *problem.model.latent]
    }
    columns["true(y)"] = np.hstack([draws.outputs.prediction for draws in batches])
    columns["dv"] = np.hstack([draws.as_measured for draws in batches])
    return columns | {"phi": phi}


def _as_table(problem: Problem, columns: dict[str, Array], notes: list[str]) -> StudyTable:
    data, roles = problem.table, problem.data.roles
    replicates, rows = len(columns["dv"]), len(data.frame)

    def by_row(by_record: Array) -> Array:
        filled = np.full((replicates, rows), np.nan)
        filled[:, problem.observations.rows] = by_record
        return filled.ravel()

    if "dv" not in roles and "DV" in data.columns:
        raise DataError("The simulated observations would overwrite the column DV. Rename it.")
    table = pd.concat([data.frame] * replicates, ignore_index=True)
    table[roles.setdefault("dv", "DV")] = values = by_row(columns["dv"])
    uncensored = columns.pop("dv")
    if data.assay.ends:
        columns["true(observation)"] = uncensored
    if replicates > 1:
        numbers = np.repeat(np.arange(1, replicates + 1), rows)
        ids = [f"{label}#{k}" for label, k in zip(table[roles["id"]], numbers, strict=True)]
        table[roles["id"]] = pd.Series(ids, dtype=object)
        name = "replicate"
        while name in table:  # A column of the user's is never overwritten.
            name += "_"
        table[name] = numbers.astype(float)
    simulated = replace(
        data,
        frame=table.assign(**{name: by_row(values) for name, values in columns.items()}),
        roles=roles,
        places=range(len(table)),
        place_noun="row",
        source="simulated data",
        reading_notes=tuple(notes),
        file_checksum=None,
    )
    return data.assay.fill(simulated, values.reshape(replicates, rows))


def plausible_values(
    source: Model | Result, values: Values | None, count: int, generator: np.random.Generator
) -> list[dict[str, float]]:
    """Sets of population values, drawn around a fit's or from a posterior."""
    if isinstance(source, Fit) and values is None:
        return list(_around_estimates(source, count, generator))
    if isinstance(source, Posterior) and values is None:
        rows = source.draws.sample(count, replace=True, random_state=generator)
        return [dict(zip(rows.columns, row, strict=True)) for row in rows.to_numpy()]
    raise ModelError("uncertainty=True needs a fit or a posterior, and no values=.")


def _around_estimates(
    fit: Fit, count: int, generator: np.random.Generator
) -> Iterator[dict[str, float]]:
    """Gaussian in the typical phi and the Cholesky factor, so every draw is a valid model."""
    if not fit.converged or fit.undetermined:
        raise ModelError(f"The fit's uncertainty is not known. {' '.join(fit.warnings)}")
    problem, known = problem_of(fit), fit.se.notna().to_numpy()
    if not known.any():  # Every value is fixed, or at an edge.
        yield from [values_of(fit)] * count
        return
    scale = parameter_scale(problem, values_of(fit))
    coordinates = Coordinates(problem.expanded, scale, held_values(fit))
    origin = coordinates.vector(coordinates.population(values_of(fit)))
    steps = 1e-5 * np.diag(coordinates.scale[coordinates.owners])
    up, down = (
        coordinates.estimates(*coordinates.populations(origin + x)) for x in (steps, -steps)
    )
    slopes = ((up - down) / 2)[:, known] / fit.se.to_numpy()[known]
    sizes = np.linalg.norm(slopes, axis=1)
    moves = sizes > 0  # What lies at an edge stays there.
    errors = generator.multivariate_normal(
        np.zeros(known.sum()), fit.correlation, count, method="eigh", check_valid="ignore"
    )
    shifts = errors @ np.linalg.pinv(slopes[moves] / sizes[moves, None], rcond=1e-9) / sizes[moves]
    for vector in origin + shifts @ steps[moves]:
        values = coordinates.values(coordinates.population_at(vector))
        yield clipped(problem.specification.bounds, values)
