"""Select the finite set of wavenumbers that represents all waves on an unbounded domain."""

from dataclasses import replace

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.runtime.errors import InputError
from hopfline.space.symbols import IS_MEAN
from hopfline.spectra.characteristic import build_system, compute_linearisations
from hopfline.spectra.dispersion import DispersionRelation, build_leading_root_function
from hopfline.spectra.mode_bounds import bound_unstable_wavenumbers
from hopfline.spectra.narrow_bands import find_hidden_peaks, find_least_stable_peak
from hopfline.spectra.wavenumber_scales import WavenumberScales

# Ratio of adjacent wavenumbers at one parameter point or along one axis.
FINE_GRID_RATIO = 1.04
# Ratio of adjacent wavenumbers in a two-parameter diagram.
COARSE_GRID_RATIO = 1.07
# The grid starts at or below this multiple of the median stability bound.
_LOWER_BOUND_FACTOR = 0.02
# The grid ends at this multiple of the largest stability bound.
_UPPER_BOUND_FACTOR = 1.25
# The grid also extends below this multiple of the model's characteristic wavenumber.
_LOWER_SCALE_FACTOR = 0.1
# The fraction of parameter points that may be ignored at each end of the grid.
_OUTLIER_QUANTILE = 0.25
# This multiple of the lowest wavenumber represents the limit k -> 0.
_LONG_WAVE_FACTOR = 0.01
# A bound above this multiple of the upper quantile comes from a window edge where diffusion vanishes.
_MAX_BOUND_RATIO = 12.0
# The number of maxima of the dispersion relation that `roots` lists.
_MAX_PEAK_COUNT = 3


def with_wavenumbers(model: Model, wavenumbers: Floats) -> Model:
    """Return the model whose modes are the uniform mode and `wavenumbers`."""
    return replace(model, layout=tuple(np.union1d([0.0], wavenumbers).tolist()), cache={})


def build_wavenumber_grid(model: Model, values: Floats, states: Floats, ratio: float, lowest: float = np.inf) -> Floats:
    """Return ascending wavenumbers from at most `lowest` to above the stability bound of every row.

    The grid has an unstable wavenumber for each row that has any. It also contains the least stable dispersion maximum,
    where a band can open between the rows.
    """
    grid = _build_geometric_grid(model, values, states, ratio, lowest)
    for peak in find_least_stable_peak(model, values, states, grid):
        if 1 < (nearest := np.abs(np.log(grid / peak)).argmin()) < len(grid) - 1:
            grid[nearest] = peak
    hidden_peaks = find_hidden_peaks(model, values, states, grid)
    if np.isinf(lowest) and hidden_peaks.min(initial=np.inf) < grid[1]:
        return build_wavenumber_grid(model, values, states, ratio, _LOWER_SCALE_FACTOR * hidden_peaks.min())
    return np.union1d(grid, hidden_peaks)


def _build_geometric_grid(model: Model, values: Floats, states: Floats, ratio: float, lowest: float = np.inf) -> Floats:
    bounds, scales = _compute_bounds_and_scales(model, values, states)
    median_bound, upper_quantile = np.quantile(np.maximum(bounds, scales), [0.5, 1 - _OUTLIER_QUANTILE])
    # Where diffusion rates differ greatly, the waves that grow may be far longer than the bound.
    low = min(lowest, _LOWER_BOUND_FACTOR * median_bound, _LOWER_SCALE_FACTOR * np.quantile(scales, _OUTLIER_QUANTILE))
    max_bound = min(bounds.max(), _MAX_BOUND_RATIO * upper_quantile)
    high = _UPPER_BOUND_FACTOR * max(max_bound, _LOWER_SCALE_FACTOR * median_bound)
    grid = low * ratio ** np.arange(np.ceil(np.log(high / low) / np.log(ratio)) + 1)
    return np.append(_LONG_WAVE_FACTOR * low, grid) if has_singular_long_wave_limit(model) else grid


def estimate_typical_wavenumber(model: Model, values: Floats, states: Floats) -> float:
    """Return the median over the rows of the wavenumber above which all waves are damped."""
    return float(np.median(np.maximum(*_compute_bounds_and_scales(model, values, states))))


def has_singular_long_wave_limit(model: Model) -> bool:
    """Return whether k -> 0 differs from the uniform mode, on which alone means and fixed totals act."""
    system = build_system(model)
    # Further rows are the sine components under advection, which have no uniform mode.
    entries = system.entries[system.entries[:, 0] < system.species_count]
    return bool(system.symbols.chains[entries[:, 3], IS_MEAN].any())


def _compute_bounds_and_scales(model: Model, values: Floats, states: Floats) -> tuple[Floats, Floats]:
    """Return the stability bound and the characteristic wavenumber of each row whose bound is finite."""
    system = build_system(model)
    linear = compute_linearisations(system, values, states)
    linear = linear[np.isfinite(linear).all(axis=1)]
    bounds = bound_unstable_wavenumbers(system, linear)
    if not np.isfinite(bounds).any():
        cause = "are unstable, so it is ill-posed" if np.isinf(bounds).any() else "cannot be shown to be stable"
        raise InputError(f"In {model.name}, ever shorter waves {cause}. Add diffusion, or change the values.")
    return bounds[np.isfinite(bounds)], WavenumberScales(system, linear).lowest[np.isfinite(bounds)]


def find_peak_wavenumbers(model: Model, state: Floats) -> Floats:
    """Return the highest local maxima of the growth rate, and one wavenumber above which all waves are stable."""
    wavenumbers = _build_geometric_grid(model, model.values[None], state[None], FINE_GRID_RATIO)
    roots = np.array(list(map(build_leading_root_function(model, state), wavenumbers)))
    rates = np.nan_to_num(roots.real, nan=-np.inf)
    peaks = 1 + np.flatnonzero((rates[1:-1] > rates[:-2]) & (rates[1:-1] >= rates[2:]))
    peaks = peaks[np.argsort(-rates[peaks])][:_MAX_PEAK_COUNT]
    dispersion = DispersionRelation(model, np.tile(model.values, (len(peaks), 1)), np.tile(state, (len(peaks), 1)))
    longest = wavenumbers[:1][rates[:1] > max(rates[1], 0)]
    listed = np.concatenate([longest, dispersion.find_maxima(wavenumbers[peaks], roots[peaks])[0], wavenumbers[-1:]])
    hidden = find_hidden_peaks(model, model.values[None], state[None], np.union1d(listed, wavenumbers[0]))
    return np.union1d(listed, hidden)
