"""Newton's method for a rough initial guess, whose error cannot be reduced by a shorter continuation step."""

import numpy as np

from hopfline.continuation.problem import Problem
from hopfline.numerics.arrays import Floats

# Bounds the cost of a guess that is near no solution.
_MAX_ITERATIONS = 25
_MIN_DAMPING = 1 / 64
# From a full step below this norm on, the chord method is tried again.
_CHORD_STEP_NORM = 1e-3


@np.errstate(all="ignore")
def solve_from_guess(problem: Problem, guess: Floats, constraint_normal: Floats) -> Floats | None:
    """Solve F(x) = 0 with constraint_normal @ (x - guess) = 0, or return None.

    Where the chord method fails, each iteration takes a new Jacobian, and is damped until the next correction with that
    Jacobian is shorter. Unlike the norm of the residual, this test (Deuflhard's) is invariant under scaling of F.
    """
    vector, damping, step_norm = guess, 1.0, 0.0
    for _ in range(_MAX_ITERATIONS):
        is_near = step_norm < _CHORD_STEP_NORM and damping == 1
        if is_near and (solution := problem.correct_prediction(vector, constraint_normal)) is not None:
            return solution
        solve = problem.compute_jacobian(vector).factor_bordered(constraint_normal)
        step = solve(np.append(problem.compute_residual(vector), 0.0))
        step_norm, damping = problem.compute_norm(step), min(2 * damping, 1.0)
        while True:
            residual = np.append(problem.compute_residual(vector - damping * step), 0.0)
            if np.isfinite(residual).all() and problem.compute_norm(solve(residual)) <= (1 - damping / 4) * step_norm:
                break
            if (damping := damping / 2) < _MIN_DAMPING:
                return None
        vector = vector - damping * step
    return None
