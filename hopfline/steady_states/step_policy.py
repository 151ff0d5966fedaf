"""The rules that Newton's method and natural-parameter continuation apply to constant and nonuniform states alike.

The functions take scalars in a kernel, and arrays in Python. For a profile, a species' value is its norm or its mean.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from hopfline.numerics.step_control import MAX_ERROR_RATIO, ContinuationOptions

# The relative tolerance of Newton's method from a rough guess.
NEWTON_TOLERANCE = 1e-11
# A species that tends to zero has a scale of at least this fraction of its guess.
MIN_SCALE_FRACTION = 1e-12
# One iteration changes a species that keeps its sign by at most this factor.
MAX_DAMPING_FACTOR = 10.0
# A state is steady if its residual is below this fraction of the terms.
RESIDUAL_TOLERANCE = 1e-9

PATH_OPTIONS = ContinuationOptions(initial_step=0.1, min_step=1e-10, step_reduction=0.3, max_correction_fraction=0.2)
# Prevents division by the length of a path whose ends coincide.
MIN_PATH_LENGTH = 1e-14
# Limit on the weighted change of a species in one step.
_MAX_CHANGE = 0.25
# Two folds that are closer than this are not distinguished from a crossing of branches.
_MIN_FOLD_GAP = 1e-5


@register_jitable
def compute_corrector_scale(norm: Any, scale: Any, is_density: Any) -> Any:
    """Return the scale of a species in the corrector's norm. However small a density is, six digits must converge."""
    return np.minimum(scale, 1e6 * norm + scale * (1 - (is_density & (norm > 0))))


@register_jitable
def compute_error_ratio(change: Any, correction: Any, max_change: Any, step: Any, noise_level: float) -> Any:
    """Return a species' error ratio, from its weighted `change` and the `correction` of its predicted value.

    A species that hardly changes is judged against the `max_change` of all species, and the length of the `step`.
    """
    limit = PATH_OPTIONS.max_correction_fraction * (change + 0.1 * max_change + 0.01 * step) + noise_level
    return MAX_ERROR_RATIO * np.maximum(change / _MAX_CHANGE, correction / limit)


@register_jitable
def has_collapsed(previous: Any, current: Any, scale: Any) -> Any:
    """Return whether a density has jumped to a state without that species, or is about to underflow."""
    return (previous > 0) & ((current < 1e-4 * previous) | (current < 1e-40 * scale))


@register_jitable
def may_skip_folds(step: Any, defect: Any) -> Any:
    """Return whether a step that changes the sign of det F_U may have crossed the gap between two folds.

    The square of such a gap is about the `step` times the `defect` of the trapezoidal rule, which is inf if unknown.
    """
    return np.fmin(defect, step) * step >= _MIN_FOLD_GAP**2
