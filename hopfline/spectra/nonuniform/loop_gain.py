"""The frequency above which the delayed terms of a large system cannot add a winding to its determinant.

There the loop gain of (lambda - instant)^-1 times the delayed terms is below 1 for all phases. A bound on the numerical
range gives such a frequency, and gain estimates on a descending grid lower it.
"""

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.numerics.lu import factorise_matrix, solve_batch
from hopfline.spectra.nonuniform.delay_systems import DelaySystemBatch

# An estimated gain must be below this, which leaves a margin for its error.
_MAX_GAIN = 0.95
# Only an estimate within these limits needs refinement.
_UNCERTAIN_GAINS = (0.5, 1.5)
# Limits on the ratio of successive trial frequencies.
_FREQUENCY_RATIO_LIMITS = (1.4, 4.0)
# Power iterations between two normalisations.
_ITERATIONS_PER_ROUND = 4
# Random phases for each delay after the first.
_PHASE_SAMPLE_COUNT = 16


def select_resonances(roots: Complexes) -> Floats:
    """Return the frequency of each weakly damped root, relative to the counting line, and 0 for the others."""
    return np.where(roots.imag > np.abs(roots.real), roots.imag, 0.0)


def find_cutoff_frequencies(systems: DelaySystemBatch, line: float, envelopes: Floats, lowest: Floats) -> Floats:
    """Return such a frequency on `line` for each row, not far below `lowest`. `envelopes` bound the delay factors."""
    representatives, groups = np.unique(systems.representatives, return_inverse=True)
    group_envelopes, floors = np.zeros((len(representatives), len(envelopes))), np.full(len(representatives), np.inf)
    np.maximum.at(group_envelopes, groups, envelopes.T)
    np.minimum.at(floors, groups, lowest)
    instant, delayed = systems.instant[representatives], systems.delayed[:, representatives]
    roots = systems.undelayed_roots[representatives] - line
    feedback = (group_envelopes.T * _bound_spectral_norms(delayed)).sum(axis=0)
    cutoffs = np.maximum((_bound_spectral_norms(instant - instant.swapaxes(1, 2)) / 2 + feedback) / _MAX_GAIN, floors)
    cutoffs = np.where(feedback > 0, cutoffs, floors)
    peaks, trial, active = select_resonances(roots), cutoffs.copy(), np.flatnonzero(cutoffs > floors)
    while len(active):
        gains = np.empty(len(active))
        for chunk in systems.split_into_chunks(len(active)):
            indices = active[chunk]
            points = line + 1j * trial[indices]
            gains[chunk] = _estimate_gains(systems, representatives[indices], points, group_envelopes[indices].T)
        active, gains = active[gains < _MAX_GAIN], gains[gains < _MAX_GAIN]
        cutoffs[active] = trial[active]
        # Away from resonances the gain is smooth in log(frequency), so between two samples it rises by at most the
        # square of their distance.
        ratios = np.clip(np.exp(np.sqrt(-np.log(gains))), *_FREQUENCY_RATIO_LIMITS)
        next_peaks = np.where(peaks[active] < trial[active, None], peaks[active], 0.0).max(axis=1)
        trial[active] = np.maximum(trial[active] / ratios, next_peaks)
        active = active[cutoffs[active] > floors[active]]
    return cutoffs[groups]


def compute_loop_eigenvalues(systems: DelaySystemBatch, points: Complexes) -> Complexes:
    """Return the eigenvalues of each row's loop, omitting some zeros. Rows with equal matrices need equal `points`."""
    rows = np.arange(len(systems))
    factors = systems.phases(rows, points)[0]
    if len(factors) != 1:
        return _solve_loops(systems, rows, points, factors)
    representatives, groups = np.unique(systems.representatives, return_inverse=True)
    unit_factors = np.ones((1, len(representatives)))
    return factors.T * _solve_loops(systems, representatives, points[representatives], unit_factors)[groups]


def _solve_loops(systems: DelaySystemBatch, rows: Ints, points: Complexes, factors: Complexes) -> Complexes:
    is_used = systems.delayed.any(axis=(0, 1, 2))
    eigenvalues = np.empty((len(rows), is_used.sum()), dtype=complex)
    for chunk in systems.split_into_chunks(len(rows) if is_used.any() else 0):
        feedback = systems.sum_delayed_terms(rows[chunk], factors[:, chunk])[..., is_used]
        loops = solve_batch(systems.build_undelayed_matrices(rows[chunk], points[chunk]), feedback)[:, is_used]
        eigenvalues[chunk] = np.linalg.eigvals(np.nan_to_num(loops, nan=1.0))
    return eigenvalues


def _bound_spectral_norms(matrices: Floats) -> Floats:
    sizes = np.abs(matrices)
    return np.sqrt(sizes.sum(axis=-1).max(axis=-1) * sizes.sum(axis=-2).max(axis=-1))


def _estimate_gains(systems: DelaySystemBatch, rows: Ints, points: Complexes, envelopes: Floats) -> Floats:
    """Return the largest spectral radius of the delay loop over a sample of phases, by power iteration."""
    rng, delayed, tiny = np.random.default_rng(0), systems.delayed[:, rows], np.finfo(float).tiny
    columns = max(2, _PHASE_SAMPLE_COUNT * (len(delayed) - 1))
    factors = np.exp(2j * np.pi * rng.random((len(delayed), 1, 1, columns))) * envelopes[..., None, None]
    solve = factorise_matrix(systems.build_undelayed_matrices(rows, points))
    vectors, growths = rng.normal(size=(systems.width, columns)) + 0j, []
    for round_index in range(10):
        for _ in range(_ITERATIONS_PER_ROUND):
            # Viewed as real, the product needs no complex copy of the matrices.
            images = (delayed @ np.ascontiguousarray(vectors).view(float)).view(complex)
            vectors = solve((factors * images).sum(axis=0))
        sizes = np.linalg.norm(vectors, axis=1) + tiny
        vectors /= sizes[:, None]
        growths.append(np.log(sizes) / _ITERATIONS_PER_ROUND)
        gains = np.exp(np.mean(growths[(round_index + 1) // 2 :], axis=0).max(axis=1))
        if round_index and not ((gains > _UNCERTAIN_GAINS[0]) & (gains < _UNCERTAIN_GAINS[1])).any():
            break
    return gains
