"""Kernels on the vectors of orbits: derivatives, interpolation, extremes and asymmetries.

A vector starts with the profile, (phases, species). On a moving mesh the shifts of the inner edges follow.
"""

import math
from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Bools, Floats
from hopfline.numerics.mesh import MESH_DEGREE, build_element
from hopfline.numerics.simd import disable_loop_vectorization
from hopfline.runtime.jit import inner, kernel

POINTS, WEIGHTS, _, SLOPES, _BARYCENTRIC = build_element(MESH_DEGREE)
NODE_COUNT = MESH_DEGREE + 1
# Smaller densities would underflow in a product with a rate.
MIN_LOGARITHM = -600.0


class VectorFormat(NamedTuple):
    """The `edges` of the mesh before any shift, their Lagrangian `labels`, and the coordinate of each species."""

    edges: Floats
    labels: Floats
    is_moving: bool
    scales: Floats
    is_logarithmic: Bools


@inner(forceinline=True)
def get_shift(form: VectorFormat, vector: Floats, edge: int) -> float:
    intervals = len(form.edges) - 1
    if form.is_moving and 0 < edge < intervals:
        return vector[intervals * MESH_DEGREE * len(form.scales) + edge - 1]
    return 0.0


@inner(forceinline=True, fastmath={"contract"})
def combine_nodes(weights: Floats, row: int, vector: Floats, size: int, width: int, start: int) -> float:
    """Return weights[row] times the values of one species at the nodes of an interval.

    The profile has `size` entries, `width` for each phase. Node 1 is at index `start`, and node 0 precedes it.
    """
    total = weights[row, 0] * vector[np.uint64(start - width if start >= width else start - width + size)]
    for node in range(MESH_DEGREE):
        total += weights[row, node + 1] * vector[np.uint64(start + node * width)]
    return total


@inner
def compute_increments(vector: Floats, size: int, width: int, increments: Floats) -> None:
    """Compute the derivative of the profile by the phase, times the width of each interval."""
    disable_loop_vectorization()
    for offset in range(0, size, MESH_DEGREE * width):
        for start in range(offset, offset + width):
            for point in range(MESH_DEGREE):
                increments[start + point * width] = combine_nodes(SLOPES, point + 1, vector, size, width, start)


@inner(forceinline=True)
def to_value(form: VectorFormat, species: int, coordinate: float) -> float:
    value = coordinate * form.scales[species]
    return math.exp(max(value, MIN_LOGARITHM)) if form.is_logarithmic[species] else value


@inner(forceinline=True)
def _find_interval(edges: Floats, position: float, guess: int) -> int:
    interval = guess if edges[guess] <= position else 0
    while interval < len(edges) - 2 and edges[interval + 1] < position:
        interval += 1
    return interval


@inner(forceinline=True, fastmath={"contract"})
def _compute_interpolation(fraction: float, with_slope: bool, weights: Floats) -> None:
    """Store the weights of the value at `fraction` of an interval in row 0, and those of its derivative in row 1."""
    before = after = 1.0
    for node in range(NODE_COUNT):
        weights[0, node] = _BARYCENTRIC[node] * before
        before *= fraction - POINTS[node]
    for node in range(NODE_COUNT - 1, -1, -1):
        weights[0, node] *= after
        after *= fraction - POINTS[node]
    for node in range(NODE_COUNT if with_slope else 0):
        total = 0.0
        for other in range(NODE_COUNT):
            total += weights[0, other] * SLOPES[other, node]
        weights[1, node] = total


@kernel
def interpolate_pair(
    source: VectorFormat,
    edges: Floats,
    vector: Floats,
    tangent: Floats,
    target: VectorFormat,
    phase_offset: float,
    result: Floats,
    weights: Floats,
) -> None:
    """Store `vector` in the `target` format in result[0], and the derivative of that along `tangent` in result[1].

    `edges` are those of `source`, with the shifts of `vector`. Edges with equal labels move together. The profile is
    read `phase_offset` later. `weights` is a workspace (2, NODE_COUNT).
    """
    disable_loop_vectorization()
    width, intervals, k = len(source.scales), len(target.edges) - 1, 0
    size, target_size = (len(edges) - 1) * MESH_DEGREE * width, intervals * MESH_DEGREE * width
    image, image_tangent = result[0], result[1]
    shift_count = intervals - 1 if target.is_moving else 0
    for index in range(1, len(image) - target_size - shift_count + 1):
        image[-index], image_tangent[-index] = vector[-index], tangent[-index]
    for edge in range(1, shift_count + 1):
        k = _find_interval(source.labels, target.labels[edge], k)
        fraction = (target.labels[edge] - source.labels[k]) / (source.labels[k + 1] - source.labels[k])
        image[target_size + edge - 1] = edges[k] + fraction * (edges[k + 1] - edges[k]) - target.edges[edge]
        left, right = get_shift(source, tangent, k), get_shift(source, tangent, k + 1)
        image_tangent[target_size + edge - 1] = left + fraction * (right - left)
    for interval in range(intervals):
        start = target.edges[interval] + get_shift(target, image, interval)
        end = target.edges[interval + 1] + get_shift(target, image, interval + 1)
        start_rate = get_shift(target, image_tangent, interval)
        end_rate = get_shift(target, image_tangent, interval + 1)
        for point in range(MESH_DEGREE):
            phase = start + POINTS[point + 1] * (end - start) + phase_offset
            phase = phase - 1 if phase > 1 and phase_offset > 0 else phase
            k = _find_interval(edges, phase, k)
            left, right = get_shift(source, tangent, k), get_shift(source, tangent, k + 1)
            length = edges[k + 1] - edges[k]
            fraction = (phase - edges[k]) / length
            phase_rate = start_rate + POINTS[point + 1] * (end_rate - start_rate)
            fraction_rate = (phase_rate - left - fraction * (right - left)) / length
            _compute_interpolation(fraction, fraction_rate != 0, weights)
            for species in range(width):
                first, scale = k * MESH_DEGREE * width + species, source.scales[species]
                value = scale * combine_nodes(weights, 0, vector, size, width, first)
                rate = scale * combine_nodes(weights, 0, tangent, size, width, first)
                if fraction_rate != 0:
                    rate += scale * fraction_rate * combine_nodes(weights, 1, vector, size, width, first)
                if source.is_logarithmic[species] and not target.is_logarithmic[species]:
                    value = math.exp(value)
                    rate *= value
                elif target.is_logarithmic[species] and not source.is_logarithmic[species]:
                    rate, value = (rate / value, math.log(value)) if value > 0 else (0.0, MIN_LOGARITHM)
                index = (interval * MESH_DEGREE + point) * width + species
                image[index], image_tangent[index] = value / target.scales[species], rate / target.scales[species]


@kernel
def compute_weighted_norm(vector: Floats, weights: Floats) -> float:
    disable_loop_vectorization()
    square = 0.0
    for index in range(len(weights)):
        square += weights[index] * vector[index] * vector[index]
    return math.sqrt(square)


@kernel
def measure_asymmetries(
    first: Floats, second: Floats, shifted: Floats, weights: Floats, width: int
) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """Return the inner products of the two profiles' deviations from their means, and from their `shifted` copies."""
    disable_loop_vectorization()
    size = shifted.shape[1]
    aa = ab = bb = cc = cd = dd = 0.0
    for species in range(width):
        first_mean = second_mean = 0.0
        for index in range(species, size, width):
            first_mean += weights[index] * first[index]
            second_mean += weights[index] * second[index]
        for index in range(species, size, width):
            weight, a, b = weights[index], first[index] - first_mean, second[index] - second_mean
            c, d = first[index] - shifted[0, index], second[index] - shifted[1, index]
            aa, ab, bb = aa + weight * a * a, ab + weight * a * b, bb + weight * b * b
            cc, cd, dd = cc + weight * c * c, cd + weight * c * d, dd + weight * d * d
    return (aa, ab, bb), (cc, cd, dd)


@kernel
def find_extremes(form: VectorFormat, vector: Floats, weights: Floats, ranges: Floats) -> None:
    """Store the minimum and maximum of each species, among the points of each interval that `weights` interpolate."""
    disable_loop_vectorization()
    width = len(form.scales)
    size = (len(form.edges) - 1) * MESH_DEGREE * width
    for species in range(width):
        lowest, highest = math.inf, -math.inf
        for start in range(species, size, MESH_DEGREE * width):
            for sample in range(len(weights)):
                value = combine_nodes(weights, sample, vector, size, width, start)
                lowest = value if value < lowest else lowest
                highest = value if value > highest else highest
        ranges[species, 0], ranges[species, 1] = to_value(form, species, lowest), to_value(form, species, highest)
