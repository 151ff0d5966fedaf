"""The pseudo-arclength loop for curves of equilibria and of their bifurcations.

`advance_step` makes every step decision. Its caller runs the corrector: a kernel, or a solver on a grid.
"""

import math
from typing import Any

import numpy as np

from hopfline.continuation.tolerances import (
    CURVE_RESOLUTION,
    EDGE_TOLERANCE,
    NEWTON_TOLERANCE,
    SINGULAR_EDGE_DISTANCE,
    TINY,
)
from hopfline.equilibrium_curves.bifurcation_problem import HOPF, MIN_W, NO_ROOT, W1, BifurcationProblem, X, Y
from hopfline.equilibrium_curves.corrector import CORRECTOR, NewtonOptions, correct_point, unpack_problem
from hopfline.equilibrium_curves.residual import CURVATURE, NORMAL, TANGENT, TRIAL, Workspace
from hopfline.numerics.arrays import Floats, Ints, Records
from hopfline.numerics.step_control import ContinuationOptions, compute_next_step, is_step_accepted
from hopfline.runtime.jit import inner, kernel
from hopfline.steady_states.step_policy import may_skip_folds

# Kernels return indices into `Termination`, whose first members these are.
_EDGE, _CLOSED, _ZERO_FREQUENCY, _UNBOUNDED, _STALLED, _TOO_LONG = range(6)
# The termination code of a curve that has not ended.
CONTINUE = -1
# The `bound_index` of a step that ends on no bound.
_NO_BOUND = -1

# The last accepted row; the maximum length of the next step and the length of the pending one; the index and the value
# of the bound on which the pending step ends; whether the pending correction only tests for a closed curve; and whether
# a step longer than _CROSSING_STEP may pass a crossing, if its defect excludes a gap between two curves.
_STEP_FIELDS = {"last": int, "step": float, "length": float, "bound_index": int, "bound": float, "closing": bool}
_STEP_FIELDS |= {"uses_defect": bool}
STEP_STATE = np.dtype((np.record, list(_STEP_FIELDS.items())))

OPTIONS = ContinuationOptions(1e-3, min_step=1e-11, max_step=0.02, max_angle=0.1, max_correction_fraction=0.05)
# How far a chord may lie from the curve, since results are polylines.
_MAX_CHORD_ERROR = 5e-5
# A larger Newton correction may have reached another curve, however long the step.
_MAX_CORRECTION = 1e-4
# A change of orientation is a jump to a neighbouring curve, unless it persists at this step length: then curves cross.
_CROSSING_STEP = 9e-6
# A step towards a bound covers at most this fraction of the distance, so that the final step is not tiny.
_APPROACH_FRACTION = 0.7
# If a step onto a bound fails from this distance, the model is singular on the bound.
_SINGULAR_BOUND_DISTANCE = 1e-7
# A tangent with a smaller component is parallel to the bound.
_MIN_TANGENT_COMPONENT = 1e-7
# In asinh coordinates, a frequency or state of 1e10 times its scale.
_MAX_COORDINATE = 6.0
# The number of steps over which progress is measured.
_STAGNATION_STEP_COUNT = 400
# A curve that advances less in those steps is converging to a singularity of the model.
_STAGNATION_DISTANCE = 1e-3
# A Hopf curve that stops below this asinh frequency is at its Bogdanov-Takens point.
TAKENS_W = 1e-3
# The maximum distance of a curve from the Hermite interpolant of its segment.
MAX_INTERPOLATION_ERROR = 1e-4
# An upper bound on segment lengths, with which a search can skip distant segments.
_MAX_SEGMENT_LENGTH = 1.1 * OPTIONS.max_step


@kernel
def correct_or_continue(
    work: Workspace,
    columns: Ints,
    newton: NewtonOptions,
    states: Records,
    points: Floats,
    tangents: Floats,
    properties: Records,
) -> int:
    """Continue the curve from row 0 with the step state `states[0]`, and return the index in `Termination`.

    If `states` is empty, correct each point in place instead, for the problem in its column of `columns`, and replace
    its normal by the tangent. As one kernel, the two have the corrector compiled once.
    """
    while len(states):
        problem = unpack_problem(columns[:, 0])
        termination = _advance_step(problem, work.vectors, states[0], points, tangents, properties)
        if termination != CONTINUE:
            return termination
        row = states[0].last + 1
        correct_point(work, problem, points[row], CORRECTOR, properties[row])
    for row in range(len(points)):
        for i in range(points.shape[1]):
            work.vectors[NORMAL, i] = tangents[row, i]
        correct_point(work, unpack_problem(columns[:, row]), points[row], newton, properties[row])
        for i in range(points.shape[1]):
            tangents[row, i] = work.vectors[TANGENT, i]
    return CONTINUE


@kernel
def advance_step(
    columns: Ints, vectors: Floats, states: Records, points: Floats, tangents: Floats, properties: Records
) -> int:
    """Accept or reject the pending row and predict the next. Return the index in `Termination`, or CONTINUE.

    The caller then corrects the pending row in the hyperplane NORMAL, and stores its TANGENT.
    """
    return _advance_step(unpack_problem(columns), vectors, states[0], points, tangents, properties)


@inner
def _advance_step(
    problem: BifurcationProblem, vectors: Floats, state: Any, points: Floats, tangents: Floats, properties: Records
) -> int:
    if state.closing:
        state.closing = False
        if _has_closed(points, tangents, properties, state.last):
            return _CLOSED
    elif state.step == 0:
        state.step = OPTIONS.initial_step
        for i in range(points.shape[1]):
            vectors[CURVATURE, i] = 0.0
    elif state.length > 0:
        termination = _evaluate_step(problem, vectors, state, points, tangents, properties)
        if termination != CONTINUE or state.closing:
            return termination
    if state.last >= len(points) - 2:
        # No step is pending, so continuation can resume in longer arrays.
        state.length = 0.0
        return _TOO_LONG
    return _predict_point(problem, vectors, state, points, tangents[state.last])


@inner
def _predict_point(problem: BifurcationProblem, vectors: Floats, state: Any, points: Floats, tangent: Floats) -> int:
    current, prediction = points[state.last], points[state.last + 1]
    bound_index, bound, bound_distance = _find_next_bound(problem, current, tangent)
    if bound_distance < OPTIONS.min_step:
        return _ZERO_FREQUENCY if bound_index == W1 else _EDGE
    hits_bound = bound_distance <= state.step
    length = bound_distance if hits_bound else min(state.step, _APPROACH_FRACTION * bound_distance)
    state.length, state.bound_index, state.bound = length, bound_index if hits_bound else _NO_BOUND, bound
    for i in range(len(current)):
        prediction[i] = current[i] + length * (tangent[i] + 0.5 * length * vectors[CURVATURE, i])
        vectors[NORMAL, i] = (math.copysign(1.0, tangent[i]) if i == bound_index else 0.0) if hits_bound else tangent[i]
    if hits_bound:
        prediction[bound_index] = bound
    for i in range(len(current)):
        vectors[TRIAL, i] = prediction[i]
    return CONTINUE


@inner
def _evaluate_step(
    problem: BifurcationProblem, vectors: Floats, state: Any, points: Floats, tangents: Floats, properties: Records
) -> int:
    """Accept or reject the pending step, and set the length of the next."""
    last, length, hits_bound = state.last, state.length, state.bound_index != _NO_BOUND
    current, candidate, tangent = points[last], points[last + 1], tangents[last]
    error_ratio = _compute_error_ratio(vectors, candidate, tangent, length)
    has_flipped = properties[last + 1].orientation != properties[last].orientation and length > _CROSSING_STEP
    if has_flipped and state.uses_defect:
        has_flipped = may_skip_folds(length, _compute_defect(current, candidate, tangent, vectors[TANGENT]))
    if has_flipped or not properties[last + 1].error < NEWTON_TOLERANCE:
        error_ratio = math.inf
    state.step = compute_next_step(length, error_ratio, OPTIONS)
    if not is_step_accepted(error_ratio):
        is_singular = hits_bound and abs(state.bound - current[state.bound_index]) < _SINGULAR_BOUND_DISTANCE
        if is_singular or state.step < OPTIONS.min_step:
            return _classify_stall(problem, current)
        return CONTINUE
    state.last = last = last + 1
    for i in range(len(current)):
        tangents[last, i] = vectors[TANGENT, i]
        vectors[CURVATURE, i] = (tangents[last, i] - tangent[i]) / length
    if hits_bound:
        candidate[state.bound_index] = state.bound
        return _ZERO_FREQUENCY if state.bound_index == W1 else _EDGE
    covered = 0.0
    for i in range(len(current)):
        if abs(candidate[i]) > _MAX_COORDINATE:
            return _EDGE if _classify_stall(problem, candidate) == _EDGE else _UNBOUNDED
        covered += abs(candidate[i] - points[max(last - _STAGNATION_STEP_COUNT, 0), i])
    if last > _STAGNATION_STEP_COUNT and covered < _STAGNATION_DISTANCE:
        return _classify_stall(problem, candidate)
    regularity = properties[last].regularity
    if last > 1 and regularity < properties[last - 1].regularity:
        # A long step over a shallow crossing can reach the other curve with no change of orientation.
        distance = length * regularity / (properties[last - 1].regularity - regularity)
        if distance < _CROSSING_STEP / 2:
            # Near the crossing the tangent is rounding error, so one step passes it with a margin on both sides.
            state.step = _CROSSING_STEP
        else:
            state.step = min(state.step, _APPROACH_FRACTION * distance, distance - _CROSSING_STEP / 3)
    if last > 3:
        fraction, distance = _project_query(points, tangents, last - 1, points[0], points[last + 1])
        state.closing = 0 < fraction <= 1 and distance < MAX_INTERPOLATION_ERROR
        for i in range(len(current)):
            vectors[NORMAL, i] = candidate[i] - current[i]
    return CONTINUE


@inner
def _find_next_bound(problem: BifurcationProblem, point: Floats, tangent: Floats) -> tuple[int, float, float]:
    """The coordinate that first reaches a bound along the tangent, that bound, and the distance to it."""
    bound_index, bound, bound_distance = 0, 0.0, math.inf
    for i in range(3 if problem.first.kind == HOPF else 2):
        if abs(tangent[i]) > _MIN_TANGENT_COMPONENT and not (i == W1 and tangent[i] > 0):
            target = MIN_W if i == W1 else 1.0 if tangent[i] > 0 else 0.0
            if (target - point[i]) / tangent[i] < bound_distance:
                bound_index, bound, bound_distance = i, target, (target - point[i]) / tangent[i]
    return bound_index, bound, bound_distance


@inner
def _compute_error_ratio(vectors: Floats, point: Floats, tangent: Floats, length: float) -> float:
    """Return `length` over the longest step whose angle, chord error and correction are within their limits."""
    if not (-EDGE_TOLERANCE <= point[X] <= 1 + EDGE_TOLERANCE and -EDGE_TOLERANCE <= point[Y] <= 1 + EDGE_TOLERANCE):
        return math.inf
    angle, correction = 0.0, 0.0
    for i in range(len(point)):
        angle += (vectors[TANGENT, i] - tangent[i]) ** 2
        correction += (point[i] - vectors[TRIAL, i]) ** 2
    chord_error = length / 8 * math.hypot(vectors[TANGENT, X] - tangent[X], vectors[TANGENT, Y] - tangent[Y])
    allowed = min(OPTIONS.max_correction_fraction * length, _MAX_CORRECTION) + OPTIONS.min_step
    # The chord error and the correction are quadratic in the step.
    squared = max(chord_error / _MAX_CHORD_ERROR, math.sqrt(correction) / allowed)
    return max(math.sqrt(angle) / OPTIONS.max_angle, math.sqrt(squared))


@inner
def _compute_defect(start: Floats, end: Floats, start_tangent: Floats, end_tangent: Floats) -> float:
    """Return the distance of `end` from its prediction by the trapezoidal rule."""
    squared_length, squared_defect = 0.0, 0.0
    for i in range(len(start)):
        squared_length += (end[i] - start[i]) ** 2
    for i in range(len(start)):
        squared_defect += (end[i] - start[i] - math.sqrt(squared_length) * (start_tangent[i] + end_tangent[i]) / 2) ** 2
    return math.sqrt(squared_defect)


@inner
def _classify_stall(problem: BifurcationProblem, point: Floats) -> int:
    for axis in range(1 if problem.first.kind == NO_ROOT else 2):
        if min(point[axis], 1 - point[axis]) < SINGULAR_EDGE_DISTANCE:
            return _EDGE
    return _ZERO_FREQUENCY if problem.first.kind == HOPF and point[W1] < TAKENS_W else _STALLED


@inner
def _has_closed(points: Floats, tangents: Floats, properties: Records, last: int) -> bool:
    """Return whether the last step passed through the first point. If so, end the step there."""
    corrected = points[last + 1]
    distance = properties[last + 1].error
    for i in range(len(corrected)):
        distance += abs(corrected[i] - points[0, i])
    if not distance < CURVE_RESOLUTION:
        return False
    for i in range(len(corrected)):
        points[last, i], tangents[last, i] = points[0, i], tangents[0, i]
    return True


@inner
def _project_query(
    points: Floats, tangents: Floats, segment: int, query: Floats, nearest: Floats
) -> tuple[float, float]:
    """Return the fraction of the chord at which `query` lies, and its distance from the Hermite interpolant.

    `nearest` receives the interpolant's point in the hyperplane through `query` that is normal to the chord.
    """
    squared, fraction = TINY, 0.0
    for i in range(len(query)):
        chord = points[segment + 1, i] - points[segment, i]
        squared += chord * chord
        fraction += chord * (query[i] - points[segment, i])
    fraction /= squared
    t, length, along = min(max(fraction, 0.0), 1.0), math.sqrt(squared), 0.0
    for i in range(len(query)):
        chord = points[segment + 1, i] - points[segment, i]
        deviation = (1 - t) * (length * tangents[segment, i] - chord) - t * (length * tangents[segment + 1, i] - chord)
        nearest[i] = t * (1 - t) * deviation
        along += nearest[i] * chord / squared
    distance = 0.0
    for i in range(len(query)):
        nearest[i] += points[segment, i] + (t - along) * (points[segment + 1, i] - points[segment, i])
        distance += (nearest[i] - query[i]) ** 2
    return fraction, math.sqrt(distance)


@kernel
def locate_queries(points: Floats, tangents: Floats, queries: Floats, nearest: Floats, results: Floats) -> None:
    """For each query near the curve, store its projection in `nearest`, and its position and distance in `results`."""
    for row in range(len(queries)):
        segment, best, results[row, 1] = 0, -1, MAX_INTERPOLATION_ERROR
        while segment < len(points) - 1:
            gap = 0.0
            for i in range(points.shape[1]):
                gap += (points[segment, i] - queries[row, i]) ** 2
            skipped = int(math.sqrt(gap) / _MAX_SEGMENT_LENGTH) if gap < len(points) ** 2 else len(points)
            if skipped == 0:
                distance = _project_query(points, tangents, segment, queries[row], nearest[row])[1]
                if distance < results[row, 1]:
                    best, results[row, 1] = segment, distance
            segment += max(skipped, 1)
        if best >= 0:
            fraction = _project_query(points, tangents, best, queries[row], nearest[row])[0]
            results[row, 0] = best + min(max(fraction, 0.0), 1.0)
