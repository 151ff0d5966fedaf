"""The step-size controller of every continuation method.

A method measures each step by an error ratio: its length over the longest step that meets the method's limits. The
ratio is inf or nan if the corrector failed. The functions take scalars in a kernel, and scalars or arrays in Python.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

# A step with a larger error ratio is rejected.
MAX_ERROR_RATIO = 1.25
# The next step aims at this ratio, so that few are rejected.
_TARGET_ERROR_RATIO = 0.9
# The error ratio is extrapolated from one step, which is reliable only for a similar length.
_MAX_GROWTH = 2.0


class ContinuationOptions(NamedTuple):
    """Limits on steps, in a weighted norm in which the window's width and a relative change of 1 have length 1."""

    initial_step: float
    # Continuation stalls if a shorter step would be needed.
    min_step: float
    max_step: float = math.inf
    # The factor by which a rejected step is shortened.
    step_reduction: float = 0.5
    # Between the tangents at the two ends of a step, in radians.
    max_angle: float = math.inf
    # A Newton correction above this fraction of the step may have reached another branch.
    max_correction_fraction: float = math.inf


@register_jitable
def is_step_accepted(error_ratio: Any) -> Any:
    return error_ratio <= MAX_ERROR_RATIO


@register_jitable
def compute_next_step(step: Any, error_ratio: Any, options: ContinuationOptions) -> Any:
    """Return the length of the attempt that follows one of length `step`, whether accepted or rejected."""
    is_accepted = is_step_accepted(error_ratio)
    growth = _TARGET_ERROR_RATIO / np.fmax(error_ratio, _TARGET_ERROR_RATIO / _MAX_GROWTH)
    return np.minimum(step * (is_accepted * growth + (1 - is_accepted) * options.step_reduction), options.max_step)
