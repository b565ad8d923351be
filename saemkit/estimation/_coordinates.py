"""The estimated parameters in three forms: named values, a Population, and a free vector."""

from collections.abc import Mapping

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError, first_few
from saemkit.estimation._covariances import free_entries, whole_factors
from saemkit.kernels.density._population import Design, Population
from saemkit.model._parameters import Normal, link_of
from saemkit.problem._covariates import Effect
from saemkit.problem._problem import Problem


class Coordinates:
    """Converts between the three forms.

    beta is on orthonormal columns, so the units and origins of covariates do not matter. The vector
    is beta, then the free entries of L. A variance of 0 and a correlation of 1 are then ordinary
    points, which Newton's method can reach.
    """

    def __init__(self, problem: Problem, scale: Array, fixed: Mapping[str, float]) -> None:
        self.problem, self.scale, self.fixed = problem, scale, fixed
        self.records = problem.records._replace(scale=scale)
        self.has_units = np.array(
            [isinstance(x, Normal) for x in problem.parameters.entries.values()]
        )
        self.effects = _free_effects(problem, fixed)
        owner = np.array([effect.owner for effect in self.effects], dtype=np.int64)
        columns, self._to_beta = _orthonormalise(
            self.effects, owner, problem.observations.subject_count
        )
        self.from_beta = np.linalg.inv(self._to_beta)
        self.design = Design(columns, owner, problem.parameters.typical(fixed))

        self.linked = np.eye(len(problem.parameters.random), dtype=bool)
        held = [fixed.get(effect.variance, np.nan) for effect in problem.parameters.random]
        self.held_variance = np.array(held, dtype=float)
        self.held = np.where(self.linked, self.held_variance, np.nan)  # Of Omega. NaN is free.
        for name, (a, b) in problem.parameters.covariances.items():
            self.linked[a, b] = self.linked[b, a] = True
            self.held[a, b] = self.held[b, a] = fixed.get(name, np.nan)
        self.factor_rows, self.factor_columns = np.nonzero(
            np.tril(self.linked) & np.isnan(self.held)
        )
        self.owners = np.concatenate([owner, self.factor_rows])

    def scale_at(self, population: Population) -> Array:
        """Each parameter's size there. One with units may outgrow the size that it started with."""
        grown = self.scale.copy()
        np.maximum.at(grown, self.design.owner, np.abs(population.beta))
        return np.where(self.has_units, grown, self.scale)

    def population(self, values: Mapping[str, float]) -> Population:
        parameters = self.problem.parameters.entries
        values = self.problem.parameters.rescaled(values, 1)
        coefficients = [
            link_of(parameters[name]).to_gaussian(values[name])
            if name in parameters
            else values[name]
            for name, _, _ in self.effects
        ]
        beta = self._to_beta @ np.array(coefficients, dtype=float)
        return Population(beta, self.problem.parameters.factor(values, self.scale))

    def estimates(self, betas: Array, factors: Array) -> Array:
        """[population, estimate], in the order of the problem's names."""
        problem, omegas = self.problem, factors @ factors.transpose(0, 2, 1)
        values: dict[str, Array | float] = {}
        with np.errstate(over="ignore"):
            for (name, _, _), value in zip(self.effects, self.from_beta @ betas.T, strict=True):
                parameter = problem.parameters.entries.get(name)
                values[name] = (
                    link_of(parameter).inside(link_of(parameter).to_natural(value))
                    if parameter
                    else value
                )
        values |= {x.variance: omegas[:, k, k] for k, x in enumerate(problem.parameters.random)}
        values |= {name: omegas[:, a, b] for name, (a, b) in problem.parameters.covariances.items()}
        values = problem.parameters.rescaled(values | dict(self.fixed), -1) | dict(self.fixed)
        return np.column_stack(
            [np.broadcast_to(values[n], len(betas)) for n in problem.parameters.estimates]
        )

    def values(self, population: Population) -> dict[str, float]:
        estimates = self.estimates(population.beta[None], population.factor[None])[0]
        return dict(zip(self.problem.parameters.estimates, estimates.tolist(), strict=True))

    def vector(self, population: Population) -> Array:
        factor = free_entries(population.factor, self.held)
        return np.concatenate([population.beta, factor[self.factor_rows, self.factor_columns]])

    def populations(self, vectors: Array) -> tuple[Array, Array]:
        """betas and factors, from vectors[population]."""
        count = len(self.effects)
        factors = np.zeros((len(vectors), *self.linked.shape))
        factors[:, self.factor_rows, self.factor_columns] = vectors[:, count:]
        return np.ascontiguousarray(vectors[:, :count]), whole_factors(factors, self.held)

    def allowed(self, population: Population) -> Population:
        """With any fixed covariances, which SAEM leaves free."""
        if np.isnan(self.held[np.tril_indices_from(self.held, -1)]).all():
            return population
        return self.population(
            self.problem.parameters.definite(self.values(population), self.fixed)
        )

    def population_at(self, vector: Array) -> Population:
        (beta,), (factor,) = self.populations(vector[None])
        return Population(beta, factor * np.where(np.diag(factor) < 0, -1, 1))


def _free_effects(problem: Problem, fixed: Mapping[str, float]) -> list[Effect]:
    ones = np.ones(problem.observations.subject_count)
    effects = [
        Effect(name, k, ones) for k, name in enumerate(problem.parameters.entries)
    ] + problem.parameters.effects
    absent = {*fixed, *problem.parameters.unestimated}
    free = [effect for effect in effects if effect.name not in absent]
    return sorted(free, key=lambda effect: effect.owner)


def _orthonormalise(effects: list[Effect], owner: Array, subjects: int) -> tuple[Array, Array]:
    """Gram-Schmidt within each parameter. Gives Q, and R with Q R the original columns."""
    columns, triangle = np.zeros((subjects, len(effects))), np.zeros((len(effects), len(effects)))
    for j, effect in enumerate(effects):
        earlier = np.flatnonzero(owner[:j] == effect.owner)
        rest = effect.column.astype(float)
        for m in [*earlier, *earlier]:  # The second pass removes the first one's rounding.
            projection = np.mean(columns[:, m] * rest)
            triangle[m, j] += projection
            rest = rest - projection * columns[:, m]
        triangle[j, j] = np.sqrt(np.mean(rest**2))
        if triangle[j, j] <= 1e-9 * np.abs(effect.column).max():
            others = first_few([effects[m].name for m in earlier])
            reason = "is the same for every subject" if np.ptp(effect.column) == 0 else (
                f"follows from those of {others}"
            )  # fmt: skip
            raise ModelError(
                f"{effect.name} cannot be estimated, because its covariate {reason}. "
                "Remove the covariate, or fix the coefficient."
            )
        columns[:, j] = rest / triangle[j, j]
    return columns, triangle
