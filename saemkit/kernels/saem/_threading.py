"""How threads share SAEM's iterations inside compiled code, where there is no GIL and no lock.

Subjects are cut into chunks that do not depend on the number of threads. Each subject has its own
random stream, and each chunk its own sums, so the result does not depend on who takes which.
"""

import ctypes
import sys
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from saemkit._arrays import Array
from saemkit.kernels.compiler._jit import inline

# The counters of one iteration.
_OPEN, _TAKEN, _FINISHED, _CLAIMED, _COUNTERS = range(5)


class Queue(NamedTuple):
    counters: Array  # Those of each iteration in turn.
    chunks: int
    yield_address: int


class Turn(NamedTuple):
    """One iteration of a queue."""

    counters: Array  # Its own, then the next iteration's.
    chunks: int


def new_queue(iterations: int, chunks: int) -> Queue:
    counters = np.zeros((iterations + 1) * _COUNTERS, np.int64)
    counters[_OPEN] = 1
    return Queue(counters, chunks, _yield_address())


@inline
def join(queue: Queue, iteration: int) -> Turn:
    """Waits until the iteration before has been released."""
    counters = queue.counters[iteration * _COUNTERS :]
    while _fetch_and_add(counters, _OPEN, 0) == 0:
        _call(queue.yield_address)
    return Turn(counters, queue.chunks)


@inline
def take_chunk(turn: Turn) -> int:
    """A chunk that no other thread has taken, or -1 if none is left."""
    chunk: int = _fetch_and_add(turn.counters, _TAKEN, 1)
    return chunk if chunk < turn.chunks else -1


@inline
def finish_chunk(turn: Turn) -> None:
    _fetch_and_add(turn.counters, _FINISHED, 1)


@inline
def is_chosen(turn: Turn) -> bool:
    """True for just one thread: the first to ask after every chunk is finished."""
    is_complete = _fetch_and_add(turn.counters, _FINISHED, 0) == turn.chunks
    return bool(is_complete and _fetch_and_add(turn.counters, _CLAIMED, 1) == 0)


@inline
def release(turn: Turn) -> None:
    """Lets the next iteration begin."""
    _fetch_and_add(turn.counters, _COUNTERS + _OPEN, 1)


@cache
def _yield_address() -> int:
    """The address of the system call that lets another thread run."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return int(ctypes.cast(function, ctypes.c_void_p).value or 0)


@intrinsic
def _fetch_and_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "seq_cst")

    return types.int64(counters, types.intp, types.int64), generate


@intrinsic
def _call(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), [])

    return types.int32(address), generate
