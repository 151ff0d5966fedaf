"""The error limits of computed Floquet multipliers, and their conversion to the spectrum that continuation tests."""

import math
from collections.abc import Iterable

import numpy as np

from hopfline.continuation.problem import BlockSpectrum
from hopfline.numerics.arrays import Complexes

# No logarithm of a multiplier counts as more accurate.
MIN_MULTIPLIER_ERROR = 1e-9
# If the trivial multiplier is further than this from 1, the others are unreliable.
MAX_TRIVIAL_ERROR = 1e-2
# A multiplier at a smaller angle to the real axis is real: rounding splits a double one by about this much.
REAL_ANGLE_TOLERANCE = 1e-5
# Smaller multipliers of a matrix of norm 1 are lost in rounding error.
ROUNDING_MODULUS = 1e-13
# In orthogonal iteration, subdiagonal blocks below this count as zero.
DEFLATION_TOLERANCE = 1e-10
# The intervals' errors in the trivial multiplier mostly cancel. This fraction of their sum is counted.
UNCANCELLED_ERROR_FRACTION = 0.05


def sort_logarithms(logarithms: Iterable[complex]) -> Complexes:
    """Return the principal values by descending real part. A real multiplier has the angle 0 or pi exactly."""
    rows = []
    for logarithm in logarithms:
        angle = math.remainder(logarithm.imag, math.tau)
        angle = math.pi if abs(angle) > math.pi - REAL_ANGLE_TOLERANCE else angle
        rows.append((logarithm.real, 0.0 if abs(angle) < REAL_ANGLE_TOLERANCE else angle))
    return np.array([complex(*row) for row in sorted(rows, reverse=True)], complex)


def describe_multiplier_failure(trivial_error: float, has_converged: bool) -> str:
    """Return why the unstable count is unreliable, or an empty string."""
    if not trivial_error <= MAX_TRIVIAL_ERROR:
        return f"the trivial multiplier is {trivial_error:.1g} from 1"
    return "" if has_converged else "the multipliers did not converge"


def build_ordinary_spectrum(logarithms: Complexes, trivial_error: float, has_converged: bool) -> BlockSpectrum:
    """Return the spectrum of a model without space. `logarithms` are undefined unless `trivial_error` is finite."""
    exponents = {0: sort_logarithms(logarithms.tolist() if trivial_error < math.inf else [])}
    failure_reason = describe_multiplier_failure(trivial_error, has_converged)
    return BlockSpectrum(exponents, max(trivial_error, MIN_MULTIPLIER_ERROR), failure_reason, is_complete=True)
