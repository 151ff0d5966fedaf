"""The result of `trace --secondary`: the curves of patterns and orbits, and where those states are stable."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import h5py
import numpy as np
import shapely

from hopfline.continuation.window import Window
from hopfline.io import diagram_file
from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.results.branch import CONNECTION_KINDS, Branch
from hopfline.results.formatting import format_state_counts, format_state_name, serialize_attributes
from hopfline.results.region import Region

# Bound on the distance from a secondary curve to its chords, as a fraction of the window.
SECONDARY_CURVE_ERROR = 1e-3
NO_STABLE_STATE_TEXT = "no stable state is known"
MORE_STATES_SUFFIX = ", and perhaps more"
# A part with a smaller mean width lies between two copies of one curve.
_MIN_PART_WIDTH = 2e-5


class SectionLine(NamedTuple):
    """A one-parameter section, on which a parameter has the value `at`. Its `role` is "seed", "check" or "search"."""

    id: str
    at: dict[str, float]
    role: str


class UntracedCurve(NamedTuple):
    """A curve through `at` that was not traced because the budget ran out."""

    kind: str
    state: str
    mode: int
    origin: str
    at: dict[str, float]
    on_boundary: bool


@dataclass(frozen=True, eq=False)
class Part:
    """A face of the overlay of regions and zones. `equilibria` equilibria and the `states` (kind, mode) are stable.

    If only equilibria are, `beyond` lists the curves on its boundary where a state bifurcates from a stable one.
    """

    id: str
    sample: dict[str, float]
    equilibria: int
    states: tuple[tuple[str, int], ...]
    summary: str
    outline: tuple[Floats, ...] = field(repr=False)
    beyond: tuple[str, ...] = ()

    @property
    def stable_states(self) -> int:
        return self.equilibria + len(self.states)

    def to_dict(self) -> dict[str, Any]:
        states = (("equilibrium", 0),) * self.equilibria + self.states
        stable = [{"kind": kind, "mode": mode} for kind, mode in states]
        return serialize_attributes(self, "id sample summary beyond outline") | {"stable": stable}


@dataclass(frozen=True, eq=False, repr=False)
class StateMap:
    """The secondary curves and the zones of stable states. The search used `spent` of its `budget`."""

    curves: list[Branch]
    zones: list[Region]
    cuts: list[SectionLine]
    untraced: list[UntracedCurve]
    budget: float
    spent: float

    def serialize_search(self) -> dict[str, Any]:
        listed = {key: [item._asdict() for item in getattr(self, key)] for key in ("cuts", "untraced")}
        return {"budget": self.budget, "spent": self.spent} | listed

    def write(self, group: h5py.Group) -> None:
        group["search"] = json.dumps(self.serialize_search())
        diagram_file.write_secondary_curves(group, self.curves)
        diagram_file.write_zones(group, self.zones)

    @classmethod
    def read(cls, group: h5py.Group, model: Model, axis_names: Sequence[str]) -> "StateMap":
        search = json.loads(group["search"][()])
        return cls(
            curves=diagram_file.read_secondary_curves(group, model),
            zones=diagram_file.read_zones(group, model, axis_names),
            cuts=[SectionLine(**record) for record in search["cuts"]],
            untraced=[UntracedCurve(**record) for record in search["untraced"]],
            budget=float(search["budget"]),
            spent=float(search["spent"]),
        )


def build_polygon(window: Window, region: Region | Part) -> shapely.Polygon:
    """Return the outline of `region` as a polygon in the unit square."""
    outer, *holes = map(window.to_positions, region.outline)
    polygon = shapely.Polygon(outer, holes)
    return polygon if polygon.is_valid else shapely.make_valid(polygon, method="structure")


def build_outline(window: Window, polygon: shapely.Polygon) -> tuple[Floats, ...]:
    rings = shapely.get_rings(shapely.orient_polygons(polygon))
    return tuple(window.to_coordinates(np.clip(shapely.get_coordinates(ring), 0, 1)) for ring in rings)


def polygonize_unit_square(lines: Iterable[shapely.Geometry]) -> Any:
    """Return the polygons into which `lines` divide the unit square."""
    frame = shapely.box(0, 0, 1, 1)
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all([frame.exterior, *lines]))))
    return faces[shapely.contains(frame, shapely.point_on_surface(faces))]


def find_polygon_centre(polygon: shapely.Polygon) -> Floats:
    """Return the centre of the largest inscribed circle."""
    return shapely.get_coordinates(shapely.maximum_inscribed_circle(polygon, _compute_mean_width(polygon) / 20))[0]


def _compute_mean_width(polygon: shapely.Polygon) -> float:
    return 2 * polygon.area / shapely.length(polygon)


def build_map_parts(
    window: Window, regions: Sequence[Region], zones: Sequence[Region], curves: Sequence[Branch] = ()
) -> list[Part]:
    """Partition the window by the known stable states. Parts with the same states are adjacent, largest first."""
    stable_regions = [region for region in regions if region.stable_states]
    polygons = {region: build_polygon(window, region) for region in (*stable_regions, *zones)}
    groups: dict[tuple[int, tuple[tuple[str, int], ...]], list[shapely.Polygon]] = {}
    for face in polygonize_unit_square(shapely.boundary(list(polygons.values()))):
        point = face.point_on_surface()
        equilibria = max((r.stable_states for r in stable_regions if polygons[r].contains(point)), default=0)
        kinds = [(s.kind, s.mode) for zone in zones if polygons[zone].contains(point) for s in zone.states]
        groups.setdefault((equilibria, tuple(sorted(kinds))), []).append(face)
    has_one_equilibrium = all(len(region.states) <= 1 for region in regions)
    parts: list[Part] = []
    for equilibria, states in sorted(groups, key=lambda key: (not key[0], not key[1], len(key[1]), key)):
        names = ["equilibrium"] * equilibria + [format_state_name(*state, window.domain.has_modes) for state in states]
        text = format_state_counts(names, has_one_equilibrium) if names else NO_STABLE_STATE_TEXT
        for polygon in sorted(shapely.get_parts(shapely.union_all(groups[equilibria, states])), key=lambda p: -p.area):
            if _compute_mean_width(polygon) > _MIN_PART_WIDTH and polygon.area > SECONDARY_CURVE_ERROR**2:
                sample = window.to_parameter_point(find_polygon_centre(polygon))
                candidates = curves if equilibria and not states else ()
                beyond = tuple(curve.id for curve in candidates if _is_branching_boundary(window, curve, polygon))
                summary, outline = text + MORE_STATES_SUFFIX * bool(beyond), build_outline(window, polygon)
                parts.append(Part(f"M{len(parts) + 1}", sample, equilibria, states, summary, outline, beyond))
    return parts


def _is_branching_boundary(window: Window, curve: Branch, polygon: shapely.Polygon) -> bool:
    """Return whether another state bifurcates from a stable one where `curve` bounds `polygon`."""
    positions = window.to_positions(curve.vertices)
    midpoints = shapely.points((positions[1:] + positions[:-1])[curve.on_boundary] / 2)
    return curve.kind not in ("fold", *CONNECTION_KINDS) and bool(
        shapely.dwithin(polygon.boundary, midpoints, _MIN_PART_WIDTH).any()
    )
