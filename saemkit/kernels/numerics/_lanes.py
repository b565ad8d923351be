"""Eight numbers that compiled code treats as one: a numba type for a SIMD vector.

Arithmetic on `Lanes` is written as on floats and becomes vector instructions by construction,
so nothing depends on the loop vectoriser. Comparisons give 0 or 1 in each lane.
"""

import math
import operator
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
    typeof_impl,
)
from numba.np.arrayobj import populate_array

from saemkit._arrays import Array

WIDTH = 8  # The doubles in one AVX-512 register, or in two of AVX2.

# These exist only inside compiled code, where numba checks their use.
Lanes: TypeAlias = Any
Bits: TypeAlias = Any


class _Vector(types.Type):
    scalar: Any

    def __init__(self) -> None:
        super().__init__(f"{self.scalar}x{WIDTH}")


class _Floats(_Vector):
    scalar = types.float64

    def can_convert_from(self, _: Any, other: Any) -> Any:
        """So that code which stores floats in an array serves lanes too."""
        return Conversion.safe if isinstance(other, types.Float) else None


class _Integers(_Vector):
    scalar = types.uint64


@register_model(_Floats)
@register_model(_Integers)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.scalar).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, WIDTH))


LANES, _BITS = _Floats(), _Integers()
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_ELEMENT = np.dtype((np.void, 8 * WIDTH))


class LaneArray(np.ndarray):
    """An array whose elements are `Lanes` to compiled code."""

    @classmethod
    def zeros(cls, *shape: int) -> "LaneArray":
        size = math.prod(shape) * _ELEMENT.itemsize
        memory = np.zeros(size + _ELEMENT.itemsize, np.uint8)
        start = -memory.ctypes.data % _ELEMENT.itemsize  # No vector straddles two cache lines.
        return memory[start : start + size].view(_ELEMENT).reshape(shape).view(cls)

    @classmethod
    def of(cls, numbers: Array) -> "LaneArray":
        array = cls.zeros(*numbers.shape[:-1])
        array.numbers[...] = numbers
        return array

    @classmethod
    def blocks(cls, rows: Array) -> "LaneArray":
        """[block, ...], with each row in a lane. The last row fills any that are left."""
        chosen = np.minimum(np.arange(blocks_for(len(rows)) * WIDTH), len(rows) - 1)
        return cls.of(np.moveaxis(rows[chosen.reshape(-1, WIDTH)], 1, -1))

    @cached_property
    def numbers(self) -> Array:
        """The same memory as floats, with the lanes on a last axis."""
        return np.asarray(self).reshape(-1).view(np.float64).reshape(*self.shape, WIDTH)


@typeof_impl.register(LaneArray)
def _type_of_lane_array(array: LaneArray, _: Any) -> Any:
    return types.Array(LANES, array.ndim, "C", aligned=False)


def blocks_for(lanes: int) -> int:
    return -(-lanes // WIDTH)


def _widen(context: Any, builder: Any, value: Any, given: Any, vector: _Vector) -> Any:
    if given == vector:
        return value
    scalar = context.cast(builder, value, given, vector.scalar)
    widened = context.get_value_type(vector)(ir.Undefined)
    for index in range(WIDTH):
        widened = builder.insert_element(widened, scalar, ir.IntType(32)(index))
    return widened


def _lowering(emit: Callable[..., Any], vector: _Vector) -> Callable[..., Any]:
    """numba's code generator for `emit(builder, *vectors)`. Scalar arguments are broadcast."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, vector) for pair in pairs))

    return generate


def _unary(emit: Callable[..., Any], takes: _Vector = LANES, gives: Any = LANES) -> Any:
    return intrinsic(lambda _, x: (gives(x), _lowering(emit, takes)))


def _ternary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b, c: (LANES(a, b, c), _lowering(emit, LANES)))


def _operator(vector: _Vector, emit: Callable[..., Any], *symbols: Any) -> None:
    kind = type(vector)
    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda a, b: vector if vector in (a, b) else None)
        for pair in (kind, kind), (kind, types.Number), (types.Number, kind):
            lower_builtin(symbol, *pair)(_lowering(emit, vector))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        return builder.select(compare(symbol, a, b), _DOUBLES(1.0), _DOUBLES(0.0))

    return emit


def _emit_where(builder: Any, condition: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_unordered("!=", condition, _DOUBLES(0.0)), a, b)


def _emit_any(builder: Any, x: Any) -> Any:
    flags = builder.bitcast(builder.fcmp_ordered(">", x, _DOUBLES(0.0)), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", flags, flags.type(0))


def _emit_larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _across_lanes(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        terms = [builder.extract_element(x, ir.IntType(32)(index)) for index in range(WIDTH)]
        while len(terms) > 1:
            pairs = zip(terms[: len(terms) // 2], terms[len(terms) // 2 :], strict=True)
            terms = [combine(builder, *pair) for pair in pairs]
        return terms[0]

    return _unary(emit, gives=types.float64)


_operator(LANES, ir.IRBuilder.fadd, operator.add, operator.iadd)
_operator(LANES, ir.IRBuilder.fsub, operator.sub, operator.isub)
_operator(LANES, ir.IRBuilder.fmul, operator.mul, operator.imul)
_operator(LANES, ir.IRBuilder.fdiv, operator.truediv, operator.itruediv)
_operator(LANES, _comparison("<"), operator.lt)
_operator(LANES, _comparison("<="), operator.le)
_operator(LANES, _comparison(">"), operator.gt)
_operator(LANES, _comparison(">="), operator.ge)
_operator(LANES, _comparison("=="), operator.eq)
_operator(LANES, _comparison("!="), operator.ne)
_operator(_BITS, ir.IRBuilder.add, operator.add)
_operator(_BITS, ir.IRBuilder.and_, operator.and_)
_operator(_BITS, ir.IRBuilder.or_, operator.or_)
_operator(_BITS, ir.IRBuilder.xor, operator.xor, operator.ixor)
_operator(_BITS, ir.IRBuilder.shl, operator.lshift)
_operator(_BITS, ir.IRBuilder.lshr, operator.rshift)


@lower_cast(types.Float, _Floats)
def _float_to_lanes(context: Any, builder: Any, given: Any, _: Any, value: Any) -> Any:
    return _widen(context, builder, value, given, LANES)


splat = _unary(lambda _, x: x)
negative = _unary(ir.IRBuilder.fneg)
sqrt: Callable[..., Any] = math.sqrt  # So that one Cholesky serves floats and lanes.
type_callable(sqrt)(lambda _: lambda x: LANES if x == LANES else None)
lower_builtin(sqrt, _Floats)(_lowering(_llvm("sqrt"), LANES))
fabs = _unary(_llvm("fabs"))
floor = _unary(_llvm("floor"))
ceil = _unary(_llvm("ceil"))
total = _across_lanes(ir.IRBuilder.fadd)
highest = _across_lanes(_emit_larger)  # Of lanes with no NaN.
any_lane = _unary(_emit_any, gives=types.boolean)  # Whether any is above 0.
fma = _ternary(_llvm("fmuladd"))
where = _ternary(_emit_where)
to_bits = _unary(
    lambda builder, x: builder.bitcast(x, ir.VectorType(ir.IntType(64), WIDTH)), gives=_BITS
)
from_bits = _unary(lambda builder, x: builder.bitcast(x, _DOUBLES), takes=_BITS)


@intrinsic
def lane(_: Any, x: Any, index: Any) -> Any:
    return types.float64(x, index), lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def lane_numbers(_: Any) -> Any:
    return LANES(), lambda *_: _DOUBLES([float(index) for index in range(WIDTH)])


@intrinsic
def view(_: Any, pointer: Any, shape: Any) -> Any:
    """An array at this address, and the address after it. numba's carray needs its runtime."""
    kind = types.Array(pointer.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        lengths = cgutils.unpack_tuple(builder, values[1])
        strides = [lengths[0].type(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        populate_array(array, values[0], lengths, strides, strides[-1], meminfo=None)
        parts = array._getvalue(), builder.gep(values[0], [array.nitems])
        return context.make_tuple(builder, signature.return_type, parts)

    return types.Tuple([kind, pointer])(pointer, types.UniTuple(types.intp, len(shape))), generate


def polynomial(*coefficients: float) -> Any:
    """A polynomial, lowest power first, as two Horner chains that run side by side."""

    def emit(builder: Any, x: Any) -> Any:
        square = builder.fmul(x, x)
        halves = []
        for half in coefficients[1::2], coefficients[::2]:
            value = _DOUBLES(half[-1])
            for coefficient in half[-2::-1]:
                value = _llvm("fmuladd")(builder, value, square, _DOUBLES(coefficient))
            halves.append(value)
        return _llvm("fmuladd")(builder, halves[0], x, halves[1])

    return _unary(emit)


def lane_by_lane(function: Callable[[float], float]) -> Any:
    """A function of `math`, called once for each lane."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        scalar = context.get_function(function, types.float64(types.float64))
        result = values[0]
        for index in map(ir.IntType(32), range(WIDTH)):
            value = scalar(builder, [builder.extract_element(values[0], index)])
            result = builder.insert_element(result, value, index)
        return result

    return intrinsic(lambda _, x: (LANES(LANES), generate))
