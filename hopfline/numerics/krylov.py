"""Krylov methods for an operator that is given as a function: linear systems, and the largest eigenvalues."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeev

from hopfline.numerics.arrays import Complexes, Floats
from hopfline.runtime.jit import inner, kernel

# Reordering sums allows SIMD instructions.
_FASTMATH_FLAGS = {"reassoc", "contract"}
_MAX_GCR_DIMENSION = 300
# A residual that decreases less than this would give the same direction again.
_STAGNATION_RATIO = 0.99
# If orthogonalization shrinks a vector by this ratio, only rounding error is left.
_BREAKDOWN_RATIO = 1e-15


@inner(fastmath=_FASTMATH_FLAGS)
def _subtract_projection(basis: Any, first: int, end: int, length: int, vector: Any, coefficients: Any) -> float:
    """Orthogonalize `vector` against a range of rows of `basis` by modified Gram-Schmidt, and return its norm.

    Inner products use only the first `length` entries, and are added to `coefficients`.
    """
    for index in range(first, end):
        row, product = basis[index], coefficients[0] * 0.0
        for entry in range(length):
            product += row[entry].conjugate() * vector[entry]
        for entry in range(len(vector)):
            vector[entry] -= product * row[entry]
        coefficients[index] += product
    square = 0.0
    for entry in range(length):
        square += (vector[entry].conjugate() * vector[entry]).real
    return math.sqrt(square)


@kernel(fastmath=_FASTMATH_FLAGS)
def _reduce_residual(pairs: Any, count: int, is_new: bool, state: Any, scratch: Any) -> float:
    """Project `state` on the first `count` of `pairs` or, if `is_new`, on the next. Return the norm of its residual."""
    size = len(state) // 2
    if is_new:
        factor = 1 / _subtract_projection(pairs, 0, count, size, pairs[count], scratch)
        for entry in range(len(state)):
            pairs[count, entry] *= factor
    return _subtract_projection(pairs, count * is_new, count + is_new, size, state, scratch)


@kernel(fastmath=_FASTMATH_FLAGS)
def _orthonormalize_row(
    basis: Floats, count: int, row: Floats, coordinates: Floats, polynomials: Complexes, probes: Complexes, source: int
) -> tuple[float, float]:
    """Orthonormalize `row`, the image of row `source`, against `count` rows. Store its `coordinates` and polynomial.

    Return the norm of its new part, or 0 if that is rounding error, and the smallest modulus of the polynomials.
    """
    norm, square, min_square = 0.0, 0.0, math.inf
    for _ in range(2):
        norm = _subtract_projection(basis, 0, count, len(row), row, coordinates)
    for index in range(count):
        square += coordinates[index] * coordinates[index]
    if norm <= _BREAKDOWN_RATIO * math.sqrt(square):
        return 0.0, math.inf
    coordinates[count] = norm
    for entry in range(len(row)):
        row[entry] *= 1 / norm
    for probe in range(len(probes)):
        value = probes[probe] * polynomials[source, probe]
        for index in range(count):
            value -= coordinates[index] * polynomials[index, probe]
        value *= 1 / norm
        polynomials[count, probe], min_square = value, min(min_square, value.real**2 + value.imag**2)
    return norm, math.sqrt(min_square)


@functools.lru_cache(maxsize=64)
def build_random_vectors(count: int, size: int, seed: int = 0) -> Floats:
    """Return reproducible standard normal rows, which must not be modified."""
    return np.random.default_rng([count, seed]).standard_normal((count, size))


class GcrSolver:
    """The generalized conjugate residual method. Unlike SciPy's GMRES, it keeps its directions for the next solve.

    `extend(residual, image, direction)` writes a preconditioned direction, and its product with the matrix.
    """

    def __init__(self, extend: Callable[[Floats, Floats, Floats], None], size: int, dtype: np.dtype) -> None:
        self.extend, self.size, self.count = extend, size, 0
        # Each row is an image followed by its direction. The images are orthonormal.
        self.pairs = np.empty((_MAX_GCR_DIMENSION, 2 * size), dtype)
        self._scratch = np.zeros(_MAX_GCR_DIMENSION, dtype)

    def solve(self, rhs: Floats, tolerance: float) -> tuple[Floats, float]:
        """Return the solution and the norm of its residual, which exceeds `tolerance` if the iteration failed."""
        # The residual, followed by minus the solution.
        size, pairs, state = self.size, self.pairs, np.zeros(2 * self.size, self.pairs.dtype)
        state[:size] = rhs
        norm, previous_norm = _reduce_residual(pairs, self.count, False, state, self._scratch), np.inf
        while norm > tolerance and (count := self.count) < _MAX_GCR_DIMENSION:
            source = state if norm < _STAGNATION_RATIO * previous_norm else pairs[count - 1]
            self.extend(source[:size], pairs[count, :size], pairs[count, size:])
            norm, previous_norm = _reduce_residual(pairs, count, True, state, self._scratch), norm
            self.count += 1
        return -state[size:], norm


class BandArnoldi:
    """The Arnoldi method with any number of start vectors, on the orthogonal complement of the unit rows `excluded`.

    `multiply(vector, image)` applies the operator. That has been done to the first `expanded` of the `count` rows of
    `basis`, and `images` are the coordinates of the results. One start vector finds a repeated eigenvalue only once,
    which `add_hidden_vector` detects. `residual` is the order of the largest residual that a Ritz value at one of the
    `probes` would have, which needs no eigenvalues.
    """

    def __init__(
        self, multiply: Callable[[Floats, Floats], None], excluded: Floats, capacity: int, probes: Complexes
    ) -> None:
        self.multiply, self.first, self.probes, self.residual = multiply, len(excluded), probes, math.inf
        self.basis, self.images = np.empty((capacity + 1, excluded.shape[1])), np.empty((capacity, capacity + 1))
        self.count, self.expanded, self._seed = self.first, self.first, 0
        # The values at the probes of the polynomials that map the first start vector to the basis.
        self._polynomials = np.zeros((capacity + 1, len(probes)), complex)
        self.basis[: self.first] = excluded
        self._draw_random_row(self.first)
        self._polynomials[self.count] = 1.0
        self.count += 1

    @property
    def is_full(self) -> bool:
        return self.count == len(self.images)

    @property
    def band_width(self) -> int:
        """The number of rows that await their product. It is 0 if the basis spans an invariant subspace."""
        return self.count - self.expanded

    def expand(self, min_steps: int, max_residual: float = math.inf) -> None:
        """Multiply rows by the operator, and append the parts of the products that are new."""
        basis, last_step = self.basis, self.expanded + min_steps
        while self.expanded < self.count < len(self.images) and (
            self.expanded < last_step or self.residual > max_residual
        ):
            self.multiply(basis[self.expanded], basis[self.count])
            self.count += self._orthonormalize(self.count) > 0
            self.expanded += 1

    def compute_ritz_values(self) -> Complexes:
        """Return the eigenvalues of the operator's projection on the expanded rows."""
        rows = slice(self.first, self.expanded)
        return compute_real_eigenvalues(self.images[rows, rows].T)

    def add_hidden_vector(self, row_count: int, radius: float, probability: float, max_steps: int) -> bool:
        """Return whether `row_count` rows miss an eigenvalue of modulus above `radius`. If so, add a start vector.

        Its left eigenvector is orthogonal to those rows. So its component in a standard normal vector survives power
        iteration on their complement, and is below `probability` only with about that probability. The last rows must
        be left out: they can contain a part of an eigenvector that does not show in the Ritz values yet.
        """
        row, ratio = self.basis[self.count], self._draw_random_row(row_count)
        for _ in range(max_steps):
            if ratio < probability:
                return False
            self.multiply(row, row)
            ratio *= self._orthonormalize(row_count) / radius
        self.count += self._orthonormalize(self.count) > 0
        return True

    def _draw_random_row(self, row_count: int) -> float:
        self.basis[self.count], self._seed = build_random_vectors(1, self.basis.shape[1], self._seed), self._seed + 1
        return self._orthonormalize(row_count)

    def _orthonormalize(self, row_count: int) -> float:
        """Orthonormalize the row after the basis against `row_count` rows, and return its norm before."""
        coordinates = self.images[self.expanded]
        coordinates.fill(0.0)
        norm, min_modulus = _orthonormalize_row(
            self.basis, row_count, self.basis[self.count], coordinates, self._polynomials, self.probes, self.expanded
        )
        self.residual = 1 / min_modulus if min_modulus else math.inf
        return float(norm)


def compute_real_eigenvalues(matrix: Floats) -> Complexes:
    """Return the eigenvalues of a real matrix, which are nan if any entry is not finite."""
    if not (matrix.size and np.isfinite(matrix).all()):
        return np.full(len(matrix), np.nan, complex)
    real, imaginary, _, _, failure = dgeev(matrix, compute_vl=0, compute_vr=0)
    return real + 1j * imaginary + (np.nan if failure else 0.0)
