"""The kernel that estimates into how many parts each interval of an orbit's mesh must be divided."""

import math

from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.mesh import MESH_DEGREE, build_element
from hopfline.numerics.simd import disable_loop_vectorization
from hopfline.runtime.jit import inner, kernel

_LAST_TERM = build_element(MESH_DEGREE).series[-1].copy()
# An interval resolves a perturbation that grows or rotates by up to this exponent.
_MAX_INTERVAL_EXPONENT = 0.6 * MESH_DEGREE
# A perturbation that decays by more than exp(-this) in a period does not affect stability.
_NEGLIGIBLE_DECAY_EXPONENT = 2.0
# The decay that must be resolved, as a multiple of the growth.
_RESOLVED_DECAY_RATIO = 2.0
# Near a saddle, the error relative to the local speed may be this many tolerances.
_SADDLE_ERROR_RATIO = 100
# Lower bound of a variation, relative to the species' own value.
_MIN_VARIATION_OF_VALUE = 1e-7
# The same, relative to the largest variation.
_MIN_VARIATION_OF_LARGEST = 1e-3
# No interval is wider than its neighbor by more than this factor.
_MAX_WIDTH_RATIO = 2.0
# Refinement retains this fraction of the intervals everywhere, so that adaptation converges.
_MIN_RETAINED_FRACTION = 0.55


@inner
def _compute_error_scales(values: Floats, scales: Floats) -> None:
    largest = 0.0
    for function in range(len(scales)):
        lowest, highest = math.inf, -math.inf
        for point in range(values.shape[2]):
            for node in range(len(values)):
                value = values[node, function, point]
                lowest, highest = value if value < lowest else lowest, value if value > highest else highest
        scales[function] = highest - lowest + _MIN_VARIATION_OF_VALUE * max(highest, -lowest)
        largest = max(largest, highest - lowest)
    for function in range(len(scales)):
        scales[function] += _MIN_VARIATION_OF_LARGEST * largest


@inner
def _resolve_profile(
    values: Floats, edges: Floats, tolerance: float, scales: Floats, subdivisions: Floats, changes: Floats
) -> float:
    """Set the `subdivisions` that the truncation error requires. Return their sum, which is nan if any value is."""
    total_change = total = 0.0
    for k in range(len(subdivisions)):
        error = change = 0.0
        for function in range(len(scales)):
            for point in range(values.shape[2]):
                term, lowest, highest = 0.0, math.inf, -math.inf
                for node in range(MESH_DEGREE + 1):
                    value = values[k * MESH_DEGREE + node, function, point]
                    term += _LAST_TERM[node] * value
                    lowest, highest = value if value < lowest else lowest, value if value > highest else highest
                error, change = (
                    max(error, abs(term) / scales[function]),
                    max(change, (highest - lowest) / scales[function]),
                )
                total += 0.0 * term
        subdivisions[k], changes[k] = error, change
        total_change += change
    # The first omitted term is extrapolated geometrically from the last one.
    max_term = tolerance ** (MESH_DEGREE / (MESH_DEGREE + 1))
    for k in range(len(subdivisions)):
        weight = _SADDLE_ERROR_RATIO * changes[k] / ((edges[k + 1] - edges[k]) * total_change)
        weight = _MIN_VARIATION_OF_VALUE if weight < _MIN_VARIATION_OF_VALUE else 1.0 if weight > 1 else weight
        subdivisions[k] = (subdivisions[k] / (weight * max_term)) ** (1 / MESH_DEGREE)
        total += subdivisions[k]
    return total


@inner
def _resolve_perturbations(exponents: Complexes, edges: Floats, span_count: int, subdivisions: Floats) -> None:
    """Raise the `subdivisions` so that they resolve the growth, rotation and decay of perturbations.

    Collocation underestimates very fast decay. That is harmless unless the perturbation has grown elsewhere on the
    orbit, as on a canard. So enough decay is resolved to cancel all the growth.
    """
    intervals, mode_count, root_count = exponents.shape
    for mode in range(mode_count):
        total_growth = 0.0
        for k in range(intervals):
            total_growth += max(exponents[k, mode, root_count - 1].real, 0.0)
        for rank in range(root_count):
            total_decay = 0.0
            for k in range(intervals):
                total_decay -= min(exponents[k, mode, rank].real, 0.0)
            fraction = min(_RESOLVED_DECAY_RATIO * total_growth / max(total_decay, _NEGLIGIBLE_DECAY_EXPONENT), 1.0)
            for k in range(intervals):
                growth, rotation = exponents[k, mode, rank].real, exponents[k, mode, rank].imag
                is_persistent = growth * span_count > -_NEGLIGIBLE_DECAY_EXPONENT * (edges[k + 1] - edges[k])
                required = math.sqrt(growth * growth + rotation * rotation) if is_persistent else -fraction * growth
                subdivisions[k] = max(subdivisions[k], required / _MAX_INTERVAL_EXPONENT)


@inner
def _smooth_subdivisions(edges: Floats, min_subdivisions: float, result: Floats) -> float:
    """Smooth over neighbors, since fronts move between steps and an estimate can vanish by chance. Return the sum."""
    count, total = result.shape[1], 0.0
    for k in range(count):
        result[1, k] = max(max(result[0, k], min_subdivisions) / (edges[k + 1] - edges[k]), 1.0)
    for k in range(count):
        result[2, k] = max(result[1, k], math.sqrt(result[1, k - 1] * result[1, k + 1 - count]))
    for k in range(count):
        near, far = max(result[2, k - 1], result[2, k + 1 - count]), max(result[2, k - 2], result[2, k + 2 - count])
        density = max(result[2, k], max(near, far / _MAX_WIDTH_RATIO) / _MAX_WIDTH_RATIO)
        result[1, k] = density * (edges[k + 1] - edges[k])
        total += result[1, k]
    return total


@kernel
def estimate_subdivisions(
    values: Floats,
    exponents: Complexes,
    edges: Floats,
    span_count: int,
    tolerance: float,
    scales: Floats,
    result: Floats,
) -> tuple[float, float]:
    """Store the subdivisions in result[0], and smoothed ones in result[1]. Return the maximum and the smoothed sum.

    `values` (nodes, functions, positions) start at phase 0. `exponents` (intervals, modes, roots) are the frozen roots
    times the duration of each interval, by ascending real part. `scales` receives the error scale of each function, and
    result[2] is a workspace. The maximum is nan if the estimate is undefined.
    """
    disable_loop_vectorization()
    subdivisions, largest = result[0], 0.0
    _compute_error_scales(values, scales)
    if not _resolve_profile(values, edges, tolerance, scales, subdivisions, result[2]) < math.inf:
        return math.nan, math.nan
    _resolve_perturbations(exponents, edges, span_count, subdivisions)
    for k in range(len(subdivisions)):
        largest = max(largest, subdivisions[k])
    return largest, _smooth_subdivisions(edges, _MIN_RETAINED_FRACTION if largest > 1 else 0.0, result)
