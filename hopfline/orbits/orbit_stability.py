"""Floquet multipliers of an orbit on the full domain, block by block."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from hopfline.continuation.problem import BlockSpectrum
from hopfline.numerics.arrays import Complexes
from hopfline.orbits.collocation import Collocation
from hopfline.orbits.delayed_totals import DelayedTotals
from hopfline.orbits.floquet import FloquetResult, compute_multipliers
from hopfline.orbits.frozen_coefficients import FrozenCoefficients, build_mode_grid
from hopfline.orbits.multiplier_spectrum import (
    MAX_TRIVIAL_ERROR,
    MIN_MULTIPLIER_ERROR,
    REAL_ANGLE_TOLERANCE,
    describe_multiplier_failure,
    sort_logarithms,
)
from hopfline.runtime.cost_counter import get_recorded_cost
from hopfline.space.labels import Mode
from hopfline.space.separation import list_wave_directions

# Convergence tolerance of the multipliers at a continuation step. At a bifurcation point it is their minimum error.
_STEP_TOLERANCE = 1e-6
_MAX_MODES = 200
# Tolerance of the logarithm of the most unstable wavenumber at a continuation step.
_PEAK_STEP_TOLERANCE = 0.02
# The same while a bifurcation point is located.
_PEAK_LOCATION_TOLERANCE = 1e-5
# Below this mode a wave decays slowly only because its wavenumber is small.
_LONG_WAVE_MODE = 30
_MIN_DECAY_EXPONENT = 1e-6

_Solver = Callable[[Mode], FloquetResult]


def compute_orbit_spectrum(orbit: Collocation, block: Mode | None, totals: DelayedTotals) -> BlockSpectrum:
    """Compute `block` to full accuracy or, if it is None, all blocks that can be unstable."""
    domain, cell, is_coarse, initial_cost = orbit.grid.domain, orbit.grid.cell, block is None, get_recorded_cost()
    compute_block = functools.partial(_compute_block, orbit, totals, is_coarse)
    label = 0 if is_coarse or domain.has_continuous_spectrum else block
    results, wavenumber, is_complete = {label: compute_block(label)}, None, True
    if domain.has_continuous_spectrum and block != 0:
        wavenumber, results[1] = _find_leading_wave(orbit, compute_block, results[0], is_coarse)
    elif is_coarse and cell:
        results |= {label: compute_block(label) for label in domain.symmetry.list_blocks(cell, [0])[1:]}
    elif is_coarse and domain.is_spatial:
        waves, is_complete = _compute_mode_multipliers(orbit, compute_block)
        results |= waves
    trivial_error = max(part.trivial_error for part in results.values())
    failure_reason = describe_multiplier_failure(trivial_error, all(part.has_converged for part in results.values()))
    if not is_complete:
        failure_reason = f"more than {_MAX_MODES} modes can be unstable"
    exponents, cost = {label: part.logarithms for label, part in results.items()}, get_recorded_cost() - initial_cost
    is_only_block = not domain.is_spatial or (bool(cell) and len(domain.symmetry.list_blocks(cell, [0])) == 1)
    accuracy = max(trivial_error, MIN_MULTIPLIER_ERROR)
    return BlockSpectrum(exponents, accuracy, failure_reason, cost, wavenumber, is_only_block)


def _compute_mode_multipliers(orbit: Collocation, compute_block: _Solver) -> tuple[dict[Mode, FloquetResult], bool]:
    """Return the multipliers of a uniform orbit by mode, and whether all modes that can be unstable are included."""
    labels, results = orbit.grid.domain.list_labels(FrozenCoefficients(orbit).highest_mode), dict[int, FloquetResult]()
    # Where directions differ, growth does not change gradually with the wavenumber.
    is_isotropic = len(list_wave_directions(orbit.grid.model)) < 2
    rows = build_mode_grid(len(labels) - 1).tolist() if is_isotropic else list(range(1, len(labels)))
    while rows and len(results) + len(rows) < _MAX_MODES:
        results |= {row: compute_block(labels[row]) for row in rows}
        growths = {row: part.logarithms[0].real for row, part in results.items() if len(part.logarithms)}
        rows = _select_modes_to_refine(growths)
    return {labels[row]: results[row] for row in sorted(results)}, not rows


def _find_leading_wave(
    orbit: Collocation, compute_block: _Solver, uniform: FloquetResult, is_coarse: bool
) -> tuple[float, FloquetResult]:
    """Return the wavenumber that is most unstable or nearest to instability, with its leading multiplier."""
    from scipy.optimize import minimize_scalar

    frozen = FrozenCoefficients(orbit)
    compute_wave = functools.cache(lambda logarithm: compute_block(frozen.unit_wavenumber * float(np.exp(logarithm))))

    def compute_growth(logarithm: float) -> float:
        return float(compute_wave(logarithm).logarithms.real.max(initial=np.log(np.spacing(1.0))))

    def compute_weighted_growth(logarithm: float) -> float:
        growth = compute_growth(logarithm)
        return growth * (1 + (growth < 0) * (_LONG_WAVE_MODE * np.exp(longest - logarithm)) ** 2)

    # A wave counts as long only if its effect is far below the slowest decay of a uniform perturbation.
    longest = np.log(np.clip(np.abs(uniform.logarithms).min(initial=1.0), _MIN_DECAY_EXPONENT, 1.0)) / 2
    samples = np.r_[np.arange(longest, 0, np.log(2)), np.log(build_mode_grid(max(frozen.highest_mode, 1)))].tolist()
    peaks, options = [], {"xatol": _PEAK_STEP_TOLERANCE if is_coarse else _PEAK_LOCATION_TOLERANCE}
    for before, center, after in zip(samples, samples[1:], samples[2:], strict=False):
        neighbors = compute_growth(before), compute_growth(after)
        if compute_growth(center) > max(neighbors) and 2 * compute_growth(center) > min(neighbors):
            peaks.append(minimize_scalar(lambda x: -compute_growth(x), bounds=(before, after), options=options).x)
    best = max(samples + peaks, key=compute_weighted_growth)
    wavenumber, leading = frozen.unit_wavenumber * float(np.exp(best)), compute_wave(best).logarithms[:1]
    return wavenumber, compute_wave(best)._replace(logarithms=leading.real + 1j * np.abs(leading.imag))


def remove_neutral_exponents(logarithms: Complexes, neutral_count: int) -> Complexes:
    """Remove the exponents of conserved totals. Grid error mixes them with nearby ones, but preserves the sum."""
    if not neutral_count or not len(logarithms):
        return logarithms
    nearest = np.argsort(np.abs(logarithms))[: neutral_count + 1]
    total, remaining = logarithms[nearest].sum(), logarithms.copy()
    if abs(logarithms[nearest[-1]]) < MAX_TRIVIAL_ERROR and abs(total.imag) < REAL_ANGLE_TOLERANCE:
        remaining[nearest[-1]] = total.real
    remaining = np.delete(remaining, nearest[:neutral_count])
    return remaining[np.argsort(-remaining.real, kind="stable")]


def _select_modes_to_refine(growths: dict[int, float]) -> list[int]:
    """Return untested modes next to an unstable mode, or next to a growth maximum that may be positive."""
    modes, midpoints = sorted(growths), set()
    for index, mode in enumerate(modes):
        around = modes[max(index - 1, 0) : index + 2]
        others = [growths[other] for other in around]
        if growths[mode] > 0 or (growths[mode] == max(others) and 2 * growths[mode] > min(others)):
            midpoints |= {(low + high) // 2 for low, high in itertools.pairwise(around)}
    return sorted(midpoints - set(modes))


def _compute_block(orbit: Collocation, totals: DelayedTotals, is_coarse: bool, label: Mode) -> FloquetResult:
    variational = orbit.get_variational(label, use_cache=False)
    if not variational.equations.is_finite:
        return FloquetResult(np.zeros(0, complex), 0.0, False)
    flow = None if label else orbit.velocity.reshape(orbit.layout.mesh.size, -1)
    result = compute_multipliers(variational, flow, _STEP_TOLERANCE if is_coarse else MIN_MULTIPLIER_ERROR, is_coarse)
    spans, modes = variational.layout.span_count, variational.equations.block.modes
    logarithms = remove_neutral_exponents(
        sort_logarithms((spans * result.logarithms).tolist()), totals.count_neutral(modes)
    )
    repeats = orbit.grid.domain.get_label_multiplicity(label) if label else 1
    return result._replace(logarithms=np.repeat(logarithms, repeats), trivial_error=spans * result.trivial_error)
