"""The diagram of the line or the plane, as the envelope of the diagram of a wavenumber grid."""

from collections import Counter
from dataclasses import replace

import numpy as np
import shapely

from hopfline.continuation.window import Window
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.state_map import build_outline, build_polygon
from hopfline.diagrams.unbounded.boundary_refinement import OUTLINE_TOLERANCE, BoundaryRefiner
from hopfline.equilibrium_diagrams.counted_states import compute_unbounded_states
from hopfline.equilibrium_diagrams.routes import PolygonRouter
from hopfline.results.region import Region, build_region
from hopfline.runtime.diagnostics import build_warning

# A gap between faces has a longer perimeter than the tip of a wedge, in normalized parameters.
_MIN_GAP_LENGTH = 2e-3
# The filling of a gap overlaps its neighbours by this distance.
_GAP_OVERLAP = 1e-12
_MISSED_BAND_TEMPLATE = (
    "Around {at} the roots do not agree with the curves. A band of unstable waves is missing. Use a smaller window."
)


def compute_envelope(grid_diagram: Diagram, window: Window, min_wavenumber: float) -> Diagram:
    """`window` belongs to the user's model. Wavenumbers up to `min_wavenumber` represent the long-wave limit."""
    refiner = BoundaryRefiner(grid_diagram, window, min_wavenumber)
    polygons = {region: build_polygon(window, region) for region in grid_diagram.regions}
    # The regions in which a sheet has at least one stable equilibrium, at least two, and so on.
    levels: dict[tuple[str, int], list[Region]] = {}
    cells: dict[object, list[Region]] = {}
    for region in grid_diagram.regions:
        cells.setdefault(_get_equilibrium_signature(region), []).append(region)
        for sheet, count in Counter(state.branch for state in region.states if state.stable).items():
            for level in range(count):
                levels.setdefault((sheet, level), []).append(region)
    stable = []
    for (sheet, _), members in sorted(levels.items()):
        parts = _merge_polygons([polygons[region] for region in members])
        stable.append(shapely.union_all([refiner.refine_polygon(part, sheet) for part in parts]))
    regions = []
    for members in cells.values():
        faces = [(part, 0) for part in _merge_polygons([polygons[region] for region in members])]
        for shape in stable:
            faces = [(part, count + more) for face, count in faces for part, more in _split_face(face, shape)]
        for face, count in faces:
            regions.append(region := _build_region(refiner, face, {member: polygons[member] for member in members}))
            if region.stable_states != count:
                refiner.diagnostics.append(build_warning("missed-band", _MISSED_BAND_TEMPLATE, region.sample))
    regions.sort(key=lambda region: (not region.stable, region.unstable is None, -build_polygon(window, region).area))
    return replace(
        grid_diagram, model=window.model, curves=refiner.build_curves(), points=refiner.points, crossing_sets=None,
        regions=[replace(region, id=f"R{row}") for row, region in enumerate(regions, start=1)], highest_mode=1,
        max_modes=None, diagnostics=grid_diagram.diagnostics + list(dict.fromkeys(refiner.diagnostics)),
    )  # fmt: skip


def _get_equilibrium_signature(region: Region) -> object:
    """Return a key that changes only at a steady curve or a sheet's edge, such as the parity of the uniform count."""
    states = [(state.branch, state.status, (state.roots or {}).get(0, 0) % 2) for state in region.states]
    return region.status, tuple(states[:1] if region.equilibrium else ()), tuple(sorted(states))


def _list_solid_parts(shape: shapely.Geometry) -> list[shapely.Polygon]:
    return [part for part in shapely.get_parts(shape) if part.area > OUTLINE_TOLERANCE * shapely.length(part)]


def _remove_slivers(shape: shapely.Geometry) -> shapely.Geometry:
    """Apply a morphological opening, which also enlarges the rest slightly."""
    return shape.buffer(-OUTLINE_TOLERANCE, join_style="mitre").buffer(2 * OUTLINE_TOLERANCE, join_style="mitre")


def _merge_polygons(polygons: list[shapely.Polygon]) -> list[shapely.Polygon]:
    """Return the union, filling the gaps that chords leave where long-wave curves run along a fold."""
    union = shapely.union_all(polygons)
    complement = shapely.box(0, 0, 1, 1).difference(union)
    gaps = shapely.get_parts(complement.difference(_remove_slivers(complement)))
    gaps = gaps[shapely.length(gaps) > _MIN_GAP_LENGTH]
    if len(gaps):
        union = shapely.union_all([union, *shapely.buffer(gaps, _GAP_OVERLAP, join_style="bevel")])
    return [
        shapely.Polygon(part.exterior, [ring for ring in part.interiors if _list_solid_parts(shapely.Polygon(ring))])
        for part in _list_solid_parts(union)
    ]


def _split_face(face: shapely.Polygon, shape: shapely.Geometry) -> list[tuple[shapely.Polygon, bool]]:
    """Return the parts of `face`, and whether each lies in `shape`. Slivers along common edges are dropped."""
    inside, outside = _list_solid_parts(face.intersection(shape)), face.difference(shape)
    # A sliver may be attached to a solid part, and connect it to another.
    core = _remove_slivers(outside)
    return [(part, True) for part in inside] + [(part, False) for part in _list_solid_parts(outside.intersection(core))]


def _build_region(refiner: BoundaryRefiner, polygon: shapely.Polygon, sources: dict[Region, shapely.Polygon]) -> Region:
    """Return the region of `polygon`, with the equilibria continued from the nearest of its `sources`."""
    window, tracker = refiner.window, refiner.tracker
    position = shapely.get_coordinates(shapely.maximum_inscribed_circle(polygon))[0]
    source = list(sources)[shapely.distance(list(sources.values()), shapely.Point(position)).argmin()]
    at, outline = window.to_parameter_point(position), build_outline(window, polygon)
    if not source.states:
        return replace(source, sample=at, outline=outline)
    states = np.array([state.state_vector for state in source.states])
    sample = window.to_positions(np.array(list(source.sample.values())))
    equilibria = tracker.build_equilibria(np.tile(sample, (len(states), 1)), states)
    for target in PolygonRouter(sources[source]).find_waypoints(sample, position):
        equilibria = tracker.continue_to(equilibria, np.tile(target, (len(states), 1)))[0]
    new_states = compute_unbounded_states(window, equilibria, [state.branch for state in source.states])
    counted = [
        replace(new, status=old.status, roots=None, unstable=None) if old.roots is None else new
        for new, old in zip(new_states, source.states, strict=True)
    ]
    chosen = None if source.equilibrium is None else counted.pop(0)
    return build_region("", at, chosen, counted, outline=outline)
