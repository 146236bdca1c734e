"""Eight channels as one value, for compiled kernels.

Numba vectorises only a plain loop, whose every intermediate result goes through memory. Arithmetic on `Lanes` stays in
the vector registers of any processor, and each lane's result is what that channel would give alone. They have the
operators + - * / < <= > == & |, and `abs`. None of this can be called from Python.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from craniux.numerics.compiled import inlined
from craniux.wire import Array

WIDTH = 8

Lanes: TypeAlias = Any
Mask: TypeAlias = Any

_NUMBERS, _FLAGS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
_INT = ir.IntType(32)
_ARITHMETIC = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul", operator.truediv: "fdiv"}
_IN_PLACE = {operator.iadd: "fadd", operator.isub: "fsub", operator.imul: "fmul"}
_COMPARISONS = {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.eq: "=="}


class _VectorType(types.Type):  # type: ignore[misc]
    pass


_LANES, _MASK = _VectorType("Lanes"), _VectorType("Mask")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _NUMBERS if kind == _LANES else _FLAGS)


def _repeated(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, WIDTH)(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT, WIDTH)(None))


def _as_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """A number stands for itself in every lane."""
    return [
        _repeated(builder, context.cast(builder, value, kind, types.float64))
        if isinstance(kind, types.Number)
        else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def _define(symbol: Any, result: Any, build: Callable[..., Any], *operands: tuple[Any, Any]) -> None:
    def type_of(left: Any, right: Any) -> Any:
        kinds = tuple(types.Number if isinstance(each, types.Number) else each for each in (left, right))
        return result if kinds in operands else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build(builder, *_as_lanes(context, builder, signature, arguments))

    type_callable(symbol)(lambda context: type_of)
    for left, right in operands:
        # Numba matches a vector by its class, so lanes and masks must not share an operator.
        lower_builtin(symbol, *(each if each is types.Number else _VectorType for each in (left, right)))(lower)


_MIXED = ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES))
for _symbol, _name in (_ARITHMETIC | _IN_PLACE).items():
    _define(_symbol, _LANES, lambda builder, *both, name=_name: getattr(builder, name)(*both), *_MIXED)
for _symbol, _name in _COMPARISONS.items():
    _define(_symbol, _MASK, lambda builder, *both, name=_name: builder.fcmp_ordered(name, *both), *_MIXED)
_define(operator.and_, _MASK, ir.IRBuilder.and_, (_MASK, _MASK))
_define(operator.or_, _MASK, ir.IRBuilder.or_, (_MASK, _MASK))
type_callable(abs)(lambda context: lambda value: _LANES if value == _LANES else None)
lower_builtin(abs, _VectorType)(lambda _, builder, __, given: _call(builder, f"fabs.v{WIDTH}f64", _NUMBERS, *given))


def _primitive(typer: Callable[..., Any]) -> Callable[..., Any]:
    """`typer` is given the types of the arguments, and returns their signature and what builds the instructions."""
    made: Callable[..., Any] = intrinsic(typer)
    return made


@_primitive
def spread(context: Any, number: Any) -> Any:
    """The number in every lane."""
    return _LANES(number), lambda *given: _as_lanes(*given)[0]


@_primitive
def multiply_add(context: Any, first: Any, second: Any, term: Any) -> Any:
    """first x second + term, in one instruction where the processor has it."""
    name = f"fmuladd.v{WIDTH}f64"
    return _LANES(first, second, term), lambda *given: _call(given[1], name, _NUMBERS, *_as_lanes(*given))


@_primitive
def where(context: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return _LANES(mask, chosen, otherwise), lambda *given: given[1].select(*_as_lanes(*given))


@_primitive
def any_of(context: Any, mask: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), build


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _by_count(builder: Any, count: Any, whole: Callable[[], object], by_lane: Callable[[Any], object]) -> None:
    with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH)), likely=True) as (then, otherwise):
        with then:
            whole()
        with otherwise, cgutils.for_range(builder, count) as loop:
            by_lane(loop.index)


def _is_flat_array(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


@_primitive
def load(context: Any, array: Any, place: Any, count: Any) -> Any:
    """Values of a C-ordered array, from `place` in its flat order on. Lanes beyond `count` are 0. No bounds check."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _address(context, builder, signature, arguments)
        result = cgutils.alloca_once(builder, _NUMBERS)
        builder.store(_NUMBERS(None), result)

        def one(lane: Any) -> None:
            value = builder.load(builder.gep(start, [lane]))
            lanes = ir.VectorType(lane.type, WIDTH)(list(range(WIDTH)))
            is_lane = builder.icmp_signed("==", lanes, _repeated(builder, lane))
            builder.store(builder.select(is_lane, _repeated(builder, value), builder.load(result)), result)

        vector = builder.bitcast(start, _NUMBERS.as_pointer())
        _by_count(builder, arguments[2], lambda: builder.store(builder.load(vector, align=8), result), one)
        return builder.load(result)

    return (_LANES(array, types.intp, types.intp), build) if _is_flat_array(array) else None


@_primitive
def store(context: Any, array: Any, place: Any, count: Any, values: Any) -> Any:
    """The first `count` lanes, to where `load` would take them from."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _address(context, builder, signature, arguments)
        given = _as_lanes(context, builder, signature, arguments)[3]
        _by_count(
            builder,
            arguments[2],
            lambda: builder.store(given, builder.bitcast(start, _NUMBERS.as_pointer()), align=8),
            lambda lane: builder.store(builder.extract_element(given, lane), builder.gep(start, [lane])),
        )
        return context.get_dummy_value()

    return (types.void(array, types.intp, types.intp, values), build) if _is_flat_array(array) else None


def _row_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(builder.bitcast(array.data, _NUMBERS.as_pointer()), [arguments[1]])


@_primitive
def get_row(context: Any, array: Any, row: Any) -> Any:
    """Of an array whose last axis is the lanes, with its other axes as one."""
    signature = _LANES(array, types.intp)
    return (signature, lambda *given: given[1].load(_row_address(*given), align=8)) if _is_flat_array(array) else None


@_primitive
def put_row(context: Any, array: Any, row: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.void(array, types.intp, _LANES), build) if _is_flat_array(array) else None


@inlined
def rows_of_lanes(count: int) -> Array:
    """Zeros, of which no row straddles two cache lines."""
    room = np.zeros((count + 1) * WIDTH)
    start = np.int64(WIDTH - room.ctypes.data // 8 % WIDTH)
    return room[start : start + count * WIDTH].reshape((count, WIDTH))


@_primitive
def prefetch(context: Any, array: Any, place: Any) -> Any:
    """Ask for the cache line of that value, and do not wait. It may lie outside the array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        _call(builder, "prefetch.p0", ir.VoidType(), start, _INT(0), _INT(2), _INT(1))
        return context.get_dummy_value()

    return types.void(array, types.intp), build


@_primitive
def claim(context: Any, counter: Any) -> Any:
    """Add 1 to the first value of an array of int64, and return what it was. No two threads get the same."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        return builder.atomic_rmw("add", array.data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), build
