"""The measurements of a solution from which its mesh, scales and phase condition are adapted, as a kernel."""

import math

from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.mesh import MESH_DEGREE
from hopfline.numerics.simd import disable_loop_vectorization
from hopfline.numerics.small_matrices import compute_eigenvalues
from hopfline.orbits.ordinary.condensation import BorderedSystem
from hopfline.orbits.ordinary.profiles import WEIGHTS, VectorFormat, compute_increments, to_value
from hopfline.runtime.jit import inner, kernel

# The rows of the `summary` of `survey_orbit`.
_MINIMUM, _MAXIMUM, _MEAN = range(3)


@inner
def _summarize_profile(form: VectorFormat, edges: Floats, vector: Floats, summary: Floats, values: Floats) -> None:
    width, phase_count = len(form.scales), len(values) - 1
    density_index = width
    for species in range(width):
        lowest, highest, mean = math.inf, -math.inf, 0.0
        for phase in range(phase_count):
            value, k = vector[phase * width + species], phase // MESH_DEGREE
            values[phase + 1, species, 0] = value
            lowest, highest = min(lowest, value), max(highest, value)
            mean += (edges[k + 1] - edges[k]) * WEIGHTS[phase % MESH_DEGREE] * value
        scale = form.scales[species]
        summary[_MINIMUM, species], summary[_MAXIMUM, species] = scale * lowest, scale * highest
        summary[_MEAN, species] = scale * mean
        if form.is_logarithmic[species]:
            for phase in range(phase_count):
                values[phase + 1, density_index, 0] = to_value(form, species, values[phase + 1, species, 0] - highest)
            density_index += 1
    for index in range(density_index):
        values[0, index, 0] = values[phase_count, index, 0]


@inner
def _compute_frozen_exponents(
    form: VectorFormat, system: BorderedSystem, matrix: Floats, reflector: Floats, exponents: Complexes
) -> None:
    width, derivatives = len(form.scales), system.derivatives
    for k in range(len(exponents)):
        first = (k * MESH_DEGREE + MESH_DEGREE // 2) * width
        for species in range(width):
            for other in range(width):
                matrix[species, other] = -derivatives[first + species, other]
            if form.is_logarithmic[species]:
                matrix[species, species] -= derivatives[first + species, width] * form.scales[species]
        compute_eigenvalues(matrix, width, reflector, exponents[k, 0])


@kernel
def survey_orbit(
    form: VectorFormat,
    edges: Floats,
    vector: Floats,
    system: BorderedSystem,
    matrix: Floats,
    increments: Floats,
    summary: Floats,
    values: Floats,
    exponents: Complexes,
) -> tuple[float, float]:
    """Measure `vector`, on the shifted `edges` and with the linearization `system`. Two workspaces follow.

    `summary` receives the minimum, maximum and mean of each species or its logarithm. `values` and `exponents` receive
    the inputs of `estimate_subdivisions`. Return the cosine between the flow and the phase condition, and the ratio of
    the maximum to the mean speed.
    """
    disable_loop_vectorization()
    width, size = len(form.scales), (len(values) - 1) * len(form.scales)
    _summarize_profile(form, edges, vector, summary, values)
    _compute_frozen_exponents(form, system, matrix, increments, exponents)
    compute_increments(vector, size, width, increments)
    overlap = mean_square = mean_speed = max_speed = 0.0
    for phase in range(len(values) - 1):
        length, square = edges[phase // MESH_DEGREE + 1] - edges[phase // MESH_DEGREE], 0.0
        for index in range(phase * width, (phase + 1) * width):
            slope = increments[index] / length
            overlap, square = overlap + system.borders[0, index] * slope, square + slope * slope
        weight, speed = length * WEIGHTS[phase % MESH_DEGREE], math.sqrt(square)
        mean_square, mean_speed = mean_square + weight * square, mean_speed + weight * speed
        max_speed = max(max_speed, speed)
    return overlap / math.sqrt(mean_square), max_speed / mean_speed
