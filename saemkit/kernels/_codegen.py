"""A Program becomes machine code with the one signature that the engine calls.

    model(phi, inputs, count, outputs)

`phi` holds lanes of each parameter, `inputs` is one subject's `count` records, and `outputs`
receives lanes of PREDICTION, MEAN and WEIGHT for each record.
"""

import hashlib
import importlib.util
import os
import sys
import tempfile
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import cfunc, types
from numba.extending import intrinsic

from saemkit.kernels._jit import OPTIONS, cache_folder, caching_in_our_folder
from saemkit.kernels._lanes import LANES
from saemkit.model._program import Input, Operation, Program

# MEAN is the prediction on the error's scale. WEIGHT is 1 / SD, which is often loop-invariant.
PREDICTION, MEAN, WEIGHT, OUTPUTS = range(4)

_LANE_POINTER = types.CPointer(LANES)
_SIGNATURE = types.void(_LANE_POINTER, types.CPointer(types.float64), types.intp, _LANE_POINTER)
_HEADER = """\
from saemkit.kernels._lanes import ceil, fabs, floor, splat, sqrt, where
from saemkit.kernels._maths import *


def model(phi, inputs, count, outputs):
"""

# Never dropped, since the engine holds bare addresses.
_compiled: dict[str, Any] = {}
_lock = threading.Lock()


def compile_model(program: Program, links: Mapping[str, Program], columns: Sequence[Input]) -> Any:
    """`links` turn each parameter's phi into its value, and give the order of `phi`."""
    source = _source(program, links, columns)
    with _lock:
        if source not in _compiled:
            with caching_in_our_folder():
                _compiled[source] = cfunc(_SIGNATURE, cache=True, **OPTIONS)(_import(source).model)
        return _compiled[source]


def _source(program: Program, links: Mapping[str, Program], columns: Sequence[Input]) -> str:
    """No name of the user's appears in it. LLVM lifts what is constant out of the loop."""
    lines, loads = [], {}
    for k, (name, link) in enumerate(links.items()):
        lines += _statements(link, f"p{k}_", dict.fromkeys(link.inputs, f"phi[{k}]"))
        loads[Input(name)] = f"p{k}_{link.results[0]}"
    for k, column in enumerate(columns):
        loads[column] = f"splat(inputs[row * {len(columns)} + {k}])"
    prediction, mean, sd = (f"v{index}" for index in program.results)
    body = _statements(program, "v", loads)
    for place, value in (PREDICTION, prediction), (MEAN, mean), (WEIGHT, f"1.0 / {sd}"):
        body.append(f"outputs[row * {OUTPUTS} + {place}] = {value}")
    lines += ["for row in range(count):", *(f"    {line}" for line in body)]
    return _HEADER + "".join(f"    {line}\n" for line in lines)


def _statements(program: Program, prefix: str, loads: Mapping[Input, str]) -> list[str]:
    lines = []
    for index, step in enumerate(program.steps):
        if isinstance(step, Operation):
            names = [f"{prefix}{argument}" for argument in step.arguments]
            is_call = step.function.isidentifier()
            value = f"{step.function}({', '.join(names)})" if is_call else step.function.join(names)
        else:
            value = loads[step] if isinstance(step, Input) else f"splat({step!r})"
        lines.append(f"{prefix}{index} = {value}")
    return lines


def _import(source: str) -> Any:
    """numba caches only what has a source file."""
    name = f"saemkit_model_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    path = cache_folder() / f"{name}.py"
    if not path.exists() or path.read_bytes() != source.encode():
        handle, draft = tempfile.mkstemp(dir=path.parent)
        os.close(handle)
        Path(draft).write_bytes(source.encode())
        Path(draft).replace(path)
    specification = importlib.util.spec_from_file_location(name, path)
    assert specification and specification.loader
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


@intrinsic
def call_model(_: Any, address: Any, phi: Any, inputs: Any, outputs: Any) -> Any:
    """A call through a bare address, so that the cached engine depends on no model."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        phi, inputs, outputs = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[1:], values[1:], strict=True)
        )
        arguments = [phi.data, inputs.data, builder.extract_value(inputs.shape, 0), outputs.data]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.none(address, phi, inputs, outputs), generate
