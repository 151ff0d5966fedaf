"""`Diagram`: the curves, points and regions in two parameters."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import h5py

from hopfline.continuation.axis import Axis, read_axis
from hopfline.diagrams.base import BifurcationResult, read_header
from hopfline.diagrams.lookup import ONE_LAYER, RegionLookup
from hopfline.diagrams.verification import Verification
from hopfline.io import diagram_file, table
from hopfline.io.common import restore_equilibrium_point
from hopfline.model.model import Model
from hopfline.results.branch import Branch, StabilitySegment
from hopfline.results.formatting import serialize_attributes, to_json
from hopfline.results.point import BifurcationPoint
from hopfline.results.region import Region
from hopfline.results.state import State
from hopfline.runtime import hdf5
from hopfline.runtime.diagnostics import Diagnostic
from hopfline.runtime.files import PathLike
from hopfline.space.labels import format_mode_key, parse_mode
from hopfline.spectra.crossing_sets import CrossingInterval

if TYPE_CHECKING:
    from hopfline.diagrams.state_map import Part, StateMap


@dataclass(eq=False, repr=False, kw_only=True)
class Diagram(BifurcationResult):
    """Every curve, bifurcation point and region in a window. Points on the stability boundary come first."""

    model: Model
    x: Axis
    y: Axis
    curves: list[Branch]
    points: list[BifurcationPoint]
    regions: list[Region]
    # Set in a plane of two delays.
    crossing_sets: dict[int, list[CrossingInterval]] | None
    # The equilibria that were continued: "stable", "all", or "connected" for the primary sheet alone.
    equilibria: str
    # Whether the curves between unstable regions were omitted.
    boundary_only: bool
    highest_mode: int
    max_modes: int | None
    diagnostics: list[Diagnostic]
    version: str
    # The last result of `verify`.
    verification: Verification | None = None
    # Set if patterns and orbits were traced too.
    secondary: "StateMap | None" = None

    def __repr__(self) -> str:
        counts = f"{len(self.curves)} curves, {len(self.points)} points, {len(self.regions)} regions"
        suffix = f", {len(self.secondary_curves)} secondary curves" if self.secondary else ""
        return self._format_repr("diagram", counts + suffix)

    @property
    def axes(self) -> dict[str, Axis]:
        return {"x": self.x, "y": self.y}

    @property
    def names(self) -> tuple[str, str]:
        return self.x.name, self.y.name

    @property
    def completeness_criterion(self) -> str:
        """The meaning of `complete` for this diagram, as text."""
        suffix = ", and every change of stability along the cuts" if self.secondary else ""
        explained = "change of stability that was found" if self.boundary_only else "root count that was made"
        return f"the curves explain every {explained}{suffix}"

    @property
    def secondary_curves(self) -> list[Branch]:
        """The bifurcation curves of patterns and orbits. Those that bound a stable state come first."""
        return self.secondary.curves if self.secondary else []

    @cached_property
    def map(self) -> "list[Part]":
        """The partition of the window by the known stable states. It is empty without `secondary=True`."""
        if self.secondary is None:
            return []
        from hopfline.diagrams.state_map import build_map_parts

        return build_map_parts(self.window, self.regions, self.secondary.zones, self.secondary.curves)

    @cached_property
    def lookup(self) -> RegionLookup:
        return RegionLookup(self.window, self.regions, self.highest_mode, self.equilibria, self.boundary_only)

    def region_at(self, /, **at: float | str) -> Region:
        """Return the region that contains the given values of the two axes. Near a curve, the roots are recounted."""
        return self.lookup.find_region(self.parse_position(at))

    def equilibrium_at(self, /, **at: float | str) -> dict[str, float] | None:
        """Return the equilibrium that `region_at` describes, hidden species included, or None if there is none."""
        return self.lookup.evaluate_at(self.parse_position(at)).local.equilibrium

    def equilibria_at(self, /, **at: float | str) -> list[State]:
        """Return every continued equilibrium at the given values, with its root counts. The primary one comes first."""
        return list(self.lookup.evaluate_at(self.parse_position(at)).local.states)

    def states_at(self, /, **at: float | str) -> list[State]:
        """Solve for the equilibria, and then for the map's patterns and orbits, at the given values."""
        if self.secondary is None:
            return self.equilibria_at(**at)
        from hopfline.diagrams.map_lookup import solve_map_states

        return self.equilibria_at(**at) + solve_map_states(self.window, self.secondary.zones, self.parse_position(at))

    def to_dict(self) -> dict[str, Any]:
        """Return the document of `hopfline export --format json`."""
        document = self._serialize_header() | serialize_attributes(self, "equilibria boundary_only highest_mode")
        document["curves"] = list(map(self._serialize_curve, self.curves))
        document["points"] = [point.to_dict() for point in self.points]
        document["regions"] = [r.to_dict() | {"states": list(map(State.to_dict, r.states))} for r in self.regions]
        document["crossing_sets"] = None
        if self.crossing_sets is not None:
            document["crossing_sets"] = [_serialize_crossing_set(*item) for item in self.crossing_sets.items()]
        document["verification"] = self.verification and self.verification.to_dict()
        if self.secondary:
            document["secondary_curves"] = list(map(_serialize_secondary_curve, self.secondary_curves))
            document["map"] = [part.to_dict() for part in self.map]
            document["secondary_search"] = self.secondary.serialize_search()
        return document

    def save(self, path: PathLike) -> None:
        """Write a self-contained HDF5 file atomically."""
        with hdf5.create_file(path, "diagram", diagram_file.FORMAT_VERSION) as file:
            write_diagram(file, self)

    def _serialize_curve(self, curve: Branch) -> dict[str, Any]:
        keys = "id kind mode multiplicity type sheet x y omega jump on_boundary ends cubic"
        document = serialize_attributes(curve, keys + " wavenumber" * (curve.wavenumber is not None))
        for key in ("linear", "crossing_direction"):
            document[key] = to_json(dict(zip(self.names, getattr(curve, key).T, strict=True)))
        return document | {"equilibrium": to_json(curve.split_by_species(curve.equilibrium))}

    def _list_graph_branches(self) -> list[Branch]:
        return self.curves

    def _get_edge_attributes(self, segment: StabilitySegment) -> dict[str, Any]:
        curve, first, last = segment
        columns = {key: getattr(curve, key)[segment.rows] for key in ("x", "y", "omega")}
        return columns | {"curve": curve.id, "on_boundary": bool(curve.on_boundary[first:last].any())}


def _serialize_secondary_curve(curve: Branch) -> dict[str, Any]:
    keys = "id kind state mode block origin on_boundary x y critical range ends"
    saddle = {"saddle": to_json(curve.saddle)} if curve.saddle else {}
    return serialize_attributes(curve, keys) | {"period": to_json(curve.periods)} | saddle


def _serialize_crossing_set(mode: int, intervals: list[CrossingInterval]) -> dict[str, Any]:
    limits = [[interval.low, interval.high] for interval in intervals]
    return {"mode": mode, "omega_intervals": limits, "types": [interval.type for interval in intervals]}


def write_diagram(group: h5py.Group, diagram: Diagram) -> None:
    settings = serialize_attributes(diagram, "equilibria boundary_only highest_mode max_modes version")
    diagram.write_header(group, settings | diagram.serialize_diagnostics())
    diagram_file.write_curves(group, diagram.curves)
    diagram_file.write_regions(group, diagram.regions, diagram.model, diagram.highest_mode)
    group["points"] = table.JSON.encode(point.to_dict(point.on_boundary) for point in diagram.points)
    if (sets := diagram.crossing_sets) is not None:
        group["crossing_sets"] = json.dumps({format_mode_key(mode): intervals for mode, intervals in sets.items()})
    if diagram.verification:
        diagram.verification.write(group.create_group("verification"))
    if diagram.secondary:
        diagram.secondary.write(group.create_group("secondary"))


def read_diagram(group: h5py.Group) -> Diagram:
    from hopfline.diagrams.state_map import StateMap

    fields, settings = read_header(group)
    model, sets = fields["model"], None
    y = read_axis(model, settings["y"], "y")
    names = fields["x"].name, y.name
    if "crossing_sets" in group:
        stored = json.loads(group["crossing_sets"][()])
        sets = {parse_mode(mode): [CrossingInterval(*row) for row in rows] for mode, rows in stored.items()}
    return Diagram(
        **fields,
        y=y,
        curves=diagram_file.read_curves(group, model),
        points=[restore_equilibrium_point(model, stored) for stored in table.JSON.decode(group["points"])],
        regions=diagram_file.read_regions(group, model, names),
        crossing_sets=sets,
        equilibria=str(settings.get("equilibria", ONE_LAYER)),
        boundary_only=bool(settings.get("boundary_only")),
        verification=Verification.read(group, fields["diagnostics"]),
        secondary=StateMap.read(group["secondary"], model, names) if "secondary" in group else None,
    )


def load_diagram(path: PathLike) -> Diagram:
    with hdf5.open_file(path, "diagram", diagram_file.FORMAT_VERSION) as file:
        return read_diagram(file)
