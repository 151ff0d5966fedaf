"""Find every curve in a window: seed from a lattice, then bisect wherever root counts and curves disagree."""

import numpy as np
import shapely

from hopfline.continuation.axis import Axis
from hopfline.continuation.chords import max_norm, measure_margins
from hopfline.continuation.tolerances import BISECTION_FRACTION, EDGE_INSET, INSET_TOLERANCE, TINY, VANISHING_DENSITY
from hopfline.equilibrium_curves.bifurcation_problem import Z
from hopfline.equilibrium_curves.root_counter import (
    CountSamples,
    CountStatus,
    RootCounter,
    SeedCandidates,
    build_candidates,
    build_crossing_limit_error,
    choose_max_mode,
    drop_neutral_modes,
)
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.tracker import Equilibria, EquilibriumScope
from hopfline.equilibrium_diagrams.search.chord_index import ChordIndex
from hopfline.equilibrium_diagrams.search.lattice import build_lattice, find_changes_near_edge, list_neighbour_pairs
from hopfline.equilibrium_diagrams.search.origin import SearchOrigin
from hopfline.equilibrium_diagrams.search.sheets import Layers, Sheets
from hopfline.equilibrium_diagrams.search.tracer import CurveTracer
from hopfline.numerics.arrays import Bools, Floats, Ints, concatenate_tables, find_equal_pairs
from hopfline.runtime import limits
from hopfline.runtime.display import Progress
from hopfline.steady_states.species_sets import ALL_SPECIES

# A link is on a curve's equilibrium if their states agree to this relative tolerance.
_SAME_LAYER_TOLERANCE = 1e-5
# Near a singular point, it may be if they agree to this one.
_POSSIBLE_LAYER_TOLERANCE = 0.05
# Positions along each axis at which other equilibria are searched for.
_MULTISTART_GRID_SIZE = 8
# Reduces a lattice link to below CURVE_RESOLUTION.
_MAX_BISECTIONS = 26
# Bounds the work of one bisection round.
_MAX_FAILING_LINKS = 4000
# Bounds the rounds in which new sheets or borders are checked.
_MAX_PASSES = 6
# A border is checked along parallel lines at this distance.
_BORDER_OFFSET = 3e-4
# Those lines keep this distance from the window's edges.
_EDGE_MARGIN = 2e-3
# They check the layers within this relative distance of the border's state.
_BORDER_STATE_TOLERANCE = 0.3
# Counts must change next to an edge at this many nodes to indicate a curve.
_MIN_CHANGED_NODES = 3
# The crossing count estimated from root counts can be too high by this factor.
_CROSSING_ESTIMATE_FACTOR = 1.3
# From this ratio of faces to lattice nodes, reusing the lattice's counts saves time.
_MIN_FACES_PER_NODE = 2


class CurveSearch:
    """The curves of a window, and the root counts that check them.

    `lattice` has one sample for each of the `layers` at the `nodes`. `failures` lists the positions and modes where a
    disagreement remains.

    Only the stability boundary is traced on every sheet with `boundary_only`, and otherwise on the sheets that are in
    scope only because they are stable somewhere.
    """

    def __init__(
        self, origin: SearchOrigin, max_modes: int | None, progress: Progress, boundary_only: bool = False
    ) -> None:
        self.boundary_only = boundary_only
        self.origin, self.max_modes, self.progress = origin, max_modes, progress
        self.tracker, self.solver, self.window = origin.tracker, origin.tracker.solver, origin.tracker.window
        self.sheets, self.counter = Sheets(self.tracker), RootCounter(self.solver, 0)
        self.tracer = CurveTracer(self.counter, self.sheets, progress, self.are_boundary_only)
        self.segments = ChordIndex(self.tracer.paths)
        self.failures: list[tuple[Floats, int]] = []
        self._shape, self.nodes, self._cells = build_lattice(self.window.axes, self.solver.sampling.tick_count)
        self.links = list_neighbour_pairs(*self._shape)
        self.layers = self.sheets.find_layers(self.nodes[:0])
        self.lattice = self.count_roots(self.layers.equilibria)
        self._checked_borders: list[SolutionCurve] = []
        self._checked_known = self._last_chosen_source = 0

    def add_initial_sheets(self) -> None:
        self.progress("Following the equilibria", 0, 1)
        self.sheets.add_seeds(self.origin.chosen)
        if self.origin.zero.size:
            self.sheets.add_seeds(self.origin.zero)
        self._last_chosen_source = self.sheets.known.size - 1
        if self.origin.scope != EquilibriumScope.CONNECTED:
            positions = self.window.build_generic_grid(_MULTISTART_GRID_SIZE)
            self.add_sheets(self.origin.multistart.search_globally(positions))

    def add_sheets(self, candidates: Equilibria) -> bool:
        """Add the sheets through `candidates` that are in scope. Return whether one was new."""
        seeds = self.origin.select_in_scope(candidates.take(self.sheets.find_sources(candidates) < 0))
        known_count = self.sheets.known.size
        while seeds.size:
            self.sheets.add_seeds(seeds.take(slice(1)))
            seeds = seeds.take(slice(1, None))
            seeds = seeds.take(self.sheets.find_sources(seeds) < 0)
        return self.sheets.known.size > known_count

    def is_on_chosen_sheet(self, path: SolutionCurve) -> bool:
        """Whether a curve belongs to the equilibria that every scope includes, which are numbered first."""
        is_mirror_image = (path.points[:, Z:].mean(axis=0)[self.tracker.mirrored] < -VANISHING_DENSITY).any()
        return bool(self._are_chosen(path.source) and not is_mirror_image)

    def are_boundary_only(self, sources: Ints | int) -> Bools:
        """For each row of `Sheets.known`, return whether only the stability boundary of its sheet is required."""
        is_stable_scope = self.origin.scope == EquilibriumScope.STABLE
        return self.boundary_only | (is_stable_scope & ~self._are_chosen(sources))

    def are_off_boundary(self, points: Floats, fixed: Ints | int) -> Bools:
        """Return whether each curve point has other unstable roots and lies on a boundary-only sheet."""
        is_off = self._find_boundary_only(self.tracker.decode_equilibria(points, fixed))
        is_off[is_off] = self.counter.test_instability(points[is_off], 0)[0]
        return is_off

    def _are_chosen(self, sources: Ints | int) -> Bools:
        return np.asarray(self.sheets.numbers[sources] <= self.sheets.numbers[: self._last_chosen_source + 1].max())

    def _find_boundary_only(self, equilibria: Equilibria) -> Bools:
        """As `are_boundary_only`, for equilibria anywhere in the window."""
        if self.boundary_only or not self.are_boundary_only(np.arange(self.sheets.known.size)).any():
            return np.full(equilibria.size, self.boundary_only)
        sources = self.sheets.find_sources(equilibria)
        return (sources >= 0) & self.are_boundary_only(sources)

    def run(self) -> None:
        """Check the lattice and both sides of each border, until no new sheet or border appears."""
        for _ in range(_MAX_PASSES):
            if self._checked_known < self.sheets.known.size:
                self._checked_known, layers = self.sheets.known.size, self.sheets.find_layers(self.nodes)
                if len(layers.rows) > len(self.layers.rows) or not self.tracer.paths:
                    self._check_lattice(layers)
            borders = [path for path in self.tracer.paths if path.is_border and path not in self._checked_borders]
            if not (borders and self.sheets.has_free_species):
                break
            self._checked_borders += borders
            self._check_border_sides(borders)

    def count_roots(self, equilibria: Equilibria) -> CountSamples:
        return self.counter.count_roots(self.tracker.encode_equilibria(equilibria), equilibria.fixed)

    def are_modes_relevant(self, modes: Ints | int, points: Floats) -> Bools:
        """For each point, return whether a critical root of its mode belongs in the result."""
        is_sampled = np.full(len(points), self.window.domain.is_sampled(modes))
        if not is_sampled.any():
            return ~is_sampled
        return ~(is_sampled & self.counter.ignores_waves(RootCounter(self.solver, 0).count_roots(points)))

    def is_curve_required(self, path: SolutionCurve, point: Floats) -> bool:
        """Whether the result needs the curve at this point of it."""
        is_relevant = self.are_modes_relevant(path.root.mode, point[None])[0]
        return bool(is_relevant and not self.are_off_boundary(point[None], path.problem.fixed)[0])

    def count_in_faces(self, equilibria: Equilibria) -> CountSamples:
        """Count roots in faces. With many, reuse the nearest node's count unless a curve of that mode intervenes."""
        points, lattice = self.tracker.encode_equilibria(equilibria), self.lattice
        has_corners = any(path.root.is_corner for path in self.tracer.paths)
        can_reuse = not (self.sheets.is_layered or has_corners or self.boundary_only)
        can_reuse &= lattice.counted.sum() == len(self.nodes)
        if not can_reuse or len(points) < _MIN_FACES_PER_NODE * len(self.nodes):
            return self.count_roots(equilibria)
        nearest = _find_nearest(lattice.points, points)
        links, crossed, _ = self.segments.intersect_links(points, lattice.points[nearest])
        known_counts = np.where(self.counter.ignores_waves(lattice)[:, None], -1, lattice.counts)[nearest]
        known_counts[links, self.segments.problems.first.mode[self.segments.owner[crossed]]] = -1
        return self.counter.count_roots(points, equilibria.fixed, known_counts=known_counts)

    def compute_status_levels(self, layers: Layers, position_count: int, samples: CountSamples | None = None) -> Ints:
        """For each position and sheet, return an integer that changes with the number and status of its layers.

        Given the layers' `samples`, it ignores uncounted modes of an unstable layer on a boundary-only sheet.
        """
        levels = np.zeros((position_count, self.sheets.numbers.max() + 1), dtype=int)
        statuses = self.counter.compute_statuses(self.tracker.encode_equilibria(layers.equilibria))
        if samples is not None:
            is_decided = (statuses == CountStatus.TOO_MANY_MODES) & samples.is_unstable
            statuses[is_decided & self.are_boundary_only(layers.sources)] = CountStatus.COUNTED
        np.add.at(levels, (layers.rows, self.sheets.numbers[layers.sources]), CountStatus.NO_EQUILIBRIUM - statuses)
        return levels

    def _decode_samples(self, samples: CountSamples) -> Equilibria:
        return self.tracker.decode_equilibria(samples.points, samples.fixed)

    def _reconcile_links(self, starts: CountSamples, ends: CountSamples) -> bool:
        """Check that the curves crossing each link explain its change of counts. Return whether curves were added.

        A failing link is bisected repeatedly, and each midpoint is searched for the missing curve.
        """
        path_count = len(self.tracer.paths)
        for depth in range(_MAX_BISECTIONS + 1):
            self.progress("Checking the curves against root counts", depth, _MAX_BISECTIONS)
            if depth == 0 and self.tracer.trace_corners(*self._find_corner_links(starts, ends)):
                self.segments.rebuild()
            mismatches = self._find_mismatches(starts, ends)
            failing = np.flatnonzero(mismatches.any(axis=1))
            boundary_only = self._find_boundary_only(self._decode_samples(starts.take(failing)))
            is_relevant = ~(boundary_only & (starts.is_unstable & ends.is_unstable)[failing])
            failing, boundary_only = failing[is_relevant], boundary_only[is_relevant]
            if not len(failing):
                break
            starts, ends, mismatches = starts.take(failing), ends.take(failing), mismatches[failing]
            positions = starts.points[:, :2] + BISECTION_FRACTION * (ends.points - starts.points)[:, :2]
            if depth == _MAX_BISECTIONS or len(failing) > _MAX_FAILING_LINKS:
                self.failures += zip(positions, mismatches.argmax(axis=1).tolist(), strict=True)
                break
            cells = np.maximum(max_norm((ends.points - starts.points)[:, :2]), EDGE_INSET)[:, None].repeat(2, axis=1)
            halfway, _ = self.tracker.continue_to(self._decode_samples(starts), positions)
            midpoints, candidates = self._count_with_candidates(halfway, cells, boundary_only)
            if self.tracer.trace_candidates(candidates.take(np.isin(candidates.modes, np.nonzero(mismatches)[1]))):
                self.segments.rebuild()
            starts, ends = concatenate_tables(starts, midpoints), concatenate_tables(midpoints, ends)
        return len(self.tracer.paths) > path_count

    def _find_mismatches(self, starts: CountSamples, ends: CountSamples) -> Bools:
        """For each link and mode, return whether a change is unexplained. A link's ends are on one equilibrium."""
        segments = self.segments
        segments.refine_near(np.vstack([starts.points, ends.points]))
        links, crossed, leftwards = segments.intersect_links(starts.points, ends.points)
        roots = segments.problems.first.take(segments.owner[crossed])
        jumps = np.concatenate([np.empty(0, int), *(path.jumps for path in segments.paths)])[crossed]
        certain, possible = np.ones((2, len(links)), dtype=bool)
        if self.sheets.is_layered and len(links):
            certain, possible = self._match_layers(starts.take(links), ends.take(links), crossed)
        # Where two equilibria meet, their roots cross in opposite directions.
        certain &= (jumps != 0) & ~(roots.is_steady & (starts.fixed[links] != ALL_SPECIES))
        excess, slack = ends.counts - starts.counts, np.zeros_like(starts.counts)
        np.subtract.at(excess, (links, roots.mode), certain * np.where(leftwards, jumps, -jumps))
        np.add.at(slack, (links, roots.mode), (possible & ~certain) * roots.crossing_count)
        mismatches = (np.abs(excess) > slack) & (starts.counts >= 0) & (ends.counts >= 0)
        # At a corner every root jumps.
        mismatches[links[possible & roots.is_corner]] = False
        mismatches[self.counter.ignores_waves(starts) & self.counter.ignores_waves(ends), 1:] = False
        return mismatches

    def _match_layers(self, starts: CountSamples, ends: CountSamples, crossed: Ints) -> tuple[Bools, Bools]:
        """Return whether each chord certainly belongs to the equilibrium of its link, and whether it possibly does."""
        tracker, problems = self.tracker, self.segments.problems.take(self.segments.owner[crossed])
        exact = self.segments.solve_at_crossings(crossed, starts.points, ends.points)
        reached, arrived = tracker.continue_to(self._decode_samples(starts), exact.points)
        states, decided = self.solver.decode_states(exact.points), arrived & exact.converged
        certain = decided & (problems.fixed == starts.fixed)
        certain &= tracker.are_close(reached.states, states, _SAME_LAYER_TOLERANCE)
        ambiguous = ~decided | problems.first.is_steady | problems.first.is_corner
        return certain, certain | (ambiguous & tracker.are_close(reached.states, states, _POSSIBLE_LAYER_TOLERANCE))

    def check_against_lattice(self, samples: CountSamples) -> bool:
        """Reconcile the link from each sample to the nearest node. Return whether curves were added."""
        usable, samples = np.unique(self.layers.rows[self.lattice.counted]), samples.take(samples.counted)
        if not len(usable) or not len(samples.fixed):
            return False
        targets = usable[_find_nearest(self.nodes[usable], samples.points)]
        rows, ends = self._match_samples(samples, targets, self.nodes, self.lattice, self.layers.rows)
        rest = np.setdiff1d(np.arange(len(targets)), rows)
        has_new_curves = self._reconcile_links(samples.take(rows), self.lattice.take(ends))
        return self._check_towards(samples.take(rest), self.nodes[targets[rest]]) or has_new_curves

    def check_links(self, positions: Floats, pairs: Ints) -> bool:
        """Reconcile every layer between the two positions of each pair. Return whether curves were added."""
        path_count, layers = len(self.tracer.paths), self.sheets.find_layers(positions)
        self._check_graph(positions, pairs, layers, self.count_roots(layers.equilibria))
        return len(self.tracer.paths) > path_count

    def _match_samples(
        self, samples: CountSamples, targets: Ints, positions: Floats, target_samples: CountSamples, target_rows: Ints
    ) -> tuple[Ints, Ints]:
        """Return the rows of `samples` that reach their `targets`, and the matching rows of `target_samples`."""
        reached, arrived = self.tracker.continue_to(self._decode_samples(samples), positions[targets])
        rows, ends = find_equal_pairs(targets, target_rows)
        same = arrived[rows] & (reached.fixed[rows] == target_samples.fixed[ends])
        same &= self.tracker.are_close(reached.states[rows], self.solver.decode_states(target_samples.points)[ends])
        return rows[same], ends[same]

    def _check_towards(self, samples: CountSamples, targets: Floats) -> bool:
        """Reconcile the link from each sample to its target, or as far as its equilibrium exists."""
        if not len(targets):
            return False
        ends = self.tracker.continue_to_regular_point(self._decode_samples(samples), targets)
        return self._reconcile_links(samples, self.count_roots(ends))

    def find_unresolved_axes(self) -> list[Axis]:
        """Return the axes with bifurcations between zero and the first lattice line, too near the edge to be traced."""
        unresolved, lattice = [], self.lattice
        at_edges = np.abs(lattice.points[:, :2] - 0.5) > 0.5 - INSET_TOLERANCE
        for index, axis in enumerate(self.window.axes):
            is_at_zero = at_edges[:, index] & (np.rint(lattice.points[:, index]) == (axis.low != 0))
            rows = np.flatnonzero(is_at_zero & ~at_edges[:, 1 - index] & lattice.counted)
            if 0 in (axis.low, axis.high) and len(rows):
                changed, is_unstable = find_changes_near_edge(self.tracker, self.counter, lattice.take(rows), index)
                rows = rows[changed]
                is_hidden = is_unstable & lattice.is_unstable[rows] & self.are_boundary_only(self.layers.sources[rows])
                if len(set(self.layers.rows[rows[~is_hidden]])) >= _MIN_CHANGED_NODES:
                    unresolved.append(axis)
        return unresolved

    def _check_lattice(self, layers: Layers) -> None:
        stops, start = self.sheets.stops, self.tracker.encode_equilibria(self.origin.chosen)
        points, stop_points = self.tracker.encode_equilibria(layers.equilibria), self.tracker.encode_equilibria(stops)
        bounded_points = points if len(points) else start
        self.counter.max_mode = choose_max_mode(self.solver, bounded_points, stop_points, self.max_modes)
        if self.boundary_only:
            self.counter.max_mode = self._find_max_mode_near_stable(layers, stop_points)
        statuses = self.counter.compute_statuses(points)
        self.tracer.partly_ill_posed, self.failures = CountStatus.ILL_POSED in statuses, []
        boundary_only = self.are_boundary_only(layers.sources)
        usable = points[(statuses == CountStatus.COUNTED) & ~boundary_only]
        if len(usable):
            extremes = (usable[:, :2] @ (self.window.build_grid(2) - 0.5).T).argmax(axis=0)
            self.counter.check_curve_limit(usable[extremes])

        self.progress("Counting roots", 0, 1)
        cells = self._cells[layers.rows]
        self.lattice, candidates = self._count_with_candidates(layers.equilibria, cells, boundary_only)
        self.layers = layers
        if self._estimate_crossing_count(~boundary_only) > _CROSSING_ESTIMATE_FACTOR * limits.MAX_CROSSINGS:
            raise build_crossing_limit_error()
        at_stops = build_candidates(stop_points, self.window.domain.uniform_mode, stops.fixed)
        self.tracer.trace_candidates(concatenate_tables(at_stops, drop_neutral_modes(candidates, self.lattice)))
        self.tracer.trace_corners(stop_points, stops.fixed)
        self.segments.rebuild()
        self._check_graph(self.nodes, self.links, layers, self.lattice)

    def _find_max_mode_near_stable(self, layers: Layers, stop_points: Floats) -> int:
        """Return the highest mode that can matter at the stable nodes and their neighbors, or anywhere if none is."""
        points = self.tracker.encode_equilibria(layers.equilibria)
        is_unstable = self.counter.test_instability(points, 0)[0]
        near_links = np.isin(self.links, layers.rows[~is_unstable]).any(axis=1)
        near_points = points[np.isin(layers.rows, self.links[near_links])]
        if not len(near_points):
            return self.counter.max_mode
        return choose_max_mode(self.solver, near_points, stop_points, self.max_modes)

    def _check_border_sides(self, borders: list[SolutionCurve]) -> None:
        """Layers that meet at a border may be too thin for the lattice, and curves on them end there."""
        positions, states, pairs = _build_offset_lines(borders)
        if self.origin.scope != EquilibriumScope.CONNECTED:
            self.add_sheets(self.origin.multistart.search_near(positions[::10], states[::10], effort=0.3))
        layers = self.sheets.extend_sites(positions, pairs, states, _BORDER_STATE_TOLERANCE)
        self._check_graph(positions, pairs, layers, self.count_roots(layers.equilibria))

    def _check_graph(self, positions: Floats, pairs: Ints, layers: Layers, samples: CountSamples) -> None:
        """Reconcile every layer between the two positions of each pair, or from either as far as it exists."""
        links, starts = find_equal_pairs(pairs[:, 0], layers.rows)
        rows, ends = self._match_samples(samples.take(starts), pairs[links, 1], positions, samples, layers.rows)
        self._reconcile_links(samples.take(starts[rows]), samples.take(ends))
        # The other layers end before their target, in one direction or the other.
        forward = np.setdiff1d(np.arange(len(links)), rows)
        back_links, back = find_equal_pairs(pairs[:, 1], layers.rows)
        backward = ~np.isin(back_links * len(samples.fixed) + back, links[rows] * len(samples.fixed) + ends)
        targets = positions[np.append(pairs[links[forward], 1], pairs[back_links[backward], 0])]
        self._check_towards(samples.take(np.append(starts[forward], back[backward])), targets)

    def _find_corner_links(self, starts: CountSamples, ends: CountSamples) -> tuple[Floats, Ints]:
        """Return the midpoints of the links along which a switch changes sign, and their fixed species."""
        products = self.solver.evaluate_switches(starts.points) * self.solver.evaluate_switches(ends.points)
        crossed = (products < 0).any(axis=1)
        return (starts.points + ends.points)[crossed] / 2, starts.fixed[crossed]

    def _count_with_candidates(
        self, equilibria: Equilibria, cells: Floats, boundary_only: Bools
    ) -> tuple[CountSamples, SeedCandidates]:
        neighbours = self.tracker.compute_neighbours(equilibria, cells)
        points = self.tracker.encode_equilibria(equilibria)
        samples, candidates = self.counter.count_with_candidates(points, equilibria.fixed, neighbours, boundary_only)
        return samples, candidates.take(self.are_modes_relevant(candidates.modes, candidates.points))

    def _estimate_crossing_count(self, is_traced: Bools) -> float:
        """In a cell, two families of curves cross about as often as the gradients of their counts span area."""
        counts = np.full((len(self.nodes), self.counter.max_mode + 1), -1)
        first = np.flatnonzero(is_traced)[np.unique(self.layers.rows[is_traced], return_index=True)[1]]
        counts[self.layers.rows[first]] = self.lattice.counts[first]
        counts = counts.reshape(*self._shape, -1)[::4, ::4]
        corners = np.stack([counts[:-1, :-1], counts[1:, :-1], counts[:-1, 1:], counts[1:, 1:]], axis=2)
        total = 0.0
        for cell in corners[corners.min(axis=(2, 3)) >= 0]:
            along, up = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1]]) @ cell / 4
            total += np.abs(np.outer(along, up) - np.outer(up, along)).sum() / 2
        return total


def _find_nearest(points: Floats, queries: Floats) -> Ints:
    return shapely.STRtree(shapely.points(points[:, :2])).nearest(shapely.points(queries[:, :2]))


def _build_offset_lines(borders: list[SolutionCurve]) -> tuple[Floats, Floats, Ints]:
    """Return positions along both sides of the curves, the curves' states there, and the adjacent pairs."""
    positions, states, joined = [], [], []
    for path in borders:
        chords = np.diff(path.points[:, :2], axis=0)
        lengths = np.hypot(*chords.T)
        chosen = np.unique(np.cumsum(lengths) // path.solver.sampling.border_spacing, return_index=True)[1]
        midpoints = (path.points[chosen] + path.points[chosen + 1]) / 2
        normals = chords[chosen, ::-1] * [-1, 1] / (lengths[chosen, None] + TINY)
        for side in (1, -1):
            offset_positions = midpoints[:, :2] + side * _BORDER_OFFSET * normals
            inside = np.flatnonzero(measure_margins(offset_positions) > _EDGE_MARGIN)
            positions.append(offset_positions[inside])
            states.append(path.solver.decode_states(midpoints[inside]))
            joined.append(np.diff(inside, append=-1) == 1)
    first = np.flatnonzero(np.concatenate(joined))
    return np.vstack(positions), np.vstack(states), np.column_stack([first, first + 1])
