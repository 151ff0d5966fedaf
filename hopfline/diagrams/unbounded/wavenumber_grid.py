"""The wavenumber grid that represents the line or the plane, and its refinement to the critical wavenumbers."""

from typing import NamedTuple

import numpy as np

from hopfline.continuation.tolerances import EDGE_INSET
from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.bifurcation_problem import W1
from hopfline.equilibrium_curves.tracker import EquilibriumScope
from hopfline.equilibrium_diagrams.named_points import count_other_unstable_roots
from hopfline.equilibrium_diagrams.search.branch_scan import BranchScan
from hopfline.equilibrium_diagrams.search.origin import find_search_origin
from hopfline.equilibrium_diagrams.search.sheets import Sheets
from hopfline.numerics.arrays import Bools, Floats, concatenate_tables
from hopfline.runtime.errors import InputError
from hopfline.spectra.dispersion import DispersionRelation
from hopfline.spectra.narrow_bands import find_hidden_peaks
from hopfline.spectra.wavenumber_grid import build_wavenumber_grid, estimate_typical_wavenumber, with_wavenumbers

_SAMPLE_GRID_SIZE = 9
# The wavenumbers cover at most this many samples of the other equilibria, each of which costs a mode bound.
_MAX_OTHER_SAMPLES = 400
# A wavenumber within this relative distance of its maximum locates a point to rounding.
_WAVENUMBER_TOLERANCE = 3e-9
# A growth rate below this fraction of the solver's frequency is rounding.
_MIN_GROWTH_FRACTION = 1e-9


class WavenumberGrid(NamedTuple):
    """The increasing `wavenumbers` that cover `window`. Damping sets in near `typical_wavenumber`."""

    window: Window
    wavenumbers: Floats
    typical_wavenumber: float

    def build_window(self, mask: Bools | slice = slice(None)) -> tuple[Window, int]:
        """Return the window whose modes are the wavenumbers in `mask`, and the last mode to trace."""
        selected = self.wavenumbers[mask]
        return Window(with_wavenumbers(self.window.model, selected), self.window.axes), len(selected) - 1


def build_gridded_window(window: Window, equilibria: str | None, max_modes: int | None, ratio: float) -> WavenumberGrid:
    if max_modes is not None:
        raise InputError(
            f"A {window.model.shape} has waves of every length, so there is no highest mode. Leave it out."
        )
    start = find_search_origin(window, equilibria)
    positions = np.clip(window.build_grid(_SAMPLE_GRID_SIZE), EDGE_INSET, 1 - EDGE_INSET)
    tracker, origins = start.tracker, start.chosen.take(np.zeros(len(positions), int))
    samples = [tracker.continue_to(origins, positions)[0]]
    # Beyond its folds the equilibrium has other layers, with other unstable wavenumbers.
    if len(window.axes) == 2:
        (sheets := Sheets(tracker)).add_seeds(start.chosen)
        samples.append(sheets.find_layers(positions).equilibria)
    else:
        half_branches = tracker.continue_around_folds(origins, positions)
        samples.append(half_branches.ends.take(half_branches.fold_counts > 0))
    if start.scope != EquilibriumScope.CONNECTED:
        others = start.multistart.search_globally(positions)
        stable = start.select_in_scope(others)
        # A continued family also needs wavenumbers where it is unstable.
        others = concatenate_tables(others, stable) if stable.size else stable
        samples.append(others.take(slice(None, None, 1 + others.size // _MAX_OTHER_SAMPLES)))
    values = window.to_parameters(np.vstack([part.positions for part in samples]))
    states = np.vstack([part.states for part in samples])
    wavenumbers = build_wavenumber_grid(window.equations, values, states, ratio)
    return WavenumberGrid(window, wavenumbers, estimate_typical_wavenumber(window.equations, values, states))


def drop_secondary_crossings(scan: BranchScan) -> None:
    """Drop the crossings of waves at which the equilibrium is already unstable."""
    roots = scan.events.problems.first
    is_first = count_other_unstable_roots(scan.counter, scan.events.solutions.points, roots.is_repeated) == 0
    # With a conservation law, long waves grow too slowly for that count. The counts on both sides detect them.
    is_unstable, after = np.pad(scan.samples.totals > 0, 1), np.searchsorted(scan.sample_positions, scan.positions)
    is_kept = (roots.mode == 0) | (is_first & ~(is_unstable[after] & is_unstable[after + 1]))
    scan.events, scan.positions = scan.events.take(is_kept), scan.positions[is_kept]


def find_missed_wavenumbers(window: Window, scans: list[BranchScan]) -> Floats:
    """Return wavenumbers that are unstable at samples where all those of the window's grid are stable."""
    grid, missed = window.domain.wavevector_table[1:, 0], [np.zeros(0)]
    for scan in scans:
        points = scan.samples.points[scan.samples.totals == 0]
        values, states = window.to_parameters(points), scan.solver.decode_states(points)
        shift = _MIN_GROWTH_FRACTION * scan.solver.frequency
        missed.append(find_hidden_peaks(window.equations, values, states, grid, shift))
    return np.concatenate(missed)


def refine_wavenumber_grid(window: Window, scans: list[BranchScan]) -> Floats | None:
    """Return the grid with each critical wavenumber moved to the maximum of its root, or None if all have converged."""
    grid, peaks, used = window.domain.wavevector_table[:, 0], [np.zeros(0)], [np.zeros(0, int)]
    for scan in scans:
        # The lowest wavenumber represents the long-wave limit, which has no maximum.
        events = scan.events.take(scan.events.problems.first.mode > 1)
        points, roots = events.solutions.points, events.problems.first
        values, states = window.to_parameters(points), scan.solver.decode_states(points)
        guesses = 1j * scan.solver.decode_frequencies(points[:, W1]) * roots.is_hopf
        peaks.append(DispersionRelation(window.equations, values, states).find_maxima(grid[roots.mode], guesses)[0])
        used.append(roots.mode)
    refined, modes = np.concatenate(peaks), np.concatenate(used)
    if np.allclose(refined, grid[modes], rtol=_WAVENUMBER_TOLERANCE, atol=0):
        return None
    refined = np.sort(refined)
    return np.append(np.delete(grid, modes), refined[np.diff(refined, prepend=0) > _WAVENUMBER_TOLERANCE * refined])
