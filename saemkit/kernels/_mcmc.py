"""The simulation step: the three Metropolis-Hastings kernels of the saemix guide, section 2.1.2."""

from typing import NamedTuple

import numpy as np

from saemkit.kernels._density import Records, Workspace, log_likelihood, new_workspace
from saemkit.kernels._jit import inline, routine
from saemkit.kernels._lanes import WIDTH, Array, LaneArray, Lanes, splat, total, where
from saemkit.kernels._maths import log_of_positive
from saemkit.kernels._occasions import Exchange, new_exchange, redraw_subject
from saemkit.kernels._population import place
from saemkit.kernels._random import normal, stride, uniform
from saemkit.kernels._screening import CURRENT, anchor, screen

# A subject's steps are those of the leap in _fitted.py, of the joint walk, and of each coordinate.
LEAP, JOINT, COORDINATES = range(3)


class Sampler(NamedTuple):
    prior_draws: int
    random_walks: int
    sweeps: int  # Of the one-at-a-time kernel.
    acceptance: float


class Gait(NamedTuple):
    """How one subject's chains move."""

    sampler: Sampler
    steps: Array
    stream: LaneArray
    adaptation: float


class Walker(NamedTuple):
    """One block of one subject's chains, while it moves."""

    work: Workspace
    typical: Array
    z: LaneArray
    proposal: LaneArray
    fit: LaneArray  # The data's log-density at z, with shape (1,).
    exchange: Exchange


def new_walker(records: Records) -> Walker:
    z, proposal = LaneArray.zeros(2, records.effects)
    typical = np.zeros(len(records.scale))
    return Walker(
        new_workspace(records), typical, z, proposal, LaneArray.zeros(1), new_exchange(records)
    )


@inline
def arrive(records: Records, subject: int, factor: Array, walker: Walker) -> None:
    """Finds the walker's fit, before it moves."""
    work, z = walker.work, walker.z[: records.histories[subject].effects]
    place(walker.typical, factor, records.between, z, work.phi)
    walker.fit[0] = log_likelihood(records, subject, work, work.outputs)


@routine
def run_kernels(records: Records, subject: int, factor: Array, walker: Walker, gait: Gait) -> None:
    (sampler, steps, stream, _), work = gait, walker.work
    history, between = records.histories[subject], records.between
    size, screens = history.effects, history.walk > 0
    typical, z, proposal = walker.typical, walker.z[:size], walker.proposal[:size]
    swept = between if history.apart and not screens else size
    prior, fit = place(typical, factor, between, z, work.phi), walker.fit[0]
    joint_moves, which = sampler.prior_draws + sampler.random_walks, JOINT
    for move in range(joint_moves + sampler.sweeps * swept if size else 0):
        from_prior = move < sampler.prior_draws
        if screens and move == sampler.prior_draws:
            place(typical, factor, between, z, work.phi)
            anchor(records, subject, work, CURRENT, size)
        if move >= joint_moves:
            which = which + 1 if which + 1 < COORDINATES + swept else COORDINATES
        for k in range(size):
            if from_prior:
                proposal[k] = normal(stream)
            elif which in (COORDINATES + k, JOINT):
                proposal[k] = z[k] + steps[which] * stride(stream)
            else:
                proposal[k] = z[k]
        new_prior = place(typical, factor, between, proposal, work.phi)
        if screens and not from_prior:
            accepted, new_fit = screen(records, subject, work, size, fit, new_prior - prior, stream)
        else:
            needed = log_of_positive(uniform(stream))
            new_fit = log_likelihood(records, subject, work, work.outputs)
            log_ratio = new_fit - fit if from_prior else (new_fit - fit) + (new_prior - prior)
            accepted = needed < log_ratio
        for k in range(size):
            z[k] = where(accepted, proposal[k], z[k])
        fit, prior = where(accepted, new_fit, fit), where(accepted, new_prior, prior)
        if not from_prior:
            _adapt(gait, which, accepted)
    walker.fit[0] = fit
    if swept < size and sampler.sweeps:
        walker.fit[0] = _sweep_occasions(records, subject, factor, walker, gait)
    if between < size:
        redraw_subject(records, factor, z, walker.exchange, stream)


@inline
def _adapt(gait: Gait, step: int, accepted: Lanes) -> None:
    gait.steps[step] *= 1.0 + gait.adaptation * (total(accepted) / WIDTH - gait.sampler.acceptance)


@routine
def _sweep_occasions(
    records: Records, subject: int, factor: Array, walker: Walker, gait: Gait
) -> Lanes:
    """Occasions that are apart each judge their own proposal, from one evaluation of them all."""
    history, between, within = records.histories[subject], records.between, len(records.varied)
    work, z, proposal = walker.work, walker.z[: history.effects], walker.proposal[: history.effects]
    for move in range(-1, gait.sampler.sweeps * within):  # The first only finds the present parts.
        moved = range(between + move % within, len(z) if move >= 0 else 0, within)
        for k in range(len(z)):
            proposal[k] = z[k]
        for k in moved:
            proposal[k] += gait.steps[COORDINATES + k] * stride(gait.stream)
        place(walker.typical, factor, between, proposal, work.phi)
        log_likelihood(records, subject, work, work.outputs)
        for occasion in range(history.occasions if move < 0 else 0):
            work.held[occasion] = work.parts[occasion]
        for occasion, k in enumerate(moved):
            rise = work.parts[occasion] - work.held[occasion]
            rise -= 0.5 * (proposal[k] * proposal[k] - z[k] * z[k])
            accepted = log_of_positive(uniform(gait.stream)) < rise
            z[k] = where(accepted, proposal[k], z[k])
            work.held[occasion] = where(accepted, work.parts[occasion], work.held[occasion])
            _adapt(gait, COORDINATES + k, accepted)
    fit = splat(0.0)
    for occasion in range(history.occasions):
        fit += work.held[occasion]
    return fit
