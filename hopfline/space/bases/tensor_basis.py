"""Tensor-product bases in two dimensions, sorted by wavenumber.

A position is the complex number x + iy, so that a set of positions is a flat array, as in one dimension.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.space.bases.basis import BASIS_SIZES, Basis, CosineBasis, FourierBasis, TrigonometricBasis
from hopfline.space.labels import Mode, ModePair
from hopfline.space.rectangle import sort_index_pairs

_SIZES = (7, 13, 25, 50, 100, 170, 280, 450, 720, 1150, 1800, 2800, 4400, 7000, 11000, 17000, 26000, 40000)
# The fraction of a disc's area that lies within three quarters of its radius.
_INNER_AREA_FRACTION = 0.56
# The outermost shells of a quarter disc contain this multiple of the square root of its area.
_OUTER_SHELL_FACTOR = 2.5
# Many rows share each FFT call, so it is faster than matrices at a smaller size than in one dimension.
_MIN_FFT_SIZE = 56
# The maximum number of basis functions on a cell.
_MAX_CELL_SIZE = 1021


@dataclass(frozen=True)
class TensorProductBasis(Basis):
    """Cosines on a no-flux rectangle, or cosines and sines on a box that `is_periodic`.

    They are sorted for the ratio width / length, or for a fixed `aspect`, which keeps the order under rescaling.
    """

    width: float = 1.0
    is_periodic: bool = False
    aspect: float | None = None

    name, max_size, points_per_mode, alternates_in_parity = "products", _SIZES[-1], 2.25, False
    sizes: ClassVar[tuple[int, ...]] = _SIZES

    @property
    def factor_indices(self) -> Ints:
        return _list_index_pairs(self.size, self._aspect, self.is_periodic)

    @property
    def _aspect(self) -> float:
        return self.width / self.length if self.aspect is None else self.aspect

    @property
    def outer_shell_size(self) -> int:
        return int(_OUTER_SHELL_FACTOR * self.size**0.5)

    @functools.cached_property
    def factors(self) -> tuple[TrigonometricBasis, ...]:
        kind, sizes = FourierBasis if self.is_periodic else CosineBasis, (self.factor_indices.max(axis=0) + 1).tolist()
        sides = zip(sizes, (self.length, self.width), strict=True)
        return tuple(kind(size | self.is_periodic, length, _MIN_FFT_SIZE) for size, length in sides)

    @property
    def wavevectors(self) -> Floats:
        """The wavevectors, with shape (2, size)."""
        return np.array([side.wavenumbers[self.factor_indices[:, axis]] for axis, side in enumerate(self.factors)])

    @property
    def tail_start(self) -> int:
        return max(1, int(_INNER_AREA_FRACTION * self.size))

    def is_convertible_to(self, other: Basis) -> bool:
        if not isinstance(other, TensorProductBasis) or other.is_periodic != self.is_periodic:
            return False
        return bool(np.isclose(other._aspect, self._aspect, rtol=1e-12, atol=0))

    def get_mode_label(self, index: int) -> Mode:
        return ModePair(int(side.modes[self.factor_indices[index, axis]]) for axis, side in enumerate(self.factors))

    def estimate_mode_count(self, mode: float) -> float:
        """`mode` is counted along the longer side."""
        radii = mode * np.array([self.length, self.width]) / max(self.length, self.width) * (1 + self.is_periodic)
        return float(np.pi / 4 * radii.prod() + radii.sum() / 2)

    def find_cutoff_index(self, wavenumber: float) -> int:
        wavenumbers = np.hypot(*self.with_size(_MAX_CELL_SIZE).wavevectors)
        return int(np.flatnonzero(wavenumbers < wavenumber).max(initial=0)) + 1

    def get_file_attributes(self) -> dict[str, object]:
        return super().get_file_attributes() | {"width": self.width, "periodic": self.is_periodic}

    def get_quadrature(self) -> tuple[Floats, Floats]:
        positions = _build_product_grid(*(side.get_quadrature()[0] for side in self.factors))
        return positions, np.full(len(positions), 1 / len(positions))

    def build_uniform_grid(self, points_per_function: int, min_count: int) -> Floats:
        return _build_product_grid(*(side.build_uniform_grid(points_per_function, min_count) for side in self.factors))

    def evaluate_functions(self, x: Floats) -> Floats:
        (x_factor, y_factor), (rows, columns) = self.factors, self.factor_indices.T
        return x_factor.evaluate_functions(x.real)[rows] * y_factor.evaluate_functions(x.imag)[columns]

    def evaluate_derivatives(self, x: Floats) -> Floats:
        (x_factor, y_factor), (rows, columns) = self.factors, self.factor_indices.T
        return x_factor.evaluate_derivatives(x.real)[rows] * y_factor.evaluate_functions(x.imag)[columns]

    def to_coefficient_matrices(self, coefficients: Floats) -> Floats:
        """Return the coefficients indexed by their factors, with shape (..., x index, y index)."""
        matrices = np.zeros((*coefficients.shape[:-1], *(side.size for side in self.factors)))
        matrices[..., self.factor_indices[:, 0], self.factor_indices[:, 1]] = coefficients
        return matrices

    def evaluate(self, coefficients: Floats, x: Floats) -> Floats:
        """Fast if the positions form a tensor-product grid."""
        (xs, rows), (ys, columns) = (np.unique(part, return_inverse=True) for part in (x.real, x.imag))
        in_x, in_y = self.factors[0].evaluate_functions(xs), self.factors[1].evaluate_functions(ys)
        return (in_x.T @ self.to_coefficient_matrices(coefficients) @ in_y)[..., rows, columns]

    def build_projector(self, x: Floats, weights: Floats) -> Callable[[Floats], Floats]:
        in_x, in_y = (
            side.build_projection_matrix(side.evaluate_functions(ticks), np.full(len(ticks), 1 / len(ticks)))
            for side, ticks in zip(self.factors, (np.unique(x.real), np.unique(x.imag)), strict=True)
        )
        rows, columns = self.factor_indices.T
        return lambda values: (in_x.T @ values.reshape(*values.shape[:-1], len(in_x), -1) @ in_y)[..., rows, columns]

    def build_sampling_grid(self, count: int) -> Floats:
        return self.with_size(self.max_size).get_quadrature()[0]

    def compute_decay_spectrum(self, values: Floats) -> Floats:
        finest = self.with_size(self.max_size)
        return finest.build_projector(*finest.get_quadrature())(values)

    def find_fundamental_mode(self, is_nonzero: Bools) -> int:
        return int(is_nonzero[1:].any())

    @property
    def mean_squares(self) -> Floats:
        return 0.5 ** np.count_nonzero(self.factor_indices, axis=1)


class StripeBasis(TensorProductBasis):
    """Functions of x alone if `aspect` is 0, and of y alone if it is infinite."""

    name, sizes = "stripes", BASIS_SIZES
    tail_start, outer_shell_size = Basis.tail_start, Basis.outer_shell_size

    @property
    def factor_indices(self) -> Ints:
        return np.outer(np.arange(self.size), [0, 1] if self.aspect else [1, 0])


def build_cell_basis(size: int, length: float, width: float, aspect: float) -> Basis:
    """Return the cosine basis on a cell of a rectangle."""
    if not (0 < width < np.inf and 0 < length < np.inf and aspect >= 0 and size <= _SIZES[-1]):
        raise ValueError("its cell is not a rectangle")
    return (TensorProductBasis if 0 < aspect < np.inf else StripeBasis)(size, length, width, False, aspect)


def _build_product_grid(x: Floats, y: Floats) -> Floats:
    return np.add.outer(x, 1j * y).ravel()


@functools.lru_cache(maxsize=64)
def _list_index_pairs(size: int, aspect: float, is_periodic: bool) -> Ints:
    pairs = sort_index_pairs(aspect, size)[0]
    if is_periodic:
        # Mode n has the cosine 2n - 1 and the sine 2n.
        pairs = (2 * pairs[:, None] - [[1, 1], [1, 0], [0, 1], [0, 0]]).reshape(-1, 2)
        pairs = pairs[(pairs >= 0).all(axis=1)]
    return np.ascontiguousarray(pairs[:size])


def restore_product_basis(size: int, length: float, width: float, is_periodic: bool) -> Basis:
    if not (0 < width < np.inf and 0 < length < np.inf and size <= _SIZES[-1]):
        raise ValueError("its domain is not a rectangle")
    return TensorProductBasis(size, length, width, is_periodic)
