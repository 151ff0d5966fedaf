"""The compiled Newton corrector for a `BifurcationProblem`, which has one equation fewer than unknowns."""

import math
from typing import Any, NamedTuple

import numpy as np

from hopfline.continuation.tolerances import EDGE_TOLERANCE, LOOSE_NEWTON_TOLERANCE, NEWTON_TOLERANCE, TINY
from hopfline.equilibrium_curves.bifurcation_problem import (
    ASINH_SCALE,
    CORNER,
    HOPF,
    MIN_W,
    MU,
    NO_ROOT,
    SPARE,
    W1,
    W2,
    ZERO,
    BifurcationProblem,
    CriticalRoot,
    X,
    Y,
    Z,
)
from hopfline.equilibrium_curves.residual import (
    ACROSS,
    FAR,
    LEFT,
    NEAR,
    NORMAL,
    NULL,
    RESIDUAL,
    RIGHT,
    TANGENT,
    Workspace,
    apply_inverse_jacobian,
    compute_frequency,
    compute_residual,
    linearise_at_point,
    load_state,
)
from hopfline.numerics.arrays import Floats, Ints
from hopfline.numerics.lu import solve_augmented
from hopfline.numerics.newton import CONVERGED, DIVERGING, check_convergence
from hopfline.runtime.jit import inner
from hopfline.spectra.characteristic import evaluate_determinant
from hopfline.steady_states.species_sets import ALL_SPECIES, NO_SPECIES, is_free


class NewtonOptions(NamedTuple):
    """Newton's method fails after `max_iterations`, or if more than `max_increases` steps do not contract.

    If `is_global`, iterates are clipped to the window and the root's multiplicity is estimated. If `is_least_norm`,
    steps are Moore-Penrose steps; otherwise they stay in a hyperplane.
    """

    max_iterations: int
    max_increases: int
    is_global: bool
    is_least_norm: bool


# Corrects a prediction. It must contract at once, or it could converge to another curve.
CORRECTOR = NewtonOptions(8, 0, is_global=False, is_least_norm=False)
# Solves from a rough guess, with one coordinate fixed.
DAMPED = NewtonOptions(40, 3, is_global=True, is_least_norm=False)
# Projects a rough guess onto the nearest curve.
LEAST_NORM = NewtonOptions(40, 3, is_global=True, is_least_norm=True)

# Properties of a solution: its Newton error, 0 once converged; the orientation, constant along a regular curve; +1 if
# the root is unstable left of the tangent, else -1; the signs of d(det Delta)/d(lambda) at 0 and of det F_U; the
# root's multiplicity; and |det| of the bordered Jacobian, which vanishes where two solution curves cross.
_PROPERTY_NAMES = ("error", "orientation", "side", "root_slope", "jacobian_sign", "multiplicity", "regularity")
SOLUTION_PROPERTIES = np.dtype((np.record, [(name, float) for name in _PROPERTY_NAMES]))

# Longer steps are clipped to this, about a factor 1.5 in a frequency or a state.
MAX_NEWTON_STEP = 0.1
# Newton's method aims at this error. Up to NEWTON_TOLERANCE is accepted if rounding prevents that.
_TARGET_ERROR = 1e-14
# After a shorter Newton step the Jacobian is reused.
_JACOBIAN_REUSE_STEP = 1e-7
# After a longer Newton step, first-order differences suffice.
_FIRST_ORDER_STEP = 1e-2
# Iterates are clipped to this distance inside an edge, since the model may be undefined on it.
CLIP_INSET = 1e-9
# About the cube root of the rounding error, for second-order differences.
_DIFFERENCE_STEP = 1e-6
# A difference step is scaled by the magnitude of its variable, clipped to this range.
STEP_SCALING_RANGE = (1e-3, 1e2)
# A direction in the plane that is unlikely to be tangent to a curve.
GENERIC_DIRECTION = (0.83, 0.56)
# A normal with a shorter projection onto the plane defines no direction there.
MIN_NORMAL_LENGTH = 1e-6
# Multiplicity is estimated at this relative distance from a root: outside its cluster, and short of other roots.
MULTIPLICITY_OFFSET = 1e-4


@inner
def unpack_problem(columns: Ints) -> BifurcationProblem:
    """Invert `BifurcationProblem.to_columns`. One array enters a kernel much faster than nested tuples."""
    first = CriticalRoot(columns[0], columns[1], columns[2] != 0, columns[3])
    second = CriticalRoot(columns[4], columns[5], columns[6] != 0, columns[7])
    return BifurcationProblem(first, second, columns[8] != 0, columns[9])


@inner
def correct_point(
    work: Workspace, problem: BifurcationProblem, point: Floats, newton: NewtonOptions, properties: Any
) -> None:
    """Solve in the hyperplane normal to the row NORMAL, and store the unit tangent in the row TANGENT."""
    vectors, matrix, unknowns = work.vectors, work.newton_matrix, work.unknowns
    size = _select_unknowns(work, problem)
    load_state(work, point, NO_SPECIES)
    if problem.branching:
        _compute_borders(work, problem, point)
    error, min_norm = math.inf, math.inf
    determinant, increase_count, least_norm = 0.0, 0, newton.is_least_norm
    for _ in range(newton.max_iterations):
        compute_residual(work, problem, point, RESIDUAL, True)
        if error > _JACOBIAN_REUSE_STEP:
            _compute_jacobian(work, problem, point, size, newton.is_global and error > _FIRST_ORDER_STEP)
        determinant, step_norm = _solve_newton_step(work, size, least_norm), 0.0
        for j in range(size):
            step_norm += abs(matrix[j, size])
        status = check_convergence(step_norm, min_norm, _TARGET_ERROR, NEWTON_TOLERANCE)
        increase_count += status == DIVERGING
        if not step_norm < math.inf or increase_count > newton.max_increases:
            error = step_norm if newton.is_global and step_norm < LOOSE_NEWTON_TOLERANCE else math.inf
            break
        error, min_norm = 0.0 if status == CONVERGED else step_norm, min(min_norm, step_norm)
        for j in range(size):
            point[unknowns[j]] += matrix[j, size] * min(1.0, MAX_NEWTON_STEP / (step_norm + TINY))
        if min(point[W1], point[W2]) < 0:
            # The equations are even in the frequency. The mirror image needs its own tangent, so iterate again.
            point[W1], point[W2], error = abs(point[W1]), abs(point[W2]), math.inf
            if not newton.is_global:
                break
        elif status == CONVERGED:
            break
        if newton.is_global:
            least_norm = _clip_to_window(vectors, point, least_norm)
    properties.error, properties.orientation = error, math.copysign(1.0, determinant)
    properties.regularity = abs(determinant)
    if error < LOOSE_NEWTON_TOLERANCE:
        _compute_properties(work, problem, point, newton, properties)


@inner
def _clip_to_window(vectors: Floats, point: Floats, least_norm: bool) -> bool:
    """Clip a point to the window. Least-norm steps then give way to steps along the edge."""
    for axis in range(2):
        if not -EDGE_TOLERANCE <= point[axis] <= 1 + EDGE_TOLERANCE:
            point[axis] = min(max(point[axis], CLIP_INSET), 1 - CLIP_INSET)
            if least_norm:
                for i in range(len(point)):
                    vectors[NORMAL, i] = 1.0 if i == axis else 0.0
            least_norm = False
    return least_norm


@inner
def _select_unknowns(work: Workspace, problem: BifurcationProblem) -> int:
    """List the unknowns, one more than there are equations, and return their number."""
    unknowns = work.unknowns
    unknowns[0], count = X, 1
    if problem.first.kind != NO_ROOT:
        unknowns[count], count = Y, count + 1
    if problem.first.kind == HOPF:
        unknowns[count], count = W1, count + 1
    if problem.second.kind == HOPF:
        unknowns[count], count = W2, count + 1
    for i in range(work.system.species_count):
        if is_free(problem.fixed, i):
            unknowns[count], count = Z + i, count + 1
    if problem.branching:
        unknowns[count], count = MU, count + 1
    if problem.second.kind != NO_ROOT:
        unknowns[count], count = SPARE, count + 1
    return count


@inner
def _compute_borders(work: Workspace, problem: BifurcationProblem, point: Floats) -> None:
    """Approximate null vectors of F_U, and a direction in the plane that crosses the curve."""
    vectors = work.vectors
    length = math.hypot(vectors[NORMAL, X], vectors[NORMAL, Y])
    vectors[ACROSS, X] = -vectors[NORMAL, Y] / length if length > MIN_NORMAL_LENGTH else GENERIC_DIRECTION[X]
    vectors[ACROSS, Y] = vectors[NORMAL, X] / length if length > MIN_NORMAL_LENGTH else GENERIC_DIRECTION[Y]
    for i in range(work.system.species_count):
        vectors[RIGHT, i] = math.cos(1.0 + i)
    linearise_at_point(work, point, problem.fixed, 0.0)
    for iteration in range(3):
        source, target = (LEFT, RIGHT) if iteration % 2 else (RIGHT, LEFT)
        apply_inverse_jacobian(work, problem.fixed, source, target, source == RIGHT)


@inner
def _compute_jacobian(
    work: Workspace, problem: BifurcationProblem, point: Floats, size: int, is_first_order: bool
) -> None:
    """Form the Jacobian by finite differences. Its error does not limit the accuracy of the solution."""
    vectors = work.vectors
    # The frequencies go first, while the linearisation is still that of the point itself.
    for iteration in range(2 * size):
        j = iteration % size
        index = work.unknowns[j]
        if (W1 <= index <= W2) != (iteration < size):
            continue
        centre, step, one_sided = point[index], _DIFFERENCE_STEP, False
        if index < len(work.axes):
            # Relative to the parameter, which may be next to a pole at zero, and never across an edge.
            low, span = work.ranges[index, 0], work.ranges[index, 1]
            relative = 1 / span if work.logarithmic[index] else abs(low / span + centre)
            step *= min(max(relative, STEP_SCALING_RANGE[0]), STEP_SCALING_RANGE[1])
            one_sided, step = min(centre, 1 - centre) <= step, math.copysign(step, 0.5 - centre)
        elif index >= Z:
            step *= min(max(10 * abs(centre), STEP_SCALING_RANGE[0]), 1.0)
            one_sided = abs(centre) <= step
        for side in range(1 if is_first_order else 2):
            point[index] = centre + step * (1 if side == 0 else 2 if one_sided else -1)
            compute_residual(work, problem, point, NEAR + side, not W1 <= index <= W2)
        point[index] = centre
        for i in range(size - 1):
            near, far = vectors[NEAR, i] - vectors[RESIDUAL, i], vectors[FAR, i] - vectors[RESIDUAL, i]
            difference = near if is_first_order else 2 * near - far / 2 if one_sided else (near - far) / 2
            work.jacobian[i, j] = difference / step


@inner
def _solve_newton_step(work: Workspace, size: int, least_norm: bool) -> float:
    """Store the step in column `size` of the matrix and the tangent in `vectors`. Return the determinant."""
    vectors, matrix, unknowns = work.vectors, work.newton_matrix, work.unknowns
    for j in range(size):
        matrix[0, j] = vectors[NORMAL, unknowns[j]]
    matrix[0, size], matrix[0, size + 1] = 0.0, 1.0
    for i in range(1, size):
        total = TINY
        for j in range(size):
            total += abs(work.jacobian[i - 1, j])
        for j in range(size):
            matrix[i, j] = work.jacobian[i - 1, j] / total
        matrix[i, size], matrix[i, size + 1] = -vectors[RESIDUAL, i - 1] / total, 0.0
    determinant = solve_augmented(matrix, size, 2)
    length, along = 0.0, 0.0
    for j in range(size):
        length += matrix[j, size + 1] ** 2
        along += matrix[j, size + 1] * matrix[j, size]
    for i in range(vectors.shape[1]):
        vectors[TANGENT, i] = 0.0
    for j in range(size):
        vectors[TANGENT, unknowns[j]] = matrix[j, size + 1] / math.sqrt(length)
        if least_norm:
            matrix[j, size] -= along / length * matrix[j, size + 1]
            vectors[NORMAL, unknowns[j]] = vectors[TANGENT, unknowns[j]]
    return determinant


@inner
def _compute_properties(
    work: Workspace, problem: BifurcationProblem, point: Floats, newton: NewtonOptions, properties: Any
) -> None:
    root = problem.first
    properties.root_slope, properties.jacobian_sign, properties.multiplicity = 1.0, 1.0, 1.0
    if problem.fixed != ALL_SPECIES:
        linearise_at_point(work, point, problem.fixed, 0.0)
        determinant = apply_inverse_jacobian(work, problem.fixed, RIGHT, NULL, True)
        properties.jacobian_sign = math.copysign(1.0, determinant)
    if root.kind == ZERO and root.multiplicity == 1:
        near_zero = evaluate_determinant(
            work.system, work.linear, root.mode, work.frequency * ASINH_SCALE * MIN_W, False
        )
        properties.root_slope = math.copysign(1.0, near_zero.imag)
    properties.side = -properties.orientation * properties.root_slope * properties.jacobian_sign
    if newton.is_global and NO_ROOT < root.kind < CORNER:
        # Next to a root of multiplicity m, det / det' is the distance over m.
        omega = compute_frequency(work, root.kind, point[W1])
        distance = MULTIPLICITY_OFFSET * (omega + work.frequency)
        ratio = evaluate_determinant(work.system, work.linear, root.mode, omega + distance, True)
        properties.multiplicity = distance / math.hypot(ratio.real, ratio.imag)
