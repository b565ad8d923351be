"""The user's priors and the vague defaults, as one density in the sampler's coordinates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError, first_few
from saemkit._summary import number
from saemkit.estimation._coordinates import Coordinates
from saemkit.kernels.density._population import Population
from saemkit.model._model import specification_of
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, ProbitNormal, link_of
from saemkit.model._priors import Gamma, Gaussian, Joint, Wishart

Priors = Mapping[Any, Any]

# SDs on the Gaussian scale, in units of a parameter's size. The bounded ones are about uniform.
_VAGUE = {LogNormal: 5.0, Normal: 100.0, LogitNormal: 1.8, ProbitNormal: 1.0}
_HALF_T_DF = 2  # It makes each correlation uniform (Huang and Wand 2013).
_HALF_T_SCALE = 2.5  # In sizes. For a log-normal parameter that is far beyond any usual SD.


class VariancePrior(NamedTuple):
    """Inverse Wishart priors on the blocks of a covariance, or on the squares of error terms.

    Where `reach` is finite, the scale has a Gamma prior of its own. That makes each SD half-t with
    this scale, and each correlation uniform (Huang and Wand 2013).
    """

    df: Array
    scale: Array
    reach: Array

    @classmethod
    def flat(cls, size: int) -> "VariancePrior":
        return cls(np.zeros(size), np.zeros((size, size)), np.full(size, np.inf))

    def log_density(self, inverse: Array) -> Array:
        """The density of log L_aa and L_ab / L_aa, from the inverse of L[chain]."""
        value = np.log(np.einsum("caa->ca", inverse)) @ self.df
        value -= (inverse @ self.scale * inverse).sum(axis=(1, 2)) / 2
        return np.asarray(value - np.log(self._rates(inverse)) @ self._shapes)

    def draw(
        self,
        factors: Array,
        scatter: Array,
        counts: Array,
        linked: Array,
        generator: np.random.Generator,
    ) -> Array:
        """The new L[chain], by Bartlett's decomposition. `counts` are the terms in each sum."""
        chains, size, _ = scatter.shape
        weights = generator.gamma(self._shapes, 1 / self._rates(np.linalg.inv(factors)))
        scale = self.scale + 2 * _HALF_T_DF * weights[:, :, None] * np.eye(size)
        root = np.linalg.cholesky(scale + scatter * linked)
        bartlett = np.tril(linked, -1) * generator.standard_normal((chains, size, size))
        freedom = self.df + counts - np.triu(linked, 1).sum(axis=1)
        bartlett[:, range(size), range(size)] = np.sqrt(
            generator.chisquare(freedom, (chains, size))
        )
        return np.asarray(root @ np.linalg.inv(bartlett) * np.tril(linked))

    @property
    def _shapes(self) -> Array:
        return np.asarray(np.isfinite(self.reach) * (self.df + 1) / 2)

    def _rates(self, inverse: Array) -> Array:
        return np.asarray(_HALF_T_DF * (inverse**2).sum(axis=1) + self.reach**-2.0)


class WholePrior:
    """The whole prior. Its defaults are centred on `start`, and sized by that and `reached`."""

    def __init__(
        self, coordinates: Coordinates, priors: Priors, start: Population, reached: Population
    ) -> None:
        self._coordinates, self._given = coordinates, _by_name(coordinates, priors)
        self._start, self._reached = start, reached
        self._sizes = coordinates.scale_at(reached)
        spreads = (
            np.linalg.norm(reached.factor, axis=1) * coordinates.has_units[: len(start.factor)]
        )
        self._sizes[: len(spreads)] = np.maximum(self._sizes[: len(spreads)], spreads)
        self.descriptions: dict[str, str] = {}
        self.omega = VariancePrior.flat(len(start.factor))
        self._errors = VariancePrior.flat(len(start.beta))
        # The Gaussian part is exp(-|rows beta - targets|^2 / 2).
        self.rows, self.targets = np.zeros((len(start.beta),) * 2), np.zeros(len(start.beta))
        for j, effect in enumerate(coordinates.effects):
            self._add_effect(j, effect.name, effect.owner)
        for block in dict.fromkeys(
            tuple(np.flatnonzero(row).tolist()) for row in coordinates.linked
        ):
            self._add_block(list(block))
        for name in self._given:
            raise ModelError(
                f"{name} cannot have a prior of its own. It is fixed, or belongs to a block of "
                'correlated effects, which takes one as in {("V", "CL"): sk.priors.Wishart(...)}.'
            )

    def log_density(self, betas: Array, factors: Array) -> Array:
        value = -((betas @ self.rows.T - self.targets) ** 2).sum(axis=1) / 2
        sds = np.exp(betas * (self._errors.df > 0))
        value += self._errors.log_density(np.eye(betas.shape[1]) / sds[:, None])
        return np.asarray(value + self.omega.log_density(np.linalg.inv(factors)))

    def _add_effect(self, j: int, name: str, owner: int) -> None:
        problem, given = self._coordinates.problem, self._given.pop(name, None)
        parameter = list(problem.parameters.entries.values())[owner]
        row = self._coordinates.from_beta[j]
        is_error = name in problem.parameters.error_terms
        if isinstance(given, Gaussian):
            law = problem.specification.distribution_of(name)
            link_of(law).check(name, given.median)
            self.rows[j] = row / given.sd
            self.targets[j] = link_of(law).to_gaussian(given.median) / given.sd
            text = f"Gaussian, median {given.median:g}, SD {given.sd:g} on the Gaussian scale"
        elif is_error and isinstance(given, Gamma):
            self._errors.df[j], self._errors.scale[j, j] = 2 * given.shape, 2 * given.rate
            text = f"Gamma({given.shape:g}, {given.rate:g}) on 1 / its square"
        elif given is not None:
            kinds = "Gaussian or Gamma" if is_error else "Gaussian"
            raise ModelError(f"{name} takes a {kinds} prior, not a {type(given).__name__}.")
        elif is_error:
            reach = _HALF_T_SCALE * np.exp(max(self._start.beta[j], self._reached.beta[j]))
            self._errors.df[j], self._errors.reach[j] = _HALF_T_DF, reach
            text = f"Default: half-t, scale {number(reach, 3)}"
        elif (
            name in problem.parameters.entries
        ):  # At the covariates' means, so their origins drop out.
            sd = _VAGUE[type(parameter)] * self._sizes[owner]
            centre = self._start.beta[j] * isinstance(parameter, LogNormal | Normal)
            self.rows[j, j], self.targets[j] = 1 / sd, centre / sd
            median = number(float(link_of(parameter).to_natural(centre)), 3)
            text = f"Default: Gaussian, median {median}, SD {number(sd, 3)} on the Gaussian scale"
        else:
            column = self._coordinates.effects[j].column
            sd = max(_VAGUE[type(parameter)], _VAGUE[LogNormal]) * self._sizes[owner]
            sd /= column.std() or np.abs(column).max()
            self.rows[j], text = row / sd, f"Default: Gaussian, mean 0, SD {number(sd, 3)}"
        self.descriptions[name] = text

    def _add_block(self, members: list[int]) -> None:
        effects = [self._coordinates.problem.parameters.random[k] for k in members]
        names, matrix = [x.label for x in effects], "Gamma" if effects[0].within else "Omega"
        held = ~np.isnan(self._coordinates.held_variance[members])
        if held.all() and len(names) == 1:
            return
        if held.any():
            raise ModelError(
                f"The sampler cannot hold one variance of the block {first_few(names)} fixed. "
                "Take that parameter out of correlated, or give the block a Wishart prior."
            )
        label = effects[0].variance if len(names) == 1 else f"{matrix}({','.join(names)})"
        keys = [x for x in self._given if x == label or (isinstance(x, tuple) and {*x} == {*names})]
        given = self._given.pop(keys[0]) if keys else None
        df, scale, reach = self.omega
        if given is None:
            df[members] = _HALF_T_DF + len(names) - 1
            reach[members] = _HALF_T_SCALE * self._sizes[members]
            shown = ", ".join(number(x, 3) for x in reach[members])
            text = f"Default: half-t on the SD, scale {shown}"
        elif isinstance(given, Gamma) and len(names) == 1:
            df[members], scale[members, members] = 2 * given.shape, 2 * given.rate
            text = f"Gamma({given.shape:g}, {given.rate:g}) on its inverse"
        elif isinstance(given, Wishart) and len(given.covariance) == len(names):
            places = [members[names.index(name)] for name in keys[0]] if len(names) > 1 else members
            df[members] = given.df
            scale[np.ix_(places, places)] = given.df * np.array(given.covariance)
            text = f"Wishart on its inverse, {given.df:g} df"
        else:
            wanted = "Gamma" if len(names) == 1 else f"Wishart, {len(names)} by {len(names)},"
            raise ModelError(f"{label} takes a {wanted} prior.")
        self.descriptions[label] = text


def _by_name(coordinates: Coordinates, priors: Priors) -> dict[Any, Gaussian | Gamma | Wishart]:
    kinds = Gaussian | Gamma | Wishart
    if isinstance(priors, Mapping) and any(isinstance(x, Joint) for x in priors.values()):
        raise ModelError("A Joint prior is for sk.fit. Give sk.posterior one for each estimate.")
    if not isinstance(priors, Mapping) or not all(isinstance(x, kinds) for x in priors.values()):
        raise ModelError('priors must be a dictionary, such as {"V": sk.priors.Gaussian(30, 0.1)}.')
    model = coordinates.problem.model
    return {
        k if isinstance(k, tuple) else specification_of(model).estimate_name(k): v
        for k, v in priors.items()
    }
