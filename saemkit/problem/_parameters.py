"""The population model on these data: the entries of phi, and the estimates that describe them."""

from collections.abc import Collection, Iterable, Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError, first_few
from saemkit.data._covariates import Covariates
from saemkit.model._constraints import is_definite
from saemkit.model._parameters import Normal, Parameter, link_of
from saemkit.model._specification import Specification
from saemkit.problem._classes import drawn_classes, given_classes
from saemkit.problem._covariates import Effect, TimeVaryingEffect, covariate_effects, group_effects
from saemkit.problem._occasions import EffectLayout

_LOG_OF_ZERO = -1000.0  # For an error term fixed at 0. Infinity would spread NaN.
_ODDS = 1e12  # Beyond these, a share would round to 1.
_MOST_ADJUSTMENTS = 60  # Each is a factor of 2.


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
        self._latent, order = model.latent, list(self.entries)
        effects = covariate_effects(model.effects, model.initial, covariates, order, model.latent)
        self.coefficients = [effect.name for effect in effects]
        self.effects = [x for x in effects if isinstance(x, Effect)]
        self.time_varying = [x for x in effects if isinstance(x, TimeVaryingEffect)]
        self.entries |= {effect.name: Normal(iiv=False) for effect in self.time_varying}
        self.time_varying += (groups := group_effects(model, covariates))
        # The entries that have no typical value to estimate.
        self.unestimated = {*self.kappas, *(x.name for x in groups), *(model.latent or ())[:1]}
        self._shares = model.shares
        self.share_places = np.array([order.index(name) for name in model.shares], np.intp)
        self.class_effects = {x.name: x.column for x in self.effects if x.column.ndim > 1}
        self._set_classes(given_classes(model.latent, covariates))
        self.covariances = {
            a.covariance(b): (self.random.index(a), self.random.index(b))
            for a, b in model.pairs
            if a in self.random and b in self.random
        }
        self.estimates = model.estimates(self.coefficients)  # Their names.

    @property
    def is_mixture(self) -> bool:
        """Whether the subjects' classes are unknown. `typical` then takes all to be in class 1."""
        return bool(self._latent) and self.classes is None

    def in_classes(self, classes: Array) -> "Parameters":
        """With each subject known to be in a class, from 0."""
        (found := copy(self))._set_classes(classes)
        return found

    def _set_classes(self, classes: Array | None) -> None:
        self.classes, each = classes, np.arange(self._subjects)
        own = {k: x[0 if classes is None else classes, each] for k, x in self.class_effects.items()}
        self.effects = [x._replace(column=own.get(x.name, x.column)) for x in self.effects]

    def shares(self, values: Mapping[str, float]) -> Array:
        """Of every class."""
        others = [values[name] for name in self._shares]
        return np.array([1 - sum(others), *others])

    def classes_in(self, phi: Array) -> Array:
        """From phi[..., subject, entry], and from 0."""
        if not self._latent:
            return np.zeros(phi.shape[:-1], np.intp)
        return np.rint(phi[..., list(self.entries).index(self._latent.name)]).astype(np.intp) - 1

    def typical_in(self, values: Mapping[str, float], classes: Array) -> Array:
        """As `typical`, for classes[..., subject]."""
        each = np.arange(self._subjects)
        by_class = (self.in_classes(k + 0 * each).typical(values) for k in range(classes.max() + 1))
        return np.asarray(np.stack(list(by_class))[classes, each])

    def effects_in(self, values: Mapping[str, float], phi: Array) -> Array:
        """What the random effects add to phi[..., subject, entry]."""
        if not self._latent:
            return np.asarray(phi - self.typical(values))
        return np.asarray(phi - self.typical_in(values, self.classes_in(phi)))

    def drawn_typical(
        self, values: Mapping[str, float], count: int, generator: np.random.Generator
    ) -> Array:
        """[draw, subject, entry], with a class drawn for each whose own is unknown."""
        if not self.is_mixture:
            return np.broadcast_to(self.typical(values), (count, self._subjects, len(self.entries)))
        shares = np.tile(self.shares(values), (count, self._subjects, 1))
        return self.typical_in(values, drawn_classes(shares, generator))

    def rescaled(self, values: Mapping[str, Any], direction: int) -> dict[str, Any]:
        """To the engine's values (+1) or back from them (-1).

        A power error's term differs, and a share, which the engine takes as odds against class 1.
        """
        values = dict(values)
        for term, exponent, size in self._powers.values():
            if term in values and exponent in values:
                values[term] = values[term] * size ** (direction * values[exponent])
        shares = {k: np.clip(values[k], 1 / _ODDS, _ODDS) for k in self._shares if k in values}
        return values | {k: x / (1 - direction * sum(shares.values())) for k, x in shares.items()}

    def typical(self, values: Mapping[str, float]) -> Array:
        """phi[subject, parameter] without random effects. What has no value counts as 0."""
        phi, values = np.zeros((self._subjects, len(self.entries))), self.rescaled(values, 1)
        for k, (name, parameter) in enumerate(self.entries.items()):
            if name in values:
                vanishes = name in self.error_terms and values[name] == 0
                phi[:, k] = (
                    _LOG_OF_ZERO if vanishes else link_of(parameter).to_gaussian(values[name])
                )
        if self._latent:
            number = 1 if self.classes is None else self.classes + 1
            phi[:, list(self.entries).index(self._latent.name)] = number
        for effect in self.effects:
            phi[:, effect.owner] += values.get(effect.name, 0.0) * effect.column
        return phi

    def omega(self, values: Mapping[str, float]) -> Array:
        """The covariance of the random effects, with Gamma as its last block."""
        omega = np.diag([float(values[effect.variance]) for effect in self.random])
        for name, (a, b) in self.covariances.items():
            omega[a, b] = omega[b, a] = values.get(name, 0.0)
        return omega

    def definite(self, values: Mapping[str, float], held: Collection[str]) -> dict[str, float]:
        """Values that suit those held. Free covariances go back, and free variances grow."""
        values = dict(values)
        tied = {k for name, pair in self.covariances.items() if name in held for k in pair}
        for _ in range(_MOST_ADJUSTMENTS * bool(self.covariances)):
            omega = self.omega(values)
            if is_definite(omega + 1e-9 * np.diag(np.diag(omega)) + 1e-300 * np.eye(len(omega))):
                break
            for name in self.covariances.keys() - held:
                values[name] = (values[name] + self._initial.get(name, 0.0)) / 2
            for name in {self.random[k].variance for k in tied}.difference(held):
                values[name] *= 2
        return values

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
