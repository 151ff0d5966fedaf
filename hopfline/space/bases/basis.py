"""Spectral bases in x.

Cosines converge exponentially if the equations are homogeneous and reflection-symmetric; otherwise Legendre polynomials
are used. The first function is always 1. The time integrator needs diagonal diffusion, so it uses the eigenfunctions of
the Neumann Laplacian in the polynomial space.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.polynomial import legendre

from hopfline.numerics.arrays import Bools, Complexes, Floats, Ints
from hopfline.space.bases import fourier

# Primes, so that the aliased harmonics of any mode reach the tail, where they are detected.
BASIS_SIZES = (7, 11, 17, 23, 31, 47, 61, 89, 127, 191, 251, 383, 509, 761, 1021)
# The further sizes are too large for dense matrices, and need the FFT.
_FOURIER_SIZES = (*BASIS_SIZES, 1531, 2297, 3449, 5167, 7753, 11633, 16381)
# From this size on, the FFT is faster than a matrix product.
_MIN_FFT_SIZE = 200
# The same for cosines, whose matrix product is halved by parity.
_MIN_DCT_SIZE = 400
# The same for hundreds of rows at once.
_MIN_BATCHED_FFT_SIZE = 100
MAX_BASIS_SIZE = _FOURIER_SIZES[-1]
_MODE_ROUNDING_TOLERANCE = 1e-9
# Up to this number of positions, a series of any length is summed directly.
_MAX_DIRECT_SUM_POINTS = 256


@functools.lru_cache(maxsize=32)
def compute_gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Return the Gauss-Legendre nodes and weights on [0, 1]."""
    from scipy.special import roots_legendre

    points, weights = roots_legendre(count)
    return (points + 1) / 2, weights / 2


def compute_legendre_norms(size: int) -> Floats:
    """Return the factors that scale the Legendre polynomials to a mean square of 1."""
    return np.sqrt(2 * np.arange(size) + 1)


def evaluate_legendre(positions: Floats, size: int) -> Floats:
    """Return the scaled Legendre polynomials (..., size) at `positions` in [0, 1]."""
    return legendre.legvander(2 * positions - 1, size - 1) * compute_legendre_norms(size)


@dataclass(frozen=True)
class Basis(ABC):
    """`size` functions on [0, length]. Coefficients are rows, which multiply `evaluate_functions` from the left."""

    size: int
    length: float

    # The name in files, the maximum size, and the number of grid points per half wavelength.
    name: ClassVar[str]
    max_size: ClassVar[int]
    points_per_mode: ClassVar[float]
    # The minimum number of terms per half wavelength.
    terms_per_mode: ClassVar[float] = 1.0
    # The sequence of sizes for refinement.
    sizes: ClassVar[tuple[int, ...]] = BASIS_SIZES
    # Whether function n has the parity of n about the midpoint, which halves the cost of a transform.
    alternates_in_parity: ClassVar[bool]
    # Whether the coefficients are themselves the amplitudes of `compute_cosine_amplitudes`.
    holds_cosine_amplitudes: ClassVar[bool] = False

    @property
    def tail_start(self) -> int:
        """The first index of the last quarter of the series, whose magnitude estimates the truncation error."""
        return max(1, min(3 * self.size // 4, self.size - 2))

    @property
    def modes(self) -> Ints:
        """The mode number of each function of a trigonometric basis."""
        return np.arange(self.size)

    @property
    def wavenumbers(self) -> Floats:
        return np.pi * self.modes / self.length

    @property
    def factors(self) -> tuple[Any, ...]:
        """The one-dimensional bases of which this is the tensor product."""
        return (self,)

    @property
    def factor_indices(self) -> Ints:
        """(size, dimension): the index of each function in each of the `factors`."""
        return np.arange(self.size)[:, None]

    @property
    def outer_shell_size(self) -> int:
        """The number of trailing functions that estimate the error. A symmetry can make some of them zero."""
        return 3

    def get_mode_label(self, index: int) -> Any:
        """Return the mode label of a cosine amplitude."""
        return index

    def estimate_mode_count(self, mode: float) -> float:
        """Estimate the number of cosine amplitudes up to `mode`."""
        return mode

    def find_cutoff_index(self, wavenumber: float) -> int:
        """Return the first index from which all functions have at least this `wavenumber`."""
        return int(np.ceil(wavenumber * self.length / np.pi - _MODE_ROUNDING_TOLERANCE))

    def get_file_attributes(self) -> dict[str, object]:
        return {"basis": self.name, "length": self.length}

    @property
    def max_dense_size(self) -> int:
        """The maximum size at which a simulation is faster with matrices than with the FFT."""
        return BASIS_SIZES[-1]

    def build_uniform_grid(self, points_per_function: int, min_count: int) -> Floats:
        """Return evenly spaced positions that include the boundaries."""
        return np.linspace(0, self.length, max(points_per_function * self.size, min_count) + 1)

    def evaluate(self, coefficients: Floats, x: Floats) -> Floats:
        """Return the values (..., positions) of rows of `coefficients`."""
        return coefficients @ self.evaluate_functions(x)

    def build_projector(self, x: Floats, weights: Floats) -> Callable[[Floats], Floats]:
        """Return the map from values at the quadrature nodes `x` to coefficients."""
        projection = self.build_projection_matrix(self.evaluate_functions(x), weights)
        return lambda values: values @ projection

    def build_uniform_projector(self, x: Floats) -> Callable[[Floats], Floats] | None:
        """Return the map from many rows of values at the uniform nodes `x`, or None if no quadrature is uniform."""
        return None

    def compute_complex_amplitudes(self, coefficients: Floats) -> Complexes:
        """Return a_n in Re sum_n a_n exp(i k_n x). They are real unless the basis is periodic."""
        return self.compute_cosine_amplitudes(coefficients, self.size) + 0j

    def compute_decay_spectrum(self, values: Floats) -> Floats:
        """Transform `values` on the sampling grid into numbers that decay like the nested series."""
        from scipy.fft import dct

        return dct(values, axis=1) / values.shape[1]

    def estimate_truncation_error(self, coefficients: Floats) -> Floats:
        """Return the largest term in the last quarter of the series, for each row of `coefficients`."""
        return np.abs(self.to_nested_series(coefficients)[..., self.tail_start :]).max(axis=-1, initial=0)

    def with_size(self, size: int) -> Self:
        return replace(self, size=size)

    def get_next_size(self, size: int) -> int:
        """Return the first of `sizes` above `size`, or else the last."""
        return next((larger for larger in self.sizes if larger > size), self.sizes[-1])

    def with_resolved_index(self, index: int) -> Self:
        """Return the smallest basis whose tail starts after `index`, or else the largest."""
        candidates = map(self.with_size, self.sizes)
        return next((basis for basis in candidates if basis.tail_start > index), self.with_size(self.sizes[-1]))

    def is_convertible_to(self, other: "Basis") -> bool:
        """Return whether coefficients can be converted to `other`, up to a rescaling of the domain."""
        return isinstance(self, type(other)) or isinstance(other, type(self))

    def diagonalize(self) -> "Basis":
        """Return the basis of the same space in which diffusion is diagonal."""
        return self

    def convert(self, coefficients: Floats, other: "Basis") -> Floats:
        """Return the coefficients of the same functions in `other`."""
        if (type(other), other.size) == (type(self), self.size):
            return coefficients
        common_size, matrix = min(self.size, other.size), other.get_series_matrix()
        converted = np.zeros((*coefficients.shape[:-1], other.size), dtype=np.result_type(coefficients, float))
        converted[..., :common_size] = self.to_nested_series(coefficients)[..., :common_size]
        return converted if matrix is None else converted @ matrix.T

    def build_projection_matrix(self, samples: Floats, weights: Floats) -> Floats:
        """Return the matrix that integrates grid values against `samples` of the functions or their derivatives."""
        return np.ascontiguousarray(samples.T * weights[:, None] / self.mean_squares)

    def to_nested_series(self, coefficients: Floats) -> Floats:
        """Return the coefficients of the nested series, whose leading terms do not depend on the size."""
        matrix = self.get_series_matrix()
        return coefficients if matrix is None else coefficients @ matrix

    def get_series_matrix(self) -> Floats | None:
        """Return the matrix of `to_nested_series`, or None if the basis is itself nested."""
        return None

    @abstractmethod
    def get_quadrature(self) -> tuple[Floats, Floats]:
        """Return the nodes, and weights that sum to 1."""

    @abstractmethod
    def evaluate_functions(self, x: Floats) -> Floats:
        """Return the basis functions (rows) at the positions `x` (columns)."""

    @abstractmethod
    def evaluate_derivatives(self, x: Floats) -> Floats:
        """Return their derivatives with respect to x."""

    def compute_cosine_amplitudes(self, coefficients: Floats, count: int) -> Floats:
        """Return the amplitudes of cos(n pi x / length) for n < `count`."""
        return self.convert(coefficients, self.with_size(count))

    @abstractmethod
    def build_sampling_grid(self, count: int) -> Floats:
        """Return the positions at which `compute_decay_spectrum` expects its values."""

    def find_fundamental_mode(self, is_nonzero: Bools) -> int:
        """Return the greatest m such that the nonzero terms are multiples of mode m; 0 for a constant."""
        return 1

    @property
    def mean_squares(self) -> Floats:
        return np.ones(self.size)


@dataclass(frozen=True)
class TrigonometricBasis(Basis):
    """Sinusoids in one dimension, on a uniform grid."""

    min_fft_size: int = _MIN_FFT_SIZE

    max_size, sizes = MAX_BASIS_SIZE, _FOURIER_SIZES
    _is_periodic: ClassVar[bool] = False
    # The fast transforms from coefficients to grid values, and back.
    _inverse_fft: ClassVar[Callable[[Floats, int, bool], Floats]]
    _forward_fft: ClassVar[Callable[[Floats, int, bool], Floats]]

    @functools.cached_property
    def point_count(self) -> int:
        count = self.size | self._is_periodic
        return count if self.size < self.min_fft_size else fourier.find_fft_length(count)

    def get_quadrature(self) -> tuple[Floats, Floats]:
        count, offset = self.point_count, 0.0 if self._is_periodic else 0.5
        return (np.arange(count) + offset) * self.length / count, np.full(count, 1 / count)

    @property
    def mean_squares(self) -> Floats:
        return np.where(self.modes == 0, 1.0, 0.5)

    def find_fundamental_mode(self, is_nonzero: Bools) -> int:
        return int(np.gcd.reduce(self.with_size(len(is_nonzero)).modes[is_nonzero]))

    @property
    def max_dense_size(self) -> int:
        return self.min_fft_size - 1

    def compute_phases(self, x: Floats) -> Floats:
        """Return the phases (functions, positions) whose cosines are the basis functions."""
        return np.outer(self.wavenumbers, x)

    def evaluate_functions(self, x: Floats) -> Floats:
        return np.cos(self.compute_phases(x))

    def evaluate_derivatives(self, x: Floats) -> Floats:
        return -self.wavenumbers[:, None] * np.sin(self.compute_phases(x))

    def evaluate(self, coefficients: Floats, x: Floats) -> Floats:
        if self.size <= BASIS_SIZES[-1] or len(x) <= _MAX_DIRECT_SUM_POINTS:
            return super().evaluate(coefficients, x)
        amplitudes = self.compute_complex_amplitudes(coefficients)
        return fourier.evaluate_fourier_series(amplitudes, x * self.wavenumbers[1] / (2 * np.pi))

    def build_projector(self, x: Floats, weights: Floats) -> Callable[[Floats], Floats]:
        if self.size < self.min_fft_size:
            return super().build_projector(x, weights)
        return lambda values: type(self)._forward_fft(values, self.size, False)

    def build_uniform_projector(self, x: Floats) -> Callable[[Floats], Floats]:
        return replace(self, min_fft_size=_MIN_BATCHED_FFT_SIZE).build_projector(x, np.full(len(x), 1 / len(x)))

    def to_grid(self, coefficients: Floats, is_phase_shifted: bool) -> Floats:
        """If `is_phase_shifted`, each function is shifted by a quarter wavelength, like its derivative."""
        if self.size < self.min_fft_size:
            return coefficients @ self._matrices[0][is_phase_shifted]
        return type(self)._inverse_fft(coefficients, self.point_count, is_phase_shifted)

    def from_grid(self, values: Floats, is_phase_shifted: bool) -> Floats:
        if self.size < self.min_fft_size:
            return values @ self._matrices[1][is_phase_shifted]
        return type(self)._forward_fft(values, self.size, is_phase_shifted)

    @functools.cached_property
    def _matrices(self) -> tuple[list[Floats], list[Floats]]:
        x, weights = self.get_quadrature()
        functions = [np.cos(self.compute_phases(x)), -np.sin(self.compute_phases(x))]
        return functions, [self.build_projection_matrix(sampled, weights) for sampled in functions]


@dataclass(frozen=True)
class CosineBasis(TrigonometricBasis):
    """cos(n pi x / length), on a grid of midpoints."""

    min_fft_size: int = _MIN_DCT_SIZE

    name, points_per_mode, alternates_in_parity = "cosine", 1.5, True
    holds_cosine_amplitudes = True
    _inverse_fft, _forward_fft = fourier.inverse_cosine_transform, fourier.forward_cosine_transform

    def build_sampling_grid(self, count: int) -> Floats:
        return self.with_size(count).get_quadrature()[0]


CONSTANT_BASIS = CosineBasis(1, 1.0)


class FourierBasis(TrigonometricBasis):
    """1, followed by the cosine and sine of each 2 pi n x / length, on a uniform periodic grid."""

    name, points_per_mode, alternates_in_parity = "fourier", 3.0, False
    _inverse_fft, _forward_fft = fourier.inverse_fourier_transform, fourier.forward_fourier_transform
    terms_per_mode, _is_periodic = 2.0, True

    @property
    def modes(self) -> Ints:
        return (np.arange(self.size) + 1) // 2

    def compute_phases(self, x: Floats) -> Floats:
        is_sine = (np.arange(self.size) % 2 == 0) & (self.modes > 0)
        return super().compute_phases(x) - np.pi / 2 * is_sine[:, None]

    def compute_complex_amplitudes(self, coefficients: Floats) -> Complexes:
        padded = self.convert(coefficients, self.with_size(self.size | 1))
        return np.concatenate([padded[..., :1], padded[..., 1::2] - 1j * padded[..., 2::2]], axis=-1)

    def compute_cosine_amplitudes(self, coefficients: Floats, count: int) -> Floats:
        """Return the magnitude of each mode, independent of its phase."""
        basis = self.with_size(2 * count - 1)
        amplitudes = basis.compute_complex_amplitudes(self.convert(coefficients, basis))
        return np.concatenate([amplitudes[..., :1].real, np.abs(amplitudes[..., 1:])], axis=-1)

    def build_sampling_grid(self, count: int) -> Floats:
        return np.arange(count) * self.length / count

    def compute_decay_spectrum(self, values: Floats) -> Floats:
        return np.repeat(np.abs(np.fft.rfft(values)), 2, axis=1)[:, 1:] / values.shape[1]

    @property
    def wavenumbers(self) -> Floats:
        return 2 * np.pi * self.modes / self.length


class LegendreBasis(Basis):
    """The Legendre polynomials of degree below `size`, each of mean square 1, on a grid of Gauss points."""

    name, max_size, points_per_mode, alternates_in_parity = "legendre", 509, 2.4, False
    terms_per_mode = np.pi / 2

    def diagonalize(self) -> Basis:
        return LaplacianEigenbasis(self.size, self.length)

    def get_quadrature(self) -> tuple[Floats, Floats]:
        points, weights = compute_gauss_rule(self.size)
        return points * self.length, weights

    def evaluate_functions(self, x: Floats) -> Floats:
        return self._compute_legendre_coefficients() @ self._evaluate_legendre(x, self.size).T

    def evaluate_derivatives(self, x: Floats) -> Floats:
        derivatives = legendre.legder(self._compute_legendre_coefficients(), axis=1, scl=2 / self.length)
        return derivatives @ self._evaluate_legendre(x, derivatives.shape[1]).T

    def compute_cosine_amplitudes(self, coefficients: Floats, count: int) -> Floats:
        return coefficients @ _build_cosine_matrix(self, CosineBasis(count, self.length))

    def build_sampling_grid(self, count: int) -> Floats:
        # Chebyshev points turn the cosine transform into a polynomial series, which decays like Legendre's.
        return self.length * ((1 - np.cos((np.arange(count) + 0.5) * np.pi / count)) / 2)

    def _compute_legendre_coefficients(self) -> Floats:
        return self.to_nested_series(np.eye(self.size)) * compute_legendre_norms(self.size)

    def _evaluate_legendre(self, x: Floats, count: int) -> Floats:
        return legendre.legvander(2 * x / self.length - 1, count - 1)


class LaplacianEigenbasis(LegendreBasis):
    """The eigenfunctions of the Neumann Laplacian in the span of those polynomials."""

    name = "polynomial"

    def get_series_matrix(self) -> Floats:
        return _compute_laplacian_eigenvectors(self.size)


def restore_basis(name: str, size: int, length: float) -> Basis:
    """Return the basis that a file's attributes describe."""
    kinds: dict[str, type[Basis]] = {kind.name: kind for kind in (LaplacianEigenbasis, LegendreBasis, FourierBasis)}
    return kinds.get(name, CosineBasis)(size, length)


@functools.lru_cache(maxsize=8)
def _compute_laplacian_eigenvectors(size: int) -> Floats:
    """Row n holds the coefficients of eigenfunction n in orthonormal Legendre polynomials."""
    degree = np.arange(1, size)
    lower, norms = np.minimum.outer(degree, degree), np.sqrt(2 * degree + 1)
    stiffness = lower * (lower + 1) * (np.add.outer(degree, degree) % 2 == 0) * np.outer(norms, norms)
    vectors = np.eye(size)
    vectors[1:, 1:] = np.linalg.eigh(stiffness)[1].T
    return vectors


@functools.lru_cache(maxsize=8)
def _build_cosine_matrix(basis: Basis, cosine: CosineBasis) -> Floats:
    x, weights = basis.with_size(basis.size + 2 * cosine.size + 8).get_quadrature()
    return basis.evaluate_functions(x) @ cosine.build_projection_matrix(cosine.evaluate_functions(x), weights)
