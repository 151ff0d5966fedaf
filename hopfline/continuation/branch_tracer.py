"""Continue a branch of a `Problem`: combine steps, event location and branch switching within a budget."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hopfline.continuation import branch_switching, events, step_events
from hopfline.continuation.folds import MIN_PARAMETER_RATE, is_approaching_pitchfork
from hopfline.continuation.neutral_exponents import extend_neutral_family, verify_small_exponents
from hopfline.continuation.problem import (
    BlockSpectrum,
    BranchNode,
    BranchSeed,
    BranchSegment,
    CountBounds,
    UnresolvedError,
    transfer_node,
)
from hopfline.continuation.stepper import SHORT_STEP, ContinuationResult, Step, Stepper
from hopfline.continuation.termination import Termination
from hopfline.numerics.step_control import ContinuationOptions
from hopfline.runtime.cost_counter import get_recorded_cost

# Steps are longer than on equilibrium curves, since they cost more and intermediate values are solved for.
_OPTIONS = ContinuationOptions(0.02, min_step=1e-7, max_step=0.25, max_angle=0.3, max_correction_fraction=0.15)
# The maximum step in normalized parameters. A longer step can skip a pair of folds.
_MAX_PARAMETER_STEP = 0.04
# That maximum grows with the cost of a step, up to twice its value at this cost.
_EXPENSIVE_STEP_COST = 10.0
# A step exceeds the predicted distance to a crossing by at most this factor, so a narrow interval is not skipped.
_CROSSING_OVERSHOOT = 1.6
# A step covers at most this fraction of the distance to a more symmetric branch.
_APPROACH_FRACTION = 0.8
# At this distance the branch ends on the more symmetric one.
_ARRIVAL_DISTANCE = 4e-3
# The same if the unstable count shows that a bifurcation is still ahead.
_MIN_ARRIVAL_DISTANCE = 2e-5
# Within this arclength of a degenerate bifurcation, an exponent can be below its accuracy on an ordinary branch.
_MIN_FAMILY_ARCLENGTH = 0.25
# Locating and confirming a point costs about this many steps.
_STEPS_PER_EVENT = 5
# Two folds are identical if their positions and norms agree to this tolerance.
_SAME_FOLD_TOLERANCE = 1e-5
# In place of the norms, their periods may agree to this fraction of the period's change between successive folds.
_SAME_PERIOD_FRACTION = 1e-3


def continue_branch(seed: BranchSeed, budget: float) -> ContinuationResult:
    """Continue the branch from `seed` in the direction of its tangent."""
    return BranchTracer(seed).run(budget)


class BranchTracer(Stepper):
    """A branch under continuation. `nodes` includes the events; `head` is the last node that is not one.

    The constructor takes the first step, so that branches can be compared early. At a bifurcation, that step is
    shortened until its node satisfies `is_expected`. The branch ends once its nodes satisfy `has_overlap`.
    """

    def __init__(self, seed: BranchSeed, is_expected: Callable[[BranchNode], bool] = lambda node: True) -> None:
        tangent = seed.tangent / seed.problem.compute_norm(seed.tangent)
        super().__init__(BranchNode(seed.problem, seed.vector, tangent, BlockSpectrum()), _OPTIONS)
        self.nodes = [self.head] if seed.at_bifurcation else []
        self.arclength, self.measured_cost, self.arrival_distance = 0.0, 0.0, _ARRIVAL_DISTANCE
        self.count_bounds: CountBounds | None = None
        # The maximum length of the next step, if an exponent approaches the imaginary axis.
        self.crossing_limit = np.inf
        self.has_overlap: Callable[[list[BranchNode]], bool] = lambda nodes: False
        self._run_metered(lambda: self._leave_bifurcation(is_expected) if seed.at_bifurcation else self._correct_seed())

    @property
    def total_cost(self) -> float:
        """The larger of the estimated and the measured cost. Estimates are too low if a solver iterates for long."""
        return max(self.cost, self.measured_cost)

    @property
    def step_cost(self) -> float:
        return self.head.problem.cost + self.head.spectrum.cost

    def run(
        self, budget: float, should_continue: Callable[["BranchTracer"], bool] = lambda tracer: True
    ) -> ContinuationResult:
        """Step until termination. If `should_continue` is false before a step, terminate as if `budget` were spent."""
        while self.termination is None:
            if self.cost < budget and should_continue(self):
                self.step()
            else:
                self.termination = Termination.BUDGET
        return ContinuationResult(self.nodes, self.termination, self.cost)

    def step(self) -> None:
        """Attempt one step, unless the branch has terminated."""
        if self.termination is None:
            self._run_metered(self._take_step)

    def refine_endpoint(self, is_expected: Callable[[BranchNode], bool], budget: float) -> None:
        """Shorten the last step, onto another branch, until the node before it satisfies `is_expected`."""
        while self.termination == Termination.OTHER_BRANCH and not is_expected(self.head):
            nodes, head = self.nodes, self.head
            gap = _measure_distance(head, nodes[-1])
            self.arrival_distance = min(gap, self.arrival_distance) / 2
            if self.arrival_distance < _MIN_ARRIVAL_DISTANCE:
                return
            self.nodes, self.termination, self.step_length = nodes[:-1], None, gap / 2
            if self.run(budget).termination != Termination.OTHER_BRANCH:
                self.nodes, self.head, self.termination = nodes, head, Termination.OTHER_BRANCH
                return

    def replace_last_node(self, node: BranchNode) -> None:
        """Continue from `node` instead of the last node."""
        self.nodes[-1], self.head, self.curvature = node, node, 0.0

    def undo_step(self) -> None:
        """Undo the last step, which must contain no event, and shorten the next."""
        last = self.nodes.pop()
        self.replace_last_node(self.nodes[-1])
        self.termination, self.step_length = None, _measure_distance(last, self.head) / 2

    def _run_metered(self, action: Callable[[], None]) -> None:
        initial_cost = get_recorded_cost()
        try:
            action()
        except UnresolvedError:
            self.termination = Termination.UNDER_RESOLVED
        if self.termination in (Termination.STALLED, Termination.UNDER_RESOLVED):
            completed = self.head.problem.extrapolate_branch(self.nodes)
            self.nodes, self.termination = completed or (self.nodes, self.termination)
        self.measured_cost += get_recorded_cost() - initial_cost

    def _correct_seed(self) -> None:
        problem, tangent = self.head.problem, self.head.tangent
        rates = np.abs(tangent[-problem.axes :])
        fixed_index = int(rates.argmax()) - problem.axes if rates.any() else None
        if attempt := problem.attempt_step(self.head.vector, tangent, fixed_index):
            self._append_nodes((), verify_small_exponents(attempt.node, None))
        else:
            self.termination = Termination.STALLED

    def _leave_bifurcation(self, is_expected: Callable[[BranchNode], bool]) -> None:
        result = branch_switching.leave_bifurcation(self.head, self.options, is_expected)
        if isinstance(result, Termination):
            self.termination = result
        else:
            self._append_nodes((), verify_small_exponents(result[0], None))
            self.arclength = self.step_length = result[1]

    def _append_nodes(self, inner_nodes: Sequence[BranchNode], head: BranchNode) -> None:
        self.nodes += [*inner_nodes, head]
        self.head = head
        if inner_nodes:
            self.cost += _STEPS_PER_EVENT * len(inner_nodes) * self.step_cost
        bounds = head.spectrum.count_bounds
        bounds = events.compare_counts(self.count_bounds or bounds, bounds)[0]
        self.count_bounds = None if head.spectrum.failure_reason else bounds

    def _end_on_branch(self, node: BranchNode) -> None:
        self.nodes.append(node)
        self.termination = Termination.OTHER_BRANCH

    def _take_step(self) -> None:
        head, problem = self.head, self.head.problem
        distance = branch_switching.estimate_distance_to_symmetry(head)
        if distance <= min(self.arrival_distance, branch_switching.MAX_APPROACH_SINE * self.arclength):
            return self._end_on_branch(BranchNode(problem, self.extrapolate(distance), head.tangent, BlockSpectrum()))
        parameter_rate = max(MIN_PARAMETER_RATE, *map(abs, head.tangent[-problem.axes :].tolist()))
        max_parameter_step = _MAX_PARAMETER_STEP * (1 + min(problem.cost / _EXPENSIVE_STEP_COST, 1))
        max_length = min(_APPROACH_FRACTION * distance, max_parameter_step / parameter_rate, self.crossing_limit)
        if step := self.propose_step(max_length):
            self._resolve_events(step)

    def _resolve_events(self, step: Step) -> None:
        """Accept `step` with its events, or reject it if only a shorter one can resolve them."""
        end = step.segment.end
        if self.arclength > _MIN_FAMILY_ARCLENGTH:
            end = extend_neutral_family(self.nodes, end)
        end = verify_small_exponents(end, self.count_bounds)
        if end is not step.segment.end:
            step = step._replace(segment=BranchSegment(step.segment.start, end))
        located = step_events.locate_events(step, self.count_bounds, len(self.nodes) > 1 and _is_fold(self.nodes[-2]))
        if located is None:
            return self.reject_step()
        if located.endpoint:
            return self._end_on_branch(located.endpoint)
        if reason := located.failure_reason:
            self.nodes[-1] = replace(self.head, spectrum=replace(self.head.spectrum, failure_reason=reason))
        self.accept_step(step)
        self._append_nodes(located.nodes, end)
        self.arclength += step.length
        self.crossing_limit = _limit_step_to_crossing(step)
        self._check_termination(len(located.nodes))

    def _check_termination(self, inner_count: int) -> None:
        """Test the step that was just accepted, which has `inner_count` nodes before its end."""
        if self.has_overlap(self.nodes):
            self.termination = Termination.OTHER_BRANCH
            return
        closure = self._close_loop() if inner_count else None
        self.termination = closure or self.head.problem.check_termination(self.nodes) or self.termination
        if self.termination == Termination.HOMOCLINIC and inner_count:
            # The step is within the error of its limit, at which infinitely many points can accumulate.
            del self.nodes[-inner_count - 1 :]
            self.head = self.nodes[-1]

    def _close_loop(self) -> Termination | None:
        """A closed branch has folds. If one recurs, keep only the loop from it to itself."""
        folds = [index for index, node in enumerate(self.nodes) if _is_fold(node)]
        for index in folds[-3::-2]:
            if _is_same_fold(self.nodes[index], self.nodes[folds[-1]], self.nodes[folds[-2]]):
                self.nodes = [*self.nodes[index : folds[-1]], replace(self.nodes[folds[-1]], crossing=None)]
                return Termination.CLOSED
        return None


def _limit_step_to_crossing(step: Step) -> float:
    """Return the maximum length of the step after `step`, so that it cannot skip a brief crossing and return."""
    start, end = step.segment.start, step.segment.end
    step_count = events.estimate_steps_to_crossing(start.spectrum, end.spectrum)
    # Towards a pitchfork an exponent only touches zero. Short steps would end within the grid's error of that point.
    if is_approaching_pitchfork(step.segment, step_count):
        return np.inf
    # The more unstable a state is, the less it matters whether one exponent crosses and returns.
    return max(_CROSSING_OVERSHOOT * step.length * step_count, SHORT_STEP * (1 + end.spectrum.unstable_count))


def _is_fold(node: BranchNode) -> bool:
    return node.crossing is not None and node.crossing.is_fold


def _is_same_fold(earlier: BranchNode, last: BranchNode, between: BranchNode) -> bool:
    """Compare quantities that do not depend on the phase. The fold `between` shows which of them vary."""
    problem = last.problem
    if np.abs(earlier.position - last.position).max() >= _SAME_FOLD_TOLERANCE:
        return False
    # The period is the better test, since a sharp orbit is not resolved on the mesh of another phase.
    others = slice(-problem.invariant_count, -problem.axes)
    gap, variation = (np.abs(node.vector[others] - last.vector[others]).max(initial=0) for node in (earlier, between))
    if variation > problem.tolerance and gap < _SAME_PERIOD_FRACTION * variation:
        return True
    norms = [problem.compute_norm(transfer_node(node, problem).vector) for node in (earlier, last)]
    return abs(norms[0] - norms[1]) < 10 * _SAME_FOLD_TOLERANCE * norms[1]


def _measure_distance(node: BranchNode, other: BranchNode) -> float:
    return node.problem.compute_norm(transfer_node(other, node.problem).vector - node.vector)
