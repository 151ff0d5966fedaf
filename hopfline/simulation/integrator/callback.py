"""Call the two-dimensional transforms of NumPy and SciPy from the stepping kernel."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from hopfline.numerics.arrays import Floats
from hopfline.numerics.tableau import STAGE_COUNT
from hopfline.runtime.process_state import defer_interrupts
from hopfline.space.bases.matrix_free import FastTransforms

# Larger arrays are transformed one stage at a time, so that they stay in the processor's cache.
_MAX_BATCH_SIZE = 30_000
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)


class TransformCallback:
    """A C function that transforms `coefficients` to a register, or back if its operator is -1 - kind."""

    def __init__(self, transforms: FastTransforms, coefficients: Floats, registers: Floats) -> None:
        self._errors = errors = list[BaseException]()
        batch_size = STAGE_COUNT if registers[0].size <= _MAX_BATCH_SIZE else 1
        batches = [slice(first, first + batch_size) for first in range(0, STAGE_COUNT, batch_size)]

        def transform(operator: int, register: int) -> None:
            try:
                for rows in batches:
                    if operator < 0:
                        coefficients[rows] = transforms.from_grid(-1 - operator, registers[register, rows])
                    else:
                        registers[register, rows] = transforms.to_grid(operator, coefficients[rows])
            except BaseException as error:
                # An exception cannot propagate through the kernel. NaN makes the kernel reject the step.
                errors.append(error)
                coefficients[:] = registers[register] = np.nan

        self._pointer = _SIGNATURE(transform)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0

    @contextmanager
    def defer_errors(self) -> Iterator[None]:
        """Raise any exception of the callback when the block ends."""
        with defer_interrupts(), np.errstate(all="ignore"):
            yield
        if self._errors:
            error, self._errors[:] = self._errors[0], []
            raise error


def invoke_callback(address: int, operator: int, register: int) -> None:
    _SIGNATURE(address)(int(operator), int(register))


@intrinsic
def _call_address(typing: Any, address: Any, operator: Any, register: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@overload(invoke_callback)
def _overload_invoke_callback(address: Any, operator: Any, register: Any) -> Callable[[int, int, int], None]:
    def invoke(address: Any, operator: Any, register: Any) -> None:
        _call_address(address, operator, register)  # type: ignore[call-arg]

    return invoke
