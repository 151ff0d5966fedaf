"""Periodic functions as piecewise polynomials. A *phase* is time divided by the period."""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from hopfline.numerics.arrays import Floats, Ints
from hopfline.numerics.tableau import compute_radau_points

# The degree of the polynomials of an orbit.
MESH_DEGREE = 6
# Replaces a zero distance in the barycentric formula.
_ZERO_DISTANCE = np.finfo(float).eps ** 2


class RadauElement(NamedTuple):
    """Polynomials on [0, 1], given by their values at `points`: 0, and then the Radau points, of which the last is 1.

    Collocation at Radau points damps what is too fast for the mesh. At Gauss points, stiff diffusion would give
    multipliers near 1 or -1. `series` takes values to Legendre coefficients, and `slopes` to the derivative there.
    """

    points: Floats
    weights: Floats
    series: Floats
    slopes: Floats
    barycentric: Floats

    def compute_weights(self, fractions: Floats) -> Floats:
        """Return the interpolation weights (..., points) at `fractions` of the interval."""
        distances = fractions[..., None] - self.points
        terms = self.barycentric / np.where(distances == 0, _ZERO_DISTANCE, distances)
        return terms / terms.sum(axis=-1, keepdims=True)


@functools.cache
def build_element(degree: int) -> RadauElement:
    points = (compute_radau_points(degree) + 1) / 2
    series = np.linalg.inv(legendre.legvander(2 * points - 1, degree))
    slopes = legendre.legvander(2 * points - 1, degree - 1) @ legendre.legder(series, scl=2)
    barycentric = 1 / (np.subtract.outer(points, points) + np.eye(degree + 1)).prod(axis=1)
    return RadauElement(points, series[0, 1:], series, slopes, barycentric)


@functools.cache
def build_uniform_weights(degree: int, count: int) -> Floats:
    """Return the interpolation weights (count, points) at equally spaced points, including both ends."""
    return build_element(degree).compute_weights(np.linspace(0, 1, count))


@dataclass(frozen=True, eq=False)
class Mesh:
    """Intervals between `edges`, from 0 to 1. A function is an array whose first axis runs through the `phases`."""

    edges: Floats
    degree: int

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * self.degree

    @cached_property
    def element(self) -> RadauElement:
        return build_element(self.degree)

    @cached_property
    def widths(self) -> Floats:
        return self.edges[1:] - self.edges[:-1]

    @cached_property
    def row_widths(self) -> Floats:
        """The width of the interval that contains each phase."""
        return self.widths.repeat(self.degree)

    @cached_property
    def phases(self) -> Floats:
        return (self.edges[:-1, None] + self.widths[:, None] * self.element.points[1:]).ravel()

    @cached_property
    def weights(self) -> Floats:
        """Quadrature weights of the period average."""
        return np.outer(self.widths, self.element.weights).ravel()

    def build_interpolation(self, phases: Floats) -> tuple[Ints, Floats]:
        """Return the rows and weights (..., degree + 1) that interpolate at `phases`. Rows may be of other periods."""
        periods = np.ceil(phases) - 1
        remainders = phases - periods
        intervals = self.edges[1:-1].searchsorted(remainders)
        rows = (intervals + self.intervals * periods.astype(int))[..., None] * self.degree + np.arange(-1, self.degree)
        return rows, self.element.compute_weights((remainders - self.edges[intervals]) / self.widths[intervals])

    @cached_property
    def half_period_interpolation(self) -> tuple[Ints, Floats]:
        return self.build_interpolation(self.phases + 0.5)

    def split_intervals(self, function: Floats, signs: Floats) -> Floats:
        """(intervals, points of an element, ...) of a function that `signs` multiply after each period."""
        pieces = np.empty((self.intervals, self.degree + 1, *function.shape[1:]), np.result_type(function, signs))
        pieces[:, 1:] = function.reshape(self.intervals, self.degree, *function.shape[1:])
        pieces[1:, 0], pieces[0, 0] = pieces[:-1, -1], function[-1] / signs
        return pieces

    def sample(self, function: Floats, phases: Floats) -> Floats:
        """Interpolate a periodic function at `phases`."""
        rows, weights = self.build_interpolation(phases)
        return np.einsum("pj,pj...->p...", weights, function[rows % self.size])

    def repeat(self, times: int) -> "Mesh":
        """Return the mesh for a period that is `times` as long."""
        return Mesh(np.append((np.arange(times)[:, None] + self.edges[:-1]).ravel() / times, 1.0), self.degree)
