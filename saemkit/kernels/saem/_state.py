"""What SAEM's iterations read and write."""

from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.density._laplace import Laplace, Quadratic
from saemkit.kernels.density._population import Design, Population
from saemkit.kernels.density._records import Records
from saemkit.kernels.numerics._lanes import LaneArray
from saemkit.kernels.saem._metropolis import ChainBlock, Kernels


class FreeParameters(NamedTuple):
    """What the maximisation may move. A direction is a coefficient, or an entry of L."""

    coefficient: Array  # For each direction: its index in beta, or -1.
    row: Array
    column: Array
    is_error: Array  # For each parameter.
    has_units: Array
    scale: Array
    linked: Array  # Which entries of Omega may differ from zero.
    held_variance: Array  # NaN where it is estimated.
    gram: Array  # The mean of columns' columns.
    per_occasion: float  # Subjects over occasions, which turns a sum over those into a mean.


class Iteration(NamedTuple):
    """The settings of one iteration. With a gain of 0 it only runs the chains."""

    gain: float  # gamma_k, the step size of the stochastic approximation.
    cooling: float  # A variance keeps at least this share of its value.
    error_cooling: float
    share: float  # Of the subjects, whose chains move.


class Chains(NamedTuple):
    """Every subject's Markov chains. Eight run together, as the lanes of a block."""

    active: int  # The lanes that count as chains.
    imputing: bool  # Whether they draw the censored values too.
    fitted: bool  # Whether they take Crank-Nicolson steps, for which `quadratics` are kept.
    eta: LaneArray  # [subject, block, effect]
    scales: Array  # [subject, proposal]
    streams: LaneArray
    quadratics: Quadratic  # Each field has a row for every subject.
    waits: Array  # [subject, task]: falls by the task's share of the turns, and at 0 it is done.
    derivative_shares: Array  # [subject]: of its moves.


class ChainRule(NamedTuple):
    """From derivatives in phi to those in each direction, which moves one entry of phi.

    It does that by a column of the design or by one z. A direction in an occasion's block of L
    moves every occasion, so it has a term for each.
    """

    terms: Array  # [term]: its direction, and its places in phi and in z.
    pairs: Array  # [pair, side]: a term, its direction and its place in phi. Only those that meet.


class Statistics(NamedTuple):
    """S(y, phi), as sums over subjects and chains, or as their means."""

    cross: Array  # Of each column of the design times eta.
    second: Array  # Of eta eta', and of kappa kappa' times `per_occasion`.
    score: Array  # Of the data's log-density in each direction, with z held.
    information: Array


class Update(NamedTuple):
    """The last maximisation. The draws follow it by z = carry (eta - C alpha)."""

    alpha: Array
    carry: Array
    move: Array  # The Gauss-Newton step, by direction.
    system: Array  # Spare, for the normal equations.
    squares: Array  # Three spare matrices of Omega's size.


class State(NamedTuple):
    records: Records
    design: Design
    free: FreeParameters
    rule: ChainRule
    kernels: Kernels
    chains: Chains
    population: Population
    chunks: Array  # The first subject of each, then the number of subjects.
    sums: LaneArray  # [chunk, statistic], in the order of `flat_drawn`.
    flat_drawn: Array
    drawn: Statistics  # The means over this iteration's draws, as views of `flat_drawn`.
    averaged: Statistics  # s_k, their stochastic approximation.
    update: Update


class ThreadMemory(NamedTuple):
    chain: ChainBlock
    laplace: Laplace
    regressors: LaneArray  # [term]
    flat_sums: LaneArray
    sums: Statistics  # Views of `flat_sums`.
