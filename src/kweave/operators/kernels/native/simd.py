"""A Numba type for several complex64 numbers that move through one vector instruction.

Numba leaves vectorization to LLVM, which gives up on butterflies because their rows might overlap.
A `Pack` is one row of a C-contiguous (n, LANES) array, and supports ``+``, ``-`` and scaling.
"""

import operator
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.extending import lower_builtin, models, register_model, type_callable

from kweave.operators.kernels.native import LANES

intrinsic: Any = extending.intrinsic  # its stubs do not drop the first parameter

_FLOATS = 2 * LANES
_VECTOR = ir.VectorType(ir.FloatType(), _FLOATS)
_FUSED = ("contract",)


#: Compiles a function that `Native` can load: it counts no references, and raises nothing.
kernel: Any = partial(njit, _nrt=False, error_model="numpy", nogil=True, no_cfunc_wrapper=True)


class Pack(types.Type):
    def __init__(self) -> None:
        super().__init__("Pack")


_PACK = Pack()
register_model(Pack)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), _FLOATS)(order))


@intrinsic
def load(_: Any, rows: Any, index: Any) -> Any:
    """Return ``rows[index]``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, signature, arguments), align=4)

    return _PACK(rows, types.intp), emit


@intrinsic
def store(_: Any, rows: Any, index: Any, pack: Any) -> Any:
    """Set ``rows[index]``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=4)

    return types.void(rows, types.intp, _PACK), emit


@intrinsic
def scaled(_: Any, pack: Any, real: Any, imaginary: Any) -> Any:
    """Multiply the real parts by one number and the imaginary parts by another."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = _VECTOR(None)
        for k in (0, 1):
            pair = builder.insert_element(pair, arguments[1 + k], ir.IntType(32)(k))
        return builder.fmul(arguments[0], _shuffled(builder, pair, [0, 1] * LANES), flags=_FUSED)

    return _PACK(_PACK, types.float32, types.float32), emit


@intrinsic
def swapped(_: Any, pack: Any) -> Any:
    """Exchange the real and the imaginary parts."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffled(builder, arguments[0], [k ^ 1 for k in range(_FLOATS)])

    return _PACK(_PACK), emit


@intrinsic
def product(_: Any, a: Any, b: Any) -> Any:
    """Multiply as complex numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = arguments
        real, imaginary = (
            _shuffled(builder, first, [k & ~1 | part for k in range(_FLOATS)]) for part in (0, 1)
        )
        turned = _shuffled(builder, second, [k ^ 1 for k in range(_FLOATS)])
        turned = builder.fmul(turned, _VECTOR([-1.0, 1.0] * LANES))
        terms = (
            builder.fmul(*pair, flags=_FUSED) for pair in ((real, second), (imaginary, turned))
        )
        return builder.fadd(*terms, flags=_FUSED)

    return _PACK(_PACK, _PACK), emit


@intrinsic
def weighed(_: Any, pack: Any, gains: Any, index: Any) -> Any:
    """Multiply by a row of real (n, LANES) gains."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        rows = builder.bitcast(data, ir.VectorType(ir.FloatType(), LANES).as_pointer())
        row = builder.load(builder.gep(rows, [arguments[2]]), align=4)
        doubled = _shuffled(builder, row, [k // 2 for k in range(_FLOATS)])
        return builder.fmul(arguments[0], doubled)

    return _PACK(_PACK, gains, types.intp), emit


@intrinsic
def transpose(_: Any, source: Any, first: Any, target: Any, place: Any) -> Any:
    """Copy LANES rows from ``source[first]`` on to ``target[place]``, as columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows = ir.VectorType(ir.DoubleType(), LANES).as_pointer()  # a double is one complex64
        origin, goal = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (0, 2)
        )
        origin = builder.gep(builder.bitcast(origin, rows), [arguments[1]])
        goal = builder.gep(builder.bitcast(goal, rows), [arguments[3]])
        index = ir.IntType(32)
        block = [builder.load(builder.gep(origin, [index(k)]), align=4) for k in range(LANES)]
        for k in range(LANES):
            column = rows.pointee(None)
            for lane, row in enumerate(block):
                value = builder.extract_element(row, index(k))
                column = builder.insert_element(column, value, index(lane))
            builder.store(column, builder.gep(goal, [index(k)]), align=4)

    return types.void(source, types.intp, target, types.intp), emit


def _define(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _PACK if a == b == _PACK else None)
    lower_builtin(symbol, Pack, Pack)(
        lambda _, builder, __, arguments: getattr(builder, instruction)(*arguments, flags=_FUSED)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
