"""The population model: phi_i = offset_i + C_i beta + L z_i, with z_i standard normal.

phi starts with the parameters that vary between subjects. Each occasion's kappa follows, as if they
were parameters with a typical value of 0, and then the rest. So z lines up with the start of phi.
L has a block for the subject and one for an occasion, which serves each occasion in turn.
"""

from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, fma, splat


class Design(NamedTuple):
    columns: Array  # [subject, coefficient]: C_i holds these, each in its owner's row.
    owner: Array
    offset: Array  # [subject, parameter]: what the fixed values and coefficients add.


class Population(NamedTuple):
    beta: Array
    factor: Array  # L, lower triangular. Its blocks give Omega and Gamma, as L L'.


@inline
def block_of(factor: Array, between: int, k: int) -> tuple[int, int, int]:
    """Where the part of z that holds k starts and stops, and how far it is past its block of L."""
    if k < between:
        return 0, between, 0
    within = len(factor) - between
    past = (k - between) // within * within
    return between + past, len(factor) + past, past


@inline
def typical_values(design: Design, beta: Array, subject: int, typical: Array) -> None:
    for k in range(len(typical)):
        typical[k] = design.offset[subject, k]
    for j in range(len(beta)):
        typical[design.owner[j]] += design.columns[subject, j] * beta[j]


@inline
def set_phi(typical: Array, factor: Array, between: int, z: LaneArray, phi: LaneArray) -> Lanes:
    """Sets phi, and gives the log-density of z without its constant."""
    squares = splat(0.0)
    for k in range(len(typical)):
        value = splat(typical[k])
        if k < len(z):
            squares = fma(z[k], z[k], squares)
            start, stop, past = block_of(factor, between, k)
            for other in range(start, stop):
                value = fma(factor[k - past, other - past], z[other], value)
        phi[k] = value
    return -0.5 * squares


@inline
def transform(matrix: Array, between: int, vector: LaneArray, product: LaneArray) -> None:
    """By a matrix that is laid out as L is."""
    for k in range(len(vector)):
        start, stop, past = block_of(matrix, between, k)
        entry = splat(0.0)
        for other in range(start, stop):
            entry += matrix[k - past, other - past] * vector[other]
        product[k] = entry
