"""The population model on these data: the entries of phi, and the estimates that describe them."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError, first_few
from saemkit.data._covariates import Covariates
from saemkit.model._parameters import Normal, Parameter, link_of
from saemkit.model._specification import Specification
from saemkit.problem._covariates import Effect, TimeVaryingEffect, covariate_effects
from saemkit.problem._occasions import EffectLayout

_LOG_OF_ZERO = -1000.0  # For an error term fixed at 0. Infinity would spread NaN.


class PowerError(NamedTuple):
    """The error `term * abs(f)**exponent`, which the engine takes with f in units of `size`."""

    term: str
    exponent: str
    size: float


class Parameters:
    """The layout of phi and of the estimates. Its methods take `values`: estimates by name."""

    def __init__(
        self,
        model: Specification,
        covariates: Covariates,
        layout: EffectLayout,
        powers: dict[int, PowerError],
    ) -> None:
        self._initial, self._subjects = model.initial, len(covariates.data.subject_labels)
        self._powers = powers
        self.fixed, self.random, self.error_terms = model.fixed, model.random, model.error_terms
        # The parameter of each kappa, and the distribution of every entry of phi.
        self.kappas, self.entries = _entries_of_phi(model, layout)
        effects = covariate_effects(model.effects, model.initial, covariates, list(self.entries))
        self.coefficients = [effect.name for effect in effects]
        self.effects = [x for x in effects if isinstance(x, Effect)]
        self.time_varying = [x for x in effects if isinstance(x, TimeVaryingEffect)]
        self.entries |= {effect.name: Normal(iiv=False) for effect in self.time_varying}
        self.covariances = {
            a.covariance(b): (self.random.index(a), self.random.index(b))
            for a, b in model.pairs
            if a in self.random and b in self.random
        }
        self.estimates = model.estimates(self.coefficients)  # Their names.

    def rescaled(self, values: Mapping[str, Any], direction: int) -> dict[str, Any]:
        """To the engine's values (+1) or back from them (-1). Only a power error's term differs."""
        values = dict(values)
        for term, exponent, size in self._powers.values():
            if term in values and exponent in values:
                values[term] = values[term] * size ** (direction * values[exponent])
        return values

    def typical(self, values: Mapping[str, float]) -> Array:
        """phi[subject, parameter] without random effects. What has no value counts as 0."""
        phi, values = np.zeros((self._subjects, len(self.entries))), self.rescaled(values, 1)
        for k, (name, parameter) in enumerate(self.entries.items()):
            if name in values:
                vanishes = name in self.error_terms and values[name] == 0
                phi[:, k] = (
                    _LOG_OF_ZERO if vanishes else link_of(parameter).to_gaussian(values[name])
                )
        for effect in self.effects:
            phi[:, effect.owner] += values.get(effect.name, 0.0) * effect.column
        return phi

    def omega(self, values: Mapping[str, float]) -> Array:
        """The covariance of the random effects, with Gamma as its last block."""
        omega = np.diag([float(values[effect.variance]) for effect in self.random])
        for name, (a, b) in self.covariances.items():
            omega[a, b] = omega[b, a] = values.get(name, 0.0)
        return omega

    def factor(self, values: Mapping[str, float], scale: Array) -> Array:
        """The Cholesky factor of Omega, kept just clear of singular."""
        omega = self.omega(values)
        nudge = 1e-9 * np.diag(omega) + (1e-10 * scale[: len(omega)]) ** 2
        try:
            return np.linalg.cholesky(omega + np.diag(nudge))
        except np.linalg.LinAlgError:
            raise ModelError(
                f"{first_few(list(self.covariances))}: the values given imply a correlation "
                "beyond 1. Make the covariances smaller, or give the variances too."
            ) from None

    def require_values(self, names: Iterable[str]) -> dict[str, float]:
        """The model's values, which must include these. Coefficients and covariances start at 0."""
        values = dict.fromkeys([*self.coefficients, *self.covariances], 0.0)
        values |= self._initial
        if missing := [name for name in names if name not in values]:
            raise ModelError(
                f"The model has no value for {first_few(missing, 12)}. Give them with values=, "
                "or pass a fit in place of the model."
            )
        return {name: values[name] for name in self.estimates if name in values}


def power_errors(
    model: Specification, observed: Array, output_of: Array, kept: Collection[object]
) -> dict[int, PowerError]:
    """By output: those whose term the engine converts. It leaves any in `kept`, or a user's own."""
    powers = {}
    for k, output in enumerate(model.outputs):
        names = [output.terms.get(word) for word in output.residual.power or [""]]
        sizes = np.abs(observed[(output_of == k) & (np.nan_to_num(observed) != 0)])
        if all(names) and names[0] not in kept and len(sizes):
            powers[k] = PowerError(str(names[0]), str(names[1]), float(np.median(sizes)))
    return powers


def _entries_of_phi(
    model: Specification, layout: EffectLayout
) -> tuple[dict[str, str], dict[str, Parameter]]:
    """Each kappa's parameter, and every entry's distribution. A kappa has its parameter's."""
    kappas = {
        f"{effect.name}#{k}": effect.parameter
        for k in range(1, layout.occasions + 1)
        for effect in model.random[layout.between :]
    }
    entries = list(model.by_phi.items())
    inserted = [(name, model.parameters[parent]) for name, parent in kappas.items()]
    return kappas, dict(entries[: layout.between] + inserted + entries[layout.between :])
