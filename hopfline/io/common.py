"""The model, the graph and the points of equilibria, which the files of diagrams, scans and branches share."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from hopfline.io import table
from hopfline.model.model import Model
from hopfline.model.parsing.reader import restore_model
from hopfline.normal_forms.form import NormalForm
from hopfline.numerics.arrays import Floats
from hopfline.results.branch import Branch
from hopfline.results.point import BifurcationPoint, build_equilibrium_point
from hopfline.space.profile import Profile


def write_model(group: h5py.Group, model: Model) -> None:
    # JSON can represent any text, unlike HDF5's strings.
    group["model/name"], group["model/parameters"] = json.dumps(model.name), json.dumps(model.parameters)
    group["model/text"] = model.text.replace("\0", " ")
    group["model/species"] = table.TEXT.encode(model.species)
    group["model"].attrs["coordinate_map"] = model.allows_coordinate_map


def read_model(group: h5py.Group) -> Model:
    name, parameters = (json.loads(group[key][()]) for key in ("model/name", "model/parameters"))
    allows_coordinate_map = bool(group["model"].attrs.get("coordinate_map", False))
    return restore_model(group["model/text"].asstr()[()], str(name), parameters, allows_coordinate_map)


def write_graph(
    group: h5py.Group, nodes: Mapping[str, Mapping[str, Any]], branches: Sequence[Branch], axis_count: int
) -> None:
    indices = {node_id: index for index, node_id in enumerate(nodes)}
    edges = [
        (indices[source], indices[target], row, first, last)
        for row, branch in enumerate(branches)
        for (first, source), (last, target) in itertools.pairwise(branch.list_graph_nodes())
    ]
    group["graph/node_id"] = table.TEXT.encode(nodes)
    group["graph/node_kind"] = table.TEXT.encode(node["kind"] for node in nodes.values())
    group["graph/node_at"] = np.reshape([list(node["at"].values()) for node in nodes.values()], (-1, axis_count))
    group["graph/edges"] = np.array(edges, dtype=np.int64).reshape(-1, 5)


def restore_state_vector(stored: Mapping[str, Any]) -> Floats:
    """Return the state vector in the JSON of a point or a region."""
    if "profile" in stored:
        return Profile.from_dict(stored["profile"]).state_vector
    return np.array(list(stored["equilibrium"].values()), dtype=float)


def restore_equilibrium_point(model: Model, stored: Mapping[str, Any]) -> BifurcationPoint:
    at = {str(name): float(value) for name, value in stored["at"].items()}
    state_vector, form = restore_state_vector(stored), NormalForm.from_dict(stored)
    return build_equilibrium_point(str(stored["id"]), model, at, state_vector, form, bool(stored["on_boundary"]))
