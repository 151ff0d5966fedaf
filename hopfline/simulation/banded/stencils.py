"""Spatial operators on a grid of cells: central stencils with the boundary conditions, and matrices of integrals."""

import numpy as np

from hopfline.model.model import Model
from hopfline.model.terms import IntegralKernel, SpatialOperator, Term
from hopfline.numerics.arrays import Floats
from hopfline.simulation.banded.cells import CellGrid
from hopfline.simulation.min_resolution import evaluate_boundary_conditions
from hopfline.space.bases.kernel_quadrature import build_kernel_matrices
from hopfline.space.domain import get_domain
from hopfline.space.symbols import compose_actions, compute_chain_symbols

# Sources are evaluated at the centres, and fluxes at the faces. The order is that of the kinds of the grid program.
CENTRES, FACES = range(2)
# Weight k of a stencil at centre j or face j multiplies cell j + k - GHOST_COUNT.
GHOST_COUNT = 2
STENCIL_WIDTH = 2 * GHOST_COUNT + 1
# Indexed by the location and the order of the derivative, for a spacing of 1. They keep a diffusing density positive.
_NARROW_STENCILS = (
    np.array([[0, 0, 2, 0, 0], [0, -1, 0, 1, 0], [0, 2, -4, 2, 0]]) / 2,
    np.array([[0, 1, 1, 0, 0], [0, -2, 2, 0, 0]]) / 2,
)
# These are of fourth order. Those at the faces include the error of the difference of two fluxes, if those are linear.
_WIDE_STENCILS = (
    np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12,
    np.array([[-1, 7, 7, -1, 0], [1, -15, 15, -1, 0]]) / 12,
)
# An integral smooths, so the error of its operand's truncation at this many polynomials is below that of the grid.
_MAX_KERNEL_POLYNOMIALS = 127


class StencilBuilder:
    def __init__(self, model: Model, grid: CellGrid) -> None:
        self._model, self._grid, self._domain = model, grid, get_domain(model)
        self._conditions = np.zeros((3, len(model.species) + len(model.integrands), 2))
        if model.has_boundary_conditions:
            self._conditions[:, : len(model.species)] = evaluate_boundary_conditions(model)

    def build_stencil(self, term: Term, location: int, is_wide: bool) -> tuple[Floats, Floats]:
        """Return the weights (k, points) and the offsets (points) of a local `term`.

        Cells beyond a boundary are eliminated, and have weight 0. On a ring their index wraps round.
        """
        count, order = self._grid.count, self._model.operators[term.operator].dx
        narrow, wide = (
            table[location][order] / self._grid.spacing**order for table in (_NARROW_STENCILS, _WIDE_STENCILS)
        )
        weights, offsets = np.outer(wide if is_wide else narrow, np.ones(count + location)), np.zeros(count + location)
        if self._grid.is_periodic:
            return weights, offsets
        if not self._domain.has_wave_modes:
            # Without reflection symmetry, a boundary condition determines only one ghost cell.
            weights[:, :GHOST_COUNT] = weights[:, -GHOST_COUNT:] = narrow[:, None]
        for side, depth in np.ndindex(2, GHOST_COUNT):
            inward, ghost = 1 - 2 * side, count + depth if side else -1 - depth
            factors, constant = self.compute_ghost_cell(term.species, side, order)
            for k in range(STENCIL_WIDTH):
                if 0 <= (point := ghost + GHOST_COUNT - k) < len(offsets) and (weight := weights[k, point]):
                    weights[k, point], offsets[point] = 0.0, offsets[point] + weight * constant
                    for index, factor in enumerate(factors):
                        weights[k + inward * (2 * depth + 1 + index), point] += weight * factor
        return weights, offsets

    def compute_ghost_cell(self, species: int, side: int, order: int) -> tuple[tuple[float, ...], float]:
        """Return the value beyond a boundary, as factors of the cells from its mirror image inwards and a constant."""
        value, slope, constant = self._conditions[:, species, side].tolist()
        if value or slope:
            outward_slope = slope * (2 * side - 1) / self._grid.spacing
            return ((outward_slope - value / 2) / (outward_slope + value / 2),), constant / (outward_slope + value / 2)
        # Without symmetry, zero flux does not imply a zero slope. A second derivative has it by its weak definition.
        return ((1.0,), 0.0) if self._domain.has_wave_modes or order > 1 else ((2.0, -1.0), 0.0)

    def build_integral_matrix(self, operator: SpatialOperator, location: int) -> Floats:
        """Return the matrix (points, cells) of a convolution or kernel of the series through the cells."""
        model, grid = self._model, self._grid
        x = grid.faces if location == FACES else grid.centres
        if isinstance(operator.integral, IntegralKernel):
            basis = self._domain.build_basis(min(grid.count // 2, _MAX_KERNEL_POLYNOMIALS))
            arguments = model.values[None], np.array([grid.length]), x[None] / grid.length, basis.size
            integrals = build_kernel_matrices(model, operator.integral.weight, *arguments)[0]
            return (grid.build_projector(basis)(np.eye(grid.count)) @ integrals).T
        waves = self._domain.build_basis((grid.count - 1) | 1)
        wavevectors = np.array([waves.wavenumbers, np.zeros(waves.size)])
        symbols = compute_chain_symbols(model, [compose_actions([operator])], model.values, wavevectors)[0]
        # The imaginary part of a symbol shifts a wave by a quarter wavelength, as the derivative does.
        shifts = np.divide(symbols.imag, waves.wavenumbers, out=np.zeros(waves.size), where=waves.wavenumbers > 0)
        integrals = symbols.real[:, None] * waves.evaluate_functions(x) + shifts[:, None] * waves.evaluate_derivatives(
            x
        )
        return (grid.build_projector(waves)(np.eye(grid.count)) @ integrals).T
