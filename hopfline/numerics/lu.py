"""Dense linear solvers: LAPACK for stacks of matrices, and Gaussian elimination for small ones inside kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hopfline.numerics.arrays import Bools, Complexes, Floats
from hopfline.runtime.jit import inner

# Replaces a zero pivot, so that a zero right-hand side still has the solution zero.
_MIN_PIVOT = 1e-150
# A matrix with a larger condition number is singular to rounding.
_MAX_CONDITION = 1e14


@inner
def _subtract_row(row: Any, factor: Any, other: Any, first: int, last: int) -> None:
    # An unsigned index lets the compiler vectorise the loop.
    for j in range(np.uint64(first), np.uint64(last)):
        row[j] -= factor * other[j]


@inner
def solve_augmented(augmented: Any, size: int, column_count: int) -> Any:
    """Return the determinant of the leading square block, and solve for the next `column_count` columns in place."""
    width = size + column_count
    determinant = augmented[0, 0] * 0.0 + 1.0
    for k in range(size):
        pivot_row, largest = k, -1.0
        for i in range(k, size):
            magnitude = abs(augmented[i, k].real) + abs(augmented[i, k].imag)
            if magnitude > largest:
                pivot_row, largest = i, magnitude
        if pivot_row != k:
            determinant = -determinant
            for j in range(k, width):
                augmented[k, j], augmented[pivot_row, j] = augmented[pivot_row, j], augmented[k, j]
        determinant *= augmented[k, k]
        pivot = augmented[k, k] if largest > _MIN_PIVOT else augmented[k, k] + _MIN_PIVOT
        reciprocal = pivot.conjugate() * (1.0 / (pivot.real**2 + pivot.imag**2))
        for j in range(k + 1, width):
            augmented[k, j] *= reciprocal
        for i in range(k + 1, size):
            factor = augmented[i, k]
            if factor != 0:
                _subtract_row(augmented[i], factor, augmented[k], k + 1, width)
    for k in range(size - 1, 0, -1):
        for i in range(k):
            if augmented[i, k] != 0:
                _subtract_row(augmented[i], augmented[i, k], augmented[k], size, width)
    return determinant


def factorise_matrix(matrix: Complexes) -> Callable[[Complexes], Complexes]:
    """Return a function that solves with one matrix, or with a stack of matrices and right-hand sides."""
    if matrix.ndim == 3 and len(matrix) > 1:
        inverses = solve_batch(matrix, np.eye(matrix.shape[-1])[None])
        return lambda rhs: inverses @ rhs
    from scipy.linalg import get_lapack_funcs

    factorise, solve = get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, _ = factorise(matrix.reshape(matrix.shape[-2:]))
    return lambda rhs: solve(factors, pivots, rhs.reshape(len(factors), -1))[0].reshape(rhs.shape)


def solve_batch(matrices: Complexes, rhs: Complexes) -> Complexes:
    """Solve a stack of linear systems. The solution of a singular one is nan."""
    try:
        return np.linalg.solve(matrices, rhs)
    except np.linalg.LinAlgError:
        is_singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        regular = np.where(is_singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(is_singular, np.nan, np.linalg.solve(regular, rhs))


def invert_perturbed(matrices: Complexes) -> Complexes:
    """Invert a stack of matrices. An exactly singular one is first perturbed by a few rounding errors."""
    identity = np.eye(matrices.shape[-1])[None]
    inverses = solve_batch(matrices, identity)
    if (is_singular := np.isnan(inverses[:, 0, 0])).any():
        sizes = np.abs(np.nan_to_num(matrices[is_singular])).max(axis=2, keepdims=True)
        perturbed = matrices[is_singular] + 4 * np.spacing(sizes + (sizes == 0)) * identity
        inverses[is_singular] = solve_batch(perturbed, identity)
    return inverses


def are_singular(matrices: Floats) -> Bools:
    """Return whether each matrix is singular to rounding, independently of the units of its rows and columns.

    The spectral radius of |A^-1| |A| is the minimum condition number over all scalings of both (Bauer, 1963).
    """
    conditions = np.full(len(matrices), np.inf)
    with np.errstate(all="ignore"):
        for axis in (2, 1):
            largest = np.abs(matrices).max(axis=axis, keepdims=True, initial=0)
            matrices = matrices / np.where(largest > 0, largest, 1.0)
        rows = np.flatnonzero(np.isfinite(np.linalg.slogdet(matrices)[1]))
        products = np.abs(np.linalg.inv(matrices[rows])) @ np.abs(matrices[rows])
    finite = np.isfinite(products).all(axis=(1, 2))
    conditions[rows[finite]] = np.abs(np.linalg.eigvals(products[finite])).max(axis=1, initial=0)
    return conditions > _MAX_CONDITION
