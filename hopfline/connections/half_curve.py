"""One direction of a curve of connecting orbits: its verified steps, its changes of stability, and its termination."""

from dataclasses import replace

import numpy as np

from hopfline.connections.conditions import ConnectionDegeneracy, evaluate_test_functions
from hopfline.connections.connection_problem import get_connection_problem, get_node_collocation
from hopfline.connections.degeneracies import (
    ConnectionTermination,
    classify_degeneracy,
    has_weak_focus,
    passes_equilibrium,
)
from hopfline.connections.double_zero import MAX_POINT_DISTANCE, build_root_pair, solve_root_pair
from hopfline.connections.saddle_node_loops import DegenerateNode
from hopfline.connections.stability import compute_limit_stability
from hopfline.connections.vertices import ConnectionVertex, build_point_vertex, build_vertex, measure_arc_distance
from hopfline.continuation.problem import BranchNode, BranchSegment, UnresolvedError
from hopfline.continuation.stepper import Stepper
from hopfline.continuation.termination import Termination
from hopfline.numerics.arrays import Floats
from hopfline.numerics.bracketing import find_root
from hopfline.numerics.step_control import ContinuationOptions, compute_next_step, is_step_accepted
from hopfline.results.branch import CurveTermination
from hopfline.results.distance import compute_branch_scales, measure_range_distance
from hopfline.results.value_ranges import has_negative_density

_OPTIONS = ContinuationOptions(0.05, min_step=1e-6, max_step=0.4, max_angle=0.4, max_correction_fraction=0.2)
# Maximum step in the window. A longer step can skip a pair of changes of stability.
_MAX_PARAMETER_STEP = 0.06
# The allowed error of the curve, as a multiple of the accuracy for which its layout is adapted.
_ERROR_SAFETY_FACTOR = 100.0
# If a finer layout moves the curve by more than half that, the accuracy is multiplied by this.
_TIGHTENING_FACTOR = 0.03
_MAX_TIGHTENINGS = 3
# The error of the cubic between two nodes has this order in the step length.
_ARC_ERROR_ORDER = 4
# Events are located to this fraction of a step.
_EVENT_TOLERANCE = 1e-8
# A degeneracy is located from a node within this arclength of it.
_DEGENERACY_APPROACH = 0.02
# Bisections for a change of the unstable count.
_BISECTION_COUNT = 18
# An orbit has vanished below this fraction of its largest amplitude, if no Bogdanov-Takens point is found.
_ZERO_AMPLITUDE_FRACTION = 0.01
_MAX_RELATIVE_AMPLITUDE = 1e5
# A curve has converged to a point if a step is shorter than this fraction of the window.
_CONVERGED_DISTANCE = 1e-6
# It has stalled if this many steps together are.
_STALL_STEP_COUNT = 40
# A closed curve passes its first vertex within this fraction of the window, and of each species' variation.
_CLOSURE_DISTANCE, _CLOSURE_RANGE_DISTANCE = 1e-4, 0.1


class _EventError(Exception):
    """Newton's method failed inside a step."""


class HalfConnectionCurve:
    """The curve from `first` along its tangent. `unstable_counts` has an entry for each pair of adjacent `vertices`.

    `error` is the largest distance of a solution on a finer layout from the curve, as a fraction of the window.
    """

    def __init__(self, first: BranchNode) -> None:
        self.stepper, self.vertices = Stepper(first, _OPTIONS), [build_vertex(first)]
        self.unstable_counts: list[int | None] = []
        self.end: str | None = None
        self.loop: DegenerateNode | None = None
        self.error, self._tightening_count, self._extra_cost = 0.0, 0, 0.0
        self._max_error = _ERROR_SAFETY_FACTOR * get_connection_problem(first).accuracy
        self._test_values = evaluate_test_functions(get_node_collocation(first))

    @property
    def cost(self) -> float:
        return self.stepper.cost + self._extra_cost

    def trace(self, budget: float, unstable_cost_limit: float) -> bool:
        """Return whether the cost since the curve last bounded a stable orbit exceeded `unstable_cost_limit`."""
        cost_at_boundary = 0.0
        while self.end is None:
            if self.vertices[-1].stability.unstable_count == 0:
                cost_at_boundary = self.cost
            if (is_over_limit := self.cost - cost_at_boundary > unstable_cost_limit) or self.cost >= budget:
                self.end = Termination.BUDGET
                return is_over_limit
            try:
                self._take_step()
            except UnresolvedError:
                self.end = Termination.UNDER_RESOLVED
            except (_EventError, np.linalg.LinAlgError):
                self.stepper.reject_step()
            self.end = self.end or self.stepper.termination
        if self.end in (Termination.STALLED, Termination.UNDER_RESOLVED):
            orbit = get_node_collocation(self.stepper.head)
            if has_weak_focus(orbit):
                self.end = ConnectionTermination.NONHYPERBOLIC
        return False

    def _take_step(self) -> None:
        stepper = self.stepper
        step = stepper.propose_step(_MAX_PARAMETER_STEP / (np.linalg.norm(stepper.head.tangent[-2:]) or 1.0))
        if step is None:
            return
        test_values = evaluate_test_functions(get_node_collocation(step.segment.end))
        loop, segment = self._locate_degeneracy(step.segment, test_values), step.segment
        if loop is not None:
            segment = BranchSegment(segment.start, loop.node)
            if (distance := segment.problem.compute_norm(segment.chord)) > _DEGENERACY_APPROACH:
                # Adapt the layout just before the degeneracy, and locate it again from there.
                stepper.step_length = distance - max(_DEGENERACY_APPROACH / 2, distance**2)
                return
        last = build_vertex(segment.end)
        error = self._measure_error(segment, last, 0.5)
        if not is_step_accepted(self._to_error_ratio(error)) and not self._excuse_error(segment, last, error):
            return
        for vertex, unstable_count in self._locate_count_changes(segment, last):
            self.vertices.append(vertex)
            self.unstable_counts.append(unstable_count)
        self.error, self._test_values = max(self.error, error), test_values
        stepper.accept_step(step)
        stepper.step_length = min(
            stepper.step_length, compute_next_step(step.length, self._to_error_ratio(error), _OPTIONS)
        )
        if loop is None:
            self.end = self._check_termination(segment.end)
        else:
            self.end = classify_degeneracy(*loop)
            self.loop = loop if self.end == ConnectionTermination.SADDLE_NODE_LOOP else None

    def _to_error_ratio(self, error: float) -> float:
        return (error / self._max_error) ** (1 / _ARC_ERROR_ORDER)

    def _measure_error(self, segment: BranchSegment, last: ConnectionVertex, fraction: float) -> float:
        """Solve at `fraction` of the step on a finer layout, and return the distance from the reported arc."""
        fine = segment.problem.refine_grid()
        prediction, tangent = fine.transfer_pair(*segment.interpolate(fraction), segment.problem)
        solution, self._extra_cost = (
            fine.correct_prediction(prediction, fine.weights * tangent),
            self._extra_cost + fine.cost / 2,
        )
        return np.inf if solution is None else measure_arc_distance(self.vertices[-1], last, solution[-2:])

    def _excuse_error(self, segment: BranchSegment, last: ConnectionVertex, error: float) -> bool:
        """Shorten the step or refine the layout. Return True if neither can help, and the larger error must do."""
        layout_error = self._measure_error(segment, last, 1.0) if np.isfinite(error) else 0.0
        if not self._max_error / 2 < layout_error < np.inf:
            self.stepper.reject_step()
        elif self._tightening_count == _MAX_TIGHTENINGS:
            self._max_error = 4 * layout_error
            return error <= self._max_error
        else:
            head, self._tightening_count = self.stepper.head, self._tightening_count + 1
            problem = get_connection_problem(head)
            tighter = replace(problem, accuracy=_TIGHTENING_FACTOR * problem.accuracy)
            fixed_axis = next((axis for axis in (-2, -1) if head.vector[axis] in (0, 1)), None)
            if attempt := tighter.attempt_step(head.vector, head.tangent, fixed_axis):
                self.stepper.head, self.stepper.curvature = attempt.node, 0.0
                self.vertices[-1] = build_vertex(attempt.node)
        return False

    def _solve_node(self, segment: BranchSegment, prediction: Floats, direction: Floats) -> BranchNode:
        problem = segment.problem
        self._extra_cost += problem.cost / 2
        vector = problem.correct_prediction(
            prediction, problem.weights * direction, problem.compute_norm(segment.chord)
        )
        if vector is None or (node := problem.build_node(vector, segment.chord)) is None:
            raise _EventError
        return node

    def _locate_degeneracy(
        self, segment: BranchSegment, end_values: dict[ConnectionDegeneracy, float]
    ) -> DegenerateNode | None:
        """Return the first zero of a test function. Beyond one, solutions exist but do not connect the saddles."""
        brackets = {key: (self._test_values[key], value) for key, value in end_values.items() if value < 0}
        if not brackets:
            return None
        if not all(0 < before < np.inf for before, _ in brackets.values()):
            raise _EventError
        degeneracy = min(brackets, key=lambda key: brackets[key][0] / (brackets[key][0] - brackets[key][1]))
        problem = get_connection_problem(segment.end)

        def evaluate(fraction: float) -> float:
            self._extra_cost += problem.cost / 2
            if (vector := segment.solve(fraction)) is None:
                raise _EventError
            return evaluate_test_functions(problem.get_collocation(vector))[degeneracy]

        fraction = find_root(evaluate, (0.0, 1.0), brackets[degeneracy], _EVENT_TOLERANCE)
        return DegenerateNode(self._solve_node(segment, segment.predict(fraction), segment.chord), degeneracy)

    def _locate_count_changes(
        self, segment: BranchSegment, last: ConnectionVertex
    ) -> list[tuple[ConnectionVertex, int | None]]:
        """Return the new vertices of a step, each with the unstable count before it."""
        problem, vertices = get_connection_problem(segment.end), []
        low, count = 0.0, self.vertices[-1].stability.unstable_count
        while count != last.stability.unstable_count:
            high, next_count = 1.0, last.stability.unstable_count
            for _ in range(_BISECTION_COUNT):
                middle = (low + high) / 2
                orbit = problem.get_collocation(segment.interpolate(middle)[0])
                if (middle_count := compute_limit_stability(orbit).unstable_count) == count:
                    low = middle
                else:
                    high, next_count = middle, middle_count
            # The count is also unknown within the rounding error of a neutral saddle.
            next_count = last.stability.unstable_count if next_count is None else next_count
            if high == 1:
                break
            # The equilibria and the position decide the count, so the correction must keep them.
            prediction, direction = segment.interpolate(high)
            direction[: problem.anchor.profile.size] = direction[-3] = 0.0
            vertices.append((build_vertex(self._solve_node(segment, prediction, direction)), count))
            low, count = high, next_count
        return [*vertices, (last, count)]

    def _check_termination(self, node: BranchNode) -> str | None:
        window, first, last = get_connection_problem(node).window, self.vertices[0], self.vertices[-1]
        if has_negative_density(window.model, first.state.ranges, last.state.ranges, node.problem.tolerance):
            return Termination.NEGATIVE
        if last.amplitude > _MAX_RELATIVE_AMPLITUDE * max(first.amplitude, 1.0):
            return Termination.UNBOUNDED
        if self._locate_zero_amplitude(node):
            return CurveTermination.EQUILIBRIUM
        if self._close_loop():
            return Termination.CLOSED
        positions = np.array([vertex.position for vertex in self.vertices[-_STALL_STEP_COUNT:]])
        if np.ptp(positions[-3:], axis=0).max() < _CONVERGED_DISTANCE and passes_equilibrium(
            get_node_collocation(node)
        ):
            return ConnectionTermination.SPLITS
        has_stalled = len(positions) == _STALL_STEP_COUNT and np.ptp(positions, axis=0).max() < _CONVERGED_DISTANCE
        return Termination.STALLED if has_stalled else None

    def _locate_zero_amplitude(self, node: BranchNode) -> bool:
        """Return whether the orbit is about to vanish. If that is at a Bogdanov-Takens point, add it as a vertex."""
        before, last = self.vertices[-2:]
        shrinkage = before.amplitude - last.amplitude
        if not np.linalg.norm(last.position - before.position) * last.amplitude < MAX_POINT_DISTANCE * shrinkage:
            return False
        problem, orbit = get_connection_problem(node), get_node_collocation(node)
        null = orbit.systems[0].compute_null_vectors(np.zeros(1, complex))[0][0].real * problem.layout.units
        guess = build_root_pair(
            problem.window, orbit.grid, orbit.unknowns.equilibria[:2].mean(axis=0), null, node.position
        )
        point = solve_root_pair(problem.window, orbit.grid, guess, 0.0, 0.0)
        if point is not None and np.linalg.norm(point.position - last.position) < 2 * MAX_POINT_DISTANCE:
            if not problem.is_in_window(point.position):
                return False
            equilibrium = problem.layout.to_coefficients(point.equilibrium)
            self.vertices.append(build_point_vertex(last, point.position, equilibrium))
            self.unstable_counts.append(last.stability.unstable_count)
            return True
        return last.amplitude < _ZERO_AMPLITUDE_FRACTION * max(vertex.amplitude for vertex in self.vertices)

    def _close_loop(self) -> bool:
        """If the last step passes the first vertex, end it there."""
        first, (before, last) = self.vertices[0], self.vertices[-2:]
        chord, offset = last.position - before.position, first.position - before.position
        if len(self.vertices) < 5 or not 0 < offset @ chord <= chord @ chord or chord @ first.direction <= 0:
            return False
        scales = compute_branch_scales([first.state])
        step_change = measure_range_distance(before.state.ranges, last.state.ranges, scales)
        is_closed = (
            measure_arc_distance(before, last, first.position) < _CLOSURE_DISTANCE
            and measure_range_distance(first.state.ranges, last.state.ranges, scales)
            < step_change + _CLOSURE_RANGE_DISTANCE
            and sum(
                np.linalg.norm(vertex.position - first.position) > _MAX_PARAMETER_STEP / 10 for vertex in self.vertices
            )
            > 2
        )
        if is_closed:
            self.vertices[-1] = first
        return bool(is_closed)
