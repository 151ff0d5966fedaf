"""The convergence test of Newton's method, and the weighted norm in which it measures steps.

`check_convergence` and the norm are branch-free, so they take scalars in a kernel, and scalars or arrays in Python.
"""

import math
from typing import Any

from numba.extending import register_jitable

# Results of `check_convergence`, from best to worst. A chord method updates its Jacobian from SLOW on.
CONVERGED, CONTRACTING, SLOW, DIVERGING = range(4)

# At a larger ratio of successive steps, the Jacobian is outdated or singular, or rounding error dominates.
_SLOW_RATE = 0.2
# At a larger ratio, no affordable number of iterations converges.
_DIVERGENCE_RATE = 0.9
# The remaining error is step * rate / (1 - rate). This factor allows for a rate that is measured only once.
_SAFETY_FACTOR = 3.0
# With an inexact Jacobian, a fast first rate does not last. So a step must be within this factor of the tolerance.
_MAX_EXTRAPOLATION = 1e3
# The chord method stops at this fraction of the grid's tolerance, so that its error is negligible beside the grid's.
_CONVERGENCE_FRACTION = 1e-3
# If rounding stops the convergence, this fraction suffices.
_NOISE_FRACTION = 3e-2
# A tighter tolerance refines the grid, but does not tighten the chord method.
_MIN_GRID_TOLERANCE = 1e-7
# Bounds on the cost of one continuation step. A shorter step is cheaper than more iterations.
MAX_CHORD_ITERATIONS = 14
_MAX_CHORD_JACOBIANS = 4


@register_jitable
def compute_weighted_error(change: Any, value: Any, scale: Any) -> Any:
    """Return |change| / (scale + |value|). Comparing it with rtol tests |change| <= atol + rtol * |value|.

    The absolute tolerance atol = rtol * `scale` follows the units of the variable.
    """
    return abs(change) / (scale + abs(value))


@register_jitable
def check_convergence(step_norm: Any, previous_norm: Any, tolerance: Any, noise_level: Any) -> Any:
    """Classify an iteration by the weighted norms of its step and of the previous one, which is inf at first.

    It has CONVERGED if the error after this step is estimated to be within `tolerance`, or if steps within
    `noise_level` have stopped shrinking. A `step_norm` that is not finite is DIVERGING.
    """
    is_fast = step_norm < _SLOW_RATE * previous_norm
    is_contracting = step_norm < _DIVERGENCE_RATE * previous_norm
    is_close = (step_norm <= _MAX_EXTRAPOLATION * tolerance) & (previous_norm < math.inf)
    is_accurate = is_close & (_SAFETY_FACTOR * step_norm * step_norm <= tolerance * previous_norm)
    is_stagnant = (step_norm >= _SLOW_RATE * previous_norm) & (step_norm <= noise_level)
    has_converged = (step_norm <= tolerance) | is_accurate | is_stagnant
    return (DIVERGING - is_contracting - is_fast) * (1 - has_converged)


@register_jitable
def get_chord_tolerances(grid_tolerance: float) -> tuple[float, float]:
    """Return the `tolerance` and the `noise_level` of `check_convergence` for a discretized problem."""
    tolerance = max(grid_tolerance, _MIN_GRID_TOLERANCE)
    return _CONVERGENCE_FRACTION * tolerance, _NOISE_FRACTION * tolerance


@register_jitable
def has_chord_failed(status: int, jacobian_count: int) -> bool:
    """Return whether the chord method stops at `status`. Otherwise it updates its Jacobian from SLOW on."""
    return (status >= SLOW and jacobian_count == _MAX_CHORD_JACOBIANS) or (status == DIVERGING and jacobian_count > 1)
