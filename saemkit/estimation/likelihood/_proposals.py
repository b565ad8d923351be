"""Each subject's proposal for importance sampling: its Laplace approximation, with corrections."""

import numpy as np

from saemkit._arrays import Array
from saemkit.kernels.density._laplace import is_far
from saemkit.kernels.density._population import Population
from saemkit.kernels.density._records import Records
from saemkit.kernels.importance._integration import Integrals
from saemkit.kernels.importance._modes import Modes
from saemkit.problem._occasions import EffectLayout

_CENTRING = 16  # Times the information. The data then outweigh the prior in placing the samples.
_MOST_SKEW = 0.2  # It leaves the shorter tail half its width.
_LEAST_VARIANCE = 0.5  # The share kept in one round. Few effective samples understate the spread.


class ProposalDistributions:
    """The samples are z = m + S (centre + spread u), where N(m, S S') is the Laplace approximation.

    So they move with the population. In the centred parameterisation they stay nearly still in phi
    instead. That is quieter for a subject with a kink, a jump or a second mode, whose distribution
    does not move as its approximation does.
    """

    def __init__(
        self, records: Records, population: Population, modes: Modes, draws: Array
    ) -> None:
        """Each proposal also covers any of draws[subject, effect, lane] that lie far outside it."""
        self._records, self._layout = records, EffectLayout.of(records)
        self.population, self.modes, (subjects, size) = population, modes, draws.shape[:2]
        self.centred, self.nested = np.zeros((2, subjects), bool)
        self.centre, self.skew = np.zeros((2, subjects, size))
        rows = np.arange(len(population.factor))
        informed = modes.information[:, rows, rows].sum(axis=0) * (population.factor**2).sum(axis=1)
        self._order = np.lexsort((-informed, rows >= self._layout.between))
        standard = np.linalg.solve(self._laplace()[1], draws - modes.z[:, :, None])
        far = standard * is_far((standard**2).sum(axis=1, keepdims=True), size)
        cover = np.eye(size) + far @ far.transpose(0, 2, 1) / draws.shape[2] * self._layout.linked
        self.spread = np.linalg.cholesky(cover)

    @property
    def factor(self) -> Array:
        """L, with a block for each occasion."""
        return self._layout.expanded(self.population.factor)

    @property
    def eta(self) -> Array:
        """[subject, effect], at the modes."""
        return np.asarray(self.modes.z @ self.factor.T)

    def moments(self) -> tuple[Array, Array]:
        """The conditional mean of z, and a square root of its covariance."""
        mean, root = self._laplace()
        return mean + (root @ self.centre[:, :, None])[:, :, 0], root @ self.spread

    def quadratics(self) -> Modes:
        """What the samples follow: the modes, with the information overstated where centred."""
        own, places = self.modes.information, np.arange(len(self._records.scale))
        effects = self._records.histories["effects"][:, None]
        used = (places < effects) | (places >= self._layout.size)
        usual = own.mean(axis=0) * used[:, None] * used[:, :, None]
        overstated = np.where(self.centred[:, None, None], _CENTRING * (own + usual), own)
        return self.modes._replace(information=overstated)

    def rotations(self, factors: Array) -> Array:
        """Those of z that make each L triangular with the best-informed parameter first.

        In another order the samples of a correlated block would spin as L changed.
        """
        both = np.concatenate([self.population.factor[None], factors])
        turns, triangles = np.linalg.qr(both[:, self._order].transpose(0, 2, 1))
        reference = turns[0] * np.where(np.diag(triangles[0]) < 0, -1, 1)
        return np.asarray(turns * np.where((turns * reference).sum(axis=1) < 0, -1, 1)[:, None])[1:]

    def set_centred(self, centred: Array) -> None:
        """Changes how the samples move with the population, and not where they now lie."""
        mean, spread = self.moments()
        self.centred = centred.copy()
        approximate, root = self._laplace()
        self.centre = np.linalg.solve(root, (mean - approximate)[:, :, None])[:, :, 0]
        self.spread = np.linalg.solve(root, spread)

    def match_moments(self, subjects: Array, found: Integrals) -> Array:
        """Moves these proposals to their samples' weighted moments. Gives how far, in SDs."""
        moments = np.nan_to_num(found.moments[subjects])
        mean = np.nan_to_num(found.means[subjects, :, None])
        # Between occasions there are too many covariances for so few points to estimate.
        excess = (moments - mean @ mean.transpose(0, 2, 1)) * self._layout.linked
        stretch, axes = np.linalg.eigh(excess)
        variances = np.maximum(1 + stretch, _LEAST_VARIANCE)
        stretched = (axes * variances[:, None]) @ axes.transpose(0, 2, 1)
        self.centre[subjects] += (self.spread[subjects] @ mean)[:, :, 0]
        self.spread[subjects] = self.spread[subjects] @ np.linalg.cholesky(stretched)
        skews = self.skew[subjects] + np.nan_to_num(found.skews[subjects])
        self.skew[subjects] = np.clip(skews, -_MOST_SKEW, _MOST_SKEW)
        return np.asarray((np.abs(stretch) + np.abs(mean[:, :, 0])).max(axis=1, initial=0))

    def _laplace(self) -> tuple[Array, Array]:
        """m and S at the present population, as the kernels compute them."""
        factor, size = self.factor, self._layout.size
        (turn,) = self._layout.expanded(self.rotations(self.population.factor[None]))
        precision = (
            np.eye(size) + factor.T @ self.quadratics().information[:, :size, :size] @ factor
        )
        order = np.roll(np.arange(size), -self._layout.between)  # As in kernels/density/_arrow.py.
        lower = np.linalg.cholesky(turn[:, order].T @ precision @ turn[:, order])
        root = turn[:, order] @ np.linalg.inv(lower).transpose(0, 2, 1)
        # Away from a stationary point, as at a kink, the approximation is not centred on the mode.
        slope = self.modes.gradient[:, :size] @ factor - self.modes.z
        step = root @ (root.transpose(0, 2, 1) @ slope[:, :, None])
        return self.modes.z + step[:, :, 0], root[:, :, np.argsort(order)]
