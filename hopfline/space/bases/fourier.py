"""Fast cosine and Fourier transforms on uniform grids, along the last axis.

With `is_phase_shifted`, each function is shifted by a quarter wavelength, like its derivative.
"""

import numpy as np

from hopfline.numerics.arrays import Floats

# With this many points per half wavelength, a quintic spline is within 1e-7 of the highest mode.
_OVERSAMPLING = 8
_MAX_DIRECT_SUM_TERMS = 500


def find_fft_length(count: int) -> int:
    from scipy.fft import next_fast_len

    return int(next_fast_len(count, real=True))


def inverse_cosine_transform(coefficients: Floats, count: int, is_phase_shifted: bool) -> Floats:
    """Evaluate a cosine series at `count` midpoints."""
    from scipy.fft import dct, dst

    if is_phase_shifted:
        return dst(-0.5 * coefficients[..., 1:], 3, count, overwrite_x=True)
    halves = 0.5 * coefficients
    halves[..., 0] = coefficients[..., 0]
    return dct(halves, 3, count, overwrite_x=True)


def forward_cosine_transform(values: Floats, size: int, is_phase_shifted: bool) -> Floats:
    from scipy.fft import dct, dst

    if is_phase_shifted:
        coefficients = np.zeros((*values.shape[:-1], size))
        coefficients[..., 1:] = dst(values)[..., : size - 1] * (-1 / values.shape[-1])
        return coefficients
    coefficients = dct(values, norm="forward")[..., :size]
    coefficients[..., 1:] *= 2
    return coefficients


def inverse_fourier_transform(coefficients: Floats, count: int, is_phase_shifted: bool) -> Floats:
    """Evaluate a series in 1, cos, sin, ... at `count` uniform points that start at 0."""
    amplitudes = np.zeros((*coefficients.shape[:-1], count // 2 + 1), complex)
    amplitudes.view(float)[..., 2 : coefficients.shape[-1] + 1] = coefficients[..., 1:]
    np.conjugate(amplitudes, out=amplitudes)
    amplitudes *= 0.5j if is_phase_shifted else 0.5
    amplitudes[..., 0] = 0.0 if is_phase_shifted else coefficients[..., 0]
    return np.fft.irfft(amplitudes, count, norm="forward")


def forward_fourier_transform(values: Floats, size: int, is_phase_shifted: bool) -> Floats:
    amplitudes = np.ascontiguousarray(np.fft.rfft(values, norm="forward"))
    mean = 0.0 if is_phase_shifted else amplitudes[..., 0].real.copy()
    np.conjugate(amplitudes, out=amplitudes)
    amplitudes *= 2j if is_phase_shifted else 2
    coefficients = amplitudes.view(float)[..., 1 : size + 1]
    coefficients[..., 0] = mean
    return coefficients


def evaluate_fourier_series(amplitudes: Floats, positions: Floats) -> Floats:
    """Return Re sum_n amplitudes[..., n] exp(2 pi i n positions). A long series is interpolated from a fine grid."""
    if amplitudes.shape[-1] <= _MAX_DIRECT_SUM_TERMS:
        return np.polynomial.polynomial.polyval(np.exp(2j * np.pi * positions), np.moveaxis(amplitudes, -1, 0)).real
    from scipy.ndimage import map_coordinates

    count = find_fft_length(2 * _OVERSAMPLING * amplitudes.shape[-1])
    rows = amplitudes.reshape(-1, amplitudes.shape[-1])
    values, grid_positions = np.empty((len(rows), len(positions))), [positions % 1 * count]
    for row, result in zip(rows, values, strict=True):
        fine = np.fft.irfft(np.append(0, row[1:] / 2), count, norm="forward")
        result[:] = row[0].real + map_coordinates(fine, grid_positions, order=5, mode="grid-wrap")
    return values.reshape(*amplitudes.shape[:-1], len(positions))
