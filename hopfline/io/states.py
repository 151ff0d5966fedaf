"""The table of patterns and orbits, which the files of diagrams and of branches share."""

import math
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from hopfline.io import table
from hopfline.io.table import Column, Extent
from hopfline.model.model import Model
from hopfline.numerics.mesh import Mesh
from hopfline.results.state import State
from hopfline.space.bases.basis import Basis, restore_basis
from hopfline.space.bases.mapped import MappedLegendre
from hopfline.space.bases.tensor_basis import TensorProductBasis, build_cell_basis
from hopfline.space.domain import get_domain

_COLUMNS = (
    Column("kind", table.TEXT),
    Column("at", table.FLOATS),
    Column("mode", table.MODE),
    Column("cell", table.MODE),
    Column("period", table.OPTIONAL_FLOAT),
    Column("range", table.FLOATS, field="ranges"),
    Column("unstable", table.COUNT),
    Column("accuracy", table.FLOAT),
    Column("wavenumber", table.OPTIONAL_FLOAT, is_optional=True),
    Column("basis", table.TEXT),
    Column("basis_size", table.INTS),
    Column("basis_length", table.FLOATS),
    Column("mesh_degree", table.INTEGER),
    Column("mesh_edges", table.FLOATS, Extent.RAGGED),
    Column("coefficients", table.FLOATS, Extent.RAGGED),
    Column("spectrum", table.COMPLEXES, Extent.RAGGED),
)


def write_states(group: h5py.Group, state_lists: Sequence[Sequence[State]]) -> None:
    """Write the states of several branches or zones as one table."""
    states = [state for state_list in state_lists for state in state_list]
    table.write_table(
        group,
        _COLUMNS,
        states,
        at=(list(state.at.values()) for state in states),
        basis=(state.basis.name for state in states),
        basis_size=([state.basis.size] for state in states),
        basis_length=table.pad_rows((_get_basis_extent(state.basis) for state in states), math.nan),
        mesh_degree=(state.mesh.degree if state.mesh else 0 for state in states),
        mesh_edges=(state.mesh.edges if state.mesh else [] for state in states),
        coefficients=(state.coefficients.ravel() for state in states),
        spectrum=(np.concatenate([[], *state.block_spectra.values()]) for state in states),
    )
    blocks = (block for state in states for block, spectrum in state.block_spectra.items() for _ in spectrum)
    group["spectrum_mode"], group["start"] = table.MODE.encode(blocks), table.compute_offsets(state_lists)


def read_states(group: h5py.Group, model: Model, axis_names: Sequence[str]) -> list[list[State]]:
    """Return the states of each branch or zone."""
    blocks = table.split_entries(table.MODE.decode(group["spectrum_mode"]), group["spectrum_start"])
    rows = zip(table.read_table(group, _COLUMNS), blocks, strict=True)
    return table.split_entries([_restore_state(model, axis_names, *row) for row in rows], group["start"])


def _restore_state(model: Model, axis_names: Sequence[str], fields: dict[str, Any], blocks: list[Any]) -> State:
    at = dict(zip(axis_names, fields["at"].tolist(), strict=True))
    name, size, extent = fields["basis"], int(fields.pop("basis_size")[0]), fields.pop("basis_length").tolist()
    if name == MappedLegendre.name:
        basis = get_domain(model.with_parameters(at)).build_basis(size)
    elif name in ("products", "stripes"):
        basis = build_cell_basis(size, *extent)
    else:
        basis = restore_basis(name, size, extent[0])
    edges, degree, mesh = fields.pop("mesh_edges"), fields.pop("mesh_degree"), None
    if fields["kind"] == "orbit":
        if not (degree > 0 and (fields["period"] or 0) > 0 and edges[0] == 0 and (np.diff(edges) > 0).all()):
            raise ValueError("an orbit has no period or no mesh")
        mesh = Mesh(edges, degree)
    spectrum, blocks = fields.pop("spectrum"), [block or 0 for block in blocks]
    fields["block_spectra"] = {block: spectrum[[block == other for other in blocks]] for block in dict.fromkeys(blocks)}
    fields["coefficients"] = fields["coefficients"].reshape(mesh.size if mesh else 1, len(model.species), basis.size)
    fields["ranges"] = fields["ranges"].reshape(len(model.species), 2)
    fields.update(at=at, basis=basis, mesh=mesh, cell=fields["cell"] or 0)
    return State(**fields)


def _get_basis_extent(basis: Basis) -> tuple[float, ...]:
    if isinstance(basis, TensorProductBasis):
        return basis.length, basis.width, basis.aspect or 0.0
    return (basis.length,)
