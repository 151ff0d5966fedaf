"""The curves, regions and zones of a diagram's file.

The diagrams in a sweep's file have no version, so the readers recognize format 1 by the datasets that it lacks.
"""

import math
from collections.abc import Sequence

import h5py
import numpy as np

from hopfline.io import table
from hopfline.io.states import read_states, write_states
from hopfline.io.table import Column, Extent
from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.results.branch import PRIMARY_SHEET, Branch
from hopfline.results.region import Region, build_zone
from hopfline.results.state import build_equilibrium_state, get_visible_species
from hopfline.space.labels import Mode, ModePair

FORMAT_VERSION = 2
_COMMON_CURVE_COLUMNS = (
    Column("id", table.TEXT),
    Column("kind", table.TEXT, field="condition"),
    Column("ends", table.TEXT_PAIR),
    Column("x", table.FLOATS, Extent.VERTEX),
    Column("y", table.FLOATS, Extent.VERTEX),
)
_CURVE_COLUMNS = (
    *_COMMON_CURVE_COLUMNS,
    Column("mode", table.PLAIN_MODE),
    Column("multiplicity", table.INTEGER),
    Column("type", table.OPTIONAL_TEXT),
    Column("sheet", table.TEXT, is_optional=True),
    Column("omega", table.FLOATS, Extent.VERTEX),
    Column("wavenumber", table.FLOATS, Extent.VERTEX, is_optional=True),
    Column("equilibrium", table.FLOATS, Extent.VERTEX),
    *(Column(name, table.COMPLEXES, Extent.VERTEX) for name in ("vector", "linear", "cubic")),
    Column("jump", table.INTS, Extent.SEGMENT),
    Column("on_boundary", table.BOOLS, Extent.SEGMENT),
)
_SECONDARY_CURVE_COLUMNS = (
    *_COMMON_CURVE_COLUMNS,
    Column("state", table.TEXT),
    Column("mode", table.MODE),
    Column("block", table.MODE),
    Column("origin", table.OPTIONAL_TEXT, field="parent"),
    Column("period", table.FLOATS, Extent.VERTEX, field="periods"),
    Column("critical", table.COMPLEXES, Extent.VERTEX),
    Column("range", table.FLOATS, Extent.VERTEX, field="ranges"),
    Column("others", table.COUNT, Extent.SEGMENT, field="unstable_counts"),
    Column("saddle", table.FLOATS, Extent.RAGGED, field="saddle_means", is_optional=True),
)
_EQUILIBRIUM_COLUMNS = (
    Column("status", table.TEXT),
    Column("equilibrium", table.FLOATS, field="state_vector"),
    Column("branch", table.TEXT, is_optional=True),
)
_REGION_COLUMNS = (Column("id", table.TEXT), Column("status", table.TEXT), Column("sample", table.FLOATS))
_ZONE_COLUMNS = (Column("id", table.TEXT), Column("closed", table.BOOLEAN), Column("count", table.INTEGER))


def write_curves(group: h5py.Group, curves: Sequence[Branch]) -> None:
    table.write_table(group.create_group("curves"), _CURVE_COLUMNS, curves)


def read_curves(group: h5py.Group, model: Model) -> list[Branch]:
    rows, node_ids = table.read_table(group["curves"], _CURVE_COLUMNS), table.TEXT.decode(group["graph/node_id"])
    nodes: list[list[tuple[int, str]]] = [[] for _ in rows]
    for source, target, row, first, last in group["graph/edges"][()].tolist():
        nodes[row] += [(first, node_ids[source])] * (not nodes[row]) + [(last, node_ids[target])]
    species = get_visible_species(model)
    return [Branch(**fields, nodes=tuple(nodes[row]), species=species) for row, fields in enumerate(rows)]


def write_secondary_curves(group: h5py.Group, curves: Sequence[Branch]) -> None:
    # Curves of other kinds have no rows in this column.
    saddles = (np.zeros(0) if curve.saddle_means is None else curve.saddle_means.ravel() for curve in curves)
    table.write_table(group.create_group("curves"), _SECONDARY_CURVE_COLUMNS, curves, saddle=saddles)


def read_secondary_curves(group: h5py.Group, model: Model) -> list[Branch]:
    rows = table.read_table(group["curves"], _SECONDARY_CURVE_COLUMNS)
    for fields in rows:
        if len(fields["x"]) < 2 or not np.isfinite([fields["x"], fields["y"]]).all():
            raise ValueError(f"the curve {fields['id']} lacks vertices")
        fields["ranges"] = fields["ranges"].reshape(len(fields["x"]), len(model.species), 2)
        if len(saddles := fields.pop("saddle_means", ())):
            fields["saddle_means"] = saddles.reshape(len(fields["x"]), len(model.species))
    return [Branch(**fields, species=get_visible_species(model)) for fields in rows]


def write_regions(parent: h5py.Group, regions: Sequence[Region], model: Model, highest_mode: int) -> None:
    group, states_group = parent.create_group("regions"), parent.create_group("regions/states")
    table.write_table(group, _REGION_COLUMNS, regions, sample=(list(region.sample.values()) for region in regions))
    missing = dict.fromkeys(model.species, math.nan)
    group["equilibrium"] = [list((region.equilibrium or missing).values()) for region in regions]
    _write_counts(group, [region.unstable for region in regions], highest_mode)
    _write_outlines(group, regions, "ring_start")
    states = [state for region in regions for state in region.states]
    table.write_table(states_group, (*_EQUILIBRIUM_COLUMNS, Column("kind", table.TEXT)), states)
    _write_counts(states_group, [state.roots for state in states], highest_mode)
    states_group["start"] = table.compute_offsets(region.states for region in regions)


def read_regions(parent: h5py.Group, model: Model, axis_names: Sequence[str]) -> list[Region]:
    group, regions = parent["regions"], []
    # In format 1, the only state of a region is in the region's own row.
    states_group = group.get("states", group)
    rows = list(zip(table.read_table(states_group, _EQUILIBRIUM_COLUMNS), _read_counts(states_group), strict=True))
    state_rows = table.split_entries(rows, states_group["start"]) if "states" in group else [[row] for row in rows]
    columns = table.read_table(group, _REGION_COLUMNS), _read_counts(group), _read_outlines(group, "ring_start")
    for fields, counts, outline, region_rows in zip(*columns, state_rows, strict=True):
        sample = dict(zip(axis_names, fields.pop("sample").tolist(), strict=True))
        states = [
            build_equilibrium_state(model, sample, roots=roots, branch=row.pop("branch", PRIMARY_SHEET), **row)
            for row, roots in region_rows
            if np.isfinite(row["state_vector"]).all()
        ]
        regions.append(Region(**fields, sample=sample, states=tuple(states), unstable=counts, outline=outline))
    return regions


def write_zones(parent: h5py.Group, zones: Sequence[Region]) -> None:
    group = parent.create_group("zones")
    closed, counts = (zone.is_closed for zone in zones), (len(zone.states) for zone in zones)
    table.write_table(group, _ZONE_COLUMNS, zones, closed=closed, count=counts)
    _write_outlines(group, zones, "outline_start")
    if zones:
        write_states(group.create_group("states"), [sum(zone.samples, ()) for zone in zones])


def read_zones(parent: h5py.Group, model: Model, axis_names: Sequence[str]) -> list[Region]:
    group, zones = parent["zones"], []
    rows = table.read_table(group, _ZONE_COLUMNS)
    state_lists = read_states(group["states"], model, axis_names) if rows else []
    for fields, outline, states in zip(rows, _read_outlines(group, "outline_start"), state_lists, strict=True):
        if (count := fields["count"]) < 1 or not states or len(states) % count:
            raise ValueError("a zone lacks some of its states")
        samples = [tuple(states[first : first + count]) for first in range(0, len(states), count)]
        zones.append(build_zone(fields["id"], outline, samples, fields["closed"]))
    return zones


def _write_outlines(group: h5py.Group, regions: Sequence[Region], offsets_name: str) -> None:
    rings = [ring for region in regions for ring in region.outline]
    group["outline"], group[offsets_name] = np.vstack([np.empty((0, 2)), *rings]), table.compute_offsets(rings)
    group["first_ring"] = table.compute_offsets(region.outline for region in regions)


def _read_outlines(group: h5py.Group, offsets_name: str) -> list[tuple[Floats, ...]]:
    rings = table.split_entries(table.FLOATS.decode(group["outline"]).reshape(-1, 2), group[offsets_name])
    outlines = list(map(tuple, table.split_entries(rings, group["first_ring"])))
    if not all(outlines) or any(len(ring) < 4 or not np.isfinite(ring).all() for ring in rings):
        raise ValueError("a region has no outline")
    return outlines


def _write_counts(group: h5py.Group, counts: Sequence[dict[Mode, int] | None], highest_mode: int) -> None:
    """Write a column for each mode. On a rectangle, the dataset `modes` names the columns."""
    modes: Sequence[Mode] = sorted({mode for by_mode in counts for mode in by_mode or ()})
    if modes and isinstance(modes[0], ModePair):
        group["modes"] = table.PLAIN_MODE.encode(modes)
    else:
        modes = range(highest_mode + 1)
    rows, columns = np.zeros((len(counts), len(modes)), np.int32), {mode: index for index, mode in enumerate(modes)}
    rows[[by_mode is None for by_mode in counts]] = -1
    for row, by_mode in enumerate(counts):
        for mode, count in (by_mode or {}).items():
            rows[row, columns[mode]] = count
    group["unstable"] = rows


def _read_counts(group: h5py.Group) -> list[dict[Mode, int] | None]:
    rows = group["unstable"][()]
    modes = table.PLAIN_MODE.decode(group["modes"]) if "modes" in group else range(rows.shape[1])
    return [
        None if min(row) < 0 else {mode: int(count) for mode, count in zip(modes, row, strict=True) if count}
        for row in rows.tolist()
    ]
