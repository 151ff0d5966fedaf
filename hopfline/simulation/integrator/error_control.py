"""Kernels that compare errors in time and in space with the tolerance.

A tolerance relative to the state would damp a small oscillation about a large equilibrium. Relative to the change per
step, a growth rate is as accurate at amplitude 1e-8 as at 1.
"""

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.numerics.tableau import STAGE_COUNT
from hopfline.runtime.jit import inner
from hopfline.simulation.integrator.equations import StageEquations
from hopfline.simulation.integrator.rates import apply_term_operator
from hopfline.simulation.integrator.species_stats import DENSITY_CUTOFF

# The spatial tail is relative to the variation in x, or to this fraction of the magnitude if that is larger.
MIN_RELATIVE_VARIATION = 0.01
# Detail in a species far below its scale can be the rounding error of a saturated term, such as 1 + tanh(-15).
_MIN_VARIATION_OF_SCALE = 1e-9
_RELATIVE_ROUNDING = 1e-13
# The fraction of the largest species, in units of their scales, whose rounding error reaches the others.
_COUPLING_FRACTION = 0.1
_TINY = 1e-290
# A density that can regrow has, at each point, this multiple of the tolerance as its relative error.
_LOCAL_TOLERANCE_FACTOR = 100.0
# Relative to its magnitude, a smaller density is not resolved further. It is two digits above the cutoff.
_MIN_RESOLVED_DENSITY = 100 * DENSITY_CUTOFF


@inner
def compute_error_ratio(errors: Floats, motions: Floats, stats: Floats, tolerance: float) -> float:
    """Return the maximum ratio of an error to its allowed value, or inf if an error is undefined."""
    max_ratio, max_magnitude = 0.0, 0.0
    for species in range(len(errors)):
        max_magnitude = max(max_magnitude, stats[species].magnitude / stats[species].scale)
    for species in range(len(errors)):
        entry = stats[species]
        # A signed species near zero is a difference of large terms, and has their rounding error.
        size = max(entry.magnitude, 0.0 if entry.is_density else _COUPLING_FRACTION * max_magnitude * entry.scale)
        # Earlier motion sets the scale at a turning point, but must not loosen the tolerance in a fast decay.
        scale = min(max(motions[species], entry.motion), 2 * motions[species])
        scale = min(scale, entry.magnitude) if entry.max_error_scale < np.inf else scale
        ratio = errors[species] / (tolerance * scale + _RELATIVE_ROUNDING * size + entry.noise_level + _TINY)
        if not ratio < np.inf:
            return np.inf
        max_ratio = max(max_ratio, ratio)
    return max_ratio


@inner
def compute_local_error_scale(density: float, magnitude: float) -> float:
    return _LOCAL_TOLERANCE_FACTOR * max(density, _MIN_RESOLVED_DENSITY * magnitude)


@inner
def compute_local_error_ratio(
    equations: StageEquations, rows: Floats, first_row: int, factor: float, stats: Floats, tolerance: float
) -> float:
    """Return the maximum error ratio at any point, among the densities that are scarce somewhere and can regrow.

    A species' error is `factor` times the mean modulus of its series `rows[species, first_row:]`.
    """
    max_ratio, spare = 0.0, len(equations.registers) - 1
    for species in range(len(stats)):
        entry, skipped_count = stats[species], rows.shape[1] - STAGE_COUNT
        negligible = DENSITY_CUTOFF * entry.magnitude + entry.noise_level + _TINY
        if entry.max_error_scale >= entry.magnitude:
            continue
        apply_term_operator(equations, entry.term, rows[species, skipped_count:], spare)
        for j in range(equations.interior):
            error = 0.0
            for stage in range(first_row - skipped_count, STAGE_COUNT):
                error += abs(equations.registers[spare, stage, j])
            scale = compute_local_error_scale(equations.registers[entry.term, STAGE_COUNT - 1, j], entry.magnitude)
            max_ratio = max(max_ratio, error / (tolerance * scale + negligible))
    return max_ratio * factor / (rows.shape[1] - first_row)


@inner
def measure_tails(expanded: Floats, start: int, stats: Floats) -> tuple[float, float]:
    """Return the largest tail of a spatial series, relative to its variation in x and to `max_error_scale`."""
    max_tail, max_strict_tail = 0.0, 0.0
    for species in range(len(expanded)):
        # The mean counts too, since a species that starts at zero has no size yet.
        size = max(stats[species].magnitude, abs(expanded[species, 0]))
        variation = max(MIN_RELATIVE_VARIATION * size, 1e-7 * stats[species].peak)
        variation = max(variation, _MIN_VARIATION_OF_SCALE * stats[species].scale)
        tail = 0.0
        for n in range(1, expanded.shape[1]):
            variation = max(variation, abs(expanded[species, n]))
            if n >= start:
                tail = max(tail, abs(expanded[species, n]))
        max_tail = max(max_tail, tail / variation)
        max_strict_tail = max(max_strict_tail, tail / (stats[species].max_error_scale + _TINY))
    return max_tail, max_strict_tail


@inner
def raise_noise_level(errors: Floats, stats: Floats, is_last_resort: bool) -> None:
    """Allow an error near rounding level that shorter steps do not reduce.

    It comes from cancellation, as in exp(u) - 1, or from a species that leaves zero like a high power of t.
    """
    for species in range(len(errors)):
        rounding = _RELATIVE_ROUNDING * max(stats[species].scale, stats[species].peak)
        # In the trough of a density, so small an error may be as large as the density.
        in_trough = stats[species].can_regrow and errors[species] > 100 * _RELATIVE_ROUNDING * stats[species].magnitude
        if errors[species] < rounding and (is_last_resort or not in_trough):
            stats[species].noise_level = max(
                stats[species].noise_level, 100 * errors[species], rounding * is_last_resort
            )
