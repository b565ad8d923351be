"""A list of steps as LLVM instructions. numba would take a millisecond to type each of them."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from saemkit.kernels.numerics import _lanes, _maths
from saemkit.kernels.numerics._lanes import LANES

_SYMBOLS = {"+": "add", "-": "sub", "*": "mul", "/": "truediv", "<": "lt", "<=": "le"}
_SYMBOLS |= {">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}

# A step is ("number", text), ("load", argument, offset, stride), ("store", argument, offset,
# stride, step), or a function's name and the numbers of earlier steps. A stride counts by row.
Steps = Sequence[tuple[Any, ...]]


def runner(once: Steps, by_run: Steps, by_row: Steps) -> Any:
    """An intrinsic that takes a tuple of arguments, of which the first counts any rows.

    A run of rows lasts for as long as all that `by_run` loads stays the same.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, arguments = signature.args[0], cgutils.unpack_tuple(builder, values[0])
        results: list[Any] = []

        def apply(name: str, operands: list[Any], kind: Any = LANES) -> Any:
            typed = _typed(context.typing_context, name, (kind,) * len(operands))
            return context.get_function(*typed)(builder, operands)

        def address(argument: int, offset: int, stride: int, row: Any) -> Any:
            index = builder.add(builder.mul(row, row.type(stride)), row.type(offset))
            return builder.gep(arguments[argument], [index])

        def emit(step: tuple[Any, ...], row: Any) -> Any:
            match step:
                case "number", text:
                    return context.get_value_type(LANES)(float(text))
                case "load", argument, offset, stride:
                    value = builder.load(address(argument, offset, stride, row))
                    return apply("splat", [value], kinds[argument].dtype)
                case "store", argument, offset, stride, source:
                    return builder.store(results[source], address(argument, offset, stride, row))
            return apply(step[0], [results[k] for k in step[1:]])

        def emit_all(steps: Steps, row: Any) -> None:
            for step in steps:
                results.append(emit(step, row))

        def bits(row: Any) -> list[Any]:
            """Unlike floats, these tell 0 from -0, and equal a NaN's."""
            places = (step[1:] for step in by_run if step[0] == "load")
            loaded = (builder.load(address(k, offset, stride, row)) for k, offset, stride in places)
            return [builder.bitcast(value, ir.IntType(64)) for value in loaded]

        emit_all(once, zero := context.get_constant(types.intp, 0))
        if by_row:
            counter = cgutils.alloca_once_value(builder, zero)
            with _while_rows_remain(builder, counter, arguments[0]) as (first, _):
                emit_all(by_run, first)
                held = bits(first)
                with _while_rows_remain(builder, counter, arguments[0]) as (row, leave_if):
                    for old, new in zip(held, bits(row), strict=True):
                        leave_if(builder.icmp_unsigned("!=", old, new))
                    emit_all(by_row, row)
                    builder.store(builder.add(row, row.type(1)), counter)
        return context.get_dummy_value()

    return intrinsic(lambda _, arguments: (types.none(arguments), generate))


@contextmanager
def _while_rows_remain(
    builder: Any, counter: Any, count: Any
) -> Iterator[tuple[Any, Callable[[Any], None]]]:
    """A loop, whose body is given the row in `counter`, and a way to leave on a condition."""
    top, end = builder.append_basic_block(), builder.append_basic_block()

    def leave_if(condition: Any) -> None:
        builder.cbranch(condition, end, rest := builder.append_basic_block())
        builder.position_at_end(rest)

    builder.branch(top)
    builder.position_at_end(top)
    leave_if(builder.icmp_signed(">=", row := builder.load(counter), count))
    yield row, leave_if
    builder.branch(top)
    builder.position_at_end(end)


@cache
def _typed(typing: Any, name: str, kinds: tuple[Any, ...]) -> tuple[Any, Any]:
    """A function's type and its signature for these arguments, which are slow to find."""
    function = typing.resolve_value_type(_function(name))
    return function, typing.resolve_function_type(function, kinds, {})


def _function(name: str) -> Any:
    if name in _SYMBOLS:
        return getattr(operator, _SYMBOLS[name])
    return getattr(_maths, name, None) or getattr(_lanes, name)
