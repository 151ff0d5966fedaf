"""Selection of the grid wavenumbers to trace on the line or the plane, and the check that they suffice."""

import numpy as np
import shapely

from hopfline.continuation.tolerances import EDGE_INSET
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.state_map import build_polygon
from hopfline.diagrams.unbounded.wavenumber_grid import WavenumberGrid
from hopfline.equilibrium_curves.root_counter import RootCounter
from hopfline.equilibrium_curves.tracker import EquilibriumTracker
from hopfline.numerics.arrays import Bools, Floats
from hopfline.spectra.wavenumber_grid import has_singular_long_wave_limit

# The lowest traced wavenumber of each attempt, as a fraction of the typical wavenumber.
_MIN_WAVENUMBER_FRACTIONS = (0.25, 0.08, 0.0)
# The roots of all grid wavenumbers are counted at this many positions along each axis.
_CHECK_GRID_SIZE = 21
# They are counted to the right of this fraction of the slow rate.
_COUNT_SHIFT = 1e-6


def list_wavenumber_masks(grid: WavenumberGrid) -> list[Bools]:
    """Return masks with successively longer waves, whose curves cluster along that of the uniform mode."""
    limits = np.minimum(np.multiply(_MIN_WAVENUMBER_FRACTIONS, grid.typical_wavenumber), grid.wavenumbers[-2])
    masks = grid.wavenumbers >= limits[:, None]
    masks[:, 0] |= has_singular_long_wave_limit(grid.window.equations)
    return list(masks)


def find_missed_instability(diagram: Diagram, grid: WavenumberGrid) -> Floats | None:
    """Return a position in or on a stable region of `diagram` at which a wavenumber of `grid` is unstable, or None."""
    window, positions, states = grid.build_window()[0], list[Floats](), list[Floats]()
    stable = [(region, state) for region in diagram.regions for state in region.states if state.stable]
    if not stable:
        return None
    samples = window.to_positions(np.array([list(region.sample.values()) for region, _ in stable]))
    known = np.array([state.state_vector for _, state in stable])
    tracker = EquilibriumTracker(window, samples, known)
    nodes = np.clip(window.build_grid(_CHECK_GRID_SIZE), EDGE_INSET, 1 - EDGE_INSET)
    for row, (region, _) in enumerate(stable):
        targets = np.vstack([samples[row], nodes[shapely.contains_xy(build_polygon(window, region), nodes)]])
        origins = tracker.build_equilibria(samples[[row]], known[[row]]).take(np.zeros(len(targets), int))
        equilibria, has_converged = tracker.continue_to(origins, targets)
        positions.append(equilibria.positions[has_converged])
        states.append(equilibria.states[has_converged])
    positions += [window.to_positions(curve.vertices[curve.bounding_vertices]) for curve in diagram.curves]
    states += [curve.equilibrium[curve.bounding_vertices] for curve in diagram.curves]
    points = tracker.solver.encode_points(np.clip(np.vstack(positions), 0, 1), np.vstack(states))
    counts = RootCounter(tracker.solver, len(grid.wavenumbers) - 1).count_roots(points, shift=_COUNT_SHIFT).counts
    return next(iter(points[(counts[:, 1:] > 0).any(axis=1), :2]), None)
