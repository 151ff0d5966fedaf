"""Count the roots of large characteristic matrices to the right of a vertical line, by the argument principle.

The argument of det Delta is tracked along the line up to a cutoff frequency. Above it, the winding is that of the
undelayed part, whose eigenvalues give it in closed form. A count takes a few dozen factorisations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats, Ints, concatenate_tables, select_rows
from hopfline.runtime.limits import MAX_PHASE
from hopfline.spectra.counting import ON_AXIS, TOO_MANY
from hopfline.spectra.nonuniform.delay_systems import CountingProblem, DelaySystemBatch
from hopfline.spectra.nonuniform.loop_gain import compute_loop_eigenvalues, find_cutoff_frequencies

# A root near a step of length h changes the slope of log det by at least 4 / h. Half of that is allowed.
_MAX_SLOPE_CHANGE = 2.0
# Limit on the trapezoidal rule's error in log det over a step.
_MAX_TRAPEZOID_ERROR = 0.5
# Limit on step * longest delay, in radians.
_MAX_PHASE_STEP = 2.0
# The finite-difference step, as a fraction of the adjacent steps.
_DIFFERENCE_STEP = 1 / 64
# A root is on the line if it needs a step below this fraction of the frequency.
_MIN_STEP = 1e-13
# If more short steps than this fail, the determinant is rounding error and a root is on the line.
_MAX_SHORT_STEPS = 32
# A step below this fraction of the frequency is short.
_SHORT_STEP = 1e-7
# The scale of the slowest roots is estimated from this many undelayed roots.
_SLOW_ROOT_COUNT = 6
# The cutoff is doubled at most this often where the exact gain exceeds its estimate.
_MAX_DOUBLINGS = 4


class ContourSegments(NamedTuple):
    """Consecutive segments of the line. A root at distance d gives log det a curvature of 1 / d^2."""

    rows: Ints
    lows: Floats
    highs: Floats
    curvatures: Floats


class WindingResult(NamedTuple):
    """For each row the count, or ON_AXIS or TOO_MANY, and the cutoff frequency."""

    counts: Ints
    cutoffs: Floats
    segments: ContourSegments


class _ContourSamples(NamedTuple):
    rows: Ints
    omegas: Floats
    values: Complexes
    slopes: Complexes


def estimate_slow_rates(systems: DelaySystemBatch, max_delays: Floats) -> Floats:
    """Return the scale of each row's slowest roots, which a short delay does not indicate."""
    rates = np.sort(np.abs(systems.undelayed_roots), axis=1)
    is_nonzero = rates > np.spacing(rates[:, -1:]) * systems.width
    slowest = np.where(is_nonzero & (is_nonzero.cumsum(axis=1) <= _SLOW_ROOT_COUNT), rates, 0.0).max(axis=1)
    inverse = np.maximum(max_delays, 1 / np.where(slowest > 0, slowest, np.inf))
    return 1 / np.where(inverse > 0, inverse, 1.0)


def count_by_winding(
    problem: CountingProblem, max_steps: int = MAX_PHASE, known_roots: Complexes | None = None
) -> WindingResult:
    """Count the roots of each row. Deflating `known_roots` (rows, roots), conjugates included, only saves steps."""
    systems, line, envelopes, max_delays = problem
    scales = estimate_slow_rates(systems, max_delays)
    cutoffs = find_cutoff_frequencies(systems, line, envelopes, scales)
    for _ in range(_MAX_DOUBLINGS + 1):
        gains = compute_loop_eigenvalues(systems, line + 1j * cutoffs)
        has_high_gain = ~(np.abs(gains) < 1).all(axis=1)
        if not has_high_gain.any():
            break
        cutoffs[np.isin(systems.representatives, systems.representatives[has_high_gain])] *= 2
    # Above the cutoff the loop eigenvalues stay inside the unit circle, so they need not be tracked.
    tail_angles = np.angle(1j / (line + 1j * cutoffs[:, None] - systems.undelayed_roots)).sum(axis=1)
    tail_angles -= np.angle(1 - gains).sum(axis=1)
    deflated = np.zeros((len(systems), 0)) if known_roots is None else known_roots

    def sample(rows: Ints, omegas: Floats, lengths: Floats) -> _ContourSamples:
        pairs, offsets = np.tile(rows, 2), _DIFFERENCE_STEP * lengths
        points = line + 1j * np.append(omegas, omegas + offsets)
        known_part = np.log(points[:, None] - deflated[pairs]).sum(axis=1)
        values, perturbed = (systems.compute_log_determinants(pairs, points) - known_part).reshape(2, -1)
        return _ContourSamples(rows, omegas, values, _wrap_imaginary_part(perturbed - values) / offsets)

    with np.errstate(all="ignore"):
        min_steps = np.where(has_high_gain, np.inf, cutoffs * max_delays / _MAX_PHASE_STEP)
        angles, failures, segments = _integrate_argument(sample, cutoffs, min_steps, scales, max_steps)
        angles += np.angle(1 + 1j * cutoffs[:, None] / (line - deflated)).sum(axis=1)
    counts = np.rint(systems.width / 2 - (angles + tail_angles) / np.pi).astype(np.int64)
    return WindingResult(np.where(failures < 0, failures, counts), cutoffs, segments)


def _integrate_argument(
    sample: Callable[..., _ContourSamples], cutoffs: Floats, min_steps: Floats, scales: Floats, max_steps: int
) -> tuple[Floats, Ints, ContourSegments]:
    """Bisect steps until the values and slopes of log det Delta at their ends agree.

    Return each row's change of the argument, its failure code or 0, and the final steps.
    """
    angles, failures, finished = np.zeros(len(cutoffs)), np.where(min_steps < max_steps, 0, TOO_MANY), []
    # Without a delay there are few roots, so only rounding errors can exhaust the steps.
    exhaustion_codes = np.where(min_steps > 0, TOO_MANY, ON_AXIS)
    step_counts = np.where(failures < 0, -1, np.floor(min_steps) + 1).astype(int)
    rows = np.repeat(np.arange(len(cutoffs)), step_counts + 1)
    indices, lengths = np.arange(len(rows)) - np.searchsorted(rows, rows), (cutoffs / step_counts)[rows]
    samples = sample(rows, indices * lengths, lengths)
    firsts, lasts = select_rows(samples, indices < step_counts[rows]), select_rows(samples, indices > 0)
    while True:
        rows, lengths = firsts.rows, lasts.omegas - firsts.omegas
        expected, slope_changes = lengths * (firsts.slopes + lasts.slopes) / 2, np.abs(lasts.slopes - firsts.slopes)
        errors = _wrap_imaginary_part(lasts.values - firsts.values - expected)
        is_accepted = (lengths * slope_changes < _MAX_SLOPE_CHANGE) & (np.abs(errors) < _MAX_TRAPEZOID_ERROR)
        np.add.at(angles, rows[is_accepted], (expected + errors).imag[is_accepted])
        relative_lengths = np.where(is_accepted, np.inf, lengths / (scales[rows] + lasts.omegas))
        step_counts += np.bincount(rows[~is_accepted], minlength=len(cutoffs))
        failures = np.where(step_counts > max_steps, exhaustion_codes, failures)
        is_noisy = np.bincount(rows[relative_lengths < _SHORT_STEP], minlength=len(cutoffs)) > _MAX_SHORT_STEPS
        failures[np.append(np.flatnonzero(is_noisy), rows[relative_lengths < _MIN_STEP])] = ON_AXIS
        is_active = ~is_accepted & (failures[rows] == 0)
        curvatures = np.where(relative_lengths < _SHORT_STEP, np.inf, np.nan_to_num(slope_changes / lengths))
        finished.append(select_rows(ContourSegments(rows, firsts.omegas, lasts.omegas, curvatures), ~is_active))
        if not is_active.any():
            segments = concatenate_tables(*finished)
            return angles, failures, select_rows(segments, np.lexsort((segments.lows, segments.rows)))
        firsts, lasts, halves = select_rows(firsts, is_active), select_rows(lasts, is_active), lengths[is_active] / 2
        midpoints = sample(firsts.rows, firsts.omegas + halves, halves)
        firsts, lasts = concatenate_tables(firsts, midpoints), concatenate_tables(midpoints, lasts)


def _wrap_imaginary_part(logarithms: Complexes) -> Complexes:
    return logarithms - 2j * np.pi * np.rint(logarithms.imag / (2 * np.pi))
