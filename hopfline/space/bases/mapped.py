"""Polynomials in a mapped coordinate, whose grid points cluster at the narrow features of a model's coefficients.

The map is a sum of inverse hyperbolic sines, so the number of terms grows only with the logarithm of a feature's width.
It depends smoothly on the parameters, and is the identity unless a feature is too narrow for plain polynomials.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hopfline.model.model import Model, cache_on_model
from hopfline.model.terms import IntegralKernel
from hopfline.numerics.arrays import Floats
from hopfline.numerics.bracketing import bisect_predicate
from hopfline.space.bases.basis import (
    Basis,
    LaplacianEigenbasis,
    LegendreBasis,
    compute_gauss_rule,
    compute_legendre_norms,
    evaluate_legendre,
)
from hopfline.space.features import find_features, find_peak_functions

# Plain polynomials resolve a feature above the first angular width. Its weight rises from 0 there to 1 at the second.
_MAX_MAPPED_WIDTH = 0.03
_FULLY_MAPPED_WIDTH = 0.015
# Weight of the linear term, which keeps points between the features.
_LINEAR_WEIGHT = 3.0
# With more features than this, clustering gains nothing.
_MAX_FEATURES = 24
# Bisection to the last bit of a position.
_BISECTION_STEPS = 54
# The derivative of the inverse map is a polynomial of twice this degree, to rounding.
_EXTRA_GRAM_POINTS = 256
# A grid has a point within half of a feature's width if its size times the angular width is this.
_TERMS_PER_INVERSE_WIDTH = 2.0


@dataclass(frozen=True)
class CoordinateMap:
    """A monotone map of [0, 1] onto itself. Each of `features` is (centre, width, weight)."""

    features: tuple[tuple[float, ...], ...] = ()

    def apply(self, positions: Floats) -> Floats:
        if not self.features:
            return positions
        start, end = self._sum_terms(np.array([0.0, 1.0]))
        return (self._sum_terms(positions) - start) / (end - start)

    def differentiate(self, positions: Floats) -> Floats:
        slopes = np.full(np.shape(positions), _LINEAR_WEIGHT)
        for centre, width, weight in self.features:
            slopes += weight / np.hypot(positions - centre, width)
        return slopes / np.diff(self._sum_terms(np.array([0.0, 1.0])))

    def invert(self, coordinates: Floats) -> Floats:
        if not self.features:
            return coordinates
        start, end = self._sum_terms(np.array([0.0, 1.0]))
        targets, lower = start + (end - start) * coordinates, np.zeros(np.shape(coordinates))
        return bisect_predicate(lambda x: self._sum_terms(x) <= targets, lower, lower + 1, _BISECTION_STEPS)

    def _sum_terms(self, positions: Floats) -> Floats:
        total = _LINEAR_WEIGHT * positions
        for centre, width, weight in self.features:
            total = total + weight * np.arcsinh((positions - centre) / width)
        return total


IDENTITY = CoordinateMap()


def find_coordinate_maps(model: Model, values: Floats) -> list[CoordinateMap]:
    """Return the map at each row of parameter `values`. The quadrature of kernel(W, u) needs plain polynomials."""
    maps = [IDENTITY] * len(values)
    has_kernel = any(isinstance(action.integral, IntegralKernel) for action in model.operators)
    if has_kernel or not model.allows_coordinate_map or not find_peak_functions(model):
        return maps
    features = find_features(model, values)
    levels = np.log(features.angular_widths / _MAX_MAPPED_WIDTH) / np.log(_FULLY_MAPPED_WIDTH / _MAX_MAPPED_WIDTH)
    levels = np.clip(levels, 0, 1)
    table = np.column_stack([features.centres, features.widths, levels**2 * (3 - 2 * levels)])
    for row in np.unique(features.rows[levels > 0]):
        if len(narrow := table[(features.rows == row) & (levels > 0)]) <= _MAX_FEATURES:
            maps[row] = CoordinateMap(tuple(map(tuple, narrow.tolist())))
    return maps


def get_coordinate_map(model: Model) -> CoordinateMap:
    """Return the map at the model's own parameter values."""
    return _get_map_finder(model)(tuple(model.parameters.values()))


@cache_on_model
def _get_map_finder(model: Model) -> Callable[[tuple[float, ...]], CoordinateMap]:
    return functools.lru_cache(maxsize=16)(lambda row: find_coordinate_maps(model, np.array([row]))[0])


def estimate_feature_size(model: Model, values: Floats) -> float:
    """Return the number of polynomials below which a feature of the coefficients can fall between grid points."""
    features = find_features(model, values)
    for row, coordinate_map in enumerate(find_coordinate_maps(model, values)):
        in_row = features.rows == row
        features.widths[in_row] *= coordinate_map.differentiate(features.centres[in_row])
        features.centres[in_row] = coordinate_map.apply(features.centres[in_row])
    return float(_TERMS_PER_INVERSE_WIDTH / features.angular_widths.min(initial=np.inf))


def build_legendre_basis(size: int, length: float, coordinate_map: CoordinateMap) -> LegendreBasis:
    return MappedLegendre(size, length, coordinate_map) if coordinate_map.features else LegendreBasis(size, length)


@functools.lru_cache(maxsize=32)
def compute_legendre_matrix(coordinate_map: CoordinateMap, size: int) -> Floats:
    """Return the lower triangular matrix whose rows are the basis functions, as series in the mapped coordinate."""
    if not coordinate_map.features:
        return np.eye(size)
    coordinates, weights = compute_gauss_rule(size + _EXTRA_GRAM_POINTS)
    weights = weights / coordinate_map.differentiate(coordinate_map.invert(coordinates))
    polynomials = evaluate_legendre(coordinates, size)
    triangle = np.linalg.qr(polynomials * np.sqrt(weights / weights.sum())[:, None], mode="r")
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]).T


def count_mapped_points(size: int) -> int:
    """Return the number of quadrature points, which must also integrate the derivative of the map."""
    return 3 * size // 2 + 16


@dataclass(frozen=True)
class MappedLegendre(LegendreBasis):
    """The polynomials in the mapped coordinate that are orthonormal in x. The first coefficient is still the mean."""

    coordinate_map: CoordinateMap = IDENTITY

    name = "mapped legendre"

    def get_quadrature(self) -> tuple[Floats, Floats]:
        coordinates, weights = compute_gauss_rule(count_mapped_points(self.size))
        positions, derivatives = invert_map(self.coordinate_map, coordinates.tobytes())
        return positions * self.length, weights / derivatives

    def evaluate_derivatives(self, x: Floats) -> Floats:
        return super().evaluate_derivatives(x) * self.coordinate_map.differentiate(x / self.length)

    def convert(self, coefficients: Floats, other: Basis) -> Floats:
        if not isinstance(other, LaplacianEigenbasis):
            return super().convert(coefficients, other)
        # The time stepper's polynomials are never mapped.
        x, weights = self.with_size(self.size + 4 * other.size).get_quadrature()
        return other.build_projector(x, weights)(self.evaluate(coefficients, x))

    def _compute_legendre_coefficients(self) -> Floats:
        return compute_legendre_matrix(self.coordinate_map, self.size) * compute_legendre_norms(self.size)

    def _evaluate_legendre(self, x: Floats, count: int) -> Floats:
        return super()._evaluate_legendre(self.length * self.coordinate_map.apply(x / self.length), count)


@functools.lru_cache(maxsize=64)
def invert_map(coordinate_map: CoordinateMap, packed_coordinates: bytes) -> Floats:
    """Return the positions that have these coordinates, and the derivative of the map there."""
    positions = coordinate_map.invert(np.frombuffer(packed_coordinates))
    return np.array([positions, coordinate_map.differentiate(positions)])
