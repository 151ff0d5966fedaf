"""Kernels that take the five stages of a step between coefficients and values on the grid.

Each cosine is even or odd about the middle of the domain, so a transform folds into two of half the size. That
halves the work, and on small grids these loops also save the cost of calling BLAS, which exceeds the arithmetic.
"""

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.numerics.tableau import FROM_EIGEN, STAGE_COUNT, SYSTEM_COUNT, TO_EIGEN
from hopfline.runtime.jit import inner

# Not the whole of fastmath, which would assume that nan and inf never occur.
FASTMATH = {"contract", "reassoc", "nsz"}
StageValues = tuple[float, float, float, float, float]
EigenComponents = tuple[complex, complex, complex]
_TO_REAL, _TO_IMAG = TO_EIGEN.real.copy(), TO_EIGEN.imag.copy()
# An exact fold would preserve mirror symmetry for ever, even of an unstable state. This restores rounding error.
_SYMMETRY_BREAKING_FACTOR = 1 + 2.0**-52


def fold_matrices(matrices: Floats) -> Floats:
    """Rearrange matrices [n, point] as [parity of n, n // 2, point of the left half], padded to SIMD width."""
    size = matrices.shape[-1]
    half = (size + 1) // 2
    width = half + -half % 4
    folded = np.zeros((len(matrices), 2, width, width))
    folded[:, 0, :half, :half], folded[:, 1, : size // 2, :half] = matrices[:, ::2, :half], matrices[:, 1::2, :half]
    return folded


@inner
def get_stage_values(array: Floats, n: int) -> StageValues:
    """Return column `n` as a tuple, which stays in registers while results are stored."""
    return array[0, n], array[1, n], array[2, n], array[3, n], array[4, n]


@inner(fastmath=FASTMATH)
def combine_stages(weights: Floats, row: int, values: StageValues) -> float:
    total = 0.0
    for stage in range(STAGE_COUNT):
        total += weights[row, stage] * values[stage]
    return total


@inner(fastmath=FASTMATH)
def transform_to_eigenbasis(values: StageValues) -> EigenComponents:
    """Return the components along the eigenvectors of the Butcher matrix, one for each shift."""
    return (
        complex(combine_stages(_TO_REAL, 0, values), combine_stages(_TO_IMAG, 0, values)),
        complex(combine_stages(_TO_REAL, 1, values), combine_stages(_TO_IMAG, 1, values)),
        complex(combine_stages(_TO_REAL, 2, values), combine_stages(_TO_IMAG, 2, values)),
    )


@inner(fastmath=FASTMATH)
def transform_from_eigenbasis(components: EigenComponents, stage: int) -> float:
    total = 0.0
    for k in range(SYSTEM_COUNT):
        total += FROM_EIGEN[stage, k].real * components[k].real - FROM_EIGEN[stage, k].imag * components[k].imag
    return total


@inner(_nrt=True)
def multiply_matrices(left: Floats, right: Floats, out: Floats) -> None:
    if right.size == 1:
        for row in range(len(left)):
            out[row, 0] = left[row, 0] * right[0, 0]
    else:
        np.dot(left, right, out)


@inner(fastmath=FASTMATH)
def _multiply_halves(matrices: Floats, half: int, halves: Floats) -> None:
    """halves[1] = halves[0] @ matrices.T for each parity. Ten sums at once fill the processor's registers."""
    for parity in range(2):
        matrix, source, out = matrices[parity], halves[0, parity], halves[1, parity]
        for pair in range((half + 1) // 2):
            i, j = np.uint64(2 * pair), np.uint64(2 * pair + 1)
            a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = 0.0
            for k in range(len(matrix)):
                a, b = matrix[i, k], matrix[j, k]
                a0, b0 = a0 + a * source[0, k], b0 + b * source[0, k]
                a1, b1 = a1 + a * source[1, k], b1 + b * source[1, k]
                a2, b2 = a2 + a * source[2, k], b2 + b * source[2, k]
                a3, b3 = a3 + a * source[3, k], b3 + b * source[3, k]
                a4, b4 = a4 + a * source[4, k], b4 + b * source[4, k]
            out[0, i], out[1, i], out[2, i], out[3, i], out[4, i] = a0, a1, a2, a3, a4
            out[0, j], out[1, j], out[2, j], out[3, j], out[4, j] = b0, b1, b2, b3, b4


@inner
def transform_to_grid(coefficients: Floats, matrices: Floats, sign: float, halves: Floats, values: Floats) -> None:
    """Sum a series whose even terms have the mirror symmetry `sign`."""
    size = values.shape[1]
    half = (size + 1) // 2
    for stage in range(STAGE_COUNT):
        halves[0, 1, stage, half - 1] = 0.0
    for n in range(size):
        for stage in range(STAGE_COUNT):
            halves[0, n & 1, stage, n >> 1] = coefficients[stage, n]
    _multiply_halves(matrices, half, halves)
    for j in range(half):
        for stage in range(STAGE_COUNT):
            even, odd = halves[1, 0, stage, j], halves[1, 1, stage, j]
            values[stage, np.uint64(size - 1 - j)] = sign * (even - odd)
            values[stage, j] = even + odd


@inner
def add_projection(values: Floats, matrices: Floats, sign: float, halves: Floats, coefficients: Floats) -> None:
    """Add the projection onto such a series. `matrices` must halve the weight of a middle point, counted twice."""
    size = values.shape[1]
    half = (size + 1) // 2
    for j in range(half):
        for stage in range(STAGE_COUNT):
            left, right = values[stage, j], sign * values[stage, np.uint64(size - 1 - j)]
            halves[0, 0, stage, j], halves[0, 1, stage, j] = left + right, _SYMMETRY_BREAKING_FACTOR * left - right
    _multiply_halves(matrices, half, halves)
    for n in range(size):
        for stage in range(STAGE_COUNT):
            coefficients[stage, n] += halves[1, n & 1, stage, n >> 1]
