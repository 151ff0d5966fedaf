"""The roots of large systems that a small parameter change would move to the counting line.

A root is near where the curvature of log det Delta has a maximum. There the dominant eigenvector of Delta^-1 times the
perturbation of Delta belongs to the most sensitive root, whatever its spatial shape.
"""

from collections.abc import Sequence

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.numerics.lu import solve_batch
from hopfline.spectra.nonuniform.delay_systems import DelaySystemBatch
from hopfline.spectra.nonuniform.loop_gain import select_resonances
from hopfline.spectra.nonuniform.winding import WindingResult

# Delta is evaluated this fraction of the frequency to the right of the line, where it is regular.
_LINE_OFFSET = 1e-7
# A root estimate is discarded if its frequency differs from the initial one by more than this fraction.
_MAX_FREQUENCY_CHANGE = 0.6


def find_near_roots(
    systems: DelaySystemBatch, winding: WindingResult, line: float, perturbed: Sequence[DelaySystemBatch]
) -> tuple[Ints, Floats, Floats]:
    """Return rows, frequencies, and the roots' distances from `line` in multiples of the change to `perturbed`."""
    rows, omegas = _select_frequencies(systems, winding, line)
    points = line + _LINE_OFFSET * np.where(omegas > 0, omegas, winding.cutoffs[rows]) + 1j * omegas
    roots, sensitivities = np.empty((len(rows), len(perturbed)), dtype=complex), np.empty((len(rows), len(perturbed)))
    with np.errstate(all="ignore"):
        for chunk in systems.split_into_chunks(len(rows)):
            roots[chunk], sensitivities[chunk] = _estimate_roots(systems, perturbed, rows[chunk], points[chunk])
        distances = np.nan_to_num(np.abs(roots.real - line) / sensitivities, nan=np.inf, posinf=np.inf)
        distances[~(np.abs(roots.imag - omegas[:, None]) <= _MAX_FREQUENCY_CHANGE * omegas[:, None])] = np.inf
    nearest = np.arange(len(rows)), distances.argmin(axis=1)
    return rows, roots.imag[nearest], distances[nearest]


def _select_frequencies(systems: DelaySystemBatch, winding: WindingResult, line: float) -> tuple[Ints, Floats]:
    """Return rows and frequencies: zero, the curvature maxima, and the weakly damped roots above the cutoff."""
    rows, lows, highs, curvatures = winding.segments
    is_inner = rows[1:] == rows[:-1]
    is_peak = ~np.append(False, is_inner & (curvatures[:-1] >= curvatures[1:]))
    is_peak &= ~np.append(is_inner & (curvatures[1:] > curvatures[:-1]), False)
    peaks = select_resonances(systems.undelayed_roots - line)
    is_above = peaks > winding.cutoffs[:, None]
    all_rows = np.concatenate([np.arange(len(systems)), rows[is_peak], np.nonzero(is_above)[0]])
    return all_rows, np.concatenate([np.zeros(len(systems)), (lows + highs)[is_peak] / 2, peaks[is_above]])


def _estimate_roots(
    systems: DelaySystemBatch, perturbed: Sequence[DelaySystemBatch], rows: Ints, points: Complexes
) -> tuple[Complexes, Floats]:
    """Estimate the most sensitive root for each perturbation, and how far all perturbations move that root."""
    factors, derivatives = systems.phases(rows, points)
    matrices = systems.build_matrices(rows, points, factors)
    inverses = solve_batch(matrices, np.eye(systems.width)[None])
    changes = np.stack([other.build_matrices(rows, points) - matrices for other in perturbed], axis=1)
    np.nan_to_num(changes, copy=False)
    start = np.random.default_rng(0).normal(size=systems.width) + 0j
    right, left, inverses = start[:, None], start[None], inverses[:, None]
    for _ in range(5):
        right, left = inverses @ (changes @ right), left @ changes @ inverses
        right, left = right / np.abs(right).max(axis=2, keepdims=True), left / np.abs(left).max(axis=3, keepdims=True)

    def project(matrix: Complexes) -> Complexes:
        return (left @ matrix[:, None] @ right)[..., 0, 0]

    slopes = (left @ right)[..., 0, 0] - project(systems.sum_delayed_terms(rows, derivatives))
    sensitivities = np.sqrt(sum(np.abs(project(changes[:, index]) / slopes) ** 2 for index in range(len(perturbed))))
    return points[:, None] - project(matrices) / slopes, sensitivities
