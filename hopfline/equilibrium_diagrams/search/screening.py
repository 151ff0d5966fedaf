"""Select, among the equilibria of a multistart search, those that continue to a stable one somewhere in the window.

Each is continued to the lattice nodes near it. Where all unstable roots of the uniform mode are within one cell of the
imaginary axis, the cell is subdivided, so a stable region far smaller than the lattice spacing is found too.
"""

from collections.abc import Callable, Iterator

import numpy as np

from hopfline.continuation.tolerances import EDGE_INSET
from hopfline.equilibrium_curves.root_counter import CountStatus, RootCounter, may_become_stable
from hopfline.equilibrium_curves.solver import CurveSolver
from hopfline.equilibrium_curves.tracker import Equilibria, EquilibriumTracker
from hopfline.equilibrium_diagrams.search.lattice import build_lattice
from hopfline.numerics.arrays import Bools, Floats, Ints, concatenate_tables, find_equal_pairs
from hopfline.spectra.counting import RootCounts
from hopfline.steady_states.species_sets import ALL_SPECIES

# Ten halvings take the lattice spacing to the accuracy of a curve's chords, 5e-5 of the window.
_SUBDIVISION_COUNT = 10
# Bounds the work of one subdivision, which doubles along a curve that no stable region touches.
_MAX_SUBDIVIDED_CELLS = 64
# Roots within this fraction of the slow rate from the imaginary axis count as neither stable nor unstable.
_AXIS_MARGIN = 1e-9


def select_stable_equilibria(tracker: EquilibriumTracker, seeds: Equilibria) -> Equilibria:
    """Return equilibria that are connected to `seeds` and whose uniform mode is stable."""
    return concatenate_tables(seeds.take(slice(0)), *generate_stable_equilibria(tracker, seeds))


def generate_stable_equilibria(
    tracker: EquilibriumTracker, seeds: Equilibria, is_known: Callable[[Equilibria], Bools] | None = None
) -> Iterator[Equilibria]:
    """Yield those equilibria after each subdivision. The cells of an equilibrium that then `is_known` are dropped."""
    if not seeds.size:
        return
    solver, axis_count = tracker.solver, len(tracker.window.axes)
    effort = solver.sampling.screening_effort
    tick_count, max_cell_count = round(solver.sampling.tick_count * effort**0.5), round(_MAX_SUBDIVIDED_CELLS * effort)
    _, nodes, cells = build_lattice(tracker.window.axes, max(tick_count, 3))
    rows, node_rows = _assign_nodes(seeds, nodes)
    origins, targets = concatenate_tables(seeds, seeds.take(rows)), np.vstack([seeds.positions, nodes[node_rows]])
    cells = np.vstack([np.full((seeds.size, 2), 1 / solver.sampling.tick_count), cells[node_rows]])
    offsets = np.unique(np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * (np.arange(2) < axis_count), axis=0) / 4
    for _ in range(_SUBDIVISION_COUNT + 1):
        samples = tracker.continue_to_regular_point(origins, targets)
        points, neighbours = tracker.encode_equilibria(samples), tracker.compute_neighbours(samples, cells)
        # Of many species, most combinations are absent at some equilibrium, and nearly all of those can be invaded.
        is_open = ~solver.stays_invadable(points, neighbours)
        samples, cells, points = samples.take(is_open), cells[is_open], points[is_open]
        counts = _count_uniform_roots(solver, points, -_AXIS_MARGIN, neighbours[is_open])
        is_stable = counts.counts == 0
        is_stable[is_stable] = RootCounter(solver, 0).compute_statuses(points[is_stable]) < CountStatus.ILL_POSED
        yield samples.take(is_stable)
        rows = np.flatnonzero(may_become_stable(counts) & (counts.counts != 0))
        if is_known is not None:
            rows = rows[~is_known(samples.take(rows))]
        if not len(rows):
            break
        rows = rows[:: -(-len(rows) // max_cell_count)].repeat(len(offsets))
        origins, cells = samples.take(rows), cells[rows] / 2
        targets = np.clip(origins.positions + 2 * cells * np.resize(offsets, cells.shape), EDGE_INSET, 1 - EDGE_INSET)


def select_undecided_equilibria(tracker: EquilibriumTracker, equilibria: Equilibria) -> Equilibria:
    """Return the equilibria whose rightmost root of the uniform mode is on the imaginary axis."""
    solver, points = tracker.solver, tracker.encode_equilibria(equilibria)
    unstable, not_stable = (_count_uniform_roots(solver, points, side * _AXIS_MARGIN, None).counts for side in (1, -1))
    return equilibria.take((unstable <= 0) & (not_stable != 0))


def _count_uniform_roots(solver: CurveSolver, points: Floats, shift: float, neighbours: Floats | None) -> RootCounts:
    rows = np.arange(len(points))
    return solver.count_roots(points, rows, np.zeros_like(rows), shift * solver.frequency, neighbours)


def _assign_nodes(seeds: Equilibria, nodes: Floats) -> tuple[Ints, Ints]:
    """Return pairs of a seed and a node that it is continued to.

    A node takes the seeds at the nearest of their parameter points. A constant seed is valid at every node.
    """
    constant, moving = (np.flatnonzero(mask) for mask in (seeds.fixed == ALL_SPECIES, seeds.fixed != ALL_SPECIES))
    constant = constant[np.unique(seeds.states[constant].astype(np.float32), axis=0, return_index=True)[1]]
    rows, node_rows = np.repeat(constant, len(nodes)), np.tile(np.arange(len(nodes)), len(constant))
    if len(moving):
        locations, location_of_seed = np.unique(seeds.positions[moving], axis=0, return_inverse=True)
        nearest = np.linalg.norm(nodes[:, None] - locations, axis=2).argmin(axis=1)
        moving_nodes, moving_rows = find_equal_pairs(nearest, location_of_seed.ravel())
        rows, node_rows = np.append(rows, moving[moving_rows]), np.append(node_rows, moving_nodes)
    return rows, node_rows
