"""Unstable bands of wavenumbers that lie between the points of a grid, or below it.

A root count also tells how far the nearest root is from the imaginary axis, in units of its change with the wavenumber.
Each cell of wavenumbers in which a root can reach the axis is subdivided until one is unstable or none can.
"""

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats, Ints
from hopfline.space.symbols import UNIT_X_INDEX, UNIT_Y_INDEX
from hopfline.spectra.characteristic import SHIFT, LinearisedSystem, linearise_waves
from hopfline.spectra.counting import RootCounts
from hopfline.spectra.dispersion import DispersionRelation, build_leading_root_function
from hopfline.spectra.mode_bounds import bound_unstable_wavenumbers
from hopfline.spectra.sampled_bound import count_roots_near_modes

# The width in log(k) of the first cells.
_LOG_CELL_WIDTH = 0.1
# The search starts at this fraction of the grid's lowest wavenumber, which a fast species can make far too high.
# For longer waves, diffusion is lost in the rounding of the reaction terms.
_LOWEST_FRACTION = 1e-5
# Each level divides a cell by 3. The last has a relative width of 2e-7.
_LEVEL_COUNT = 13
# The limit on the cells of one level, for each state. Those whose roots are nearest to the axis are kept.
_MAX_CELL_COUNT = 300
# A peak is sought from roots that this change of log(k) would bring to the axis, to first order.
_LOG_SEARCH_DISTANCE = 1.0
# A wavenumber is at a maximum if a further iteration changes it by less than this fraction.
_PEAK_TOLERANCE = 1e-6


def find_hidden_peaks(model: Model, values: Floats, states: Floats, grid: Floats, shift: float = 0.0) -> Floats:
    """Return the wavenumbers to add to `grid`, so that it has an unstable one at each row that has any.

    The rows are those of the parameter `values` and `states`. A root is unstable if its real part exceeds `shift`.
    """
    system, linear = linearise_waves(model, values, states)
    linear[:, SHIFT] = shift
    rows = _select_stable_rows(system, linear, np.flatnonzero(np.isfinite(linear).all(axis=1)), grid)
    unstable_wavenumbers, peaks = _find_unstable_wavenumbers(system, linear, rows, grid[0]), []
    while unstable_wavenumbers:
        row, wavenumber = unstable_wavenumbers.popitem()
        at_row = model.with_parameters(dict(zip(model.parameters, values[row].tolist(), strict=True)))
        peaks.append(_maximise_growth_rate(at_row, states[row], wavenumber))
        remaining = _select_stable_rows(system, linear, np.array(list(unstable_wavenumbers), int), np.array(peaks[-1:]))
        unstable_wavenumbers = {row: unstable_wavenumbers[row] for row in remaining.tolist()}
    return np.array(peaks)


def find_least_stable_peak(model: Model, values: Floats, states: Floats, grid: Floats) -> Floats:
    """Return the wavenumber of the highest peak of the growth rate at the rows that are stable on `grid`, if any."""
    system, linear = linearise_waves(model, values, states)
    rows = _select_stable_rows(system, linear, np.flatnonzero(np.isfinite(linear).all(axis=1)), grid)
    if not len(rows):
        return np.zeros(0)
    task_rows, wavenumbers = np.repeat(rows, len(grid)), np.tile(grid, len(rows))
    result = _count_roots_at(system, linear[task_rows], wavenumbers, _LOG_SEARCH_DISTANCE)
    order = np.argsort(result.near_distances)
    nearest = order[np.unique(task_rows[result.near_tasks[order]], return_index=True)[1]]
    if not len(tasks := result.near_tasks[nearest]):
        return np.zeros(0)
    dispersion = DispersionRelation(model, values[task_rows[tasks]], states[task_rows[tasks]])
    with np.errstate(all="ignore"):
        initial = dispersion.find_maxima(wavenumbers[tasks], 1j * result.near_omegas[nearest])
        first_peaks, roots = dispersion.find_maxima(*initial)
        peaks, roots = dispersion.find_maxima(first_peaks, roots)
    is_peak = (np.abs(peaks / first_peaks - 1) < _PEAK_TOLERANCE) & np.isfinite(roots)
    return peaks[is_peak][np.argsort(-roots.real[is_peak])[:1]]


def _count_roots_at(system: LinearisedSystem, linear: Floats, wavenumbers: Floats, log_step: float = 0.0) -> RootCounts:
    """Count the roots of each row at its wavenumber, and report those that `log_step` could move to the axis."""
    linear = linear.copy()
    linear[:, UNIT_X_INDEX], linear[:, UNIT_Y_INDEX] = wavenumbers**2, 0.0
    return count_roots_near_modes(system, linear, np.ones(1), log_step)


def _select_stable_rows(system: LinearisedSystem, linear: Floats, rows: Ints, grid: Floats) -> Ints:
    counts = _count_roots_at(system, linear[np.repeat(rows, len(grid))], np.tile(grid, len(rows))).counts
    return rows[(counts.reshape(len(rows), len(grid)) <= 0).all(axis=1)]


def _find_unstable_wavenumbers(system: LinearisedSystem, linear: Floats, rows: Ints, lowest: float) -> dict[int, float]:
    """Return one unstable wavenumber for each of `rows` that has any, unless it is that of the longest waves."""
    lowest *= _LOWEST_FRACTION
    rows = _select_stable_rows(system, linear, rows, np.array([lowest]))
    if not len(rows):
        return {}
    unshifted = linear[rows]
    unshifted[:, SHIFT] = 0.0
    bounds = np.nan_to_num(bound_unstable_wavenumbers(system, unshifted), posinf=0.0)
    width, unstable_wavenumbers = _LOG_CELL_WIDTH, dict[int, float]()
    centres = lowest * np.exp(np.arange(0, np.log(max(bounds.max(), lowest) / lowest) + width, width))
    row_indices, centre_indices = np.nonzero(centres * np.exp(-width) < bounds[:, None])
    cell_rows, centres = rows[row_indices], centres[centre_indices]
    for _ in range(_LEVEL_COUNT):
        result = _count_roots_at(system, linear[cell_rows], centres, width)
        is_unstable = result.counts > 0
        unstable_wavenumbers.update(zip(cell_rows[is_unstable].tolist(), centres[is_unstable].tolist(), strict=True))
        cells = np.array(list(dict.fromkeys(result.near_tasks[np.argsort(result.near_distances)].tolist())), int)
        # A root that stays on the axis, as that of a conserved total does, is near in every cell.
        cells = cells[(result.counts[cells] == 0) & ~np.isin(cell_rows[cells], list(unstable_wavenumbers))]
        cells, width = cells[: _MAX_CELL_COUNT * len(rows)], width / 3
        if not len(cells):
            break
        cell_rows = np.repeat(cell_rows[cells], 3)
        centres = np.outer(centres[cells], np.exp([-width, 0, width])).ravel()
    return unstable_wavenumbers


def _maximise_growth_rate(model: Model, state: Floats, wavenumber: float) -> float:
    """Return the nearest maximum of the leading root's growth rate, or `wavenumber` if that is no higher."""
    root = build_leading_root_function(model, state)(wavenumber)
    dispersion = DispersionRelation(model, model.values[None], state[None])
    with np.errstate(all="ignore"):
        peaks, roots = dispersion.find_maxima(np.array([wavenumber]), np.array([root]))
    return float(peaks[0]) if roots[0].real > root.real else wavenumber
