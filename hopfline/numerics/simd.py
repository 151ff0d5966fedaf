"""SIMD operations on `LANES` adjacent entries of a row of a matrix, for kernels.

LLVM vectorizes only long loops. So the rows of a small matrix are padded to a multiple of `LANES`, or several matrices
are interleaved. Matrices must be C-contiguous arrays of float64, and indices must not be negative.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 4

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ENTRY_BYTES = 8
# The function attribute with which LLVM vectorizes no loop.
_NO_VECTORIZATION = "noimplicitfloat"


class _LanesType(types.Type):
    """The numba type of `LANES` floats in registers."""


_LANES_TYPE = _LanesType("lanes")
register_model(_LanesType)(lambda manager, lanes_type: models.PrimitiveModel(manager, lanes_type, _VECTOR))


def pad_width(width: int) -> int:
    return -(-width // LANES) * LANES


def _implement_with(definition: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Replace the decorated NumPy function by the intrinsic `definition`, unless compilation is disabled."""
    return lambda function: function if numba.config.DISABLE_JIT else intrinsic(definition)  # type: ignore[attr-defined]


def _define_scalar_loops(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add(_NO_VECTORIZATION)
        return context.get_dummy_value()

    return types.none(), generate


def _get_pointer(context: Any, builder: Any, matrix_type: Any, arguments: Any) -> Any:
    builder.function.attributes.add(_NO_VECTORIZATION)
    matrix = context.make_array(matrix_type)(context, builder, arguments[0])
    pointer = cgutils.get_item_pointer(context, builder, matrix_type, matrix, arguments[1:3])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _define_load(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_get_pointer(context, builder, matrix, arguments), align=_ENTRY_BYTES)

    return _LANES_TYPE(matrix, types.intp, types.intp), generate


def _define_store(typing_context: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _get_pointer(context, builder, matrix, arguments), align=_ENTRY_BYTES)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, lanes), generate


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define_multiply_add(typing_context: Any, factor: Any, lanes: Any, addend: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, offset = (_broadcast(builder, value) for value in arguments)
        return builder.fadd(builder.fmul(left, right, flags=["contract"]), offset, flags=["contract"])

    return _LANES_TYPE(factor, lanes, addend), generate


def _define_divide(typing_context: Any, dividend: Any, divisor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(*(_broadcast(builder, value) for value in arguments))

    return _LANES_TYPE(dividend, divisor), generate


@_implement_with(_define_scalar_loops)
def disable_loop_vectorization() -> None:
    """Mark the calling function as having only short loops, which then run and compile faster. Using lanes does too."""


@_implement_with(_define_load)
def load_lanes(matrix: Any, row: int, column: int) -> Any:
    return matrix[row, column : column + LANES].copy()


@_implement_with(_define_store)
def store_lanes(matrix: Any, row: int, column: int, lanes: Any) -> None:
    matrix[row, column : column + LANES] = lanes


@_implement_with(_define_multiply_add)
def multiply_add(factor: Any, lanes: Any, addend: Any) -> Any:
    """Return factor * lanes + addend. A float stands for equal lanes."""
    return factor * lanes + addend


@_implement_with(_define_divide)
def divide_lanes(dividend: Any, divisor: Any) -> Any:
    return dividend / divisor
