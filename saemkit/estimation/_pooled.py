"""Starting values from a fit of all subjects with no random effects.

Least squares gives those of the outputs that have a residual error. The likelihood gives the rest.
"""

from itertools import chain

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError, first_few
from saemkit.kernels.density._records import Records
from saemkit.kernels.solvers._system import AMOUNT, TIME
from saemkit.model._parameters import LogNormal, Normal, Parameter, link_of
from saemkit.problem._outputs import batches, outputs_at
from saemkit.problem._problem import Problem

_GUESSES = 2048  # They are cheap, and must cover the products of every column's units.
_REFINED = 16  # The best guesses, which least squares refines: enough to meet a mirror image too.
_BATCH_DRAWS = 125  # It makes the first batch of subjects about 2000 records, which are all we fit.
_DISTINCT = 0.5  # On the Gaussian scale. Nearer solutions are the same to SAEM.
_REFINED_LIKELIHOODS = 4  # Such models have few peaks, and no mirror images.
_FAILED = 1e6  # What a record costs where the model has no value.
_STEP = 1e-6  # Relative, for a forward difference.


def pooled_values(problem: Problem, values: dict[str, float]) -> list[dict[str, float]]:
    """Values for the parameters that have none: the best solution, then any rival as good."""
    known, model = {*values, *problem.parameters.unestimated}, problem.specification
    unknown = {name: item for name, item in problem.parameters.entries.items() if name not in known}
    read = (x.distribution.program.inputs for x in model.outputs if x.error)
    measured = {x.name for x in model.system.behind(chain(*read))}
    found = _least_squares(problem, values, {k: x for k, x in unknown.items() if k in measured})
    if others := {k: x for k, x in unknown.items() if k not in measured}:
        return [x | _most_likely(problem, values | x, others) for x in found or [{}]]
    return found


def _most_likely(
    problem: Problem, values: dict[str, float], unknown: dict[str, Parameter]
) -> dict[str, float]:
    from scipy.optimize import minimize  # Slow to import, and seldom needed.

    places = [list(problem.parameters.entries).index(name) for name in unknown]
    subjects, rows, records = next(batches(problem.records, _BATCH_DRAWS // 2))
    rough = records.uncounted()  # A wild guess can cost the solver thousands of steps.
    rough.histories["rtol"], rough.histories["max_steps"] = 1e-3, 100
    typical, own = problem.parameters.typical(values)[subjects], ~problem.is_measured[rows]

    def costs(points: Array, records: Records = records) -> Array:
        phi = np.repeat(typical[None], len(points), axis=0)
        phi[:, :, places] += points[:, None]
        logs = records.family.log_densities(outputs_at(records, phi))[:, own]
        return np.asarray(-np.nan_to_num(logs, nan=-_FAILED, posinf=-_FAILED).clip(-_FAILED).sum(1))

    def refine(guess: Array) -> tuple[float, Array]:
        units = np.where([isinstance(x, Normal) for x in unknown.values()], np.abs(guess), 1)

        def cost(x: Array) -> tuple[float, Array]:
            found = costs(guess + units * (x + _STEP * np.eye(len(x) + 1, len(x), -1)))
            return found[0], (found[1:] - found[0]) / _STEP

        options = {"maxfun": 100, "ftol": 1e-6}
        found = minimize(cost, 0 * guess, jac=True, method="L-BFGS-B", options=options)
        return float(found.fun), guess + units * found.x

    generator = np.random.default_rng(0)
    guesses = np.column_stack([_guesses(problem, x, generator) for x in unknown.values()])[::4]
    ranks = np.argsort(np.concatenate([costs(x, rough) for x in np.split(guesses, 16)]))
    best = min(map(refine, guesses[ranks[:_REFINED_LIKELIHOODS]]), key=lambda x: x[0])[1]
    return _natural(unknown, best)


def _least_squares(
    problem: Problem, values: dict[str, float], unknown: dict[str, Parameter]
) -> list[dict[str, float]]:
    if not unknown:
        return []
    from scipy.optimize import least_squares  # Slow to import, and seldom needed.

    places = [list(problem.parameters.entries).index(name) for name in unknown]
    has_units = [isinstance(item, Normal) for item in unknown.values()]
    subjects, rows, records = next(batches(problem.records, _BATCH_DRAWS))
    typical = problem.parameters.typical(values)[subjects]
    sizes = np.array(
        [
            _size(problem.family.observed[problem.observations.output_of == k])
            for k in range(len(problem.model.outputs))
        ]
    )
    weights = 1 / (
        np.abs(problem.family.observed[rows]) + sizes[problem.observations.output_of[rows]]
    )
    weights[problem.family.on_log_scale[rows]] = 1
    own = (problem.is_measured & problem.family.counted)[rows]

    def residuals(points: Array) -> Array:
        phi = np.repeat(typical[None], len(points), axis=0)
        phi[:, :, places] += points[:, None]
        with np.errstate(all="ignore"):
            misfit = records.family.gaussian.distances(outputs_at(records, phi)) * weights
        return np.clip(np.nan_to_num(misfit[:, own], nan=_FAILED), -_FAILED, _FAILED)

    def refine(guess: Array) -> tuple[float, Array]:
        units = np.where(has_units, np.abs(guess), 1)

        def slopes(x: Array) -> Array:
            found = residuals(guess + units * (x + _STEP * np.eye(len(x) + 1, len(x), -1)))
            return np.asarray(found[1:] - found[0]).T / _STEP

        def misfit(x: Array) -> Array:
            return np.asarray(residuals((guess + units * x)[None])[0])

        with np.errstate(all="ignore"):
            found = least_squares(misfit, np.zeros(len(guess)), slopes, max_nfev=100)
        return float(found.cost), guess + units * found.x

    generator = np.random.default_rng(0)
    guesses = np.column_stack([_guesses(problem, item, generator) for item in unknown.values()])
    costs = np.concatenate([(residuals(x) ** 2).sum(axis=1) for x in np.split(guesses, 16)])
    solutions = sorted(map(refine, guesses[np.argsort(costs)[:_REFINED]]), key=lambda x: x[0])
    lowest, best = solutions[0]
    if np.abs(residuals(best[None])).max(initial=0) >= _FAILED:
        raise ModelError(
            f"No starting values were found for {first_few(list(unknown))}. Give them."
        )
    apart = _DISTINCT * np.where(has_units, np.abs(best), 1)
    equals = [x for cost, x in solutions if cost < 1.01 * lowest]
    for other in equals:  # Of mirror images, convention has the first rate the faster.
        differs = abs(other - best) > apart
        best = other if differs.any() and (other > best)[differs.argmax()] else best
    rivals = [x for x in equals if any(abs(x - best) > apart)]
    return [_natural(unknown, solution) for solution in [best, *rivals[:1]]]


def _natural(parameters: dict[str, Parameter], phi: Array) -> dict[str, float]:
    pairs = zip(parameters.items(), phi, strict=True)
    return {k: float(link_of(item).to_natural(_within_reach(item, x))) for (k, item), x in pairs}


def _guesses(problem: Problem, parameter: Parameter, generator: np.random.Generator) -> Array:
    """Random values of phi. A parameter's units are a product of the data's, so its size is too."""
    if not isinstance(parameter, LogNormal | Normal):
        return generator.normal(size=_GUESSES)
    observed = problem.table.role("dv")[problem.observations.rows]
    columns = [
        observed[problem.observations.output_of == k]
        for k in np.unique(problem.observations.output_of)
    ]
    pairs = zip(problem.columns.items, problem.records.inputs.T, strict=True)
    columns += [x for item, x in pairs if problem.columns.is_data(item)]
    if problem.model.states:
        columns += [*problem.records.events[:, [TIME, AMOUNT]].T]
    logs = np.log([_size(column) for column in columns])
    powers = generator.choice([-1, 0, 0, 1], (_GUESSES, len(logs)))
    phi = powers @ logs + generator.normal(size=_GUESSES)
    if isinstance(parameter, LogNormal):
        return np.asarray(phi)
    return np.asarray(np.exp(phi) * generator.choice([-1, 1, 1], _GUESSES))


def _size(column: Array) -> float:
    return float(np.median(np.abs(column[column != 0]))) if column.any() else 1.0


def _within_reach(parameter: Parameter, phi: float) -> float:
    """Clips a bounded parameter, since SAEM cannot come back from far out on its scale."""
    return phi if isinstance(parameter, LogNormal | Normal) else float(np.clip(phi, -3, 3))
