"""The phases of SAEM, and the rule that ends those of no set length."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.estimation._settings import Settings
from saemkit.estimation.saem._chains import SaemChains, Trace, joined
from saemkit.kernels.density._population import Population

_WINDOW = 10  # Iterations: the fewest whose scatter says something of their noise.
# A steady trend moves a window's mean by sqrt(12) times the SD within it. Noise moves it less.
_DRIFT = 2.0
# While variances are annealed, they set the pace, and more draws than this do not quicken it.
_BATCH, _LEAST_SHARE = 32, 0.25


class SaemRun(NamedTuple):
    population: Population  # The average of the last iterations.
    trace: Trace
    phases: list[str]  # For each iteration.
    settled: bool  # Whether every phase of no set length stopped by its rule.


def fewest_iterations(settings: Settings) -> int:
    """The length of a run in which every phase stops at its first chance."""
    done = 0
    for length, _ in settings.schedule:
        done += length or _first_stretch(settings.annealing - done)
    return settings.burn_in + done


def run_schedule(chains: SaemChains, settings: Settings) -> SaemRun:
    """Runs the burn-in and then each phase, annealing the variances in the first iterations."""
    traces, phases, settled = [], ["burn-in"] * settings.burn_in, True
    if settings.burn_in:
        traces.append(chains.hold(settings.burn_in, "Burn-in"))
    done, gain = 0, 1.0
    share = np.clip(_BATCH / chains.subject_count, _LEAST_SHARE, 1) if settings.mini_batches else 1
    for length, exponent in settings.schedule:
        name = "smoothing" if exponent else "exploration"
        gains = _gains(length or settings.max_iterations, exponent, gain if done else None)
        annealed = done + np.arange(len(gains)) < settings.annealing
        coolings = np.outer(annealed, [settings.cooling, settings.error_cooling])
        steps = np.column_stack([gains, coolings, np.where(annealed, share, 1.0)])
        if length:
            trace = chains.run(steps, name.capitalize())
        else:
            trace, stopped = _until_stationary(
                chains, steps, int(annealed.sum()), name.capitalize()
            )
            settled &= stopped
        traces.append(trace)
        phases += [name] * len(trace.betas)
        done, gain = done + len(trace.betas), gains[len(trace.betas) - 1]
    kept = max(len(traces[-1].betas) // 2, _WINDOW) if settings.averaging else 1
    return SaemRun(_mean_population(traces[-1], kept), joined(traces), phases, settled)


def _gains(count: int, exponent: float, previous: float | None) -> Array:
    """Eqs. 2.5 and 2.6 of the saemix guide: each phase goes on from the gain before it."""
    if previous is None or exponent == 0:
        return np.arange(1.0, count + 1) ** -exponent
    return previous * (1 + np.arange(1.0, count + 1) * previous ** (1 / exponent)) ** -exponent


def _first_stretch(annealed: int) -> int:
    return max(annealed, _WINDOW) + _WINDOW


def _until_stationary(
    chains: SaemChains, steps: Array, annealed: int, stage: str
) -> tuple[Trace, bool]:
    trace = chains.run(steps[: _first_stretch(annealed)], stage)
    while not _is_stationary(trace, chains.resolution):
        done = len(trace.betas)
        if done == len(steps):
            return trace, False
        trace = joined([trace, chains.run(steps[done : done + _WINDOW // 2], stage)])
    return trace, True


def _is_stationary(trace: Trace, resolution: Array) -> bool:
    """Whether the last two windows have the same means, within their scatter or `resolution`."""
    if len(trace.betas) < 2 * _WINDOW:
        return False
    betas, factors = (values[-2 * _WINDOW :] for values in trace)
    spreads = np.sqrt((factors**2).sum(axis=2))
    windows = np.stack(np.split(np.column_stack([betas, spreads]), 2))
    before, after = windows.mean(axis=1)
    scatter = np.sqrt(windows.var(axis=1).mean(axis=0))
    return bool(np.all(np.abs(after - before) <= np.maximum(_DRIFT * scatter, resolution)))


def _mean_population(trace: Trace, kept: int) -> Population:
    """Polyak's average. Its variances are the iterates' means, so fixed ones stay as they are."""
    factors = trace.factors[-kept:]
    omega = (factors @ factors.transpose(0, 2, 1)).mean(axis=0)
    return Population(trace.betas[-kept:].mean(axis=0), np.linalg.cholesky(omega))
