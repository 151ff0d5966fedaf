"""Refinement of the stability boundary of a wavenumber grid to that of all wavenumbers.

The outline of each stable region is split into arcs along which the critical wave changes continuously. Their vertices
are moved to where the maximum of the dispersion relation is zero, and their ends to where two maxima are.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from hopfline.continuation.chords import compute_arclengths
from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import TINY
from hopfline.continuation.window import Window
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.unbounded import boundary_forms, critical_waves
from hopfline.diagrams.unbounded.boundary_forms import BoundaryPiece, BoundaryTransition, is_steady_or_corner
from hopfline.diagrams.unbounded.critical_waves import MAX_SEGMENT_LENGTH, POSITION_TOLERANCE, BoundaryVertices
from hopfline.numerics.arrays import Bools, Floats, concatenate_tables
from hopfline.results.branch import Branch
from hopfline.results.point import BifurcationPoint
from hopfline.runtime.diagnostics import Diagnostic, build_warning
from hopfline.spectra.wavenumber_grid import COARSE_GRID_RATIO

# The maximum distance of an outline from its curve, in normalized parameters.
OUTLINE_TOLERANCE = 1e-5
# A joint is solved for from the vertices at these offsets from it, in turn.
_SEED_OFFSETS = (0, 1, 2, 5)
# Two outlines locate the crossing of their curves within this distance.
_CROSSING_TOLERANCE = 1e-3
# States within this relative distance belong to one layer of a sheet.
_LAYER_TOLERANCE = 0.02
# Waves at adjacent grid wavenumbers are one branch if their frequencies agree to this fraction.
_FREQUENCY_TOLERANCE = 0.3
# Wavenumbers within this ratio are at most two grid steps apart.
_NEIGHBOUR_RATIO = COARSE_GRID_RATIO**2.5
# Points of two roots of the uniform mode involve no wavenumber, so those of the grid diagram are exact.
_UNIFORM_POINT_KINDS = ("double-hopf", "zero-hopf", "double-zero", "cusp", "bogdanov-takens")


class BoundaryArc(NamedTuple):
    """A part of an outline. `curve` belongs to the grid diagram, or is None on an edge of the window or the sheet."""

    curve: Branch | None
    vertices: BoundaryVertices

    @property
    def is_wave(self) -> bool:
        return self.curve is not None and not is_steady_or_corner(self.curve)


class ArcJoint(NamedTuple):
    """The last vertex of one arc and the first of the next, with the point name and the termination of those ends.

    If a wave merges into the uniform mode, its arc reaches the joint through the vertices of `extension`.
    """

    pair: BoundaryVertices
    name: str = ""
    end: Termination | None = Termination.OTHER_WAVE
    extension: BoundaryVertices | None = None


class BoundaryRefiner:
    """Refines outlines, and collects their curves and points. `min_wavenumber` represents the long-wave limit."""

    def __init__(self, grid_diagram: Diagram, window: Window, min_wavenumber: float) -> None:
        self.grid_diagram, self.window, self.diagnostics = grid_diagram, window, list[Diagnostic]()
        self.points, self._pieces = list[BifurcationPoint](), list[BoundaryPiece]()
        regions, curves = grid_diagram.regions, grid_diagram.curves
        samples = window.to_positions(np.array([list(r.sample.values()) for r in regions for _ in r.states]))
        states = np.array([state.state_vector for region in regions for state in region.states])
        self.solver = critical_waves.CriticalWaveSolver(window, samples, states, min_wavenumber)
        self.tracker, self._forms = self.solver.tracker, boundary_forms.BoundaryForms(window, self.solver, self.points)
        self._segments = [(curve, row) for curve in curves for row in np.flatnonzero(curve.on_boundary).tolist()]
        chords = (window.to_positions(curve.vertices[row : row + 2]) for curve, row in self._segments)
        self._tree = shapely.STRtree(list(map(shapely.LineString, chords)))
        # The segments that earlier outlines have used, and the new names of the exact points of the grid diagram.
        self._used_segments, self._names = set[int](), dict[str, str]()
        points = (point for point in grid_diagram.points if point.on_boundary and not any(point.modes))
        self._uniform_points = [point for point in points if point.kind in _UNIFORM_POINT_KINDS]
        # For each steady curve, the joints at which the boundary passes to a wave.
        self._transitions: dict[Branch, list[BoundaryTransition]] = {}

    def refine_polygon(self, polygon: shapely.Polygon, sheet: str) -> shapely.Geometry:
        """Return the part of `polygon`, in which all grid wavenumbers are stable on `sheet`, in which all waves are."""
        rings = shapely.get_rings(shapely.segmentize(shapely.orient_polygons(polygon), MAX_SEGMENT_LENGTH))
        outer, *holes = (self._refine_ring(self._split_ring(shapely.get_coordinates(ring), sheet)) for ring in rings)
        return shapely.Polygon(outer, holes).buffer(0)

    def build_curves(self) -> list[Branch]:
        """Return the curves of all refined outlines, and the steady curves of the grid diagram."""
        curves = [self._forms.build_curve(piece) for piece in _join_pieces(self._pieces)]
        curves += [self._build_steady_curve(curve) for curve in self.grid_diagram.curves if is_steady_or_corner(curve)]
        end_names = (f"E{number}" for number in itertools.count(1))
        for row, curve in enumerate(curves):
            nodes = {vertex: name or next(end_names) for vertex, name in curve.nodes}
            if curve.ends[1] == Termination.CLOSED:
                nodes[len(curve.x) - 1] = nodes[0]
            curves[row] = replace(curve, id=f"C{row + 1}", type=None, nodes=tuple(nodes.items()))
        return curves

    def _build_steady_curve(self, source: Branch) -> Branch:
        """Return `source` with those of its points that still bound stability."""
        curve, names = boundary_forms.insert_transitions(self.window, source, self._transitions.get(source, []))
        exact, bounds = {point.id: point for point in self._uniform_points}, curve.bounding_vertices
        nodes = {
            vertex: self._adopt_point(exact[name])
            for vertex, name in curve.nodes
            if name in self._names or (name in exact and bounds[vertex])
        }
        return replace(curve, nodes=tuple(sorted(({0: "", len(curve.x) - 1: ""} | nodes | names).items())))

    def _adopt_point(self, point: BifurcationPoint) -> str:
        """Add a point of the grid diagram once, and return its new name."""
        if point.id not in self._names:
            self._names[point.id] = f"P{len(self.points) + 1}"
            self.points.append(replace(point, id=self._names[point.id]))
        return self._names[point.id]

    def _split_ring(self, ring: Floats, sheet: str) -> list[BoundaryArc]:
        arcs, used = list[BoundaryArc](), set[int]()
        chords = np.stack([ring[:-1], ring[1:]], axis=1)
        for ends in chords[np.ptp(chords, axis=1).max(axis=1) > POSITION_TOLERANCE / 10]:
            curve, states, wavenumber, root = None, np.zeros((2, len(self.tracker.scale))), 0.0, 0j
            if (segment := self._find_segment(ends, sheet, arcs[-1] if arcs else None)) is not None:
                curve, row = self._segments[segment]
                assert curve.wavenumber is not None
                states = _interpolate_states(self.window, curve, row, ends)
                wavenumber, root = abs(curve.wavenumber[row]), 1j * curve.omega[row]
                used.add(segment)
            arcs.append(BoundaryArc(curve, BoundaryVertices(ends, states, np.full(2, wavenumber), np.full(2, root))))
            if len(arcs) > 1 and self._is_same_arc(*arcs[-2:]):
                arcs[-2:] = [_concatenate_arcs(*arcs[-2:])]
        if len(arcs) > 1 and self._is_same_arc(arcs[-1], arcs[0]):
            arcs[0] = _concatenate_arcs(arcs.pop(), arcs[0])
        self._used_segments |= used
        return arcs

    def _find_segment(self, ends: Floats, sheet: str, last: BoundaryArc | None) -> int | None:
        """Return the nearest segment. Curves of symmetric images coincide, so prefer the equilibrium of `last`."""
        middle = shapely.Point(ends.mean(axis=0))
        near = self._tree.query(middle, "dwithin", OUTLINE_TOLERANCE)
        distances = shapely.distance(self._tree.geometries[near], middle)
        ranks = []
        for segment, distance in zip(near.tolist(), distances.tolist(), strict=True):
            curve, row = self._segments[segment]
            # A curve on which two sheets meet is listed with one of them.
            if curve.sheet == sheet or is_steady_or_corner(curve):
                is_foreign = segment in self._used_segments and not is_steady_or_corner(curve)
                if last is not None and last.curve is not None:
                    state = _interpolate_states(self.window, curve, row, ends)[0]
                    is_foreign = not self._is_same_layer(state, last.vertices.states[-1])
                ranks.append((is_foreign, distance, segment))
        return min(ranks)[-1] if ranks else None

    def _is_same_layer(self, one: Floats, other: Floats) -> bool:
        return bool(self.tracker.are_close(one[None], other[None], _LAYER_TOLERANCE)[0])

    def _is_same_arc(self, before: BoundaryArc, after: BoundaryArc) -> bool:
        """A new arc starts at a self-intersection of a Hopf curve, and at a curve of another equilibrium."""
        point = self._find_uniform_point(after.vertices.positions[0], POSITION_TOLERANCE)
        if (point is not None and point.kind == "double-hopf") or not _is_continuous(before, after):
            return False
        return self._is_same_layer(before.vertices.states[-1], after.vertices.states[0])

    def _find_uniform_point(self, position: Floats, max_distance: float) -> BifurcationPoint | None:
        distances = {point: np.abs(self._get_position(point) - position).max() for point in self._uniform_points}
        nearest = min(distances, key=distances.__getitem__, default=None)
        return nearest if nearest is not None and distances[nearest] < max_distance else None

    def _get_position(self, point: BifurcationPoint) -> Floats:
        return self.window.to_positions(np.array(list(point.at.values())))

    def _refine_ring(self, arcs: list[BoundaryArc]) -> Floats:
        """Record the pieces and points of one ring, and return its positions."""
        joints = [self._locate_joint(*pair) for pair in itertools.pairwise([arcs[-1], *arcs])] if len(arcs) > 1 else []
        positions = []
        for index, arc in enumerate(arcs):
            vertices, names = self._refine_vertices(arc.vertices) if arc.is_wave else arc.vertices, ("", "")
            ends: tuple[Termination | None, Termination | None] = (Termination.CLOSED, Termination.CLOSED)
            if joints:
                before, after = joints[index], joints[(index + 1) % len(arcs)]
                first, last = before.pair.take(slice(1, 2)), after.pair.take(slice(1))
                if arc.is_wave and vertices.wavenumbers.any():
                    leading = before.extension and before.extension.take(slice(None, None, -1))
                    vertices = concatenate_tables(*filter(None, (leading, vertices, after.extension)))
                inner = vertices.take(_is_between(vertices.positions, first.positions[0], last.positions[0]))
                vertices, names, ends = first.join(inner, last), (before.name, after.name), (before.end, after.end)
            if arc.curve is not None and arc.is_wave:
                self._pieces.append(BoundaryPiece(arc.curve, vertices, names, ends))
            positions.append(vertices.positions)
        return np.clip(np.vstack(positions), 0, 1)

    def _locate_joint(self, before: BoundaryArc, after: BoundaryArc) -> ArcJoint:
        pair = before.vertices.take([-1]).join(after.vertices.take([0]))
        is_one_layer = before.curve is None or after.curve is None or self._is_same_layer(*pair.states)
        # A Hopf curve is tangent to the fold on which it ends, so the outline switches between them too early.
        touches = before.is_wave != after.is_wave and before.curve and after.curve and not pair.wavenumbers.any()
        max_distance = MAX_SEGMENT_LENGTH if touches else POSITION_TOLERANCE
        if is_one_layer and (point := self._find_uniform_point(pair.positions[1], max_distance)):
            pair.positions[:], pair.states[:] = self._get_position(point), point.state.state_vector
            end = Termination.ZERO_FREQUENCY if point.kind == "bogdanov-takens" else Termination.OTHER_WAVE
            return ArcJoint(pair, self._adopt_point(point), end)
        if is_one_layer and (joint := self._join_uniform_mode(before, after, pair)) is not None:
            return joint
        if before.is_wave and after.is_wave:
            return self._join_waves(before, after, pair, is_one_layer)
        if not (before.is_wave or after.is_wave):
            return ArcJoint(pair)
        wave_row, other = (0, after) if before.is_wave else (1, before)
        if other.curve is not None and is_one_layer and pair.wavenumbers[wave_row]:
            return self._join_steady_curve(other, pair, wave_row)
        direction = np.diff(other.vertices.positions[-2:] if wave_row else other.vertices.positions[:2], axis=0)[0]
        pair = self._refine_vertices(pair.take([wave_row]), direction, keep_all=True).take([0, 0])
        if other.curve is not None:
            return ArcJoint(pair, end=Termination.OTHER_WAVE if is_one_layer else None)
        is_edge = critical_waves.is_at_edge(pair.positions)[0]
        return ArcJoint(pair, end=Termination.EDGE if is_edge else Termination.EQUILIBRIUM_ENDS)

    def _join_uniform_mode(self, before: BoundaryArc, after: BoundaryArc, pair: BoundaryVertices) -> ArcJoint | None:
        """Return the joint at which the critical wavenumber tends to zero, or None. It is no codimension-two point."""
        wave_row, (slow, fast) = int(pair.wavenumbers.argmax()), np.sort(np.abs(pair.roots))
        (wave, uniform), direction = (after, before) if wave_row else (before, after), -1 if wave_row else 1
        if not wave.is_wave or uniform.curve is None or uniform.curve.kind == "corner":
            return None
        if fast - slow > _FREQUENCY_TOLERANCE * fast or not pair.wavenumbers[wave_row]:
            return None
        if pair.wavenumbers[wave_row] < self.solver.min_wavenumber * _NEIGHBOUR_RATIO:
            return ArcJoint(pair)
        if pair.wavenumbers[1 - wave_row] or not self.solver.has_single_maximum(pair.take([wave_row])):
            return None
        behind, ahead = (arc.vertices.take(slice(None, None, direction)) for arc in (wave, uniform))
        if (refined := critical_waves.extend_to_zero_wavenumber(self.solver, behind, ahead)) is None:
            return ArcJoint(pair)
        vertices, end = refined
        if is_steady_or_corner(uniform.curve):
            transition = BoundaryTransition(ahead.positions[-1], end.positions[0], end.states[0], "")
            self._transitions.setdefault(uniform.curve, []).append(transition)
        return ArcJoint(vertices.take([-1]).join(end).take(slice(None, None, direction)), extension=vertices)

    def _join_waves(self, before: BoundaryArc, after: BoundaryArc, pair: BoundaryVertices, one_layer: bool) -> ArcJoint:
        solver = self.solver
        if one_layer and _has_reversal(before, after) and (refined := solver.solve_zero_frequency(pair.take([0]))):
            return ArcJoint(refined.take([0, 0]), end=Termination.REVERSES)
        # The curves of the grid may meet in a double root, where Hopf and steady waves are indistinguishable.
        is_hopf = [arc.curve is not None and arc.curve.kind == "hopf" for arc in (before, after)]
        for offset in _SEED_OFFSETS:
            rows = max(len(before.vertices.positions) - 1 - offset, 0), min(offset, len(after.vertices.positions) - 1)
            seed = before.vertices.take([rows[0]]).join(after.vertices.take([rows[1]]))
            if ((seed.roots.imag != 0) != is_hopf).any():
                continue
            seed = solver.project_to_boundary(seed)[0] if offset else seed
            if one_layer and is_hopf[0] == is_hopf[1]:
                at_joint = solver.project_to_boundary(seed._replace(positions=pair.positions))[0]
                if critical_waves.is_same_wave(at_joint):
                    return ArcJoint(self._refine_vertices(pair, keep_all=True), end=None)
            fastest = seed.take([int(np.abs(seed.roots).argmax())] * 2)
            seed = seed._replace(positions=fastest.positions, states=fastest.states if one_layer else seed.states)
            if refined := solver.solve_double_point(seed, one_layer):
                return ArcJoint(refined, self._forms.add_point(refined)) if one_layer else ArcJoint(refined, end=None)
        if not one_layer:
            return ArcJoint(self._refine_vertices(pair, keep_all=True), end=None)
        return self._report_unrefined("Two waves grow first together", pair)

    def _report_unrefined(self, event: str, pair: BoundaryVertices) -> ArcJoint:
        template = "{event} near {at}, but the point could not be refined and is not listed."
        at = self.window.to_parameter_point(pair.positions[0])
        self.diagnostics.append(build_warning("unrefined-point", template, at, event=event))
        return ArcJoint(pair)

    def _join_steady_curve(self, arc: BoundaryArc, pair: BoundaryVertices, wave_row: int) -> ArcJoint:
        """Return the joint at which the wave in row `wave_row` of `pair` meets a steady or corner curve."""
        curve, name = arc.curve, ""
        assert curve is not None
        wave = self.solver.solve_steady_intersection(pair.take([wave_row]), curve.kind == "corner")
        if wave is None:
            return self._report_unrefined(f"A wave meets a {curve.kind} curve", pair)
        pair, position, transitions = wave.take([0, 0]), wave.positions[0], self._transitions.setdefault(curve, [])
        pair.wavenumbers[1 - wave_row] = pair.roots[1 - wave_row] = 0
        if curve.kind == "steady":
            # Both sheets that meet in the curve may have such a wave.
            names = (old.name for old in transitions if np.abs(old.position - position).max() < OUTLINE_TOLERANCE)
            kind = "zero-hopf" if pair.roots.imag.any() else "turing-turing"
            name = next(names, "") or self._forms.add_point(pair, kind)
        start = arc.vertices.positions[0 if wave_row else -1]
        transitions.append(BoundaryTransition(start, position, wave.states[0], name))
        return ArcJoint(pair, name)

    def _refine_vertices(
        self, vertices: BoundaryVertices, direction: Floats | None = None, keep_all: bool = False
    ) -> BoundaryVertices:
        refined, has_converged = self.solver.project_to_boundary(vertices, direction)
        # Near an edge, the exact boundary may lie outside the window.
        has_failed = ~has_converged & ~critical_waves.is_at_edge(refined.positions)
        if not keep_all:
            # Vertices cluster where the grid's curves do. A failed vertex is dropped if its neighbours are close.
            arclengths = compute_arclengths(vertices.positions)
            marks = np.concatenate([arclengths[:1], arclengths[~has_failed], arclengths[-1:]])
            has_failed &= np.diff(marks)[np.cumsum(~has_failed)] > 2 * MAX_SEGMENT_LENGTH
        if has_failed.any():
            template = "The critical wave near {at} was not found, so the boundary is only approximate there."
            at = self.window.to_parameter_point(vertices.positions[has_failed.argmax()])
            self.diagnostics.append(build_warning("approximate-boundary", template, at))
        for new_part, old_part in zip(refined, vertices, strict=True):
            new_part[has_failed] = old_part[has_failed]
        return refined if keep_all else refined.take(has_converged | has_failed)


def _interpolate_states(window: Window, curve: Branch, row: int, positions: Floats) -> Floats:
    """Return the equilibria at `positions` on segment `row` of `curve`."""
    (start, end), (first, last) = window.to_positions(curve.vertices[row : row + 2]), curve.equilibrium[row : row + 2]
    fractions = (positions - start) @ (end - start) / ((end - start) @ (end - start) + TINY)
    return first + np.clip(fractions, 0, 1)[:, None] * (last - first)


def _join_pieces(pieces: list[BoundaryPiece]) -> list[BoundaryPiece]:
    """Join the pieces of curves of two equilibria that cross, where each passes from one outline to another."""
    joined, remaining = list[BoundaryPiece](), sorted(pieces, key=lambda piece: piece.ends[0] is None)
    while remaining:
        piece = remaining.pop(0)
        while piece.ends[1] is None:
            tip = piece.vertices.take(slice(-1, None))
            candidates = [
                (np.abs(other.vertices.states[0] - tip.states[0]).max(), row)
                for row, other in enumerate(remaining)
                if other.ends[0] is None and other.source.kind == piece.source.kind
                if np.abs(other.vertices.positions[0] - tip.positions[0]).max() < _CROSSING_TOLERANCE
            ]
            if not candidates:
                break
            other = remaining.pop(min(candidates)[1])
            names, ends = (piece.names[0], other.names[1]), (piece.ends[0], other.ends[1])
            piece = BoundaryPiece(piece.source, piece.vertices.join(other.vertices.take(slice(1, None))), names, ends)
        gap = np.ptp(piece.vertices.positions[[0, -1]], axis=0).max()
        is_closed = piece.ends == (None, None) and gap < _CROSSING_TOLERANCE
        joined.append(piece._replace(ends=(Termination.CLOSED, Termination.CLOSED)) if is_closed else piece)
    return joined


def _has_reversal(before: BoundaryArc, after: BoundaryArc) -> bool:
    """Return whether an advected wave reverses its direction between two arcs."""
    for arc, vertex in ((before, -1), (after, 0)):
        if arc.curve is None or Termination.REVERSES not in arc.curve.ends:
            return False
        if abs(arc.vertices.roots[vertex]) > _FREQUENCY_TOLERANCE * np.abs(arc.curve.omega).max():
            return False
    low, high = sorted([before.vertices.wavenumbers[-1], after.vertices.wavenumbers[0]])
    return bool(high < low * _NEIGHBOUR_RATIO)


def _is_continuous(before: BoundaryArc, after: BoundaryArc) -> bool:
    if before.curve is after.curve:
        return True
    if before.curve is None or after.curve is None or before.curve.kind != after.curve.kind:
        return False
    low, high = sorted([before.vertices.wavenumbers[-1], after.vertices.wavenumbers[0]])
    slow, fast = sorted([abs(before.vertices.roots[-1]), abs(after.vertices.roots[0])])
    return bool(low < high < low * _NEIGHBOUR_RATIO and fast - slow <= _FREQUENCY_TOLERANCE * fast)


def _concatenate_arcs(before: BoundaryArc, after: BoundaryArc) -> BoundaryArc:
    return BoundaryArc(after.curve, before.vertices.join(after.vertices.take(slice(1, None))))


def _is_between(positions: Floats, first: Floats, last: Floats) -> Bools:
    """Return a mask of the `positions` of an arc that lie between its new ends."""
    if len(positions) < 3:
        return np.zeros(len(positions), dtype=bool)
    line, half = shapely.LineString(positions), len(positions) // 2
    arclengths = compute_arclengths(positions)
    # Each end is projected on its own half, since the two ends may be close.
    start = shapely.LineString(positions[: half + 1]).project(shapely.Point(first))
    end = line.length - shapely.LineString(positions[half:][::-1]).project(shapely.Point(last))
    return (arclengths > start + OUTLINE_TOLERANCE) & (arclengths < end - OUTLINE_TOLERANCE)
