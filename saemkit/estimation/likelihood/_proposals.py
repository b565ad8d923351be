"""Each mode's proposal for importance sampling: its Laplace approximation, with corrections."""

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation.likelihood._allocation import LOWEST_LOG_SIZE
from saemkit.estimation.likelihood._integrator import new_proposal_fit
from saemkit.estimation.likelihood._lattices import generating_vectors
from saemkit.kernels.density._records import Records
from saemkit.kernels.importance._integration import ProposalFit
from saemkit.kernels.importance._modes import MOST_MODES, Modes
from saemkit.kernels.importance._points import Proposals
from saemkit.problem._occasions import EffectLayout

_DRIVERS = 4  # The widest axes, on which the others' bends depend. More would add only noise.
_MOST_SKEW = 0.35  # It makes u the log of a distance, with an SD of 0.7.
_OWN_SAMPLES = 8  # The effective samples that a proposal counts for, against new ones.
_MOST_FLARE = 0.3  # Of a log-scale, for each SD of a driver.
_LEAST_VARIANCE = 0.5  # The share kept in one round. Few effective samples understate the spread.


class ProposalDistributions:
    """The samples are z = m + S (centre + spread bend(u)), for a Laplace approximation N(m, S S').

    The arrays have a row for each mode, as a Mixture has.
    """

    def __init__(self, records: Records) -> None:
        self._layout = layout = EffectLayout.of(records)
        self.nested = np.zeros(len(records.histories), bool)
        rows, size = MOST_MODES * len(self.nested), layout.size
        drivers = 1 + min(max(layout.between, layout.within, 1) - 1, _DRIVERS)
        self._centre, self._spread = np.zeros((rows, size)), np.zeros((rows, size, size))
        self._log_volume, self._bends = np.zeros(rows), np.zeros((rows, size, drivers, drivers))
        self._log_mass = np.full((MOST_MODES, len(self.nested)), np.nan)

    def new_fit(self, modes: int) -> ProposalFit:
        return new_proposal_fit(modes * len(self.nested), self._bends.shape[1:])

    def carry_over(self, rows: Array, earlier: Array) -> None:
        """After a search, gives these modes the corrections that they had in their earlier rows."""
        for array in self._centre, self._spread, self._log_volume, self._bends:
            array[rows] = array[earlier]
        self._log_mass.flat[rows] = self._log_mass.flat[earlier]

    def start(self, rows: Array, modes: Modes, factor: Array) -> None:
        """Gives new modes their Laplace approximations, on their principal axes, widest first."""
        root = self._roots(modes.information[rows], factor)
        self._centre[rows], self._log_volume[rows], self._bends[rows] = 0, 0, 0
        self._spread[rows], self._log_mass.flat[rows] = 0, np.nan
        for block in self._layout.blocks:
            self._spread[rows, block, block] = np.linalg.svd(root[:, block, block])[2].swapaxes(
                1, 2
            )

    def with_points(self, counts: Array, log_sizes: Array, shifts: Array) -> Proposals:
        """A subject's heaviest mode gets its log-size, and the others fewer, by their masses."""
        masses = np.where(np.arange(MOST_MODES)[:, None] < counts, self._log_mass, np.nan)
        with np.errstate(invalid="ignore"):
            fewer = np.nan_to_num((np.fmax.reduce(masses) - masses) / np.log(2))
        own = np.maximum(log_sizes - np.floor(fewer), LOWEST_LOG_SIZE).astype(np.intp).ravel()
        lattices = generating_vectors(self._layout.size, int(log_sizes.max()))
        shape = self._centre, self._spread, self._log_volume, self._bends
        return Proposals(*shape, own, self.nested, lattices, shifts)

    def moments(self, modes: Modes, factor: Array) -> tuple[Array, Array]:
        """The mean of z at these highest modes, and a square root of its covariance."""
        root, rows = self._roots(modes.information, factor), slice(len(modes.z))
        # Away from a stationary point, as at a kink, the approximation is not centred on the mode.
        slope = (modes.gradient[:, : len(factor)] @ factor - modes.z)[:, :, None]
        shift = root @ (root.transpose(0, 2, 1) @ slope + self._centre[rows, :, None])
        return modes.z + shift[:, :, 0], root @ self._spread[rows]

    def match_moments(self, rows: Array, found: ProposalFit) -> Array:
        """Moves these proposals towards their samples' weighted moments. Gives how far, in SDs.

        The moments are those of a mixture of the samples and the proposal itself. So one huge
        weight widens a proposal towards its point, and cannot take it away from the mode.
        """
        mean, moments, change, squares = (
            np.nan_to_num(x[rows]) for x in (found.means, found.moments, found.bends, found.squares)
        )
        trust = (1 / (1 + _OWN_SAMPLES * squares))[:, None, None]
        mean = trust * mean[:, :, None]
        # Between occasions there are too many covariances for so few points to estimate.
        excess = (trust * moments - mean @ mean.transpose(0, 2, 1)) * self._layout.linked
        stretch, axes = np.linalg.eigh(excess)
        variances = np.maximum(1 + stretch, _LEAST_VARIANCE)
        stretched = (axes * variances[:, None]) @ axes.transpose(0, 2, 1)
        self._centre[rows] += (self._spread[rows] @ mean)[:, :, 0]
        self._spread[rows] = self._spread[rows] @ np.linalg.cholesky(stretched)
        self._log_volume[rows] += np.log(variances).sum(axis=1) / 2
        self._log_mass.flat[rows] = found.log_mass[rows]

        # Many coefficients from few samples would overshoot.
        damping = 1 / (1 + np.count_nonzero(change, axis=(1, 2, 3)) * squares)
        bends = self._bends[rows] + damping[:, None, None, None] * change
        flares, skews = bends[:, :, -1, :-1], bends[:, :, -1, -1]
        np.clip(flares, -_MOST_FLARE, _MOST_FLARE, out=flares)
        np.clip(skews, -_MOST_SKEW, _MOST_SKEW, out=skews)
        bent = 2 * np.sqrt(((bends - self._bends[rows]) ** 2).sum(axis=(2, 3)))
        self._bends[rows] = bends
        return np.asarray((np.abs(stretch) + np.abs(mean[:, :, 0]) + bent).max(axis=1, initial=0))

    def _roots(self, information: Array, factor: Array) -> Array:
        """S for each mode, as kernels/density/_arrow.py finds it."""
        size = len(factor)
        precision = np.eye(size) + factor.T @ information[:, :size, :size] @ factor
        precision[~np.isfinite(precision).all(axis=(1, 2))] = np.eye(size)
        order = np.roll(np.arange(size), -self._layout.between)
        lower, back = np.linalg.cholesky(precision[:, order][:, :, order]), np.argsort(order)
        return np.asarray(np.linalg.inv(lower).transpose(0, 2, 1)[:, back][:, :, back])
