"""The highest unstable mode of a linearisation that is not diagonally dominant at any wavenumber.

Two tests run on a geometric grid of wavenumbers, which ends far beyond the model's scales. Each also detects a root
that could reach the imaginary axis between two grid points.

The first counts roots, and is exact for the given delays. It cannot clear a damped wave, whose root moves along the
axis by more than its distance from it. The second can: it uses the eigenvalues for all phases of the delays.
"""

import numpy as np

from hopfline.numerics.arrays import Bools, Complexes, Floats
from hopfline.space.symbols import UNIT_X_INDEX, UNIT_Y_INDEX
from hopfline.spectra.characteristic import (
    LinearisedSystem,
    build_mode_matrices,
    compute_delay_bounds,
    get_delays,
    is_delay_distributed,
)
from hopfline.spectra.counting import RootCounts, count_roots
from hopfline.spectra.wavenumber_scales import WavenumberScales

# In place of a mode bound: infinitely many modes are unstable.
INFINITE = 2**40
# In place of a mode bound: none could be established.
UNKNOWN = 2**30
MAX_FINITE_BOUND = 2**29
# The grid of root counts ends at this multiple of the highest scale, where diffusion is 1e3 times the reaction rate.
_COUNT_GRID_EXTENT = 20.0
# It also extends until the transform of every kernel has decayed by this factor.
_KERNEL_DECAY_FACTOR = 100.0
_MIN_LAST_MODE = 30
# The grid of eigenvalues is longer by this factor, because the real part of a wave's root converges only like 1/k.
_EIGENVALUE_GRID_EXTENSION = 30.0
# The steps in log(k), times the width of the system, which is proportional to the degree of its determinant in k.
_COUNT_LOG_STEP = 0.15
_EIGENVALUE_LOG_STEP = 0.3
# A root is near the axis if this many steps of the grid could move it there.
_NEAR_STEP_COUNT = 1.5
# A pair of zeros between two grid points gives log|H| a second difference of at least 2 log(3).
_MAX_SECOND_DIFFERENCE = 1.0
# The rounding error of an eigenvalue, relative to the largest.
_EIGENVALUE_ERROR = 1e-14
_PHASE_COUNT_ONE_DELAY = 16
_PHASE_COUNT_SEVERAL_DELAYS = 128
# Phases have this modulus, so that the polygon of the phases of one delay contains the unit circle.
_PHASE_MODULUS = 1 / np.cos(np.pi / _PHASE_COUNT_ONE_DELAY)


def estimate_highest_modes(system: LinearisedSystem, linear: Floats) -> list[int]:
    """Return for each row a mode above which all are stable, or INFINITE or UNKNOWN. Mode n is n unit waves."""
    scales = WavenumberScales(system, linear)
    with np.errstate(all="ignore"):
        kernel_scales = np.nan_to_num(scales.kernel_scales).max(axis=1, initial=0)
        wavenumbers = np.fmax(_COUNT_GRID_EXTENT * scales.compute_highest(), _KERNEL_DECAY_FACTOR * kernel_scales)
        last_modes = wavenumbers / np.sqrt(linear[:, UNIT_X_INDEX] + linear[:, UNIT_Y_INDEX])
    last_modes = np.fmin(np.fmax(last_modes, _MIN_LAST_MODE), MAX_FINITE_BOUND)
    return [_estimate_highest_mode(system, *row) for row in zip(linear, last_modes, scales.reaction_rates, strict=True)]


def count_roots_near_modes(system: LinearisedSystem, linear: Floats, modes: Floats, log_step: float) -> RootCounts:
    """Count the roots of `modes` for each row, and report those that can reach the axis between two such modes.

    Task i * len(modes) + j is mode j of row i.
    """
    slopes = np.zeros((len(linear), 2, linear.shape[1]))
    slopes[:, 0, [UNIT_X_INDEX, UNIT_Y_INDEX]] = 2 * log_step * linear[:, [UNIT_X_INDEX, UNIT_Y_INDEX]]
    rows = np.repeat(np.arange(len(linear)), len(modes))
    return count_roots(system, linear, rows, np.tile(modes, len(linear)), slopes, _NEAR_STEP_COUNT)


def sample_phases(delay_count: int, count: int) -> Complexes:
    """Return (sample, delay) points of a lattice of `count` on the torus, without conjugates. They include 1 and -1."""
    turns = np.arange(count // 2 + 1 if delay_count else 1)[:, None] * 19.0 ** (np.arange(delay_count) % 8) / count
    return np.exp(2j * np.pi * turns)


def _estimate_highest_mode(system: LinearisedSystem, linear: Floats, last_mode: float, reaction_rate: float) -> int:
    log_step = _COUNT_LOG_STEP / system.width
    modes = np.unique(np.ceil(np.exp(np.arange(0, np.log(last_mode) + log_step, log_step))))
    last = count_roots_near_modes(system, linear[None], modes[-1:], log_step)
    if last.counts[0] != 0 or len(last.near_tasks):
        bound = _bound_by_eigenvalues(system, linear, last_mode)
        return INFINITE if bound == UNKNOWN and last.counts[0] > 0 else bound
    result = count_roots_near_modes(system, linear[None], modes, log_step)
    uncertain_indices = np.union1d(np.flatnonzero(result.counts), result.near_tasks)
    bound = int(modes[uncertain_indices[-1] + 1]) if len(uncertain_indices) else 0
    # Only a wave that the spatial terms drive is faster than every reaction.
    has_fast_wave = (result.near_omegas > reaction_rate).any()
    return min(bound, _bound_by_eigenvalues(system, linear, last_mode)) if has_fast_wave else bound


def _bound_by_eigenvalues(system: LinearisedSystem, linear: Floats, last_mode: float) -> int:
    """Return a mode above which all are stable for any values of the delays, or INFINITE or UNKNOWN."""
    log_step = _EIGENVALUE_LOG_STEP / max(system.width, 3)
    modes = np.exp(np.arange(-log_step, np.log(_EIGENVALUE_GRID_EXTENSION * last_mode), log_step))
    if not _are_stable(_compute_eigenvalues(system, linear, modes[-1:], _PHASE_MODULUS)).all():
        return INFINITE if _has_growing_wave(system, linear, modes[-1]) else UNKNOWN
    eigenvalues = _compute_eigenvalues(system, linear, modes, _PHASE_MODULUS)
    is_uncertain = ~_are_stable(eigenvalues) | _are_near_hurwitz_zero(eigenvalues)
    is_uncertain[0] = False
    if not is_uncertain.any():
        return 0
    return int(min(np.ceil(modes[np.flatnonzero(is_uncertain)[-1]] * np.exp(log_step)), MAX_FINITE_BOUND))


def _compute_eigenvalues(system: LinearisedSystem, linear: Floats, modes: Floats, phase_modulus: float) -> Complexes:
    """Return (mode, phase sample, eigenvalue) of sum_d A_d z_d, where each delay's factor z_d is a free phase."""
    rows = np.tile(linear, (len(modes), 1))
    rows[:, [UNIT_X_INDEX, UNIT_Y_INDEX]] *= modes[:, None] ** 2
    gains = compute_delay_bounds(system, linear[None])[0]
    matrices = np.nan_to_num(build_mode_matrices(system, rows, 1) * gains[..., None, None])
    is_instant = (get_delays(system, linear) == 0) & ~is_delay_distributed(system)
    delayed = matrices[:, ~is_instant & matrices.any(axis=(0, 2, 3))]
    total = matrices[:, is_instant].sum(axis=1, keepdims=True)
    if delay_count := delayed.shape[1]:
        count = _PHASE_COUNT_ONE_DELAY if delay_count == 1 else _PHASE_COUNT_SEVERAL_DELAYS
        total = total + np.einsum("sd,mdij->msij", phase_modulus * sample_phases(delay_count, count), delayed)
    return np.linalg.eigvals(np.nan_to_num(total)).astype(complex)


def _are_stable(eigenvalues: Complexes) -> Bools:
    errors = _EIGENVALUE_ERROR * np.abs(eigenvalues).max(axis=2, keepdims=True)
    return np.asarray((eigenvalues.real < -errors).all(axis=(1, 2)))


def _are_near_hurwitz_zero(eigenvalues: Complexes) -> Bools:
    """Return for each mode whether H = prod_ij (lambda_i + conj(lambda_j)) has a zero within about one grid step.

    H is a polynomial in k, and vanishes at both ends of an unstable band. That reveals even a resonance of two waves,
    whose growth rates are flat on both sides of it. Far from its zeros, log|H| is linear in log(k).
    """
    with np.errstate(all="ignore"):
        logarithms = np.log(np.abs(eigenvalues[..., None] + eigenvalues[..., None, :].conj())).sum(axis=(2, 3))
        return np.pad((np.abs(np.diff(logarithms, 2, axis=0)) > _MAX_SECOND_DIFFERENCE).any(axis=1), 1)


def _has_growing_wave(system: LinearisedSystem, linear: Floats, mode: float) -> bool:
    """Return whether a root whose frequency grows with k is unstable at some phase. It passes through every phase."""
    if is_delay_distributed(system).any():
        return False
    eigenvalues = _compute_eigenvalues(system, linear, np.array([mode / _EIGENVALUE_GRID_EXTENSION, mode]), 1.0)
    is_growing = eigenvalues.real > np.sqrt(_EIGENVALUE_ERROR) * np.abs(eigenvalues).max(axis=2, keepdims=True)
    lower, upper = np.where(is_growing, np.abs(eigenvalues.imag), 0.0).max(axis=(1, 2))
    return bool(upper > 2 * lower > 0)
