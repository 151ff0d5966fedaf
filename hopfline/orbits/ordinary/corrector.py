"""The collocation equations of an orbit of ordinary equations, and Newton's method for them, as kernels.

Each iteration has a new Jacobian, since for a few species the elimination costs little more than a solve. So the last
one is close to the solution, and also gives the tangent and the transfer matrices for the multipliers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.numerics.mesh import MESH_DEGREE
from hopfline.numerics.newton import CONVERGED, MAX_CHORD_ITERATIONS, SLOW, check_convergence, has_chord_failed
from hopfline.numerics.simd import disable_loop_vectorization
from hopfline.orbits.ordinary.condensation import BorderedSystem, Condensation, condense_system, expand_solution
from hopfline.orbits.ordinary.profiles import (
    POINTS,
    WEIGHTS,
    VectorFormat,
    compute_increments,
    compute_weighted_norm,
    get_shift,
    to_value,
)
from hopfline.runtime.jit import inner, kernel
from hopfline.space.discretization.interpreter import run_tape

# The weight of the intervals' mean square stretch on a moving mesh, against the mean square change of the profile.
_STRETCH_WEIGHT = 0.02
# The columns of `OrdinaryEquations.parameters`.
_REGISTER, _IS_LOGARITHMIC, _LOW, _SPAN, _ORIGIN = range(5)


class OrdinaryEquations(NamedTuple):
    """A tape, whose first registers are the species. `constants` are the initial values of all registers.

    A row of `outputs` has the registers of a rate, of its derivatives by the species, and of those by the varying
    `parameters`. Each of these has a row with its register, the scale, lower limit and span of its axis, and an origin.
    It is at the fraction origin + `directions` @ position of its axis, but at most `margin` outside it.
    """

    code: Ints
    constants: Floats
    outputs: Ints
    parameters: Floats
    directions: Floats
    margin: float


class TapeWorkspace(NamedTuple):
    """`registers` (registers, 1, points) evaluate the tape at a batch of phases. `rates` is (parameters, axes).

    `units` has the derivative of each species by its coordinate at those phases, and then their intervals' durations.
    """

    registers: Floats
    units: Floats
    rates: Floats


@inner
def _load_parameters(equations: OrdinaryEquations, vector: Floats, workspace: TapeWorkspace) -> None:
    """Set the registers of the varying parameters, and their derivatives by the position at the end of `vector`."""
    table, axes = equations.parameters, workspace.rates.shape[1]
    for row in range(len(table)):
        fraction = table[row, _ORIGIN]
        for axis in range(axes):
            fraction += equations.directions[row, axis] * vector[len(vector) - axes + axis]
        clipped = min(max(fraction, -equations.margin), 1 + equations.margin)
        value, slope = table[row, _LOW] + table[row, _SPAN] * clipped, table[row, _SPAN] if clipped == fraction else 0.0
        if table[row, _IS_LOGARITHMIC]:
            value = math.exp(value)
            slope *= value
        for axis in range(axes):
            workspace.rates[row, axis] = slope * equations.directions[row, axis]
        for point in range(workspace.registers.shape[2]):
            workspace.registers[int(table[row, _REGISTER]), 0, point] = value


@inner
def _prepare_system(
    equations: OrdinaryEquations,
    form: VectorFormat,
    reference: Floats,
    workspace: TapeWorkspace,
    system: BorderedSystem,
) -> None:
    """Set what does not depend on the vector: the constants of the tape, the phase condition and the springs."""
    for register in range(len(equations.constants)):
        for point in range(workspace.registers.shape[2]):
            workspace.registers[register, 0, point] = equations.constants[register]
    row, width, intervals, square = system.borders[0], len(form.scales), len(form.edges) - 1, 0.0
    compute_increments(reference, len(reference), width, row)
    for k in range(intervals):
        length = form.edges[k + 1] - form.edges[k]
        system.springs[k, 1] = _STRETCH_WEIGHT / (intervals * length * length)
        for point in range(MESH_DEGREE):
            for index in range((k * MESH_DEGREE + point) * width, (k * MESH_DEGREE + point + 1) * width):
                square += WEIGHTS[point] * row[index] * row[index] / length
                row[index] *= WEIGHTS[point]
    factor = 1.0 if form.is_moving or square == 0 else 1 / math.sqrt(square)
    for index in range(len(reference) + intervals + len(system.borders)):
        row[index] = factor * row[index] if index < len(reference) else 0.0


@inner
def _store_rates(
    outputs: Ints, form: VectorFormat, species: int, count: int, workspace: TapeWorkspace, derivatives: Floats
) -> None:
    """Convert the tape's outputs for `species` at `count` phases to the `derivatives` of its collocation equations."""
    registers, units, width = workspace.registers, workspace.units, len(form.scales)
    for point in range(count):
        row = derivatives[np.uint64(point * width + species)]
        gain = -units[width, point] / units[species, point]
        for other in range(width):
            row[other] = gain * units[other, point] * registers[outputs[1 + other], 0, point]
        row[width] = gain * registers[outputs[0], 0, point]
        if form.is_logarithmic[species]:
            row[species] -= row[width] * form.scales[species]
        for axis in range(workspace.rates.shape[1]):
            total = 0.0
            for parameter in range(len(workspace.rates)):
                partial = registers[outputs[np.uint64(1 + width + parameter)], 0, point]
                # As for sqrt(p) on the edge p = 0, where Newton's method holds p fixed.
                total += workspace.rates[parameter, axis] * partial if abs(partial) < math.inf else 0.0
            row[np.uint64(width + 1 + axis)] = gain * total


@inner
def _evaluate_collocation(
    equations: OrdinaryEquations,
    form: VectorFormat,
    vector: Floats,
    workspace: TapeWorkspace,
    system: BorderedSystem,
    residual: Floats,
) -> None:
    registers, units, width, batch = workspace.registers, workspace.units, len(form.scales), workspace.units.shape[1]
    phase_count, period = (len(form.edges) - 1) * MESH_DEGREE, math.exp(vector[-1 - workspace.rates.shape[1]])
    _load_parameters(equations, vector, workspace)
    for first in range(0, phase_count, batch):
        count, profile = min(batch, phase_count - first), vector[first * width :]
        for point in range(count):
            units[width, point] = period * system.springs[np.uint64(first + point) // np.uint64(MESH_DEGREE), 0]
        for species in range(width):
            for point in range(count):
                value = to_value(form, species, profile[np.uint64(point * width + species)])
                registers[species, 0, point] = value
                units[species, point] = form.scales[species] * (value if form.is_logarithmic[species] else 1.0)
        run_tape(equations.code, registers)
        for species in range(width):
            _store_rates(
                equations.outputs[species], form, species, count, workspace, system.derivatives[first * width :]
            )
    compute_increments(vector, phase_count * width, width, residual)
    for row in range(phase_count * width):
        residual[row] += system.derivatives[row, width]


@inner
def _evaluate_mesh(
    form: VectorFormat, reference: Floats, vector: Floats, system: BorderedSystem, residual: Floats
) -> None:
    """Set the widths of the intervals, and the residual of the phase condition or of the condition at each edge."""
    width, intervals, size = len(form.scales), len(form.edges) - 1, len(reference)
    for edge in range(intervals if form.is_moving else 1):
        residual[size + edge] = 0.0
    for k in range(intervals):
        stretch = get_shift(form, vector, k + 1) - get_shift(form, vector, k)
        length = form.edges[k + 1] - form.edges[k] + stretch
        system.springs[k, 0] = length if length > 0 else math.nan
        total, at_end = 0.0, system.springs[k, 1] * stretch
        for point in range(MESH_DEGREE):
            for index in range((k * MESH_DEGREE + point) * width, (k * MESH_DEGREE + point + 1) * width):
                product = system.borders[0, index] * (vector[index] - reference[index])
                total, at_end = total + product, at_end + POINTS[point + 1] * product
        if form.is_moving:
            residual[size + k] += total - at_end
            residual[size + (k + 1) % intervals] += at_end
        else:
            residual[size] += total


@kernel
def linearize_orbit(
    equations: OrdinaryEquations,
    form: VectorFormat,
    reference: Floats,
    vector: Floats,
    workspace: TapeWorkspace,
    system: BorderedSystem,
    residual: Floats,
) -> None:
    """Compute the `residual` at `vector`, and its derivatives in `system`, but for the further borders."""
    disable_loop_vectorization()
    _prepare_system(equations, form, reference, workspace, system)
    _evaluate_mesh(form, reference, vector, system, residual)
    _evaluate_collocation(equations, form, vector, workspace, system, residual)


@inner
def _restrict_and_measure(direction: Floats, size: int, is_absent: Bools, weights: Floats) -> float:
    """Zero the rounding error of absent species in `direction`, and return its norm."""
    disable_loop_vectorization()
    for species in range(len(is_absent)):
        for index in range(species, size if is_absent[species] else 0, len(is_absent)):
            direction[index] = 0.0
    norm: float = compute_weighted_norm(direction, weights)
    return norm


@kernel
def correct_orbit(
    equations: OrdinaryEquations,
    form: VectorFormat,
    reference: Floats,
    weights: Floats,
    is_absent: Bools,
    prediction: Floats,
    normal: Floats,
    limits: tuple[float, float, float],
    arrays: tuple[tuple[Any, ...], ...],
    vector: Floats,
    tangent: Floats,
) -> float:
    """Solve for `vector` with normal @ (vector - prediction) = 0, and for its unit `tangent`, on the side of `normal`.

    `limits` are the tolerance and the noise level of `check_convergence`, and the maximum distance from `prediction`.
    `arrays` are the fields of the three workspaces, since numba takes much longer to receive named tuples. Return the
    distance of `vector` from the point of their last linearization, or nan if Newton's method fails.
    """
    disable_loop_vectorization()
    tolerance, noise_level, max_distance = limits
    workspace, system, factors = TapeWorkspace(*arrays[0]), BorderedSystem(*arrays[1]), Condensation(*arrays[2])
    intervals, last, normal_size = len(form.edges) - 1, len(vector) - 1, 0.0
    # The tangent's array holds the residual and then the correction, until the iteration has converged.
    step, constraint, previous_norm, slow_count = tangent, system.borders[1], math.inf, 0
    _prepare_system(equations, form, reference, workspace, system)
    for index in range(last + 1):
        vector[index] = prediction[index]
        normal_size += abs(normal[index])
    for index in range(last + 1):
        constraint[index] = normal[index] / normal_size
    step[last] = 0.0
    for _ in range(MAX_CHORD_ITERATIONS):
        _evaluate_mesh(form, reference, vector, system, step)
        _evaluate_collocation(equations, form, vector, workspace, system, step)
        condense_system(system, step, intervals, factors)
        expand_solution(system, intervals, factors, False, step)
        step_norm, square, offset = _restrict_and_measure(step, len(reference), is_absent, weights), 0.0, 0.0
        for index in range(last + 1):
            vector[index] -= step[index]
            correction = vector[index] - prediction[index]
            square, offset = square + weights[index] * correction * correction, offset + constraint[index] * correction
        if not math.sqrt(square) <= max_distance:
            break
        status = check_convergence(step_norm, previous_norm, tolerance, noise_level)
        if status == CONVERGED:
            expand_solution(system, intervals, factors, True, tangent)
            norm = _restrict_and_measure(tangent, len(reference), is_absent, weights)
            for index in range(last + 1):
                tangent[index] /= norm
            return step_norm
        if has_chord_failed(status, slow_count + 1):
            break
        step[last], previous_norm, slow_count = offset, step_norm, slow_count + (status >= SLOW)
    return math.nan
