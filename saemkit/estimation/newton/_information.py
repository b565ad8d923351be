"""From an information matrix to the covariance of the estimates, and what has none."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from saemkit._arrays import Array
from saemkit._errors import first_few
from saemkit.estimation.likelihood._linearisation import Linearisation
from saemkit.estimation.newton._boundary import Boundaries
from saemkit.estimation.newton._surface import Surface

_SINGULAR = 1e-9  # Relative. An eigenvalue this small is 0, within the error of the differences.
_FLAT = 0.1  # Curvature per rough standard error. A ridge may show this much through noise.
# The Monte Carlo error to aim for in a standard error, which is read to two digits.
_PRECISION = 0.02
# The share of an estimate's direction along a ridge, beyond which it has no error.
_INVOLVED = 0.02
_LARGEST_SE = 10  # Times the parameter's scale: for a log-normal one, a factor of e**10.


class Uncertainty(NamedTuple):
    covariance: Array  # NaN for estimates that are fixed, at an edge, or not informed.
    uninformed: list[str]
    responses: Array  # [coordinate, estimate]: how the maximum moves when the score does.

    def without(self, lost: list[str], names: list[str]) -> "Uncertainty":
        """With no errors for some more of the estimates, of which the user is told otherwise."""
        gaps = np.where(np.isin(names, lost), np.nan, 0)
        uninformed = [name for name in self.uninformed if name not in lost]
        return Uncertainty(
            self.covariance + gaps + gaps[:, None], uninformed, self.responses + gaps
        )

    @property
    def cautions(self) -> list[str]:
        if not self.uninformed:
            return []
        return [
            f"The data do not determine {first_few(self.uninformed, 12)}: other values fit as "
            "well, so no standard error is given. Fix one of them, or simplify the model."
        ]


def observed_information(surface: Surface, boundaries: Boundaries) -> tuple[Array, float]:
    """Louis's formula, which is the importance-sampled likelihood's Hessian, and its precision.

    The precision is the relative Monte Carlo error of the worst standard error.
    """
    while True:
        information = surface.information()
        if boundaries.held.all() or not np.isfinite(information).all():
            return information, 0.0
        free = np.eye(len(information))[:, ~boundaries.held]
        curvatures, axes = np.linalg.eigh(free.T @ information @ free)
        gaps = surface.information_errors(
            free @ axes / np.sqrt(np.maximum(np.abs(curvatures), _FLAT / 10))
        )
        # Noise along an axis scatters its standard error, and noise across it inflates it.
        along, across = np.einsum("ikk->ik", gaps) ** 2 / 4, (gaps**2).sum(axis=2) / 2
        errors = np.sqrt(along.sum(axis=0)) + across.sum(axis=0)
        error, noise = float(errors.max()), across[:, errors.argmax()]
        if error <= _PRECISION or not surface.sample_more(
            noise, noise.sum() * (_PRECISION / error) ** 2
        ):
            return information, error


def expected_information(surface: Surface, linearisation: Linearisation) -> Array:
    """That of the linearised model, per rough standard error."""
    coordinates = surface.coordinates

    def omegas(vectors: Array) -> Array:
        factors = coordinates.populations(vectors)[1]
        return np.asarray(factors @ factors.transpose(0, 2, 1))

    count = len(coordinates.effects)
    information = linearisation.information(coordinates, surface.slopes(omegas)[count:])
    errors = np.where(np.arange(len(surface.rough_se)) < count, surface.rough_se, 1.0)
    return np.asarray(information * np.outer(errors, errors) + surface.added_information())


def invert(
    surface: Surface, information: Array, expected: Array, boundaries: Boundaries
) -> Uncertainty:
    """The estimates' covariance. Ridges are sought in `expected`, which they make singular."""
    coordinates = surface.coordinates
    names = np.array(coordinates.problem.parameters.estimates)
    free = ~boundaries.held
    information, expected = information[np.ix_(free, free)], expected[np.ix_(free, free)]
    slopes = surface.estimate_slopes()[free]
    if not np.isfinite(information).all():
        information = np.zeros_like(information)

    ridges = _ridges(expected)
    curvatures, axes = np.linalg.eigh(ridges.T @ information @ ridges)
    ridges = ridges @ axes[:, curvatures < _FLAT]
    rest = null_space(ridges.T) if ridges.size else np.eye(len(information))
    curvatures, axes = np.linalg.eigh(rest.T @ information @ rest)
    axes = rest @ axes
    widest = np.abs(axes * (surface.rough_se / surface.sizes)[free, None]).max(axis=0, initial=0)
    informed = curvatures > np.maximum(_SINGULAR, (widest / _LARGEST_SE) ** 2)

    lost = np.linalg.norm(np.hstack([ridges, axes[:, ~informed]]).T @ slopes, axis=0)
    uninformed = lost > _INVOLVED * np.linalg.norm(slopes, axis=0)
    absent = np.isin(names, [*coordinates.fixed, *boundaries.names])
    root = axes[:, informed].T @ slopes / np.sqrt(curvatures[informed])[:, None]
    covariance = root.T @ root
    covariance[uninformed | absent] = covariance[:, uninformed | absent] = np.nan
    responses = np.zeros((len(free), len(names)))
    responses[free] = axes[:, informed] / np.sqrt(curvatures[informed]) @ root
    responses[:, uninformed | absent] = np.nan
    return Uncertainty(covariance, names[uninformed & ~absent].tolist(), responses)


def is_in_doubt(surface: Surface, linearisation: Linearisation) -> bool:
    """Whether the expected information has a ridge, or leaves a typical value almost free."""
    if not len(surface.origin):
        return False
    expected, coordinates = expected_information(surface, linearisation), surface.coordinates
    if not np.isfinite(expected).all() or _ridges(expected).size:
        return True
    count, errors = len(coordinates.effects), coordinates.problem.parameters.error_terms
    variances = np.diag(np.linalg.pinv(expected[:count, :count], rcond=0))
    is_free = ~(variances * (surface.rough_se / surface.sizes)[:count] ** 2 < _LARGEST_SE**2)
    return any(
        x.name not in errors for x, free in zip(coordinates.effects, is_free, strict=True) if free
    )


def _ridges(expected: Array) -> Array:
    """An orthonormal basis of the matrix's null space."""
    sizes = np.sqrt(np.where(np.diag(expected) > 0, np.diag(expected), 1))
    values, axes = np.linalg.eigh(expected / np.outer(sizes, sizes))
    return np.linalg.qr(axes[:, values < _SINGULAR] / sizes[:, None])[0]
