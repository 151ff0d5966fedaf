"""The spatial structure of a regime: the kind of wave, the texture, and whether a profile is the base state."""

from dataclasses import replace

import numpy as np

from hopfline.model.model import Model
from hopfline.model.scales import convert_max_magnitude, estimate_species_scales
from hopfline.numerics.arrays import Bools, Complexes, Floats
from hopfline.runtime.errors import InputError
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.regime import STEADY_TOLERANCE
from hopfline.simulation.regime_summary import RegimeSummary
from hopfline.space.bases.basis import Basis
from hopfline.space.bases.tensor_basis import TensorProductBasis
from hopfline.space.domain import get_domain
from hopfline.space.state_vectors import unflatten_states

# Time samples in one period, or in the initial history.
_SAMPLES_PER_PERIOD = 32
# Waves below this fraction of the maximum power are slaved to the dominant one.
_MIN_POWER_FRACTION = 0.01
# An imbalance below this fraction of a wave's power is rounding error.
_IMBALANCE_ROUNDING = 1e-11
# A wave with a larger relative imbalance is not a standing wave.
_MAX_STANDING_IMBALANCE = 0.5
# A growing imbalance increases by this factor between measurements.
_MIN_GROWTH_FACTOR = 1.002
# A smaller ratio of the last increment to the first means that the imbalance saturates.
_MIN_INCREMENT_RATIO = 0.8
# Relative deviation of the complex amplitude from a circle (travelling) or a line (standing).
_PURE_WAVE_TOLERANCE = 0.05
# A monotone segment counts if it spans this fraction of the species' magnitude.
_MIN_SEGMENT_HEIGHT = 1e-3
# Area of a compact component relative to the square of its extent. A finite stripe has less.
_MIN_COMPACTNESS = 0.2


def classify_spatial_structure(
    model: Model, history: DenseOutput, summary: RegimeSummary, return_time: float | None
) -> RegimeSummary:
    """Return `summary` with its wave, its texture and the label of its mode, and with its regime revised by them."""
    if summary.regime == "pattern" and _is_base_state(model, history):
        return replace(summary, regime="equilibrium", mode=0)
    is_periodic = get_domain(model).symmetry.has_travelling_waves
    if is_periodic and return_time and _is_wave_imbalance_growing(history, return_time):
        reason = "the wave is standing, but the difference between its two opposite waves is growing"
        summary = replace(summary, regime="unsettled", period=None, reason=reason)
    if model.shape.dimension < 2:
        return _classify_ring_wave(summary, history) if is_periodic else summary
    positions = history.basis.build_uniform_grid(2, 64)
    values = history.basis.evaluate(history.final_state[0], positions).reshape(len(np.unique(positions.real)), -1)
    is_uniform = summary.regime == "equilibrium" or not np.ptp(values) > STEADY_TOLERANCE * np.abs(values).max()
    texture = None if is_uniform else classify_texture(values, is_periodic)
    return replace(summary, mode=history.basis.get_mode_label(summary.mode), texture=texture)


def _is_base_state(model: Model, history: DenseOutput) -> bool:
    """If every steady state is nonuniform, a pattern is one with more monotone segments than the base state."""
    from hopfline.steady_states.base import find_base_state, fix_totals

    domain, count = get_domain(model), model.visible_count
    if domain.has_wave_modes:
        return False
    try:
        base = unflatten_states(find_base_state(fix_totals(model), with_all_species=True).state, len(model.species))
    except InputError:
        return True
    x, scales = np.linspace(0, domain.volume, 400), estimate_species_scales(model)[:count]
    final_values = history.final_state[:count] @ history.basis.evaluate_functions(x)
    base_values = base[:count] @ domain.build_basis(base.shape[1]).evaluate_functions(x)
    return _count_monotone_segments(final_values, scales) <= _count_monotone_segments(base_values, scales)


def _count_monotone_segments(values: Floats, species_scales: Floats) -> int:
    """Return the maximum number of monotone segments of any species that is present."""
    sizes = np.abs(values).max(axis=1)
    present = sizes > _MIN_SEGMENT_HEIGHT**2 * convert_max_magnitude(sizes, species_scales)
    # The offset avoids round values, at which the rounding error of a constant state would count as segments.
    steps = np.sign(np.diff(np.floor(values[present] / (_MIN_SEGMENT_HEIGHT * sizes[present, None]) + 0.37), axis=1))
    return max((int(np.count_nonzero(np.diff(row[row != 0], prepend=0))) for row in steps), default=0)


def _classify_ring_wave(summary: RegimeSummary, history: DenseOutput) -> RegimeSummary:
    """The complex amplitude of a travelling wave has constant modulus, and that of a standing wave stays on a line."""
    if summary.regime in ("equilibrium", "pattern") or history.basis.size == 1:
        return summary
    states = history.evaluate(np.linspace(summary.window[0], summary.window[1], 401))
    amplitudes = history.basis.compute_complex_amplitudes(states[:, : len(summary.range)])
    sizes = np.maximum(np.abs(list(summary.range.values())).max(axis=1), 1e-290)[:, None]
    variations, deviations = amplitudes.std(axis=0) / sizes, np.abs(amplitudes.mean(axis=0))[:, 1:] / sizes
    if summary.regime == "unsettled" and deviations.max() > 5 * variations.max():
        return summary
    mode = int(variations.sum(axis=0).argmax())
    path, wave = amplitudes[:, variations[:, mode].argmax(), mode], None
    if mode and summary.regime == "periodic":
        widths = np.linalg.svd(np.array([path.real, path.imag]), compute_uv=False)
        is_round = np.ptp(np.abs(path)) < _PURE_WAVE_TOLERANCE * np.abs(path).max()
        wave = "travelling" if is_round else "standing" if widths[1] < _PURE_WAVE_TOLERANCE * widths[0] else None
    return replace(summary, mode=mode, wave=wave)


def _is_wave_imbalance_growing(history: DenseOutput, period: float) -> bool:
    """Return whether the imbalance of two nearly equal opposite waves grows throughout the second half of a run.

    Equal waves stay equal by symmetry, so a run can remain near an unstable standing wave for long. The area that the
    complex amplitude sweeps in one period reveals an imbalance far below the integration error.
    """
    (start, end), phases = history.second_half, period * np.arange(_SAMPLES_PER_PERIOD) / _SAMPLES_PER_PERIOD
    measurements = [_compute_wave_powers(history, time + phases) for time in np.linspace(start, end - period, 6)]
    powers, differences = np.swapaxes(measurements, 0, 1)
    increments, last = np.diff(differences, axis=0), differences[-1]
    is_growing = (differences[1:] > _MIN_GROWTH_FACTOR * differences[:-1]).all(axis=0)
    is_growing &= increments[-1] > _MIN_INCREMENT_RATIO * increments[0]
    is_standing = (last > _IMBALANCE_ROUNDING * powers[-1]) & (last < _MAX_STANDING_IMBALANCE * powers[-1])
    return bool((is_growing & is_standing & (powers[-1] > _MIN_POWER_FRACTION * powers[-1].max(initial=0))).any())


def has_balanced_waves(history: DenseOutput) -> bool:
    """Return whether each wavenumber of `history` has one phase in all species and at all times."""
    times = np.linspace(history.times[0], history.times[-1], _SAMPLES_PER_PERIOD)
    waves = _compute_wave_amplitudes(history.basis, history.evaluate(times))
    powers, aligned = (np.abs(waves) ** 2).sum(axis=(0, 1)), np.abs((waves**2).sum(axis=(0, 1)))
    return bool((powers - aligned <= _IMBALANCE_ROUNDING * powers.max(initial=0)).all())


def _compute_wave_powers(history: DenseOutput, times: Floats) -> tuple[Floats, Floats]:
    """Return the sum and the difference of the powers of each pair of opposite waves, over one period."""
    waves = _compute_wave_amplitudes(history.basis, history.evaluate(times))
    waves -= waves.mean(axis=0)
    areas = (waves.conj() * np.roll(waves, -1, axis=0)).imag.sum(axis=0) / np.sin(2 * np.pi / len(times))
    return (np.abs(waves) ** 2).sum(axis=(0, 1)), np.abs(areas).sum(axis=0)


def _compute_wave_amplitudes(basis: Basis, states: Floats) -> Complexes:
    """Return the complex amplitude of each nonzero wavevector, along the last axis.

    Each species of `states` (times, species, functions) is normalised by its largest coefficient.
    """
    states = states / np.maximum(np.abs(states).max(axis=(0, 2), keepdims=True), 1e-290)
    if not isinstance(basis, TensorProductBasis):
        return basis.compute_complex_amplitudes(states)[..., 1:]
    x_basis, y_basis = basis.factors
    rows = y_basis.compute_complex_amplitudes(basis.to_coefficient_matrices(states)).swapaxes(-1, -2)
    real, imaginary = x_basis.compute_complex_amplitudes(rows.real), x_basis.compute_complex_amplitudes(rows.imag)
    forward, backward = ((real + sign * 1j * imaginary).reshape(*states.shape[:-1], -1)[..., 1:] for sign in (1, -1))
    return np.concatenate([forward, backward], axis=-1)


def classify_texture(values: Floats, is_periodic: bool) -> str:
    """Return stripes, spots, holes, squares or mixed, for `values` on a uniform grid that includes the boundary."""
    levels = (values - values.min()) / np.ptp(values)
    fractions = np.array([_compute_compact_fraction(mask, is_periodic) for mask in (levels > 0.6, levels < 0.4)])
    if not ((fractions < 0.3) | (fractions > 0.7)).all():
        return "mixed"
    is_high_compact, is_low_compact = (fractions > 0.7).tolist()
    return (("stripes", "holes"), ("spots", "squares"))[is_high_compact][is_low_compact]


def _compute_compact_fraction(mask: Bools, is_periodic: bool) -> float:
    """Return the fraction of the area of `mask` that lies in compact components."""
    from scipy import ndimage

    mask = mask[:-1, :-1] if is_periodic else mask
    tiled = np.pad(mask, [(size, size) for size in mask.shape], "wrap" if is_periodic else "reflect")
    labels, _ = ndimage.label(tiled)
    areas, is_compact = np.bincount(labels.ravel()), [False]
    for area, box in zip(areas[1:], ndimage.find_objects(labels), strict=True):
        is_enclosed = all(edge.start > 0 and edge.stop < size for edge, size in zip(box, tiled.shape, strict=True))
        is_compact.append(is_enclosed and area > _MIN_COMPACTNESS * max(edge.stop - edge.start for edge in box) ** 2)
    middle = labels[mask.shape[0] : 2 * mask.shape[0], mask.shape[1] : 2 * mask.shape[1]]
    return float(np.array(is_compact)[middle[mask]].mean())
