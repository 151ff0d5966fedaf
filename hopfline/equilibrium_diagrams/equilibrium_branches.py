"""Build the branch of equilibria that a scan has traced, and solve for the equilibria on such branches."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.root_counter import RootCounter
from hopfline.equilibrium_curves.tracker import EquilibriumTracker
from hopfline.equilibrium_diagrams.counted_states import build_counted_states, compute_equilibrium_states
from hopfline.equilibrium_diagrams.search.branch_scan import BranchScan, strip_frequencies
from hopfline.numerics.arrays import Floats, Ints
from hopfline.results.branch import Branch
from hopfline.results.region import Region, build_region, is_defined_state
from hopfline.results.state import State, get_visible_species
from hopfline.space.profile import compute_ranges
from hopfline.space.state_vectors import unflatten_states

# A bifurcation point replaces a vertex within this fraction of a segment.
_VERTEX_MERGE_FRACTION = 1e-6
# A branch reaches a value that it misses by this fraction of the window, as it may at a singular edge.
_ARRIVAL_TOLERANCE = 1e-9
# States are computed this far inside the unit square, since the model may be undefined on its edge.
EDGE_OFFSET = 1e-12


def build_equilibrium_branch(
    scan: BranchScan, branch_id: str, region_ids: Iterator[str], point_ids: Sequence[str | None]
) -> Branch:
    """Build the branch of `scan`. `point_ids` has the id of each event, or None for one that is not listed."""
    window, path, sample_positions = scan.solver.window, scan.path, scan.sample_positions
    positions, points, events, interval_limits = _merge_vertices(scan)
    for vertex, end in zip((0, -1), path.terminations, strict=True):
        if end == Termination.EDGE and events[vertex] < 0:
            points[vertex, 0] = np.rint(points[vertex, 0])
    x, vectors = window.to_coordinates(np.clip(points, 0, 1).round(15))[:, 0], scan.solver.decode_states(points)
    if positions[-1] > len(path.points) - 1:
        sample_positions = np.append(sample_positions, sample_positions + len(path.points) - 1)
    intervals: list[Region] = []
    counts: list[int | None] = [None] * (len(x) - 1)
    for first, last in itertools.pairwise(interval_limits.tolist()):
        inside = np.flatnonzero((sample_positions > positions[first]) & (sample_positions < positions[last]))
        if len(inside):
            sample = scan.samples.take(inside[[len(inside) // 2]] % len(scan.sample_positions))
            (state,), (low, high) = build_counted_states(scan.solver, sample, [branch_id]), sorted(x[[first, last]])
            # The count extends over any segments that are too short to contain a sample.
            start = first if intervals else 0
            counts[start:] = [state.unstable] * (len(counts) - start)
            extent = {"low": float(low), "high": float(high), "vertex_range": (first, last)}
            intervals.append(build_region(next(region_ids), state.at, state, (), **extent))
    nodes = [(vertex, point_ids[event]) for vertex, event in enumerate(events.tolist()) if event >= 0]
    return Branch(
        id=branch_id,
        mode=window.domain.uniform_label,
        ends=(str(path.terminations[0]), str(path.terminations[1])),
        nodes=tuple((vertex, point_id) for vertex, point_id in nodes if point_id),
        species=get_visible_species(window.model),
        x=x,
        ranges=_compute_branch_ranges(window, x, vectors),
        unstable_counts=counts,
        equilibrium=vectors,
        intervals=intervals,
    )


def _compute_branch_ranges(window: Window, x: Floats, state_vectors: Floats) -> Floats:
    coefficients = unflatten_states(state_vectors, len(window.model.species))
    if window.domain.has_wave_modes:
        return np.repeat(coefficients, 2, axis=-1)
    return compute_ranges(window.model, window.expand_coordinates(x[:, None]), coefficients)


def _merge_vertices(scan: BranchScan) -> tuple[Floats, Floats, Ints, Ints]:
    """Return the vertices' path positions, their points, their event indices or -1, and the interval limits.

    A closed branch is rotated so that it starts and ends at an interval limit.
    """
    path, last, samples, events = scan.path, len(scan.path.points) - 1, scan.sample_positions, scan.positions
    changes = np.union1d(np.flatnonzero(np.diff(scan.samples.statuses)), scan.failures)
    unexplained = (samples[changes] + samples[changes + 1]) / 2
    breaks = np.append(events, unexplained)
    replaced = np.rint(breaks[np.abs(breaks - np.rint(breaks)) < _VERTEX_MERGE_FRACTION])
    regular = np.setdiff1d(np.arange(last + 1), replaced).astype(int)
    # A path that ends in a branch point extends slightly past it.
    if path.terminations[0] == Termination.EQUILIBRIUM_ENDS and (events < samples[0]).any():
        regular = regular[regular > events[0]]
    if path.terminations[1] == Termination.EQUILIBRIUM_ENDS and (events > samples[-1]).any():
        regular = regular[regular < events[-1]]
    event_points = strip_frequencies(scan.events.solutions.points)
    points = np.vstack([event_points, path.interpolate(unexplained)[0], path.points[regular]])
    positions = np.append(breaks, regular)
    order = np.argsort(positions, kind="stable")
    positions = positions[order]
    if path.terminations[0] == Termination.CLOSED and len(breaks):
        start = np.flatnonzero(order < len(breaks))[-1]
        repeated = np.arange(int(order[0] >= len(breaks)), start + 1)
        order = np.append(order[start:], order[repeated])
        positions = np.append(positions[start:], positions[repeated] + last)
    interval_limits = np.union1d(np.flatnonzero(order < len(breaks)), [0, len(order) - 1])
    return positions, points[order], np.where(order < len(events), order, -1), interval_limits


def solve_equilibria_at(window: Window, branches: Sequence[Branch], highest_mode: int, position: Floats) -> list[State]:
    """Solve for the equilibria at `position`, by continuation from the vertices on both sides of it."""
    branch_ids, seed_positions, seed_states = [], [], []
    for branch in branches:
        positions = window.to_positions(branch.x[:, None])
        offsets = positions[:, 0] - position[0]
        crossing = np.flatnonzero(offsets[:-1] * offsets[1:] <= 0)
        coincident = np.flatnonzero(np.abs(offsets) < _ARRIVAL_TOLERANCE)
        vertices = np.unique(np.concatenate([crossing, crossing + 1, coincident]))
        # Continuation from a bifurcation point is not unique.
        if len(regular := np.setdiff1d(vertices, [vertex for vertex, _ in branch.nodes])):
            vertices = np.union1d(regular, coincident).astype(int)
        branch_ids += [branch.id] * len(vertices)
        seed_positions.append(np.clip(positions[vertices], EDGE_OFFSET, 1 - EDGE_OFFSET))
        seed_states.append(branch.equilibrium[vertices])
    if not branch_ids:
        return []
    references = np.array([branch.equilibrium[len(branch.x) // 2] for branch in branches])
    minima = np.vstack([branch.equilibrium.min(axis=0) for branch in branches])
    tracker = EquilibriumTracker(window, seed_positions[0] if len(seed_positions[0]) else position[None], references)
    tracker.densities &= ~(minima < -_ARRIVAL_TOLERANCE * np.abs(references)).any(axis=0)
    seeds = tracker.build_equilibria(np.vstack(seed_positions), np.vstack(seed_states))
    targets = np.tile(np.clip(position, EDGE_OFFSET, 1 - EDGE_OFFSET), (len(branch_ids), 1))
    equilibria, arrived = tracker.continue_to(seeds, targets)
    rows = np.flatnonzero(arrived | (np.abs(seeds.positions[:, 0] - position[0]) < _ARRIVAL_TOLERANCE))
    rows = rows[np.unique(tracker.find_first_duplicates(np.zeros(len(rows), int), equilibria.take(rows)))]
    counter = RootCounter(tracker.solver, highest_mode)
    states = compute_equilibrium_states(counter, equilibria.take(rows), [branch_ids[row] for row in rows])
    return list(filter(is_defined_state, states))
