"""The model's outputs at given parameters, from NumPy."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.kernels.codegen._observer import DRAWN, IS_DRAWN, MEAN, PREDICTION, WEIGHT
from saemkit.kernels.density._likelihood import evaluate
from saemkit.kernels.density._records import Records, new_workspace
from saemkit.kernels.families._outputs import Outputs
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray, blocks_for

_BATCH_SIZE = 250_000  # Predictions. Their outputs take 6 MB, which bounds a simulation's memory.


class Batch(NamedTuple):
    """Some consecutive subjects, and where their records lie among all the records."""

    subjects: slice
    rows: slice
    records: Records


def outputs_at(records: Records, phi: Array, drawn: Array | None = None) -> Outputs:
    """The model at phi[draw, subject, parameter]. It reads any drawn[draw, record] as observed."""
    draws, blocks, lanes = len(phi), blocks_for(len(phi)), LaneArray.blocks(phi)
    outputs = LaneArray.zeros(blocks, len(records.inputs), records.observer.width)
    values = LaneArray.zeros(blocks, phi.shape[1])
    if drawn is not None:
        outputs.numbers[:, :, IS_DRAWN] = 1
        outputs.numbers[:, :, DRAWN] = LaneArray.blocks(drawn).numbers
    evaluate(records, lanes, new_workspace(records), outputs, values)

    def by_draw(numbers: Array) -> Array:
        return np.moveaxis(numbers, -1, 1).reshape(blocks * WIDTH, *numbers.shape[1:-1])[:draws]

    prediction, mean, weight = (
        by_draw(outputs.numbers[:, :, k]) for k in (PREDICTION, MEAN, WEIGHT)
    )
    columns = by_draw(outputs.numbers[:, :, : None if records.observer.arguments_at else 0])
    with np.errstate(divide="ignore"):
        return Outputs(prediction, mean, 1 / weight, by_draw(values.numbers), columns)


def failures(records: Records, outputs: Outputs) -> Array:
    """[draw, subject]: where the model has no value for one of the subject's records."""
    failed = ~records.family.can_sample(outputs)
    return np.asarray(np.logical_or.reduceat(failed, records.first[:-1], axis=1))


def batches(records: Records, draws: int) -> Iterator[Batch]:
    """Runs of subjects that are few enough to hold this many draws of in memory."""
    marks = np.arange(0, len(records.inputs), max(_BATCH_SIZE // draws, 1))
    cuts = np.unique([*np.searchsorted(records.first, marks), len(records.histories)])
    for start, stop in pairwise(cuts):
        rows = slice(records.first[start], records.first[stop])
        part = records._replace(
            first=records.first[start : stop + 1] - rows.start,
            inputs=records.inputs[rows],
            family=records.family.take(rows),
            occasion_starts=records.occasion_starts[start:stop],
            histories=records.histories[start:stop],
        )
        yield Batch(slice(start, stop), rows, part)


def place_effects(typical: Array, factor: Array, z: Array) -> Array:
    """phi[draw, subject, parameter], from z[draw, subject, effect]."""
    phi = np.repeat(typical[None], len(z), axis=0)
    phi[:, :, : len(factor)] += z @ factor.T
    return phi
