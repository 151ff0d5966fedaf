"""The branches and points in the file of a scan or a branch diagram."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from hopfline.io import table
from hopfline.io.common import restore_equilibrium_point, restore_state_vector
from hopfline.io.states import read_states, write_states
from hopfline.io.table import Column, Extent
from hopfline.model.model import Model
from hopfline.results.branch import Branch
from hopfline.results.point import BifurcationPoint
from hopfline.results.region import Region, build_region
from hopfline.results.state import build_equilibrium_state, get_visible_species
from hopfline.space.labels import parse_mode

FORMAT_VERSION = 1
_BRANCH_COLUMNS = (
    Column("id", table.TEXT),
    Column("kind", table.TEXT, field="state"),
    Column("mode", table.MODE),
    Column("parent", table.OPTIONAL_TEXT),
    Column("ends", table.TEXT_PAIR),
    Column("joins", table.TEXT_PAIR),
    Column("x", table.FLOATS, Extent.VERTEX),
    Column("range", table.FLOATS, Extent.VERTEX, field="ranges"),
    Column("unstable", table.COUNT, Extent.VERTEX),
)
# Only other programs read these.
_DERIVED_COLUMNS = (Column("period", table.FLOATS, Extent.VERTEX), Column("mean", table.FLOATS, Extent.VERTEX))
_EQUILIBRIUM_COLUMNS = (
    Column("values", table.FLOATS, Extent.RAGGED, field="equilibrium"),
    Column("nodes", table.JSON),
    Column("intervals", table.JSON),
)


def write_branches(file: h5py.Group, branches: Sequence[Branch], points: Sequence[BifurcationPoint]) -> None:
    """`branches` must list the equilibria first."""
    table.write_table(
        file.create_group("branches"),
        _BRANCH_COLUMNS + _DERIVED_COLUMNS,
        branches,
        joins=([point_id or "" for point_id in branch.joins] for branch in branches),
        range=(branch.ranges[:, : len(branch.species)] for branch in branches),
        mean=(np.column_stack(list(branch.mean.values())) for branch in branches),
    )
    equilibria = [branch for branch in branches if branch.state == "equilibrium"]
    intervals = (list(map(_serialize_interval, branch.intervals)) for branch in equilibria)
    table.write_table(file.create_group("equilibria"), _EQUILIBRIUM_COLUMNS, equilibria, intervals=intervals)
    file["points"] = table.JSON.encode(point.to_dict(with_unfolding=False) for point in points)


def write_branch_states(file: h5py.Group, branches: Sequence[Branch]) -> None:
    write_states(file.create_group("states"), [branch.states for branch in branches])
    file["states/generation"] = table.INTEGER.encode(branch.generation for branch in branches)


def read_equilibrium_branches(file: h5py.Group, model: Model) -> tuple[list[Branch], list[BifurcationPoint]]:
    rows = [branch for branch in _read_branch_rows(file, model) if branch.state == "equilibrium"]
    branches = {}
    for branch, fields in zip(rows, table.read_table(file["equilibria"], _EQUILIBRIUM_COLUMNS), strict=True):
        # The reshapes and `index` raise ValueError for a wrong size or vertex.
        count = len(branch.x)
        branches[branch.id] = replace(
            branch,
            equilibrium=fields["equilibrium"].reshape(count, -1, len(model.species)).reshape(count, -1),
            nodes=tuple((range(count).index(vertex), str(point_id)) for vertex, point_id in fields["nodes"]),
            intervals=[_restore_interval(model, branch.id, stored) for stored in fields["intervals"]],
        )
    if not branches:
        raise ValueError("it has no equilibrium")
    points = [
        replace(restore_equilibrium_point(model, stored), branch=stored["branch"], vertex=int(stored["vertex"]))
        for stored in table.JSON.decode(file["points"])
        if stored["branch"] in branches
    ]
    return list(branches.values()), points


def read_state_branches(file: h5py.Group, model: Model, axis: str) -> tuple[list[Branch], list[BifurcationPoint]]:
    """Read the branches of patterns and orbits, and their points."""
    rows = [branch for branch in _read_branch_rows(file, model) if branch.state != "equilibrium"]
    columns = read_states(file["states"], model, [axis]), table.INTEGER.decode(file["states/generation"])
    branches = {}
    for branch, states, generation in zip(rows, *columns, strict=True):
        if len(states) != len(branch.x):
            raise ValueError(f"the branch {branch.id} lacks some of its states")
        branches[branch.id] = _validate_branch(replace(branch.with_states(states), generation=generation))
    points = [
        BifurcationPoint(
            id=str(stored["id"]),
            kind=str(stored["kind"]),
            mode=parse_mode(stored["mode"]),
            on_boundary=bool(stored["on_boundary"]),
            branch=stored["branch"],
            vertex=int(stored["vertex"]),
            change=int(stored["change"]),
            confirmed=bool(stored["confirmed"]),
            state=branches[stored["branch"]].states[stored["vertex"]],
            critical=complex(*np.array(stored.get("root") or stored["multiplier"], dtype=float)),
        )
        for stored in table.JSON.decode(file["points"])
        if stored["branch"] in branches
    ]
    return list(branches.values()), points


def _read_branch_rows(file: h5py.Group, model: Model) -> list[Branch]:
    branches, species = [], get_visible_species(model)
    for fields in table.read_table(file["branches"], _BRANCH_COLUMNS):
        count = len(fields["x"])
        nodes = tuple(node for node in zip((0, count - 1), fields.pop("joins"), strict=True) if node[1])
        fields["ranges"] = fields["ranges"].reshape(count, len(species), 2)
        fields["unstable_counts"] = fields.pop("unstable")[:-1]
        branches.append(_validate_branch(Branch(**fields, nodes=nodes, species=species)))
    return branches


def _validate_branch(branch: Branch) -> Branch:
    if not (len(branch.x) and np.isfinite(branch.x).all() and np.isfinite(branch.ranges).all()):
        raise ValueError(f"the branch {branch.id} has undefined values")
    return branch


def _serialize_interval(interval: Region) -> dict[str, Any]:
    first, last = interval.vertex_range
    return {"low": interval.low, "high": interval.high, "region": interval.to_dict(), "first": first, "last": last}


def _restore_interval(model: Model, branch_id: str, stored: Mapping[str, Any]) -> Region:
    region, state = stored["region"], None
    sample = dict(region["sample"])
    if region["equilibrium"] is not None:
        roots = region["unstable"] and {parse_mode(mode): int(count) for mode, count in region["unstable"].items()}
        state = build_equilibrium_state(model, sample, restore_state_vector(region), branch_id, region["status"], roots)
    low, high, vertex_range = float(stored["low"]), float(stored["high"]), (int(stored["first"]), int(stored["last"]))
    return build_region(str(region["id"]), sample, state, low=low, high=high, vertex_range=vertex_range)
