"""Batched linear algebra on small matrices, with the batch on the last axis.

`numpy.linalg` raises for a whole batch if one matrix is singular, and its overhead per matrix exceeds the work.
"""

import numpy as np

from hopfline.numerics.arrays import Complexes

# A pivot below this fraction of its original entry is rounding error.
_PIVOT_TOLERANCE = 1e-13
_MIN_PIVOT = 1e-40
_DIAGONAL_PREFERENCE = 100.0


def solve_batch(matrix: Complexes, rhs: Complexes) -> Complexes:
    """Solve `matrix` (n, n, points) x = `rhs` (n, points). The solution is nan where the matrix is singular."""
    return _solve_by_elimination(matrix, rhs[:, None], is_singular=False)[:, 0]


def compute_null_vectors(matrix: Complexes) -> tuple[Complexes, Complexes]:
    """Return q and p with `matrix` q = 0 and p `matrix` = 0, from the inverse, which is nearly a multiple of q p."""
    size, _, count = matrix.shape
    identity = np.eye(size)[:, :, None]
    inverse = _solve_by_elimination(matrix, np.broadcast_to(identity, matrix.shape), is_singular=True)
    # Choosing a diagonal entry keeps structurally zero components exactly zero.
    weight = np.abs(inverse) * (1 + _DIAGONAL_PREFERENCE * identity)
    row, column = np.divmod(weight.reshape(-1, count).argmax(axis=0), size)
    points = np.arange(count)
    largest = inverse[row, column, points]
    vector, left = inverse[:, column, points] / largest, np.ascontiguousarray(inverse[row, :, points].T) / largest
    # A component that is zero by symmetry has the error of the root. One inverse iteration squares that error.
    improves = (row == column) & (np.abs((left * vector).sum(axis=0)) > 0.1)
    return np.where(improves, (inverse * vector).sum(axis=1) / largest, vector), left


def _solve_by_elimination(matrix: Complexes, rhs: Complexes, is_singular: bool) -> Complexes:
    size = len(matrix)
    rows = np.concatenate([matrix, rhs], axis=1, dtype=complex)
    entries = np.abs(matrix)
    for k in range(size):
        if k + 1 < size:
            best = k + np.abs(rows[k:, k]).argmax(axis=0)
            for other in k + 1 + np.flatnonzero(np.bincount(best)[k + 1 :]):
                swap = best == other
                for array in (rows, entries):
                    upper, lower = array[k, k:], array[other, k:]
                    upper[:], lower[:] = np.where(swap, lower, upper), np.where(swap, upper, lower)
        pivot = rows[k, k]
        if is_singular:
            pivot = np.where(np.abs(pivot) < _MIN_PIVOT, _MIN_PIVOT, pivot)
        else:
            pivot = np.where(np.abs(pivot) <= _PIVOT_TOLERANCE * entries[k, k], np.nan, pivot)
        rows[k, k + 1 :] *= 1 / pivot
        # Many species are usually coupled sparsely, so most multipliers are zero in the whole batch.
        for row in k + 1 + np.flatnonzero(rows[k + 1 :, k].any(axis=1)):
            rows[row, k + 1 :] -= rows[row, k] * rows[k, k + 1 :]
    for k in range(size - 1, 0, -1):
        for row in np.flatnonzero(rows[:k, k].any(axis=1)):
            rows[row, size:] -= rows[row, k] * rows[k, size:]
    return np.where(np.isnan(rows[:, size:]).any(axis=0), np.nan, rows[:, size:])
