"""The compiled residual of a `BifurcationProblem`."""

import math
from typing import NamedTuple

from hopfline.equilibrium_curves.bifurcation_problem import (
    ASINH_SCALE,
    CORNER,
    HOPF,
    MU,
    NO_ROOT,
    W1,
    BifurcationProblem,
    CriticalRoot,
    Z,
)
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.numerics.lu import solve_augmented
from hopfline.runtime.jit import inner
from hopfline.spectra.characteristic import LinearisedSystem, evaluate_determinant, fill_jacobian, linearise
from hopfline.steady_states.species_sets import ALL_SPECIES, is_free

# A smaller asinh state is set to zero, since powers of a slightly negative density may be undefined.
ZERO_STATE_TOLERANCE = 1e-14
# A difference step splits a repeated root, so det / det' is interpolated from this relative distance.
_CLUSTER_WIDTH = 1.5e-4
# The offsets, in multiples of that distance, and their weights.
_STENCIL = ((1.0, 2 / 3), (-1.0, 2 / 3), (2.0, -1 / 6), (-2.0, -1 / 6))
# The step of the central difference for dF/dp.
_PARAMETER_STEP = 1e-5

# Rows of `Workspace.vectors`, and their number.
STATE, SCALE, LEFT, RIGHT, NULL, ACROSS, RESIDUAL, NEAR, FAR, TANGENT, NORMAL, TRIAL, CURVATURE, VECTORS = range(14)


class Workspace(NamedTuple):
    """The model, the window, its scales, and the scratch arrays of the residual and of Newton's method.

    A row of `ranges` is an axis's lower limit and span, in logarithms if the axis is `logarithmic`.
    """

    system: LinearisedSystem
    axes: Ints
    ranges: Floats
    logarithmic: Bools
    frequency: float
    values: Floats
    linear: Floats
    vectors: Floats
    steady_matrix: Floats
    unknowns: Ints
    jacobian: Floats
    newton_matrix: Floats


@inner
def load_state(work: Workspace, point: Floats, fixed: int) -> None:
    """Copy the point's species, except the `fixed` ones, into the row STATE."""
    vectors = work.vectors
    for i in range(work.system.species_count):
        if is_free(fixed, i):
            z = point[Z + i]
            vectors[STATE, i] = vectors[SCALE, i] * math.sinh(ASINH_SCALE * z) if abs(z) > ZERO_STATE_TOLERANCE else 0.0


@inner
def linearise_at_point(work: Workspace, point: Floats, fixed: int, offset: float) -> None:
    """Linearise at `point`, displaced by `offset` in the direction ACROSS. The fixed species must be loaded."""
    for axis in range(len(work.axes)):
        value = work.ranges[axis, 0] + work.ranges[axis, 1] * (point[axis] + offset * work.vectors[ACROSS, axis])
        work.values[work.axes[axis]] = math.exp(value) if work.logarithmic[axis] else value
    load_state(work, point, fixed)
    linearise(work.system, work.values, work.vectors[STATE, : work.system.species_count], work.linear)


@inner
def compute_frequency(work: Workspace, kind: int, w: float) -> float:
    return work.frequency * math.sinh(ASINH_SCALE * w) if kind == HOPF else 0.0


@inner
def _compute_test_function(work: Workspace, root: CriticalRoot, omega: float) -> complex:
    """Return a value with a simple zero where i omega is this root."""
    repeated = root.multiplicity > 1
    gap = _CLUSTER_WIDTH * (omega if root.kind == HOPF else work.frequency) if repeated else 0.0
    value = 0.0j
    for offset, weight in _STENCIL:
        term = evaluate_determinant(work.system, work.linear, root.mode, omega + offset * gap, repeated)
        value = value + weight * term if repeated else term
        if not repeated:
            break
    return value


@inner
def compute_residual(work: Workspace, problem: BifurcationProblem, point: Floats, target: int, has_moved: bool) -> None:
    """Store the residual at `point` in row `target` of the vectors. Unless `has_moved`, reuse the linearisation."""
    vectors, linear, size, count = work.vectors, work.linear, work.system.species_count, 0
    if has_moved or problem.branching:
        linearise_at_point(work, point, problem.fixed, 0.0)
    for index in range(2):
        root = problem.second if index else problem.first
        if root.kind >= CORNER:
            vectors[target, count], count = linear[len(linear) - size - 1 - (root.kind - CORNER)], count + 1
        elif root.kind != NO_ROOT:
            omega = compute_frequency(work, root.kind, point[W1 + index])
            value = _compute_test_function(work, root, omega)
            vectors[target, count], count = value.real, count + 1
            if root.kind == HOPF:
                # Dividing by omega removes the zero roots from the solutions.
                vectors[target, count], count = value.imag / omega, count + 1
    if problem.fixed == ALL_SPECIES:
        return
    rates = len(linear) - size
    for i in range(size):
        if is_free(problem.fixed, i):
            vectors[target, count] = linear[rates + i] / vectors[SCALE, i]
            if problem.branching:
                vectors[target, count] += point[MU] * work.frequency * vectors[LEFT, i]
            count += 1
    if problem.branching:
        apply_inverse_jacobian(work, problem.fixed, RIGHT, NULL, True)
        overlap, slope = 0.0, 0.0
        for i in range(size):
            overlap += vectors[NULL, i] * vectors[LEFT, i]
        for side in range(2):
            sign = 1.0 - 2.0 * side
            linearise_at_point(work, point, problem.fixed, sign * _PARAMETER_STEP)
            for i in range(size):
                slope += sign * vectors[NULL, i] * linear[rates + i] / vectors[SCALE, i]
        vectors[target, count] = slope / overlap


@inner
def apply_inverse_jacobian(work: Workspace, fixed: int, source: int, target: int, transposed: bool) -> float:
    """Solve with the scaled Jacobian of F by the free species, from row `source` to row `target`, normalized.

    Return the Jacobian's determinant.
    """
    size, matrix, vectors = work.system.species_count, work.steady_matrix, work.vectors
    fill_jacobian(work.system, work.linear, matrix)
    for i in range(size):
        matrix[i, size] = vectors[source, i]
        if not is_free(fixed, i):
            matrix[i, i], matrix[i, size] = 1.0, 0.0
        for j in range(i):
            ratio = vectors[SCALE, j] / vectors[SCALE, i]
            below, above = matrix[i, j] * ratio, matrix[j, i] / ratio
            if not (is_free(fixed, i) and is_free(fixed, j)):
                below = above = 0.0
            matrix[i, j], matrix[j, i] = (above, below) if transposed else (below, above)
    determinant = solve_augmented(matrix, size, 1)
    length = 0.0
    for i in range(size):
        length = math.hypot(length, matrix[i, size])
    for i in range(size):
        vectors[target, i] = matrix[i, size] / length
    return determinant
