"""The support and the parity of convolution kernels."""

import functools

import numpy as np
import symengine as se

from hopfline.model.kernels.kernel_integrals import get_radial_densities, match_exponential_sum
from hopfline.model.kernels.kernel_segments import Density, split_at_corners
from hopfline.model.tape import build_tape, evaluate_tape
from hopfline.model.terms import Convolution, SpatialOperator, T
from hopfline.runtime.errors import InputError

# A kernel without a radius is truncated where it has decayed by exp(-this), which is rounding level.
_CUTOFF_EXPONENT = 36.0
# Added for each power of the distance that multiplies the exponential.
_CUTOFF_EXPONENT_PER_POWER = 4.0
# Relative difference below which the two sides of a kernel are equal.
_PARITY_RTOL = 1e-12
# The two sides of a kernel are compared at these distances, 1% apart, which cover any unit of length.
_COMPARED_DISTANCES = np.geomspace(1e-15, 1e15, 7000)


@functools.lru_cache(maxsize=64)
def get_truncated_densities(convolution: Convolution, dimension: int) -> tuple[Density, ...]:
    """Return the radial densities, each with a finite limit. Their number depends only on `dimension`."""
    return tuple(map(_truncate_density, get_radial_densities(convolution, dimension)))


def _truncate_density(density: Density) -> Density:
    if density.upper_limit is not None:
        return density
    if (support_end := split_at_corners(density)[-1].end) is not None:
        return Density(density.function, support_end)
    parts = match_exponential_sum(density.function)
    if not parts or any((rate != 0) == (curvature != 0) for *_, rate, curvature in parts):
        raise InputError(
            "Only an exponential or a Gaussian kernel can do without a radius. Write convolve(K, u, radius=R), with "
            "an R beyond which K is negligible."
        )
    radii = set()
    for _, power, rate, curvature in parts:
        cutoff = _CUTOFF_EXPONENT + _CUTOFF_EXPONENT_PER_POWER * power
        radii.add(cutoff / rate if rate != 0 else se.sqrt(-2 * cutoff / curvature))
    # A smooth approximation of the maximum.
    return Density(density.function, se.Add(*(radius**8 for radius in radii)) ** se.Rational(1, 8))


@functools.lru_cache(maxsize=64)
def compute_parity(convolution: Convolution) -> int:
    """Return 1 if the one-dimensional kernel is even for all parameter values, -1 if it is odd, and else 0."""
    sides = [density.function for density in get_radial_densities(convolution, 1)]
    symbols = sorted(set().union(*(side.free_symbols for side in sides)) - {T}, key=str)
    generic_values = np.random.default_rng(0).uniform(0.7, 1.3, len(symbols))
    inputs = np.column_stack([_COMPARED_DISTANCES, np.tile(generic_values, (len(_COMPARED_DISTANCES), 1))])
    right, left = np.nan_to_num(evaluate_tape(build_tape([T, *symbols], sides), inputs).T, posinf=0.0, neginf=0.0)
    if sides[0] != sides[1] and not (right.any() or left.any()):
        return 0
    tolerance = _PARITY_RTOL * np.maximum(np.abs(right), np.abs(right).max() * _PARITY_RTOL)
    return next((sign for sign in (1, -1) if np.all(np.abs(left / 2 - sign * right / 2) <= tolerance)), 0)


def is_odd(action: SpatialOperator, dimension: int, axis: int = 0) -> bool:
    """Whether `action` maps an even function of coordinate `axis` to an odd one."""
    has_odd_kernel = dimension == 1 and isinstance(action.integral, Convolution) and compute_parity(action.integral) < 0
    return bool(action[axis] % 2) != has_odd_kernel  # type: ignore[operator]
