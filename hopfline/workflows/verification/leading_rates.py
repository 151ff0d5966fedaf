"""Estimate the real parts of roots. They set a run's duration and distance from a curve, but are not evidence."""

from collections.abc import Sequence

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.numerics.bracketing import bisect_predicate
from hopfline.spectra import characteristic
from hopfline.spectra.counting import count_roots
from hopfline.steady_states.base import has_constant_base_state
from hopfline.steady_states.spectrum import find_profile_roots

# The range of the logarithmic bisection.
_SEARCH_OCTAVES = 50
# Leaves an error of about 7%.
_BISECTION_COUNT = 8
# Faster decay is not resolved, since the roots become too many to count quickly.
_MAX_DECAY_PER_DELAY = 3.0
_NO_ROOT_RATE = -1e100


def estimate_leading_rates(
    model: Model, state: Floats, count: int, critical: Sequence[tuple[int, float]] = ()
) -> Floats:
    """Return the real part of the rightmost root of each of the first `count` modes, except `critical` roots.

    `critical` holds pairs (mode, omega).
    """
    if not has_constant_base_state(model):
        return np.array([_estimate_profile_rate(model, state, [omega for _, omega in critical])])
    system, modes = characteristic.build_system(model), np.arange(count)
    linear = characteristic.compute_linearisations(
        system, np.tile(model.values, (count, 1)), np.tile(state, (count, 1))
    )
    skipped = np.zeros(count, dtype=int)
    for mode, omega in critical:
        skipped[mode] += 2 if omega else 1

    def has_root_right_of(lines: Floats) -> Floats:
        linear[:, characteristic.SHIFT] = lines
        counts = count_roots(system, linear, modes, modes).counts
        return (counts > skipped) | (counts < 0)

    (sizes,), (ages,) = characteristic.compute_delay_bounds(system, linear[:1])
    blocks = np.abs([characteristic.build_mode_matrices(system, linear[0], mode) for mode in range(count)])
    bounds = 1e3 * np.abs(np.linalg.eigvals(np.nan_to_num(np.tensordot(sizes, blocks, (0, 1))))).max(axis=1)
    bounds[bounds == 0] = 1.0
    growing = has_root_right_of(1e-14 * bounds)
    if delay := ages.max():
        bounds[~growing] = np.minimum(bounds[~growing], _MAX_DECAY_PER_DELAY / delay)
    bounds[~growing] *= -1
    low, width = np.full(count, -float(_SEARCH_OCTAVES)), _SEARCH_OCTAVES / 2**_BISECTION_COUNT
    low = bisect_predicate(lambda x: has_root_right_of(bounds * 2**x) == growing, low, 0 * low, _BISECTION_COUNT)
    rates = bounds * 2 ** (low + width / 2)
    # A mode may have no other root. Its matrix then gives no scale, and can be mere rounding.
    rates[(low == -width) & ~growing & (skipped > 0)] = -_MAX_DECAY_PER_DELAY / delay if delay else _NO_ROOT_RATE
    return rates


def _estimate_profile_rate(model: Model, state: Floats, critical: list[float]) -> float:
    (roots, _), speed = find_profile_roots(model, state, 2 * len(critical) + 2)
    roots = roots[roots.imag >= 0]
    for omega in critical:
        roots = np.delete(roots, np.abs(roots - 1j * omega).argmin()) if len(roots) else roots
    min_rate = -_MAX_DECAY_PER_DELAY * min(speed, 1 / (model.compute_max_delay() or 1 / speed))
    return float(roots.real.max(initial=min_rate))
