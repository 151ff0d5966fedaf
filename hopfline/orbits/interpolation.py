"""Kernels that evaluate a mesh function at any phases, such as the delayed ones."""

import math
from typing import Any

import numpy as np

from hopfline.numerics.arrays import Floats, Ints
from hopfline.numerics.mesh import Mesh
from hopfline.runtime.jit import kernel

# Replaces a zero distance in the barycentric formula.
_ZERO_DISTANCE = np.finfo(float).eps ** 2
# Keeps the row of a phase within the range of an integer.
_MAX_SPANS = 1e9


@kernel
def _locate_phases(
    edges: Floats, points: Floats, barycentric: Floats, phases: Floats, rows: Ints, weights: Floats
) -> None:
    interval, interval_count, degree = 0, len(edges) - 1, len(points) - 1
    for index in range(len(phases)):
        span = math.ceil(phases[index]) - 1 if abs(phases[index]) < _MAX_SPANS else 0
        remainder, total = phases[index] - span, 0.0
        # Successive phases mostly lie in the same interval or the next.
        interval = interval if remainder > edges[interval] else 0
        while interval < interval_count - 1 and remainder > edges[interval + 1]:
            interval += 1
        fraction = (remainder - edges[interval]) / (edges[interval + 1] - edges[interval])
        for node in range(degree + 1):
            distance = fraction - points[node]
            weights[index, node] = barycentric[node] / (distance if distance else _ZERO_DISTANCE)
            total += weights[index, node]
        for node in range(degree + 1):
            rows[index, node] = (interval + interval_count * span) * degree + node - 1
            weights[index, node] *= 1 / total


@kernel(fastmath={"contract"})
def _combine_rows(function: Any, signs: Any, rows: Ints, weights: Floats, values: Any) -> None:
    size, width = function.shape
    for index in range(len(rows)):
        span, first = divmod(rows[index, -1], size)
        first -= rows.shape[1] - 1
        for entry in range(width):
            # The first node of a span is the last of the span before.
            value = weights[index, 0] * (function[first, entry] if first >= 0 else function[-1, entry] / signs[entry])
            for node in range(1, rows.shape[1]):
                value += weights[index, node] * function[np.uint64(first + node), entry]
            for _ in range(abs(span) if signs[entry] != 1 else 0):
                value = value * signs[entry] if span > 0 else value / signs[entry]
            values[index, entry] = value


def build_interpolation(mesh: Mesh, phases: Floats) -> tuple[Ints, Floats]:
    """Return `mesh.build_interpolation(phases)`, several times faster if `phases` mostly increase.

    That method stays in NumPy, so that reading a result loads no kernel.
    """
    element, shape = mesh.element, (*phases.shape, mesh.degree + 1)
    rows, weights = np.empty((phases.size, shape[-1]), np.int64), np.empty((phases.size, shape[-1]))
    _locate_phases(mesh.edges, element.points, element.barycentric, phases.ravel(), rows, weights)
    return rows.reshape(shape), weights.reshape(shape)


def interpolate_rows(function: Floats, signs: Floats, rows: Ints, weights: Floats) -> Floats:
    """Return the sums of `weights` times `rows` of a mesh function that `signs` multiply after each span."""
    dtype, node_count = np.result_type(function, signs), rows.shape[-1]
    flat, row_signs = (
        np.ascontiguousarray(function, dtype).reshape(len(function), -1),
        np.empty(function.shape[1:], dtype),
    )
    values, row_signs[...] = np.empty((rows.size // node_count, flat.shape[1]), dtype), signs
    _combine_rows(flat, row_signs.ravel(), rows.reshape(-1, node_count), weights.reshape(-1, node_count), values)
    return values.reshape(*rows.shape[:-1], *function.shape[1:])
