"""The simulation step: the three Metropolis-Hastings kernels of the saemix guide, section 2.1.2."""

from typing import NamedTuple

import numpy as np

from saemkit.kernels._density import Records, Workspace, log_likelihood
from saemkit.kernels._jit import routine
from saemkit.kernels._lanes import WIDTH, Array, LaneArray, Lanes, splat, total, where
from saemkit.kernels._maths import log_of_positive
from saemkit.kernels._occasions import Exchange, new_exchange, redraw_subject
from saemkit.kernels._population import place
from saemkit.kernels._random import normal, uniform
from saemkit.kernels._screening import CURRENT, anchor, screen


class Sampler(NamedTuple):
    prior_draws: int
    random_walks: int
    sweeps: int  # Of the one-at-a-time kernel.
    acceptance: float


class Walker(NamedTuple):
    """One block of one subject's chains, while it moves."""

    typical: Array
    z: LaneArray
    proposal: LaneArray
    exchange: Exchange


def new_walker(records: Records) -> Walker:
    effects = records.between + len(records.varied) * (records.cuts.shape[1] - 1)
    z, proposal = LaneArray.zeros(effects), LaneArray.zeros(effects)
    return Walker(np.zeros(len(records.scale)), z, proposal, new_exchange(records))


@routine
def run_kernels(
    records: Records,
    subject: int,
    factor: Array,
    walker: Walker,
    work: Workspace,
    sampler: Sampler,
    steps: Array,
    stream: LaneArray,
    adaptation: float,
) -> Lanes:
    """Moves `walker.z`. `steps` holds each coordinate's step, then that of the joint walk."""
    history, between, joint = records.histories[subject], records.between, len(steps) - 1
    size, screens = history.effects, history.walk > 0
    typical, z, proposal = walker.typical, walker.z[:size], walker.proposal[:size]
    swept = between if history.apart and not screens else size
    prior = place(typical, factor, between, z, work.phi)
    fit = log_likelihood(records, subject, work, work.outputs)
    joint_moves = sampler.prior_draws + sampler.random_walks
    for move in range(joint_moves + sampler.sweeps * swept if size else 0):
        from_prior = move < sampler.prior_draws
        if screens and move == sampler.prior_draws:
            place(typical, factor, between, z, work.phi)
            anchor(records, subject, work, CURRENT, size)
        which = joint if move < joint_moves else (move - joint_moves) % swept
        for k in range(size):
            if from_prior:
                proposal[k] = normal(stream)
            elif which in (k, joint):
                proposal[k] = z[k] + steps[which] * normal(stream)
            else:
                proposal[k] = z[k]
        new_prior = place(typical, factor, between, proposal, work.phi)
        if screens and not from_prior:
            accepted, new_fit = screen(records, subject, work, size, fit, new_prior - prior, stream)
        else:
            new_fit = log_likelihood(records, subject, work, work.outputs)
            log_ratio = new_fit - fit if from_prior else (new_fit - fit) + (new_prior - prior)
            accepted = log_of_positive(uniform(stream)) < log_ratio
        for k in range(size):
            z[k] = where(accepted, proposal[k], z[k])
        fit, prior = where(accepted, new_fit, fit), where(accepted, new_prior, prior)
        if not from_prior:
            steps[which] *= 1.0 + adaptation * (total(accepted) / WIDTH - sampler.acceptance)
    if swept < size:
        fit = _sweep_occasions(
            records, subject, factor, walker, work, sampler, steps, stream, adaptation
        )
    if between < size:
        redraw_subject(records, factor, z, walker.exchange, stream)
    return fit


@routine
def _sweep_occasions(
    records: Records,
    subject: int,
    factor: Array,
    walker: Walker,
    work: Workspace,
    sampler: Sampler,
    steps: Array,
    stream: LaneArray,
    adaptation: float,
) -> Lanes:
    """Occasions that are apart each judge their own proposal, from one evaluation of them all."""
    history, between, within = records.histories[subject], records.between, len(records.varied)
    z, proposal = walker.z[: history.effects], walker.proposal[: history.effects]
    for move in range(-1, sampler.sweeps * within):  # The first only finds the present parts.
        moved = range(between + move % within, len(z) if move >= 0 else 0, within)
        for k in range(len(z)):
            proposal[k] = z[k]
        for k in moved:
            proposal[k] += steps[k] * normal(stream)
        place(walker.typical, factor, between, proposal, work.phi)
        log_likelihood(records, subject, work, work.outputs)
        for occasion in range(history.occasions if move < 0 else 0):
            work.held[occasion] = work.parts[occasion]
        for occasion, k in enumerate(moved):
            rise = work.parts[occasion] - work.held[occasion]
            rise -= 0.5 * (proposal[k] * proposal[k] - z[k] * z[k])
            accepted = log_of_positive(uniform(stream)) < rise
            z[k] = where(accepted, proposal[k], z[k])
            work.held[occasion] = where(accepted, work.parts[occasion], work.held[occasion])
            steps[k] *= 1.0 + adaptation * (total(accepted) / WIDTH - sampler.acceptance)
    fit = splat(0.0)
    for occasion in range(history.occasions):
        fit += work.held[occasion]
    return fit
