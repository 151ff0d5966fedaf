"""Where two branches meet: the first step off a bifurcation point, and the end on a more symmetric branch."""

import math
from collections.abc import Callable

from hopfline.continuation.folds import SEPARATION_STEP
from hopfline.continuation.problem import BranchNode
from hopfline.continuation.stepper import SHORT_STEP
from hopfline.continuation.termination import Termination
from hopfline.numerics.arrays import Floats
from hopfline.numerics.step_control import ContinuationOptions

# A branch approaches a more symmetric one if its tangent misses that by less than this fraction of the distance.
MAX_APPROACH_SINE = 0.3
# Closer to a bifurcation, the critical exponent is smaller than the discretisation error.
_MIN_INITIAL_STEP = 1e-5
# A smaller component of the tangent can be solver noise in a symmetry that the whole branch has.
_MIN_ASYMMETRY_RATE = 0.01


def leave_bifurcation(
    origin: BranchNode, options: ContinuationOptions, is_expected: Callable[[BranchNode], bool]
) -> tuple[BranchNode, float] | Termination:
    """Return the first node and its step length, shortened until the node `is_expected`; or why there is none."""
    problem, length = origin.problem, options.initial_step
    result, failure = None, Termination.STALLED

    def is_admissible(solution: Floats) -> bool:
        nonlocal failure
        failure = failure if problem.is_in_window(solution) else Termination.EDGE
        return problem.is_in_window(solution)

    while length > (_MIN_INITIAL_STEP if result else SEPARATION_STEP):
        # The tangent is only transverse to the other branch, so a short step may need a large correction.
        max_correction = options.max_correction_fraction * length if length > SHORT_STEP else options.initial_step
        prediction = origin.vector + length * origin.tangent
        if attempt := problem.attempt_step(prediction, origin.tangent, None, max_correction, is_admissible):
            result = attempt.node, length
            if is_expected(attempt.node):
                break
        length *= options.step_reduction**2
    return result or failure


def estimate_distance_to_symmetry(node: BranchNode) -> float:
    """Return the arclength after which the tangent meets a more symmetric state, or inf."""
    distance = math.inf
    for squared_size, overlap, squared_rate in node.problem.measure_asymmetries(node.vector, node.tangent):
        min_approach = math.sqrt((1 - MAX_APPROACH_SINE**2) * squared_size * squared_rate)
        if squared_rate > _MIN_ASYMMETRY_RATE**2 and -overlap > min_approach > 0:
            distance = min(distance, -overlap / squared_rate)
    return distance
