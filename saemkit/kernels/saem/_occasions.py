"""A subject's effect, given its parameters on every occasion (Panhard and Samson 2009, eq. 3).

For a parameter that varies at both levels, the data see only eta + kappa. So adding delta to eta
and taking it from every kappa changes no prediction, and the distribution of delta is Gaussian.
"""

from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline, routine
from saemkit.kernels.density._population import block_of
from saemkit.kernels.density._records import Records
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, splat, where
from saemkit.kernels.numerics._linalg import cholesky, cholesky_solve
from saemkit.kernels.numerics._maths import is_finite
from saemkit.kernels.numerics._random import normal

_JITTER = 1e-12  # Relative. It keeps a variance near 0 from stopping the factorisation.


class EtaConditional(NamedTuple):
    """The distribution of delta, which has an entry for each kappa of an occasion."""

    directions: LaneArray  # [entry]: its change of z, laid out as L's rows are.
    root: LaneArray  # Of its precision.
    mean: LaneArray
    spare: LaneArray


def new_eta_conditional(records: Records) -> EtaConditional:
    within = len(records.kappa_parents)
    shapes = (within, records.between + within), (within, within), (within,), (within,)
    return EtaConditional(*(LaneArray.zeros(*shape) for shape in shapes))


@routine
def draw_eta(
    records: Records, factor: Array, z: LaneArray, conditional: EtaConditional, stream: LaneArray
) -> None:
    """An exact Gibbs step. It leaves in `conditional` the distribution of delta from the new z."""
    directions, root, mean, delta = conditional
    _condition(records, factor, z, conditional)
    for j in range(len(delta) - 1, -1, -1):
        rest = normal(stream)
        for m in range(j + 1, len(delta)):
            rest -= root[m, j] * delta[m]
        delta[j] = rest / root[j, j]
    for j in range(len(delta)):
        move = where(is_finite(mean[j] + delta[j]), mean[j] + delta[j], 0.0)
        mean[j] -= move
        for k in range(len(z)):
            z[k] += directions[j, k - block_of(factor, records.between, k)[2]] * move


@inline
def _condition(records: Records, factor: Array, z: LaneArray, conditional: EtaConditional) -> None:
    (directions, root, mean, _), between = conditional, records.between
    occasions = (len(z) - between) // len(mean)
    for j, parent in enumerate(records.kappa_parents):
        for a in range(len(factor)):
            rest = splat(1.0 * (parent < between) * ((a == parent) - (a == between + j)))
            for b in range(a):
                rest -= factor[a, b] * directions[j, b]
            directions[j, a] = rest / factor[a, a]
        mean[j] = splat(0.0)
        for k in range(len(z)):
            mean[j] -= directions[j, k - block_of(factor, between, k)[2]] * z[k]
        for m in range(j + 1):
            root[j, m] = splat(1.0 * (m == j and parent >= between))
            for a in range(len(factor)):
                root[j, m] += (
                    (1 if a < between else occasions) * directions[j, a] * directions[m, a]
                )
        root[j, j] *= 1.0 + _JITTER
    cholesky(root, len(mean))
    cholesky_solve(root, mean, len(mean))


@routine
def integrate_eta(
    records: Records,
    conditional: EtaConditional,
    eta: LaneArray,
    weights: tuple[Lanes, Lanes],
    second: LaneArray,
) -> None:
    """Moves `eta` to the paper's m, and adds its V to the sums of squares of eta and of a kappa."""
    between, (_, root, mean, column) = records.between, conditional
    occasions = (len(eta) - between) // len(mean)
    for j, parent in enumerate(records.kappa_parents):
        if parent >= between:
            continue
        eta[parent] += mean[j]
        for k in range(between + j, len(eta), len(mean)):
            eta[k] -= mean[j]
        for m in range(len(mean)):
            column[m] = splat(1.0 * (m == j))
        cholesky_solve(root, column, len(mean))
        for m in range(j + 1):
            if records.kappa_parents[m] < between:
                # The parents are in the order of their kappas, so these are below the diagonal.
                second[parent, records.kappa_parents[m]] += weights[0] * column[m]
                second[between + j, between + m] += weights[1] * occasions * column[m]
