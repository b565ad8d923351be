"""How many predictions a fit makes, and what one costs the compiled model alone.

A prediction is of one observation at one vector of parameters. This reaches into the engine.
"""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numba
import numpy as np
from numba import types

import saemkit as sk
from saemkit.kernels.codegen._functions import call
from saemkit.kernels.compiler._jit import OPTIONS
from saemkit.kernels.density._likelihood import solve
from saemkit.kernels.density._records import new_workspace
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray, view
from saemkit.problem import _records
from saemkit.results._individuals import sampled_phi
from saemkit.results._result import problem_of

_BLOCKS = 8


def predictions_made(model: sk.Model, data: sk.Dataset, seed: int) -> int:
    """By `sk.saem`, in a run of its own, since counting takes time."""
    tally, compile_observer = np.zeros(1, np.int64), _records.compile_observer
    counters, address = [], tally.ctypes.data

    def counted(*arguments: Any) -> Any:
        observer = compile_observer(*arguments)
        model = observer.brief

        @numba.cfunc(types.void(types.intp, *[types.voidptr] * 5))
        def counter(rows: int, phi: Any, inputs: Any, states: Any, carried: Any, out: Any) -> None:
            view(_pointer(address), (1,))[0][0] += rows * WIDTH
            call(model, (rows, phi, inputs, states, carried, out))

        counters.append(counter)
        return observer._replace(whole=counter.address, brief=counter.address)

    with patch.object(_records, "compile_observer", counted):
        sk.saem(model, data, seed=seed, threads=1, progress=False)
    return int(tally[0])


@numba.extending.intrinsic
def _pointer(_: Any, address: Any) -> Any:
    kind = types.CPointer(types.int64)
    return kind(address), lambda context, builder, _, values: builder.inttoptr(
        values[0], context.get_value_type(kind)
    )


@numba.njit(nogil=True, **OPTIONS)
def _predict(records: Any, phi: Any, work: Any, repeats: int) -> None:
    for _ in range(repeats):
        for subject in range(phi.shape[1]):
            rows = records.first[subject + 1] - records.first[subject]
            inputs = records.inputs[records.first[subject] :]
            for block in range(len(phi)):
                for k in range(len(work.phi)):
                    work.phi[k] = phi[block, subject, k]
                solve(records, subject, work)
                arguments = rows, work.phi, inputs, work.scratch, work.carried, work.outputs
                call(records.observer.brief, arguments)


def bare_model(fit: sk.Fit, predictions: int) -> tuple[Callable[[object], None], int]:
    """Makes about this many at conditional draws, and does nothing else. Then just how many."""
    records = problem_of(fit).records
    records = records._replace(histories=records.histories.copy())
    phi = LaneArray.blocks(sampled_phi(fit.conditional(_BLOCKS * WIDTH, progress=False)))
    each, work = _BLOCKS * WIDTH * len(records.inputs), new_workspace(records)
    repeats = max(predictions // each, 1)
    _predict(records, phi, work, 1)
    return lambda _: _predict(records, phi, work, repeats), repeats * each
