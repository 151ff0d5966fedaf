"""Matrices between coefficients and grid values, for a basis and for a Bloch block."""

from typing import NamedTuple

import numpy as np

from hopfline.model.terms import OperatorIndex
from hopfline.numerics.arrays import Floats, Ints
from hopfline.space.bases.basis import Basis
from hopfline.space.geometry import Domain
from hopfline.space.labels import Mode, split_mode
from hopfline.space.symbols import compose_actions, compute_chain_symbols
from hopfline.space.symmetry import get_block_label


class Transforms(NamedTuple):
    """`operators[operator]` maps coefficients to a term on the grid; `projections` map a source (0) or a flux (1) back.

    Coefficient j belongs to `modes[j]`, which is m + in on a rectangle. The columns of an operator repeat the grid once
    for each part of a complex wave.

    A species with boundary conditions has its own matrices, and `offsets[operator]` are added to its terms. The last
    `boundary_count` points are then the boundaries, where only fluxes contribute. The offsets are the sum of
    `unit_offsets[condition]` times the right-hand side of each condition.
    """

    modes: Ints
    operators: Floats
    projections: Floats
    x: Floats
    offsets: Floats | None = None
    boundary_count: int = 0
    unit_offsets: Floats | None = None

    def select_rows(self, rows: Ints | int | slice) -> "Transforms":
        """Select from the arrays that are batched over parameter values."""
        unbatched_ndims = {"operators": 3, "projections": 3, "x": 1, "offsets": 2, "unit_offsets": 3}
        names = [name for name, ndim in unbatched_ndims.items() if np.ndim(getattr(self, name)) > ndim]
        return self._replace(**{name: getattr(self, name)[rows] for name in names})

    def compute_diagonals(self) -> Floats:
        """Return the diagonal of each operator times each projection, indexed [operator, kind]."""
        return np.ascontiguousarray(np.einsum("onj,kjn->okn", self.operators, self.projections))


class _AxisFunctions(NamedTuple):
    """Functions cos(phase) along one axis, with `phases` (functions, parts, points) and signed `modes`."""

    modes: Ints
    wavenumbers: Floats
    phases: Floats


_CONSTANT = _AxisFunctions(np.zeros(1, int), np.zeros(1), np.zeros((1, 1, 1)))


def build_wave_transforms(domain: Domain, basis: Basis, cell: Mode | None) -> Transforms:
    """Return the transforms of a trigonometric `basis` on `cell`. Operators that the model does not use may be zero."""
    counts = (1,) if cell is None else split_mode(cell)
    sides = [
        _AxisFunctions(count * side.modes, side.wavenumbers, side.compute_phases(side.get_quadrature()[0])[:, None])
        for side, count in zip(basis.factors, counts, strict=True)
    ]
    return _assemble_transforms(domain, basis, sides, basis.factor_indices)


def build_block_transforms(domain: Domain, basis: Basis, cell: Mode, block: Mode) -> Transforms:
    """Return the transforms of the modes that a state on `cell` couples to mode `block`, on the grid of the cell."""
    modes, units = split_mode(block), domain.compute_wavevector_units(domain.model.values)
    counts, bases = (split_mode(cell), basis.factors) if cell else ([0] * len(modes), [basis] * len(modes))
    if cell and min(modes) >= 0 and not any(map(get_block_label, counts, modes)):
        return build_wave_transforms(domain, basis, cell)
    component_count = domain.symmetry.component_count
    sides = [_build_block_functions(*axis, component_count) for axis in zip(bases, counts, modes, units, strict=False)]
    # In two dimensions a block is truncated at an ellipse, like the basis.
    extents = [count * axis_basis.size or np.inf for count, axis_basis in zip(counts, bases, strict=True)]
    squares = [(side.modes / extent) ** 2 for side, extent in zip(sides, extents, strict=True)]
    return _assemble_transforms(domain, basis, sides, np.argwhere(sum(np.ix_(*squares)) <= 1))


def _build_block_functions(basis: Basis, cell: int, mode: int, unit: float, component_count: int) -> _AxisFunctions:
    label, quarter = get_block_label(cell, abs(mode)), np.pi / 2
    waves = label + cell * np.arange(-basis.size, basis.size) if cell else np.array([label] * component_count)
    # If r and -r are congruent, the cosines are orthogonal on the cell, and so are the sines. Otherwise each function
    # represents a complex wave, whose two parts replace the sum over all cells.
    is_real = 2 * label == cell or not label
    waves = waves[waves >= (mode < 0)] if is_real else waves[np.argsort(np.abs(waves))]
    phases = quarter * (np.arange(component_count) + (mode < 0))
    angles = np.outer(unit * waves, basis.get_quadrature()[0]) - phases[:, None]
    return _AxisFunctions(waves, unit * waves, angles[:, None] - quarter * np.arange(2 - is_real)[:, None])


def _assemble_transforms(domain: Domain, basis: Basis, sides: list[_AxisFunctions], indices: Ints) -> Transforms:
    """Function j is the product of the functions with `indices[j]` along the axes."""
    model, chosen = domain.model, [*indices.T, np.zeros(len(indices), int)]
    x_factors, y_factors = (
        _AxisFunctions(*(part[rows] for part in side))
        for side, rows in zip([*sides, _CONSTANT][:2], chosen, strict=False)
    )
    # A derivative shifts the phase by a quarter wavelength, and so does the imaginary part of a symbol.
    in_x, in_y = ([np.cos(side.phases), -np.sin(side.phases)] for side in (x_factors, y_factors))

    def multiply_factors(first: Floats, second: Floats) -> Floats:
        return (first[:, :, None, :, None] * second[:, None, :, None, :]).reshape(len(indices), -1)

    used = sorted({OperatorIndex.DX, OperatorIndex.MEAN, *(term.operator for term in model.terms.values())})
    chains = [compose_actions([model.operators[index]]) for index in used]
    wavevectors = np.array([x_factors.wavenumbers, y_factors.wavenumbers])
    symbols = compute_chain_symbols(model, chains, model.values, wavevectors)
    values = multiply_factors(in_x[0], in_y[0])
    operators = np.zeros((len(model.operators), *values.shape))
    for index, chain, factors in zip(used, chains, symbols[..., None, None], strict=True):
        factors = factors * (-1j if chain.dy % 2 else 1)
        operators[index] = multiply_factors(factors.real * in_x[0] + factors.imag * in_x[1], in_y[chain.dy % 2])
    projections = np.array([values.T, -operators[OperatorIndex.DX].T]) / np.square(values).sum(axis=1)
    modes = np.abs(x_factors.modes) + (1j * np.abs(y_factors.modes) if len(sides) > 1 else 0)
    return Transforms(modes, operators, projections, basis.get_quadrature()[0].real)
