"""A model's priors, as the penalty that a fit adds to -2LL.

It is -2 log of their density on the Gaussian scale, which for a variance is the logarithm, less
the least that this can be.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError, first_few
from saemkit._summary import number
from saemkit.model._constraints import Named
from saemkit.model._names import VARIANCES
from saemkit.model._parameters import link_of
from saemkit.model._priors import Gamma, Gaussian, Joint, Prior, Wishart

Key = str | tuple[str, ...]


class Penalty:
    def __init__(self, model: Named, priors: Mapping[Any, Prior] | None) -> None:
        given = {} if priors is None else priors
        if not isinstance(given, Mapping) or not all(isinstance(x, Prior) for x in given.values()):
            raise ModelError(
                'priors must be a dictionary, such as {"V": sk.priors.Gaussian(30, 0.1)}.'
            )
        self._model = model
        self.priors: dict[Key, Prior] = {}
        self.centres: dict[str, float] = {}  # Of every estimate that has a prior.
        self._terms: list[tuple[list[str], Callable[[Array], Array]]] = []
        for key, prior in given.items():
            self._add(key, prior)

    def __bool__(self) -> bool:
        return bool(self.priors)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """The values are numbers, or arrays of one shape."""
        with np.errstate(all="ignore"):
            terms = (f(np.stack([values[k] for k in names], -1)) for names, f in self._terms)
            return sum(terms, 0.0)

    def descriptions(self) -> dict[str, str]:
        found = {}
        for key, prior in self.priors.items():
            if isinstance(prior, Joint):
                errors = np.sqrt(np.diag(prior.covariance))
                for name, x, se in zip(key, prior.estimates, errors, strict=True):
                    found[name] = f"Joint, {number(x, 4)} with SE {number(se, 3)}"
            elif isinstance(prior, Gaussian):
                found[str(key)] = (
                    f"Gaussian, median {prior.median:g}, SD {prior.sd:g} on the Gaussian scale"
                )
            elif isinstance(prior, Gamma):
                found[str(key)] = f"Gamma({prior.shape:g}, {prior.rate:g}) on the precision"
            else:
                label = key if isinstance(key, str) else ", ".join(key)
                found[label] = f"Wishart on the precision, {prior.df:g} df"
        return found

    def _add(self, key: Any, prior: Prior) -> None:
        model = self._model
        if isinstance(prior, Wishart):
            key, names = self._block(key, len(prior.covariance))
            self._add_wishart(names, prior.df, np.array(prior.covariance))
        elif isinstance(prior, Joint):
            key = tuple(map(model.estimate_name, key if isinstance(key, tuple) else [key]))
            if len(key) != len(prior.estimates):
                raise ModelError(f"A Joint prior needs {len(prior.estimates)} names, in a tuple.")
            slopes = [self._slope(*pair) for pair in zip(key, prior.estimates, strict=True)]
            self._add_gaussian(key, prior.estimates, prior.covariance / np.outer(slopes, slopes))
        elif isinstance(prior, Gaussian):
            self._slope(key := model.estimate_name(key), prior.median)
            self._add_gaussian([key], [prior.median], np.array([[prior.sd**2]]))
        elif (key := model.estimate_name(key)).startswith(VARIANCES):
            self._add_wishart([key], 2 * prior.shape, np.array([[prior.rate / prior.shape]]))
        elif key in model.error_terms:
            variance, df = prior.rate / prior.shape, 2 * prior.shape
            self._register(
                [key], [variance**0.5], lambda x: df * _divergence(x[..., None] ** 2, [[variance]])
            )
        else:
            raise ModelError(f"{key} takes a Gaussian prior, not a Gamma.")
        self.priors[key] = prior

    def _block(self, key: Any, size: int) -> tuple[Key, list[str]]:
        """The names of its lower triangle, row by row, in the key's order."""
        model = self._model
        key = key if isinstance(key, tuple) else model.estimate_name(key)
        if isinstance(key, str) and key.startswith(VARIANCES) and size == 1:
            return key, [key]
        for block in model.blocks:
            members = {x.label: x for x in block}
            if (
                isinstance(key, tuple)
                and {*key} == members.keys()
                and len(key) == size == len(block)
            ):
                effects = [members[name] for name in key]
                names = {(k, k): x.variance for k, x in enumerate(effects)}
                for (j, a), (k, b) in combinations(enumerate(effects), 2):
                    names[k, j] = model.estimate_name(a.covariance(b))
                return key, [names[place] for place in sorted(names)]
        raise ModelError(
            f"A Wishart prior, {size} by {size}, is for a whole block of that size in correlated, "
            f"and {key!r} is not one."
        )

    def _slope(self, name: str, value: float) -> float:
        """That of the estimate in its value on the Gaussian scale."""
        link = link_of(self._model.distribution_of(name))
        link.check(f"The prior of {name}", value)
        return link.slope(link.to_gaussian(value))

    def _add_gaussian(self, names: Sequence[str], medians: Sequence[float], cov: Array) -> None:
        links = [link_of(self._model.distribution_of(name)) for name in names]
        whitening = np.linalg.inv(np.linalg.cholesky(cov))

        def gaussian(x: Array) -> Array:
            return np.stack([link.to_gaussian(x[..., k]) for k, link in enumerate(links)], -1)

        centre = gaussian(np.array(medians))
        self._register(
            names, medians, lambda x: (((gaussian(x) - centre) @ whitening.T) ** 2).sum(axis=-1)
        )

    def _add_wishart(self, names: list[str], df: float, covariance: Array) -> None:
        rows, columns = np.tril_indices(len(covariance))

        def term(x: Array) -> Array:
            omega = np.empty((*x.shape[:-1], *covariance.shape))
            omega[..., rows, columns] = omega[..., columns, rows] = x
            return df * _divergence(omega, covariance)

        self._register(names, covariance[rows, columns].tolist(), term)

    def _register(
        self, names: Sequence[str], centres: Sequence[float], term: Callable[[Array], Array]
    ) -> None:
        if twice := [x for x in names if x in self.centres or names.count(x) > 1]:
            raise ModelError(f"{first_few(twice)} has two priors. Keep one.")
        self.centres |= dict(zip(names, map(float, centres), strict=True))
        self._terms.append((list(names), term))


def priors_where(priors: Mapping[Key, Prior], keep: Callable[[str], object]) -> dict[Key, Prior]:
    """Those of some estimates alone. A Wishart stays, so that the loss of its block is refused."""
    found = dict[Key, Prior]()
    for key, prior in priors.items():
        if isinstance(prior, Joint) and isinstance(key, tuple) and len(key) == len(prior.estimates):
            if kept := [k for k, name in enumerate(key) if keep(name)]:
                found[tuple(key[k] for k in kept)] = prior.marginal(kept)
        elif isinstance(key, tuple) or keep(key):
            found[key] = prior
    return found


def _divergence(omega: Array, covariance: Any) -> Array:
    """log |Omega| + tr(S / Omega), from its least value, which is at Omega = S."""
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    ratios = np.linalg.eigvalsh(np.nan_to_num(whitening @ omega @ whitening.T)).clip(1e-300)
    return np.asarray((np.log(ratios) + 1 / ratios - 1).sum(axis=-1))
