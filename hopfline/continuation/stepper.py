"""Predictor-corrector steps along a branch. Event location and branch switching are separate from them."""

import math
from typing import NamedTuple

from hopfline.continuation.problem import (
    BlockSpectrum,
    BranchNode,
    BranchSegment,
    Problem,
    StepAttempt,
    UnresolvedError,
    build_unit_row,
    transfer_node,
)
from hopfline.continuation.termination import Termination
from hopfline.numerics.arrays import Floats
from hopfline.numerics.step_control import MAX_ERROR_RATIO, ContinuationOptions, compute_next_step, is_step_accepted

# In a shorter step, the error of a grid outweighs the branch's curvature, and its exponents' change.
SHORT_STEP = 4e-3
# A branch that stalls this close to an edge has reached it: models are often singular there.
_SINGULAR_EDGE_DISTANCE = 1e-4
# A step that reduces a symmetry-breaking component below this ratio has jumped to a more symmetric branch.
_MIN_ASYMMETRY_RATIO = 0.027
# A natural-parameter step does not approach such a branch on purpose, so a smaller reduction already is a jump.
_MIN_NATURAL_ASYMMETRY_RATIO = 0.1
# `max_angle` bounds the error of the predicted tangent. The whole rotation in a step may be this multiple of it.
_MAX_ROTATION_RATIO = 1.5
# The error per length is expected to grow as it did in the last step, by at most this factor.
_MAX_ERROR_TREND = 1.5


class ContinuationResult(NamedTuple):
    """A continued branch. A node at which it starts or ends on another branch has an empty spectrum."""

    nodes: list[BranchNode]
    termination: Termination
    cost: float


class Step(NamedTuple):
    """A step within the error limits. `segment` and `curvature` are on the grid of its end."""

    segment: BranchSegment
    length: float
    error_ratio: float
    curvature: Floats
    changes_grid: bool


class Stepper:
    """Steps from the node `head` by pseudo-arclength, up to an edge of the window.

    With a `target`, it takes natural-parameter steps up to that position instead, and computes no spectra.
    """

    def __init__(self, head: BranchNode, options: ContinuationOptions, target: float | None = None) -> None:
        self.head, self.options, self.target = head, options, target
        self.step_length, self.cost = options.initial_step, 0.0
        self.termination: Termination | None = None
        # The derivative of the tangent by arclength.
        self.curvature: Floats | float = 0.0
        # The distance to the edge on which the pending step ends, if any.
        self._edge_distance = math.inf
        # The length that the pending step would have without `max_length`, and the last step's error ratio per length.
        self._uncapped_length, self._error_rate = 0.0, math.inf

    def propose_step(self, max_length: float = math.inf) -> Step | None:
        """Return a step for `accept_step` or `reject_step`, or None if it failed and is already rejected."""
        head, length = self.head, min(self.step_length, max_length)
        self.cost, self._uncapped_length = self.cost + head.problem.cost, self.step_length
        prediction, edge_index = self._clip_to_window(self.extrapolate(length))
        chord_length = head.problem.compute_norm(prediction - head.vector)
        self.step_length = min(length, chord_length)
        self._edge_distance = math.inf if edge_index is None else abs(prediction[edge_index] - head.vector[edge_index])
        if edge_index is not None and chord_length < self.options.min_step and self.target is None:
            self.termination = Termination.EDGE
            return None
        step = self._correct(prediction, edge_index if self.target is None else -1, chord_length)
        if step is None:
            self.reject_step()
        return step

    def accept_step(self, step: Step) -> None:
        # A second-order prediction would pass around a fold, where natural-parameter continuation must stop.
        self.head, self.curvature = step.segment.end, step.curvature if self.target is None else 0.0
        previous_rate, self._error_rate = self._error_rate, step.error_ratio / step.length or math.inf
        trend = min(max(self._error_rate / previous_rate, 1.0), _MAX_ERROR_TREND) if step.error_ratio else 1.0
        # A step that the caller has shortened does not limit the growth of the next.
        length = max(step.length, min(self._uncapped_length / 2, step.length / (2 * step.error_ratio or 1.0)))
        expected_ratio = min(trend * step.error_ratio * length / step.length, MAX_ERROR_RATIO)
        self.step_length = float(compute_next_step(length, expected_ratio, self.options))
        if self._edge_distance < math.inf:
            self.termination = Termination.EDGE

    def reject_step(self) -> None:
        self.step_length = float(compute_next_step(self.step_length, math.inf, self.options))
        if self._edge_distance < _SINGULAR_EDGE_DISTANCE:
            self.termination = Termination.EDGE
        elif self.step_length < self.options.min_step:
            self.termination = Termination.STALLED

    def extrapolate(self, length: float) -> Floats:
        """Return the second-order prediction at arclength `length` from the head."""
        return self.head.vector + length * (self.head.tangent + length / 2 * self.curvature)

    def _clip_to_window(self, prediction: Floats) -> tuple[Floats, int | None]:
        """Shorten a prediction to the first edge that it crosses. Also return the index of that edge's entry."""
        origin, edge_index = self.head.vector, None
        for index in range(-self.head.problem.axes, 0):
            position = prediction.item(index)
            edge = min(max(position, 0.0), self.target or 1.0)
            if edge != position:
                fraction = (edge - origin[index]) / (position - origin[index])
                prediction = origin + fraction * (prediction - origin)
                prediction[index], edge_index = edge, index
        return prediction, edge_index

    def _correct(self, prediction: Floats, fixed_index: int | None, length: float) -> Step | None:
        head, problem, is_natural = self.head, self.head.problem, self.target is not None
        allowed = self.options.max_correction_fraction * length + problem.tolerance

        def is_admissible(solution: Floats) -> bool:
            is_inside = fixed_index is not None or problem.is_in_window(solution)
            is_close = is_step_accepted(problem.compute_norm(solution - prediction) / allowed)
            min_ratio = _MIN_ASYMMETRY_RATIO if self.target is None else _MIN_NATURAL_ASYMMETRY_RATIO
            return is_inside and is_close and not _gains_symmetry(head, solution, min_ratio)

        direction = build_unit_row(prediction, -1) if is_natural else head.tangent
        # An intermediate iterate may overshoot the solution.
        max_distance = 2 * MAX_ERROR_RATIO * allowed
        attempt = problem.attempt_step(prediction, direction, fixed_index, max_distance, is_admissible, not is_natural)
        if attempt is None:
            return None
        end, correction = attempt.node, attempt.solution - prediction
        self.cost += end.spectrum.cost
        start, changes_grid = transfer_node(head, end.problem), end.problem is not problem
        error_ratio = problem.compute_norm(correction) / allowed
        # In a short step, the error of a new grid outweighs the rotation.
        if not changes_grid or length > SHORT_STEP:
            error_ratio = max(error_ratio, self._measure_rotation(attempt, start, length))
        if not is_step_accepted(error_ratio):
            return None
        if changes_grid:
            # A new grid rotates the tangent by itself, so the correction estimates the curvature better.
            curvature = (self.curvature + 2 / length**2 * correction) * (length > SHORT_STEP)
            curvature = end.problem.transfer_tangent(curvature, attempt.solution, problem)
        else:
            curvature = (end.tangent - start.tangent) / length
        return Step(BranchSegment(start, end), length, error_ratio, curvature, changes_grid)

    def _measure_rotation(self, attempt: StepAttempt, start: BranchNode, length: float) -> float:
        """Return the error ratio of the tangent at the end of a step. `start` is the head on the grid of that end."""
        head, end, max_angle = self.head, attempt.node, self.options.max_angle
        if end.problem is not head.problem:
            ratio = end.problem.compute_norm(end.tangent - start.tangent) / max_angle
            # The part of the rotation that the new grid causes is no error. Excluding it costs a factorization.
            if ratio <= 1 or not (solved := head.problem.build_node(attempt.solution, head.tangent, BlockSpectrum())):
                return ratio
            end = solved
        rotation = end.tangent - head.tangent
        angle, error = (
            head.problem.compute_norm(rotation),
            head.problem.compute_norm(rotation - length * self.curvature),
        )
        return max(angle / _MAX_ROTATION_RATIO, min(angle, error)) / max_angle


def continue_to_parameter(
    problem: Problem, vector: Floats, target: float, options: ContinuationOptions, max_steps: int
) -> ContinuationResult:
    """Correct `vector`, and increase its last entry to `target` by natural-parameter continuation.

    The last node has exactly that entry if it arrives. It stops early at a fold or at the end of the branch.
    """
    nodes, stepper, direction = [], None, build_unit_row(vector, -1)
    try:
        attempt = problem.attempt_step(vector, direction, -1, options.initial_step, with_spectrum=False)
        if attempt is None:
            return ContinuationResult([], Termination.STALLED, problem.cost)
        nodes, stepper = [attempt.node], Stepper(attempt.node, options, target)
        while stepper.termination is None and nodes[-1].vector[-1] < target and len(nodes) < max_steps:
            if step := stepper.propose_step():
                stepper.accept_step(step)
                nodes.append(stepper.head)
        termination = stepper.termination or (Termination.EDGE if len(nodes) < max_steps else Termination.TOO_LONG)
    except UnresolvedError:
        termination = Termination.UNDER_RESOLVED
    return ContinuationResult(nodes, termination, problem.cost + (stepper.cost if stepper else 0.0))


def _gains_symmetry(node: BranchNode, solution: Floats, min_ratio: float) -> bool:
    """Return whether a symmetry-breaking component of `node` has collapsed or changed sign in `solution`."""
    products, min_size = node.problem.measure_asymmetries(node.vector, solution), node.problem.tolerance**2
    return any(overlap < min_ratio * size and size > min_size for size, overlap, _ in products)
