"""A list of steps as LLVM instructions. numba would take a millisecond to type each of them."""

import operator
from collections.abc import Sequence
from functools import cache
from typing import Any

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


def runner(once: Steps, by_row: Steps) -> Any:
    """An intrinsic that takes a tuple of arguments, of which the first counts any rows."""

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

        for step in once:
            results.append(emit(step, context.get_constant(types.intp, 0)))
        if by_row:
            with cgutils.for_range(builder, arguments[0]) as loop:
                for step in by_row:
                    results.append(emit(step, loop.index))
        return context.get_dummy_value()

    return intrinsic(lambda _, arguments: (types.none(arguments), generate))


@cache
def _typed(typing: Any, name: str, kinds: tuple[Any, ...]) -> tuple[Any, Any]:
    """A function's type and its signature for these arguments, which are slow to find."""
    function = typing.resolve_value_type(_function(name))
    return function, typing.resolve_function_type(function, kinds, {})


def _function(name: str) -> Any:
    if name in _SYMBOLS:
        return getattr(operator, _SYMBOLS[name])
    return getattr(_maths, name, None) or getattr(_lanes, name)
