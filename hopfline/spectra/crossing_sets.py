"""The frequencies at which a mode can cross the imaginary axis, in a plane of two delays.

With z_j = exp(-i omega tau_j), det Delta(i omega) is a polynomial in z1 and z2, and omega is a crossing frequency if
it has a zero with |z1| = |z2| = 1. As z1 runs round the unit circle, the k-th smallest root z2 sweeps a range of
moduli; omega crosses where one such range holds 1. The same is done with z1 and z2 exchanged, because a curve that
is too narrow to be seen in one phase is wide in the other. The types are those of Gu, Niculescu and Chen (2005) and
Lin and Wang (2012).
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hopfline.model.model import Model
from hopfline.model.terms import make_parameter_symbol
from hopfline.numerics.arrays import Bools, Complexes, Floats, Ints
from hopfline.space.domain import get_domain
from hopfline.spectra.characteristic import build_mode_matrices, build_system, compute_linearisations
from hopfline.spectra.relaxed import get_original_model
from hopfline.spectra.wavenumber_scales import compute_spectral_radii

# The cost grows with the fourth power of the degree. This allows degree 11 in each delay.
_MAX_COEFFICIENTS = 144
# Limit on the relative change of the coefficients between adjacent grid frequencies.
_MAX_COEFFICIENT_CHANGE = 0.2
# Frequencies within this relative distance are equal, since a multiple root is no more accurate.
_FREQUENCY_TOLERANCE = 1e-7
# The number of array elements that are processed at once.
_CHUNK_SIZE = 2_000_000

# Maps the indices of some functions of a batch, and an argument for each, to their values.
BatchFunction = Callable[[Ints, Floats], Floats]


class CrossingInterval(NamedTuple):
    """A maximal interval of crossing frequencies, and the kind of its switching curves."""

    low: float
    high: float
    type: Literal["closed", "open-ended", "spiral-like", "straight"]


def compute_crossing_sets(
    model: Model, state: Floats, axes: tuple[str, str], modes: Iterable[int]
) -> dict[int, list[CrossingInterval]] | None:
    """Return the crossing set of each mode at the equilibrium `state`.

    Return None unless the axes enter only through delays, each an integer combination of the two plus a constant, and
    the polynomial has at most _MAX_COEFFICIENTS coefficients.
    """
    if (powers := _find_delay_powers(model, axes)) is None:
        return None
    model = get_original_model(model)
    powers = powers[: len(model.delays)]
    system = build_system(model)
    linear = compute_linearisations(system, model.values[None], state[None])[0]
    constants = model.evaluate(model.delays, model.with_parameters(dict.fromkeys(axes, 0.0)).values)
    matrices = {int(mode): build_mode_matrices(system, linear, mode) for mode in modes}
    # Modes with the same terms have polynomials of one degree, and are treated together.
    groups: dict[bytes, list[int]] = {}
    for mode, terms in matrices.items():
        groups.setdefault((terms != 0).tobytes(), []).append(mode)
    intervals: dict[int, list[CrossingInterval]] = {}
    for group in groups.values():
        stacked = np.array([matrices[mode] for mode in group])
        if math.prod(_compute_power_range(stacked, powers)[1]) > _MAX_COEFFICIENTS:
            return None
        intervals.update(zip(group, _find_intervals(_DelayPolynomials(stacked, powers, constants)), strict=True))
    return {mode: intervals[mode] for mode in matrices}


def _find_delay_powers(model: Model, axes: tuple[str, str]) -> Ints | None:
    """Return the integer coefficient of each axis in each delay, or None if the model is not of that form."""
    original, domain = get_original_model(model), get_domain(model)
    if original.integrands or any(original.distributed_delays) or not domain.has_wave_modes:
        return None
    symbols = [make_parameter_symbol(axis) for axis in axes]
    slopes = [delay.diff(symbol) for delay in model.delays for symbol in symbols]
    spans = [distribution.span for distribution in model.distributed_delays if distribution]
    kernels = [part for each in model.convolutions for part in (each.kernel, each.radius) if part is not None]
    others = [*model.equations, *slopes, *spans, *kernels, *domain.side_lengths]
    if any(expression.free_symbols & set(symbols) for expression in others):
        return None
    powers = model.evaluate(slopes).reshape(-1, 2)
    are_integers = np.all(np.abs(powers) < 2**31) and np.all(powers == np.round(powers))
    return powers.astype(np.int64) if are_integers and powers.any(axis=0).all() else None


def _compute_power_range(matrices: Floats, powers: Ints) -> tuple[Ints, list[int]]:
    """Return the lowest possible powers of z1 and z2 in the determinant, and the number of powers from there on."""
    by_row = np.count_nonzero(matrices, axis=(0, 3)).clip(max=1)[:, :, None] * powers[:, None, :]
    lowest = by_row.min(axis=0).sum(axis=0)
    return lowest, (by_row.max(axis=0).sum(axis=0) - lowest + 1).tolist()


class _DelayPolynomials:
    """det Delta(i omega) of several modes. `matrices` has the axes (mode, delay, equation, species)."""

    def __init__(self, matrices: Floats, powers: Ints, constants: Floats) -> None:
        self.matrices, self.constants = matrices, constants
        self.identity = np.eye(matrices.shape[-1])
        lowest, sizes = _compute_power_range(matrices, powers)
        turns = np.stack(np.meshgrid(*(np.arange(size) / size for size in sizes), indexing="ij"), axis=-1)
        self.phases, self.shift = np.exp(2j * np.pi * turns @ powers.T), np.exp(-2j * np.pi * turns @ lowest)
        # Gershgorin's bound on the frequency; the undelayed diagonal is real and cannot raise it.
        coupling = np.abs(matrices[:, 1:]).sum(axis=1) + np.abs(matrices[:, 0]) * (1 - self.identity)
        radius = compute_spectral_radii(coupling)
        self.max_frequencies = np.where(radius > 0, 1.0625 * radius, 1.0)
        self.nonzero_slices: tuple[slice, ...] = ()
        sample_omegas = np.outer(self.max_frequencies, [0.83, 0.031, 0.0011]).ravel()
        weights = np.abs(self.compute_coefficients(np.repeat(np.arange(len(matrices)), 3), sample_omegas))
        present = np.nonzero(weights > 1e-14 * weights.max(axis=(1, 2), keepdims=True))
        self.nonzero_slices = tuple(slice(indices.min(), indices.max() + 1) for indices in present[1:])

    def compute_coefficients(self, rows: Ints, omegas: Floats) -> Complexes:
        """Return the coefficients (frequency, power of z1, power of z2) of the modes with the indices `rows`."""
        parts = []
        for part in _split_into_chunks(len(rows), self.shift.size * self.identity.size):
            terms = self.matrices[rows[part]] * np.exp(-1j * np.outer(omegas[part], self.constants))[..., None, None]
            delayed = self.phases.reshape(-1, len(self.constants)) @ terms.reshape(*terms.shape[:2], -1)
            delta = 1j * omegas[part, None, None] * self.identity.ravel() - delayed
            values = np.linalg.det(delta.reshape(-1, *self.shift.shape, *self.identity.shape))
            parts.append(np.fft.fft2(values * self.shift)[:, *self.nonzero_slices])
        return np.concatenate(parts)

    def compute_ranges(self, rows: Ints, omegas: Floats) -> Floats:
        """Return the ranges (frequency, root, min or max) of the modulus excesses of the roots z2, and then z1."""
        coefficients = self.compute_coefficients(rows, omegas)
        coefficients /= np.abs(coefficients).max(axis=(1, 2), keepdims=True) + 1e-300
        parts = [coefficients[part] for part in _split_into_chunks(len(rows), 8 * max(coefficients.shape[1:]) ** 3)]
        ranges = [(_compute_excess_ranges(part), _compute_excess_ranges(part.swapaxes(1, 2))) for part in parts]
        return np.concatenate([np.hstack(pair) for pair in ranges])

    def build_grid(self) -> tuple[Ints, Floats]:
        """Return rows and ascending frequencies that resolve the coefficients, and thus every resonance."""
        counts = 12 + (self.max_frequencies * np.abs(self.constants).max() * len(self.identity)).astype(int)
        rows = np.repeat(np.arange(len(counts)), counts)
        omegas = np.concatenate([np.linspace(0, *limits) for limits in zip(self.max_frequencies, counts, strict=True)])
        values = self.compute_coefficients(rows, omegas).reshape(len(rows), -1)
        while True:
            sizes, widths = np.abs(values).max(axis=1), np.diff(omegas)
            changes = np.abs(np.diff(values, axis=0)).max(axis=1)
            is_coarse = changes > _MAX_COEFFICIENT_CHANGE * np.minimum(sizes[1:], sizes[:-1])
            # A double zero at the centre of a cell gives equal values at its ends, but not at those of its neighbours.
            padded_widths = np.r_[np.inf, np.where(widths > 0, widths, np.inf), np.inf]
            is_coarse |= widths > 3 * np.minimum(padded_widths[2:], padded_widths[:-2])
            cells = np.flatnonzero(is_coarse & (widths > 1e-11 * self.max_frequencies[rows[1:]]))
            if not len(cells):
                return rows, omegas
            midpoints = omegas[cells] + widths[cells] / 2
            new_values = self.compute_coefficients(rows[cells], midpoints).reshape(len(cells), -1)
            values = np.insert(values, cells + 1, new_values, 0)
            rows, omegas = np.insert(rows, cells + 1, rows[cells]), np.insert(omegas, cells + 1, midpoints)


def _split_into_chunks(count: int, item_size: int) -> list[slice]:
    step = max(1, _CHUNK_SIZE // item_size)
    return [slice(start, start + step) for start in range(0, count, step)]


def _find_intervals(polynomials: _DelayPolynomials) -> list[list[CrossingInterval]]:
    rows, omegas = polynomials.build_grid()
    end_rows, ends = _find_range_zeros(polynomials, rows, omegas)
    breakpoints = []
    for row, max_frequency in enumerate(polynomials.max_frequencies):
        # The ranges are even in omega, so rounding turns a zero at omega = 0 into one close to it.
        row_points = np.sort(ends[(end_rows == row) & (ends > 1e-5 * omegas[rows == row][1])])
        breakpoints.append(np.r_[0.0, row_points, max_frequency])
    cell_counts = [len(row_points) - 1 for row_points in breakpoints]
    midpoints = np.concatenate([(row_points[1:] + row_points[:-1]) / 2 for row_points in breakpoints])
    ranges = polynomials.compute_ranges(np.repeat(np.arange(len(breakpoints)), cell_counts), midpoints)
    return list(map(_merge_cells, breakpoints, np.split(ranges, np.cumsum(cell_counts)[:-1])))


def _merge_cells(breakpoints: Floats, ranges: Floats) -> list[CrossingInterval]:
    """Return the intervals between the cells of `breakpoints` in which no root reaches the unit circle."""
    crossing = np.any((ranges[..., 0] < 0) & (ranges[..., 1] > 0), axis=1)
    gaps = np.flatnonzero(~crossing & (np.diff(breakpoints) > _FREQUENCY_TOLERANCE * breakpoints[1:]))
    inside = ranges[..., 1] < 0
    intervals = [CrossingInterval(0.0, float(breakpoints[gaps[0]]), "open-ended")] if gaps[0] > 0 else []
    for below, above in itertools.pairwise(gaps):
        low, high = float(breakpoints[below + 1]), float(breakpoints[above])
        if high - low <= _FREQUENCY_TOLERANCE * high:
            intervals.append(CrossingInterval((low + high) / 2, (low + high) / 2, "straight"))
        else:
            is_spiral = any(inside[below] != inside[above])
            intervals.append(CrossingInterval(low, high, "spiral-like" if is_spiral else "closed"))
    return intervals


def _find_range_zeros(polynomials: _DelayPolynomials, rows: Ints, omegas: Floats) -> tuple[Ints, Floats]:
    """Return the rows and frequencies at which a range limit is zero, including pairs between two grid points."""
    values = polynomials.compute_ranges(rows, omegas).reshape(len(rows), -1)

    def build_signed_function(points: Ints, columns: Ints) -> BatchFunction:
        """Return the range limits as a function, with the sign that makes them positive at `points`."""
        signs = np.where(values[points, columns] > 0, 1, -1)

        def function(members: Ints, arguments: Floats) -> Floats:
            limits = polynomials.compute_ranges(rows[points[members]], arguments).reshape(len(arguments), -1)
            return signs[members] * limits[np.arange(len(arguments)), columns[members]]

        return function

    index, sizes, positive = np.arange(len(rows)), np.abs(values), values > 0
    before, after = index - np.r_[False, rows[1:] == rows[:-1]], index + np.r_[rows[1:] == rows[:-1], False]
    stencils = np.stack([before, index, after], axis=-1)
    samples = np.where(positive, 1, -1)[..., None] * values[stencils].swapaxes(1, 2)
    minima, minimum_columns = np.nonzero(_could_vanish(samples) & ((before < index) & (index < after))[:, None])
    function = build_signed_function(minima, minimum_columns)
    minimisers, minimum_values = _find_minima(function, omegas[stencils[minima]], samples[minima, minimum_columns])
    is_negative = minimum_values < -1e-13
    changes, change_columns = np.nonzero(positive != positive[after])
    points = np.r_[changes, before[minima[is_negative]], after[minima[is_negative]]]
    columns = np.r_[change_columns, np.tile(minimum_columns[is_negative], 2)]
    others = np.r_[omegas[changes + 1], np.tile(minimisers[is_negative], 2)]
    other_values = np.r_[-sizes[changes + 1, change_columns], np.tile(minimum_values[is_negative], 2)]
    function = build_signed_function(points, columns)
    return rows[points], _find_zeros(function, omegas[points], sizes[points, columns], others, other_values)


def _compute_excess_ranges(coefficients: Complexes) -> Floats:
    """Return the minimum and maximum excess of each root in the last variable, over the unit circle of the other."""
    powers, signs = np.arange(coefficients.shape[1]), np.array([1, -1])
    count = 12 * powers[-1] or 1
    phases = 2 * np.pi / count * np.arange(-1, count + 1)
    circle = np.tensordot(np.exp(1j * np.outer(phases, powers)), coefficients, (1, 1))
    sampled = _compute_modulus_excesses(circle)[..., None] * signs
    lowest, samples = sampled.min(axis=0), sliding_window_view(sampled, 3, axis=0)
    phase, frequency, root, end = candidates = np.nonzero(_could_vanish(samples))

    def function(members: Ints, arguments: Floats) -> Floats:
        rotation, terms = np.exp(1j * arguments)[:, None], coefficients[frequency[members]]
        total = terms[:, -1]
        for power in powers[-2::-1]:
            total = total * rotation + terms[:, power]
        return signs[end[members]] * _compute_modulus_excesses(total)[np.arange(len(arguments)), root[members]]

    refined = _find_minima(function, phases[phase[:, None] + np.arange(3)], samples[candidates])[1]
    np.minimum.at(lowest, (frequency, root, end), refined)
    return lowest * signs


def _compute_modulus_excesses(coefficients: Complexes) -> Floats:
    """Return a number with the sign of |root| - 1 for each root, smallest first. `coefficients` are in ascending order.

    It is tanh(log |root|) times the squared norm, which is smooth where the whole polynomial nearly vanishes.
    """
    degree = coefficients.shape[-1] - 1
    if degree == 0:
        return np.empty((*coefficients.shape[:-1], 0))
    squares = coefficients.real**2 + coefficients.imag**2
    if degree == 1:
        return squares[..., :1] - squares[..., 1:]
    leading = coefficients[..., -1:]
    companion = np.zeros((*leading.shape[:-1], degree, degree), complex) + np.eye(degree, k=-1)
    companion[..., 0, :] = -coefficients[..., -2::-1] / np.where(np.abs(leading) > 1e-30, leading, 1e-30)
    moduli = np.sort(np.abs(np.linalg.eigvals(companion)), axis=-1)
    return (moduli**2 - 1) / (moduli**2 + 1) * squares.sum(axis=-1, keepdims=True)


def _could_vanish(values: Floats) -> Bools:
    """Return whether the middle of three samples is a local minimum whose sign and first digit are still uncertain."""
    left, middle, right = values[..., 0], values[..., 1], values[..., 2]
    return (middle <= np.minimum(left, right)) & (np.maximum(left, right) - middle > 0.1 * np.abs(middle) + 1e-11)


def _find_minima(function: BatchFunction, arguments: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the argument and value of each function's minimum, more accurately the closer the value is to zero.

    A row of `arguments` holds three ascending arguments, of which the middle one has the lowest of the `values`.
    """
    minimisers, lowest, active = arguments[:, 1].copy(), values[:, 1].copy(), np.arange(len(arguments))
    for _ in range(30):
        if not len(active):
            break
        (left, right), (rise_left, rise_right) = np.diff(arguments).T, (values[:, ::2] - values[:, 1:2]).T
        weight = rise_left * right + rise_right * left + 1e-300
        vertex = (rise_left * right**2 - rise_right * left**2) / (2 * weight)
        # Three points around the parabola's vertex converge to a smooth minimum, and the midpoints to any other.
        near = (left + right) / 100
        offsets = np.array([-0.49 * left, vertex - near, vertex + near / 1e4, vertex + near, 0.49 * right])
        trials = arguments[:, 1:2] + np.clip(offsets, -0.9 * left, 0.9 * right).T
        arguments = np.hstack([arguments, trials])
        values = np.hstack([values, function(np.repeat(active, 5), trials.ravel()).reshape(-1, 5)])
        rows, order = np.arange(len(arguments))[:, None], arguments.argsort(axis=1)
        best = order[rows, values[rows, order[:, 1:-1]].argmin(axis=1)[:, None] + np.arange(3)]
        arguments, values = arguments[rows, best], values[rows, best]
        minimisers[active], lowest[active] = arguments[:, 1], values[:, 1]
        is_active = _could_vanish(values)
        active, arguments, values = active[is_active], arguments[is_active], values[is_active]
    return minimisers, lowest


def _find_zeros(function: BatchFunction, old: Floats, old_values: Floats, new: Floats, new_values: Floats) -> Floats:
    """Return a zero of each function in its bracket, by the Anderson-Björck method.

    SciPy's `find_root` is not used, since importing it takes about as long as tracing a diagram in two delays.
    """
    zeros, active = new.copy(), np.arange(len(new))
    for _ in range(100):
        with np.errstate(all="ignore"):
            step = np.where(new_values == 0, 0.0, new_values * (old - new) / (new_values - old_values))
        zeros[active] = trial = new + step
        is_active = (np.abs(step) > 1e-10 * new) | ((np.abs(new_values) > 1e-9) & (np.abs(old - new) > 1e-12 * new))
        if not is_active.any():
            break
        active, old, old_values, new, new_values, trial = (
            part[is_active] for part in (active, old, old_values, new, new_values, trial)
        )
        values = function(active, trial)
        ratio = values / new_values
        old = np.where(ratio < 0, new, old)
        old_values = np.where(ratio < 0, new_values, old_values * np.where(ratio < 0.9, 1 - ratio, 0.5))
        new, new_values = trial, values
    return zeros
