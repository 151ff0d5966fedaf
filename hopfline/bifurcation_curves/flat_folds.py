"""Folds of a branch along which the parameters are nearly constant, as in a canard explosion.

The fold condition is then singular. It is regularized by a tilt, which keeps the orbit near its anchor for one step.
That orbit need not be a fold, since a branch is also flat near a homoclinic orbit or a Hopf point. So after each step
the branch is continued to where a multiplier crosses 1.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hopfline.bifurcation_curves.extended_system import rotate_left
from hopfline.bifurcation_curves.fold_problems import FoldProblem
from hopfline.continuation.branch_tracer import BranchTracer
from hopfline.continuation.events import is_singular
from hopfline.continuation.problem import BranchNode, BranchSeed, Problem
from hopfline.continuation.window import LineWindow
from hopfline.numerics.arrays import Floats
from hopfline.orbits.orbit_problem import OrbitProblem, get_orbit_problem

# Curvature added by the tilt. It must exceed the curvature that mesh errors cause on the branch.
_TILT_CURVATURE = 2e-2
# The tilt is renewed when its cosine with the curve exceeds this.
_MAX_TILT_COSINE = 0.7
# A fold with less curvature is regularized.
_FLAT_CURVATURE = 1e-4
# A fold with more curvature is no longer regularized. The gap gives hysteresis.
_REGULAR_CURVATURE = 1e-3
# A fold with less curvature is lost in rounding error.
_MIN_RESOLVED_CURVATURE = 1e-5
_SECOND_DIFFERENCE_STEP = 1e-3
# Bounds the search for the fold in each direction.
_MAX_SEARCH_STEPS = 80


@dataclass(frozen=True, eq=False)
class FlatFoldProblem(FoldProblem):
    """`curve_normal` is a unit vector in the window."""

    curve_normal: Floats = field(kw_only=True)

    def compute_condition(self, vector: Floats) -> Floats:
        null, displacement = self.get_null_vector(vector), self.get_base_vector(vector - self.anchor)[:-2]
        tilted = np.append(null, _TILT_CURVATURE * (self.normalization_row @ displacement) * self.curve_normal)
        return np.append(self.apply_jacobian(vector, tilted), self.normalization_row @ null - 1)


def is_orbit_fold(problem: Problem) -> bool:
    return type(problem) is FoldProblem and isinstance(problem.base, OrbitProblem)


def is_fold_resolved(node: BranchNode) -> bool:
    """Return False for a fold of orbits that rounding error hides."""
    if not is_orbit_fold(node.problem):
        return True
    return abs(_compute_curvature(node.problem, node.vector, node.tangent[-2:])) > _MIN_RESOLVED_CURVATURE


def regularize_if_flat(problem: Problem, vector: Floats, direction: Floats) -> FlatFoldProblem | None:
    """Return the regularized problem if `vector` is a flat fold of orbits, on a curve with that `direction`."""
    is_flat = is_orbit_fold(problem) and abs(_compute_curvature(problem, vector, direction)) < _FLAT_CURVATURE
    return _regularize(problem, vector, direction) if is_flat else None


def update_regularization(problem: FlatFoldProblem, node: BranchNode) -> FoldProblem | None:
    """Return the problem that replaces `problem` at `node`, if the fold is no longer flat or the curve has turned."""
    direction = node.tangent[-2:]
    if abs(_compute_curvature(problem, node.vector, direction)) > _REGULAR_CURVATURE:
        return FoldProblem(problem.base, node.vector)
    is_normal = abs(problem.curve_normal @ direction) < _MAX_TILT_COSINE * np.linalg.norm(direction)
    return None if is_normal else _regularize(problem, node.vector, direction)


def _regularize(problem: Problem, vector: Floats, direction: Floats) -> FlatFoldProblem:
    assert isinstance(problem, FoldProblem)
    sign = np.copysign(1, _compute_curvature(problem, vector, direction))
    return FlatFoldProblem(problem.base, vector, curve_normal=sign * rotate_left(direction))


def _compute_curvature(problem: Problem, vector: Floats, direction: Floats) -> float:
    """Return the second derivative, by arclength, of the branch's position to the right of `direction`."""
    assert isinstance(problem, FoldProblem)
    compute_residual, state = problem.base.compute_residual, problem.get_base_vector(vector)
    step = _SECOND_DIFFERENCE_STEP * np.append(problem.get_null_vector(vector), [0.0, 0.0])
    with np.errstate(all="ignore"):
        second = compute_residual(state + step) + compute_residual(state - step) - 2 * compute_residual(state)
        solvers = problem.build_solvers(vector, problem.base.compute_jacobian(state), direction)
        return float(solvers.condition(np.append(second / _SECOND_DIFFERENCE_STEP**2, 0.0))[1][0])


class FoldSearchResult(NamedTuple):
    """The `fold` on a node's branch, if any, and the terminations of that branch in both directions."""

    fold: BranchNode | None
    ends: list[str | None]
    cost: float


def find_true_fold(node: BranchNode, max_distance: float) -> FoldSearchResult:
    """Find the fold on the branch through a regularized `node`, within `max_distance` of the curve."""
    problem, direction = node.problem, node.tangent[-2:] / np.linalg.norm(node.tangent[-2:])
    assert isinstance(problem, FlatFoldProblem)
    # On an edge of the window, the branch is continued along that edge.
    axis = int(np.argmin(np.abs(direction) + (np.abs(node.position - 0.5) >= 0.5)))
    line = LineWindow(problem.base.window, node.position - np.eye(2)[axis] / 2, np.eye(2)[axis])

    def is_near(point: BranchNode) -> bool:
        return abs(point.position[0] - 0.5) <= max_distance / max(abs(direction[1 - axis]), max_distance)

    state, null = problem.get_base_vector(node.vector)[:-2], problem.get_null_vector(node.vector)
    tracers = [BranchTracer(BranchSeed(replace(problem.base, window=line), np.append(state, 0.5), np.append(null, 0)))]
    if tracers[0].termination is None:
        # The two directions start one step away, so that a fold at the node itself lies inside a step.
        head = tracers[0].head
        tracers.append(BranchTracer(BranchSeed(head.problem, head.vector, np.append(-head.tangent[:-1], 0), False)))
    active, fold = tracers, None
    for _ in range(_MAX_SEARCH_STEPS):
        for tracer in active:
            tracer.step()
        points = (
            point for tracer in active for point in tracer.nodes if point.crossing and is_singular(point.crossing)
        )
        fold = next(filter(is_near, points), None)
        active = [tracer for tracer in active if tracer.termination is None and is_near(tracer.head)]
        if fold is not None or not active:
            break
    curve_node, cost = fold and _lift_to_curve(fold, line, direction), sum(tracer.cost for tracer in tracers)
    return FoldSearchResult(curve_node, [tracer.termination for tracer in tracers], cost + problem.cost)


def _lift_to_curve(fold: BranchNode, line: LineWindow, direction: Floats) -> BranchNode | None:
    """Convert a fold of the branch on `line` to a node of the fold curve."""
    vector = np.r_[fold.tangent[:-1], fold.vector[:-1], line.origin + fold.position * line.direction]
    plain = FoldProblem(replace(get_orbit_problem(fold), window=line.plane), vector)
    problem = _regularize(plain, plain.normalize(vector), direction)
    tangent = np.append(0 * vector[:-2], direction)
    return next(iter(BranchTracer(BranchSeed(problem, problem.anchor, tangent, at_bifurcation=False)).nodes), None)
