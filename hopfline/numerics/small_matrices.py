"""Elimination, Householder reflections and eigenvalues of small real matrices, inside kernels.

Rows are padded by `simd.pad_width`. Eliminated entries are left with rounding error, and must not be read.
"""

import math

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.simd import (
    LANES,
    disable_loop_vectorization,
    divide_lanes,
    load_lanes,
    multiply_add,
    store_lanes,
)
from hopfline.runtime.jit import inner

_EPSILON = 2.0**-52
# Register blocking: this many rows are updated at once.
ROW_BLOCK = 6
# Threshold pivoting: rows are exchanged only if the pivot is below this fraction of the norm of its column.
_PIVOT_THRESHOLD = 0.05
# The QR iteration stalls on a cyclic matrix, so every so many iterations it takes an unrelated shift.
_EXCEPTIONAL_SHIFT_PERIOD = 10
_MAX_QR_ITERATIONS = 100


@inner
def _select_pivots(matrix: Floats, size: int, k: int, end: int) -> None:
    squares = multiply_add(0.0, 0.0, 0.0)
    for row in range(k + 1, size):
        entries = load_lanes(matrix, row, k * LANES)
        squares = multiply_add(entries, entries, squares)
    store_lanes(matrix, size, k * LANES, squares)
    for column in range(k * LANES, (k + 1) * LANES):
        if matrix[k, column] * matrix[k, column] < _PIVOT_THRESHOLD * _PIVOT_THRESHOLD * matrix[size, column]:
            best = k
            for row in range(k + 1, size):
                best = row if abs(matrix[row, column]) > abs(matrix[best, column]) else best
            for other in range(column, end, LANES):
                matrix[k, other], matrix[best, other] = matrix[best, other], matrix[k, other]


@inner
def solve_interleaved(matrix: Floats, size: int, column_count: int) -> None:
    """Solve `LANES` systems at once by Gauss-Jordan elimination. Entry (i, j) of system s is matrix[i, j * LANES + s].

    The `column_count` columns after the square block are replaced by minus the solutions, which are nan or inf for a
    singular system. `size` must be a multiple of `ROW_BLOCK`, and `matrix` needs a spare row.
    """
    end = (size + column_count) * LANES
    for k in range(size):
        _select_pivots(matrix, size, k, end)
        first = k * LANES
        factor = divide_lanes(-1.0, load_lanes(matrix, k, first))
        store_lanes(matrix, k, first, multiply_add(0.0, 0.0, 0.0))
        for column in range(first + LANES, end, LANES):
            store_lanes(matrix, k, column, multiply_add(factor, load_lanes(matrix, k, column), 0.0))
        for i in range(0, size, ROW_BLOCK):
            a, b, c = load_lanes(matrix, i, first), load_lanes(matrix, i + 1, first), load_lanes(matrix, i + 2, first)
            d, e = load_lanes(matrix, i + 3, first), load_lanes(matrix, i + 4, first)
            f = load_lanes(matrix, i + 5, first)
            for column in range(first + LANES, end, LANES):
                pivot = load_lanes(matrix, k, column)
                store_lanes(matrix, i, column, multiply_add(a, pivot, load_lanes(matrix, i, column)))
                store_lanes(matrix, i + 1, column, multiply_add(b, pivot, load_lanes(matrix, i + 1, column)))
                store_lanes(matrix, i + 2, column, multiply_add(c, pivot, load_lanes(matrix, i + 2, column)))
                store_lanes(matrix, i + 3, column, multiply_add(d, pivot, load_lanes(matrix, i + 3, column)))
                store_lanes(matrix, i + 4, column, multiply_add(e, pivot, load_lanes(matrix, i + 4, column)))
                store_lanes(matrix, i + 5, column, multiply_add(f, pivot, load_lanes(matrix, i + 5, column)))


@inner
def reflect_rows(matrix: Floats, first: int, last: int, column: int, start: int, reflector: Floats) -> float:
    """Eliminate matrix[first + 1:last, column] by a reflection of those rows, in the columns from `start` on.

    The reflection is I + factor * v v^T, with v in reflector[first:last]. Return the factor.
    """
    square = 0.0
    rows = range(np.uint64(first), np.uint64(last))
    for row in rows:
        reflector[row] = matrix[row, column]
        square += reflector[row] * reflector[row]
    if square == 0:
        return 0.0
    norm = math.copysign(math.sqrt(square), reflector[first])
    reflector[first] += norm
    factor = -1.0 / (norm * reflector[first])
    for strip in range(start // LANES * LANES, matrix.shape[1], LANES):
        total = multiply_add(0.0, 0.0, 0.0)
        for row in rows:
            total = multiply_add(reflector[row], load_lanes(matrix, row, strip), total)
        total = multiply_add(factor, total, 0.0)
        for row in rows:
            store_lanes(matrix, row, strip, multiply_add(reflector[row], total, load_lanes(matrix, row, strip)))
    return factor


@inner
def _restore_hessenberg(matrix: Floats, low: int, high: int, is_shifted: bool, reflector: Floats) -> None:
    """Reduce the diagonal block from `low` to `high` by similarity transformations.

    If `is_shifted`, the block is Hessenberg, and the first reflection is given by three entries of the last column.
    """
    for first in range(low if is_shifted else low + 1, high - 1):
        last, column = min(first + 3, high) if is_shifted else high, first - 1 if first > low else matrix.shape[1] - 1
        factor = reflect_rows(matrix, first, last, column, low, reflector)
        for row in range(first + 1, last):
            matrix[row, column] = 0.0
        for row in range(low, high):
            total = 0.0
            for index in range(first, last):
                total += matrix[row, index] * reflector[index]
            for index in range(first, last):
                matrix[row, index] += factor * total * reflector[index]


@inner
def compute_eigenvalues(matrix: Floats, size: int, reflector: Floats, eigenvalues: Complexes) -> None:
    """Run Francis's double-shift QR iteration in place on the leading block. `matrix` needs a spare column.

    Real eigenvalues and conjugate pairs are exactly so. They are nan if the iteration fails.
    """
    disable_loop_vectorization()
    low, high, iteration, is_shifted, spare = 0, size, 0, False, matrix.shape[1] - 1
    while high > 0:
        if is_shifted or high == size:
            _restore_hessenberg(matrix, low, high, is_shifted, reflector)
        low = high - 1
        while low > 0 and abs(matrix[low, low - 1]) > _EPSILON * (
            abs(matrix[low, low]) + abs(matrix[low - 1, low - 1]) + _EPSILON * abs(matrix[low - 1, low])
        ):
            low -= 1
        if low > 0:
            matrix[low, low - 1] = 0.0
        last, is_shifted = matrix[high - 1, high - 1], high - low > 2 and iteration < _MAX_QR_ITERATIONS
        if high - low == 1:
            eigenvalues[low] = last
            high, iteration = low, 0
            continue
        previous, coupling = matrix[high - 2, high - 2], matrix[high - 2, high - 1] * matrix[high - 1, high - 2]
        if is_shifted:
            iteration += 1
            if iteration % _EXCEPTIONAL_SHIFT_PERIOD == 0:
                offset = abs(matrix[high - 1, high - 2]) + abs(matrix[high - 2, high - 3])
                previous, last, coupling = last + 0.75 * offset, last + 0.75 * offset, -0.4375 * offset * offset
            # The first column of the trailing block's characteristic polynomial, evaluated at the matrix.
            corner, below = matrix[low, low], matrix[low + 1, low]
            matrix[low, spare] = (corner - previous) * (corner - last) - coupling + matrix[low, low + 1] * below
            matrix[low + 1, spare] = below * (corner - previous + matrix[low + 1, low + 1] - last)
            matrix[low + 2, spare] = below * matrix[low + 2, low + 1]
            continue
        half_gap = 0.5 * (previous - last) if high - low == 2 else math.nan
        discriminant = half_gap * half_gap + coupling
        root = math.sqrt(abs(discriminant))
        if discriminant < 0:
            eigenvalues[high - 2] = complex(last + half_gap, root)
            eigenvalues[high - 1] = complex(last + half_gap, -root)
        else:
            offset = half_gap + math.copysign(root, half_gap)
            eigenvalues[high - 2] = last + offset
            eigenvalues[high - 1] = last - coupling / offset if offset != 0 else last
        high, iteration = high - 2, 0
