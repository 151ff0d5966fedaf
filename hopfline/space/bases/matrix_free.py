"""Matrix-free transforms for large trigonometric grids, applied one axis at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.space.bases.basis import Basis
from hopfline.space.symbols import compose_actions, compute_chain_symbols


@dataclass(frozen=True)
class _OperatorStack:
    """A stack of linear operators, indexed as `[..., index, :, :]` and applied from the right with `@`."""

    apply: Callable[[int, Floats], Floats]
    index: int = 0
    ndim = 2
    __array_ufunc__ = None

    def __getitem__(self, key: tuple[Any, ...]) -> "_OperatorStack":
        return _OperatorStack(self.apply, key[1])

    def __rmatmul__(self, rows: Floats) -> Floats:
        return self.apply(self.index, rows)


class FastTransforms:
    """The interface of `Transforms`. In two dimensions the equations are in strong form, without fluxes."""

    offsets, boundary_count = None, 0

    def __init__(self, model: Model, basis: Basis) -> None:
        self.axis_bases, indices = basis.factors, basis.factor_indices
        self.is_plane = len(self.axis_bases) > 1
        self.modes = indices @ [1, 1j] if self.is_plane else basis.modes
        self.wavevectors = np.zeros((2, basis.size))
        for axis, axis_basis in enumerate(self.axis_bases):
            self.wavevectors[axis] = axis_basis.wavenumbers[indices[:, axis]]
        chains = [compose_actions([action]) for action in model.operators]
        self.is_phase_shifted = [bool(chain.dy % 2) for chain in chains]
        symbols = compute_chain_symbols(model, chains, model.values, self.wavevectors)
        self.symbols = symbols * np.where(self.is_phase_shifted, -1j, 1)[:, None]
        # For each operator, the factors of the unshifted functions and of those phase-shifted in x.
        self.factors = [
            [(part.copy(), bool(is_shifted)) for is_shifted, part in enumerate((row.real, row.imag)) if part.any()]
            or [(row.real, False)]
            for row in self.symbols
        ]
        self.shape = tuple(side.size for side in self.axis_bases)
        self.flat_indices = np.ravel_multi_index(tuple(indices.T), self.shape)
        self.point_counts = [side.point_count for side in self.axis_bases]
        # The equations are homogeneous, so the positions do not matter.
        self.x = np.zeros(int(np.prod(self.point_counts)))
        self.operators, self.projections = _OperatorStack(self.to_grid), _OperatorStack(self.from_grid)

    def compute_diagonals(self) -> Floats:
        unshifted = self.symbols * ~np.array(self.is_phase_shifted)[:, None]
        return np.stack([unshifted.real, -unshifted.imag * self.wavevectors[0] * (not self.is_plane)], axis=1)

    def to_grid(self, operator: int, coefficients: Floats) -> Floats:
        parts = self.factors[operator]
        first, *rest = (self._synthesize(coefficients * part, is_shifted, operator) for part, is_shifted in parts)
        return sum(rest, first)

    def _synthesize(self, coefficients: Floats, is_phase_shifted: bool, operator: int) -> Floats:
        if not self.is_plane:
            return self.axis_bases[0].to_grid(coefficients, is_phase_shifted)
        rows, (x_basis, y_basis) = coefficients.shape[:-1], self.axis_bases
        planes = np.zeros((*rows, x_basis.size * y_basis.size))
        planes[..., self.flat_indices] = coefficients
        planes = y_basis.to_grid(planes.reshape(*rows, *self.shape), self.is_phase_shifted[operator])
        return x_basis.to_grid(planes.swapaxes(-1, -2), is_phase_shifted).reshape(*rows, -1)

    def from_grid(self, kind: int, values: Floats) -> Floats:
        """Return the coefficients of a source (`kind` 0), or of the derivative of a flux (`kind` 1)."""
        if not self.is_plane:
            parts = self.axis_bases[0].from_grid(values, bool(kind))
            return -self.wavevectors[0] * parts if kind else parts
        rows, (x_basis, y_basis) = values.shape[:-1], self.axis_bases
        if kind:
            return np.zeros((*rows, len(self.flat_indices)))
        planes = x_basis.from_grid(values.reshape(*rows, *self.point_counts[::-1]), False)
        return y_basis.from_grid(planes.swapaxes(-1, -2), False).reshape(*rows, -1).take(self.flat_indices, axis=-1)
