"""The faces into which the curves divide the window, each with its root counts."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import CURVE_RESOLUTION, EDGE_INSET, INSET_TOLERANCE, SINGULAR_EDGE_DISTANCE
from hopfline.equilibrium_curves.root_counter import CountSamples, CountStatus, counts_differ
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_diagrams.counted_states import build_counted_states
from hopfline.equilibrium_diagrams.search.barriers import find_barriers
from hopfline.equilibrium_diagrams.search.codim2_points import Codim2Points
from hopfline.equilibrium_diagrams.search.curve_search import CurveSearch
from hopfline.equilibrium_diagrams.search.sheets import Layers
from hopfline.numerics.arrays import Bools, Floats, Ints, find_equal_pairs
from hopfline.results.region import Region, build_region

_FRAME = shapely.box(0, 0, 1, 1).exterior
# A curve that ends with its equilibrium is joined to a border within this distance.
_MAX_BRIDGE_LENGTH = 0.04
# Curves that end at one degenerate point, or continue as a copy after a full turn, end at most this far apart.
_MAX_TIP_DISTANCE = 1e-4
# The terminations at which two curves can meet.
_MEETING_ENDS = (Termination.ZERO_FREQUENCY, Termination.FULL_TURN, Termination.REVERSES)
# A curve with one of these terminations needs no bridge to a border.
_JOINED_ENDS = (Termination.EDGE, Termination.CLOSED, Termination.FULL_TURN, Termination.LEAVES_BOUNDARY)
# Bounds how often the chords near the faces' samples are refined.
_MAX_REFINEMENT_ROUNDS = 4
# Bounds the number of faces that are searched for new sheets.
_MAX_SURVEYED_FACES = 60
# A sentinel that makes any sum of counts negative.
_UNKNOWN_COUNT = -(2**40)


@dataclass(eq=False)
class Faces:
    """Polygons in the unit square, a sample in each, and the layers at the samples with their root counts."""

    search: CurveSearch
    polygons: Floats
    samples: Floats
    layers: Layers
    root_counts: CountSamples

    def find_new_sheets(self) -> bool:
        """Search one face of each signature for new sheets. Return whether any was found."""
        weights = np.cos(self.search.sheets.numbers[self.layers.sources] + np.pi * self.root_counts.counts[:, 0] / 7)
        order = np.argsort(-shapely.area(self.polygons))
        signatures = np.bincount(self.layers.rows, weights, len(order))[order].round(9)
        representatives = order[np.sort(np.unique(signatures, return_index=True)[1])[:_MAX_SURVEYED_FACES]]
        return self.search.add_sheets(self.search.origin.multistart.search_globally(self.samples[representatives]))

    def find_inconsistent_nodes(self) -> Floats:
        """Return the lattice nodes whose root counts disagree with the face that contains them."""
        search = self.search
        faces, nodes = shapely.STRtree(shapely.points(search.nodes)).query(self.polygons, "contains")
        sides = (self.layers, self.root_counts, len(self.polygons)), (search.layers, search.lattice, len(search.nodes))
        face_levels, levels = (search.compute_status_levels(layers, size, counts) for layers, counts, size in sides)
        face_counts, counts = (_sum_layer_counts(search, *side) for side in sides)
        differs = counts_differ(counts[nodes], face_counts[faces]) | (levels[nodes] != face_levels[faces]).any(axis=1)
        # A sheet may be so small that no node lies on it.
        origin = search.origin.chosen.positions
        is_lost = shapely.contains_xy(self.polygons, *origin[0]) & (face_levels[:, 0] == 0)
        positions = np.vstack([search.nodes[nodes[differs]], origin[: is_lost.sum()]])
        outlines = shapely.boundary(np.append(self.polygons[faces[differs]], self.polygons[is_lost]))
        # On a curve itself, rounding decides.
        return positions[~shapely.dwithin(outlines, shapely.points(positions), 10 * CURVE_RESOLUTION)]

    @cached_property
    def _stable_outline(self) -> shapely.MultiLineString:
        stable = self.polygons[np.unique(self.layers.rows[self.root_counts.totals == 0])]
        outline = shapely.multilinestrings(shapely.get_parts(shapely.boundary(stable)))
        shapely.prepare(outline)
        return outline

    def is_on_stable_outline(self, positions: Floats) -> Bools:
        """Return whether each position is on the outline of a face in which some equilibrium is stable."""
        return shapely.dwithin(self._stable_outline, shapely.points(positions[:, :2]), 10 * CURVE_RESOLUTION)

    def infer_unstable_counts(self, codim2_points: Codim2Points) -> Ints:
        """Return the unstable count of the most stable face at each point, or -1 if the faces do not determine it."""
        (first, second), count = codim2_points.problems.roots, len(codim2_points.points)
        has_copies = self.search.window.domain.get_mode_multiplicities(self.root_counts.counts.shape[1]).max() > 1
        if self.search.sheets.is_layered or self.search.boundary_only or has_copies:
            return np.full(count, -1)
        totals = np.full(len(self.polygons), -1)
        totals[self.layers.rows] = self.root_counts.totals
        rows, faces = shapely.STRtree(self.polygons).query(shapely.points(codim2_points.points[:, :2]), "intersects")
        min_counts, max_counts = np.full(count, totals.max() + 1), np.full(count, -1)
        np.minimum.at(min_counts, rows, totals[faces])
        np.maximum.at(max_counts, rows, totals[faces])
        is_generic = ~codim2_points.is_takens & ~first.is_steady & ~second.is_steady
        has_all_faces = np.bincount(rows, minlength=count) == np.where(second.exists, 4, 2)
        is_explained = max_counts - min_counts == first.root_count + second.root_count
        return np.where(is_generic & has_all_faces & is_explained, min_counts, -1)

    def build_regions(self) -> list[Region]:
        """Build the regions, sorted by the primary equilibrium's unstable count and then by area."""
        search, root_counts, primary = self.search, self.root_counts, self._find_primary_rows()
        is_recounted = search.are_boundary_only(self.layers.sources) & root_counts.is_unstable & ~root_counts.counted
        if is_recounted.any():
            counter = search.counter.extend_modes(root_counts.points)
            root_counts = counter.count_roots(root_counts.points, root_counts.fixed)
            root_counts.statuses[~is_recounted] = self.root_counts.statuses[~is_recounted]
        statuses = np.append(root_counts.statuses, CountStatus.NO_EQUILIBRIUM)[primary]
        roots = np.append(np.abs(root_counts.counts).sum(axis=1), 0)[primary] * (statuses == CountStatus.COUNTED)
        order = np.lexsort((-shapely.area(self.polygons), roots, statuses))
        rings, owners = shapely.get_rings(shapely.orient_polygons(self.polygons), return_index=True)
        positions, members = shapely.get_coordinates(rings, return_index=True)
        outlines: list[list[Floats]] = [[] for _ in order]
        parts = np.split(search.window.to_coordinates(positions), np.flatnonzero(np.diff(members)) + 1)
        for owner, ring in zip(owners, parts, strict=True):
            outlines[owner].append(ring)
        sheet_ids = [get_sheet_id(search, source) for source in self.layers.sources]
        states = build_counted_states(search.solver, root_counts, sheet_ids)
        edges, regions = np.searchsorted(self.layers.rows, np.arange(len(order) + 1)), []
        coordinates = search.window.to_coordinates(self.samples).tolist()
        for number, face in enumerate(order, start=1):
            state = states[primary[face]] if primary[face] >= 0 else None
            others = [other for other in states[edges[face] : edges[face + 1]] if other is not state]
            sample = dict(zip(search.window.names, coordinates[face], strict=True))
            regions.append(build_region(f"R{number}", sample, state, others, outline=tuple(outlines[face])))
        return regions

    def _find_primary_rows(self) -> Ints:
        """Return each face's row of the primary equilibrium, or -1. Beyond a fold, it is the most stable layer."""
        sheets, root_counts = self.search.sheets, self.root_counts
        unstable = np.where(root_counts.totals < 0, np.inf, root_counts.totals)
        at_start = shapely.intersects_xy(self.polygons, *self.search.origin.chosen.positions[0])[self.layers.rows]
        order = np.lexsort((-unstable, sheets.rank_layers(self.layers, at_start)))
        is_candidate = (sheets.numbers[self.layers.sources] == 0) & (root_counts.statuses < CountStatus.NO_EQUILIBRIUM)
        order = order[is_candidate[order]]
        primary = np.full(len(self.polygons), -1)
        primary[self.layers.rows[order]] = order
        return primary


def find_faces(search: CurveSearch) -> Faces:
    search.segments.rebuild()
    barriers = find_barriers(search)
    for _ in range(_MAX_REFINEMENT_ROUNDS):
        search.segments.share_vertices()
        polygons = _polygonize_curves(search.tracer.paths, barriers, search.segments.build_tangency_bridges())
        samples = _choose_samples(polygons)
        if not search.segments.refine_near(samples):
            break
    layers = search.sheets.find_layers(samples, thorough=True)
    return _merge_uncounted_faces(Faces(search, polygons, samples, layers, search.count_in_faces(layers.equilibria)))


def get_sheet_id(search: CurveSearch, source: int) -> str:
    return f"S{search.sheets.numbers[source] + 1}"


def _merge_uncounted_faces(faces: Faces) -> Faces:
    """Merge adjacent faces without root counts, and with `boundary_only` also adjacent unstable faces."""
    search, rows, count = faces.search, faces.layers.rows, len(faces.polygons)
    is_merely_unstable = faces.root_counts.is_unstable & search.boundary_only
    is_divided = np.isin(np.arange(count), rows[faces.root_counts.counted & ~is_merely_unstable])
    if is_divided.all():
        return faces
    has_unstable = np.isin(np.arange(count), rows[is_merely_unstable])
    keys = np.column_stack([search.compute_status_levels(faces.layers, count, faces.root_counts), has_unstable])
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    is_counted = np.isin(np.arange(count), rows[faces.root_counts.counted])
    polygons, face_indices = list(faces.polygons[is_divided]), list(np.flatnonzero(is_divided))
    for group in np.unique(groups[~is_divided]):
        members = np.flatnonzero(~is_divided & (groups == group))
        members = members[np.lexsort((-shapely.area(faces.polygons[members]), ~is_counted[members]))]
        for part in shapely.get_parts(shapely.union_all(faces.polygons[members])):
            polygons.append(part)
            face_indices.append(members[shapely.intersects_xy(part, faces.samples[members]).argmax()])
    rows, layers = find_equal_pairs(np.array(face_indices), rows)
    merged_layers, samples = faces.layers.take(layers)._replace(rows=rows), faces.samples[face_indices]
    return Faces(search, np.array(polygons), samples, merged_layers, faces.root_counts.take(layers))


def _sum_layer_counts(search: CurveSearch, layers: Layers, root_counts: CountSamples, position_count: int) -> Ints:
    """Sum the root counts over the layers at each position. A sum is negative if a count is unknown."""
    counts = np.zeros((position_count, root_counts.counts.shape[1]), dtype=int)
    is_known = (root_counts.counts >= 0) & root_counts.counted[:, None]
    layer_counts = np.where(is_known, root_counts.counts, np.int64(_UNKNOWN_COUNT))
    layer_counts[search.counter.ignores_waves(root_counts), 1:] = 0
    # Where only the boundary is traced, the counts vary within an unstable face.
    rows = np.flatnonzero(search.are_boundary_only(layers.sources) & root_counts.is_unstable)
    layer_counts[rows] = np.arange(layer_counts.shape[1]) == 0
    np.add.at(counts, layers.rows, layer_counts)
    return counts


def _polygonize_curves(paths: list[SolutionCurve], barriers: Floats, touches: Floats) -> Floats:
    lines = [shapely.linestrings(_extend_to_frame(path)) for path in paths]
    pieces = list(shapely.linestrings(_snap_to_frame(barriers, INSET_TOLERANCE)))
    borders = [line for line, path in zip(lines, paths, strict=True) if path.is_border] + pieces + [_FRAME]
    bridges = list(shapely.linestrings(touches))
    for line, path in zip(lines, paths, strict=True):
        for vertex, end in zip((0, -1), path.terminations, strict=True):
            if end not in _JOINED_ENDS and (end != Termination.ZERO_FREQUENCY or path.root.uniform):
                bridges += _build_bridge(path.points[vertex, :2], [border for border in borders if border is not line])
    tips = np.array([path.points[i, :2] for path in paths for i in (0, -1) if path.terminations[i] in _MEETING_ENDS])
    pairs = itertools.combinations(tips, 2)
    bridges += [shapely.LineString(pair) for pair in pairs if 0 < math.dist(*pair) < _MAX_TIP_DISTANCE]
    edges = shapely.get_parts(shapely.union_all([_FRAME, *lines, *pieces, *bridges]))
    faces = shapely.get_parts(shapely.polygonize(edges))
    # Slivers between curves that touch or coincide are artefacts of the chords.
    is_resolved = shapely.area(faces) > CURVE_RESOLUTION * shapely.length(faces)
    # So are tiny faces where curves converge to a singular point on the frame.
    is_tiny = shapely.length(faces) < 4 * SINGULAR_EDGE_DISTANCE
    return faces[is_resolved & ~(is_tiny & shapely.dwithin(faces, _FRAME, SINGULAR_EDGE_DISTANCE))]


def _snap_to_frame(positions: Floats, max_distance: float) -> Floats:
    return np.where(np.abs(positions - 0.5) > 0.5 - max_distance, np.rint(positions), positions)


def _extend_to_frame(path: SolutionCurve) -> Floats:
    """Return the positions of `path`, extended to an edge on which the model is undefined."""
    positions = path.points[:, :2]
    distances = [SINGULAR_EDGE_DISTANCE if end == Termination.EDGE else EDGE_INSET / 2 for end in path.terminations]
    first, last = map(_snap_to_frame, positions[[0, -1]], distances)
    return np.vstack([first, np.clip(positions, 0, 1), last])


def _build_bridge(position: Floats, borders: list[shapely.LineString]) -> list[shapely.LineString]:
    """Return a line from the free end of a curve to just beyond the nearest border, if one is near."""
    line = shapely.shortest_line(shapely.Point(position), shapely.multilinestrings(borders))
    if not 0 < line.length < _MAX_BRIDGE_LENGTH:
        return []
    target = shapely.get_coordinates(line)[1]
    return [shapely.LineString([position, target + (target - position) * CURVE_RESOLUTION / line.length])]


def _choose_samples(polygons: Floats) -> Floats:
    """Return a position well inside each polygon."""
    samples = shapely.point_on_surface(polygons)
    areas, lengths = shapely.area(polygons), shapely.length(polygons)
    is_near_boundary = shapely.distance(samples, shapely.boundary(polygons)) < 0.2 * areas / lengths
    indices = np.flatnonzero(is_near_boundary | (areas > 5e-3))
    tolerances = np.maximum(0.2 * areas / lengths, 2e-4 * lengths)[indices]
    centres = shapely.get_point(shapely.maximum_inscribed_circle(polygons[indices], tolerances), 0)
    inside = shapely.contains(polygons[indices], centres)
    samples[indices[inside]] = centres[inside]
    return shapely.get_coordinates(samples)
