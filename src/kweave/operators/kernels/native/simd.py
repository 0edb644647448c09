"""A Numba type for several complex64 numbers that move through one vector instruction.

Numba leaves vectorization to LLVM, which gives up on butterflies because their rows might overlap.
A `Pack` is one row of a C-contiguous (n, LANES) array, and supports ``+``, ``-`` and scaling.
The arithmetic wants all real parts before all imaginary ones, and then needs no shuffles: what
comes from an image goes through `split`, and what goes back through `joined`.
"""

import itertools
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


def _permutation(order: list[int]) -> Any:
    def permute(_: Any, pack: Any) -> Any:
        return _PACK(_PACK), lambda _, builder, __, packs: _shuffled(builder, packs[0], order)

    return intrinsic(permute)


_SWAP = [k ^ LANES for k in range(_FLOATS)]
#: Exchanges the real and the imaginary parts.
swapped = _permutation(_SWAP)
split = _permutation([*range(0, _FLOATS, 2), *range(1, _FLOATS, 2)])
joined = _permutation([k // 2 + k % 2 * LANES for k in range(_FLOATS)])


@intrinsic
def zero(_: Any) -> Any:
    return _PACK(), lambda *_: _VECTOR([0.0] * _FLOATS)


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
        factors = _shuffled(builder, pair, [k // LANES for k in range(_FLOATS)])
        return builder.fmul(arguments[0], factors, flags=_FUSED)

    return _PACK(_PACK, types.float32, types.float32), emit


@intrinsic
def turned(_: Any, pack: Any, real: Any, imaginary: Any) -> Any:
    """Multiply by one complex number, in fewer registers than `scaled` and `swapped` need."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def picked(a: Any, b: Any, order: Any) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))([*order]))

        blank, pack = ir.VectorType(ir.FloatType(), LANES)(None), arguments[0]
        a, b = (picked(pack, pack, range(start, start + LANES)) for start in (0, LANES))
        c, d = (
            picked(builder.insert_element(blank, part, ir.IntType(32)(0)), blank, [0] * LANES)
            for part in arguments[1:]
        )
        times = partial(builder.fmul, flags=_FUSED)
        first = builder.fsub(times(a, c), times(b, d), flags=_FUSED)
        return picked(first, builder.fadd(times(b, c), times(a, d), flags=_FUSED), range(_FLOATS))

    return _PACK(_PACK, types.float32, types.float32), emit


@intrinsic
def product(_: Any, a: Any, b: Any) -> Any:
    """Multiply as complex numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = arguments
        real, imaginary = (
            _shuffled(builder, first, [*range(start, start + LANES)] * 2) for start in (0, LANES)
        )
        signs = _VECTOR([-1.0] * LANES + [1.0] * LANES)
        turned = builder.fmul(_shuffled(builder, second, _SWAP), signs)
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
        doubled = _shuffled(builder, row, [*range(LANES)] * 2)
        return builder.fmul(arguments[0], doubled)

    return _PACK(_PACK, gains, types.intp), emit


@intrinsic
def transpose(_: Any, source: Any, first: Any, target: Any, place: Any) -> Any:
    """Copy LANES rows from ``source[first]`` on to ``target[place]``, as columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        quad, index = ir.VectorType(ir.FloatType(), 4), ir.IntType(32)
        origin, goal = (
            builder.bitcast(
                _row(context, builder, types.void(signature.args[k]), arguments[k : k + 2]),
                quad.as_pointer(),
            )
            for k in (0, 2)
        )

        def at(rows: Any, row: int, part: int, lane: int) -> Any:
            return builder.gep(rows, [index((row * _FLOATS + part + lane) // 4)])

        def mixed(a: Any, b: Any, *order: int) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(index, 4)(order))

        # In blocks of 4 by 4, as shuffles across the halves of a register are slow.
        for part, row, lane in itertools.product((0, LANES), *[range(0, LANES, 4)] * 2):
            a, b, c, d = (builder.load(at(origin, row + k, part, lane), align=4) for k in range(4))
            for k in (0, 2):
                upper, lower = (mixed(*pair, k, k + 4, k + 1, k + 5) for pair in ((a, b), (c, d)))
                for half in (0, 1):
                    column = mixed(upper, lower, *(2 * half + m for m in (0, 1, 4, 5)))
                    builder.store(column, at(goal, lane + k + half, part, row), align=4)

    return types.void(source, types.intp, target, types.intp), emit


def _define(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _PACK if a == b == _PACK else None)
    lower_builtin(symbol, Pack, Pack)(
        lambda _, builder, __, arguments: getattr(builder, instruction)(*arguments, flags=_FUSED)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
