"""The population model: phi_i = offset_i + C_i beta + L z_i, with z_i standard normal.

The parameters that have a random effect come first in phi, so L is square.
"""

from typing import NamedTuple

from saemkit.kernels._jit import inline
from saemkit.kernels._lanes import Array, LaneArray, Lanes, fma, splat


class Design(NamedTuple):
    columns: Array  # [subject, coefficient]: C_i holds these, each in its owner's row.
    owner: Array
    offset: Array  # [subject, parameter]: what the fixed values and coefficients add.


class Population(NamedTuple):
    beta: Array
    factor: Array  # L, lower triangular. Omega = L L'.


@inline
def typical_values(design: Design, beta: Array, subject: int, typical: Array) -> None:
    for k in range(len(typical)):
        typical[k] = design.offset[subject, k]
    for j in range(len(beta)):
        typical[design.owner[j]] += design.columns[subject, j] * beta[j]


@inline
def place(typical: Array, factor: Array, z: LaneArray, phi: LaneArray) -> Lanes:
    """Sets phi, and gives the log-density of z without its constant."""
    squares = splat(0.0)
    for k in range(len(typical)):
        value = splat(typical[k])
        if k < len(z):
            squares = fma(z[k], z[k], squares)
            for other in range(len(z)):
                value = fma(factor[k, other], z[other], value)
        phi[k] = value
    return -0.5 * squares
