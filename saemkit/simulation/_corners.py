"""Where a curve may jump or turn sharply: at its events, and at each dose's start and end."""

import numpy as np

from saemkit._arrays import Array
from saemkit.kernels.solvers import _system as field
from saemkit.model._parameters import link_of
from saemkit.model.language._program import Input
from saemkit.simulation._courses import Blocks, Courses, spread


def corners_of(courses: Courses, blocks: Blocks, start: float, end: float) -> tuple[Array, Array]:
    """Those of any lane, with both ends of the window: each one's block and time, in order."""
    owners, places = courses.events_of(blocks.kinds)
    events, every = courses.events[places], np.arange(len(blocks.kinds))
    keys = [owners + 1j * events[:, field.TIME], every + 1j * start, every + 1j * end]
    is_dose = events[:, field.STATE] >= 0
    if len(doses := events[is_dose]):
        delays = _delays(courses, blocks.phi[:, owners[is_dose]], doses)
        lanes, which = np.nonzero(np.isfinite(delays))
        firsts, doses = delays[lanes, which] + doses[which, field.TIME], doses[which]
        gaps = np.where(doses[:, field.INTERVAL] > 0, doses[:, field.INTERVAL], 1)
        # At steady state, earlier doses may still be due.
        least = np.where(doses[:, field.STEADY] > 0, -np.inf, 0)
        low = np.maximum(np.ceil((start - firsts) / gaps), least)
        high = np.minimum(np.floor((end - firsts) / gaps), doses[:, field.COUNT] - 1)
        trains, ranks = spread(np.maximum(high - low + 1, 0).astype(np.intp))
        times = firsts[trains] + (low[trains] + ranks) * gaps[trains]
        keys.append(owners[is_dose][which][trains] + 1j * times)
    found = np.concatenate(keys)
    found = np.unique(found[(found.imag >= start) & (found.imag <= end)])
    return found.real.astype(np.intp), found.imag


def _delays(courses: Courses, phi: Array, doses: Array) -> Array:
    """[start or end in some lane, dose]: the time after the dose's record."""
    problem = courses.problem
    system, items = problem.specification.system, problem.columns.items
    parameters, layout = problem.parameters, problem.layout
    entries, each = list(parameters.entries), np.arange(len(doses))

    def read(item: Input) -> Array:
        if item in items:
            return doses[:, field.FIELDS + items.index(item)]
        value = phi[:, :, entries.index(item.name)]
        for k, effect in enumerate(parameters.random):
            if effect.within and effect.parameter == item.name:
                occasions = doses[:, field.OCCASION].astype(np.intp)
                value = value + phi[:, each, k + layout.within * occasions]
        for shift in parameters.time_varying:
            if shift.parameter == item.name:
                value = value + phi[:, :, entries.index(shift.name)] * read(shift.column)
        return link_of(parameters.entries[item.name]).to_natural(value)

    def of_dose(kind: str) -> Array:
        values = system.program(kind).evaluate(read)
        return np.select([doses[:, field.STATE] == k for k in range(len(values))], values)

    rates, lags = doses[:, field.RATE], of_dose("lag")
    lengths = np.where(rates == field.MODELLED_DURATION, of_dose("dur"), doses[:, field.DURATION])
    if (has_rate := (rates > 0) | (rates == field.MODELLED_RATE)).any():
        with np.errstate(all="ignore"):
            amounts = doses[:, field.AMOUNT] * of_dose("bioav")
            lengths = np.where(
                has_rate, amounts / np.where(rates > 0, rates, of_dose("rate")), lengths
            )
    return np.vstack([lags, *[lags + lengths] * bool(lengths.any())])
